"""The verbs that every fitted predictor shares."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.mapping import double_precision
from jaxgeo.core.problems import check_choice, check_level
from jaxgeo.core.progress import each
from jaxgeo.data.rasters import Raster
from jaxgeo.data.sample import Sample
from jaxgeo.data.screening import check_overshoot
from jaxgeo.files import storage
from jaxgeo.files.opening import grid
from jaxgeo.files.replacing import PathLike
from jaxgeo.prediction.folds import assign_folds, validation_table
from jaxgeo.prediction.streaming import Compute, lazily_or_now, stream
from jaxgeo.prediction.target import Target, admit

Columns = dict[str, np.ndarray]
TARGETS = (None, "measurement", "signal")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Predictor(storage.Pickled, ABC):
    """An immutable fit. Its fields are what is saved, so renaming one needs a new file format."""

    kind: ClassVar[str]
    sample: Sample

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """A row per parameter."""

    @abstractmethod
    def _predict(
        self, sites: np.ndarray, design: np.ndarray, level: float, progress: bool, target: str | None = None
    ) -> Columns:
        """(c, m) results at sites in the sample's frame."""

    @abstractmethod
    def _leave_one_out(self, level: float, progress: bool) -> Columns:
        """(n, m) results for each row given the others."""

    @abstractmethod
    def _describe(self) -> str:
        """The method and its settings, in a line or two."""

    @double_precision()
    def predict(self, new: Any, level: float = 0.95, *, target: str | None = None, progress: bool = True) -> xr.Dataset:
        """Predict at a table of sites, whose order is kept, or on a grid.

        `lower` and `upper` enclose the probability `level`. Cells of a grid that lie outside its boundary
        or lack a covariate are NaN. A grid backed by dask gives a result that is computed on demand.

        `target` is "measurement" for a new one, nugget included, even at a site; or "signal" to filter the nugget out.
        """
        return lazily_or_now(self._computer(level, self._predict, progress, target), self.sample, new)

    @double_precision()
    def predict_to(
        self, path: PathLike, new: Any, level: float = 0.95, *, target: str | None = None, progress: bool = True
    ) -> None:
        """Predict on a grid of any size, slab by slab, into a NetCDF file that appears only when it is whole."""
        if not isinstance(cells := admit(new, self.sample), Raster) or Path(path).suffix.lower() != ".nc":
            raise ValueError("predict_to writes a grid to a .nc file. For anything else, use predict and jg.write.")
        stream(self._computer(level, self._predict, False, target), self.sample, cells, path, progress)

    def _computer(self, level: float, predict: Callable[..., Columns], progress: bool, target: str | None) -> Compute:
        check_level(level)
        check_choice("target", target, TARGETS)

        def compute(places: Target) -> xr.Dataset:
            columns = predict(places.sites, places.design, level, progress, target)
            check_overshoot(columns["prediction"], self.sample.values, self.sample.responses)
            return places.dataset(columns, level=level)

        return compute

    @double_precision()
    def cross_validate(
        self,
        folds: Any = None,
        *,
        block: float | None = None,
        level: float = 0.95,
        seed: int = 0,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Predict held-out sites from the rest; by default each site in turn.

        Args:
            folds: a number of random folds, or a fold label for each row. Each fold estimates the trend
                anew and keeps the covariance or kernel parameters of the whole fit.
            block: hold out squares of this side whole: one at a time, or dealt into `folds` folds.
            level: the probability between `lower` and `upper`.
            seed: for dealing the folds.
            progress: show a progress bar.
        """
        check_level(level)
        sample = self.sample
        if folds is None and block is None:
            return validation_table(sample, self._leave_one_out(level, progress))
        labels = assign_folds(sample, folds, block, seed)
        columns: Columns = {}
        for fold in each(progress, "folds", range(labels.max() + 1)):
            held = labels == fold
            rest = sample.take(~held)
            try:
                rest.check_trend(spare=1)
            except ValueError as error:
                raise ValueError(f"The rows outside fold {fold} cannot be fitted. {error}") from None
            for name, values in self._held_out(rest, sample.take(held), level).items():
                columns.setdefault(name, np.empty(sample.values.shape))[held] = values
        return validation_table(sample, columns, fold=labels)

    def _held_out(self, rest: Sample, held: Sample, level: float) -> Columns:
        return self._given(rest)._predict(held.sites, held.design, level, False)

    def _given(self, sample: Sample) -> Self:
        """The same parameters, conditioned on other data."""
        return dataclasses.replace(self, sample=sample)

    def _default_places(self, covariates: list[str]) -> Any:
        """A grid over the sites, or the sites themselves if a grid would lack covariates."""
        if set(covariates) - set(self.sample.coords) or len(self.sample.coords) == 3:
            return self.sample.table
        return grid(self.sample.table, coords=self.sample.coords)

    def plot(self, new: Any = None) -> Any:
        """Map the prediction and its uncertainty at `new`, and return the Matplotlib figure.

        By default the map covers the sites with a grid; if the trend has covariates it shows the sites.
        """
        from jaxgeo.plot import maps  # Matplotlib is slow to import

        result = self.predict(self._default_places(self.sample.covariates) if new is None else new)
        return maps(result, self.sample.table, self.sample.coords)

    def _rehearse(self) -> None:
        """The least use that touches every field."""
        self.predict(self.sample.table.iloc[:1])

    def save(self, path: PathLike) -> None:
        """Write the fit, with its data, to one NetCDF file that `jg.load` opens."""
        storage.save(path, self.kind, self)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format=lambda value: f"{value:.4g}")
        return f"{self._describe()}\n{self.sample}\n\n{table}"
