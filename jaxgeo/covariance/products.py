"""Products and multiples of covariances."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.parameters import part, rescaled
from jaxgeo.covariance.base import SILL, Covariance, Scalar, Sum, bracketed, is_builtin, lacks_nugget, nested_models
from jaxgeo.covariance.unbounded import check_sill


class Constant(Covariance):
    """A covariance that equals `sill` between all points.

    If `model` is of a class of your own, `2 * model` becomes `Constant(2) * model`.

    Examples:
        >>> print(jg.covariance.Constant(2.0)(jnp.array([0.0, 50.0])))
        [[2. 2.]
         [2. 2.]]
    """

    sill: Scalar = SILL.field()

    def continuous(self, a: Array, b: Array) -> Array:
        return jnp.full(jnp.broadcast_shapes(a.shape, b.shape)[:-1], self.sill, a.dtype)

    @property
    def is_stationary(self) -> bool:
        return True


class Product(Covariance):
    """The product of two covariances, `first` and `second`. `a * b` makes one.

    Only the product of the two sills matters, so a fit keeps the sill of the second fixed.

    Examples:
        >>> damped = jg.covariance.Exponential(2, 500) * jg.covariance.HoleEffect(1, 50)
        >>> print(damped.variogram([100, 225]))
        [1.256 2.277]
    """

    first: Covariance
    second: Covariance = part(relative=True)

    def __check_init__(self) -> None:
        check_sill(self, "A product")
        alike = self.first.has_time == self.second.has_time and not (self.first.responses or self.second.responses)
        if not alike and not isinstance(self.first, Constant):
            raise ValueError(
                "Both factors of a product must describe one variable, in the same coordinates. For space times time "
                "use Separable(a, b), and for several variables Coregional(matrix, a * b)."
            )

    def continuous(self, a: Array, b: Array) -> Array:
        return self.first.continuous(a, b) * self.second.continuous(a, b)

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        first, second = (factor.discrete(a, b, own) for factor in (self.first, self.second))
        return first * (self.second.continuous(a, b) + second) + self.first.continuous(a, b) * second

    @property
    def nugget(self) -> Scalar:
        if lacks_nugget(self.first) and lacks_nugget(self.second):
            return 0.0
        if not self.is_stationary:
            # The nugget then varies with location, and this sum says only whether there is one.
            return self.first.nugget + self.second.nugget
        origin = jnp.zeros(3 + self.has_time)
        return self.discrete(origin, origin, 1.0)

    @property
    def has_time(self) -> bool:
        return self.second.has_time

    @property
    def responses(self) -> int | None:
        return self.second.responses

    @property
    def reach(self) -> float:
        return min(self.first.reach, self.second.reach)

    @property
    def is_stationary(self) -> bool:
        return self.first.is_stationary and self.second.is_stationary

    def centred_on(self, origin: np.ndarray, geographic: bool = False) -> Covariance:
        return Product(self.first.centred_on(origin, geographic), self.second.centred_on(origin, geographic))

    def __repr__(self) -> str:
        return f"{bracketed(self.first)} * {bracketed(self.second)}"


def multiple(model: Covariance, factor: Scalar) -> Covariance:
    """Multiply a covariance by a number.

    A built-in model has its variances multiplied. A user's class is multiplied by a `Constant` instead, since nothing
    is assumed about its fields.
    """
    constant = Constant(factor)
    parts = [
        rescaled(own, factor) if all(map(is_builtin, nested_models(own))) else Product(constant, own)
        for own in model.parts
    ]
    return Sum(tuple(parts)) if isinstance(model, Sum) else parts[0]
