"""How wide the gaps between the sites are, which a map must span."""

import numpy as np

from jaxgeo.core.geometry.sphere import EARTH_RADIUS
from jaxgeo.core.neighbours.ordering import coarse_to_fine
from jaxgeo.core.neighbours.search import Search

NOTABLE, WIDE = 2, 4  # spacings; the gaps among evenly or randomly strewn sites are about one
_FEWEST = 100  # sites from which to judge


def wide_gap(sites: np.ndarray, spacing: float, on_sphere: bool = False, wide: float = WIDE) -> float | None:
    """The root mean square distance from places between the sites to the nearest, if it is over `wide` spacings."""
    if len(sites) < _FEWEST:
        return None
    random = np.random.default_rng(0)
    spread = sites[random.permutation(len(sites))[:2000]]
    ends = spread[coarse_to_fine(spread)[: max(len(spread) // 8, 3)]]
    first, second = ends[random.integers(len(ends), size=(2, 500))]
    places = first + random.uniform(size=(500, 1)) * (second - first)
    if on_sphere:
        radii = places + np.array([0, 0, EARTH_RADIUS])
        places += radii * (EARTH_RADIUS / np.linalg.norm(radii, axis=1, keepdims=True).clip(1e-9) - 1)
    gap = float(np.sqrt(np.mean(Search(sites, 1).tree.query(places)[0] ** 2)))
    return gap if gap > wide * spacing else None
