"""Covariances in space and time, as Gräler, Pebesma and Heuvelink (2016) define them.

A point's last coordinate is its time. A nugget in space is shared by all times at a site, and one in time by all sites
at a time, so both belong to the `continuous` part. Only what is left for a single measurement is the `nugget`.
"""

import dataclasses
from abc import abstractmethod
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.distance import squared_distance
from jaxgeo.covariance.base import Covariance, Nugget, Scalar, check_parameter, within
from jaxgeo.covariance.unbounded import check_sill


class SpaceTime(Covariance):
    space: Covariance
    time: Covariance

    def __check_init__(self) -> None:
        for name in ("space", "time", "joint"):
            part = getattr(self, name, self.space)
            if not isinstance(part, Covariance) or part.has_time or part.responses:
                raise ValueError(
                    f"The {name} of {type(self).__name__} must be a model such as Exponential(1, 3), not {part!r}."
                )
            check_sill(part, type(self).__name__)
            if name != "space" and part is not self.space and any(hasattr(own, "warp") for own in within(part)):
                raise ValueError(f"The {name} of {type(self).__name__} can have no anisotropy. Give it to the space.")

    @abstractmethod
    def _combined(self, spatial: Array, temporal: Array, product: Array, a: Array, b: Array) -> Array:
        """From S, T, and ST without the product of their nuggets."""

    def continuous(self, a: Array, b: Array) -> Array:
        places, times = (a[..., :-1], b[..., :-1]), (a[..., -1:], b[..., -1:])
        smooth, lasting = self.space.continuous(*places), self.time.continuous(*times)
        by_site = self.space.nugget * (squared_distance(*places) == 0).astype(a.dtype)
        temporal = lasting + self.time.nugget * (squared_distance(*times) == 0).astype(a.dtype)
        return self._combined(smooth + by_site, temporal, smooth * temporal + by_site * lasting, a, b)

    @property
    def has_time(self) -> bool:
        return True

    @property
    def is_stationary(self) -> bool:
        return self.space.is_stationary and self.time.is_stationary

    def centred_on(self, origin: np.ndarray, geographic: bool = False) -> Self:
        return dataclasses.replace(self, space=self.space.centred_on(origin, geographic))


class Separable(SpaceTime):
    """S(h) · T(u), so the sill is the product of the two.

    Examples:
        >>> from jaxgeo.covariance import Exponential, Separable
        >>> model = Separable(space=Exponential(2, 100), time=Exponential(1, 3))
        >>> print(model.variogram([[100, 0, 0], [100, 0, 3]]))  # lags east, north and in time
        [1.264 1.729]
    """

    def _combined(self, spatial: Array, temporal: Array, product: Array, a: Array, b: Array) -> Array:
        return product

    @property
    def nugget(self) -> Scalar:
        return self.space.nugget * self.time.nugget


class ProductSum(SpaceTime):
    """S(h) + T(u) + k · S(h) · T(u).

    Examples:
        >>> from jaxgeo.covariance import Exponential, ProductSum
        >>> model = ProductSum(space=Exponential(2, 100), time=Exponential(1, 3), k=0.5)
        >>> float(model(jnp.zeros((1, 3)))[0, 0])  # the whole sill
        4.0
    """

    k: Scalar

    def __check_init__(self) -> None:
        check_parameter(self, "k", closed=True)

    def _combined(self, spatial: Array, temporal: Array, product: Array, a: Array, b: Array) -> Array:
        return spatial + temporal + self.k * product

    @property
    def nugget(self) -> Scalar:
        return self.k * self.space.nugget * self.time.nugget


class SumMetric(SpaceTime):
    """S(h) + T(u) + J(√(h² + (speed · u)²)). The `speed` is the distance that counts as much as a unit of time.

    Examples:
        >>> from jaxgeo.covariance import Exponential, SumMetric
        >>> model = SumMetric(space=Exponential(2, 100), time=Exponential(1, 3), joint=Exponential(1, 200), speed=50)
        >>> float(model(jnp.zeros((1, 3)))[0, 0])  # the whole sill
        4.0
    """

    joint: Covariance
    speed: Scalar

    def __check_init__(self) -> None:
        check_parameter(self, "speed")

    def _combined(self, spatial: Array, temporal: Array, product: Array, a: Array, b: Array) -> Array:
        stretch = jnp.where(np.arange(a.shape[-1]) == a.shape[-1] - 1, self.speed, 1).astype(a.dtype)
        return spatial + temporal + self.joint.continuous(a * stretch, b * stretch)

    @property
    def nugget(self) -> Scalar:
        return self.joint.nugget


def over_areas(model: Covariance) -> Covariance:
    """Without any nugget in space, which averages away over a block as that of a measurement does."""

    def cleared(part: object) -> object:
        return Nugget(0.0) if isinstance(part, Nugget) else part

    def visit(part: object) -> object:
        if not isinstance(part, SpaceTime):
            return part
        space = jax.tree.map(cleared, part.space, is_leaf=lambda own: isinstance(own, Nugget))
        return dataclasses.replace(part, space=space)

    return jax.tree.map(visit, model, is_leaf=lambda part: isinstance(part, SpaceTime))
