"""Preconditioned conjugate gradients, for many right-hand sides at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.arrays import Numeric

Operator = Callable[[Array], Array]
_MOST_STEPS = 500


class _State(NamedTuple):
    """The state of the iteration, with a column for each right-hand side."""

    solution: Array
    residual: Array
    direction: Array
    size: Array  # r′M⁻¹r of each column, which is about the squared error in the norm of the matrix
    steps: int


def solve(times: Operator, precondition: Operator, columns: Array, start: Array, tolerance: Numeric) -> Array:
    """Solve AX = B for the `columns` B, from a `start` that may be zero. A column that does not converge is NaN.

    `times` multiplies by A, and `precondition` by an approximation M⁻¹ of its inverse. Errors are measured in the norm
    of A. The `tolerance` is relative to the solution's norm, or to √n if that is less: √n is the norm to expect for
    data whose covariance is A.
    """
    least = jnp.finfo(columns.dtype).tiny
    allowed = tolerance**2 * jnp.minimum((columns * precondition(columns)).sum(axis=0), len(columns)) + least

    def step(state: _State) -> _State:
        # The first step moves from zero to `start`, so that the operators need not be traced outside the loop too.
        pushed = times(state.direction)
        length = jnp.where(state.steps == 0, 1, state.size / ((state.direction * pushed).sum(axis=0) + least))
        residual = state.residual - length * pushed
        white = precondition(residual)
        size = (residual * white).sum(axis=0)
        direction = white + size / (state.size + least) * state.direction
        return _State(state.solution + length * state.direction, residual, direction, size, state.steps + 1)

    first = _State(jnp.zeros_like(columns), columns, start, jnp.full_like(allowed, jnp.inf), 0)
    last = jax.lax.while_loop(lambda state: (state.size > allowed).any() & (state.steps < _MOST_STEPS), step, first)
    return jnp.where(last.size <= allowed, last.solution, jnp.nan)
