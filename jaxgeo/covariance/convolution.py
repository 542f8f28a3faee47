"""The non-stationary covariance of Paciorek and Schervish (2006), given the local parameters at each point.

Each point has a standard deviation σ, and a *kernel matrix* Σ that holds its local range and anisotropy. With S for the
mean of the two matrices, the covariance of the points a and b is

    σ(a) σ(b) · |Σ(a)|^¼ |Σ(b)|^¼ / |S|^½ · base(S^-½ (a − b)).

It is valid for any matrices if the base is valid in every dimension, as the exponential and the Matérn are. σ and Σ
come from the *surfaces*, which are smooth functions of location (see `surfaces.py`).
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
from jaxgeo.covariance.base import Covariance, Nugget, Scalar, Sum, nested_models
from jaxgeo.covariance.derived import Derived
from jaxgeo.covariance.families import Exponential, HalfMatern, Isotropic, Matern
from jaxgeo.covariance.surfaces import NUGGET, PLANE, RANGE, SLOPES, VARIANCE, VERTICAL

# A symmetric matrix is stored as its entries (i, j) with i ≤ j, and a missing entry is zero. With a separate array for
# each entry, the arithmetic vectorises over the pairs of points. With a small last axis it would not.
Entries = dict[tuple[int, int], Array]
DIVISIBLE = (Exponential, Matern, HalfMatern)  # the families that have a `fine_part`


def _shape(surfaces: Sequence[Array], dimension: int) -> Entries:
    """The kernel matrix scaled to a determinant of one, which leaves only its anisotropy."""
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
    """The local parameters of the covariance at some points.

    Attributes:
        amplitude: σ |Σ|^¼.
        noise: the factor on the standard deviation of the nugget.
        matrix: the entries of Σ. There are none if Σ is the identity everywhere.
    """

    amplitude: Array
    noise: Array
    matrix: Entries

    @classmethod
    def of(cls, surfaces: Sequence[Array], dimension: int, is_stretched: bool) -> "Kernels":
        """Build the kernels from the values of each surface.

        The surfaces of range and anisotropy are ignored unless `is_stretched` is true.
        """
        noise = jnp.exp(surfaces[NUGGET] / 2)
        if not is_stretched:
            return cls(jnp.exp(surfaces[VARIANCE] / 2), noise, {})
        size = jnp.exp(2 * surfaces[RANGE])
        amplitude = jnp.exp((surfaces[VARIANCE] + dimension * surfaces[RANGE]) / 2)
        return cls(amplitude, noise, {index: size * entry for index, entry in _shape(surfaces, dimension).items()})


def _mahalanobis(lag: list[Array], matrix: Entries) -> tuple[Array, Array]:
    """Compute lag′ S⁻¹ lag and |S|^-½ for the `matrix` S, by Cholesky elimination."""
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
    """The part of a Matérn or exponential structure that varies over distances below `cutoff`.

    The part has a shorter range, and the same behaviour at short lags. Its spectrum lies below the structure's at every
    frequency, so the remainder is a covariance too. Without a cutoff, or for another family, the structure is returned.
    """
    if cutoff is None or not isinstance(model, DIVISIBLE):
        return model
    share = (1 + (model.range / cutoff) ** 2) ** -0.5
    sill = model.sill * share ** (2 * getattr(model, "smoothness", 0.5))
    return eqx.tree_at(lambda own: (own.sill, own.range), model, (sill, model.range * share))


def north_up(shape: Anisotropic, points: SameArray, xp: ModuleType = jnp) -> SameArray:
    """Map points to coordinates in which the anisotropic model is isotropic, and its main axis points north."""
    along, across, *third = xp.unstack(shape.warp(points, xp), axis=-1)
    return xp.stack([across, along, *third], axis=-1)


def between(model: Covariance, cutoff: Scalar | None, lag: Array, first: Kernels, second: Kernels) -> Array:
    """The covariance, without the nugget, of points that lie `lag` apart and have the `first` and `second` kernels.

    Any anisotropy of the model is applied first. The kernels then act in coordinates where its structures are isotropic
    and its main axis points north. With a `cutoff`, they act only on the `fine_part`, and the rest stays stationary.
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


class WithKernels(Derived):
    """The non-stationary covariance for points that carry their `Kernels` as extra columns after their coordinates.

    The surfaces are then evaluated once for each site, and not once for each neighbourhood that contains the site.
    """

    cutoff: Scalar | None  # the argument of `fine_part`
    dimension: int = eqx.field(static=True)  # the number of coordinates before the extra columns
    indices: tuple[tuple[int, int], ...] = eqx.field(static=True)  # the entries of Σ that the points carry

    @classmethod
    def of(
        cls, base: Covariance, cutoff: Scalar | None, places: Array, kernels: Kernels
    ) -> tuple["WithKernels", Array]:
        """Return the covariance, and the points with their kernels appended.

        An anisotropy that all structures share is taken out of the covariance, and applied to the points instead.
        """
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

        If only the structure's fine part varies, these are equivalent ranges. An undivided structure with these ranges
        would have the same local variance, and the same behaviour at short lags.
        """
        whole = next((own for own in nested_models(self.base) if isinstance(own, Isotropic)), None)
        if whole is None:
            raise ValueError(f"{self.base} has no range to map.")
        kernels = self._kernels(points)
        fine = fine_part(whole, self.cutoff)
        axes = range(self.dimension)
        entries = kernels.matrix or {(i, i): jnp.ones_like(kernels.noise) for i in axes}
        rows = [[entries.get((min(i, j), max(i, j)), 0 * kernels.noise) for j in axes] for i in axes]
        matrices = jnp.moveaxis(jnp.array(rows), (0, 1), (-2, -1))
        local_fine_sill = (
            fine.sill * kernels.amplitude**2 * _mahalanobis([0 * kernels.noise] * self.dimension, entries)[1]
        )
        lengthening = (1 + (whole.sill - fine.sill) / local_fine_sill) ** (0.5 / getattr(whole, "smoothness", 0.5))
        return matrices * ((fine.range * lengthening) ** 2)[..., None, None]
