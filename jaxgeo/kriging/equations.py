"""Kriging as pure functions, differentiable in values, covariance parameters and coordinates."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxgeo.core.arrays import precise
from jaxgeo.core.compilation.code_changes import notice_edits
from jaxgeo.core.compilation.programs import brief
from jaxgeo.core.geometry.distance import as_points
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.metrics import neighbour_rows
from jaxgeo.covariance.unbounded import definite
from jaxgeo.latent.kriging import from_all, from_neighbours, ordinary_design
from jaxgeo.latent.observed import Observed
from jaxgeo.latent.targets import Supports, averages


def over_areas(system: Conditioned, covariance: Covariance, sites: Array, areas: Supports) -> tuple[Array, Array]:
    return system.predict(*averages(covariance, areas, sites), areas.design)


factor = brief(Observed.given)
_factor = jax.jit(Observed.given)
_from_all = jax.jit(from_all)
_from_neighbours = jax.jit(from_neighbours)


@jax.jit
def deleted_rows(system: Conditioned, numbers: Array) -> tuple[Array, Array]:
    """As `deleted`, with each row of (n, m) values left out whole."""
    result = system.delete(numbers)
    return result.residual, jnp.diagonal(result.covariance, axis1=1, axis2=2)


@jax.jit
def deleted(system: Conditioned) -> tuple[Array, Array]:
    """Each datum's residual from the others' prediction, and that prediction's variance."""
    result = system.delete(jnp.arange(len(system.residual))[:, None])
    return result.residual[:, 0], result.covariance[:, 0, 0]


def _observed(
    covariance: Covariance, sites: Array, values: Array, design: Array | None, errors: Array | None
) -> Observed:
    sites = as_points(sites)
    notice_edits(covariance, sites.shape[1])
    return Observed(sites, ordinary_design(design, sites, covariance), jnp.asarray(values), errors=errors)


@precise()
def predict(
    covariance: Covariance,
    sites: Float[Array, "n d"],
    values: Float[Array, " n"],
    new: Float[Array, "c d"],
    design: Float[Array, "n p"] | None = None,
    new_design: Float[Array, "c p"] | None = None,
    *,
    offsets: Float[Array, "b d"] | None = None,
    neighbors: int | Int[Array, "c k"] | None = None,
    error_variance: Float[Array, " n"] | None = None,
) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
    """The kriging prediction and variance at (c, d) `new` sites from (n, d) `sites` and (n,) `values`.

    For a space–time model a site's last coordinate is its time. For a `Coregional` one the number of the response
    follows, and each response has its own mean.

    Args:
        design: (n, p) trend columns. Without them kriging is ordinary; with p = 0 it is simple, with mean zero.
        new_design: (c, p) those of the new sites.
        offsets: (b, d) points, relative to each new site, whose mean is to be predicted.
        neighbors: how many of the nearest sites to use for each new site; or their (c, k) rows, padded with −1.
            Where they do not determine the trend, the results are NaN.
        error_variance: the known variance of each value.

    Examples:
        >>> sites, values, new = jnp.array([[0.0], [2.0]]), jnp.array([1.0, 3.0]), jnp.array([[1.0]])
        >>> mean, variance = jg.kriging.predict(jg.covariance.Exponential(1.0, 1.0), sites, values, new)
        >>> print(mean, variance)
        [2.] [0.832]
        >>> weights = jax.grad(lambda z: jg.kriging.predict(jg.covariance.Exponential(1.0, 1.0), sites, z, new)[0][0])
        >>> print(weights(values))
        [0.5 0.5]
    """
    rows = None if neighbors is None else neighbour_rows(neighbors, new, sites, covariance)
    data = _observed(covariance, sites, values, design, error_variance)
    new = as_points(new)
    model = definite(covariance, data.sites)
    new_design = ordinary_design(new_design, new, covariance)
    exact = True if error_variance is None else jnp.asarray(error_variance) == 0
    if rows is None:
        return _from_all(_factor(data, model), model, data.sites, offsets, exact, new, new_design)
    local = _from_neighbours(model, data, offsets, True, rows, new[:, None], new_design[:, None])[0]
    mean, variance = (jnp.where(local.estimable, x, jnp.nan)[:, 0] for x in (local.mean, local.variance))
    return mean, variance


@precise()
def leave_one_out(
    covariance: Covariance,
    sites: Float[Array, "n d"],
    values: Float[Array, " n"],
    design: Float[Array, "n p"] | None = None,
    *,
    error_variance: Float[Array, " n"] | None = None,
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The prediction and variance of each value from all the others, in closed form (Dubrule 1983).

    Examples:
        >>> sites, values = jnp.array([[0.0], [1.0], [2.0]]), jnp.array([1.0, 5.0, 3.0])
        >>> mean, variance = jg.kriging.leave_one_out(jg.covariance.Exponential(1.0, 1.0), sites, values)
        >>> round(float(mean[1]), 3)
        2.0
    """
    data = _observed(covariance, sites, values, design, error_variance)
    residual, variance = deleted(_factor(data, definite(covariance, data.sites)))
    return values - residual, variance
