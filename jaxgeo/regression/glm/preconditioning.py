"""Pseudo-observations that follow the parameters, interpolated between a few positions at which they have settled.

Those of the mode alone suit large counts. With sparse binary data they tie the field to the parameters, and the
chains would mix many times more slowly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray
from jaxgeo.regression.glm.expectation_propagation import Pseudo

_REACH, _LENGTH = 4.0, 3.0  # in the posterior's sds: how far the anchors go, and over what the kernel is smooth


def anchors(size: int) -> np.ndarray:
    """The origin, and then points in a ball, each as far as it can be from those before it."""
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
    """Of the values at some points, for that at a position. They sum to one."""
    matrix = _kernel(points[:, None], points) + 1e-3 * np.eye(len(points))
    weights = np.linalg.solve(matrix, _kernel(position, points))
    return weights + (1 - weights.sum()) / len(weights)


def in_smooth_form(pseudo: Pseudo, mean: AnyArray) -> np.ndarray:
    """The mean of η, the slope of the pseudo-observations' log density there, and their log precision."""
    return np.array([mean, pseudo.precision * (pseudo.values - mean), np.log(pseudo.precision + 1e-30)])


class Preconditioner(NamedTuple):
    points: AnyArray  # (j, d)
    first: AnyArray  # (3, n). Only differences from it are interpolated, as large counts leave no room for an error.
    weights: AnyArray  # (j, 3, n)

    @classmethod
    def of(cls, points: np.ndarray, found: Sequence[tuple[Pseudo, AnyArray] | None]) -> "Preconditioner":
        """From the pseudo-observations and the mean of η at each point that has them. Their slope there is bounded."""
        used = np.array([own is not None for own in found])
        table = np.array([in_smooth_form(*own) for own in filter(None, found)])
        inverse = np.linalg.inv(_kernel(points[used, None], points[used]) + 1e-6 * np.eye(used.sum()))
        weights = np.zeros((len(points), *table.shape[1:]))
        weights[used] = np.tensordot(inverse, table - table[0], 1)
        return cls(points, table[0], weights)

    def at(self, position: Array, real: AnyArray) -> Pseudo:
        inside = position * (1 + (position @ position / (1.3 * _REACH) ** 2) ** 4) ** -0.125
        mean, slope, log_precision = jnp.tensordot(_kernel(inside, self.points), self.weights, 1) + self.first
        return Pseudo((mean + slope * jnp.exp(-log_precision)) * real, jnp.exp(log_precision) * real)
