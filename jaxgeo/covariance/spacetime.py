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

from jaxgeo.core import parameters
from jaxgeo.core.declarations import Declaration
from jaxgeo.core.geometry.distance import squared_distance
from jaxgeo.covariance.anisotropy import Anisotropic
from jaxgeo.covariance.base import Covariance, Nugget, Scalar, depends_on_place, within
from jaxgeo.covariance.deformed import Deformed
from jaxgeo.covariance.place_dependent import PlaceDependent, Scaled
from jaxgeo.covariance.unbounded import check_sill


class SpaceTime(Covariance):
    space: Covariance = parameters.part("space")
    time: Covariance = parameters.part("time")

    def __check_init__(self) -> None:
        for name in ("space", "time", "joint"):
            part = getattr(self, name, self.space)
            if not isinstance(part, Covariance) or part.has_time or part.responses:
                raise ValueError(
                    f"The {name} of {type(self).__name__} must be a model such as Exponential(1, 3), not {part!r}."
                )
            check_sill(part, type(self).__name__)
            if (
                name != "space"
                and part is not self.space
                and any(isinstance(own, Anisotropic | Deformed) for own in within(part))
            ):
                raise ValueError(f"The {name} of {type(self).__name__} can have no anisotropy. Give it to the space.")

    @abstractmethod
    def _combined(self, spatial: Array, temporal: Array, product: Array, a: Array, b: Array) -> Array:
        """From S, T, and ST without the product of their nuggets."""

    def continuous(self, a: Array, b: Array) -> Array:
        places = (a[..., :-1], b[..., :-1])
        times = (a[..., -1:], b[..., -1:])
        smooth = self.space.continuous(*places)
        lasting = self.time.continuous(*times)
        by_site = self.space.discrete(*places, (squared_distance(*places) == 0).astype(a.dtype))
        temporal = self.time.between(*times)
        return self._combined(smooth + by_site, temporal, smooth * temporal + by_site * lasting, a, b)

    def _nuggets(self, a: Array, b: Array, own: Scalar) -> Scalar:
        """The product of those in space and in time."""
        return self.space.discrete(a[..., :-1], b[..., :-1], own) * self.time.discrete(a[..., -1:], b[..., -1:], 1.0)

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

    time: Covariance = parameters.part("time", relative=True)

    def _combined(self, spatial: Array, temporal: Array, product: Array, a: Array, b: Array) -> Array:
        return product

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        return self._nuggets(a, b, own)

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

    k: Scalar = Declaration(closed=True, unit="precision").field()

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        return self.k * self._nuggets(a, b, own)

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

    joint: Covariance = parameters.part("joint")
    speed: Scalar = Declaration(unit="speed").field()

    def __check_init__(self) -> None:
        if depends_on_place(self.joint, 3):
            raise ValueError(f"The joint of SumMetric must be stationary, and {self.joint} depends on the place.")

    def _combined(self, spatial: Array, temporal: Array, product: Array, a: Array, b: Array) -> Array:
        stretch = jnp.where(np.arange(a.shape[-1]) == a.shape[-1] - 1, self.speed, 1).astype(a.dtype)
        return spatial + temporal + self.joint.continuous(a * stretch, b * stretch)

    @property
    def nugget(self) -> Scalar:
        return self.joint.nugget


def started_at(model: Covariance, time: float) -> Covariance:
    """A centred model, for times that are measured from this one."""

    def visit(part: object) -> object:
        if isinstance(part, SpaceTime):
            return dataclasses.replace(part, time=part.time.centred_on(np.array([time])))
        if not isinstance(part, PlaceDependent) or part.origin is None or not part.has_time:
            return part
        base = started_at(part.base, time) if isinstance(part, Scaled) else part.base
        return dataclasses.replace(part, base=base, origin=dataclasses.replace(part.origin, time=time))

    return jax.tree.map(visit, model, is_leaf=lambda part: isinstance(part, SpaceTime | PlaceDependent))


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
