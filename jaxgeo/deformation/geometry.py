"""The methods of a fit that hold at every time: positions in the D-plane, variances and correlations."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr
from jax.tree_util import Partial
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from jaxgeo.core.compilation.parallel import double_precision, map_chunks
from jaxgeo.core.geometry import thin_plate
from jaxgeo.core.hardware.machine import check_dense
from jaxgeo.core.messages import check_level
from jaxgeo.covariance import Covariance, Deformed, Nugget, PoweredExponential
from jaxgeo.data.spatial.locations import Places
from jaxgeo.deformation import chains, new_points
from jaxgeo.deformation.at_one_time import in_plane
from jaxgeo.deformation.folding import folds
from jaxgeo.deformation.inputs import Site, site_position
from jaxgeo.files.opening import grid
from jaxgeo.inference.draws import evenly_spaced, picked
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.predictive.distributions import Columns
from jaxgeo.prediction.streaming import lazily_or_now

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Points: TypeAlias = Places | ArrayLike
"""A table, a grid or a file of locations, or an (n, 2) array of coordinates."""


class Geometry(chains.Run):
    """The part of `DeformationFit` that describes the map from the G-plane to the D-plane."""

    def _spread(self, count: int) -> Columns:
        """Up to `count` draws, spread evenly over the chains, each with its spline's coefficients."""
        draws = picked(self.draws, np.unique(evenly_spaced(self.stats["lp"].size, count)))
        return draws | {"coefficients": thin_plate.coefficients(self.network.sites, draws["xi"])}

    @cached_property
    def _centre(self) -> Columns:
        """The posterior mean of each parameter, in the model's internal units."""
        return {name: x.mean(axis=(0, 1)) for name, x in self.draws.items()}

    @cached_property
    def fold_probability(self) -> float:
        """The posterior probability that the map folds over somewhere in the convex hull of the sites.

        Where it folds, distant points share a position in the D-plane. A smaller `tau` makes that less likely.
        """
        return float(folds(self.network.sites, self._spread(1000)["xi"]).mean())

    def _target(self, new: Points | None) -> Places:
        """The prediction locations, with an array of coordinates made into a table. None stands for the sites."""
        if isinstance(new, np.ndarray | list | tuple):
            if np.shape(new)[-1:] != (2,):
                raise ValueError(f"Points are a table, or an array of shape (n, 2), not {np.shape(new)}.")
            return pd.DataFrame(np.reshape(new, (-1, 2)), columns=list(self.sample.coords))
        return self.sample.table if new is None else new

    def _flat(self, target: PredictionLocations) -> np.ndarray:
        """The prediction locations as points of the G-plane, in the model's internal units."""
        return in_plane(self.sample, target.sites, self.units[0])

    def _map(
        self, new: Points | None, level: float, responses: list[str], compute: Callable[[PredictionLocations], Columns]
    ) -> xr.Dataset:
        """Label the columns that `compute` gives at the locations. On a dask grid they are computed on demand."""
        check_level(level)
        return lazily_or_now(lambda t: t.dataset(compute(t), level=level), self.sample, self._target(new), responses)

    def _each(self, function: Callable, shared: tuple, target: PredictionLocations) -> Columns:
        """Apply `function(draws, knots, *shared, points)` to the locations in chunks, with up to 200 draws."""
        task = Partial(function, self._spread(200), self.network.sites, *shared)
        return map_chunks(task, (self._flat(target),), 512, progress=True)

    @double_precision()
    def position(self, new: Points | None = None, level: float = 0.95) -> xr.Dataset:
        """The positions of points in the D-plane, with their uncertainty.

        Args:
            new: a table, a grid or an (n, 2) array of coordinates. By default the points are the sites.
            level: the probability between `lower` and `upper`.

        Returns:
            The posterior mean as `prediction`, with `sd`, `lower` and `upper`. The two axes of the plane lie along the
            dimension `response`.

        Examples:
            >>> dict(fit.position(new).sizes)
            {'response': 2, 'site': 1}
        """

        def compute(target: PredictionLocations) -> Columns:
            columns = self._each(new_points.position, (level,), target)
            return {name: x * self.units[0] + (name != "sd") * self.shift for name, x in columns.items()}

        return self._map(new, level, list(self.sample.coords), compute)

    @double_precision()
    def variance(self, new: Points | None = None, level: float = 0.95) -> xr.Dataset:
        """The variance ν of the noise-free process at points, with its uncertainty.

        Args:
            new: a table, a grid or an (n, 2) array of coordinates. By default the points are the sites.
            level: the probability between `lower` and `upper`.

        Returns:
            The posterior mean of ν as `prediction`, with `sd`, `lower` and `upper`.

        Examples:
            >>> fit.variance(new)["prediction"].round(1).item()
            0.6
        """
        return self._map(
            new,
            level,
            ["variance"],
            lambda t: {n: x * self.units[1] for n, x in self._each(new_points.variance, (level,), t).items()},
        )

    @double_precision()
    def correlation(self, points: Points | None = None) -> np.ndarray:
        """The posterior mean correlation matrix of the noise-free process at points.

        `points` is a table, a grid or an (n, 2) array of coordinates. By default the points are the sites.

        Examples:
            >>> fit.correlation([[-9, 53], [-7, 54]]).round(1).tolist()
            [[1.0, 0.9], [0.9, 1.0]]
        """
        flat = self._flat(PredictionLocations.of(self._target(points), self.sample))
        check_dense(len(flat), 4, "points", "Use correlation_with for one row at a time.")
        return np.asarray(new_points.mean_correlation(self._spread(500), self.network.sites, flat))

    @double_precision()
    def correlation_with(self, place: Site | ArrayLike, new: Points | None = None, level: float = 0.95) -> xr.Dataset:
        """The correlation of the noise-free process between one location and each of some points, with its uncertainty.

        Args:
            place: the one location, as a site's name or position, or as two coordinates.
            new: a table, a grid or an (n, 2) array of coordinates. By default the points are the sites.
            level: the probability between `lower` and `upper`.

        Returns:
            The posterior mean correlation as `prediction`, with `sd`, `lower` and `upper`.

        Examples:
            >>> fit.correlation_with("DUB", new)["prediction"].round(1).item()
            0.9
        """
        named = np.ndim(cast(ArrayLike, place)) == 0
        point = self.sample.table.iloc[[site_position(self.sample, cast(Site, place))]] if named else place
        centre = self._flat(PredictionLocations.of(self._target(point), self.sample))[:1]
        return self._map(
            new, level, ["correlation"], lambda t: self._each(new_points.correlation_with, (centre, level), t)
        )

    @cached_property
    def covariance(self) -> Covariance:
        """The fitted model at its posterior mean, as a covariance that `jg.kriging.fit` takes."""
        mean = self._centre
        unit, variance = self.units
        knots = self.network.sites
        power = float(mean.get("theta2", 1))
        field = None
        level = mean.get("mu", mean["log_nu"])
        if "mu" in mean:
            weights = np.linalg.solve(np.exp(-mean["thetat"] * cdist(mean["xi"], mean["xi"])), mean["log_nu"] - level)
            field = (mean["xi"] * unit, weights, np.array([mean["thetat"] / unit]))
        base = PoweredExponential(float(variance * np.exp(level)), float(unit * mean["theta1"] ** (-1 / power)), power)
        affine = np.vstack([np.eye(self.sample.sites.shape[1], 2), -self.shift]) / unit
        place = self.sample.frame.origin if self.sample.coords.geographic else None
        nugget = Nugget(float(variance * mean["nugget"]))
        return Deformed(
            base=base + nugget,
            affine=affine,
            knots=knots,
            coefficients=unit * thin_plate.coefficients(knots, mean["xi"]),
            field=field,
            place=place,
        )

    def plot(self) -> "Figure":
        """Plot a geographic grid beside its image in the D-plane, with the map's uncertainty. Return the figure.

        Examples:
            >>> figure = fit.plot()
        """
        from jaxgeo.deformation.figures import grid_figure

        sites, images = (x * self.units[0] + self.shift for x in (self.network.sites, self._spread(300)["xi"]))
        labels = ["km east", "km north"] if self.sample.coords.geographic else list(self.sample.coords)
        return grid_figure(self.network.sites, sites, images, list(self.sample.table.index), self.fixed, labels)

    def plot_correlation(self) -> "Figure":
        """Plot the sample correlations against distance in the G-plane and in the D-plane, and return the figure.

        Examples:
            >>> figure = fit.plot_correlation()
        """
        from jaxgeo.deformation.figures import correlation_figure

        mean = self._centre
        unit = self.units[0]
        observed = (
            self.moments[0] / np.sqrt(np.outer(self.variances, self.variances))
            if self.moments
            else pd.DataFrame(self.series).corr().to_numpy()
        )
        share = 1 / (1 + mean["nugget"] / np.exp(mean["log_nu"]).mean())  # the noise-free share of the variance

        def curve(distances: np.ndarray) -> np.ndarray:
            return share * np.exp(-mean["theta1"] * (distances / unit) ** mean.get("theta2", 1))

        return correlation_figure(self.network.sites * unit, mean["xi"] * unit, observed, curve)

    def plot_variance(self, new: Points | None = None) -> "Figure":
        """Map the variance ν and its uncertainty, and return the figure.

        `new` holds the points to map, as in `variance`. By default they are a grid that covers the sites.

        Examples:
            >>> figure = fit.plot_variance()
        """
        from jaxgeo.plot import maps

        table = self.sample.table
        coords = self.sample.coords
        return maps(self.variance(grid(table, coords=coords) if new is None else new), table, coords)
