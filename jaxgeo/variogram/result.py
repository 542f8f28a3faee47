"""`Variogram`, which holds a sample variogram, fits a covariance model to it and draws it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.messages import check_choice, check_positive, warn
from jaxgeo.core.progress import estimated_bar
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.nonstationary import is_unfitted, on_average
from jaxgeo.covariance.unbounded import lacks_sill
from jaxgeo.data.checks.adequacy import check_variation
from jaxgeo.data.checks.covariance_form import check_form
from jaxgeo.data.field_covariates import wants_surfaces
from jaxgeo.data.sample import Sample
from jaxgeo.inference.estimation.anisotropy import SHAPE, Anisotropy
from jaxgeo.inference.estimation.forms import Template, as_template
from jaxgeo.inference.estimation.likelihood_fitting import USUAL_STEPS, Candidate, approximation, fit_by_likelihood
from jaxgeo.inference.nonstationary.sample_fit import surfaces_about
from jaxgeo.variogram.least_squares import Criterion, fit_to_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


ESTIMATORS = ("classic", "robust", "median", "trimmed")


def unit_vectors(azimuth: ArrayLike, dip: ArrayLike, dimension: int) -> np.ndarray:
    """Unit vectors (east, north, up) for azimuths and dips in degrees, cut to the first `dimension` coordinates."""
    azimuth, dip = np.broadcast_arrays(np.deg2rad(azimuth), np.deg2rad(dip))
    axes = [np.sin(azimuth) * np.cos(dip), np.cos(azimuth) * np.cos(dip), np.sin(dip)]
    return np.stack(axes[:dimension], axis=-1)


@dataclass(frozen=True, eq=False, repr=False)
class Variogram:
    """A sample variogram, as `estimate` returns it.

    Attributes:
        table: a row for each lag that has pairs, with their mean `distance`, the number of `pairs` and each
            estimate of the semivariance γ. A directional variogram adds the columns `azimuth` and perhaps `dip`.
            Several formulas add `first` and `second`, which name the two responses. Times add the mean `time_lag`,
            and rows for the pairs at a single site.
        edges: the boundaries of the lags.

    Examples:
        >>> variogram = jg.variogram.estimate("log(zinc) ~ 1", jg.datasets.meuse())
    """

    sample: Sample
    table: pd.DataFrame
    edges: np.ndarray

    def lags(self, table: pd.DataFrame) -> np.ndarray:
        """The lag vector of each row of a `table` like the variogram's own, as an array with a row for each.

        A vector has the row's `distance` and direction, and points east if the table has no directions. Any lag in
        time is its last entry.

        Examples:
            >>> variogram.lags(variogram.table).shape
            (15, 2)
        """
        directions = unit_vectors(table.get("azimuth", 90.0), table.get("dip", 0.0), self.sample.places.shape[1])
        lags = table[["distance"]].to_numpy() * directions
        return np.column_stack([lags, table["time_lag"]]) if "time_lag" in table else lags

    def _check_sill(self, sill: float, template: Covariance, method: str, fixed: Collection[str]) -> None:
        """Refuse a total sill that this method and model cannot be scaled to."""
        check_positive("sill", sill)
        if method in ("ml", "reml") or "sill" in fixed or "nugget" in fixed:
            raise ValueError("A total sill needs a least-squares method, and no fixed sill or nugget.")
        if len(self.sample.formulas) > 1 or self.sample.times or lacks_sill(template):
            raise ValueError("A total sill needs a family with a sill, for one response in space. Leave it out.")

    @double_precision()
    def fit(
        self,
        model: Template = "spherical",
        method: str = "wls",
        *,
        estimator: str | None = None,
        nugget: bool = True,
        anisotropic: bool = False,
        fixed: Collection[str] = (),
        sill: float | None = None,
        neighbors: int | str | None = None,
    ) -> Covariance:
        """Fit a covariance model, and return it. No starting values are needed.

        Args:
            model: a family's name or class, or a list of them for nested structures. It may also be a covariance
                model, whose form is kept and whose values are one more starting point. Several responses get a
                positive definite `Coregional` matrix for each structure. With times, "separable", "product_sum" and
                "sum_metric" give those forms with exponential parts, and a family gives a sum-metric model with parts
                of that family. "nonstationary" needs the method "ml" or "reml". If a `Nonstationary` already has its
                surfaces, least squares fits only its stationary base.
            method: "ols", "wls" or "cressie" for least squares on the table. Their weights are equal, N/h² as in gstat,
                and N/γ², for N pairs at the distance h. "ml" and "reml" maximise the likelihood or the restricted
                likelihood of the data themselves.
            estimator: the column to fit by least squares; by default the first estimator in the table.
            nugget: whether to add a nugget to families given by name.
            anisotropic: whether to add geometric anisotropy. Least squares then needs three directions.
            fixed: the names of parameters that keep their values in `model`, such as "nugget" or "smoothness".
            sill: for least squares, a fixed total of all sills and the nugget, such as 1 for normal scores.
            neighbors: for "ml" and "reml", the number of neighbours in Vecchia's approximate likelihood, or "all" for
                the exact one. By default it is exact up to 1,000 sites, and has 15 neighbours beyond.

        Examples:
            >>> structure, nugget = variogram.fit("spherical").parts
            >>> round(structure.sill, 2), round(structure.range), round(nugget.sill, 2)
            (0.59, 897, 0.05)
        """
        check_choice("method", method, ("ols", "wls", "cressie", "ml", "reml"))
        check_variation(self.sample)
        responses = len(self.sample.formulas)
        timed = bool(self.sample.times)
        template = as_template(model, nugget, anisotropic, responses, timed)
        if method not in ("ml", "reml"):
            if is_unfitted(template):
                raise ValueError(
                    "A variogram's table cannot show how a covariance varies with place. Use method='reml'."
                )
            template = on_average(template)
        check_form(template, self.sample)
        if sill is not None:
            self._check_sill(sill, template, method, fixed)
        if method in ("ml", "reml"):
            if neighbors is None and (used := approximation(self.sample)):
                warn(f"For {len(self.sample):,} sites the likelihood is {used}. Give neighbors to choose another.")
            if is_unfitted(template) and wants_surfaces(self.sample, template):
                base = fit_by_likelihood(self.sample, [Candidate(template.base, fixed)], method == "reml", neighbors)
                with estimated_bar(True, "fitting surfaces", USUAL_STEPS) as shown:
                    return surfaces_about(base, template, self.sample, shown).for_prediction
            plain = responses == 1 and not timed and not isinstance(model, Covariance)
            # In the simplest case the anisotropy has a search of its own, which starts from an isotropic model.
            searched = anisotropic and plain and not set(fixed) & set(SHAPE)
            candidates = [Candidate(as_template(model, nugget) if searched else template, fixed)]
            anisotropy: Anisotropy = "always" if searched else "never"
            return fit_by_likelihood(self.sample, candidates, method == "reml", neighbors, anisotropy=anisotropy)
        available = [name for name in ESTIMATORS if name in self.table]
        estimator = estimator or available[0]
        check_choice("estimator", estimator, available)
        table = self.table[self.lags(self.table).any(axis=1)]
        return fit_to_table(self.sample, table, self.lags(table), template, Criterion(method, estimator, sill), fixed)

    @double_precision()
    def plot(self, model: Covariance | None = None) -> "Figure":
        """Draw the estimates, with the curve of a `model` if one is given, and return the Matplotlib figure.

        There is a panel for each direction and pair of responses. With times, only the first estimator is drawn:
        against distance for several lags in time, and against time for several lags in space.

        Examples:
            >>> figure = variogram.plot(variogram.fit("spherical"))
        """
        from jaxgeo.variogram.figures import space_time_figure, variogram_figure

        if model is not None:
            check_form(model, self.sample)
        draw = space_time_figure if self.sample.times else variogram_figure
        return draw(self, [name for name in ESTIMATORS if name in self.table], model)

    def __repr__(self) -> str:
        empty = 0 if self.sample.times else len(self.edges) - 1 - self.table.index.nunique()
        notes = {0: "", 1: "; 1 lag has no pairs and is left out"}
        note = notes.get(empty, f"; {empty} lags have no pairs and are left out")
        return f"Variogram of {self.sample}{note}\n\n{self.table.to_string(float_format=lambda x: f'{x:.5g}')}"
