"""Searches for the sites that are near some points: the plain nearest, by sector, in layers, or by response.

A search returns a (c, count) array of row numbers for c points, with −1 where it finds too few. Its argument `without`
names a row to leave out for each point, as cross-validation needs.
"""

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

AUTOMATIC_NEIGHBOURS = 32  # the default number of sites from which a location is predicted
MOST_NEIGHBOURS = 2000
AUTOMATIC_PREDECESSORS = 15  # the default number of earlier sites in a term of Vecchia's likelihood
MOST_PREDECESSORS = 200


def neighbour_count(
    neighbors: int | str | None, sites: int, largest_dense: int, automatic: int = AUTOMATIC_NEIGHBOURS
) -> int | None:
    """The size of the neighbourhood that the user's `neighbors` stands for, or None for all sites.

    If none is given, all sites are used up to `largest_dense` of them, and `automatic` neighbours beyond.
    """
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
    """A search for the `count` nearest sites within `radius`. Missing neighbours are numbered −1."""

    sites: np.ndarray
    count: int
    radius: float = np.inf

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.sites, balanced_tree=False)

    def near(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        """The (c, count) rows near each point, nearest first. `without` gives for each point one row to leave out."""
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
        """The largest number of sites that any of the points has within the radius."""
        return int(self.tree.query_ball_point(points, self.radius * (1 + 1e-12), return_length=True, workers=-1).max())


@dataclass(frozen=True, eq=False)
class Sectors(Search):
    """A search that takes at most `limit` sites from each quadrant or octant of the first `axes` coordinates."""

    limit: int = 1
    axes: int = 2

    def _ranks(self, points: np.ndarray, found: np.ndarray) -> np.ndarray:
        """Each neighbour's rank by distance within its own sector, from 1."""
        sector = (self.sites[found, : self.axes] > points[:, None, : self.axes]) @ 2 ** np.arange(self.axes)
        return sum(np.cumsum(own := sector == index, axis=1) * own for index in range(2**self.axes))  # type: ignore[return-value]

    def _balanced(self, points: np.ndarray, without: np.ndarray | None, fill: bool) -> np.ndarray:
        """The nearest sites within each sector's limit, from ever more candidates until there are enough.

        If there are still too few, `fill` makes up the count with the nearest sites that exceed a limit.
        """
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
                too_few = allowed.sum(axis=1) < self.count
                may_have_more = (near[:, -1] >= 0) & (size < len(self.sites))
                short.append(rows[too_few & may_have_more])
            pending = np.concatenate(short)
            size = 4 * size
        return found

    def near(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        return self._balanced(points, without, fill=False)


class Surrounding(Sectors):
    """A search for the nearest sites, which shares them evenly among the sectors if they would leave one empty."""

    def near(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        found = self._nearest(self.count, points, without)
        occupied_sectors = (self._ranks(points, found) == 1).sum(axis=1)
        one_sided = occupied_sectors < 2**self.axes
        if one_sided.any():
            found[one_sided] = self._balanced(points[one_sided], None if without is None else without[one_sided], True)
        return found


class Layers:
    """A search for the `nearest` sites, and half as many from each of up to three ever sparser layers of the sites.

    Inside a large gap, or beside a survey line or a borehole, the nearest sites all lie on one side. The sparser layers
    reach farther, and the neighbours from the last one surround the point. Those layers hold about an eighth, a 64th
    and a 512th of the sites, and no site is in two layers.
    """

    def __init__(self, sites: np.ndarray, nearest: int):
        ends = [len(sites), *(end for level in (1, 2, 3) if (end := len(sites) // 8**level) >= nearest), 0]
        order = coarse_to_fine(sites) if len(ends) > 2 else np.arange(len(sites))
        self.sites = sites
        self.counts = [nearest if len(ends) > 2 else min(nearest * 3 // 2, len(sites)), *[nearest // 2] * 3]
        self._index([order[start:end].astype(np.int32) for end, start in itertools.pairwise(ends)])

    def only(self, usable: np.ndarray) -> "Layers":
        """A copy of the search that keeps its layers, but finds only the sites that the mask `usable` selects."""
        other = copy.copy(self)
        other._index([rows[usable[rows]] for rows in self.members])
        return other

    def _index(self, members: list[np.ndarray]) -> None:
        """Build a search for each layer, from the rows of its sites."""
        sites = self.sites
        self.members = members
        self.searches = [Search(sites[rows], count) for rows, count in zip(self.members, self.counts, strict=False)]
        last = self.searches[-1]
        extent = np.ptp(sites, axis=0)
        axes = 2 if len(extent) == 3 and extent[2] < extent.max() / 4 else len(extent)  # a thin slab has four sides
        self.searches[-1] = Surrounding(last.sites, last.count, limit=-(-last.count // 2**axes), axes=axes)
        self.count = sum(search.count for search in self.searches)
        self.rank = np.full((len(members), len(sites)), -2, np.int32)  # each site's index in each layer, or −2
        for rank, rows in zip(self.rank, self.members, strict=True):
            rank[rows] = np.arange(len(rows))

    def near(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        found = []
        for rows, search, rank in zip(self.members, self.searches, self.rank, strict=True):
            local = search.near(points, None if without is None else np.where(without < 0, -2, rank[without]))
            found.append(np.append(rows, np.int32(-1))[local] if (local < 0).any() else rows[local])
        return np.hstack(found)


def without_repeats(rows: np.ndarray) -> np.ndarray:
    """The (c, k) lists of neighbours, with −1 in place of any row number that occurs earlier in the same list."""
    order = np.argsort(rows, axis=1, kind="stable")
    repeats = np.zeros(rows.shape, bool)
    np.put_along_axis(repeats, order[:, 1:], np.diff(np.take_along_axis(rows, order, axis=1), axis=1) == 0, axis=1)
    return np.where(repeats, -1, rows)


def is_dense(numbers: np.ndarray) -> np.ndarray:
    """Whether each of m responses has over four times as many values as the sparsest.

    `numbers` is an (n, m) table of the number of each response's value at each site, with −1 where it has none.
    """
    counts = (numbers >= 0).sum(axis=0)
    return counts > 4 * counts.min()


def companions(sites: np.ndarray, numbers: np.ndarray) -> tuple[int, np.ndarray]:
    """The index of the sparsest response, and for each of its sites the number of every response's nearest value.

    `numbers` is the (n, m) table that `is_dense` takes.
    """
    present = numbers >= 0
    sparsest = int(present.sum(axis=0).argmin())
    anchors = sites[present[:, sparsest]]
    nearest = [
        own[kept][Search(sites[kept], 1).near(anchors)[:, 0]] for own, kept in zip(numbers.T, present.T, strict=True)
    ]
    nearest[sparsest] = numbers[present[:, sparsest], sparsest]
    return sparsest, np.column_stack(nearest)


@dataclass(frozen=True, eq=False)
class MultiResponseSearch:
    """A search for the values of several responses, which are numbered in one sequence. Each has its own search.

    A densely measured response helps to predict a sparse one through how it differs between the prediction location and
    the sparse one's sites. Its own nearest values all lie beside that location, so with `mates` its values at those
    sites are taken too.
    """

    searches: Sequence[Searching]
    members: Sequence[np.ndarray]  # the numbers of each response's values, in increasing order
    mates: tuple[int, np.ndarray] | None = None  # the result of `companions`

    @property
    def count(self) -> int:
        further = self.searches[self.mates[0]].count * (len(self.searches) - 1) if self.mates else 0
        return sum(search.count for search in self.searches) + further

    def near(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        """The numbers of the values near each point. `without` gives a value of each response to leave out, or −1."""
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
        if without is not None:  # a value that was left out may have come back as a mate
            rows = np.where((rows[..., None] == without[:, None]).any(axis=2), -1, rows)
        return without_repeats(rows)


def spacing(sites: np.ndarray) -> float:
    """The median distance from a site to its nearest neighbour, with repeated sites counted once."""
    distinct = sites if len(sites) < 20_000 and len(np.unique(sites[:, 0])) == len(sites) else np.unique(sites, axis=0)
    probes = distinct[:: 1 + len(distinct) // 20_000]
    return float(np.median(KDTree(distinct, balanced_tree=False).query(probes, k=2)[0][:, 1]))
