"""Recursions xᵢ = bᵢ + Σ wᵢⱼ xⱼ over a few earlier neighbours j, as in drawing a field by Vecchia's approximation.

Computing one row at a time is slow. So the rows are arranged in *waves*: groups of equal width whose rows depend only
on earlier waves, and can therefore be computed together.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.hardware.padding import row_room
from jaxgeo.core.hardware.sharding import varying_like


def depths(parents: np.ndarray) -> np.ndarray:
    """The depth of each row: 0 if it has no parents, and otherwise one more than that of its deepest parent.

    `parents` holds the (n, k) earlier rows that each row depends on, padded with negative numbers.
    """
    found = np.append(np.zeros(len(parents), np.int32), -1)
    start = 0
    parents = np.maximum(parents, -1)
    while start < len(parents):
        # In a run that is short beside all that precedes it, few rows depend on each other, so a few passes settle it.
        end = min(start + 16 + start // 16, len(parents))
        run = np.arange(start, end)
        while len(run):
            before = found[run]
            found[run] = 1 + found[parents[run]].max(axis=1, initial=-1)
            moved = np.zeros(len(found), bool)
            moved[run[found[run] != before]] = True
            later = np.arange(run[0], end)
            run = later[moved[parents[later]].any(axis=1)]
        start = end
    return found[:-1]


def slots(parents: np.ndarray, width: int, rank: np.ndarray | None = None) -> tuple[np.ndarray, int]:
    """Arrange the rows in waves of `width`. Return each row's position, and the number of positions with padding.

    A wave holds rows of only one depth, which are in the order of their `rank`.
    """
    depth = depths(parents)
    counts = np.bincount(depth)
    order = np.lexsort((np.arange(len(depth)) if rank is None else rank, depth))
    spare = -counts % width
    places = np.empty(len(depth), np.int32)
    places[order] = np.arange(len(depth)) + (np.cumsum(spare) - spare)[depth[order]]
    return places, width * row_room(int(counts.sum() + spare.sum()) // width)


class Recursion(NamedTuple):
    """The matrix I − W for a sparse, strictly lower triangular W, as (waves, width, k) neighbours and their weights."""

    neighbours: AnyArray
    weights: AnyArray

    def _rows(self, values: Array, wave: Array, first: int = 0) -> Array:
        """The rows of `values` that belong to one wave."""
        width = self.weights.shape[1]
        return jax.lax.dynamic_slice_in_dim(values, first + wave * width, width, allow_negative_indices=False)

    def solve(self, values: Array, first: int = 0) -> Array:
        """The solution (I − W)⁻¹B for an (n, r) matrix B. Its `first` rows precede the waves, and stay as they are."""
        put = partial(jax.lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)

        def visit(values: Array, part: tuple) -> tuple[Array, None]:
            wave, neighbours, weights = part
            near = values.at[neighbours].get(mode="promise_in_bounds", wrap_negative_indices=False)
            sums = weights @ near[0] if len(near) == 1 else (weights[..., None] * near).sum(axis=1)
            own = self._rows(values, wave, first) + sums
            return put(values, own, first + wave * weights.shape[0]), None

        return jax.lax.scan(visit, values, (jnp.arange(len(self.weights)), *self))[0]

    def near(self, values: Array) -> Array:
        """The product WB for an (n, r) matrix B: the weighted sum of each row's neighbours."""
        neighbours, weights = (x.reshape(len(values), -1) for x in self)
        return (weights[..., None] * values.at[neighbours].get(mode="promise_in_bounds")).sum(axis=1)

    def inverse_times(self, values: Array) -> Array:
        """The result of `solve`, with a derivative that takes one more recursion and stores nothing for each wave."""
        recursion, values = varying_like((self, values))
        fixed = jax.lax.stop_gradient(recursion)
        return jax.lax.custom_linear_solve(
            lambda x: x - recursion.near(x),
            values,
            lambda _, right: fixed.solve(right),
            lambda _, right: fixed.solve_transposed(right),
        )

    def solve_transposed(self, values: Array) -> Array:
        """The solution (I − W)⁻ᵀB of the transposed system."""

        # The wave's own rows are carried along, or XLA would copy the whole matrix to read them while it adds.
        def visit(state: tuple[Array, Array], part: tuple) -> tuple[tuple[Array, Array], None]:
            values, own = state
            wave, neighbours, weights = part
            near = values.at[neighbours]
            values = near.add(weights[..., None] * own[:, None], mode="promise_in_bounds", wrap_negative_indices=False)
            return (values, self._rows(values, jnp.maximum(wave - 1, 0))), None

        first = values, values[-self.weights.shape[1] :]
        return jax.lax.scan(visit, first, (jnp.arange(len(self.weights)), *self), reverse=True)[0][0]
