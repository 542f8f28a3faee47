"""The covariance that a spatial deformation estimates.

A smooth map carries the sites to the *D-plane*, a deformed copy of the region in which the correlation is isotropic.
"""

import dataclasses
from types import ModuleType
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgeo.core.arrays import AnyArray, SameArray, precise
from jaxgeo.core.geometry import thin_plate
from jaxgeo.core.geometry.distance import distance
from jaxgeo.core.geometry.sphere import EARTH_RADIUS, local_axes
from jaxgeo.covariance.base import Covariance, Scalar


class Deformed(Covariance):
    """A covariance that is isotropic after the plane is deformed. `jg.deformation.fit(...).covariance` makes one.

    It is √ν(a) √ν(b) · base(f(a), f(b)). The thin-plate spline f maps a site to the deformed plane, or D-plane, and ν
    is a factor on the variance.

    Attributes:
        base: the covariance in the D-plane, with the nugget.
        affine: a (d + 1, 2) array that takes sites to the plane of the `knots`. Its first d rows are a matrix, and its
            last row is a shift.
        knots: the (N, 2) knots of the spline.
        coefficients: the (N + 3, 2) coefficients of the spline.
        field: None if ν is 1. Otherwise it holds (N, 2) centres in the D-plane, N weights and a decay, and log ν is the
            weighted sum of exp(−decay · distance to each centre).
        place: the longitude and latitude from which sites are measured in km, or None if they are planar.
    """

    base: Covariance
    affine: Float[AnyArray, "d+1 2"]
    knots: Float[AnyArray, "N 2"]
    coefficients: Float[AnyArray, "N+3 2"]
    field: tuple[AnyArray, AnyArray, AnyArray] | None = None
    place: Float[np.ndarray, " 2"] | None = None

    def warp(self, points: SameArray, xp: ModuleType = jnp) -> SameArray:
        """Map points to the D-plane."""
        flat = points @ self.affine[:-1] + self.affine[-1]
        return cast(SameArray, thin_plate.terms(flat, self.knots, xp) @ self.coefficients)

    def _sd(self, images: Array) -> Scalar:
        """The factor √ν on the standard deviation, at points of the D-plane."""
        if self.field is None:
            return 1.0
        centres, weights, decay = self.field
        return jnp.exp(jnp.exp(-decay * distance(images[..., None, :], centres)) @ weights / 2)

    @precise()
    def continuous(self, a: Array, b: Array) -> Array:
        a = self.warp(a)
        b = self.warp(b)
        return self._sd(a) * self._sd(b) * self.base.continuous(a, b)

    @property
    def nugget(self) -> Scalar:
        return self.base.nugget

    def centred_on(self, origin: np.ndarray, geographic: bool = False) -> Covariance:
        if geographic != (self.place is not None) or len(origin) != 2:
            kind = "two planar coords" if self.place is None else "coords=jg.lonlat(...)"
            raise ValueError(f"This deformation was fitted with {kind}. Use it with the same.")
        turn = np.eye(2)
        shift = origin
        if self.place is not None:
            turn = local_axes(origin) @ local_axes(self.place).T
            shift = EARTH_RADIUS * (turn[2] - [0, 0, 1])
        affine = np.vstack([turn @ self.affine[:-1], shift @ self.affine[:-1] + self.affine[-1]])
        return dataclasses.replace(self, affine=affine, place=origin if geographic else None)

    def __repr__(self) -> str:
        variance = "constant" if self.field is None else "varying"
        return f"Deformed({self.base}, {len(self.knots)} knots, {variance} variance)"
