"""Held-out sites that test prediction across gaps like those of a map (after Milà et al. 2022).

On survey lines or in clusters, a site that is left out alone still has close neighbours, whereas most cells of the map
have none. So whole square blocks of sites are held out, in five folds.
"""

from typing import NamedTuple

import numpy as np

from jaxgeo.core.neighbours.search import AUTOMATIC_NEIGHBOURS, Layers
from jaxgeo.prediction.validation.folds import blocks

_FOLDS = 5
_SIDE = 2.5  # the side of a block, as a multiple of the gap


class GapValidation(NamedTuple):
    """Some held-out sites, each with neighbours from outside the blocks of its fold."""

    held: np.ndarray  # (c,) row numbers
    neighbours: np.ndarray  # (c, k) row numbers, padded with −1

    @classmethod
    def of(
        cls, sites: np.ndarray, gap: float, most: int, nearest: int = AUTOMATIC_NEIGHBOURS
    ) -> "GapValidation | None":
        """Hold out up to `most` sites, in blocks that suit this `gap`.

        The result is None if there are too few blocks to judge by, or if one fold holds most of the sites.
        """
        random = np.random.default_rng(0)
        block = blocks(sites, _SIDE * gap)
        fold = (random.permutation(block.max() + 1) % _FOLDS)[block]
        if block.max() + 1 < _FOLDS or np.bincount(fold).max() > len(sites) / 2:
            return None
        # A block counts by the square root of its number of sites, so that the densest do not decide alone.
        chosen = np.argsort(random.exponential(size=len(sites)) * np.sqrt(np.bincount(block))[block])[:most]
        held = [own for index in range(_FOLDS) if len(own := chosen[fold[chosen] == index])]
        layers = Layers(sites, nearest)
        near = [layers.only(fold != fold[own[0]]).near(sites[own]) for own in held]
        return cls(np.concatenate(held), np.vstack(near))
