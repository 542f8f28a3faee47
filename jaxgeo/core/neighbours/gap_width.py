"""Measuring how wide the gaps between the sites are, since a map must predict across them."""

import numpy as np

from jaxgeo.core.geometry.sphere import EARTH_RADIUS
from jaxgeo.core.neighbours.ordering import coarse_to_fine
from jaxgeo.core.neighbours.search import Search

# These thresholds are multiples of the sites' spacing. Evenly or randomly scattered sites have gaps of about one.
NOTABLE, WIDE = 2, 4
_FEWEST = 100  # the fewest sites from which gaps are judged


def wide_gap(sites: np.ndarray, spacing: float, on_sphere: bool = False, wide: float = WIDE) -> float | None:
    """The typical width of the gaps between the sites if it is over `wide` times their `spacing`, and otherwise None.

    The width is the root mean square distance to the nearest site from 500 random points, each of which lies on the
    line between two well-spread sites.
    """
    if len(sites) < _FEWEST:
        return None
    random = np.random.default_rng(0)
    spread = sites[random.permutation(len(sites))[:2000]]
    ends = spread[coarse_to_fine(spread)[: max(len(spread) // 8, 3)]]
    first, second = ends[random.integers(len(ends), size=(2, 500))]
    points = first + random.uniform(size=(500, 1)) * (second - first)
    if on_sphere:  # the lines pass below the surface, so their points are lifted onto it
        radii = points + np.array([0, 0, EARTH_RADIUS])
        points += radii * (EARTH_RADIUS / np.linalg.norm(radii, axis=1, keepdims=True).clip(1e-9) - 1)
    gap = float(np.sqrt(np.mean(Search(sites, 1).tree.query(points)[0] ** 2)))
    return gap if gap > wide * spacing else None
