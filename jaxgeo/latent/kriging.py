"""The kriging equations at new points, from all the data or from each point's neighbours."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.core.linalg.local_kriging import Local, krige_locally, predict_nearby
from jaxgeo.covariance import Covariance
from jaxgeo.latent.observed import Observed
from jaxgeo.latent.targets import targets


def ordinary_design(design: Array | None, points: Array, covariance: Covariance) -> Array:
    """A constant for each response, unless there is a design."""
    if design is not None:
        return jnp.asarray(design)
    count = covariance.responses or 1
    return (
        jax.nn.one_hot(points[:, -1] % count, count, dtype=points.dtype) if count > 1 else jnp.ones_like(points[:, :1])
    )


def from_all(
    system: Conditioned,
    covariance: Covariance,
    sites: Array,
    offsets: Array | None,
    exact: Array | bool | None,
    new: Array,
    design: Array,
) -> tuple[Array, Array]:
    return system.predict(*targets(covariance, new, sites[None], offsets, exact), design)


def from_neighbours(
    covariance: Covariance,
    data: Observed,
    offsets: Array | None,
    exact: Array | bool | None,
    neighbours: Array,
    new: Array,
    new_design: Array,
) -> tuple[Local, Array]:
    """At (c, q, d) points with (c, q, p) designs. `neighbours` is (c, k) rows of the data, padded with −1.

    The second result says where there is no neighbour.
    """
    sites, design, values, errors = data.take(neighbours)
    present = neighbours >= 0
    exact = None if exact is None else present if errors is None else present & (errors == 0)
    each = [targets(covariance, own, sites, offsets, exact) for own in new.swapaxes(0, 1)]
    cross, own = map(jnp.stack, zip(*each, strict=True))
    around = covariance.around(sites, present, errors)
    sets = values.reshape(*neighbours.shape, -1).mT
    local = krige_locally(around, cross, own, design.mT, new_design.swapaxes(0, 1), sets)
    mean = local.mean.swapaxes(0, 1).reshape(*new.shape[:2], *values.shape[2:])
    return Local(mean, local.variance.T, local.estimable.T, local.stable), ~present.any(axis=1)


def about_trend(
    covariance: Covariance,
    data: Observed,
    offsets: Array | None,
    trend: tuple[Array, Array],
    neighbours: Array,
    new: Array,
    new_design: Array,
) -> tuple[Local, Array]:
    """As `from_neighbours`, with the coefficients that all the data give, and the root of their precision."""
    sites, design, values, errors = data.take(neighbours)
    each = [targets(covariance, own, sites, offsets, None) for own in new.swapaxes(0, 1)]
    cross, own = (jnp.stack(parts, axis=1) for parts in zip(*each, strict=True))
    around = covariance.around(sites, neighbours >= 0, errors)
    mean, variance = predict_nearby(
        around, cross, own, design.mT, new_design, values[:, None], (trend[0][:, None], trend[1])
    )
    is_sound = jnp.isfinite(variance).all(axis=1)
    return Local(mean[..., 0], variance, jnp.ones(variance.shape, bool), is_sound), jnp.zeros_like(is_sound)
