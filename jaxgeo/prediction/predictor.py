"""The base classes of fits, with `predict`, `predict_to`, `plot` and `save`."""

import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.compilation.code_changes import notice_edits
from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.declarations import own_code
from jaxgeo.core.display import Displayed
from jaxgeo.covariance.base import Covariance
from jaxgeo.data import coincident
from jaxgeo.data.checks.suspect_values import check_overshoot
from jaxgeo.data.response_scales import scales_of
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.data.spatial.rasters import Raster
from jaxgeo.data.stacking import Stacked
from jaxgeo.files.atomic import PathLike
from jaxgeo.files.opening import grid
from jaxgeo.files.saved_fits import storage
from jaxgeo.prediction.areas.blocks import Block
from jaxgeo.prediction.distribution_methods import DistributionMethods, PredictionOptions
from jaxgeo.prediction.locations import PredictionLocations, open_locations
from jaxgeo.prediction.predictive.distributions import Columns, Distributions, stacked
from jaxgeo.prediction.streaming import Compute, lazily_or_now, stream
from jaxgeo.prediction.validation.methods import ValidationMethods

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Predictor(storage.Pickled, Displayed, ValidationMethods):
    """An immutable fit that can predict, be validated and be saved."""

    kind: ClassVar[
        str
    ]  # the name under which the class is saved; `files/saved_fits/schema.py` says what is saved of each
    sample: Sample

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """Return a table with a row for each parameter."""

    @abstractmethod
    def _predict(self, places: PredictionLocations, asked: PredictionOptions) -> Columns:
        """Compute the variables of `predict`, each as a (c, m) array."""

    @abstractmethod
    def _describe(self) -> str:
        """Describe the method and its settings in a line or two."""

    @double_precision()
    def predict(
        self,
        new: Places,
        level: float = 0.95,
        *,
        block: Block | None = None,
        scale: str = "model",
        target: str | None = None,
        quantiles: Sequence[float] = (),
        exceed: Sequence[float] = (),
        progress: bool = True,
    ) -> xr.Dataset:
        """Predict at the rows of a table, or on a grid.

        Args:
            new: the prediction locations, with any covariates: a table, whose order is kept, or a grid. Cells of a grid
                that lie outside its boundary or lack a covariate are NaN. A grid backed by dask gives a result that is
                computed on demand.
            level: the probability between `lower` and `upper`.
            block: predict the mean over a block centred on each location. Give its side, a side for each coordinate, or
                the offsets of its points. A side is cut into four, or finer if it is longer than twice the spacing of
                the sites or half the range, up to 2,500 points in all. Covariates are taken to be block means. In
                original units the result is the mean of the block's back-transformed values, to which the nugget
                contributes unless the `target` is "signal". Kriging solves its equations for the block, and the
                Bayesian methods summarise a thousand simulations.
            scale: "model", or "original" to undo the transformation of the response. `prediction` is then the mean in
                the column's own units, and `median` is added. A family with a link function also takes "link", for the
                linear predictor.
            target: "measurement" for a new measurement, which includes the nugget even at a sampled site, or "signal"
                to filter the nugget out. Without a `target`, kriging and BTG return the observation at a site that has
                just one, if the covariates are the same.
            quantiles: probabilities, each of which adds a variable with a name such as quantile_0.9.
            exceed: thresholds, each of which adds the probability of a higher value, named like exceedance_500.
            progress: show a progress bar.

        Returns:
            A Dataset with the `prediction` and, if the method has a predictive distribution, its `sd` and the ends
            `lower` and `upper` of its interval. On the model's scale, BTG gives `uncertainty` in place of `sd`.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> result = fit.predict(jg.datasets.meuse_grid(), scale="original", exceed=[500])
            >>> list(result)
            ['prediction', 'median', 'sd', 'lower', 'upper', 'exceedance_500']
            >>> cells = jg.datasets.meuse_grid()
            >>> bool((fit.predict(cells, block=100)["sd"] < fit.predict(cells)["sd"]).all())
            True
        """
        asked = PredictionOptions(level, scale, target, progress, quantiles, exceed, block)
        return lazily_or_now(self._computer(asked), self.sample.asking(asked.target), new, self._names(asked))

    @double_precision()
    def predict_to(
        self,
        path: PathLike,
        new: Places,
        level: float = 0.95,
        *,
        scale: str = "model",
        target: str | None = None,
        quantiles: Sequence[float] = (),
        exceed: Sequence[float] = (),
        progress: bool = True,
    ) -> None:
        """Predict on a grid of any size, piece by piece, and write the result to a NetCDF file.

        Args:
            path: the file, whose name must end in .nc. It appears only when it is complete.
            new: the grid, with any covariates.
            level: the probability between `lower` and `upper`.
            scale: "model", or "original" to undo the transformation of the response.
            target: "measurement" to include the nugget, or "signal" to filter it out, as in `predict`.
            quantiles: probabilities, each of which adds a variable with a name such as quantile_0.9.
            exceed: thresholds, each of which adds the probability of a higher value, named like exceedance_500.
            progress: show a progress bar.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ 1", jg.datasets.meuse())
            >>> fit.predict_to("zinc.nc", jg.grid(jg.datasets.meuse(), step=100))
            >>> dict(xr.load_dataset("zinc.nc").sizes)
            {'y': 40, 'x': 29}
        """
        sample = self.sample.asking(target)
        asked = PredictionOptions(
            level=level, scale=scale, target=target, progress=False, quantiles=quantiles, exceed=exceed
        )
        if not isinstance(cells := open_locations(new, sample), Raster) or Path(path).suffix.lower() != ".nc":
            raise ValueError("predict_to writes a grid to a .nc file. For anything else, use predict and jg.write.")
        stream(self._computer(asked), sample, cells, path, progress, self._names(asked))

    def _names(self, asked: PredictionOptions) -> list[str]:
        """The name of each response in the result, such as "log(zinc)", or "zinc" in original units."""
        return [own.name for own in scales_of(self.sample.asking(asked.target), asked.scale)]

    def _computer(self, asked: PredictionOptions) -> Compute:
        """Build the function that predicts at some locations, warns of any overshoot, and labels the result."""
        scales = scales_of(self.sample, asked.scale)

        def compute(places: PredictionLocations) -> xr.Dataset:
            columns = self._predict(places, asked)
            if (counting := self.sample.counting) and self.sample.is_linked:
                exposure = {"exposure": counting.size} if counting.size != 1 and counting.word == "exposure" else {}
                return places.dataset(columns, level=asked.level, quantity=self._quantity(asked), **exposure)
            centres = columns.get("median", columns["prediction"]).T
            modelled = stacked([own.forward(x) for own, x in zip(scales, centres, strict=True)])
            modelled = modelled if places.offset is None or counting else modelled - places.offset
            check_overshoot(modelled, self.sample.values, self.sample.responses)
            return places.dataset(columns, level=asked.level)

        return compute

    def _quantity(self, asked: PredictionOptions) -> str:
        """The word for what a model with a link function predicts, such as "rate", "probability" or "count"."""
        if asked.target == "measurement" and self.sample.counting:
            words = ["count" if own.word else "measurement" for own in self.sample.counting.each]
        else:
            words = [name.split(" of ")[0] for name in self._names(asked)]
        return ", ".join(dict.fromkeys(words))

    def _given(self, sample: Sample) -> Self:
        """A fit with the same parameters, conditioned on other data."""
        return dataclasses.replace(self, sample=sample)

    def _default_places(self, covariates: list[str]) -> Places:
        """A grid over the sites, or the sites themselves if a grid would lack covariates."""
        table = self.sample.table
        coords = self.sample.coords
        if set(covariates) - set(coords.with_time) - self.sample.optional or len(coords) == 3:
            return table
        times = table[coords.time].sort_values().iloc[[0, len(table) // 2, -1]] if coords.time else None
        return grid(table, coords=coords, times=times)

    def plot(self, new: Places | None = None) -> "Figure":
        """Map the prediction and its uncertainty, and return the Matplotlib figure.

        `new` gives the prediction locations. By default they are a grid over the sites, or the sites themselves if the
        trend has covariates. A space–time fit then shows the first, the middle and the last time.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> figure = fit.plot(jg.datasets.meuse_grid())
        """
        from jaxgeo.plot import maps  # Matplotlib is slow to import

        result = self.predict(self._default_places(self.sample.covariates) if new is None else new)
        return maps(result, min(self.sample.by_response, key=len).table, self.sample.coords)

    def _own_covariance(self) -> tuple[Covariance, np.ndarray] | None:
        """The covariance and a few points at which to evaluate it; or None unless it has a user-defined class."""
        if not own_code(model := getattr(self, "covariance", None)):
            return None
        return self.sample.frame.centred(model), Stacked.of(self.sample.without_terms()).points[:8]  # type: ignore[arg-type]

    @double_precision()
    def _examples(self) -> Columns:
        own = self._own_covariance()
        return {} if own is None else {"covariance": np.asarray(own[0](own[1]))}

    @double_precision()
    def _notice_edits(self) -> None:
        if own := self._own_covariance():
            notice_edits(own[0], own[1].shape[1])

    def _rehearse(self) -> None:
        """Make the smallest prediction that uses every attribute, to reveal damage in a fit that was loaded."""
        self.predict(self.sample.table.iloc[:1])

    def save(self, path: PathLike) -> None:
        """Write the fit and its data to one NetCDF file at `path`, which `jg.load` opens.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> fit.save("fit.nc")
            >>> jg.load("fit.nc").covariance == fit.covariance
            True
        """
        storage.save(path, self.kind, self)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        return f"{self._describe()}\n{self.sample}", self.summary()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Probabilistic(DistributionMethods, Predictor):
    """A fit that has a predictive distribution."""

    def _data_at(self, sites: np.ndarray, design: np.ndarray, target: str | None) -> np.ndarray | None:
        return coincident.data_at(self.sample, sites, design) if target is None else None

    @abstractmethod
    def _left_out(self, progress: bool) -> Distributions:
        """The leave-one-out distributions: that of each row of the data, given all the others."""

    def _apart(self, held: Sample, rest: Sample) -> Distributions:
        """The distributions of the `held` rows given only the `rest`, without fitting the model again."""
        return self._given(rest)._at(held.sites, held.design, "measurement", False)

    def _validated(self, held: Sample | None, rest: Sample | None, asked: PredictionOptions) -> Columns:
        if held is None:
            return self._scored(self._left_out(asked.progress), self.sample, asked)
        if rest is None:
            found = self._at(held.sites, held.design, "measurement", asked.progress)
        else:
            found = self._apart(held, rest)
        return self._scored(found if held.errors is None else found.noisier(held.errors), held, asked)

    def _scored(self, found: Distributions, held: Sample, asked: PredictionOptions) -> Columns:
        """Summarise the distributions of held-out rows, and score them against the observations."""
        found = found.shifted(held.offset)
        return self._answers(found, asked) | found.scores(held.measured, self._scales(asked.scale, asked.target))
