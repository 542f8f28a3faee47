"""The isotropic covariance families, such as the exponential and the Matérn.

Each is sill · ρ(h), where ρ is the family's correlation function and h is the distance divided by `range`.
"""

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
    """A covariance that depends only on distance: sill · ρ(distance / range). Subclasses define ρ."""

    sill: Scalar = SILL.field()
    range: Scalar = RANGE.field()

    @abstractmethod
    def correlation(self, h: Array) -> Array:
        """The correlation ρ(h), where h is the distance divided by the range."""

    def _series(self) -> tuple[Scalar, Scalar] | None:
        """The coefficients of h² and h⁴ in the Taylor series of ρ at zero, or None if the field is not smooth.

        A coefficient that does not exist is given as 0.
        """
        return None

    def continuous(self, a: Array, b: Array) -> Array:
        return self._at_squares(squared_distance(a, b))

    def _at_squares(self, squares: Array) -> Array:
        """The covariance at these squared distances."""
        rho = self.correlation(safe_sqrt(squares) / self.range)
        if series := self._series():
            # At zero lag a smooth covariance has derivatives, but the distance has none. The Taylor series adds nothing
            # to the value there, and supplies the derivatives.
            near = jnp.where(squares == 0, squares, 0) / self.range**2
            rho += near * (series[0] + near * series[1])
        return self.sill * rho

    @property
    def is_stationary(self) -> bool:
        return type(self).continuous is Isotropic.continuous


class Exponential(Isotropic):
    """The exponential covariance, sill · exp(−h), where h = distance / range.

    Examples:
        >>> print(jg.covariance.Exponential(1, 100).variogram([100, 300]))
        [0.632 0.95 ]
    """

    def correlation(self, h: Array) -> Array:
        return jnp.exp(-h)


class Gaussian(Isotropic):
    """The Gaussian covariance, sill · exp(−h²), where h = distance / range.

    Examples:
        >>> print(jg.covariance.Gaussian(1, 100).variogram([100, 173]))
        [0.632 0.95 ]
    """

    def correlation(self, h: Array) -> Array:
        return jnp.exp(-(h**2))

    def _series(self) -> tuple[Scalar, Scalar]:
        return -1.0, 0.5


class Spherical(Isotropic):
    """The spherical covariance, sill · (1 − 3h/2 + h³/2), where h = distance / range. It is 0 beyond h = 1.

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
    """The cubic covariance, sill · (1 − 7h² + 35h³/4 − 7h⁵/2 + 3h⁷/4), where h = distance / range.

    Like the spherical it is 0 beyond h = 1, but its field is smooth.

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
    """The hole-effect covariance, sill · sin(h) / h, where h = distance / range.

    It oscillates about zero, and is lowest at h = 4.49. It is valid in up to three dimensions.

    Examples:
        >>> print(jg.covariance.HoleEffect(1, 100).variogram([100, 449]))
        [0.159 1.217]
    """

    def correlation(self, h: Array) -> Array:
        return jnp.sinc(h / jnp.pi)

    def _series(self) -> tuple[Scalar, Scalar]:
        return -1 / 6, 1 / 120


class Matern(Isotropic):
    """The Matérn covariance, sill · 2^(1−ν) h^ν K_ν(h) / Γ(ν), where h = distance / range and ν = `smoothness`.

    K_ν is the modified Bessel function of the second kind. A smoothness of 0.5 gives the exponential covariance.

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
    """A Matérn whose half-integer smoothness is a compile-time constant, so that its closed form can be used."""

    smoothness: float = eqx.field(static=True, default=0.5)

    def correlation(self, h: Array) -> Array:
        return matern(self.smoothness, h)

    def _series(self) -> tuple[Scalar, Scalar] | None:
        if (nu := self.smoothness) < 1:
            return None
        quadratic = -1 / (4 * (nu - 1))
        quartic = 1 / (32 * (nu - 1) * (nu - 2)) if nu > 2 else 0.0
        return quadratic, quartic

    def __repr__(self) -> str:
        return f"Matern({self._arguments()})"


def in_closed_form(model: Covariance) -> Covariance:
    """Replace each Matérn whose smoothness has a closed form, such as 1.5, by the quicker `HalfMatern`.

    The values are the same, but the smoothness is no longer a parameter and cannot be differentiated.
    """

    def close(part: object) -> object:
        if type(part) is not Matern or not isinstance(part.smoothness, float) or part.smoothness not in HALF_INTEGER:
            return part
        # Unflattening skips the constructor's checks, which would fail if the sill and range are still placeholders.
        return jax.tree.unflatten(jax.tree.structure(HalfMatern(1.0, 1.0, part.smoothness)), [part.sill, part.range])

    return jax.tree.map(close, model, is_leaf=lambda part: type(part) is Matern)


class PoweredExponential(Isotropic):
    """The powered exponential covariance, sill · exp(−h^power), where h = distance / range and 0 < power ≤ 2.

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
    """The rational quadratic covariance, sill · (1 + h²)^−shape, where h = distance / range.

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
