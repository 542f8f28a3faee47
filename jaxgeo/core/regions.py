"""Polygons, held as their edges.

Outlines run anticlockwise and holes clockwise. The edges then wind about a point if and only if some polygon holds it,
so polygons that overlap are united with no clipping.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


def oriented(polygons: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """All the rings, each running its proper way."""
    rings = []
    for polygon in polygons:
        for index, ring in enumerate(polygon):
            x, y = (ring - ring[0]).T
            anticlockwise = x @ np.roll(y, -1) > y @ np.roll(x, -1)
            rings.append(ring if anticlockwise == (index == 0) else ring[::-1])
    return rings


class Region(NamedTuple):
    starts: np.ndarray  # (e, 2)
    ends: np.ndarray

    @classmethod
    def of(cls, polygons: Sequence[Sequence[np.ndarray]]) -> "Region":
        """From the (v, 2) rings of each polygon: its outline, then its holes."""
        rings = oriented(polygons)
        starts, ends = np.concatenate(rings), np.concatenate([np.roll(ring, -1, axis=0) for ring in rings])
        real = (starts != ends).any(axis=1)
        return cls(starts[real], ends[real])

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.starts.min(axis=0), self.starts.max(axis=0)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Whether each of (n, 2) points lies inside or on the boundary."""
        order = np.argsort(points[:, 1])
        x, y = points[order].T
        winding, touching = np.zeros(len(points), int), np.zeros(len(points), bool)
        slack = 1e-9 * np.ptp(self.starts, axis=0).max()
        for (x0, y0), (x1, y1) in zip(self.starts, self.ends, strict=True):
            # Only the points level with an edge can cross or touch it.
            band = slice(*np.searchsorted(y, [min(y0, y1) - slack, max(y0, y1) + slack]))
            side = (x1 - x0) * (y[band] - y0) - (y1 - y0) * (x[band] - x0)
            crossed = ((y0 > y[band]) != (y1 > y[band])) & ((side > 0) == (y1 > y0))
            winding[band] += crossed * (1 if y1 > y0 else -1)
            beside = np.abs(x[band] - (x0 + x1) / 2) <= abs(x1 - x0) / 2 + slack
            touching[band] |= beside & (np.abs(side) <= slack * np.hypot(x1 - x0, y1 - y0))
        inside = np.empty(len(points), bool)
        inside[order] = (winding != 0) | touching
        return inside

    def project(self, points: Array) -> Array:
        """The nearest point of the region to each of (n, 2) points; differentiable."""
        edges, offsets = self.ends - self.starts, points[:, None] - self.starts
        side = edges[:, 0] * offsets[..., 1] - edges[:, 1] * offsets[..., 0]
        level = (self.starts[:, 1] > points[:, 1:]) != (self.ends[:, 1] > points[:, 1:])
        inside = ((level & ((side > 0) == (edges[:, 1] > 0))) * jnp.sign(edges[:, 1])).sum(axis=1) != 0
        along = jnp.clip((offsets * edges).sum(axis=-1) / (edges**2).sum(axis=-1), 0, 1)
        gaps = offsets - along[..., None] * edges
        nearest = gaps[jnp.arange(len(points)), (gaps**2).sum(axis=-1).argmin(axis=1)]
        return jnp.where(inside[:, None], points, points - nearest)
