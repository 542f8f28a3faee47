"""The kriging equations at new points, from all the data or from each point's neighbours.

In the shapes of arrays, c counts the neighbourhoods, q the new points that share one, k the neighbours in it, d the
coordinates and p the columns of the design. `offsets` and `exact` are the arguments of `targets.targets`: the first
turns each new point into a block, and the second says whether a point on a site is the value that was measured there.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.core.linalg.local_kriging import LocalPrediction, krige_locally, predict_nearby
from jaxgeo.covariance import Covariance
from jaxgeo.latent.observed import Observed
from jaxgeo.latent.targets import targets


def ordinary_design(design: Array | None, points: Array, covariance: Covariance) -> Array:
    """The given design, or else that of ordinary kriging, which has a constant for each response."""
    if design is not None:
        return jnp.asarray(design)
    count = covariance.responses or 1
    if count > 1:
        return jax.nn.one_hot(points[:, -1] % count, count, dtype=points.dtype)
    return jnp.ones_like(points[:, :1])


def from_all(
    system: Conditioned,
    covariance: Covariance,
    sites: Array,
    offsets: Array | None,
    exact: Array | bool | None,
    new: Array,
    design: Array,
) -> tuple[Array, Array]:
    """The kriging mean and variance at the `new` points, from a `system` that is conditioned on all the data."""
    return system.predict(*targets(covariance, new, sites[None], offsets, exact), design)


def from_neighbours(
    covariance: Covariance,
    data: Observed,
    offsets: Array | None,
    exact: Array | bool | None,
    neighbours: Array,
    new: Array,
    new_design: Array,
) -> tuple[LocalPrediction, Array]:
    """Krige (c, q, d) new points from their neighbours, with the trend estimated anew in each neighbourhood.

    `neighbours` holds (c, k) rows of the data, padded with −1, and `new_design` is (c, q, p). The results are the
    predictions, and a mask of the neighbourhoods that are empty.
    """
    sites, design, values, errors = data.take(neighbours)
    present = neighbours >= 0
    if exact is not None:
        exact = present if errors is None else present & (errors == 0)
    each = [targets(covariance, own, sites, offsets, exact) for own in new.swapaxes(0, 1)]
    cross, own = map(jnp.stack, zip(*each, strict=True))
    around = covariance.around(sites, present, errors)
    sets = values.reshape(*neighbours.shape, -1).mT
    local = krige_locally(around, cross, own, design.mT, new_design.swapaxes(0, 1), sets)
    mean = local.mean.swapaxes(0, 1).reshape(*new.shape[:2], *values.shape[2:])
    return LocalPrediction(mean, local.variance.T, local.estimable.T, local.stable), ~present.any(axis=1)


def about_trend(
    covariance: Covariance,
    data: Observed,
    offsets: Array | None,
    trend: tuple[Array, Array],
    neighbours: Array,
    new: Array,
    new_design: Array,
) -> tuple[LocalPrediction, Array]:
    """Krige new points from their neighbours, about a trend that was estimated from all the data.

    `trend` holds the coefficients and the triangular root of their precision. The other arguments and the results are
    those of `from_neighbours`, except that no neighbourhood is reported as empty, since the trend can predict alone.
    """
    sites, design, values, errors = data.take(neighbours)
    each = [targets(covariance, own, sites, offsets, None) for own in new.swapaxes(0, 1)]
    cross, own = (jnp.stack(parts, axis=1) for parts in zip(*each, strict=True))
    around = covariance.around(sites, neighbours >= 0, errors)
    mean, variance = predict_nearby(
        around, cross, own, design.mT, new_design, values[:, None], (trend[0][:, None], trend[1])
    )
    is_sound = jnp.isfinite(variance).all(axis=1)
    return LocalPrediction(mean[..., 0], variance, jnp.ones(variance.shape, bool), is_sound), jnp.zeros_like(is_sound)
