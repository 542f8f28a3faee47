"""The verbs that every fitted predictor shares."""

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
from jaxgeo.files import storage
from jaxgeo.files.atomic import PathLike
from jaxgeo.files.opening import grid
from jaxgeo.prediction.areas.blocks import Block
from jaxgeo.prediction.distribution_methods import Asked, DistributionMethods
from jaxgeo.prediction.predictive.distributions import Columns, Distributions, stacked
from jaxgeo.prediction.streaming import Compute, lazily_or_now, stream
from jaxgeo.prediction.target import Target, admit
from jaxgeo.prediction.validation.methods import ValidationMethods

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Predictor(storage.Pickled, Displayed, ValidationMethods):
    """An immutable fit. `files/schema.py` says what is saved of each `kind`."""

    kind: ClassVar[str]
    sample: Sample

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """A row per parameter."""

    @abstractmethod
    def _predict(self, places: Target, asked: Asked) -> Columns:
        """(c, m) results."""

    @abstractmethod
    def _describe(self) -> str:
        """The method and its settings, in a line or two."""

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
        """Predict at a table of sites, whose order is kept, or on a grid.

        `lower` and `upper` enclose the probability `level`. Cells of a grid that lie outside its boundary
        or lack a covariate are NaN. A grid backed by dask gives a result that is computed on demand.

        With `scale="original"` the formula's left side is undone: `prediction` is then the mean in the column's own
        units, with the `median` beside it. `target` is "measurement" for a new one, nugget included, even at a site;
        or "signal" to filter the nugget out. Each of the `quantiles`, and the probability of passing each value of
        `exceed`, is a further variable with a name such as quantile_0.9 or exceedance_500. Without a `target`,
        kriging and BTG give a site's datum back if it has just one, and the same covariates.

        With `block`, predict the mean over a block about each site: give its side, a side for each coordinate,
        or the offsets of its points. A side is cut into four, or finer if it is longer than twice the spacing or
        half the range, up to 2,500 points. Covariates are taken to be block means. In original units it is the mean
        of the block's own map, in which the nugget has its part unless the `target` is "signal". Kriging solves its
        equations for this, and the Bayesian methods sum up a thousand draws.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> result = fit.predict(jg.datasets.meuse_grid(), scale="original", exceed=[500])
            >>> list(result)
            ['prediction', 'median', 'sd', 'lower', 'upper', 'exceedance_500']
            >>> cells = jg.datasets.meuse_grid()
            >>> bool((fit.predict(cells, block=100)["sd"] < fit.predict(cells)["sd"]).all())
            True
        """
        asked = Asked(level, scale, target, progress, quantiles, exceed, block)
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
        """Predict on a grid of any size, slab by slab, into a NetCDF file that appears only when it is whole.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ 1", jg.datasets.meuse())
            >>> fit.predict_to("zinc.nc", jg.grid(jg.datasets.meuse(), step=100))
            >>> dict(xr.load_dataset("zinc.nc").sizes)
            {'y': 40, 'x': 29}
        """
        sample = self.sample.asking(target)
        asked = Asked(level=level, scale=scale, target=target, progress=False, quantiles=quantiles, exceed=exceed)
        if not isinstance(cells := admit(new, sample), Raster) or Path(path).suffix.lower() != ".nc":
            raise ValueError("predict_to writes a grid to a .nc file. For anything else, use predict and jg.write.")
        stream(self._computer(asked), sample, cells, path, progress, self._names(asked))

    def _names(self, asked: Asked) -> list[str]:
        return [own.name for own in scales_of(self.sample.asking(asked.target), asked.scale)]

    def _computer(self, asked: Asked) -> Compute:
        scales = scales_of(self.sample, asked.scale)

        def compute(places: Target) -> xr.Dataset:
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

    def _quantity(self, asked: Asked) -> str:
        """Of a count's model, what is predicted."""
        if asked.target == "measurement" and self.sample.counting:
            words = ["count" if own.word else "measurement" for own in self.sample.counting.each]
        else:
            words = [name.split(" of ")[0] for name in self._names(asked)]
        return ", ".join(dict.fromkeys(words))

    def _given(self, sample: Sample) -> Self:
        """The same parameters, conditioned on other data."""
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
        """Map the prediction and its uncertainty at `new`, and return the Matplotlib figure.

        By default the map covers the sites with a grid; if the trend has covariates it shows the sites. In space
        and time it shows the first, the middle and the last time.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> figure = fit.plot(jg.datasets.meuse_grid())
        """
        from jaxgeo.plot import maps  # Matplotlib is slow to import

        result = self.predict(self._default_places(self.sample.covariates) if new is None else new)
        return maps(result, min(self.sample.by_response, key=len).table, self.sample.coords)

    def _own_covariance(self) -> tuple[Covariance, np.ndarray] | None:
        """The covariance, if it has a class of the user's own, and a few points at which to try it."""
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
        """The least use that touches every field."""
        self.predict(self.sample.table.iloc[:1])

    def save(self, path: PathLike) -> None:
        """Write the fit, with its data, to one NetCDF file that `jg.load` opens.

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
        """Of each row, given the others."""

    def _apart(self, held: Sample, rest: Sample) -> Distributions:
        return self._given(rest)._at(held.sites, held.design, "measurement", False)

    def _validated(self, held: Sample | None, rest: Sample | None, asked: Asked) -> Columns:
        if held is None:
            return self._scored(self._left_out(asked.progress), self.sample, asked)
        if rest is None:
            found = self._at(held.sites, held.design, "measurement", asked.progress)
        else:
            found = self._apart(held, rest)
        return self._scored(found if held.errors is None else found.noisier(held.errors), held, asked)

    def _scored(self, found: Distributions, held: Sample, asked: Asked) -> Columns:
        found = found.shifted(held.offset)
        return self._answers(found, asked) | found.scores(held.measured, self._scales(asked.scale, asked.target))
