"""Prediction and joint simulation of a field of mean zero at new points, given its values at the sites.

In shapes, r counts the sets of values, n the sites, c the new points, and k the neighbours of each.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.geometry.distance import squared_distance
from jaxgeo.core.hardware.execution import chunk_size
from jaxgeo.core.hardware.loops import map_blocks
from jaxgeo.core.linalg.lapack import cholesky
from jaxgeo.core.linalg.solvers import plus_diagonal
from jaxgeo.core.linalg.sparse_recursion import Recursion
from jaxgeo.core.linalg.vecchia import kriging_weights
from jaxgeo.covariance import Covariance
from jaxgeo.field.sites import Sites, as_rows
from jaxgeo.latent.kriging import from_all, from_neighbours
from jaxgeo.latent.observed import Observed
from jaxgeo.latent.site_effects import among_noisy, jitter_share

# These name what is predicted at a new point. A "measurement" includes the nugget, and the "signal" leaves it out.
# A "datum" is a measurement, unless the point is a site, which then gives its own value.
TARGETS = ("datum", "measurement", "signal")
_GATHERED = 2**22  # the most values of neighbours that are in memory at a time


def _in_blocks(function: Callable, rows: PyTree, size: int) -> PyTree:
    return function(rows) if len(jax.tree.leaves(rows)[0]) <= size else map_blocks(function, rows, size, False)


def moments(
    covariance: Covariance, sites: Sites, values: Array, new: Sites, near: Array | None, *, target: str
) -> tuple[Array, Array]:
    """The (r, c) means and (c,) variances, from (r, n) values at all sites or at the (c, k) rows `near` each point."""
    model, (known, points) = as_rows(covariance, sites, new)
    exact = True if target == "datum" else None

    data = Observed(known, known[:, :0], values.T)

    def from_near(part: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, points = part
        local = from_neighbours(model, data, None, exact, rows, points[:, None], points[:, None, :0])[0]
        return local.mean[:, 0], local.variance[:, 0]

    def from_every(points: Array) -> tuple[Array, Array]:
        return from_all(system, model, known, None, exact, points, points[:, :0])

    if near is None:
        system = data.given(model)
        means, variances = _in_blocks(from_every, points, chunk_size(len(known)))
    else:
        means, variances = _in_blocks(from_near, (near, points), max(_GATHERED // (near.shape[1] * len(values)), 1))
    if target == "signal":
        variances = jnp.maximum(variances - model.discrete(points, points, 1.0), 0)
    return means.T, variances


def _with_data(drawn: Array, points: Array, known: Array, values: Array, rows: Array) -> Array:
    """The (r, c) draws, with the observed value at any point that coincides with exactly one of its sites `rows`."""
    same = (squared_distance(points[:, None], known[rows]) == 0) & (rows >= 0)
    row = jnp.take_along_axis(rows, same.argmax(axis=1)[:, None], axis=1)[:, 0]
    return jnp.where(same.sum(axis=1) == 1, values[:, row], drawn)


def drawn_exactly(
    covariance: Covariance, sites: Sites, values: Array, new: Sites, normals: Array, *, target: str
) -> Array:
    """Draw (r, c) values at the new points from their exact joint distribution, using as many standard normals."""
    model, (known, points) = as_rows(covariance, sites, new)
    matrix = model.continuous(points[:, None], points) if target == "signal" else model(points)
    matrix = plus_diagonal(matrix, jitter_share(points.dtype) * model.continuous(points, points))
    cross = model.continuous(points[:, None], known) + model.discrete(points[:, None], known, 0.0)
    system = Observed(known, known[:, :0], values.T).given(model)
    means, matrix = system.predict_jointly(cross, matrix, points[:, :0])
    drawn = (means + cholesky(matrix) @ normals.T).T
    if target != "datum":
        return drawn
    return _with_data(drawn, points, known, values, jnp.tile(jnp.arange(len(known)), (len(points), 1)))


def path(count: int) -> np.ndarray:
    """The order in which so many points are drawn in turn.

    It is shuffled, so that the first points span long distances, but it is the same in every call.
    """
    return np.random.default_rng(0).permutation(count)


def drawn_in_turn(
    covariance: Covariance, sites: Sites, values: Array, new: Sites, normals: Array, near: AnyArray, *, target: str
) -> Array:
    """Draw (r, c) values at the new points one after another along the `path`, each given only its neighbours.

    `near` lists the (c, k) neighbours in the order of the path. They are sites, or earlier points, which are numbered
    after the sites.
    """
    model, (known, points) = as_rows(covariance, sites, new, alike=True)
    order = path(len(points))
    every = jnp.concatenate([known, points[order]])
    noisy = ((np.arange(len(every)) < len(known)) | (target != "signal")).astype(every.dtype)
    rows = jnp.column_stack([near, jnp.arange(len(known), len(every), dtype=near.dtype)])
    weights, sd = kriging_weights(partial(among_noisy, model, every, None, jnp.asarray(noisy)), rows)
    is_site = near < len(known)
    site_rows = jnp.where(is_site, near, -1)
    from_sites = (jnp.where(is_site, weights, 0) * values[:, site_rows]).sum(axis=-1)
    earlier = Recursion(jnp.maximum(near - len(known), 0)[:, None], jnp.where(is_site, 0, weights)[:, None])
    drawn = earlier.inverse_times((from_sites + sd * normals).T).T
    if target == "datum":
        drawn = _with_data(drawn, points[order], known, values, site_rows)
    return drawn[:, np.argsort(order)]
