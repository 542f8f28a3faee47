"""The covariances between the data and the targets of a prediction: points, blocks, and the means over areas.

A block is the mean over a fixed set of `offsets` from its centre. An area has points and weights of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.geometry.distance import squared_distance
from jaxgeo.core.hardware.loops import map_items
from jaxgeo.covariance import Covariance

_TILE = 128  # the number of an area's points that are taken at a time


def targets(
    covariance: Covariance, new: Array, sites: Array, offsets: Array | None, exact: Array | bool | None
) -> tuple[Array, Array]:
    """The (c, k) covariances of c points or blocks with k sites, and the c variances of those points or blocks.

    Args:
        covariance: the model.
        new: the (c, d) points, or centres of blocks.
        sites: (1, k, d) sites for all the targets, or (c, k, d) sites for each.
        offsets: the points of a block, measured from its centre; or None to predict at points.
        exact: whether a point on a site is the very value that was measured there, nugget included. It is one flag for
            all sites, or one for each. If it is None, no point is.
    """
    new = new[:, None]
    if offsets is None:
        own = covariance.between(new[:, 0], new[:, 0])
        if exact is None:
            tied = covariance.discrete(new, sites, 0.0) if covariance.responses else 0.0
            return covariance.continuous(new, sites) + tied, own
        # A point is a measured value only if exactly one lies there. At a repeated site it is one more measurement.
        same = (squared_distance(new, sites) == 0) & exact
        same &= same.sum(axis=1, keepdims=True) == 1
        return covariance.continuous(new, sites) + covariance.discrete(new, sites, same.astype(own.dtype)), own

    # The nugget averages away over a block. Under a stationary model, all blocks then have the same variance.
    origins = new[:1] if covariance.is_stationary else new

    def add(totals: tuple[Array, Array], offset: Array) -> tuple[tuple[Array, Array], None]:
        within = covariance.continuous(origins + offset, origins + offsets).mean(axis=1)
        return (totals[0] + covariance.continuous(new + offset, sites), totals[1] + within), None

    zeros = jnp.zeros((len(new), sites.shape[1]), new.dtype)
    cross, own = jax.lax.scan(add, (zeros, zeros[: len(origins), 0]), offsets)[0]
    return cross / len(offsets), jnp.broadcast_to(own / len(offsets), len(new))


class Supports(NamedTuple):
    """A batch of a areas, each represented by weighted points.

    Attributes:
        points: the (a, k, d) points, padded so that k is a multiple of 128.
        weights: the (a, k) weights of the points.
        size: the number of real points in each area, which come before the padding.
        design: the (a, p) means of the covariates over the areas.
    """

    points: AnyArray  # (a, k, d), where k is a multiple of 128
    weights: AnyArray
    size: AnyArray
    design: AnyArray  # (a, p): the means of the covariates


def averages(covariance: Covariance, areas: Supports, sites: Array) -> tuple[Array, Array]:
    """The (a, n) covariances between the means over a areas and n sites, and the variances of those means.

    The means are of the signal, without the nugget. The points are taken in tiles, and since the covariance is
    symmetric, each pair of tiles is computed once.
    """

    def one(area: Supports) -> tuple[Array, Array]:
        def tile(index: Array) -> list[Array]:
            return [jax.lax.dynamic_slice_in_dim(x, _TILE * index, _TILE) for x in (area.points, area.weights)]

        def add_row(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            points, weights = tile(index)

            def add_pair(other: Array, total: Array) -> Array:
                there, shares = tile(other)
                both = weights @ covariance.continuous(points[:, None], there) @ shares
                return total + jnp.where(other == index, 1, 2) * both

            cross = weights @ covariance.continuous(points[:, None], sites)
            return totals[0] + cross, jax.lax.fori_loop(0, index + 1, add_pair, totals[1])

        zeros = jnp.zeros(len(sites), sites.dtype)
        return jax.lax.fori_loop(0, -(-area.size // _TILE), add_row, (zeros, zeros[0]))

    return map_items(one, areas)
