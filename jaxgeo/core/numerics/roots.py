"""Roots of many increasing functions at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def increasing_root(
    function: Callable[[Array], Array], low: Array, high: Array, start: Array, tolerance: Array | None = None
) -> Array:
    """Solve function(x) = 0 elementwise within brackets, by Newton steps that fall back on bisection.

    The search ends with a step below `tolerance`. Gradients follow from the implicit function theorem.
    """
    low, high, start = jax.lax.stop_gradient((low, high, start))
    if tolerance is None:
        # Newton's method doubles the digits, so a step this small leaves an error near rounding.
        tolerance = jnp.finfo(start.dtype).eps ** 0.6 * (high - low)
    enough = jax.lax.stop_gradient(tolerance) + 4 * jnp.spacing(jnp.abs(start))

    def solve(f: Callable[[Array], Array], x: Array) -> Array:
        def step(state: tuple) -> tuple:
            x, low, high, last, count = state
            value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
            low = jnp.where(value < 0, x, low)
            high = jnp.where(value > 0, x, high)
            newton = x - value / slope
            good = (newton >= low) & (newton <= high) & (jnp.abs(newton - x) <= 0.9 * last)
            new = jnp.where(good, newton, (low + high) / 2)
            new = jnp.where((value == 0) | (last <= enough), x, new)
            return new, low, high, jnp.abs(new - x), count + 1

        def unfinished(state: tuple) -> Array:
            *_, last, count = state
            return (last > enough).any() & (count < 200)

        state = (x, low, high, 2 * (high - low), 0)  # ends with the length of the last step, and the count of steps
        return jax.lax.while_loop(unfinished, step, state)[0]

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope > 0, slope, jnp.inf)

    return jax.lax.custom_root(function, jnp.clip(start, low, high), solve, divide)
