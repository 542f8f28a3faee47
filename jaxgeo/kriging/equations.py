"""Kriging as pure functions, differentiable in values, covariance parameters and coordinates."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.compiling import brief
from jaxgeo.core.distance import as_points, squared_distance
from jaxgeo.core.gaussian import Conditioned
from jaxgeo.core.local import Local, krige_locally
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.observed import Observed
from jaxgeo.prediction.averaging import Supports, averaged


def targets(covariance: Covariance, new: Array, sites: Array, offsets: Array | None, exact: Any) -> tuple[Array, Array]:
    """The covariance of (c, d) points or blocks with (c or 1, k, d) sites, and their own variance.

    `exact` says of all sites, or of each, whether a point there is that datum. If it is None, no point is.
    """
    new = new[:, None]
    if offsets is None:
        own = covariance.continuous(new[:, 0], new[:, 0]) + covariance.nugget
        if exact is None:
            return covariance.continuous(new, sites), own
        # A point is a datum only if exactly one lies there. At a repeated site it is one more measurement.
        same = (squared_distance(new, sites) == 0) & exact
        same &= same.sum(axis=1, keepdims=True) == 1
        return covariance.continuous(new, sites) + covariance.nugget * same.astype(own.dtype), own

    # The nugget averages away over a block. What is left is the same for all blocks, unless the model knows places.
    origins = new[:1] if covariance.is_stationary else new

    def add(totals: tuple[Array, Array], offset: Array) -> tuple[tuple[Array, Array], None]:
        within = covariance.continuous(origins + offset, origins + offsets).mean(axis=1)
        return (totals[0] + covariance.continuous(new + offset, sites), totals[1] + within), None

    zeros = jnp.zeros((len(new), sites.shape[1]), new.dtype)
    cross, own = jax.lax.scan(add, (zeros, zeros[: len(origins), 0]), offsets)[0]
    return cross / len(offsets), jnp.broadcast_to(own / len(offsets), len(new))


def over_areas(system: Conditioned, covariance: Covariance, sites: Array, areas: Supports) -> tuple[Array, Array]:
    def kernel(a: Array, b: Array) -> Array:
        return covariance.continuous(a[:, None], b)[None, :, None]

    cross, own = jax.lax.map(lambda area: averaged(kernel, area, sites), areas)
    return system.predict(cross[:, 0], own[:, 0], jnp.asarray(areas.design))


factor, _factor = brief(Observed.given), jax.jit(Observed.given)


@jax.jit
def from_all(
    system: Conditioned,
    covariance: Covariance,
    sites: Array,
    offsets: Array | None,
    exact: Any,
    new: Array,
    design: Array,
) -> tuple[Array, Array]:
    return system.predict(*targets(covariance, new, sites[None], offsets, exact), design)


@jax.jit
def from_neighbours(
    covariance: Covariance,
    data: tuple[Array, Array, Array],
    offsets: Array | None,
    exact: Any,
    neighbours: Array,
    new: Array,
    new_design: Array,
) -> tuple[Local, Array]:
    """`data` holds the sites, design and values; `neighbours` is (c, k) rows of them, padded with −1.

    The second result says where there is no neighbour.
    """
    sites, design, values = (jnp.take(x, neighbours, axis=0, mode="clip") for x in data)
    present = neighbours >= 0
    cross, own = targets(covariance, new, sites, offsets, None if exact is None else present)
    return krige_locally(covariance(sites), cross, own, design.mT, new_design, values[:, None], present), ~present[:, 0]


@jax.jit
def deleted(system: Conditioned) -> tuple[Array, Array]:
    """Each datum's residual from the others' prediction, and that prediction's variance."""
    result = system.delete(jnp.arange(len(system.residual))[:, None])
    return result.residual[:, 0], result.covariance[:, 0, 0]


def _ordinary(design: Array | None, points: Array) -> Array:
    return jnp.ones((len(points), 1), points.dtype) if design is None else jnp.asarray(design)


def predict(
    covariance: Covariance,
    sites: Array,
    values: Array,
    new: Array,
    design: Array | None = None,
    new_design: Array | None = None,
    *,
    offsets: Array | None = None,
    neighbors: Array | None = None,
) -> tuple[Array, Array]:
    """The kriging prediction and variance at (c, d) `new` sites from (n, d) `sites` and (n,) `values`.

    Args:
        design, new_design: (n, p) and (c, p) trend columns. Without them kriging is ordinary; with p = 0 it is
            simple, with mean zero.
        offsets: (b, d) points, relative to each new site, whose mean is to be predicted.
        neighbors: (c, k) rows of `sites` to use for each new site, padded with −1. Where they do not determine
            the trend, the results are NaN.
    """
    sites, new = as_points(sites), as_points(new)
    design, new_design = _ordinary(design, sites), _ordinary(new_design, new)
    if neighbors is None:
        system = _factor(Observed(sites, design, values), covariance)
        return from_all(system, covariance, sites, offsets, True, new, new_design)
    local = from_neighbours(covariance, (sites, design, values), offsets, True, neighbors, new, new_design)[0]
    return jnp.where(local.estimable, local.mean[:, 0], jnp.nan), jnp.where(local.estimable, local.variance, jnp.nan)


def leave_one_out(
    covariance: Covariance, sites: Array, values: Array, design: Array | None = None
) -> tuple[Array, Array]:
    """The prediction and variance of each value from all the others, in closed form (Dubrule 1983)."""
    sites = as_points(sites)
    residual, variance = deleted(_factor(Observed(sites, _ordinary(design, sites), values), covariance))
    return values - residual, variance
