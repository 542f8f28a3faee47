"""Prediction in moving neighbourhoods: the search, and what to say of places that cannot be predicted."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxgeo.core.mapping import map_chunks
from jaxgeo.core.neighbours import AUTOMATIC_NEIGHBOURS, MOST_NEIGHBOURS, Layers, Search, Sectors, batch_size
from jaxgeo.core.problems import check_count, check_positive, warn


def balanced(design: np.ndarray) -> np.ndarray:
    """The matrix that makes a design's columns orthonormal, so that local rank can be judged."""
    return np.linalg.inv(np.linalg.qr(design, mode="r"))


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """At most `count` sites within `radius`, both measured after `warp`; if `layered`, sparser ones beyond too.

    `octant` limits the number in each sector that the first `axes` coordinates make.
    """

    sites: np.ndarray
    count: int | None
    radius: float | None = None
    warp: Callable[[np.ndarray], np.ndarray] = np.asarray
    layered: bool = False
    octant: int | None = None
    axes: int = 2

    @classmethod
    def beyond(cls, sites: np.ndarray, predecessors: int, warp: Callable = np.asarray) -> "Neighbourhood":
        """Where a model predicts from, if its likelihood has this many neighbours."""
        return cls(sites, max(2 * predecessors, AUTOMATIC_NEIGHBOURS), warp=warp, layered=True)

    @cached_property
    def layers(self) -> Layers:
        return Layers(self.warp(self.sites), self.count or AUTOMATIC_NEIGHBOURS)

    def around(self, points: np.ndarray) -> np.ndarray:
        """The (c, k) rows of each point's layered neighbours."""
        return self.layers.near(self.warp(points))

    def check(self, terms: int) -> None:
        if self.count is not None and self.count < terms:
            raise ValueError(f"{self.count} neighbors cannot determine a trend of {terms} terms. Use more neighbors.")
        if self.octant is not None:
            check_count("octant", self.octant)
        if self.radius is not None:
            check_positive("radius", self.radius)

    def search(self, points: np.ndarray) -> Search | Layers:
        if self.layered:
            return self.layers
        sites, radius = self.warp(self.sites), self.radius or np.inf
        count = self.count
        if self.octant is not None:
            count = min(count or len(sites), self.octant * 2**self.axes)
        if count is None:  # rounded up, so that similar requests share a compilation
            count = (Search(sites, 1, radius).most_within_radius(self.warp(points)) // 8 + 1) * 8
        if min(count, len(sites)) > MOST_NEIGHBOURS:
            raise ValueError(
                f"Neighbourhoods of {count:,} sites are too large. Lower neighbors or radius, or use all sites."
            )
        count = min(count, len(sites))
        return Sectors(sites, count, radius, self.octant, self.axes) if self.octant else Search(sites, count, radius)

    def map(
        self,
        task: Partial,
        points: np.ndarray,
        rest: tuple,
        leave_out: bool = False,
        progress: bool = False,
    ) -> Any:
        """`task(neighbours, points, *rest)` in chunks. With `leave_out`, point i may not use site i."""
        search = self.search(points)
        rows = (self.warp(points), np.arange(len(points)) if leave_out else None, points, *rest)
        return map_chunks(
            task,
            rows,
            batch_size(search.count),
            progress,
            lambda at, own, *x: (search.near(at, own), *x),
        )


def report_gaps(empty: np.ndarray, estimable: np.ndarray, quiet: bool) -> np.ndarray:
    """Where there can be no prediction. Warns of each cause, unless the caller will name the rows."""
    if empty.any() and not quiet:
        warn(f"{empty.sum():,} of {len(empty):,} places have no site within the radius, and are NaN. Widen the radius.")
    if (collinear := ~estimable & ~empty).any() and not quiet:
        warn(
            f"{collinear.sum():,} of {len(empty):,} places are NaN because their neighbours are too few, collinear or "
            "short of a category, and so do not determine the trend. Use more neighbors, or a simpler trend."
        )
    return empty | ~estimable
