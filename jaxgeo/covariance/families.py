"""The isotropic families. In each, h is the distance divided by `range`."""

from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.declarations import Declaration
from jaxgeo.core.geometry.distance import safe_sqrt, squared_distance
from jaxgeo.core.numerics.special import HALF_INTEGER, log, matern
from jaxgeo.covariance.base import RANGE, SILL, SMOOTHNESS, Covariance, Scalar


class Isotropic(Covariance):
    """sill · ρ(distance / range)."""

    sill: Scalar = SILL.field()
    range: Scalar = RANGE.field()

    @abstractmethod
    def correlation(self, h: Array) -> Array:
        """ρ(h)."""

    def _series(self) -> tuple[Scalar, Scalar] | None:
        """The coefficients of h² and h⁴ in ρ about zero, if the field is smooth. One that does not exist is 0."""
        return None

    def continuous(self, a: Array, b: Array) -> Array:
        return self._at_squares(squared_distance(a, b))

    def _at_squares(self, squares: Array) -> Array:
        """The covariance at these squared distances."""
        rho = self.correlation(safe_sqrt(squares) / self.range)
        if series := self._series():
            # A distance has no derivative at zero lag, where a smooth covariance has. Its series supplies them.
            near = jnp.where(squares == 0, squares, 0) / self.range**2
            rho += near * (series[0] + near * series[1])
        return self.sill * rho

    @property
    def is_stationary(self) -> bool:
        return type(self).continuous is Isotropic.continuous


class Exponential(Isotropic):
    """ρ(h) = exp(−h).

    Examples:
        >>> print(jg.covariance.Exponential(1, 100).variogram([100, 300]))
        [0.632 0.95 ]
    """

    def correlation(self, h: Array) -> Array:
        return jnp.exp(-h)


class Gaussian(Isotropic):
    """ρ(h) = exp(−h²).

    Examples:
        >>> print(jg.covariance.Gaussian(1, 100).variogram([100, 173]))
        [0.632 0.95 ]
    """

    def correlation(self, h: Array) -> Array:
        return jnp.exp(-(h**2))

    def _series(self) -> tuple[Scalar, Scalar]:
        return -1.0, 0.5


class Spherical(Isotropic):
    """ρ(h) = 1 − 3h/2 + h³/2 up to h = 1, and 0 beyond.

    Examples:
        >>> print(jg.covariance.Spherical(1, 100).variogram([40, 100]))
        [0.568 1.   ]
    """

    def correlation(self, h: Array) -> Array:
        h = jnp.minimum(h, 1)
        return (1 - h) ** 2 * (1 + h / 2)

    @property
    def reach(self) -> float:
        return float(self.range)


class Cubic(Isotropic):
    """ρ(h) = 1 − 7h² + 35h³/4 − 7h⁵/2 + 3h⁷/4 up to h = 1, and 0 beyond: like the spherical, but smooth.

    Examples:
        >>> print(jg.covariance.Cubic(1, 100).variogram([50, 100]))
        [0.76 1.  ]
    """

    def correlation(self, h: Array) -> Array:
        h = jnp.minimum(h, 1)
        return (1 - h) ** 4 * (1 + h * (4 + h * (3 + 0.75 * h)))

    def _series(self) -> tuple[Scalar, Scalar]:
        return -7.0, 0.0

    @property
    def reach(self) -> float:
        return float(self.range)


class HoleEffect(Isotropic):
    """ρ(h) = sin(h) / h, which is lowest at h = 4.49. It is valid in up to three dimensions.

    Examples:
        >>> print(jg.covariance.HoleEffect(1, 100).variogram([100, 449]))
        [0.159 1.217]
    """

    def correlation(self, h: Array) -> Array:
        return jnp.sinc(h / jnp.pi)

    def _series(self) -> tuple[Scalar, Scalar]:
        return -1 / 6, 1 / 120


class Matern(Isotropic):
    """ρ(h) = 2^(1−ν) h^ν K_ν(h) / Γ(ν), with ν = `smoothness`.

    Examples:
        >>> print(jg.covariance.Matern(1, 100, smoothness=1.5).variogram([100, 474]))
        [0.264 0.95 ]
    """

    smoothness: Scalar = SMOOTHNESS.field(1.5)

    def correlation(self, h: Array) -> Array:
        return matern(self.smoothness, h)

    def _series(self) -> tuple[Scalar, Scalar]:
        first, second = (jnp.where(self.smoothness > k, self.smoothness - k, jnp.inf) for k in (1, 2))
        return -1 / (4 * first), 1 / (32 * first) / second


class HalfMatern(Isotropic):
    """A Matérn whose smoothness is no parameter, so that compiled code can use its closed form."""

    smoothness: float = eqx.field(static=True, default=0.5)

    def correlation(self, h: Array) -> Array:
        return matern(self.smoothness, h)

    def _series(self) -> tuple[Scalar, Scalar] | None:
        if (nu := self.smoothness) < 1:
            return None
        return -1 / (4 * (nu - 1)), 1 / (32 * (nu - 1) * (nu - 2)) if nu > 2 else 0.0

    def __repr__(self) -> str:
        return f"Matern({self._arguments()})"


def in_closed_form(model: Covariance) -> Covariance:
    """The same model, for computing with and not for differentiating."""

    def close(part: object) -> object:
        if type(part) is not Matern or not isinstance(part.smoothness, float) or part.smoothness not in HALF_INTEGER:
            return part
        # Unflattening passes over the checks, which a template with no values yet would fail.
        return jax.tree.unflatten(jax.tree.structure(HalfMatern(1.0, 1.0, part.smoothness)), [part.sill, part.range])

    return jax.tree.map(close, model, is_leaf=lambda part: type(part) is Matern)


class PoweredExponential(Isotropic):
    """ρ(h) = exp(−h^power), with 0 < power ≤ 2.

    Examples:
        >>> print(jg.covariance.PoweredExponential(1, 100, power=0.5).variogram([100, 900]))
        [0.632 0.95 ]
    """

    power: Scalar = Declaration((0.0, 2.0), bounds=(0.05, 2.0), uniform=(0.0, 2.0)).field(1.5)

    def _series(self) -> tuple[Scalar, Scalar]:
        return -1.0 * (self.power == 2), 0.5 * (self.power == 2)

    def correlation(self, h: Array) -> Array:
        # The inner `where` keeps log 0 out of the gradient.
        return jnp.where(h == 0, 1, jnp.exp(-jnp.exp(self.power * log(jnp.where(h == 0, 1, h)))))


class RationalQuadratic(Isotropic):
    """ρ(h) = (1 + h²)^−shape.

    Examples:
        >>> print(jg.covariance.RationalQuadratic(1, 100, shape=1).variogram([100, 300]))
        [0.5 0.9]
    """

    shape: Scalar = Declaration(bounds=(0.02, 100)).field(1.0)

    def _series(self) -> tuple[Scalar, Scalar]:
        return -self.shape, self.shape * (self.shape + 1) / 2

    def correlation(self, h: Array) -> Array:
        return jnp.exp(-self.shape * log(1 + h**2))


FAMILIES: dict[str, type[Isotropic]] = {
    "exponential": Exponential,
    "spherical": Spherical,
    "gaussian": Gaussian,
    "matern": Matern,
    "powered_exponential": PoweredExponential,
    "rational_quadratic": RationalQuadratic,
    "cubic": Cubic,
    "hole_effect": HoleEffect,
}
