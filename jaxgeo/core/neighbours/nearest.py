"""A quick search for the nearest sites to many points. Of equally distant sites, the earlier one comes first.

A query of the tree costs several microseconds. So points that lie in one small box share a query from its centre, for
twice as many sites as are wanted, and each point then sorts those candidates for itself. A point gets a query of its
own if a site outside the candidates could be nearer.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

_MARGIN = 1 + 1e-6  # a factor on distances that exceeds the rounding of the sort keys in `choose`
_PROBES = 16  # the number of points that are tried first, to judge how far neighbours lie and whether they tie
_SHARERS = 3  # the fewest points to a box, on average, for which sharing a query pays
_MOST = 2**15  # the number of candidates that are sorted at a time, so that they stay in the cache


class _Candidates(NamedTuple):
    """The m sites nearest to each of some centres."""

    tree: KDTree
    distances: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, tree: KDTree, centres: np.ndarray, size: int) -> "_Candidates":
        return cls(tree, *(x.reshape(len(centres), -1) for x in tree.query(centres, min(size, tree.n))))

    @property
    def tied(self) -> np.ndarray:
        """Whether each centre has two candidates at the same distance, to within `_MARGIN`."""
        return (self.distances[:, :-1] * _MARGIN >= self.distances[:, 1:]).any(axis=1)

    def choose(
        self, points: np.ndarray, owners: np.ndarray, offsets: np.ndarray | float, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `count` nearest candidates to each point, and whether it is certain that no other site is nearer.

        `owners` gives the centre whose candidates each point uses, and `offsets` its distance from that centre.
        """
        # Positive floats sort as their bits do. So a sort key is a squared distance whose last few bits are replaced
        # by the site's row number, which breaks ties.
        low = 2 ** self.tree.n.bit_length() - 1
        step = _MOST // self.rows.shape[1] + 1
        keys = np.empty((len(points), count), np.int64)
        axes = [axis[self.rows] for axis in self.tree.data.T]
        for start in range(0, len(points), step):
            part = slice(start, start + step)
            own = owners[start : start + step]
            squares = [(axis[own] - at[part, None]) ** 2 for axis, at in zip(axes, points.T, strict=True)]
            bits = sum(squares[1:], squares[0]).view(np.int64)
            keys[part] = np.sort(bits & ~low | self.rows[own])[:, :count]
        reach = np.sqrt((keys[:, -1] | low).view(float)) + offsets
        has_all_sites = self.rows.shape[1] == self.tree.n
        return keys & low, (reach * _MARGIN < self.distances[owners, -1]) | has_all_sites


def _boxes(points: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Group the points into boxes. Return the boxes' centres and each point's box, or None if sharing would not pay.

    `reach` is the usual distance to a point's last neighbour. The boxes are so small that a point's neighbours usually
    lie among twice as many of its centre's.
    """
    axes = points.shape[1]
    side = 1.8 * (2 ** (1 / axes) - 1) * reach / np.sqrt(axes)
    low = points.min(axis=0)
    if not np.ptp(points, axis=0).max() < side * 2 ** (60 / axes):
        return None
    cells = ((points - low) / side).astype(np.int64)
    numbers = np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1)
    first, owners = np.unique(numbers, return_index=True, return_inverse=True)[1:]
    return (low + side * (cells[first] + 0.5), owners) if _SHARERS * len(first) <= len(points) else None


def nearest(tree: KDTree, points: np.ndarray, count: int) -> np.ndarray:
    """The (c, count) rows of the tree's sites nearest to each point, nearest first, whatever the other points are."""
    found = np.empty((len(points), count), np.int32)
    pending = np.arange(len(points))
    size = count + 1
    if len(points) >= 4 * _PROBES and count >= 4:
        probes = _Candidates.of(tree, points[:: len(points) // _PROBES], size)
        size += 8 * bool(probes.tied.mean() > 0.5)  # a lattice has rings of up to eight sites
        if boxes := _boxes(points, np.median(probes.distances[:, count - 1])):
            centres, owners = boxes
            offsets = np.linalg.norm(points - centres[owners], axis=1)
            found[:], sure = _Candidates.of(tree, centres, 2 * count + 4).choose(points, owners, offsets, count)
            pending = pending[~sure]
    while len(pending):
        own = _Candidates.of(tree, points[pending], size)
        found[pending] = own.rows[:, :count]
        tied = np.flatnonzero(own.tied)
        if not len(tied):
            break
        found[pending[tied]], sure = own.choose(points[pending[tied]], tied, 0.0, count)
        pending = pending[tied[~sure]]
        size = size + max(size // 2, 8)
    return found
