"""Solving many small symmetric systems at once, such as one for each neighbourhood.

A batch of b matrices has the shape (k, k, b), and its right-hand sides (k, r, b) or (k, b). The batch is the last axis,
so that each step of an elimination is one vectorised update of all the systems. Rows are eliminated a few at a time, in
groups called panels. Large systems go to LAPACK instead, one at a time.

A (k, b) `scale` multiplies the rows and columns, to bring the diagonals to about 1. It is 0 for absent rows, as where a
neighbourhood has fewer than k sites. The pivots that are returned are those of the scaled matrices.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.hardware.execution import BLOCK
from jaxgeo.core.hardware.loops import map_items
from jaxgeo.core.linalg.lapack import cholesky, cholesky_solve, solve_triangular
from jaxgeo.core.linalg.solvers import solve_indefinite

Result = TypeVar("Result")
_PANEL = 11  # the most rows that are eliminated between two passes over the rest of the matrices
_WHOLE = 16  # the most rows for which a single panel is quickest
_LARGEST = 40  # the most rows for which a block of systems fits the cache
_at = partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


def block_size(rows: int) -> int:
    """How many systems of so many rows to build and solve at a time, so that they stay in a CPU's cache."""
    return BLOCK if rows <= _LARGEST else 1


def scale_of(variances: Array, present: Array) -> Array:
    """The `scale` for matrices with these diagonals: one over each standard deviation, and 0 where not `present`."""
    return jax.lax.stop_gradient(present / jnp.sqrt(jnp.where(present, variances, 1)))


def with_variances(matrices: Array, variances: Array | None) -> Array:
    """The (k, k, b) matrices with (k, b) variances added to their diagonals, if there are any."""
    if variances is None:
        return matrices
    return matrices + jnp.eye(len(matrices), dtype=matrices.dtype)[..., None] * variances


def _scaled(matrices: Array, scale: Array) -> Array:
    """The scaled matrices, with the identity's entries in absent rows."""
    return matrices * scale * scale[:, None] + jnp.eye(len(scale), dtype=scale.dtype)[..., None] * (scale == 0)


@jax.custom_jvp
def inner(a: Array, b: Array) -> Array:
    """The sum Σ aᵢbᵢ over the first axis. Written out, it is three times as quick as XLA's reduction."""
    if len(a) > _LARGEST:
        return (a * b).sum(axis=0)
    return reduce(jnp.add, map(jnp.multiply, a, b))


inner.defjvps(lambda moved, _, a, b: (moved * b).sum(axis=0), lambda moved, _, a, b: (a * moved).sum(axis=0))


def _minus_outer(left: Array, rows: Array, others: Array) -> Array:
    """Subtract from `left` the outer product of each of `rows` with its counterpart in `others`, in one pass."""
    for row, other in zip(rows, others, strict=True):
        left = left - row[: len(left), None] * other
    return left


class _Panel(NamedTuple):
    """The result of eliminating one panel of rows from AX = B, where A = LL′. The subscript 1 marks those rows."""

    swept: Array  # the matrix [2I − A₁₁⁻¹, A₁₁⁻¹A₁₂], which is valid only if there is no right-hand side
    factor: Array  # the panel's rows of L′, in the later columns
    white: Array | None  # the panel's rows of L⁻¹B
    pivots: Array

    @classmethod
    def of(cls, rows: Array, right: Array | None) -> "_Panel":
        count = len(rows)
        unit = jnp.eye(count, rows.shape[1], dtype=rows.dtype)[..., None]

        def less(rows: Array, right: Array | None, row: Array, white: Array | None) -> tuple:
            return rows - row[:count, None] * row, jax.tree.map(lambda x, y: x - row[:count, None] * y, right, white)

        # The finished row is carried to the next step, or XLA would compute it anew for each element of the update.
        def step(state: tuple, index: Array) -> tuple[tuple, tuple]:
            rows, right = less(*state)
            row = _at(rows, index)
            pivot = _at(row, index)
            scale = jax.lax.rsqrt(pivot)
            row = (row - _at(unit, index) if right is None else row) * scale
            white = None if right is None else _at(right, index) * scale
            return (rows, right, row, white), (row[count:], white, pivot)

        blank = jax.tree.map(lambda x: jnp.zeros_like(x[0]), (rows, right))
        state, found = jax.lax.scan(step, (rows, right, *blank), jnp.arange(count))
        return cls(less(*state)[0], *found)


def _eliminate(matrices: Array, right: Array | None, whole: bool = False) -> list[_Panel]:
    """Factor the matrices by Cholesky's method, a panel at a time, or as one panel if they are taken `whole`."""
    size = len(matrices)
    panels = []
    parts = 1 if whole or size <= _WHOLE else -(-size // _PANEL)
    for count in ((size + index) // parts for index in range(parts)):
        panel = _Panel.of(matrices[:count], None if right is None else right[:count])
        panels.append(panel)
        matrices = _minus_outer(matrices[count:, count:], panel.factor, panel.factor)
        if right is not None and panel.white is not None:
            right = _minus_outer(right[count:], panel.factor, panel.white)
    return panels


def _substitute(panels: list[_Panel], right: Array) -> Array:
    """The solutions A⁻¹b for (k, b) vectors, from panels that were eliminated without a right-hand side."""
    swept = panels[0].swept
    count = len(swept)
    first = right[:count]
    rest = right[count:]
    products = (swept * first[:, None]).sum(axis=0)
    own = 2 * first - products[:count]
    if not len(rest):
        return own
    rest = _substitute(panels[1:], rest - products[count:])
    return jnp.concatenate([own - (swept[:, count:] * rest).sum(axis=1), rest])


def _one_by_one(function: Callable[..., Result], *arrays: Array) -> Result:
    """Apply a function of one system to each system of a batch, whose axis is the last."""
    results = map_items(lambda own: function(*own), [jnp.moveaxis(array, -1, 0) for array in arrays])
    return jax.tree.map(lambda result: jnp.moveaxis(result, 0, -1), results)


def _whiten_one(matrix: Array, right: Array) -> tuple[Array, Array]:
    factor = cholesky(matrix)
    return solve_triangular(factor, right, lower=True), jnp.diagonal(factor) ** 2


def whiten(matrices: Array, right: Array, scale: Array) -> tuple[Array, Array]:
    """The whitened right-hand sides L⁻¹B, where A = LL′, and the (k, b) pivots.

    The pivots are not all positive where A is not positive definite.
    """
    matrices = _scaled(matrices, scale)
    right = right * scale[:, None]
    if len(matrices) > _LARGEST:
        return _one_by_one(_whiten_one, matrices, right)
    found = [(panel.white, panel.pivots) for panel in _eliminate(matrices, right)]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)


def _factored(matrices: Array, whole: bool) -> tuple[Callable[[Array], Array], Array]:
    """Factor the matrices. Return a function that solves them for (k, b) vectors, and the pivots."""
    if len(matrices) > _LARGEST:
        factors = _one_by_one(cholesky, matrices)
        divide = partial(_one_by_one, lambda factor, right: cholesky_solve(factor, right), factors)
        return divide, jnp.diagonal(factors).T ** 2
    panels = _eliminate(matrices, None, whole)
    return partial(_substitute, panels), jnp.concatenate([panel.pivots for panel in panels])


def solve(
    matrices: Array, right: Array, scale: Array, definite: bool = True, whole: bool = False
) -> tuple[Array, Array]:
    """The solutions A⁻¹b for (k, b) vectors, and the pivots. A derivative costs one more solve with the same factors.

    Args:
        definite: whether the matrices are known to be positive definite. If they are not known to be, a batch that
            holds an indefinite one is solved again with pivoting.
        whole: whether to eliminate all rows as one panel. That is up to half again as slow, and compiles a second
            sooner.
    """
    matrices = _scaled(matrices, scale)
    fixed = jax.lax.stop_gradient(matrices)
    divide, pivots = _factored(fixed, whole)

    def pivoted(right: Array) -> tuple[Array, Array]:
        solution, pivots = _one_by_one(solve_indefinite, fixed, right[:, None])
        return solution[:, 0], pivots

    def solved(_: object, right: Array) -> tuple[Array, Array]:
        if definite:
            return divide(right), pivots
        return jax.lax.cond((pivots > 0).all(), lambda right: (divide(right), pivots), pivoted, right)

    def times(vectors: Array) -> Array:
        return (matrices * vectors[:, None]).sum(axis=0)

    solution, pivots = jax.lax.custom_linear_solve(times, right * scale, solved, symmetric=True, has_aux=True)
    return solution * scale, pivots
