"""The *surfaces* of a non-stationary covariance: smooth functions of location that change its local parameters.

Each is a quadratic B-spline on a regular lattice, plus a linear effect of any covariates. The *nodes* are the points of
that lattice. A value depends on only three nodes along each axis, so its cost does not depend on the lattice's size.
"""

import itertools
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgeo.core.arrays import AnyArray, Numeric, SameArray
from jaxgeo.core.geometry.origin import Origin
from jaxgeo.core.geometry.sphere import EARTH_RADIUS

# These are the positions of the surfaces along the last axis. The first three are the logarithms of factors on the
# variance, the range and the nugget. The next two give the anisotropy in the plane. In three dimensions there may
# follow the logarithm of a factor on the vertical range, and the two slopes of the layers.
VARIANCE = 0
RANGE = 1
NUGGET = 2
PLANE = (3, 4)
VERTICAL = 5
SLOPES = (6, 7)


def stencil(positions: SameArray, shape: tuple[int, ...], xp: ModuleType = jnp) -> tuple[SameArray, SameArray]:
    """The (..., c) nodes that contribute to a spline at (..., d) positions, and their weights.

    Positions are measured in steps from the first node of a lattice of this shape. Nodes are numbered as in the
    flattened lattice, and one that lies outside it has no weight.
    """
    sizes = np.array(shape, np.int32)
    ones = (1,) * (positions.ndim - 1)
    steps = np.array(list(itertools.product(*([-1, 0, 1] if size > 1 else [0] for size in shape))), np.int32)
    nodes = xp.zeros((*ones, 1), np.int32)
    weights = xp.ones((*ones, 1), positions.dtype)
    for axis in np.flatnonzero(sizes > 1):
        position = xp.clip(positions[..., axis, None], -2, sizes[axis] + 1)
        node = xp.round(position).astype(np.int32) + steps[:, axis]
        distance = xp.abs(position - node)
        weight = xp.where(steps[:, axis] == 0, 0.75 - distance**2, (1.5 - distance) ** 2 / 2)
        weights = weights * xp.where((node >= 0) & (node < sizes[axis]), weight, 0)
        nodes = nodes * sizes[axis] + xp.clip(node, 0, sizes[axis] - 1)
    return nodes, weights


class Surfaces(eqx.Module):
    """The fitted surfaces. Beyond their lattice they fall to zero, so that the covariance becomes its stationary base.

    Attributes:
        coefficients: the splines' coefficients, with an axis for each coordinate and a last axis for the p surfaces.
        corner: the location of the first node, measured from `origin`.
        step: the distance between the nodes along each axis.
        origin: the location, in the table's own coordinates, on which the sites of the fit were centred.
        slopes: the amount that one unit of each covariate adds to each surface.
        limits: the least, the mean and the greatest value of each covariate. Its effect is constant beyond the ends.
        cutoff: None if the whole base varies. Otherwise only its variation over shorter distances than this does.
        freedom: the effective number of parameters that were fitted.
    """

    coefficients: Float[AnyArray, "*lattice p"]
    corner: Float[AnyArray, " d"]
    step: Float[AnyArray, " d"]
    origin: Origin
    slopes: Float[AnyArray, "q p"]
    limits: Float[AnyArray, "3 q"]
    cutoff: Numeric | None
    freedom: Numeric

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis of the lattice."""
        return self.coefficients.shape[:-1]

    @property
    def is_geographic(self) -> bool:
        return self.origin.axes is not None

    def turned(self, vectors: Array, origin: Origin | None) -> Array:
        """Rotate (..., 3) vectors from the east, north and up at another `origin` to those at the origin of the fit.

        Planar vectors are unchanged.
        """
        if origin is None or origin.axes is None:
            return vectors
        turn = (jnp.asarray(origin.axes)[:, None] * jnp.asarray(self.origin.axes)).sum(axis=-1).astype(vectors.dtype)
        return jnp.stack([sum(vectors[..., i] * turn[i, j] for i in range(3)) for j in range(3)], axis=-1)

    def _as_fitted(self, places: Array, origin: Origin | None) -> Array:
        """Convert coordinates that are centred on `origin` to coordinates that are centred as the fit's sites were.

        If `origin` is None, the input is in the table's own coordinates or, on the globe, in km from the fit's origin.
        """
        if origin is None:
            return places if self.is_geographic else self.origin.centred(places)
        if not self.is_geographic:
            return places + (origin.place - self.origin.place).astype(places.dtype)
        return self.turned(places.at[..., 2].add(EARTH_RADIUS), origin).at[..., 2].add(-EARTH_RADIUS)

    def __call__(self, places: Array, covariates: Array, origin: Origin | None) -> Array:
        """The (..., p) values of the surfaces. If `covariates` has no columns, each covariate is at its mean."""
        positions = (self._as_fitted(places, origin) - self.corner) / self.step
        table = jnp.asarray(self.coefficients).reshape(-1, self.coefficients.shape[-1])
        nodes, weights = stencil(positions, self.shape)
        read = table.at[nodes].get(mode="promise_in_bounds", wrap_negative_indices=False)
        values = (weights[..., None] * read).sum(axis=-2)
        least, mean, most = self.limits
        for column in range(covariates.shape[-1]):
            clipped = jnp.clip(covariates[..., column], least[column], most[column])
            values += (clipped - mean[column])[..., None] * self.slopes[column]
        return jnp.asarray(values, places.dtype)
