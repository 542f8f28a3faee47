"""The points that stand for a block in block kriging and simulation."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxgeo.core.neighbours.ordering import thin_evenly
from jaxgeo.core.parameters import parameters_of
from jaxgeo.covariance import Covariance

Block: TypeAlias = ArrayLike
"""A block's side, a side for each coordinate, or the (b, d) offsets of its points."""

_USUAL_PER_SIDE = 4  # the usual number of points along a side
_MOST_POINTS = 2500  # the most points in a block
_MOST_TOGETHER = 256  # the most points of a block whose joint distribution is worked out


def offsets_of(block: Block, dimension: int, fineness: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The (b, d) offsets of a block's points from its centre: those given, or a lattice that fills its sides.

    `fineness` takes the d sides as the rows of a matrix, and says into how many parts to cut each.
    """
    array = np.asarray(block, dtype=float)
    if array.ndim == 2 and array.shape[1] == dimension and len(array) and np.isfinite(array).all():
        return array
    if array.shape not in ((), (dimension,)) or not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(
            f"block must be a positive size, {dimension} sizes, or (b, {dimension}) offsets, not {block!r}."
        )
    sides = np.broadcast_to(array, dimension)
    counts = np.ceil(fineness(np.diag(sides)) - 1e-9).clip(max=_MOST_POINTS)
    counts[counts <= 2 * _USUAL_PER_SIDE] = _USUAL_PER_SIDE  # gstat's four are kept wherever they are nearly enough
    while counts.prod() > _MOST_POINTS:
        counts[counts.argmax()] = np.floor(0.95 * counts.max())
    axes = [((np.arange(count) + 0.5) / count - 0.5) * side for count, side in zip(counts, sides, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, dimension)


def thinned_offsets(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Thin a block's points to an evenly spread subset, and return that with its weights."""
    kept, weights = thin_evenly(offsets, np.full(len(offsets), 1 / len(offsets)), _MOST_TOGETHER)
    return offsets[kept], weights


def finest_step(model: Covariance, spacing: float) -> float:
    """The distance to aim for between a block's points.

    Points must be much closer than the range and the spacing of the sites, or their own scatter adds to the variance.
    """
    return min([spacing / 4, *(np.min(own.value) / 16 for own in parameters_of(model) if own.is_range)])
