"""The mode of a costly objective and its curvature, found mostly on a cheap stand-in for it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxgeo.core.mapping import one_blas_thread
from jaxgeo.inference.optimising import Limits, Search, minimise_stepwise

# A compiled function from a position to the value and gradient of a negative log density.
Objective = Callable[[np.ndarray], tuple[Any, Any]]
_NEAR_ENOUGH = 0.02  # in log density; a fifth of a standard deviation from the mode


def curvature(objective: Objective, position: np.ndarray, floor: float = 1e-2, length: float = 1e-4) -> np.ndarray:
    """The Hessian by differences of gradients, which need no further compilation. No eigenvalue is below `floor`."""
    steps = length * np.eye(len(position))
    rows = np.array([np.subtract(objective(position + step)[1], objective(position - step)[1]) for step in steps]) / (
        2 * length
    )
    values, vectors = np.linalg.eigh(np.nan_to_num(rows + rows.T) / 2)
    return vectors * np.maximum(np.abs(values), floor) @ vectors.T


def descend(objective: Objective, starts: Sequence[np.ndarray] | np.ndarray, limits: Limits, tries: int) -> Search:
    """The best of the descents from the `tries` best starts."""
    with one_blas_thread():
        order = np.argsort([float(objective(start)[0]) for start in starts])  # NaN sorts last
        return min((minimise_stepwise(objective, starts[i], limits) for i in order[:tries]), key=lambda s: s.value)


def refine(objective: Objective, rough: Objective, search: Search, limits: Limits) -> Search:
    """Carry a minimum of `rough` over to `objective`, by quasi-Newton steps that begin with the former's Hessian."""
    x, hessian = search.position, curvature(rough, search.position)
    (value, gradient), length = jax.device_get(objective(x)), 1.0
    for _ in range(30):
        free = ~(((x <= limits.low) & (gradient > 0)) | ((x >= limits.high) & (gradient < 0)))
        step = np.zeros_like(x)
        step[free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
        step = np.clip(x + step * length / max(np.linalg.norm(step), 1), limits.low, limits.high) - x
        if converged := abs(gradient @ step) < 2 * _NEAR_ENOUGH:
            break
        tried, slope = jax.device_get(objective(x + step))
        if (change := slope - gradient) @ step > 0:
            pushed = hessian @ step
            hessian = hessian + np.outer(change, change) / (change @ step) - np.outer(pushed, pushed) / (pushed @ step)
        x, value, gradient, length = (
            (x + step, tried, slope, 1.0) if tried < value else (x, value, gradient, length / 2)
        )
    return search._replace(position=x, value=value, gradient=gradient, converged=converged)
