"""Polygons in the plane: which points they contain, and what share of a cell they cover.

A region is stored as its edges, with outlines running anticlockwise and holes clockwise. A point's winding number
counts how often the edges pass anticlockwise around it. It is nonzero exactly if some polygon contains the point, so
polygons that overlap are united with no clipping.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

Polygon = list[np.ndarray]  # the (v, 2) vertices of its outline, and then those of its holes
_PAIRS = 2**18  # the number of pairs of an edge and a point that are worked on at a time
_ANCHOR = np.array([2**-0.5, np.pi / 7])  # a point of the unit square through which no usual boundary passes


def cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The signed area of the parallelogram that two (..., 2) vectors span."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def signed_area(ring: np.ndarray) -> float:
    """The area within (v, 2) vertices, which is negative if they run clockwise."""
    ring = ring - ring[0]
    return float(cross(ring, np.roll(ring, -1, axis=0)).sum() / 2)


# Any point of the unit square is reached from `_ANCHOR` by going straight up or down, and then along a row. These two
# functions give the change in the winding number that an edge causes on each of those legs, averaged over the square.


def _change_along_column(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    direction = 1 * (end[:, 0] > _ANCHOR[0]) - (start[:, 0] > _ANCHOR[0])
    step = end - start
    height = start[:, 1] + (_ANCHOR[0] - start[:, 0]) * step[:, 1] / np.where(direction == 0, 1, step[:, 0])
    return direction * (1 - height.clip(0, 1) - (height < _ANCHOR[1]))


def _change_along_rows(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    step = end - start
    heights = np.clip([start[:, 1], end[:, 1]], 0, 1)
    rise = heights[1] - heights[0]
    slope = step[:, 0] / np.where(rise == 0, 1, step[:, 1])
    left, right = np.sort(start[:, 0] + (heights - start[:, 1]) * slope, axis=0)

    def share_beyond(position: float) -> np.ndarray:
        """The share of the edge's rise that lies to the right of this position."""
        return ((right - position) / np.maximum(right - left, 1e-100)).clip(0, 1)

    within = (share_beyond(0) - share_beyond(1)) * (left.clip(0, 1) + right.clip(0, 1)) / 2
    return rise * (within + share_beyond(1) - share_beyond(_ANCHOR[0]))


def oriented(polygons: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """The rings of all the polygons, with outlines turned to run anticlockwise and holes clockwise."""
    rings = []
    for polygon in polygons:
        for index, ring in enumerate(polygon):
            anticlockwise = signed_area(ring) > 0
            rings.append(ring if anticlockwise == (index == 0) else ring[::-1])
    return rings


class Region(NamedTuple):
    """The union of some polygons, stored as the start and end of each edge."""

    starts: np.ndarray  # (e, 2)
    ends: np.ndarray

    @classmethod
    def of(cls, polygons: Sequence[Sequence[np.ndarray]]) -> "Region":
        """The region of some polygons, each a list of (v, 2) rings: its outline, then its holes."""
        rings = oriented(polygons)
        starts = np.concatenate(rings)
        ends = np.concatenate([np.roll(ring, -1, axis=0) for ring in rings])
        real = (starts != ends).any(axis=1)
        return cls(starts[real], ends[real])

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.starts.min(axis=0), self.starts.max(axis=0)

    def _level(self, points: np.ndarray, reach: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield batches of index pairs of an edge and a point whose y lies within `reach` of the edge's range of y."""
        order = np.argsort(points[:, 1])
        heights = points[order, 1]
        first = np.searchsorted(heights, np.minimum(self.starts, self.ends)[:, 1] - reach)
        counts = np.searchsorted(heights, np.maximum(self.starts, self.ends)[:, 1] + reach, "right") - first
        cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _PAIRS)) + 1
        for edges in np.split(np.arange(len(counts)), cuts):
            own = counts[edges]
            places = np.arange(own.sum()) + np.repeat(first[edges] - np.cumsum(own) + own, own)
            yield np.repeat(edges, own), order[places]

    def _side(self, edges: np.ndarray, points: np.ndarray) -> np.ndarray:
        """A number that is positive where a point lies to the left of its edge, and negative to the right."""
        return cross(self.ends[edges] - self.starts[edges], points - self.starts[edges])

    def winding(self, points: np.ndarray) -> np.ndarray:
        """How often the edges wind anticlockwise about each of (n, 2) points."""
        total = np.zeros(len(points))
        for edges, rows in self._level(points, 0.0):
            height = points[rows, 1]
            direction = 1 * (self.ends[edges, 1] > height) - (self.starts[edges, 1] > height)
            crossed = direction * self._side(edges, points[rows]) > 0
            total += np.bincount(rows, direction * crossed, len(points))
        return total

    def touches(self, points: np.ndarray) -> np.ndarray:
        """Whether each of (n, 2) points lies on the boundary."""
        touching = np.zeros(len(points), bool)
        slack = 1e-9 * np.ptp(self.starts, axis=0).max()
        for edges, rows in self._near(points, np.full(2, slack)):
            lengths = np.linalg.norm(self.ends[edges] - self.starts[edges], axis=1)
            touching[rows[np.abs(self._side(edges, points[rows])) <= slack * lengths]] = True
        return touching

    def _near(self, points: np.ndarray, reach: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield batches of index pairs of an edge and a point within the (2,) `reach` of the edge's bounding box."""
        middles = (self.starts + self.ends)[:, 0] / 2
        widths = np.abs(self.ends - self.starts)[:, 0] / 2 + reach[0]
        for edges, rows in self._level(points, reach[1]):
            beside = np.abs(points[rows, 0] - middles[edges]) <= widths[edges]
            yield edges[beside], rows[beside]

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Whether each of (n, 2) points lies inside or on the boundary."""
        return (self.winding(points) != 0) | self.touches(points)

    def mean_winding(self, centres: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The mean winding number over each cell, which is the share of it that is inside if no polygons overlap.

        A cell is a parallelogram, with its two `sides` as the rows of a matrix. The result is exact. It is the winding
        number at one point of the cell, corrected for the edges that pass through the cell.
        """
        total = self.winding(centres + (_ANCHOR - 0.5) @ sides)
        inverses = np.linalg.inv(sides)
        handedness = np.sign(cross(sides[:, 0], sides[:, 1]))
        for edges, rows in self._near(centres, np.abs(sides).sum(axis=1).max(axis=0, initial=0) / 2):
            start, end = (
                np.einsum("ni,nij->nj", vertices[edges] - centres[rows], inverses[rows]) + 0.5
                for vertices in (self.starts, self.ends)
            )
            changes = _change_along_rows(start, end) + _change_along_column(start, end)
            total += handedness * np.bincount(rows, changes, len(total))
        return total

    def project(self, points: Array) -> Array:
        """The nearest point of the region to each of (n, 2) points; differentiable."""
        edges = self.ends - self.starts
        offsets = points[:, None] - self.starts
        side = edges[:, 0] * offsets[..., 1] - edges[:, 1] * offsets[..., 0]
        level = (self.starts[:, 1] > points[:, 1:]) != (self.ends[:, 1] > points[:, 1:])
        crossed = level & ((side > 0) == (edges[:, 1] > 0))
        inside = (crossed * jnp.sign(edges[:, 1])).sum(axis=1) != 0
        along = jnp.clip((offsets * edges).sum(axis=-1) / (edges**2).sum(axis=-1), 0, 1)
        gaps = offsets - along[..., None] * edges
        nearest = gaps[jnp.arange(len(points)), (gaps**2).sum(axis=-1).argmin(axis=1)]
        return jnp.where(inside[:, None], points, points - nearest)
