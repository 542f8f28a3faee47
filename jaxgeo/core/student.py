"""Student's t distribution for many values that share their degrees of freedom."""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import stdtr

from jaxgeo.core.special import horner, log

_LARGEST = 1e100


@cache
def _series(dof: int) -> tuple[float, np.ndarray]:
    """A width c, and the polynomial P for which F(t) = ½ + w·P(2w² − 1), with w = tan(arctan(t/c)/2).

    For whole degrees of freedom F is analytic in w up to both ends, so few terms give 1e-11.
    """
    width = min(dof, 16) ** 0.5

    def ratio(u: np.ndarray) -> np.ndarray:
        w = np.sqrt((u + 1) / 2)
        return (stdtr(dof, width * 2 * w / (1 - w * w)) - 0.5) / w

    return width, Chebyshev.interpolate(ratio, 48).trim(2e-12).convert(kind=Polynomial).coef


def cdf(t: Array, dof: int) -> Array:
    """Within 1e-10, at a hundredth of the cost of the incomplete beta function."""
    width, coefficients = _series(dof)
    largest = min(_LARGEST, float(jnp.finfo(t.dtype).max) ** 0.4)
    t = jnp.clip(t, -largest, largest)
    w = t / (width + jnp.sqrt(width**2 + t * t))
    return 0.5 + w * horner(coefficients, 2 * w * w - 1)


def density(t: Array, dof: int) -> Array:
    constant = math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - math.log(dof * math.pi) / 2
    return jnp.exp(constant - (dof + 1) / 2 * log(1 + t * t / dof))
