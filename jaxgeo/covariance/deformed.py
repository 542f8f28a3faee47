"""A covariance that is isotropic after the plane is bent."""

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
    """√ν(a) √ν(b) · base(f(a), f(b)), for a thin-plate spline f. `jg.deformation.fit(...).covariance` makes one.

    Attributes:
        base: the covariance in the D-plane, with the nugget.
        affine: (d + 1, 2): the matrix and, in its last row, the shift that take sites to the plane of the `knots`.
        coefficients: of the spline, as (N + 3, 2).
        field: None if ν is 1; otherwise log ν is the sum of exponentials with these (N, 2) centres, N weights and
            decay.
        place: the longitude and latitude from which sites are measured in km, or None if they are planar.
    """

    base: Covariance
    affine: Float[AnyArray, "d+1 2"]
    knots: Float[AnyArray, "N 2"]
    coefficients: Float[AnyArray, "N+3 2"]
    field: tuple[AnyArray, AnyArray, AnyArray] | None = None
    place: Float[np.ndarray, " 2"] | None = None

    def warp(self, points: SameArray, xp: ModuleType = jnp) -> SameArray:
        """The places in the D-plane."""
        flat = points @ self.affine[:-1] + self.affine[-1]
        return cast(SameArray, thin_plate.terms(flat, self.knots, xp) @ self.coefficients)

    def _sd(self, images: Array) -> Scalar:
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
