"""Covariances that depend on location, and not only on the lag: warped and scaled models, and their base classes.

A fit centres its sites on an origin, but a user's function or class expects the table's own coordinates. These models
therefore store the origin, and restore the table's coordinates before they call the user's code.
"""

import dataclasses
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import SameArray
from jaxgeo.core.declarations import Function, parameter
from jaxgeo.core.geometry.origin import Origin
from jaxgeo.covariance.base import Covariance, Scalar, bracketed, nested_models
from jaxgeo.covariance.deformed import Deformed
from jaxgeo.covariance.derived import Derived
from jaxgeo.covariance.unbounded import check_sill


class PlaceDependent(Derived):
    """A model that wraps a `base`, and stores the `origin` on which the points that it is given were centred."""

    origin: Origin | None = dataclasses.field(default=None, kw_only=True)

    def _restored(self, points: Array) -> Array:
        """The points in the table's own coordinates."""
        return points if self.origin is None else self.origin.restored(jnp.asarray(points))


class Shifted(PlaceDependent):
    """A wrapper that takes centred points, and gives its base, such as a user's class, the table's own coordinates."""

    def continuous(self, a: Array, b: Array) -> Array:
        return self.base.continuous(self._restored(a), self._restored(b))

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        return self.base.discrete(self._restored(a), self._restored(b), own)

    @property
    def reach(self) -> float:
        return self.base.reach

    def __repr__(self) -> str:
        return repr(self.base)


class Varying(PlaceDependent):
    """A model that changes from place to place, and so has no single variogram."""


class Mapped(Varying):
    """The base class of `Warped` and `Scaled`, which apply a `function` to each point."""

    function: Function = parameter("real")

    def __check_init__(self) -> None:
        if not isinstance(self.function, Function):
            raise ValueError(f"{type(self).__name__} takes a function of one point, not {self.function!r}.")
        if self.base.responses:
            raise ValueError("Warp or scale the model of one variable, as in Coregional(matrix, model.warped(f)).")
        check_sill(self.base, "Warping or scaling")

    def _at(self, points: Array) -> Array:
        """The (..., e) values of the function at the points, which it is given in the table's own coordinates."""
        points = self._restored(points)
        values = jax.vmap(lambda point: jnp.asarray(self.function(point), point.dtype))(
            points.reshape(-1, points.shape[-1])
        )
        return values.reshape(*points.shape[:-1], -1)

    def centred_on(self, origin: np.ndarray, geographic: bool = False) -> Covariance:
        if self.origin is not None:
            return super().centred_on(origin, geographic)
        return dataclasses.replace(self, origin=Origin.of(origin, geographic))

    def __repr__(self) -> str:
        return f"{bracketed(self.base)}.{type(self).__name__.lower()}({self.function!r})"


class Warped(Mapped):
    """A covariance in transformed coordinates, base(f(s), f(t)). `Covariance.warped` makes one.

    Attributes:
        base: the covariance of the transformed points.
        function: the map f from one point to another.

    Examples:
        >>> jg.covariance.Exponential(1, 2).warped(jnp.log)
        Exponential(sill=1, range=2).warped(log)
    """

    def warp(self, points: SameArray, xp: ModuleType = jnp) -> SameArray:
        return xp.asarray(self._at(points))  # type: ignore[arg-type]

    def continuous(self, a: Array, b: Array) -> Array:
        return self.base.continuous(self._at(a), self._at(b))

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        return self.base.discrete(self._at(a), self._at(b), own)


class Scaled(Mapped):
    """A covariance whose variance depends on the location, f(s) · f(t) · base(s, t). `Covariance.scaled` makes one.

    Attributes:
        base: the covariance that is scaled. Its nugget is scaled too.
        function: the function f, which returns one number for one point.

    Examples:
        >>> jg.covariance.Exponential(1, 2).scaled(jnp.sum)
        Exponential(sill=1, range=2).scaled(sum)
    """

    def _factors(self, a: Array, b: Array) -> Array:
        factors = self._at(a) * self._at(b)
        if factors.shape[-1] != 1:
            raise ValueError(f"The function of scaled must give one number for a point, and gives {factors.shape[-1]}.")
        return factors[..., 0]

    def continuous(self, a: Array, b: Array) -> Array:
        return self._factors(a, b) * self.base.continuous(a, b)

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        return self._factors(a, b) * self.base.discrete(a, b, own)

    @property
    def reach(self) -> float:
        return self.base.reach

    def centred_on(self, origin: np.ndarray, geographic: bool = False) -> Covariance:
        centred = self if self.origin else dataclasses.replace(self, base=self.base.centred_on(origin, geographic))
        return Mapped.centred_on(centred, origin, geographic)


def varies_with_location(model: Covariance) -> bool:
    """Whether any part of the model is deformed, warped, scaled or non-stationary, so it has no single variogram."""
    return any(isinstance(part, Deformed | Varying) for part in nested_models(model))
