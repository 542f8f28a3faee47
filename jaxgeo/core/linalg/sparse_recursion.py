"""Recursions xᵢ = bᵢ + Σ wᵢⱼ xⱼ over earlier neighbours j, taken in waves of rows that do not depend on each other."""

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
    """The length of the longest chain of (n, k) earlier rows that ends at each row. Negative entries are no rows."""
    found = np.append(np.zeros(len(parents), np.int32), -1)
    start = 0
    parents = np.maximum(parents, -1)
    while start < len(parents):
        # Few chains lie within a run that is short beside all that precedes it, so it settles in a few passes.
        run = np.arange(start, start := min(start + 16 + start // 16, len(parents)))
        while len(run):
            found[run], before = 1 + found[parents[run]].max(axis=1, initial=-1), found[run]
            moved = np.zeros(len(found), bool)
            moved[run[found[run] != before]] = True
            later = np.arange(run[0], start)
            run = later[moved[parents[later]].any(axis=1)]
    return found[:-1]


def slots(parents: np.ndarray, width: int, rank: np.ndarray | None = None) -> tuple[np.ndarray, int]:
    """A place for each row such that each `width` places depend only on earlier ones, and the number of places.

    Rows of one depth follow their `rank`.
    """
    depth = depths(parents)
    counts = np.bincount(depth)
    order = np.lexsort((np.arange(len(depth)) if rank is None else rank, depth))
    spare = -counts % width
    places = np.empty(len(depth), np.int32)
    places[order] = np.arange(len(depth)) + (np.cumsum(spare) - spare)[depth[order]]
    return places, width * row_room(int(counts.sum() + spare.sum()) // width)


class Recursion(NamedTuple):
    """I − W for a strictly lower triangular W, as (waves, width, k) neighbours and their weights."""

    neighbours: AnyArray
    weights: AnyArray

    def _rows(self, values: Array, wave: Array, first: int = 0) -> Array:
        width = self.weights.shape[1]
        return jax.lax.dynamic_slice_in_dim(values, first + wave * width, width, allow_negative_indices=False)

    def solve(self, values: Array, first: int = 0) -> Array:
        """(I − W)⁻¹B for an (n, r) matrix B, whose `first` rows precede the waves."""
        put = partial(jax.lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)

        def visit(values: Array, part: tuple) -> tuple[Array, None]:
            wave, neighbours, weights = part
            near = values.at[neighbours].get(mode="promise_in_bounds", wrap_negative_indices=False)
            sums = weights @ near[0] if len(near) == 1 else (weights[..., None] * near).sum(axis=1)
            own = self._rows(values, wave, first) + sums
            return put(values, own, first + wave * weights.shape[0]), None

        return jax.lax.scan(visit, values, (jnp.arange(len(self.weights)), *self))[0]

    def near(self, values: Array) -> Array:
        """WB for an (n, r) matrix B."""
        neighbours, weights = (x.reshape(len(values), -1) for x in self)
        return (weights[..., None] * values.at[neighbours].get(mode="promise_in_bounds")).sum(axis=1)

    def inverse_times(self, values: Array) -> Array:
        """As `solve`. A derivative takes one more recursion, and stores nothing of the waves."""
        recursion, values = varying_like((self, values))
        fixed = jax.lax.stop_gradient(recursion)
        return jax.lax.custom_linear_solve(
            lambda x: x - recursion.near(x),
            values,
            lambda _, right: fixed.solve(right),
            lambda _, right: fixed.solve_transposed(right),
        )

    def solve_transposed(self, values: Array) -> Array:
        """(I − W)⁻ᵀB."""

        # The wave's own rows are carried along, or XLA would copy the whole matrix to read them while it adds.
        def visit(state: tuple[Array, Array], part: tuple) -> tuple[tuple[Array, Array], None]:
            (values, own) = state
            (wave, neighbours, weights) = part
            near = values.at[neighbours]
            values = near.add(weights[..., None] * own[:, None], mode="promise_in_bounds", wrap_negative_indices=False)
            return (values, self._rows(values, jnp.maximum(wave - 1, 0))), None

        first = values, values[-self.weights.shape[1] :]
        return jax.lax.scan(visit, first, (jnp.arange(len(self.weights)), *self), reverse=True)[0][0]
