"""The eight radial basis functions, each as a function of distance δ and the parameter η."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.geometry.distance import safe_sqrt
from jaxgeo.core.messages import check_choice
from jaxgeo.core.numerics.special import horner, log

# Two kernels need the Bessel function K₀ and the exponential integral E₁. Near zero these cancel against a logarithm,
# so power series are used up to 2. Beyond that, each is e⁻ˣ times a smooth function of log x, and past 40 it is smaller
# than the rounding error.
_SWITCH = 2.0
_NEGLIGIBLE = 40.0
_CENTRE = math.log(_NEGLIGIBLE * _SWITCH) / 2
_HALF = math.log(_NEGLIGIBLE / _SWITCH) / 2
_ORDERS = np.arange(1, 25)
# The coefficients of the series for ln u + E₁(u) + γ, and of the two series in x²/4 that make up K₀(x).
_EIN = (-1.0) ** (_ORDERS + 1) / (_ORDERS * special.factorial(_ORDERS))
_I0 = 1 / special.factorial(_ORDERS[:13]) ** 2
_HARMONIC = _I0 * np.cumsum(1 / _ORDERS[:13])


def _tail(scaled: Callable) -> np.ndarray:
    """The coefficients of a polynomial in rescaled log x that approximates `scaled`, eˣ K₀ or eˣ E₁, from 2 to 40."""
    return Chebyshev.interpolate(lambda t: scaled(np.exp(_CENTRE + _HALF * t)), 22).convert(kind=Polynomial).coef


_K0_TAIL = _tail(special.k0e)
_E1_TAIL = _tail(lambda x: np.exp(x) * special.exp1(x))


def _log(x: Array) -> Array:
    """The logarithm of x, taken as 0 at x = 0, where every caller multiplies it by zero."""
    return log(jnp.where(x == 0, 1, x))


def _decaying(coefficients: np.ndarray, x: Array, log_x: Array) -> Array:
    """K₀(x) or E₁(x) for x beyond 2, from the coefficients that `_tail` gave."""
    return jnp.exp(-x) * horner(coefficients, jnp.clip((log_x - _CENTRE) / _HALF, -1, 1))


def _tension_spline(delta: Array, eta: Array) -> Array:
    """The spline with tension: ln(x/2) + K₀(x) + γ, where x = ηδ and γ is Euler's constant."""
    x = eta * delta
    log_x = _log(x)
    level = log_x + (np.euler_gamma - math.log(2))
    quarter = jnp.minimum(x, _SWITCH) ** 2 / 4
    series = quarter * (horner(_HARMONIC, quarter) - level * horner(_I0, quarter))
    return jnp.where(x < _SWITCH, series, level + _decaying(_K0_TAIL, x, log_x))


def _regularised_spline(delta: Array, eta: Array) -> Array:
    """The completely regularised spline: ln u + E₁(u) + γ, where u = (ηδ/2)² and γ is Euler's constant."""
    u = (eta * delta / 2) ** 2
    log_u = _log(u)
    small = jnp.minimum(u, _SWITCH)
    return jnp.where(u < _SWITCH, small * horner(_EIN, small), log_u + np.euler_gamma + _decaying(_E1_TAIL, u, log_u))


class RadialKernel(NamedTuple):
    """One kernel φ(δ, η), with the facts about it that tuning needs."""

    code: str  # the abbreviation that the R package geospt uses
    function: Callable[..., Array]
    power: int  # η has the units of distance to this power
    sign: int  # the sign of a ρ that smooths: −1 if the kernel is conditionally negative definite
    # The exponents (a, b, c, d) that say how much φ varies over a distance δ. Let x be δ divided by the length that η
    # implies. Then φ varies by about δᵃ xᵇ if x is small, and δᵃ xᶜ if it is large, in both cases times |log x|ᵈ.
    variation: tuple[int, int, int, int]


KERNELS = {
    "multiquadric": RadialKernel("M", lambda delta, eta: safe_sqrt(eta**2 + delta**2), 1, -1, (1, 1, 0, 0)),
    "inverse_multiquadric": RadialKernel("IM", lambda delta, eta: 1 / jnp.sqrt(eta**2 + delta**2), 1, 1, (-1, 3, 1, 0)),
    "tension_spline": RadialKernel("ST", _tension_spline, -1, -1, (0, 2, 0, 1)),
    "completely_regularized_spline": RadialKernel("CRS", _regularised_spline, -1, -1, (0, 2, 0, 0)),
    "thin_plate_spline": RadialKernel(
        "TPS", lambda delta, eta: (eta * delta) ** 2 * _log(eta * delta), -1, 1, (0, 2, 2, 1)
    ),
    "exponential": RadialKernel("EXPON", lambda delta, eta: jnp.exp(-eta * delta), -1, 1, (0, 1, 0, 0)),
    "gaussian": RadialKernel("GAU", lambda delta, eta: jnp.exp(-eta * delta**2), -2, 1, (0, 2, 0, 0)),
    "trigonometric": RadialKernel("TRI", lambda delta, eta: jnp.sin(eta * delta), -1, -1, (0, 1, 0, 0)),
}
# The kernels that are compared by default. They are definite under any trend, and can be rough. The others often fit
# the sites better than the ground between them.
AUTOMATIC = ("exponential", "tension_spline", "multiquadric")
_ALIASES = {entry.code.lower(): name for name, entry in KERNELS.items()} | {
    "multiquadratic": "multiquadric",
    "inverse_multiquadratic": "inverse_multiquadric",
    "spline_with_tension": "tension_spline",
    "completely_regularised_spline": "completely_regularized_spline",
    "thin_plate": "thin_plate_spline",
}


def full_name(name: str) -> str:
    """The key in `KERNELS` for a kernel's name, code or other spelling. An unknown name raises an error."""
    plain = str(name).lower().replace(" ", "_").replace("-", "_")
    found = _ALIASES.get(plain, plain if plain in KERNELS else name)
    check_choice("kernel", found, [*KERNELS, *(entry.code for entry in KERNELS.values())])
    return found


def kernel(name: str, distance: Numeric, eta: Numeric) -> Array:
    """The values φ(distance) of a radial kernel.

    Args:
        name: the kernel's full name, or its code, as in `fit`.
        distance: a distance, or an array of them.
        eta: the kernel's parameter η.

    Examples:
        >>> round(float(jg.rbf.kernel("TPS", 105**0.5, eta=0.5)), 3)
        42.888
    """
    distance = jnp.asarray(distance)
    return KERNELS[full_name(name)].function(distance.astype(jnp.result_type(distance, float)), eta)
