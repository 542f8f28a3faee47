"""The coordinates in which near places are those that a covariance ties most closely."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray, is_traced
from jaxgeo.core.distance import as_points
from jaxgeo.core.ordering import Predecessors, predecessors
from jaxgeo.core.problems import check_count
from jaxgeo.core.time_neighbours import evening, predecessors_in_time
from jaxgeo.core.traced_neighbours import neighbours_of
from jaxgeo.core.vecchia import Plan
from jaxgeo.covariance.anisotropy import Anisotropic
from jaxgeo.covariance.base import Covariance, within
from jaxgeo.covariance.coregional import structures
from jaxgeo.covariance.deformed import Deformed
from jaxgeo.covariance.families import in_closed_form
from jaxgeo.covariance.located import Warped
from jaxgeo.covariance.spacetime import SpaceTime, SumMetric, over_areas

Metric = Callable[[np.ndarray], np.ndarray]
_LAGS = np.geomspace(1e-7, 1, 141)  # as shares of the sites' extent


def spatial_metric(model: Covariance) -> Metric:
    """That of a deformation or a warp, or else of the anisotropic structure with the longest range."""

    def longest(part: Anisotropic | Deformed | Warped) -> float:
        return max(float(getattr(structure, "range", np.inf)) for structure in part.base.parts)

    # What acts on times, or after a warp, does not measure the sites.
    elsewhere = [own for part in within(model) if isinstance(part, SpaceTime) for own in within(part.time)]
    elsewhere += [own for part in within(model) if isinstance(part, Warped) for own in within(part.base)]
    parts = [part for part in within(model) if not part.has_time and not any(part is own for own in elsewhere)]
    bent: list[Anisotropic | Deformed | Warped] = [part for part in parts if isinstance(part, Deformed | Warped)]
    shapes = bent or [part for part in parts if isinstance(part, Anisotropic) and not part.is_zonal]
    return partial(max(shapes, key=longest).warp, xp=np) if shapes else np.asarray


@dataclass(frozen=True)
class Timed:
    """A metric in space, with the distance that counts as much as a unit of time."""

    space: Metric
    speed: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([self.space(points[:, :-1]), self.speed * points[:, -1]])


def earlier_in(metric: Metric) -> Predecessors:
    """How to find predecessors among sites that have passed through a metric."""
    return predecessors_in_time if isinstance(metric, Timed) else predecessors


def plan_in(metric: Metric, sites: np.ndarray, count: int, observations: np.ndarray | None = None) -> Plan:
    return Plan.of(metric(sites), count, observations, earlier_in(metric))


@jax.jit
def _falls(model: Covariance, origin: Array, points: Array) -> Array:
    return (model.continuous(origin, origin) + model.continuous(points, points)) / 2 - model.continuous(origin, points)


def _speed(model: Covariance, space: Metric, sites: np.ndarray) -> float:
    """The distance over the time at which the semivariance reaches half of what it reaches along both."""
    extents = np.ptp(sites, axis=0)
    middle = sites.mean(axis=0)
    times = np.unique(sites[:, -1])
    diameter = float(np.linalg.norm(np.ptp(space(sites[:: 1 + len(sites) // 2000, :-1]), axis=0)))
    if not extents[-1] or not diameter:
        return next((float(part.speed) for part in within(model) if isinstance(part, SumMetric)), 1.0)
    axes = [*np.flatnonzero(extents[: min(len(extents) - 1, 2)] > 0), len(extents) - 1]
    points = middle + np.diag(extents)[axes, None] * _LAGS[:, None] / 2
    falls = np.asarray(
        _falls(in_closed_form(over_areas(model)), middle, points)
    )  # no site shares its nugget with a map
    level = falls.max(axis=1).min() / 2
    reached = points[np.arange(len(axes)), (falls >= level).argmax(axis=1)]
    distance = np.linalg.norm(space(reached[:-1, :-1]) - space(middle[None, :-1]), axis=1).mean()
    # Beyond these limits, all of one time or of one site come before anything else anyway.
    slowest, fastest = diameter / extents[-1] / 100, 2 * diameter / np.median(np.diff(times))
    return float(np.clip(distance / (reached[-1, -1] - middle[-1]), slowest, fastest))


def metric_of(model: Covariance | None, sites: np.ndarray) -> Metric:
    """The coordinates in which to seek neighbours among such sites. Time counts as the distance that does as much."""
    if model is None:
        return np.asarray
    model = structures(model)
    space = spatial_metric(model)
    return Timed(space, _speed(model, space, sites)) if model.has_time else space


def linear_metrics(metric: Metric, sites: np.ndarray) -> np.ndarray:
    """The (m, d, e) linear maps that stand for a metric in traced code. There are two if time calls for a second."""
    moved = metric(sites)
    matrix = np.linalg.lstsq(sites - sites.mean(axis=0), moved - moved.mean(axis=0))[0]
    if not matrix.any():  # all the sites are one
        matrix = np.eye(*matrix.shape)
    factors = evening(moved) if isinstance(metric, Timed) else None
    return matrix[None] if factors is None else np.stack([matrix, matrix * factors])


def places_of(points: AnyArray, model: Covariance | None) -> AnyArray:
    """The (n, d) coordinates of points, without the number of a response. Known values stay known under `jit`."""
    places = as_points(points) if is_traced(points) else np.asarray(points, float).reshape(len(points), -1)
    return places[:, :-1] if model is not None and model.responses else places


def neighbour_rows(
    neighbors: int | AnyArray, new: AnyArray, sites: AnyArray, model: Covariance, metrics: AnyArray | None = None
) -> AnyArray:
    """For a pure function's `neighbors`, which is a count or the rows themselves, the rows of each new point."""
    if np.ndim(neighbors) == 0:
        if is_traced(neighbors):
            raise ValueError("The number of neighbors sets the shapes of arrays, so under jit it must be static.")
        check_count("neighbors", neighbors)
        return neighbours_of(places_of(new, model), places_of(sites, model), int(neighbors), metrics)
    rows = jnp.asarray(neighbors)
    if rows.ndim != 2 or len(rows) != len(new) or rows.dtype.kind != "i":
        raise ValueError(
            f"neighbors must be a count, or whole numbers of the shape ({len(new)}, k) that list each new point's "
            f"rows of the sites. It holds {rows.dtype} of the shape {rows.shape}."
        )
    return rows
