"""Preconditioned conjugate gradients, for many right sides at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.arrays import Numeric

Operator = Callable[[Array], Array]
_MOST_STEPS = 500


class _State(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    size: Array  # r′M⁻¹r of each column, which is about the squared error in the norm of the matrix
    steps: int


def solve(times: Operator, precondition: Operator, columns: Array, start: Array, tolerance: Numeric) -> Array:
    """A⁻¹B to within `tolerance`, from a `start` that may be zero. It is NaN if it does not converge.

    The error is relative to the solution, or for a large one to √n, as befits data that A whitens to unit variance.
    """
    least = jnp.finfo(columns.dtype).tiny
    allowed = tolerance**2 * jnp.minimum((columns * precondition(columns)).sum(axis=0), len(columns)) + least

    def step(state: _State) -> _State:
        # The first step goes to the start, so that the operators are traced once.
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
