"""Covariances in space and time, as Gräler, Pebesma and Heuvelink (2016) define them.

Each combines a spatial covariance S(h) and a temporal covariance T(u), for a distance h and a time lag u. A point's
last coordinate is its time.

A nugget in S is shared by all times at a site, and a nugget in T by all sites at a time. Both therefore belong to the
`continuous` part. The `nugget` of the whole model is only the variance that belongs to a single measurement.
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
from jaxgeo.covariance.base import Covariance, Nugget, Scalar, depends_on_place, nested_models
from jaxgeo.covariance.deformed import Deformed
from jaxgeo.covariance.place_dependent import PlaceDependent, Scaled
from jaxgeo.covariance.unbounded import check_sill


class SpaceTime(Covariance):
    """The base class of covariances that combine a model in `space` with a model in `time`."""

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
            is_spatial = name == "space" or part is self.space
            if not is_spatial and any(isinstance(own, Anisotropic | Deformed) for own in nested_models(part)):
                raise ValueError(f"The {name} of {type(self).__name__} can have no anisotropy. Give it to the space.")

    @abstractmethod
    def _combined(self, spatial: Array, temporal: Array, product: Array, a: Array, b: Array) -> Array:
        """Combine the parts into the continuous covariance of the points `a` and `b`.

        `spatial` is S and `temporal` is T, each with its nugget. `product` is S · T, less the product of their nuggets.
        """

    def continuous(self, a: Array, b: Array) -> Array:
        places = (a[..., :-1], b[..., :-1])
        times = (a[..., -1:], b[..., -1:])
        smooth = self.space.continuous(*places)
        lasting = self.time.continuous(*times)
        site_nugget = self.space.discrete(*places, (squared_distance(*places) == 0).astype(a.dtype))
        temporal = self.time.between(*times)
        return self._combined(smooth + site_nugget, temporal, smooth * temporal + site_nugget * lasting, a, b)

    def _nuggets(self, a: Array, b: Array, own: Scalar) -> Scalar:
        """The product of the nuggets in space and in time, which belongs to a single measurement."""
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
    """The separable space–time covariance S(h) · T(u), for a distance h and a time lag u.

    Its sill is the product of the two sills.

    Attributes:
        space: the covariance S.
        time: the covariance T.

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
    """The product-sum space–time covariance S(h) + T(u) + k · S(h) · T(u), for a distance h and a time lag u.

    Attributes:
        space: the covariance S.
        time: the covariance T.
        k: the weight of the product, which is at least 0.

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
    """The sum-metric space–time covariance S(h) + T(u) + J(√(h² + (speed · u)²)), for a distance h and a time lag u.

    Attributes:
        space: the covariance S.
        time: the covariance T.
        joint: the stationary covariance J, which treats time as one more direction in space.
        speed: the distance that one unit of time counts as in J.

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


def with_time_origin(model: Covariance, time: float) -> Covariance:
    """Adapt a model that is already centred in space to times that are measured from `time`."""

    def visit(part: object) -> object:
        if isinstance(part, SpaceTime):
            return dataclasses.replace(part, time=part.time.centred_on(np.array([time])))
        if not isinstance(part, PlaceDependent) or part.origin is None or not part.has_time:
            return part
        base = with_time_origin(part.base, time) if isinstance(part, Scaled) else part.base
        return dataclasses.replace(part, base=base, origin=dataclasses.replace(part.origin, time=time))

    return jax.tree.map(visit, model, is_leaf=lambda part: isinstance(part, SpaceTime | PlaceDependent))


def without_spatial_nugget(model: Covariance) -> Covariance:
    """The model without its nugget in space, which averages away over an area just as a measurement's nugget does."""

    def cleared(part: object) -> object:
        return Nugget(0.0) if isinstance(part, Nugget) else part

    def visit(part: object) -> object:
        if not isinstance(part, SpaceTime):
            return part
        space = jax.tree.map(cleared, part.space, is_leaf=lambda own: isinstance(own, Nugget))
        return dataclasses.replace(part, space=space)

    return jax.tree.map(visit, model, is_leaf=lambda part: isinstance(part, SpaceTime))
