"""Nearest-neighbour search."""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from jaxgeo.core.messages import check_count
from jaxgeo.core.neighbours.nearest import nearest
from jaxgeo.core.neighbours.ordering import coarse_to_fine

AUTOMATIC_NEIGHBOURS = 32
MOST_NEIGHBOURS = 2000
AUTOMATIC_PREDECESSORS = 15
MOST_PREDECESSORS = 200


def neighbour_count(
    neighbors: int | str | None, sites: int, largest_dense: int, automatic: int = AUTOMATIC_NEIGHBOURS
) -> int | None:
    """The size of the neighbourhood to use, or None for all sites."""
    if neighbors is None:
        return automatic if sites > largest_dense else None
    if neighbors == "all":
        return None
    check_count("neighbors", neighbors)
    return int(neighbors) if int(neighbors) < sites else None


def likelihood_neighbours(
    neighbors: int | str | None, sites: int, largest_dense: int, automatic: int = AUTOMATIC_PREDECESSORS
) -> int | None:
    """How many sites each term of Vecchia's likelihood is conditioned on, or None for the dense likelihood."""
    count = neighbour_count(neighbors, sites, largest_dense, automatic)
    if count and count > MOST_PREDECESSORS:
        raise ValueError(f"neighbors can be at most {MOST_PREDECESSORS}, or 'all'. Between 10 and 30 is usual.")
    return count


class Searching(Protocol):
    """Anything that finds `count` rows near each of some points."""

    @property
    def count(self) -> int: ...

    def near(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Search:
    """The `count` nearest of some sites that lie within `radius`. Missing neighbours are numbered −1."""

    sites: np.ndarray
    count: int
    radius: float = np.inf

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.sites, balanced_tree=False)

    def near(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        """(c, count) rows, nearest first. `without` gives for each point one row to pass over."""
        return self._nearest(self.count, points, without)

    def _nearest(self, count: int, points: np.ndarray, without: np.ndarray | None) -> np.ndarray:
        extra = without is not None
        if np.isinf(self.radius) and count + extra <= len(self.sites):
            found = nearest(self.tree, points, count + extra)
        else:
            bound = self.radius * (1 + 1e-12)  # a site exactly on the circle is inside
            found = self.tree.query(points, count + extra, distance_upper_bound=bound)[1]
            found = np.where(found < len(self.sites), found, -1).astype(np.int32).reshape(len(points), -1)
        if without is None:
            return found
        # With repeated sites the row itself need not come first.
        passed = np.cumsum(found == without[:, None], axis=1)[:, :-1] > 0
        return np.where(passed, found[:, 1:], found[:, :-1])

    def most_within_radius(self, points: np.ndarray) -> int:
        return int(self.tree.query_ball_point(points, self.radius * (1 + 1e-12), return_length=True, workers=-1).max())


@dataclass(frozen=True, eq=False)
class Sectors(Search):
    """The same, with at most `limit` in each quadrant or octant that the first `axes` coordinates make."""

    limit: int = 1
    axes: int = 2

    def _ranks(self, points: np.ndarray, found: np.ndarray) -> np.ndarray:
        """Each neighbour's place within its sector, from 1."""
        sector = (self.sites[found, : self.axes] > points[:, None, : self.axes]) @ 2 ** np.arange(self.axes)
        return sum(np.cumsum(own := sector == index, axis=1) * own for index in range(2**self.axes))  # type: ignore[return-value]

    def _balanced(self, points: np.ndarray, without: np.ndarray | None, fill: bool) -> np.ndarray:
        """With `fill`, the nearest of the others stand in where a sector has too few."""
        found = np.full((len(points), self.count), -1, np.int32)
        pending = np.arange(len(points))
        size = 2 * self.count
        while len(pending):
            size = max(min(size, len(self.sites)), self.count)
            short = []
            for rows in np.array_split(pending, 1 + len(pending) * size // 1_000_000):
                near = self._nearest(size, points[rows], None if without is None else without[rows])
                allowed = (self._ranks(points[rows], near) <= self.limit) & (near >= 0)
                first = np.argsort(~allowed, axis=1, kind="stable")[:, : self.count]
                found[rows] = np.take_along_axis(np.where(allowed | fill, near, -1), first, axis=1)
                short.append(rows[(allowed.sum(axis=1) < self.count) & (near[:, -1] >= 0) & (size < len(self.sites))])
            pending = np.concatenate(short)
            size = 4 * size
        return found

    def near(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        return self._balanced(points, without, fill=False)


class Surrounding(Sectors):
    """The nearest sites if they lie on all sides, and otherwise as even a share from each sector as there is."""

    def near(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        found = self._nearest(self.count, points, without)
        if (one_sided := (self._ranks(points, found) == 1).sum(axis=1) < 2**self.axes).any():
            found[one_sided] = self._balanced(points[one_sided], None if without is None else without[one_sided], True)
        return found


class Layers:
    """The `nearest` sites, and half as many from each of up to three ever sparser subsets.

    Inside a large gap, or beside a survey line or a borehole, the nearest sites all lie on one side. The sparser
    layers reach farther, and the last one surrounds the place.
    """

    def __init__(self, sites: np.ndarray, nearest: int):
        ends = [len(sites), *(end for level in (1, 2, 3) if (end := len(sites) // 8**level) >= nearest), 0]
        order = coarse_to_fine(sites) if len(ends) > 2 else np.arange(len(sites))
        self.sites = sites
        self.counts = [nearest if len(ends) > 2 else min(nearest * 3 // 2, len(sites)), *[nearest // 2] * 3]
        self._index([order[start:end].astype(np.int32) for end, start in itertools.pairwise(ends)])

    def only(self, usable: np.ndarray) -> "Layers":
        """The same layers, without the other sites."""
        other = copy.copy(self)
        other._index([rows[usable[rows]] for rows in self.members])
        return other

    def _index(self, members: list[np.ndarray]) -> None:
        sites = self.sites
        self.members = members
        self.searches = [Search(sites[rows], count) for rows, count in zip(self.members, self.counts, strict=False)]
        last = self.searches[-1]
        extent = np.ptp(sites, axis=0)
        axes = 2 if len(extent) == 3 and extent[2] < extent.max() / 4 else len(extent)  # a thin slab has four sides
        self.searches[-1] = Surrounding(last.sites, last.count, limit=-(-last.count // 2**axes), axes=axes)
        self.count = sum(search.count for search in self.searches)
        self.rank = np.full((len(members), len(sites)), -2, np.int32)  # of each site within its layer
        for rank, rows in zip(self.rank, self.members, strict=True):
            rank[rows] = np.arange(len(rows))

    def near(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        found = []
        for rows, search, rank in zip(self.members, self.searches, self.rank, strict=True):
            local = search.near(points, None if without is None else np.where(without < 0, -2, rank[without]))
            found.append(np.append(rows, np.int32(-1))[local] if (local < 0).any() else rows[local])
        return np.hstack(found)


def without_repeats(rows: np.ndarray) -> np.ndarray:
    """(c, k) rows, with −1 in place of any that has occurred already."""
    order = np.argsort(rows, axis=1, kind="stable")
    repeats = np.zeros(rows.shape, bool)
    np.put_along_axis(repeats, order[:, 1:], np.diff(np.take_along_axis(rows, order, axis=1), axis=1) == 0, axis=1)
    return np.where(repeats, -1, rows)


def is_dense(numbers: np.ndarray) -> np.ndarray:
    """Whether each of m responses has far more values than the sparsest, from their (n, m) numbers."""
    counts = (numbers >= 0).sum(axis=0)
    return counts > 4 * counts.min()


def companions(sites: np.ndarray, numbers: np.ndarray) -> tuple[int, np.ndarray]:
    """The sparsest of m responses, and for each of its sites the nearest value of each, from their (n, m) numbers."""
    present = numbers >= 0
    anchors = sites[present[:, sparsest := int(present.sum(axis=0).argmin())]]
    nearest = [
        own[kept][Search(sites[kept], 1).near(anchors)[:, 0]] for own, kept in zip(numbers.T, present.T, strict=True)
    ]
    nearest[sparsest] = numbers[present[:, sparsest], sparsest]
    return sparsest, np.column_stack(nearest)


@dataclass(frozen=True, eq=False)
class Together:
    """A search for each of several responses, whose values are numbered together.

    A dense response tells of a sparse one by how it differs between the place and the sparse one's sites. Its own
    nearest values all lie beside the place, so with `mates` its values at those sites are taken too.
    """

    searches: Sequence[Searching]
    members: Sequence[np.ndarray]  # the rising numbers of each response's values
    mates: tuple[int, np.ndarray] | None = None  # as `companions` gives them

    @property
    def count(self) -> int:
        further = self.searches[self.mates[0]].count * (len(self.searches) - 1) if self.mates else 0
        return sum(search.count for search in self.searches) + further

    def near(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        """`without` gives for each point a value of each response to pass over, or −1."""
        found = []
        for index, (search, own) in enumerate(zip(self.searches, self.members, strict=True)):
            passed = (
                None if without is None else np.where(without[:, index] < 0, -2, own.searchsorted(without[:, index]))
            )
            local = search.near(points, passed)
            numbers = self.mates[1][local] if self.mates and index == self.mates[0] else own[local][..., None]
            found.append(np.where(local[..., None] < 0, -1, numbers).reshape(len(points), -1))
        rows = np.hstack(found).astype(np.int32)
        if self.mates is None:
            return rows
        return without_repeats(
            rows if without is None else np.where((rows[..., None] == without[:, None]).any(axis=2), -1, rows)
        )


def spacing(sites: np.ndarray) -> float:
    """The median distance from a site to the nearest site elsewhere."""
    distinct = sites if len(sites) < 20_000 and len(np.unique(sites[:, 0])) == len(sites) else np.unique(sites, axis=0)
    probes = distinct[:: 1 + len(distinct) // 20_000]
    return float(np.median(KDTree(distinct, balanced_tree=False).query(probes, k=2)[0][:, 1]))
