"""The smooth surfaces by which a non-stationary covariance changes from place to place.

Each is a quadratic B-spline on a regular lattice, plus a linear effect of any covariates. A point reads three nodes
along each axis, so its cost does not depend on the size of the lattice.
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

# The columns of the surfaces. The first three are logarithms of factors. Two more stretch the plane, and in three
# dimensions there may follow the logarithm of a vertical factor, and the two slopes of the layers.
VARIANCE = 0
RANGE = 1
NUGGET = 2
PLANE = (3, 4)
VERTICAL = 5
SLOPES = (6, 7)


def stencil(positions: SameArray, shape: tuple[int, ...], xp: ModuleType = jnp) -> tuple[SameArray, SameArray]:
    """The (..., c) nodes that some (..., d) positions read, numbered as in the flattened lattice, and their weights.

    Positions count in steps from the first node of a lattice of this shape. A node beyond it has no weight.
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
    """Fitted surfaces. Beyond their lattice they fall to zero, so that the covariance becomes its stationary base.

    Attributes:
        coefficients: those of the splines, with an axis for each coordinate and a last one for the surfaces.
        corner: the place of the first node, measured from `origin`.
        step: the distance between the nodes along each axis.
        origin: the place, in the table's own coordinates, from which the sites of the fit were measured.
        slopes: for each covariate, what one unit of it adds to each surface.
        limits: the least, the mean and the greatest value of each covariate. Its effect is held beyond the ends.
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
        return self.coefficients.shape[:-1]

    @property
    def is_geographic(self) -> bool:
        return self.origin.axes is not None

    def turned(self, vectors: Array, origin: Origin | None) -> Array:
        """On the globe, (..., 3) vectors along the axes at another `origin`, along those of the fit."""
        if origin is None or origin.axes is None:
            return vectors
        turn = (jnp.asarray(origin.axes)[:, None] * jnp.asarray(self.origin.axes)).sum(axis=-1).astype(vectors.dtype)
        return jnp.stack([sum(vectors[..., i] * turn[i, j] for i in range(3)) for j in range(3)], axis=-1)

    def _as_fitted(self, places: Array, origin: Origin | None) -> Array:
        """Places that are measured from `origin`, as the fit measured its sites.

        With no origin they are in the table's own coordinates; or on the globe, in km from the origin of the fit.
        """
        if origin is None:
            return places if self.is_geographic else self.origin.centred(places)
        if not self.is_geographic:
            return places + (origin.place - self.origin.place).astype(places.dtype)
        return self.turned(places.at[..., 2].add(EARTH_RADIUS), origin).at[..., 2].add(-EARTH_RADIUS)

    def __call__(self, places: Array, covariates: Array, origin: Origin | None) -> Array:
        """The (..., p) values at some places. Without any `covariates`, these are taken at their means."""
        positions = (self._as_fitted(places, origin) - self.corner) / self.step
        table = jnp.asarray(self.coefficients).reshape(-1, self.coefficients.shape[-1])
        nodes, weights = stencil(positions, self.shape)
        read = table.at[nodes].get(mode="promise_in_bounds", wrap_negative_indices=False)
        values = (weights[..., None] * read).sum(axis=-2)
        least, mean, most = self.limits
        for column in range(covariates.shape[-1]):
            held = jnp.clip(covariates[..., column], least[column], most[column])
            values += (held - mean[column])[..., None] * self.slopes[column]
        return jnp.asarray(values, places.dtype)
