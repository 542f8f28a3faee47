"""Kriging at many prediction locations, or targets, each from its own neighbourhood.

In shapes, c counts the neighbourhoods, k the observations in each, p the trend columns, r the data sets, and q the
targets that share a neighbourhood.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxgeo.core.hardware.loops import map_blocks
from jaxgeo.core.linalg import small_systems
from jaxgeo.core.linalg.lapack import solve_triangular


class LocalPrediction(NamedTuple):
    """The results of kriging from neighbourhoods."""

    mean: Array  # (c, r)
    variance: Array  # (c,)
    estimable: Array  # whether the neighbourhood determines the trend at its target
    stable: Array  # whether the matrix was far enough from singular to trust the result


class NeighbourhoodCovariances(NamedTuple):
    """The covariances within c neighbourhoods of k observations, whose matrices are built a block at a time."""

    matrices: Callable[..., Array]  # maps b neighbourhoods' `points`, with the batch last, to (k, k, b) covariances
    points: PyTree  # arrays that begin with the axis c
    variances: Array  # the (c, k) diagonals of the matrices
    present: Array  # a (c, k) mask, which is false for the padding of a neighbourhood with fewer than k

    def whiten(self, rows: Array) -> tuple[Array, Array]:
        """The (c, r, k) rows whitened by each neighbourhood's matrix, and whether it was far enough from singular."""

        def block(part: tuple) -> tuple[Array, Array]:
            points, rows, scale = part
            return small_systems.whiten(self.matrices(*points), rows, scale)

        parts = (
            self.points,
            jnp.where(self.present[:, None], rows, 0).mT,
            small_systems.scale_of(self.variances, self.present),
        )
        # The devices already share each chunk of locations. If they shared these blocks too, their exchanges of data
        # would wait on each other.
        white, pivots = map_blocks(block, parts, small_systems.block_size(rows.shape[-1]), shard=False, axis=-1)
        return white.mT, (pivots > jnp.finfo(pivots.dtype).eps ** 0.7).all(axis=1)


def orthonormalise(columns: Array, targets: Array) -> tuple[Array, Array, Array]:
    """Orthonormalise (c, p, k) trend columns by Gram–Schmidt, with the same steps on their (..., c, p) `targets`.

    A column that depends on earlier ones becomes zero. That is harmless if the target obeys the same dependence, as
    along a straight transect. The results are the new columns, the new targets, and whether each target does obey it.
    """
    tolerance = jnp.finfo(columns.dtype).eps ** 0.55
    units = [columns[:, :0]]
    carried = [targets[..., :0]]
    estimable = jnp.ones(targets.shape[:-1], bool)
    for index in range(columns.shape[1]):
        column = columns[:, index : index + 1]
        target = targets[..., index : index + 1]
        size = (column**2).sum(axis=-1)
        for unit, value in zip(units[1:], carried[1:], strict=True):
            overlap = (unit * column).sum(axis=-1)
            column = column - overlap[..., None] * unit
            target = target - overlap * value
        left = (column**2).sum(axis=-1)
        kept = left > tolerance**2 * size
        scale = jnp.where(kept, jnp.where(kept, left, 1) ** -0.5, 0)
        estimable &= (kept | (target**2 <= tolerance * size))[..., 0]
        units.append(column * scale[..., None])
        carried.append(target * scale)
    return jnp.concatenate(units, axis=1), jnp.concatenate(carried, axis=-1), estimable


def krige_locally(
    around: NeighbourhoodCovariances, cross: Array, variance: Array, design: Array, targets: Array, values: Array
) -> LocalPrediction:
    """Universal kriging of each of c targets from its own k neighbours.

    If q targets share each neighbourhood, `cross`, `variance`, `targets` and all results but `stable` begin with an
    axis q.

    Args:
        cross: the (c, k) covariances of the neighbours with their target.
        variance: the targets' own variances.
        design: the (c, p, k) trend columns of the neighbours.
        targets: the (c, p) trend columns of the targets.
        values: the (c, r, k) values of the neighbours, in r data sets.
    """
    shape = cross.shape
    cross = cross.reshape(-1, *around.present.shape).swapaxes(0, 1)
    white, stable = around.whiten(jnp.concatenate([cross, design, values], axis=1))
    cross, design, values = jnp.split(white, [cross.shape[1], cross.shape[1] + design.shape[1]], axis=1)
    cross = cross.swapaxes(0, 1).reshape(shape)[..., None, :]
    units, gaps, estimable = orthonormalise(design, targets - (design * cross).sum(axis=-1))
    weights = cross + (gaps[..., None] * units).sum(axis=-2, keepdims=True)
    variance = variance - (cross**2).sum(axis=(-2, -1)) + (gaps**2).sum(axis=-1)
    return LocalPrediction((weights * values).sum(axis=-1), jnp.maximum(variance, 0), estimable, stable)


def joint_factors(
    around: NeighbourhoodCovariances, cross: Array, design: Array, target: Array, values: Array
) -> tuple[Array, Array, Array]:
    """Universal kriging of q targets together from each of c neighbourhoods.

    The results are the (c, q) means, and factors E and U such that the targets' covariance given the neighbours is
    their own minus EE′ plus UU′. `cross` is (c, q, k), `design` (c, p, k) and `values` (c, k). All q have the (c, p)
    trend columns `target`.
    """
    white = around.whiten(jnp.concatenate([cross, design, values[:, None]], axis=1))[0]
    cross, design, values = jnp.split(white, [cross.shape[1], cross.shape[1] + design.shape[1]], axis=1)
    units, gaps, _ = orthonormalise(design, (target[:, None] - cross @ design.mT).swapaxes(0, 1))
    gaps = gaps.swapaxes(0, 1)
    return ((cross + gaps @ units) @ values.mT)[..., 0], cross, gaps


def predict_nearby(
    around: NeighbourhoodCovariances,
    cross: Array,
    variance: Array,
    design: Array,
    targets: Array,
    values: Array,
    trend: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Kriging from neighbours about a trend estimated from all the data: (c, q, r) means and (c, q) variances.

    The arguments are those of `krige_locally`, with q targets for each neighbourhood along the second axis of `cross`
    and `targets`. `trend` holds the (p, r) coefficients and the triangular root of their precision.
    """
    coefficients, root = trend
    white = around.whiten(jnp.concatenate([cross, design, values - coefficients.T @ design], axis=1))[0]
    products = white[:, : cross.shape[1]] @ white[:, cross.shape[1] :].mT
    gaps = (targets - products[..., : len(root)]) @ solve_triangular(root, jnp.eye(len(root), dtype=root.dtype))
    variance = variance - (white[:, : cross.shape[1]] ** 2).sum(axis=-1) + (gaps**2).sum(axis=-1)
    return targets @ coefficients + products[..., len(root) :], jnp.maximum(variance, 0)
