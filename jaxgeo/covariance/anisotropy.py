"""Geometric and zonal anisotropy."""

import dataclasses
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray, SameArray
from jaxgeo.covariance.base import Covariance, Nugget, Scalar, Sum, check_parameter, is_infinite


class Anisotropic(Covariance):
    """Geometric anisotropy, made by `Covariance.anisotropic`.

    Examples:
        >>> jg.covariance.Spherical(1, 300).anisotropic(30, 0.5)
        Spherical(sill=1, range=300).anisotropic(azimuth=30, ratio=0.5)
    """

    base: Covariance
    azimuth: Scalar
    ratio: Scalar
    dip: Scalar = 0.0
    vertical_ratio: Scalar = 1.0
    plunge: Scalar | None = None

    def __check_init__(self) -> None:
        for name in ("azimuth", "dip", "plunge")[: 2 if self.plunge is None else 3]:
            check_parameter(self, name, low=-np.inf)
        for name in ("ratio", "vertical_ratio"):
            if not is_infinite(getattr(self, name)):
                check_parameter(self, name)
        if self.base.has_time or self.base.responses:
            raise ValueError(
                "Anisotropy belongs to a model of space alone. Apply it to that part, as in "
                "Separable(space.anisotropic(30, 0.5), time) or Coregional(matrix, model.anisotropic(30, 0.5))."
            )

    @property
    def is_zonal(self) -> bool:
        """Whether nothing varies along some axis."""
        return is_infinite(self.ratio) or is_infinite(self.vertical_ratio)

    def warp(self, points: SameArray, xp: ModuleType = jnp) -> SameArray:
        """Coordinates in which the model is isotropic, with the main axis first. `xp` is JAX's NumPy or the host's."""
        if points.shape[-1] not in (2, 3):
            raise ValueError(
                "An anisotropic covariance needs two or three coordinates: pass lag vectors or sites of shape "
                f"(n, 2) or (n, 3), not (n, {points.shape[-1]})."
            )

        def turned(first: AnyArray, second: AnyArray, degrees: Scalar) -> tuple[AnyArray, AnyArray]:
            cosine, sine = xp.cos(xp.deg2rad(degrees)), xp.sin(xp.deg2rad(degrees))
            return first * cosine + second * sine, second * cosine - first * sine

        along, across = turned(points[..., 1], points[..., 0], self.azimuth)
        if points.shape[-1] == 2:
            return xp.stack([along, across / self.ratio], axis=-1)
        along, third = turned(along, points[..., 2], self.dip)
        if self.plunge is not None:
            third, across = turned(third, across, self.plunge)
        return xp.stack([along, across / self.ratio, third / self.vertical_ratio], axis=-1)

    def continuous(self, a: Array, b: Array) -> Array:
        # Warping the lag, not each end, keeps coincident points at exactly zero distance.
        lag = self.warp(a - b)
        return self.base.continuous(lag, jnp.zeros(lag.shape[-1], lag.dtype))

    @property
    def nugget(self) -> Scalar:
        return self.base.nugget

    @property
    def is_stationary(self) -> bool:
        return True

    @property
    def sill(self) -> Scalar:
        """That of a single structure."""
        return self.base.sill  # type: ignore[attr-defined]

    @property
    def range(self) -> Scalar:
        """That of a single structure, along the main axis."""
        return self.base.range  # type: ignore[attr-defined]

    @property
    def reach(self) -> float:
        return np.inf if self.is_zonal else self.base.reach * max(1.0, float(self.ratio), float(self.vertical_ratio))

    def __repr__(self) -> str:
        flat = ", dip=0, vertical_ratio=1"
        base = f"({self.base})" if isinstance(self.base, Sum) else repr(self.base)
        if is_infinite(self.ratio) and is_infinite(self.vertical_ratio):
            return f"{base}.zonal({self._arguments(1).partition(', vertical')[0].replace(' ratio=inf,', '')})"
        return f"{base}.anisotropic({self._arguments(1).removesuffix(', plunge=None').removesuffix(flat)})"


def unstretched(model: Covariance) -> tuple[Covariance, Anisotropic | None]:
    """If all structures share one anisotropy, the isotropic model and that; otherwise the model as it is."""
    structures = [part for part in model.parts if not isinstance(part, Nugget)]
    if len(structures) != 1 or not isinstance(shape := structures[0], Anisotropic) or shape.is_zonal:
        return model, None
    return sum(part.base if part is shape else part for part in model.parts), shape  # type: ignore[attr-defined, return-value]


def stretched(model: Covariance, shape: Anisotropic | None) -> Covariance:
    """The inverse of `unstretched`."""
    if shape is None:
        return model
    structures = sum(part for part in model.parts if not isinstance(part, Nugget))
    return sum((part for part in model.parts if isinstance(part, Nugget)), dataclasses.replace(shape, base=structures))  # type: ignore[arg-type]
