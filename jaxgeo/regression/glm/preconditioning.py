"""Pseudo-observations that vary with the parameters, for the exact sampler.

The pseudo-observations of expectation propagation set the coordinates in which that sampler moves. Those found at the
mode are enough for large counts. With sparse binary data they tie the field to the parameters, and the chains would mix
many times more slowly. So they are found at a few values of the parameters, called anchors, and interpolated.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray
from jaxgeo.regression.glm.expectation_propagation import PseudoData

_REACH = 4.0  # how far the anchors go from the mode, in posterior sds
_LENGTH = 3.0  # the kernel's length scale, in posterior sds


def anchors(size: int) -> np.ndarray:
    """Choose anchors in `size` dimensions: the origin, then points in a ball, each farthest from those before it."""
    if not size:
        return np.zeros((1, 0))
    random = np.random.default_rng(0)
    points = random.normal(size=(2000, size))
    points *= _REACH * random.uniform(size=(2000, 1)) ** 0.5 / np.linalg.norm(points, axis=1, keepdims=True)
    chosen = [np.zeros(size)]
    distances = (points**2).sum(axis=1)
    for _ in range(min(10 * size, 24 + 3 * size)):
        chosen.append(points[distances.argmax()])
        distances = np.minimum(distances, ((points - chosen[-1]) ** 2).sum(axis=1))
    return np.array(chosen)


def _kernel(position: AnyArray, points: AnyArray) -> AnyArray:
    distances = ((position - points) ** 2).sum(axis=-1)
    return 10 + (position * points).sum(axis=-1) / _LENGTH + (1 + distances / _LENGTH**2) ** -0.5


def interpolation_weights(points: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The weights that interpolate values at some `points` to a `position`. They sum to one."""
    matrix = _kernel(points[:, None], points) + 1e-3 * np.eye(len(points))
    weights = np.linalg.solve(matrix, _kernel(position, points))
    return weights + (1 - weights.sum()) / len(weights)


def in_smooth_form(pseudo: PseudoData, mean: AnyArray) -> np.ndarray:
    """Stack the mean of η, the slope of the pseudo-observations' log density there, and their log precision.

    This form interpolates well, because the slope is bounded.
    """
    return np.array([mean, pseudo.precision * (pseudo.values - mean), np.log(pseudo.precision + 1e-30)])


class Preconditioner(NamedTuple):
    """An interpolant of the pseudo-observations, as a function of the parameters' position."""

    points: AnyArray  # (j, d): the anchors
    # Only differences from the first anchor are interpolated, since large counts leave no room for an error.
    first: AnyArray  # (3, n): `in_smooth_form` at that anchor
    weights: AnyArray  # (j, 3, n): the kernel's coefficients

    @classmethod
    def of(cls, points: np.ndarray, found: Sequence[tuple[PseudoData, AnyArray] | None]) -> "Preconditioner":
        """Fit the interpolant to the pseudo-observations and the mean of η at each anchor. A failed anchor has None."""
        used = np.array([own is not None for own in found])
        table = np.array([in_smooth_form(*own) for own in filter(None, found)])
        inverse = np.linalg.inv(_kernel(points[used, None], points[used]) + 1e-6 * np.eye(used.sum()))
        weights = np.zeros((len(points), *table.shape[1:]))
        weights[used] = np.tensordot(inverse, table - table[0], 1)
        return cls(points, table[0], weights)

    def at(self, position: Array, real: AnyArray) -> PseudoData:
        """The pseudo-observations at a position. One far beyond the anchors is first drawn in towards them."""
        inside = position * (1 + (position @ position / (1.3 * _REACH) ** 2) ** 4) ** -0.125
        mean, slope, log_precision = jnp.tensordot(_kernel(inside, self.points), self.weights, 1) + self.first
        return PseudoData((mean + slope * jnp.exp(-log_precision)) * real, jnp.exp(log_precision) * real)
