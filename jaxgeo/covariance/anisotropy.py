"""Anisotropy: covariances whose range depends on the direction.

Geometric anisotropy rotates and stretches the coordinates until the model is isotropic. Zonal anisotropy is its limit
with an infinite range along some axis, so that nothing varies along that axis.
"""

import dataclasses
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray, SameArray
from jaxgeo.core.declarations import Declaration, is_infinite
from jaxgeo.covariance.base import Covariance, Nugget, Scalar, bracketed, depends_on_place, is_builtin, nested_models

AZIMUTH = Declaration((-np.inf, np.inf), unit="angle", uniform=(-90.0, 90.0))
RATIO = Declaration(bounds=(0.01, 100), start=0.6, neutral=1.0, infinite=True)
VERTICAL_RATIO = Declaration(bounds=(1e-4, 100), infinite=True, dimension=3)
_TILT = AZIMUTH._replace(uniform=(-45.0, 45.0), dimension=3)


def acts_as_stationary(model: Covariance) -> bool:
    """Whether the model is stationary. A user's class that does not say so is tested numerically."""
    if model.is_stationary or all(map(is_builtin, nested_models(model))):
        return model.is_stationary
    try:
        return not depends_on_place(model, 2)
    except (TypeError, ValueError):  # it takes three coordinates
        return not depends_on_place(model, 3)


class Anisotropic(Covariance):
    """A stationary model whose range depends on the direction. The methods `anisotropic` and `zonal` make one.

    Attributes:
        base: the model that is stretched. Its range applies along the main axis.
        azimuth: the direction of the main axis, in degrees clockwise from north.
        ratio: the range across the main axis, as a multiple of the range along it.
        dip: in three dimensions, the angle in degrees by which the main axis rises.
        vertical_ratio: in three dimensions, the range along the third axis, as a multiple of that along the main one.
        plunge: in three dimensions, the rotation in degrees of the other two axes about the main one; None for none.

    Examples:
        >>> jg.covariance.Spherical(1, 300).anisotropic(30, 0.5)
        Spherical(sill=1, range=300).anisotropic(azimuth=30, ratio=0.5)
    """

    base: Covariance
    azimuth: Scalar = AZIMUTH.field()
    ratio: Scalar = RATIO.field()
    dip: Scalar = _TILT.field(0.0)
    vertical_ratio: Scalar = VERTICAL_RATIO.field(1.0)
    plunge: Scalar | None = _TILT.field(None)

    def __check_init__(self) -> None:
        if self.base.has_time or self.base.responses:
            raise ValueError(
                "Anisotropy belongs to a model of space alone. Apply it to that part, as in "
                "Separable(space.anisotropic(30, 0.5), time) or Coregional(matrix, model.anisotropic(30, 0.5))."
            )
        if not acts_as_stationary(self.base):
            raise ValueError(
                f"Anisotropy stretches lags, and so needs a stationary model, but {self.base} depends on the place. "
                "Apply it to the stationary part, as in model.anisotropic(30, 0.5).scaled(f), or use warped."
            )

    @property
    def is_zonal(self) -> bool:
        """Whether some axis has an infinite range, so that nothing varies along it."""
        return is_infinite(self.ratio) or is_infinite(self.vertical_ratio)

    def warp(self, points: SameArray, xp: ModuleType = jnp) -> SameArray:
        """Map points to coordinates in which the model is isotropic, with the main axis first.

        `xp` is the array module to compute with: `jax.numpy` or `numpy`.
        """
        if points.shape[-1] not in (2, 3):
            raise ValueError(
                "An anisotropic covariance needs two or three coordinates: pass lag vectors or sites of shape "
                f"(n, 2) or (n, 3), not (n, {points.shape[-1]})."
            )

        def turned(first: AnyArray, second: AnyArray, degrees: Scalar) -> tuple[AnyArray, AnyArray]:
            """Two coordinates, after the first axis is rotated towards the second by this angle."""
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
        """The sill of the base, if that is a single structure."""
        return self.base.sill  # type: ignore[attr-defined]

    @property
    def range(self) -> Scalar:
        """The range along the main axis, if the base is a single structure."""
        return self.base.range  # type: ignore[attr-defined]

    @property
    def reach(self) -> float:
        return np.inf if self.is_zonal else self.base.reach * max(1.0, float(self.ratio), float(self.vertical_ratio))

    def __repr__(self) -> str:
        flat = ", dip=0, vertical_ratio=1"
        base = bracketed(self.base)
        if is_infinite(self.ratio) and is_infinite(self.vertical_ratio):
            angles = self._arguments(1).partition(", vertical")[0].replace(" ratio=inf,", "")
            return f"{base}.zonal({angles})"
        return f"{base}.anisotropic({self._arguments(1).removesuffix(', plunge=None').removesuffix(flat)})"


def unstretched(model: Covariance) -> tuple[Covariance, Anisotropic | None]:
    """Split a model into an isotropic model and the anisotropy that all its structures share.

    If they share none, or it is zonal, the result is the unchanged model and None.
    """
    structures = [part for part in model.parts if not isinstance(part, Nugget)]
    shape = structures[0] if len(structures) == 1 else None
    if not isinstance(shape, Anisotropic) or shape.is_zonal:
        return model, None
    return sum(part.base if part is shape else part for part in model.parts), shape  # type: ignore[attr-defined, return-value]


def stretched(model: Covariance, shape: Anisotropic | None) -> Covariance:
    """Apply the anisotropy of `shape` to all of a model but its nugget. This is the inverse of `unstretched`."""
    if shape is None:
        return model
    structures = sum(part for part in model.parts if not isinstance(part, Nugget))
    return sum((part for part in model.parts if isinstance(part, Nugget)), dataclasses.replace(shape, base=structures))  # type: ignore[arg-type]
