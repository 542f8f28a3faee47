"""The mode and curvature that Laplace's approximation needs, found by minimising an objective.

If the objective is expensive, most of the search runs on a cheap approximation to it, and `refine` finishes the work.
"""

from collections.abc import Sequence

import jax
import numpy as np

from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.core.numerics.optimising import Limits, Objective, SearchState, minimise_few

_NEAR_ENOUGH = 0.02  # the gain in log density at which to stop; a fifth of a standard deviation from the mode


def _each(objective: Objective, positions: Sequence[np.ndarray] | np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Evaluate the objective and its gradient at each position, on all cores."""
    # The first call goes alone, because it may trace a NumPyro model, whose handlers all threads share.
    with one_blas_thread():
        return [jax.device_get(objective(positions[0])), *on_all_cores(objective, positions[1:])]


def curvature(objective: Objective, position: np.ndarray, floor: float = 1e-2, length: float = 1e-4) -> np.ndarray:
    """The Hessian by central differences of gradients, which need no further compilation.

    Its eigenvalues are replaced by their absolute values, and raised to at least `floor`. `length` is the step.
    """
    steps = length * np.eye(len(position))
    slopes = np.array([slope for _, slope in _each(objective, [*(position + steps), *(position - steps)])])
    rows = (slopes[: len(steps)] - slopes[len(steps) :]) / (2 * length)
    values, vectors = np.linalg.eigh(np.nan_to_num(rows + rows.T) / 2)
    return vectors * np.maximum(np.abs(values), floor) @ vectors.T


def descend(objective: Objective, starts: Sequence[np.ndarray] | np.ndarray, limits: Limits, tries: int) -> SearchState:
    """Minimise the objective from each of the `tries` best starts, and return the best result."""
    order = np.argsort([value for value, _ in _each(objective, starts)])  # NaN sorts last
    descents = on_all_cores(lambda i: minimise_few(objective, starts[i], limits), order[:tries])
    return min(descents, key=lambda search: search.value)


def refine(objective: Objective, rough: Objective, search: SearchState, limits: Limits) -> SearchState:
    """Move from a minimum of the cheap `rough` to one of `objective`.

    The steps are quasi-Newton ones within a trust radius, and begin with the Hessian of `rough`.
    """
    x = search.position
    hessian = curvature(rough, search.position)
    value, gradient = jax.device_get(objective(x))
    radius = 1.0
    for _ in range(30):
        free = ~(((x <= limits.low) & (gradient > 0)) | ((x >= limits.high) & (gradient < 0)))
        steps = np.zeros((2, len(x)))
        radii = np.array([[radius], [max(radius, 0.1)]])
        # Each axis is limited by itself, so that a long way along a ridge does not shorten the step across it.
        bends, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
        steps[:, free] = -np.clip(gradient[free] @ axes / bends, -radii, radii) @ axes.T
        step, bolder = np.clip(x + steps, limits.low, limits.high) - x
        # Convergence is judged by the bolder step, since a step that has shrunk predicts a small gain anywhere.
        if converged := abs(gradient @ bolder) < 2 * _NEAR_ENOUGH:
            break
        tried, slope = jax.device_get(objective(x + step))
        change = slope - gradient
        if change @ step > 0:  # the condition under which the BFGS update keeps the Hessian positive definite
            pushed = hessian @ step
            hessian = hessian + np.outer(change, change) / (change @ step) - np.outer(pushed, pushed) / (pushed @ step)
        if tried < value:
            x = x + step
            value = tried
            gradient = slope
            radius = min(2 * radius, 2.0)
        else:
            radius = min(radius, float(np.linalg.norm(step))) / 2
    return search._replace(position=x, value=value, gradient=gradient, converged=converged)
