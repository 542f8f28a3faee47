"""The covariance of Paciorek and Schervish (2006), between points that carry their own variance and kernel matrix.

With a kernel matrix Σ at each point, and S for the mean of the two, the covariance is

    σ(a) σ(b) · |Σ(a)|^¼ |Σ(b)|^¼ / |S|^½ · base(S^-½ (a − b)).

It is valid for any matrices if the base is valid in every dimension, as the exponential and the Matérn are.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add, mul
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.arrays import SameArray
from jaxgeo.covariance.anisotropy import Anisotropic, unstretched
from jaxgeo.covariance.base import Covariance, Nugget, Scalar, Sum, within
from jaxgeo.covariance.derived import Derived
from jaxgeo.covariance.families import Exponential, HalfMatern, Isotropic, Matern
from jaxgeo.covariance.surfaces import NUGGET, PLANE, RANGE, SLOPES, VARIANCE, VERTICAL

# A symmetric matrix by its entries (i, j) with i ≤ j; one that is left out is zero. Entries that are separate arrays
# vectorise over the pairs of points, where a small last axis would not.
Entries = dict[tuple[int, int], Array]
DIVISIBLE = (Exponential, Matern, HalfMatern)  # the families that have a `fine_part`


def _shape(surfaces: Sequence[Array], dimension: int) -> Entries:
    """The kernel matrix but for its size: it has a determinant of one."""
    one = jnp.ones_like(surfaces[0])
    entries = {(axis, axis): one for axis in range(dimension)}
    if len(surfaces) <= PLANE[0]:
        return entries
    along, diagonal = (surfaces[column] for column in PLANE)
    middle = jnp.sqrt(1 + along**2 + diagonal**2)
    plane = {(0, 0): middle + along, (0, 1): diagonal, (1, 1): middle - along}
    if len(surfaces) <= VERTICAL:
        return entries | plane
    thinning = jnp.exp(-surfaces[VERTICAL])
    plane = {index: thinning * entry for index, entry in plane.items()}
    first, second = (surfaces[column] for column in SLOPES)
    rises = plane[0, 0] * first + plane[0, 1] * second, plane[0, 1] * first + plane[1, 1] * second
    return plane | {(0, 2): rises[0], (1, 2): rises[1], (2, 2): rises[0] * first + rises[1] * second + thinning**-2}


class Kernels(NamedTuple):
    """What some points carry.

    Attributes:
        amplitude: σ |Σ|^¼.
        noise: what multiplies the standard deviation of the nugget.
        matrix: Σ, or nothing if it is the identity everywhere.
    """

    amplitude: Array
    noise: Array
    matrix: Entries

    @classmethod
    def of(cls, surfaces: Sequence[Array], dimension: int, is_stretched: bool) -> "Kernels":
        """The kernels from the values of each surface. Range and shape count only if the model `is_stretched`."""
        noise = jnp.exp(surfaces[NUGGET] / 2)
        if not is_stretched:
            return cls(jnp.exp(surfaces[VARIANCE] / 2), noise, {})
        size = jnp.exp(2 * surfaces[RANGE])
        amplitude = jnp.exp((surfaces[VARIANCE] + dimension * surfaces[RANGE]) / 2)
        return cls(amplitude, noise, {index: size * entry for index, entry in _shape(surfaces, dimension).items()})


def _mahalanobis(lag: list[Array], matrix: Entries) -> tuple[Array, Array]:
    """lag′ S⁻¹ lag and |S|^-½, by Cholesky's elimination."""
    matrix = dict(matrix)
    lag = list(lag)
    scales = []
    for i in range(len(lag)):
        scales.append(jax.lax.rsqrt(matrix[i, i]))
        lag[i] *= scales[i]
        column = {j: matrix[i, j] * scales[i] for j in range(i + 1, len(lag)) if (i, j) in matrix}
        for j, entry in column.items():
            lag[j] -= entry * lag[i]
            matrix |= {(j, k): matrix[j, k] - entry * column[k] for k in column if k >= j}
    return reduce(add, (part**2 for part in lag)), reduce(mul, scales)


def fine_part(model: Isotropic, cutoff: Scalar | None) -> Isotropic:
    """The variation of a Matérn or exponential structure over distances below `cutoff`; or else the whole structure.

    It has a shorter range and the same behaviour at short lags. Its spectrum lies below the structure's at every
    frequency, so that their difference is a covariance too.
    """
    if cutoff is None or not isinstance(model, DIVISIBLE):
        return model
    share = (1 + (model.range / cutoff) ** 2) ** -0.5
    sill = model.sill * share ** (2 * getattr(model, "smoothness", 0.5))
    return eqx.tree_at(lambda own: (own.sill, own.range), model, (sill, model.range * share))


def north_up(shape: Anisotropic, points: SameArray, xp: ModuleType = jnp) -> SameArray:
    """Coordinates in which the model is isotropic, and its main axis points north."""
    along, across, *third = xp.unstack(shape.warp(points, xp), axis=-1)
    return xp.stack([across, along, *third], axis=-1)


def between(model: Covariance, cutoff: Scalar | None, lag: Array, first: Kernels, second: Kernels) -> Array:
    """The covariance, without the nugget, of points that lie `lag` apart.

    The kernels act after any anisotropy of the model, where its structures are isotropic, and take its main axis for
    north.
    """
    if isinstance(model, Sum):
        return reduce(add, (between(part, cutoff, lag, first, second) for part in model.parts))
    if isinstance(model, Anisotropic):
        return between(model.base, cutoff, north_up(model, lag), first, second)
    origin = jnp.zeros(lag.shape[-1], lag.dtype)
    amplitudes = first.amplitude * second.amplitude
    if isinstance(model, Nugget):
        return model.continuous(lag, origin)
    fine = fine_part(model, cutoff) if isinstance(model, Isotropic) else model
    broad = 0.0 if fine is model else model.continuous(lag, origin) - fine.continuous(lag, origin)
    if not first.matrix or not isinstance(fine, Isotropic):
        return broad + amplitudes * fine.continuous(lag, origin)
    mean = {index: (entry + second.matrix[index]) / 2 for index, entry in first.matrix.items()}
    squares, factor = _mahalanobis(list(jnp.unstack(lag, axis=-1)), mean)
    return broad + amplitudes * factor * fine._at_squares(squares)


class Carried(Derived):
    """The same covariance for points whose `Kernels` follow their place as further coordinates.

    The surfaces are then read once for each site, and not once for each neighbourhood that holds it.
    """

    cutoff: Scalar | None
    dimension: int = eqx.field(static=True)
    indices: tuple[tuple[int, int], ...] = eqx.field(static=True)  # of the entries of the kernel matrix

    @classmethod
    def of(cls, base: Covariance, cutoff: Scalar | None, places: Array, kernels: Kernels) -> tuple["Carried", Array]:
        """The covariance, and the points that it takes. An anisotropy that all structures share is applied to those."""
        base, shape = unstretched(base)
        places = places if shape is None else north_up(shape, places)
        columns = jnp.stack([kernels.amplitude, kernels.noise, *kernels.matrix.values()], axis=-1)
        return cls(base, cutoff, places.shape[-1], tuple(kernels.matrix)), jnp.concatenate([places, columns], axis=-1)

    def _kernels(self, points: Array) -> Kernels:
        amplitude, noise, *entries = (points[..., column] for column in range(self.dimension, points.shape[-1]))
        return Kernels(amplitude, noise, dict(zip(self.indices, entries, strict=True)))

    def continuous(self, a: Array, b: Array) -> Array:
        lag = a[..., : self.dimension] - b[..., : self.dimension]
        return between(self.base, self.cutoff, lag, self._kernels(a), self._kernels(b))

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        return self._kernels(a).noise * self._kernels(b).noise * self.base.nugget * own

    def squared_ranges(self, points: Array) -> Array:
        """The (..., d, d) matrices whose eigenvalues are the squares of the first structure's local ranges.

        Where only its fine part varies, these are the ranges that would give its local variance and short lags.
        """
        whole = next((own for own in within(self.base) if isinstance(own, Isotropic)), None)
        if whole is None:
            raise ValueError(f"{self.base} has no range to map.")
        kernels = self._kernels(points)
        fine = fine_part(whole, self.cutoff)
        size = range(self.dimension)
        entries = kernels.matrix or {(i, i): jnp.ones_like(kernels.noise) for i in size}
        rows = [[entries.get((min(i, j), max(i, j)), 0 * kernels.noise) for j in size] for i in size]
        matrices = jnp.moveaxis(jnp.array(rows), (0, 1), (-2, -1))
        varying = fine.sill * kernels.amplitude**2 * _mahalanobis([0 * kernels.noise] * self.dimension, entries)[1]
        lengthening = (1 + (whole.sill - fine.sill) / varying) ** (0.5 / getattr(whole, "smoothness", 0.5))
        return matrices * ((fine.range * lengthening) ** 2)[..., None, None]
