"""Euclidean distances with finite gradients at zero."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.arrays import AnyArray


@jax.custom_jvp
def safe_sqrt(x: Array) -> Array:
    """The square root, with slope 0 in place of infinity at 0."""
    return jnp.sqrt(x)


@safe_sqrt.defjvp
def _safe_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = safe_sqrt(primals[0])
    positive = root > 0
    return root, tangents[0] * jnp.where(positive, 0.5 / jnp.where(positive, root, 1), 0)


def as_points(x: AnyArray) -> Array:
    """The sites as a floating (..., n, d) array. A vector is taken as points along a line."""
    points = jnp.asarray(x)
    points = points.astype(jnp.result_type(points, float))
    return points[:, None] if points.ndim == 1 else points


def squared_distance(a: AnyArray, b: AnyArray) -> Array:
    """The squared distance |a − b|² over the last axis; the other axes broadcast."""
    # The sum is written out, because XLA vectorises that but not a reduction over two or three elements. Differences
    # come first, because |a|² + |b|² − 2a·b cancels for nearby sites.
    squares = [(a[..., axis] - b[..., axis]) ** 2 for axis in range(a.shape[-1])]
    return cast(Array, sum(squares[1:], squares[0]))


def distance(a: AnyArray, b: AnyArray) -> Array:
    """The distance |a − b| over the last axis; the other axes broadcast."""
    return safe_sqrt(squared_distance(a, b))
