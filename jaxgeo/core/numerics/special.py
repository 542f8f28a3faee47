"""Special functions: polynomials, a quick logarithm, the Bessel function K and the Matérn correlation.

The last two take any real order, and can be differentiated in both the argument and the order.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxgeo.core.arrays import AnyArray, Numeric, precise

# So many nodes keep the trapezoid rule's step under 0.16 down to x = 1e-8, which resolves the peak at order 20.
_NODES = 160
_NEGLIGIBLE = 40.0  # e⁻⁴⁰ is below the rounding error of a double


def _nested(coefficients: AnyArray | Sequence[Numeric], x: Array) -> Array:
    """Evaluate a polynomial by Horner's rule, from its coefficients with the constant first."""
    total: PyTree = jax.lax.full_like(x, coefficients[-1]) if np.ndim(coefficients[-1]) == 0 else coefficients[-1]
    for coefficient in coefficients[-2::-1]:  # lax traces several times as fast as the operators do
        total = jax.lax.add(jax.lax.mul(total, x), coefficient)
    return total


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _constant_polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    return _nested(np.array(coefficients, x.dtype), x)


@_constant_polynomial.defjvp
def _polynomial_jvp(coefficients: tuple[float, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    slopes = tuple(power * c for power, c in enumerate(coefficients))[1:] or (0.0,)
    return _constant_polynomial(coefficients, *primals), _constant_polynomial(slopes, *primals) * tangents[0]


def horner(coefficients: AnyArray | Sequence[Numeric], x: Array) -> Array:
    """The polynomial with these coefficients, the constant first. Unlike `jnp.polyval`, it fuses into one loop."""
    x = jnp.asarray(x)
    if isinstance(coefficients, np.ndarray | tuple):
        return _constant_polynomial(tuple(map(float, coefficients)), x)
    return _nested(coefficients, x)


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm, to within two roundings. It vectorises, whereas XLA's calls the C library for each double."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2ᵉm with m between √½ and √2, and log m = 2 atanh((m − 1)/(m + 1)).
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - int(np.float64(0.5**0.5).view(np.int64))) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    s = (mantissa - 1) / (mantissa + 1)
    value = exponent.astype(jnp.int32) * jnp.float64(math.log(2)) + s * horner(2 / np.arange(1, 22, 2), s * s)
    is_ordinary = (x > 0) & (x < jnp.inf)
    return jnp.where(is_ordinary, value, jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x)))


log.defjvps(lambda dot, _, x: dot / x)


def _floating(*values: ArrayLike) -> list[Array]:
    dtype = jnp.result_type(*values, float)
    return [jnp.asarray(value, dtype) for value in values]


def _window(order: Array, x: Array) -> tuple[Array, Array]:
    """The range of t outside which exp(order·t − x cosh t) is negligible beside its peak."""
    peak = jnp.arcsinh(order / x)
    curvature = jnp.hypot(order, x)
    # A step u past the peak lowers the exponent by at least curvature·(cosh u − 1), and a step before it
    # by at least order·(u − 1).
    after = 2 * jnp.arcsinh(jnp.sqrt(_NEGLIGIBLE / (2 * curvature)))
    return jnp.maximum(peak - 1 - _NEGLIGIBLE / order, 0), peak + after


@jax.jit
@precise()
def log_scaled_bessel_k(order: ArrayLike, x: ArrayLike) -> Array:
    """The value log(eˣ K(x)) of the Bessel function K of this order, for x > 0.

    It applies the trapezoid rule to K(x) = ∫ exp(−x cosh t) cosh(order·t) dt over t > 0. The integrand is even and
    analytic, so the rule converges geometrically, at whole orders too.
    """
    order, x = jnp.broadcast_arrays(*_floating(order, x))
    order = jnp.abs(order)
    low, high = _window(*jax.lax.stop_gradient((order, x)))
    step = (high - low) / (_NODES - 1)
    t = low[..., None] + step[..., None] * jnp.arange(_NODES, dtype=x.dtype)
    rise = order[..., None] * t
    half = jnp.exp(t / 2)
    exponent = rise - x[..., None] * (half - 1 / half) ** 2 / 2
    top = jax.lax.stop_gradient(order * jnp.arcsinh(order / x) - order**2 / (jnp.hypot(order, x) + x))
    terms = jnp.exp(exponent - top[..., None]) * (1 + jnp.exp(-2 * rise))
    return top + jnp.log((terms.sum(axis=-1) - terms[..., 0] / 2) * step / 2)


def bessel_k(order: ArrayLike, x: ArrayLike) -> Array:
    """The modified Bessel function of the second kind, K. JAX can differentiate it in both arguments.

    Args:
        order: any real order, or an array of them.
        x: the positive values at which to evaluate it.

    Returns:
        The function's values, in the shape to which `order` and `x` broadcast.

    Examples:
        >>> round(float(jg.covariance.bessel_k(0.5, 1.0)), 4)  # √(π/2) / e
        0.4611
    """
    return jnp.exp(log_scaled_bessel_k(order, x) - x)


# The Matérn correlation is interpolated in log x, by a polynomial on each of a few equal pieces.
_SMALLEST = 1e-9
_LARGEST = 2000.0
_PIECES = 56
_DEGREE = 10
_WIDTH = math.log(_LARGEST / _SMALLEST) / _PIECES
_CHEBYSHEV = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))
_KNOTS = math.log(_SMALLEST) + _WIDTH * (np.arange(_PIECES) + (_CHEBYSHEV[:, None] + 1) / 2)
_TO_POWERS = np.linalg.inv(np.vander(_CHEBYSHEV))


def _log_scaled_matern(order: Array, log_x: Array) -> Array:
    """The value log(eˣ ρ(x)) of the Matérn correlation ρ, computed directly."""
    constant = (1 - order) * math.log(2) - gammaln(order)
    return constant + order * log_x + log_scaled_bessel_k(order, jnp.exp(log_x))


@precise()
def _interpolated(order: Array, log_x: Array) -> Array:
    """The value of `_log_scaled_matern` for one order, interpolated from a table of its values at `_KNOTS`."""
    values = _log_scaled_matern(order, jnp.asarray(_KNOTS, log_x.dtype))
    # The monomial basis amplifies rounding, so it is given only the variation within each piece.
    level = values[_DEGREE // 2]
    powers = (jnp.asarray(_TO_POWERS, log_x.dtype) @ (values - level)).at[-1].add(level)
    position = (log_x - math.log(_SMALLEST)) / _WIDTH
    piece = jnp.clip(position.astype(jnp.int32), 0, _PIECES - 1)
    local = 2 * (position - piece) - 1
    total = jnp.zeros_like(local)
    for coefficients in powers:
        total = total * local + coefficients.at[piece].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return total


@precise()
def _matern(order: Array, x: Array) -> Array:
    """The Matérn correlation, interpolated if there is one order and more values of x than the table has knots."""
    log_x = log(jnp.where(x == 0, 1, jnp.minimum(x, _LARGEST)))
    evaluate = _interpolated if order.ndim == 0 and x.size > _KNOTS.size else _log_scaled_matern
    below = jnp.minimum(log_x - math.log(_SMALLEST), 0)
    value = jnp.minimum(jnp.exp(evaluate(order, log_x - below) - jnp.maximum(x, _SMALLEST)), 1)
    # Nearer to zero than the table reaches, 1 − ρ follows its leading power of x.
    near = 1 - (1 - value) * jnp.exp(2 * jnp.minimum(order, 1) * below)
    return jnp.where(x == 0, 1, jnp.where(below < 0, near, value))


# Reverse mode through the table would scatter into it once per pair; two forward passes are much cheaper.
_matern_forward = jax.custom_jvp(_matern)
_matern_forward.defjvps(
    lambda dot, _, order, x: dot * jax.jvp(lambda v: _matern(v, x), (order,), (jnp.ones_like(order),))[1],
    lambda dot, _, order, x: dot * jax.jvp(lambda v: _matern(order, v), (x,), (jnp.ones_like(x),))[1],
)

# At these orders the correlation is exp(−x) times the polynomial with these coefficients.
HALF_INTEGER = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1.0, 1.0, 1 / 3)}


def matern(order: ArrayLike, x: ArrayLike) -> Array:
    """The Matérn correlation 2^(1−ν) x^ν K_ν(x) / Γ(ν) at x ≥ 0."""
    nu, x = _floating(order, x)
    if isinstance(order, float) and order in HALF_INTEGER:
        return horner(HALF_INTEGER[order], x) * jnp.exp(-x)
    return _matern_forward(nu, x)
