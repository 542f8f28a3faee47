"""Covariances of the means of a field over areas."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.padding import with_copies, with_zeros

MOST_POINTS, _TILE = 4096, 128
# From (i, d) and (j, d) points to the (m, i, m, j) covariances of m responses there.
Kernel = Callable[[Array, Array], Array]


class Supports(NamedTuple):
    """Areas as weighted points, of which the first `size` of each are real."""

    points: AnyArray  # (a, MOST_POINTS, d)
    weights: AnyArray
    size: AnyArray
    design: AnyArray  # (a, p): the means of the covariates

    @classmethod
    def of(cls, sites: np.ndarray, design: np.ndarray, parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> "Supports":
        """Each part holds rows and their weights."""
        return cls(
            np.array([with_copies(sites[rows], MOST_POINTS) for rows, _ in parts]),
            np.array([with_zeros(weights, MOST_POINTS) for _, weights in parts]),
            np.array([len(rows) for rows, _ in parts]),
            np.array([weights @ design[rows] for rows, weights in parts]),
        )


def averaged(kernel: Kernel, area: Supports, sites: Array) -> tuple[Array, Array]:
    """For one area, the (m, mn) covariances of its means with the sites, and their (m,) variances."""

    def tile(index: Array) -> tuple[Array, Array]:
        points, weights = (jax.lax.dynamic_slice_in_dim(x, _TILE * index, _TILE) for x in (area.points, area.weights))
        return points, weights

    def add_row(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        points, weights = tile(index)

        def add_pair(other: Array, total: Array) -> Array:
            there, shares = tile(other)
            both = jnp.einsum("i,kikj,j->k", weights, kernel(points, there), shares)
            return total + jnp.where(other == index, 1, 2) * both

        cross = jnp.einsum("i,kilj->klj", weights, kernel(points, sites))
        return totals[0] + cross.reshape(len(cross), -1), jax.lax.fori_loop(0, index + 1, add_pair, totals[1])

    responses = jax.eval_shape(kernel, sites[:1], sites[:1]).shape[0]
    zeros = jnp.zeros((responses, responses * len(sites)), sites.dtype), jnp.zeros(responses, sites.dtype)
    return jax.lax.fori_loop(0, -(-area.size // _TILE), add_row, zeros)
