"""The incomplete gamma and beta functions as logarithms of both tails, with derivatives in every argument.

JAX's own functions underflow far out in a tail, and lack some derivatives in the shape parameters. These use the
continued fractions 8.9.1, 8.9.2 and 8.17.22 of the NIST Digital Library of Mathematical Functions.
"""

from collections.abc import Callable
from functools import wraps

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln

from jaxgeo.core.arrays import Numeric

Tails = tuple[Array, Array]  # the logarithms of the probability up to a value, and of that above it
_MOST_TERMS = 5000


def as_floats(*values: Numeric) -> list[Array]:
    """The values as arrays of one shape and one floating type."""
    dtype = jnp.result_type(float, *values)
    return jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in values))


def elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Let an elementwise function that holds a while loop be differentiated in reverse mode too."""
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        total = jnp.zeros_like(value := wrapped(*primals))
        for index, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                # If a shape parameter is a whole number, the continued fraction ends early but its derivative does not.
                # So the shapes, which are all the arguments but the last, are moved slightly.
                at = [x * (1 + 1e-8) for x in primals[:-1]] + [primals[-1]]
                axis = [jnp.full_like(x, own == index) for own, x in enumerate(primals)]
                total += jax.jvp(function, at, axis)[1] * tangent
        return value, total

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wraps(function)(lambda *values: wrapped(*as_floats(*values)))


def _log_fraction(terms: Callable[[Array], tuple[Array, Array]], like: Array) -> Array:
    """The log of 1 / (1 + d₁ / (1 + d₂ / ...)) by Lentz's method. `terms(m)` gives the d numbered 2m + 1 and 2m + 2."""
    limits = jnp.finfo(like.dtype)

    def away_from_zero(x: Array) -> Array:
        return jnp.where(jnp.abs(x) < limits.tiny**0.25, limits.tiny**0.25, x)

    def step(state: tuple) -> tuple:
        m, value, upper, lower, _ = state
        before = value
        for term in terms(m):
            lower = 1 / away_from_zero(1 + term * lower)
            upper = away_from_zero(1 + term / upper)
            value *= upper * lower
        return m + 1, value, upper, lower, (jnp.abs(value / before - 1) > 20 * limits.eps).any()

    ones = jnp.ones_like(like)
    first = jnp.zeros((), like.dtype), ones, ones, 0 * ones, True
    return -jnp.log(jax.lax.while_loop(lambda state: state[4] & (state[0] < _MOST_TERMS), step, first)[1])


def complement(log_probability: Array) -> Array:
    """The value log(1 − p), from log p. It stays finite, so that it spoils no gradient."""
    return jnp.log(-jnp.expm1(jnp.minimum(log_probability, -(jnp.finfo(log_probability.dtype).tiny ** 0.5))))


def both_tails(is_lower: Array, tail: Array) -> Tails:
    """The logarithms of both tails, from that of one."""
    return jnp.where(is_lower, tail, complement(tail)), jnp.where(is_lower, complement(tail), tail)


@elementwise
def _gamma_tail(a: Array, log_x: Array) -> Array:
    """The log of a gamma variable's lower tail if x is below a + 1, and otherwise of its upper tail."""
    x = jnp.exp(log_x)
    is_lower = x < a + 1
    beyond = jnp.maximum(x, 1)

    def terms(m: Array) -> tuple[Array, Array]:
        k = a + 2 * m + 1
        odd = jnp.where(is_lower, -(a + m) * x / ((k - 1) * k), (m + 1 - a) / beyond)
        return odd, (m + 1) * jnp.where(is_lower, x / (k * (k + 1)), 1 / beyond)

    return a * log_x - x - gammaln(a) - jnp.where(is_lower, jnp.log(a), log_x) + _log_fraction(terms, x)


def gamma_tails(shape: Numeric, log_x: Numeric) -> Tails:
    """The log tails of a gamma variable with unit scale, at exp(log_x)."""
    shape, log_x = as_floats(shape, jnp.minimum(log_x, 80))
    return both_tails(jnp.exp(log_x) < shape + 1, _gamma_tail(shape, log_x))


@elementwise
def _beta_tail(a: Array, b: Array, logit: Array) -> Array:
    """The log of a beta variable's lower tail, by a continued fraction that converges quickly below the mean."""
    x = jax.nn.sigmoid(logit)

    def terms(m: Array) -> tuple[Array, Array]:
        k = a + 2 * m + 1
        return -(a + m) * (a + b + m) * x / ((k - 1) * k), (m + 1) * (b - m - 1) * x / (k * (k + 1))

    powers = a * jax.nn.log_sigmoid(logit) + b * jax.nn.log_sigmoid(-logit)
    return powers - jnp.log(a) - log_beta(a, b) + _log_fraction(terms, x)


def beta_tails(a: Numeric, b: Numeric, logit: Numeric) -> Tails:
    """The log tails of a beta variable, at the value that has this logit."""
    a, b, logit = as_floats(a, b, logit)
    is_lower = logit < jnp.log((a + 1) / (b + 1))
    mirrored = jnp.where(is_lower, a, b), jnp.where(is_lower, b, a), jnp.where(is_lower, logit, -logit)
    return both_tails(is_lower, _beta_tail(*mirrored))


def log_beta(a: Numeric, b: Numeric) -> Array:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def tails_on_support(tails: Tails, is_below: Array, is_above: Array | bool = False) -> Tails:
    """The log tails, corrected where a value lies below the whole support, or at or above its top."""
    lower, upper = tails
    return (
        jnp.where(is_below, -jnp.inf, jnp.where(is_above, 0, lower)),
        jnp.where(is_below, 0, jnp.where(is_above, -jnp.inf, upper)),
    )
