"""Validation across gaps like those of a map (after Milà et al. 2022).

On survey lines or in clusters, a site that is left out alone has neighbours at hand, where a cell of the map has none.
"""

from typing import NamedTuple

import numpy as np

from jaxgeo.core.neighbours import AUTOMATIC_NEIGHBOURS, Layers, Search
from jaxgeo.core.ordering import coarse_to_fine
from jaxgeo.core.sphere import EARTH_RADIUS
from jaxgeo.prediction.folds import blocks

_WIDE = 4  # spacings; the gaps among evenly or randomly strewn sites are about one
_FEWEST = 100  # sites from which to judge
_FOLDS, _SIDE = 5, 2.5  # the side of a block, in gaps


def wide_gap(sites: np.ndarray, spacing: float, on_sphere: bool = False) -> float | None:
    """The root mean square distance from places between the sites to the nearest, if it is far above their spacing."""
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
    return gap if gap > _WIDE * spacing else None


class Trial(NamedTuple):
    """Sites to predict, each with neighbours from outside the blocks of its fold."""

    held: np.ndarray
    neighbours: np.ndarray

    @classmethod
    def of(cls, sites: np.ndarray, gap: float, most: int, nearest: int = AUTOMATIC_NEIGHBOURS) -> "Trial | None":
        """None if there are too few blocks to judge by."""
        random, block = np.random.default_rng(0), blocks(sites, _SIDE * gap)
        fold = (random.permutation(block.max() + 1) % _FOLDS)[block]
        if block.max() + 1 < _FOLDS or np.bincount(fold).max() > len(sites) / 2:
            return None
        # A block counts by the root of its number of sites, so that the densest do not decide alone.
        chosen = np.argsort(random.exponential(size=len(sites)) * np.sqrt(np.bincount(block))[block])[:most]
        held = [own for index in range(_FOLDS) if len(own := chosen[fold[chosen] == index])]
        layers = Layers(sites, nearest)
        near = [layers.only(fold != fold[own[0]]).near(sites[own]) for own in held]
        return cls(np.concatenate(held), np.vstack(near))
