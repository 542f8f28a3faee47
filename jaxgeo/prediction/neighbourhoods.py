"""Moving neighbourhoods: the search for each location's neighbours, and warnings where they cannot predict it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxgeo.core.compilation.parallel import map_chunks, on_all_cores
from jaxgeo.core.hardware.execution import batch_size
from jaxgeo.core.messages import check_count, check_positive, warn
from jaxgeo.core.neighbours.grouped import TiedSearch
from jaxgeo.core.neighbours.search import (
    AUTOMATIC_NEIGHBOURS,
    MOST_NEIGHBOURS,
    Layers,
    MultiResponseSearch,
    Search,
    Searching,
    Sectors,
    companions,
    is_dense,
)
from jaxgeo.core.neighbours.spacetime import SpaceTimeSearch
from jaxgeo.covariance.metrics import Metric, SpaceTimeMetric, TiedMetric

_FOR_ALL_RESPONSES = 40  # the automatic number of nearest neighbours, which is divided among the responses
_FEWEST_EACH = 8  # the least for any response, and the number for one with far more data than the sparsest


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """A rule that picks the sites from which each location is predicted.

    With several responses, the limits hold for each response.

    Attributes:
        count: the most sites to take.
        radius: the greatest distance at which to take them.
        warp: the transformation of the coordinates after which distances are measured.
        layered: whether to add farther sites, from ever sparser subsets, so that the neighbours reach across gaps.
        octant: the most sites to take in each quadrant or octant.
        axes: how many of the first coordinates define those sectors.
        numbers: for several responses, the (n, m) number of each one's value at each site, or −1 where it has none.
    """

    sites: np.ndarray
    count: int | None
    radius: float | None = None
    warp: Metric = np.asarray
    layered: bool = False
    octant: int | None = None
    axes: int = 2
    numbers: np.ndarray | None = None

    @classmethod
    def beyond(cls, sites: np.ndarray, predecessors: int, warp: Metric = np.asarray) -> "Neighbourhood":
        """The layered neighbourhood for a model whose Vecchia likelihood conditions on this many `predecessors`."""
        return cls(sites, max(2 * predecessors, AUTOMATIC_NEIGHBOURS), warp=warp, layered=True)

    @cached_property
    def layers(self) -> Searching:
        """The search for a layered neighbourhood, or its counterpart for times or for the levels of random terms."""
        sites = self.warp(self.sites)
        count = self.count or AUTOMATIC_NEIGHBOURS
        if isinstance(self.warp, TiedMetric):
            plain = sites[:, : sites.shape[1] - len(self.warp.ties)]
            if not self.warp.views:
                return Layers(sites, count)
            return TiedSearch(sites, self.warp.views, count, Layers(plain, count // 4))
        if isinstance(self.warp, SpaceTimeMetric):
            return SpaceTimeSearch(sites, min(count * 7 // 4, len(sites)))
        return Layers(sites, count)

    def around(self, points: np.ndarray) -> np.ndarray:
        """The (c, k) row numbers of each point's layered neighbours."""
        return self.layers.near(self.warp(points))

    def check(self, terms: int) -> None:
        """Check the settings, for a trend with this many `terms`."""
        if self.count is not None and self.count < terms:
            raise ValueError(f"{self.count} neighbors cannot determine a trend of {terms} terms. Use more neighbors.")
        if self.octant is not None:
            check_count("octant", self.octant)
        if self.radius is not None:
            check_positive("radius", self.radius)

    def _together(self, numbers: np.ndarray, points: np.ndarray) -> MultiResponseSearch:
        """The search among the values of several responses."""
        each = [replace(self, sites=self.sites[own >= 0], numbers=None) for own in numbers.T]
        mates = companions(self.warp(self.sites), numbers) if self.layered else None
        if mates:
            count = max(_FOR_ALL_RESPONSES // len(each), _FEWEST_EACH)
            each = [
                replace(own, count=_FEWEST_EACH if dense else count, layered=index == mates[0])
                for index, (own, dense) in enumerate(zip(each, is_dense(numbers), strict=True))
            ]
        return MultiResponseSearch([own._single(points) for own in each], [own[own >= 0] for own in numbers.T], mates)

    def search(self, points: np.ndarray) -> Searching:
        """Build the search. The `points` decide its size if only a radius limits that."""
        return self._single(points) if self.numbers is None else self._together(self.numbers, points)

    def _single(self, points: np.ndarray) -> Searching:
        """The search among the values of one response."""
        if self.layered:
            return self.layers
        sites = self.warp(self.sites)
        radius = self.radius or np.inf
        count = self.count
        if self.octant is not None:
            count = min(count or len(sites), self.octant * 2**self.axes)
        if count is None:  # the count is rounded up, so that similar requests share a compilation
            count = (Search(sites, 1, radius).most_within_radius(self.warp(points)) // 8 + 1) * 8
        if min(count, len(sites)) > MOST_NEIGHBOURS:
            raise ValueError(
                f"Neighbourhoods of {count:,} sites are too large. Lower neighbors or radius, or use all sites."
            )
        count = min(count, len(sites))
        if isinstance(self.warp, TiedMetric) and self.radius is None and self.octant is None:
            return TiedSearch(sites, self.warp.views, count)
        return Sectors(sites, count, radius, self.octant, self.axes) if self.octant else Search(sites, count, radius)

    def map(
        self,
        task: Partial,
        points: np.ndarray,
        rest: tuple,
        without: np.ndarray | None = None,
        progress: bool = False,
        size: int | None = None,
    ) -> PyTree:
        """Compute `task(neighbours, *rest)` for `size` points at a time.

        `without` gives the rows that each point may not use.
        """
        search = self.search(points)
        rows = (self.warp(points), without, *rest)
        return map_chunks(
            task, rows, size or batch_size(search.count), progress, lambda at, own, *x: (search.near(at, own), *x)
        )

    def across(self, folds: np.ndarray) -> np.ndarray:
        """The (n, k) neighbours of each site among the sites of the other folds, padded with −1."""
        warped = SpaceTimeMetric(np.asarray, 1.0) if isinstance(self.warp, SpaceTimeMetric) else np.asarray
        whole = replace(self, sites=self.warp(self.sites), warp=warped)

        def outside(fold: int) -> np.ndarray:
            kept = np.flatnonzero(folds != fold)
            held = whole.sites[folds == fold]
            numbers = None if self.numbers is None else self.numbers[kept]
            if numbers is not None and (numbers < 0).all(axis=0).any():
                raise ValueError(f"Fold {fold} holds all the values of a response. Use more folds, or other ones.")
            found = replace(whole, sites=whole.sites[kept], numbers=numbers).search(held).near(held)
            return found if numbers is not None else np.append(kept, -1)[found]

        parts = list(on_all_cores(outside, range(folds.max() + 1)))
        neighbours = np.full((len(folds), max(part.shape[1] for part in parts)), -1, np.int32)
        for fold, part in enumerate(parts):
            neighbours[folds == fold, : part.shape[1]] = part
        return neighbours


def report_unpredictable(empty: np.ndarray, estimable: np.ndarray, quiet: bool) -> np.ndarray:
    """Return a mask of the values that cannot be predicted, and warn of each cause unless `quiet`.

    `empty` marks the locations that have no neighbour. `estimable` says where the neighbours determine the trend, and
    is (c,), or (c, m) for m responses. A caller is `quiet` if it will name the rows itself.
    """
    if empty.any() and not quiet:
        warn(f"{empty.sum():,} of {len(empty):,} places have no site within the radius, and are NaN. Widen the radius.")
    if (collinear := ~estimable.reshape(len(empty), -1).all(axis=1) & ~empty).any() and not quiet:
        warn(
            f"{collinear.sum():,} of {len(empty):,} places are NaN because their neighbours are too few, collinear or "
            "short of a category, and so do not determine the trend. Use more neighbors, or a simpler trend."
        )
    return (empty | ~estimable.T).T
