"""Prediction from a fitted deformation: maps, probabilities, simulations and area means at one time."""

from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from jaxgeo.core.compilation.parallel import ComputedOnce, double_precision
from jaxgeo.core.compilation.programs import unoptimised
from jaxgeo.data.spatial.boundaries import Areas
from jaxgeo.data.spatial.locations import Places
from jaxgeo.deformation import time_slices
from jaxgeo.deformation.at_one_time import FieldAtTime
from jaxgeo.deformation.density import Posterior
from jaxgeo.deformation.geometry import Geometry, Points
from jaxgeo.deformation.likelihood import mean_shift
from jaxgeo.deformation.means import KrigedMeans
from jaxgeo.deformation.posterior import site_covariance
from jaxgeo.deformation.time_slices import NodesForAllTimes
from jaxgeo.prediction.areas.blocks import Block
from jaxgeo.prediction.distribution_methods import PredictionOptions
from jaxgeo.prediction.predictive.nodes import probes

_mean_shift = unoptimised(mean_shift)


class Predictions(Geometry):
    """The part of `DeformationFit` that predicts the measurements at one time."""

    @property
    def _posterior(self) -> Posterior:
        return Posterior(self.network, self.all_priors, *self.chart)

    def _table(self) -> pd.DataFrame:
        """The series. A fit that was given only their covariance raises an error."""
        if self.series is None:
            raise ValueError("This needs the series, and the fit had only their covariance. Krige with fit.covariance.")
        return self.series

    @cached_property
    def _site_means(self) -> np.ndarray:
        """The long-run mean of each site in the user's units, corrected for any gaps in the series."""
        matrix = site_covariance(cdist(self._centre["xi"], self._centre["xi"]), self._centre)
        averages = self._table().mean().to_numpy()
        shifts = np.asarray(_mean_shift(matrix, self.network.series))
        return averages + np.sqrt(self.units[1]) * shifts

    @cached_property
    def _means(self) -> KrigedMeans:
        return KrigedMeans(self.sample, self._site_means, self.units[1])

    @cached_property
    def _slices(self) -> ComputedOnce:
        """The cache for the result of `_sliced`, which is computed once however many threads ask."""
        return ComputedOnce()

    def _sliced(self, progress: bool) -> NodesForAllTimes:
        """Choose the few weighted draws (nodes) from which every time is predicted."""
        anomalies = (self._table().to_numpy() - self._site_means) / np.sqrt(self.units[1])
        points = probes(self.sample, time_slices.TIMES * time_slices.PROBES)[0][:, :2] / self.units[0]
        return NodesForAllTimes(self._spread(self.stats["lp"].size), self.network.sites, anomalies, points, progress)

    @double_precision()
    def _moment(self, time: Hashable, anomaly: bool, progress: bool) -> FieldAtTime:
        """The predictive distribution at the time with this label."""
        series = self._table()
        rows = pd.Series(range(len(series)), series.index)
        if time not in series.index or len(row := rows.loc[[time]]) != 1:
            raise ValueError(f"time must label one row of the series, such as {series.index[0]!r}, not {time!r}.")
        nodes = self._slices.get(None, lambda: self._sliced(progress))
        name = f"{'anomaly at ' * anomaly}{time}"
        means = None if anomaly else self._means
        return FieldAtTime(
            sample=self.sample,
            name=name,
            slices=nodes,
            time=row.item(),
            predictive=nodes.at(row.item()),
            means=means,
            units=self.units,
            draws=self._spread,
        )

    @double_precision()
    def predict(
        self,
        new: Points,
        level: float = 0.95,
        *,
        time: Hashable,
        anomaly: bool = False,
        block: Block | None = None,
        scale: str = "model",
        target: str | None = None,
        quantiles: Sequence[float] = (),
        exceed: Sequence[float] = (),
        progress: bool = True,
    ) -> xr.Dataset:
        """Predict the measurements at one time, at new locations or on a grid.

        The long-run mean is kriged from the sites' own means, and its error is part of the uncertainty.

        Args:
            new: a table, a grid or an (n, 2) array of coordinates.
            level: the probability between `lower` and `upper`.
            time: the label of a row of the series.
            anomaly: whether to leave out the long-run mean, and predict only the departure from it.
            block: predict the mean over a block about each location. Give its side, a side for each coordinate, or the
                offsets of its points.
            scale: "model" or "original". Both are in the units of the series, but "original" adds the `median`.
            target: "signal" filters the nuggets out. By default, or with "measurement", they are included.
            quantiles: probabilities, each of which adds a variable such as quantile_0.9.
            exceed: values, each of which adds the probability of exceeding it as a variable such as exceedance_4.
            progress: whether to show progress bars.

        Returns:
            The `prediction` at each location, with its `sd` and the interval from `lower` to `upper`.

        Examples:
            >>> list(fit.predict(new, time=day, quantiles=[0.9], exceed=[4]))
            ['prediction', 'sd', 'lower', 'upper', 'quantile_0.9', 'exceedance_4']
        """
        asked = PredictionOptions(level, scale, target, progress, quantiles, exceed, block)
        moment = self._moment(time, anomaly, progress)
        return self._map(new, level, [moment.name], partial(moment._predict, asked=asked))

    def quantile(
        self,
        new: Points,
        probabilities: ArrayLike,
        *,
        time: Hashable,
        anomaly: bool = False,
        scale: str = "model",
        target: str | None = None,
        progress: bool = True,
    ) -> xr.DataArray:
        """The predictive quantiles at one `time` for the given `probabilities`, along a dimension `probability`.

        The other arguments are those of `predict`.

        Examples:
            >>> fit.quantile(new, [0.1, 0.9], time=day).round(1).values.tolist()
            [[2.9, 3.7]]
        """
        return self._moment(time, anomaly, progress).quantile(
            self._target(new), probabilities, scale=scale, target=target, progress=progress
        )

    def cdf(
        self,
        new: Points,
        z: ArrayLike,
        *,
        time: Hashable,
        anomaly: bool = False,
        scale: str = "model",
        target: str | None = None,
        progress: bool = True,
    ) -> xr.DataArray:
        """The probability that the value at each location is at most `z`, at one `time`.

        `z` is a number or a list of them. The other arguments are those of `predict`.

        Examples:
            >>> fit.cdf(new, 3.0, time=day).round(1).item()
            0.2
        """
        return self._moment(time, anomaly, progress).cdf(
            self._target(new), z, scale=scale, target=target, progress=progress
        )

    def exceedance(
        self,
        new: Points,
        z: ArrayLike,
        *,
        time: Hashable,
        anomaly: bool = False,
        scale: str = "model",
        target: str | None = None,
        progress: bool = True,
    ) -> xr.DataArray:
        """The probability that the value at each location is above `z`, at one `time`.

        `z` is a number or a list of them. The other arguments are those of `predict`.

        Examples:
            >>> fit.exceedance(new, 3.0, time=day).round(1).item()
            0.8
        """
        return self._moment(time, anomaly, progress).exceedance(
            self._target(new), z, scale=scale, target=target, progress=progress
        )

    def simulate(
        self, new: Points, draws: int = 100, *, time: Hashable, anomaly: bool = False, **options: Any
    ) -> xr.DataArray:
        """Simulate the field at one time, and return the realisations along a first dimension `draw`.

        Args:
            new: a table, a grid or an (n, 2) array of coordinates.
            draws: the number of realisations.
            time: the label of a row of the series.
            anomaly: whether to leave out the long-run mean.
            **options: the other arguments of kriging's `simulate`. The simulation is always conditional and sequential,
                so `conditional=False` and `neighbors="all"` are refused.

        Examples:
            >>> dict(fit.simulate(new, 10, time=day).sizes)
            {'draw': 10, 'site': 1}
        """
        moment = self._moment(time, anomaly or options.get("effects", False), options.get("progress", True))
        return moment.simulate(self._target(new), draws, **options)

    def aggregate(
        self,
        areas: Areas,
        over: Places | None = None,
        statistic: str = "mean",
        *,
        time: Hashable,
        anomaly: bool = False,
        **options: Any,
    ) -> xr.Dataset:
        """Summarise the map of one time over each polygon, and return each polygon's estimate with its interval.

        Args:
            areas: a GeoDataFrame, a file of polygons, or a list or dictionary of boundaries as `jg.grid` takes them.
            over: the grid or table of cells to summarise. By default it is a fine grid over the areas.
            statistic: "mean", "total", or "share_above" a `threshold`.
            time: the label of a row of the series.
            anomaly: whether to leave out the long-run mean.
            **options: the other arguments of kriging's `aggregate`.

        Examples:
            >>> cells = jg.grid(sites, 0.5, jg.lonlat("lon", "lat"))
            >>> fit.aggregate({"midlands": (-8.5, 52.5, -7, 54)}, cells, time=day)["prediction"].round().item()
            3.0
        """
        return self._moment(time, anomaly, options.get("progress", True)).aggregate(areas, over, statistic, **options)
