"""Nearest-neighbour search."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree


@dataclass(frozen=True, eq=False)
class Search:
    """The `count` nearest of some sites that lie within `radius`. Missing neighbours are numbered −1."""

    sites: np.ndarray
    count: int
    radius: float = np.inf

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.sites, balanced_tree=False)

    def near(self, points: np.ndarray, without: np.ndarray | None = None, workers: int = 1) -> np.ndarray:
        """(c, count) rows, nearest first. `without` gives for each point one row to pass over."""
        extra = without is not None
        bound = self.radius * (1 + 1e-12)  # a site exactly on the circle is inside
        found = self.tree.query(points, self.count + extra, distance_upper_bound=bound, workers=workers)[1]
        found = np.where(found < len(self.sites), found, -1).astype(np.int32).reshape(len(points), -1)
        if without is None:
            return found
        # With repeated sites the row itself need not come first.
        passed = np.cumsum(found == without[:, None], axis=1)[:, :-1] > 0
        return np.where(passed, found[:, 1:], found[:, :-1])

    def most_within_radius(self, points: np.ndarray) -> int:
        return int(self.tree.query_ball_point(points, self.radius * (1 + 1e-12), return_length=True, workers=-1).max())


def spacing(sites: np.ndarray) -> float:
    """The median distance from a site to the nearest site elsewhere."""
    distinct = np.unique(sites, axis=0)
    probes = distinct[:: 1 + len(distinct) // 20_000]
    return float(np.median(KDTree(distinct, balanced_tree=False).query(probes, k=2)[0][:, 1]))


def batch_size(neighbours: int) -> int:
    """How many local systems to solve at once so that their matrices stay near the cache."""
    return int(np.clip(2**20 // neighbours**2, 8, 4096))
