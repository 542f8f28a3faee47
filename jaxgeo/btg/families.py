"""BTG's transforms g(z, λ) and correlation functions K(distance, θ), with the default priors of θ."""

import math
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.compilation import code_changes
from jaxgeo.core.geometry.distance import distance
from jaxgeo.core.numerics.special import horner, log
from jaxgeo.covariance import Covariance, Matern, PoweredExponential, RationalQuadratic, Spherical

Function: TypeAlias = str | Callable
"""A family's name, or a JAX function of the user's own."""
_SERIES = 1 / np.array([math.factorial(k) for k in range(1, 12)], dtype=float)


def _power(log_z: Array, power: Numeric) -> Array:
    """Compute (z^λ − 1)/λ from log z. A series replaces the formula where λ log z is near zero."""
    x = power * log_z
    small = jnp.abs(x) < 0.1
    return jnp.where(
        small, log_z * horner(_SERIES, jnp.where(small, x, 0)), (jnp.exp(x) - 1) * (1 / jnp.where(power == 0, 1, power))
    )


def box_cox(z: Numeric, power: Numeric) -> Array:
    """The Box–Cox transform (z^λ − 1)/λ, which is smooth through its limit log z at λ = 0.

    Args:
        z: positive values.
        power: the power λ, which is broadcast against `z`.

    Examples:
        >>> print(jg.btg.box_cox(4.0, jnp.array([0.0, 0.5, 1.0])))
        [1.386 2.    3.   ]
    """
    return _power(jnp.log(z), power)


def yeo_johnson(z: Numeric, power: Numeric) -> Array:
    """The transform of Yeo and Johnson (2000), which takes values of either sign.

    For z ≥ 0 it is the Box–Cox transform of 1 + z. For z < 0 it is minus that of 1 − z, with the power 2 − λ.

    Args:
        z: any values.
        power: the power λ, which is broadcast against `z`.

    Examples:
        >>> print(jg.btg.yeo_johnson(jnp.array([-3.0, 0.0, 3.0]), 0.5))
        [-4.667  0.     2.   ]
    """
    sign = jnp.where(z < 0, -1, 1)
    return sign * _power(jnp.log1p(sign * z), jnp.where(z < 0, 2 - power, power))


TRANSFORMS: dict[str, Callable] = {"box_cox": box_cox, "yeo_johnson": yeo_johnson}


def by_log_distance(log_d: Array, theta: Array) -> Array:
    """The correlation `by_rate` from log distances, which many values of θ can then share."""
    return jnp.exp(-theta[0] * jnp.exp(theta[1] * log_d))


def by_rate(d: Array, theta: Array) -> Array:
    """The powered exponential correlation θ₁^(d^θ₂), with the rate −log θ₁ as its first parameter.

    θ₁ itself underflows where the range is a small part of the area.
    """
    return PoweredExponential(1.0, 1.0, theta[1]).correlation(d * theta[0] ** (1 / theta[1]))


CORRELATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "powered_exponential": lambda d, theta: by_rate(d, jnp.stack([-log(theta[0]), theta[1]])),
    "matern": lambda d, theta: Matern(1.0, 1.0, theta[1]).correlation(d / theta[0]),
    "rational_quadratic": lambda d, theta: RationalQuadratic(1.0, 1.0, theta[1]).correlation(d / theta[0]),
    "spherical": lambda d, theta: Spherical(1.0, 1.0).correlation(d / theta[0]),
}


def paper_priors(correlation: str) -> dict[str, dist.Distribution]:
    """The priors of θ in Bindel, De Oliveira and Kedem (1997), which are the defaults."""
    if correlation == "powered_exponential":
        return {"theta1": dist.Uniform(0.0, 1.0), "theta2": dist.Uniform(0.0, 2.0)}
    # The paper takes θ = −log θ̃ with θ̃ uniform on (0, 1), which is a standard exponential.
    return {name: dist.Exponential(1.0) for name in ("theta1", "theta2")[: 1 if correlation == "spherical" else 2]}


def notice_edited_functions(transform: Function, correlation: Function, thetas: int) -> None:
    """Make sure that no compiled code holds an older version of a function that the user has written."""
    for function, parameters in ((transform, np.float64(0)), (correlation, np.zeros(thetas))):
        if callable(function):
            code_changes.drop_stale_programs([function], function, np.zeros(3), parameters)


class Correlation(Covariance):
    """A covariance of unit variance, of which a nugget has a `share` and the correlation `function` the rest."""

    theta: Array
    share: Array
    unit: Numeric
    function: Callable[[Array, Array], Array] = eqx.field(static=True)

    def continuous(self, a: Array, b: Array) -> Array:
        return (1 - self.share) * self.function(distance(a, b) / self.unit, self.theta)

    @property
    def nugget(self) -> Array:
        return self.share
