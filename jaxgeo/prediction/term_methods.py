"""`term` and `plot_terms`, which show the terms of a formula one at a time."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.messages import check_level
from jaxgeo.data.chosen_terms import ChosenTerms
from jaxgeo.data.columns import as_table
from jaxgeo.data.spatial.locations import Places
from jaxgeo.data.stacking import by_response
from jaxgeo.prediction.distribution_methods import DistributionMethods
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.predictive.distributions import Columns
from jaxgeo.prediction.term_panels import panels_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TermMethods(DistributionMethods):
    """The methods of a fit whose linear predictor is a sum of terms."""

    @abstractmethod
    def _of_coefficients(self, design: np.ndarray, level: float) -> Columns:
        """Summarise a (c, m, p) design times the coefficients, as (c, m) arrays like those of `predict`."""

    @double_precision()
    def term(
        self,
        term: str | Sequence[str],
        new: Places | None = None,
        level: float = 0.95,
        *,
        coefficient: bool = False,
        progress: bool = True,
    ) -> xr.Dataset:
        """Predict what one term of the formula adds to the linear predictor.

        Args:
            term: a term as the formula has it, such as "s(depth)", "(1 | vessel)" or "elev"; or a list, for their sum.
            new: the locations, which need only the columns that the term reads. By default they are the data's rows.
            level: the probability between `lower` and `upper`.
            coefficient: for a term such as spatial(x), give the whole coefficient of x, including its constant part in
                the trend. The locations then need no x.
            progress: show a progress bar.

        Returns:
            A Dataset with the term's `prediction`, `sd`, `lower` and `upper`, in the same form as that of `predict`.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ s(dist)", jg.datasets.meuse())
            >>> fit.term("s(dist)", pd.DataFrame({"dist": [0.0, 0.5]}))["prediction"].round(1).values.tolist()
            [1.0, -0.6]
        """
        check_level(level)
        chosen = ChosenTerms.among(self.sample, [term] if isinstance(term, str) else term, coefficient)
        new = self.sample.table if new is None else new
        given = as_table(new) if type(new) is pd.DataFrame or isinstance(new, dict) else None
        places = PredictionLocations.of(new if given is None else chosen.placed(given), chosen)
        # Marks are the extra columns of a site that random terms read. The first belongs to the main field.
        if places.sites[:, chosen.marks][:, 1:].any():
            columns = self._at(places.sites, places.design, "terms", progress).summary(level)
        else:
            columns = self._of_coefficients(by_response(places.design, chosen.membership), level)
        label = "the coefficient of " * coefficient + (term if isinstance(term, str) else " + ".join(term))
        result = places.dataset(columns, level=level, term=label)
        if given is None:
            return result
        invented = [name for name in chosen.coords.with_time if name not in given]  # filled in by `placed`
        if not invented:
            return result
        read = {name: ("site", np.asarray(given[name])) for name in chosen.covariates if name not in result.variables}
        return result.drop_vars(invented).assign_coords(read)

    def _term_panels(self, level: float) -> Iterator[Mapping]:
        def answer(label: str, places: pd.DataFrame, coefficient: bool) -> xr.Dataset:
            return self.term(label, places, level, coefficient=coefficient, progress=False)

        return panels_of(self.sample, answer)

    def plot_terms(self, level: float = 0.95) -> "Figure":
        """Draw each term on the scale of the linear predictor, and return the Matplotlib figure.

        The intervals have the probability `level`. A covariate, a smooth or a walk is drawn as a curve, and a group or
        a category as a point for each level, up to 300 of them. A `spatial(...)` term is a map beside one of its sd,
        for at most three of its times. Interactions and the main field are not drawn.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ s(dist) + (1 | ffreq)", jg.datasets.meuse())
            >>> [axes.get_title() for axes in fit.plot_terms().axes]
            ['s(dist)', '(1 | ffreq)']
        """
        from jaxgeo.plot.terms import TermPanel, terms  # Matplotlib is slow to import

        return terms([TermPanel(**own) for own in self._term_panels(level)], self.sample.coords)
