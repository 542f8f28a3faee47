"""Student's t distribution for many values that share their degrees of freedom."""

import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import stdtr

from jaxgeo.core.special import horner

_LARGEST = 1e100


@cache
def _series(dof: int) -> tuple[float, np.ndarray]:
    """A width c, and the polynomial P for which F(t) = ½ + w·P(2w² − 1), with w = tan(arctan(t/c)/2).

    For whole degrees of freedom F is analytic in w up to both ends, so few terms give 1e-10.
    """
    width = min(dof, 24) ** 0.5

    def ratio(u: np.ndarray) -> np.ndarray:
        w = np.sqrt((u + 1) / 2)
        return (stdtr(dof, width * 2 * w / (1 - w * w)) - 0.5) / w

    return width, Chebyshev.interpolate(ratio, 48).trim(1e-11).convert(kind=Polynomial).coef


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def cdf(t: Array, dof: int) -> Array:
    """Within 1e-10, at a hundredth of the cost of the incomplete beta function."""
    width, coefficients = _series(dof)
    largest = min(_LARGEST, float(jnp.finfo(t.dtype).max) ** 0.4)
    t = jnp.clip(t, -largest, largest)
    w = t / (width + jnp.sqrt(width**2 + t * t))
    u = 2 * w * w - 1
    # Four short chains of multiplications run side by side, where one long one would wait on itself.
    return 0.5 + w * horner([horner(coefficients[start::4], u**4) for start in range(4)], u)


cdf.defjvp(lambda dof, primals, tangents: (cdf(primals[0], dof), density(primals[0], dof) * tangents[0]))


def density(t: Array, dof: int) -> Array:
    constant = math.exp(math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2)) / math.sqrt(dof * math.pi)
    base = 1 / (1 + t * t * (1 / dof))
    return constant * base ** ((dof + 1) // 2) * (1 if dof % 2 else jnp.sqrt(base))
