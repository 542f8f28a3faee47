"""The coordinates in which to search for neighbours under a given covariance.

The nearest sites should be those that are most strongly correlated. A *metric* is a function that maps points to
coordinates in which ordinary distance has that meaning: it undoes any anisotropy, and converts time to distance.

Rows can also be correlated because they share a group, a response or the time of a random term. A column of the points
that holds such a level or time is a *tie*. Random terms keep theirs among the *marks*, the extra columns that
`terms.py` describes.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray, is_traced
from jaxgeo.core.geometry.distance import as_points
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.core.messages import check_count
from jaxgeo.core.neighbours.grouped import View, place_by_place, predecessors_in_views
from jaxgeo.core.neighbours.ordering import Predecessors, predecessors
from jaxgeo.core.neighbours.search import spacing
from jaxgeo.core.neighbours.spacetime import predecessors_in_time, time_rescaling
from jaxgeo.core.neighbours.traced import neighbours_of
from jaxgeo.covariance.anisotropy import Anisotropic
from jaxgeo.covariance.base import Covariance, nested_models
from jaxgeo.covariance.coregional import structures
from jaxgeo.covariance.deformed import Deformed
from jaxgeo.covariance.families import in_closed_form
from jaxgeo.covariance.place_dependent import Warped
from jaxgeo.covariance.spacetime import SpaceTime, SumMetric, without_spatial_nugget
from jaxgeo.covariance.terms import Tie, WithTerms, main_field

Metric = Callable[[np.ndarray], np.ndarray]
_SHORTENED = 1e-3  # the whole extent of a tie, as a share of the distance between neighbouring sites
_LAGS = np.geomspace(1e-7, 1, 141)  # the lags that `_speed` tries, as shares of half the sites' extent


def spatial_metric(model: Covariance) -> Metric:
    """The metric in space, which applies the model's deformation or warp, or else its anisotropy.

    If there are several, that of the structure with the longest range is used.
    """

    def longest(part: Anisotropic | Deformed | Warped) -> float:
        return max(float(getattr(structure, "range", np.inf)) for structure in part.base.parts)

    # A model of time, or one inside a warp, does not act on the sites' own coordinates, and so is passed over.
    elsewhere = [
        own for part in nested_models(model) if isinstance(part, SpaceTime) for own in nested_models(part.time)
    ]
    elsewhere += [own for part in nested_models(model) if isinstance(part, Warped) for own in nested_models(part.base)]
    parts = [part for part in nested_models(model) if not part.has_time and not any(part is own for own in elsewhere)]
    bent: list[Anisotropic | Deformed | Warped] = [part for part in parts if isinstance(part, Deformed | Warped)]
    shapes = bent or [part for part in parts if isinstance(part, Anisotropic) and not part.is_zonal]
    return partial(max(shapes, key=longest).warp, xp=np) if shapes else np.asarray


@dataclass(frozen=True)
class SpaceTimeMetric:
    """A metric in space and time.

    Attributes:
        space: the metric of the spatial coordinates.
        speed: the distance that one unit of time counts as.
    """

    space: Metric
    speed: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([self.space(points[:, :-1]), self.speed * points[:, -1]])


@dataclass(frozen=True, eq=False)
class TiedMetric:
    """A metric for points that have ties, such as the level of a group.

    The ties are appended to the `plain` coordinates, but scaled so small that they only separate rows at one location.

    Attributes:
        plain: the metric of location and time alone.
        position: the columns of a point that the plain metric takes.
        ties: the columns that hold levels or times.
        lengths: the distance that one unit of each tie counts as.
        views: other scalings of these coordinates, which the search uses in turn. Each stretches one tie again, so that
            it finds rows of the same level or of a nearby time. One more may rescale the time of the plain metric.
    """

    plain: Metric
    position: list[int]
    ties: list[int]
    lengths: np.ndarray
    views: list[View]

    @classmethod
    def of(cls, plain: Metric, sites: np.ndarray, position: list[int], ties: Mapping[int, Tie]) -> "TiedMetric":
        """Build the metric for these sites. `ties` gives each tie's kind by column. Constant ties are dropped."""
        moved = plain(sites[:, position])
        ties = {column: kind for column, kind in ties.items() if np.ptp(sites[:, column])}
        diameter = float(np.linalg.norm(np.ptp(moved, axis=0))) or 1.0
        nearest = min(spacing(moved), diameter) if ties else diameter
        lengths = np.array([_SHORTENED * nearest / np.ptp(sites[:, column]) for column in ties])
        views = []
        size = moved.shape[1] + len(ties)
        for index, (column, kind) in enumerate(ties.items()):
            own = moved.shape[1] + index
            factors = np.ones(size)
            unit = _time_step(moved, sites[:, column], nearest, diameter) if kind == "time" else 4 * diameter
            factors[own] = unit / lengths[index]
            views.append(View(factors, None if kind == "time" else own, kind == "group"))
        if isinstance(plain, SpaceTimeMetric) and (evened := time_rescaling(moved)) is not None:
            views.append(View(np.append(evened, np.ones(len(ties)))))
        return cls(plain, position, list(ties), lengths, views)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.hstack([self.plain(points[:, self.position]), points[:, self.ties] * self.lengths])


def _time_step(places: np.ndarray, times: np.ndarray, nearest: float, diameter: float) -> float:
    """The distance that one time step counts as: twice the spacing of the sites at the most frequent time."""
    values, counts = np.unique(times[times != 0], return_counts=True)
    together = places[times == values[counts.argmax()]]
    return 2 * (min(spacing(together), diameter) if len(together) > 2 else nearest)


def predecessor_finder(metric: Metric) -> Predecessors:
    """The function that finds predecessors among sites that this metric has mapped.

    A site's predecessors are its neighbours among the sites that come before it in Vecchia's ordering.
    """
    if isinstance(metric, TiedMetric):
        return partial(predecessors_in_views, metric.views)
    return predecessors_in_time if isinstance(metric, SpaceTimeMetric) else predecessors


def plan_in(metric: Metric, sites: np.ndarray, count: int, observations: np.ndarray | None = None) -> Plan:
    """Build Vecchia's plan in this metric: an ordering of the sites, and `count` earlier neighbours for each."""
    moved = metric(sites)
    order = place_by_place(moved, len(metric.ties)) if isinstance(metric, TiedMetric) else None
    return Plan.of(moved, count, observations, predecessor_finder(metric), order)


@jax.jit
def _semivariances(model: Covariance, origin: Array, points: Array) -> Array:
    """The semivariance, without the nugget, between `origin` and each of the points."""
    return (model.continuous(origin, origin) + model.continuous(points, points)) / 2 - model.continuous(origin, points)


def _speed(model: Covariance, space: Metric, sites: np.ndarray) -> float:
    """The distance that one unit of time counts as under a space–time model.

    If values a day apart differ as much as values 80 km apart, a day counts as 80 km. The semivariance is followed from
    the middle of the sites along time and up to two axes of space. The lags are compared where it reaches half of the
    lowest of its maxima along those axes.
    """
    extents = np.ptp(sites, axis=0)
    middle = sites.mean(axis=0)
    times = np.unique(sites[:, -1])
    diameter = float(np.linalg.norm(np.ptp(space(sites[:: 1 + len(sites) // 2000, :-1]), axis=0)))
    if not extents[-1] or not diameter:
        return next((float(part.speed) for part in nested_models(model) if isinstance(part, SumMetric)), 1.0)
    axes = [*np.flatnonzero(extents[: min(len(extents) - 1, 2)] > 0), len(extents) - 1]
    points = middle + np.diag(extents)[axes, None] * _LAGS[:, None] / 2
    # The nugget in space is left out, because no site shares it with a prediction location.
    semivariances = np.asarray(_semivariances(in_closed_form(without_spatial_nugget(model)), middle, points))
    level = semivariances.max(axis=1).min() / 2
    reached = points[np.arange(len(axes)), (semivariances >= level).argmax(axis=1)]
    distance = np.linalg.norm(space(reached[:-1, :-1]) - space(middle[None, :-1]), axis=1).mean()
    # At these limits, all the rows of one site, or of one time, are already nearer than any others.
    slowest = diameter / extents[-1] / 100
    fastest = 2 * diameter / np.median(np.diff(times))
    return float(np.clip(distance / (reached[-1, -1] - middle[-1]), slowest, fastest))


def metric_of(model: Covariance | None, sites: np.ndarray) -> Metric:
    """The metric in which to search for neighbours among these sites, under this model. Time becomes a distance."""
    if model is None:
        return np.asarray
    if isinstance(model, WithTerms):
        return _tied(model, sites, {}) if model.mark_count else metric_of(model.base, sites)
    model = structures(model)
    space = spatial_metric(model)
    return SpaceTimeMetric(space, _speed(model, space, sites)) if model.has_time else space


def _tied(model: Covariance, sites: np.ndarray, further: Mapping[int, Tie]) -> TiedMetric:
    """The metric for sites with the marks of random terms. `further` lists any other ties, in the last columns."""
    ties = dict(further)
    marks = range(0)
    if isinstance(model, WithTerms):
        marks = range(model.dimension, model.dimension + model.mark_count)
        ties |= {own.start + 1: term.tie for term, own in zip(model.terms, model.mark_columns, strict=True) if term.tie}
    position = [column for column in range(sites.shape[1]) if column not in marks and column not in further]
    return TiedMetric.of(metric_of(main_field(model), sites[:, position]), sites, position, ties)


def metric_of_points(model: Covariance, points: np.ndarray) -> Metric:
    """The metric for points whose last column is the number of their response, if there are several."""
    return _tied(model, points, {points.shape[1] - 1: "level"}) if model.responses else metric_of(model, points)


def linear_metrics(metric: Metric, sites: np.ndarray) -> np.ndarray:
    """Approximate a metric by (m, d, e) linear maps, which traced JAX code can apply.

    There is one map, or two if the search in space and time also needs a second scaling of time.
    """
    moved = metric(sites)
    matrix = np.linalg.lstsq(sites - sites.mean(axis=0), moved - moved.mean(axis=0))[0]
    if not matrix.any():  # all the sites coincide
        matrix = np.eye(*matrix.shape)
    factors = time_rescaling(moved) if isinstance(metric, SpaceTimeMetric) else None
    return matrix[None] if factors is None else np.stack([matrix, matrix * factors])


def places_of(points: AnyArray, model: Covariance | None) -> AnyArray:
    """The (n, d) coordinates of points, without the number of a response.

    Points that are not traced stay NumPy arrays, so their values can be read even under `jit`.
    """
    places = as_points(points) if is_traced(points) else np.asarray(points, float).reshape(len(points), -1)
    return places[:, :-1] if model is not None and model.responses else places


def neighbour_rows(
    neighbors: int | AnyArray, new: AnyArray, sites: AnyArray, model: Covariance, metrics: AnyArray | None = None
) -> AnyArray:
    """The rows of the sites that are the neighbours of each new point.

    `neighbors` is the argument of a pure function: either a count, or the rows themselves, which are then only checked.
    `metrics` are any maps from `linear_metrics`.
    """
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
