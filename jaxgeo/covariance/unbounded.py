"""Variograms with no sill, and the means to krige with them.

Such a variogram γ has no covariance. But −γ serves as one for any combination of values whose weights sum to zero, as
the errors of ordinary and universal kriging do. Adding a constant to −γ changes no such result. A large enough constant
makes its matrices positive definite within a ball (Gneiting 2000), so that the usual solvers can be used.
"""

from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.declarations import Declaration
from jaxgeo.core.geometry.distance import distance
from jaxgeo.core.numerics.special import log
from jaxgeo.covariance.anisotropy import Anisotropic
from jaxgeo.covariance.base import Covariance, Scalar, nested_models


class Unbounded(Covariance):
    """The base class of variograms γ with no sill. Their `continuous` is −γ."""

    @abstractmethod
    def ceiling(self, radius: Scalar) -> Scalar:
        """A constant c for which c − γ is a covariance within a ball of this radius, in up to four dimensions."""

    @property
    def is_stationary(self) -> bool:
        return True


class Linear(Unbounded):
    """The linear variogram γ = slope · distance, which has no sill.

    Examples:
        >>> print(jg.covariance.Linear(2.0).variogram([1, 10]))
        [ 2. 20.]
    """

    slope: Scalar = Declaration(unit="slope").field()

    def continuous(self, a: Array, b: Array) -> Array:
        return -self.slope * distance(a, b)

    def ceiling(self, radius: Scalar) -> Scalar:
        return 4 * self.slope * radius


class Power(Unbounded):
    """The power variogram γ = scale · distance^exponent, with 0 < exponent < 2. It has no sill.

    Examples:
        >>> print(jg.covariance.Power(2.0, 0.5).variogram([1, 9]))
        [2. 6.]
    """

    scale: Scalar = Declaration(unit="slope").field()
    exponent: Scalar = Declaration((0.0, 2.0), bounds=(0.02, 1.98), start=1.0).field(1.0)

    def __check_init__(self) -> None:
        if not isinstance(self.exponent, jax.core.Tracer) and self.exponent == 2:
            raise ValueError("The exponent of Power must be below 2, at which the field is a plane. Add a trend.")

    def continuous(self, a: Array, b: Array) -> Array:
        h = distance(a, b)
        # The inner `where` keeps log 0 out of the gradient.
        return -self.scale * jnp.where(h == 0, 0, jnp.exp(self.exponent * log(jnp.where(h == 0, 1, h))))

    def ceiling(self, radius: Scalar) -> Scalar:
        return 4 * self.scale * radius**self.exponent / (2 - self.exponent)


UNBOUNDED: dict[str, type[Unbounded]] = {"linear": Linear, "power": Power}


class _Lowered(Covariance):
    """The covariance level − γ, which stands in for a variogram γ with no sill."""

    base: Covariance
    level: Scalar

    def continuous(self, a: Array, b: Array) -> Array:
        return self.level + self.base.continuous(a, b)

    @property
    def is_stationary(self) -> bool:
        return True


def lacks_sill(model: Covariance) -> bool:
    return any(isinstance(part, Unbounded) for part in nested_models(model))


def check_sill(model: Covariance, what: str, remedy: str = "Use a family with a sill, such as Exponential.") -> None:
    """Raise an error if the model has no sill. `what` names the feature that needs one."""
    if lacks_sill(model):
        raise ValueError(f"{what} needs a covariance, and {model} is a variogram with no sill. {remedy}")


def _within_ball(model: Covariance, radius: Scalar) -> Covariance:
    """Replace each variogram with no sill by a covariance that is valid within a ball of this radius."""

    def lowered(part: object) -> object:
        if isinstance(part, Unbounded):
            return _Lowered(part, part.ceiling(radius))
        if isinstance(part, Anisotropic):
            stretch = (1 + part.ratio**-2 + part.vertical_ratio**-2) ** 0.5
            return eqx.tree_at(lambda own: own.base, part, _within_ball(part.base, radius * stretch))
        return part

    return jax.tree.map(lowered, model, is_leaf=lambda part: isinstance(part, Unbounded | Anisotropic | _Lowered))


def as_positive_definite(model: Covariance, sites: AnyArray) -> Covariance:
    """An equivalent model whose matrices are positive definite among the sites, and well beyond them.

    A constant is added to each variogram with no sill. A model with a sill is unchanged.
    """
    if not lacks_sill(model):
        return model
    places = sites[:, :-1] if model.responses else sites
    diameter = ((places.max(axis=0) - places.min(axis=0)) ** 2).sum() ** 0.5
    # At a single site any constant will do.
    return _within_ball(model, jax.lax.stop_gradient(diameter + (diameter == 0)))
