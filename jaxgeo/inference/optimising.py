"""The one optimiser: optax's L-BFGS directions, with backtracking, inside optional bounds.

Each iteration evaluates the loss once, whether it then moves or backtracks. So the loss is traced once, starts
stay in step under `vmap`, and a value that is not finite is merely a step that was too long.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxgeo.core.arrays import AnyArray
from jaxgeo.inference.stepping import choose

_LBFGS = optax.scale_by_lbfgs(memory_size=12)


class Search(NamedTuple):
    position: Any  # the best so far
    value: Any
    gradient: Any
    trial: Any  # where to evaluate next
    memory: Any
    converged: Any
    steps: Any


class Limits(NamedTuple):
    """Parameters should be scaled so that a step of `longest` is large but not absurd."""

    low: Any = -np.inf
    high: Any = np.inf
    tolerance: float = 1e-10  # on the decrease in the loss that the next step promises
    longest: float = 2.0
    steps: int = 200


@jax.jit
def _begin(start: Array, limits: Limits) -> Search:
    start = jnp.clip(start, limits.low, limits.high)
    return Search(start, jnp.array(jnp.inf, start.dtype), 0 * start, start, _LBFGS.init(start), jnp.array(False), 0)


@jax.jit
def _advance(search: Search, value: Array, gradient: Array, limits: Limits) -> Search:
    x, step = search.trial, search.trial - search.position
    better = (value <= search.value + 1e-4 * search.gradient @ step) & jnp.isfinite(value + gradient.sum())
    free = ~(((x <= limits.low) & (gradient > 0)) | ((x >= limits.high) & (gradient < 0)))
    gradient = jnp.where(free, gradient, 0)
    # Curvature is forgotten where it is negative, or where a bound has been met or left.
    convex = ((gradient - search.gradient) @ step > 0) & ((gradient == 0) == (search.gradient == 0)).all()
    direction, memory = _LBFGS.update(gradient, choose(convex, search.memory, _LBFGS.init(x)), x)

    def trial(direction: Array, length: Array) -> Array:
        unit = direction / jnp.maximum(jnp.linalg.norm(direction), jnp.finfo(x.dtype).tiny)
        return jnp.clip(x - unit * jnp.minimum(length, limits.longest), limits.low, limits.high)

    newton = trial(jnp.where(free, direction, 0), jnp.linalg.norm(jnp.where(free, direction, 0)))
    steepest = trial(gradient, jnp.where(search.steps == 0, limits.longest / 8, 2 * jnp.linalg.norm(step)))
    onward = jnp.where(convex & (gradient @ (newton - x) < 0), newton, steepest)
    moved = Search(x, value, gradient, onward, memory, search.converged, search.steps)
    new = choose(better, moved, search._replace(trial=search.position + 0.3 * step))
    converged = new.gradient @ (new.position - new.trial) <= limits.tolerance
    return new._replace(converged=converged, steps=search.steps + 1)


def minimise(loss: Callable[[Array], Array], start: Array, limits: Limits) -> Search:
    """Minimise a function of a vector inside compiled code; works under `jit` and `vmap`."""
    return jax.lax.while_loop(
        lambda search: ~search.converged & (search.steps < limits.steps),
        lambda search: _advance(search, *jax.value_and_grad(loss)(search.trial), limits),
        _begin(start, limits),
    )


def minimise_stepwise(value_and_grad: Callable[[Any], tuple[Any, Any]], start: AnyArray, limits: Limits) -> Search:
    """The same search around a loss that is compiled already, which then serves for every start."""
    search = _begin(start, limits)
    while not search.converged and int(search.steps) < limits.steps:
        search = _advance(search, *value_and_grad(search.trial), limits)
    return jax.device_get(search)
