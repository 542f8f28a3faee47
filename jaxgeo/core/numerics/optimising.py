"""The optimiser that all methods share: quasi-Newton directions, with backtracking, inside optional bounds.

Each iteration evaluates the loss once, whether it then moves or backtracks. So the loss is traced once, searches from
several starts stay in step under `vmap`, and a value that is not finite merely counts as a step that was too long.

In compiled code the directions come from optax's L-BFGS. For a handful of parameters, compiling that takes longer than
the whole search, so `minimise_few` uses plain BFGS on the host.
"""

from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.hardware.loops import choose

# A function from a position to the value and gradient of a loss. It is compiled already, and so serves every start.
Objective = Callable[[PyTree], tuple[PyTree, PyTree]]
_NEAR_BOUND = 0.01  # the distance from a bound within which a long search counts as having reached it


class SearchState(NamedTuple):
    """The state of a search. The types are those on the host; inside compiled code each field holds JAX arrays."""

    position: Float[np.ndarray, " d"]  # the best position so far
    value: float
    gradient: Float[np.ndarray, " d"]
    trial: Float[np.ndarray, " d"]  # where to evaluate next
    memory: PyTree  # the state of the `Directions`, which holds what they know of the curvature
    converged: bool
    steps: int


class Limits(NamedTuple):
    """The bounds of a search and the rules for ending it.

    Parameters should be scaled so that a step of `longest` is large but not absurd.
    """

    low: PyTree = -np.inf
    high: PyTree = np.inf
    tolerance: float = 1e-10  # the search ends when the next step promises no greater decrease in the loss
    longest: float = 2.0  # the length of the longest step
    steps: int = 200  # the most evaluations of the loss


class Directions(Protocol):
    """A quasi-Newton method with optax's interface: `update` multiplies a gradient by an estimated inverse Hessian."""

    def init(self, params: PyTree) -> PyTree: ...

    def update(self, updates: PyTree, state: PyTree, params: PyTree) -> tuple[PyTree, PyTree]: ...


@cache
def _lbfgs() -> Directions:
    import optax  # slow to import

    return optax.scale_by_lbfgs(memory_size=12)


class _BFGS:
    """BFGS directions in NumPy. The state is the last position and gradient, and after a step the inverse Hessian."""

    def init(self, params: np.ndarray) -> tuple:
        return None, None, None

    def update(self, updates: np.ndarray, state: tuple, params: np.ndarray) -> tuple[np.ndarray, tuple]:
        position, gradient, inverse = state
        if position is None:
            return updates, (params, updates, None)
        step = params - position
        change = updates - gradient
        identity = np.eye(len(params))
        inverse = identity * (step @ change) / (change @ change) if inverse is None else inverse
        turn = identity - np.outer(step, change) / (step @ change)
        inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
        return inverse @ updates, (params, updates, inverse)


def _method(position: AnyArray) -> tuple[ModuleType, Directions, Callable]:
    """The array module, the `Directions` and a function that selects one of two pytrees, for the host or for JAX."""
    if isinstance(position, np.ndarray):
        return np, _BFGS(), lambda condition, new, old: new if condition else old
    return jax.numpy, _lbfgs(), choose


def begin(start: PyTree, limits: Limits) -> SearchState:
    """The state of a search that has yet to evaluate its start."""
    xp, directions, _ = _method(start)
    start = xp.clip(start, limits.low, limits.high)
    return SearchState(
        position=start,
        value=xp.array(np.inf, start.dtype),
        gradient=0 * start,
        trial=start,
        memory=directions.init(start),
        converged=xp.array(False),
        steps=0,
    )


def advance(search: SearchState, value: PyTree, gradient: PyTree, limits: Limits) -> SearchState:
    """Take one step, given the loss and its gradient at the trial position.

    The trial is accepted if it lowers the loss enough (Armijo's rule). Otherwise the step is shortened.
    """
    xp, directions, either = _method(search.trial)
    x = search.trial
    step = search.trial - search.position
    better = (value <= search.value + 1e-4 * search.gradient @ step) & xp.isfinite(value + gradient.sum())
    # Steps get ever shorter along a ridge that runs into a bound, so a long search treats a near bound as reached.
    near = _NEAR_BOUND * (search.steps > limits.steps // 4)
    stopped_below = (x <= limits.low + near) & (gradient > 0)
    stopped_above = (x >= limits.high - near) & (gradient < 0)
    free = ~(stopped_below | stopped_above)
    gradient = xp.where(free, gradient, 0)
    # Curvature is forgotten where it is negative, or where a bound has been met or left.
    convex = ((gradient - search.gradient) @ step > 0) & ((gradient == 0) == (search.gradient == 0)).all()
    direction, memory = directions.update(gradient, either(convex, search.memory, directions.init(x)), x)

    def trial(direction: AnyArray, length: AnyArray) -> AnyArray:
        unit = direction / xp.maximum(xp.linalg.norm(direction), xp.finfo(x.dtype).tiny)
        return xp.minimum(xp.maximum(x - unit * xp.minimum(length, limits.longest), limits.low), limits.high)

    direction = xp.where(free, direction, 0)
    newton = trial(direction, xp.linalg.norm(direction))
    steepest = trial(gradient, xp.where(search.steps == 0, limits.longest / 8, 2 * xp.linalg.norm(step)))
    onward = either(convex & (gradient @ (newton - x) < 0), newton, steepest)
    moved = search._replace(position=x, value=value, gradient=gradient, trial=onward, memory=memory)
    new = either(better, moved, search._replace(trial=search.position + 0.3 * step))
    converged = new.gradient @ (new.position - new.trial) <= limits.tolerance
    return new._replace(converged=converged, steps=search.steps + 1)


def minimise(loss: Callable[[Array], Array], start: Array, limits: Limits) -> SearchState:
    """Minimise a function of a vector inside compiled code; works under `jit` and `vmap`."""
    return jax.lax.while_loop(
        lambda search: ~search.converged & (search.steps < limits.steps),
        lambda search: advance(search, *jax.value_and_grad(loss)(search.trial), limits),
        begin(jax.numpy.asarray(start), limits),
    )


def minimise_few(objective: Objective, start: np.ndarray, limits: Limits) -> SearchState:
    """Minimise a function of a few parameters on the host, by the same steps as `minimise` but with plain BFGS."""
    with np.errstate(all="ignore"):
        search = begin(np.asarray(start), limits)
        while not search.converged and search.steps < limits.steps:
            value, gradient = objective(search.trial)
            search = advance(search, np.asarray(value), np.asarray(gradient), limits)
    return search
