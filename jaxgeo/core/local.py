"""Many small systems at once, one for each neighbourhood. The batch is the first axis throughout."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxgeo.core.solvers import cholesky


class Local(NamedTuple):
    mean: Array  # (c, r)
    variance: Array  # (c,)
    estimable: Array  # whether the neighbourhood determines the trend at its target
    stable: Array  # whether the matrix was far enough from singular to trust the result


def batched(function: Callable, *arrays: Any) -> Any:
    """`vmap(function)(*arrays)` for a function that factors a matrix.

    On a CPU it is a loop. Batched LAPACK calls wait on XLA's own thread pool there, and two at once can deadlock.
    """
    function = jax.jit(function)
    return jax.lax.platform_dependent(
        *arrays, cpu=lambda *parts: jax.lax.map(lambda part: function(*part), parts), default=jax.vmap(function)
    )


def _whiten(matrix: Array, rows: Array) -> tuple[Array, Array]:
    factor = cholesky(matrix)
    return solve_triangular(factor, rows.T, lower=True).T, jnp.diagonal(factor) ** 2


def orthonormalise(columns: Array, targets: Array) -> tuple[Array, Array, Array]:
    """Gram–Schmidt on (c, p, k) trend columns, carrying along their (..., c, p) values at the targets.

    A column that depends on earlier ones becomes zero. That is harmless if the target obeys the same
    dependence, as along a straight transect; the last result says whether it does.
    """
    tolerance = jnp.finfo(columns.dtype).eps ** 0.55
    units, carried = [columns[:, :0]], [targets[..., :0]]
    estimable = jnp.ones(targets.shape[:-1], bool)
    for index in range(columns.shape[1]):
        column, target = columns[:, index : index + 1], targets[..., index : index + 1]
        size = (column**2).sum(axis=-1)
        for unit, value in zip(units[1:], carried[1:], strict=True):
            overlap = (unit * column).sum(axis=-1)
            column, target = column - overlap[..., None] * unit, target - overlap * value
        left = (column**2).sum(axis=-1)
        kept = left > tolerance**2 * size
        scale = jnp.where(kept, jnp.where(kept, left, 1) ** -0.5, 0)
        estimable &= (kept | (target**2 <= tolerance * size))[..., 0]
        units.append(column * scale[..., None])
        carried.append(target * scale)
    return jnp.concatenate(units, axis=1), jnp.concatenate(carried, axis=-1), estimable


def without_absent(matrices: Array, present: Array) -> Array:
    """Make the rows and columns of absent neighbours those of a multiple of the identity."""
    filler = jnp.eye(matrices.shape[-1], dtype=matrices.dtype) * matrices[..., :1, :1]
    return jnp.where(present[..., None] & present[..., None, :], matrices, filler)


def krige_locally(
    matrices: Array, cross: Array, variance: Array, design: Array, targets: Array, values: Array, present: Array
) -> Local:
    """Universal kriging of each of c targets from its own k neighbours.

    For q targets that share each neighbourhood, `cross`, `variance`, `targets` and the results begin with an axis q.

    Args:
        matrices: (c, k, k) covariances of the neighbours.
        cross: (c, k) their covariances with the target, whose own is `variance`.
        design: (c, p, k) their trend columns; `targets` is (c, p).
        values: (c, r, k) for r data sets.
        present: (c, k), false where a neighbourhood has fewer than k sites.
    """
    shape, cross = cross.shape, cross.reshape(-1, *present.shape).swapaxes(0, 1)
    rows = jnp.where(present[:, None], jnp.concatenate([cross, design, values], axis=1), 0)
    white, pivots = batched(_whiten, matrices := without_absent(matrices, present), rows)
    cross, design, values = jnp.split(white, [cross.shape[1], cross.shape[1] + design.shape[1]], axis=1)
    cross = cross.swapaxes(0, 1).reshape(shape)[..., None, :]
    units, gaps, estimable = orthonormalise(design, targets - (design * cross).sum(axis=-1))
    weights = cross + (gaps[..., None] * units).sum(axis=-2, keepdims=True)
    variance = variance - (cross**2).sum(axis=(-2, -1)) + (gaps**2).sum(axis=-1)
    stable = (pivots > jnp.finfo(pivots.dtype).eps ** 0.7 * jnp.diagonal(matrices, axis1=1, axis2=2)).all(axis=1)
    return Local((weights * values).sum(axis=-1), jnp.maximum(variance, 0), estimable, stable)


def predict_nearby(
    matrices: Array,
    cross: Array,
    variance: Array,
    design: Array,
    targets: Array,
    values: Array,
    present: Array,
    trend: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Kriging from neighbours about a trend that all the data have estimated: (c, q, r) means, (c, q) variances.

    The arguments are those of `krige_locally`, with q targets for each neighbourhood along the second axis of
    `cross` and `targets`. `trend` holds the (p, r) coefficients and the triangular root of their precision.
    """
    coefficients, root = trend
    rows = jnp.where(present[:, None], jnp.concatenate([cross, design, values - coefficients.T @ design], axis=1), 0)
    white = batched(_whiten, without_absent(matrices, present), rows)[0]
    products = white[:, : cross.shape[1]] @ white[:, cross.shape[1] :].mT
    gaps = (targets - products[..., : len(root)]) @ solve_triangular(root, jnp.eye(len(root), dtype=root.dtype))
    variance = variance - (white[:, : cross.shape[1]] ** 2).sum(axis=-1) + (gaps**2).sum(axis=-1)
    return targets @ coefficients + products[..., len(root) :], jnp.maximum(variance, 0)
