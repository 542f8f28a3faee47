"""The isotropic families. In each, h is the distance divided by `range`."""

from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.distance import distance
from jaxgeo.core.special import HALF_INTEGER, log, matern
from jaxgeo.covariance.base import Covariance, Scalar, check_parameter


class Isotropic(Covariance):
    """sill · ρ(distance / range)."""

    sill: Scalar
    range: Scalar

    def __check_init__(self) -> None:
        check_parameter(self, "sill", closed=True)
        check_parameter(self, "range")

    @abstractmethod
    def correlation(self, h: Array) -> Array:
        """ρ(h)."""

    def continuous(self, a: Array, b: Array) -> Array:
        return self.sill * self.correlation(distance(a, b) / self.range)

    @property
    def is_stationary(self) -> bool:
        return True


class Exponential(Isotropic):
    """ρ(h) = exp(−h)."""

    def correlation(self, h: Array) -> Array:
        return jnp.exp(-h)


class Gaussian(Isotropic):
    """ρ(h) = exp(−h²)."""

    def correlation(self, h: Array) -> Array:
        return jnp.exp(-(h**2))


class Spherical(Isotropic):
    """ρ(h) = 1 − 3h/2 + h³/2 up to h = 1, and 0 beyond."""

    def correlation(self, h: Array) -> Array:
        h = jnp.minimum(h, 1)
        return (1 - h) ** 2 * (1 + h / 2)

    @property
    def reach(self) -> float:
        return float(self.range)


class Cubic(Isotropic):
    """ρ(h) = 1 − 7h² + 35h³/4 − 7h⁵/2 + 3h⁷/4 up to h = 1, and 0 beyond: like the spherical, but smooth."""

    def correlation(self, h: Array) -> Array:
        h = jnp.minimum(h, 1)
        return (1 - h) ** 4 * (1 + h * (4 + h * (3 + 0.75 * h)))

    @property
    def reach(self) -> float:
        return float(self.range)


class HoleEffect(Isotropic):
    """ρ(h) = sin(h) / h, which is lowest at h = 4.49. It is valid in up to three dimensions."""

    def correlation(self, h: Array) -> Array:
        return jnp.sinc(h / jnp.pi)


class Matern(Isotropic):
    """ρ(h) = 2^(1−ν) h^ν K_ν(h) / Γ(ν), with ν = `smoothness`."""

    smoothness: Scalar = 1.5

    def __check_init__(self) -> None:
        check_parameter(self, "smoothness", high=100)

    def correlation(self, h: Array) -> Array:
        return matern(self.smoothness, h)


class HalfMatern(Isotropic):
    """A Matérn whose smoothness is no parameter, so that compiled code can use its closed form."""

    smoothness: float = eqx.field(static=True)

    def correlation(self, h: Array) -> Array:
        return matern(self.smoothness, h)


def in_closed_form(model: Covariance) -> Covariance:
    """The same model, for computing with and not for differentiating."""

    def close(part: object) -> object:
        if type(part) is not Matern or not isinstance(part.smoothness, float) or part.smoothness not in HALF_INTEGER:
            return part
        # Unflattening passes over the checks, which a template with no values yet would fail.
        return jax.tree.unflatten(jax.tree.structure(HalfMatern(1.0, 1.0, part.smoothness)), [part.sill, part.range])

    return jax.tree.map(close, model, is_leaf=lambda part: type(part) is Matern)


class PoweredExponential(Isotropic):
    """ρ(h) = exp(−h^power), with 0 < power ≤ 2."""

    power: Scalar = 1.5

    def __check_init__(self) -> None:
        check_parameter(self, "power", high=2)

    def correlation(self, h: Array) -> Array:
        # The inner `where` keeps log 0 out of the gradient.
        return jnp.where(h == 0, 1, jnp.exp(-jnp.exp(self.power * log(jnp.where(h == 0, 1, h)))))


class RationalQuadratic(Isotropic):
    """ρ(h) = (1 + h²)^−shape."""

    shape: Scalar = 1.0

    def __check_init__(self) -> None:
        check_parameter(self, "shape")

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
