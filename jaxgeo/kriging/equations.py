"""Kriging as pure functions of arrays, differentiable in the values, the covariance parameters and the coordinates."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxgeo.core.arrays import precise
from jaxgeo.core.compilation.code_changes import notice_edits
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.geometry.distance import as_points
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.metrics import neighbour_rows
from jaxgeo.covariance.unbounded import as_positive_definite
from jaxgeo.latent.kriging import from_all, from_neighbours, ordinary_design
from jaxgeo.latent.observed import Observed
from jaxgeo.latent.targets import Supports, averages


def over_areas(system: Conditioned, covariance: Covariance, sites: Array, areas: Supports) -> tuple[Array, Array]:
    """The kriging means and variances of the signal's averages over some areas."""
    return system.predict(*averages(covariance, areas, sites), areas.design)


factor = quickly_compiled(Observed.given)
_factor = jax.jit(Observed.given)
_from_all = jax.jit(from_all)
_from_neighbours = jax.jit(from_neighbours)


@jax.jit
def deleted_rows(system: Conditioned, numbers: Array) -> tuple[Array, Array]:
    """The residuals and variances when all m responses of a row are left out together.

    `numbers` holds the (n, m) index of each value in the system, or −1 where a value is missing.
    """
    result = system.delete(numbers)
    return result.residual, jnp.diagonal(result.covariance, axis1=1, axis2=2)


@jax.jit
def deleted(system: Conditioned) -> tuple[Array, Array]:
    """Each value's leave-one-out residual, and the variance of its prediction from the other values."""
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
    """Krige from arrays, and return the prediction and its variance at each new location.

    This is a pure JAX function, which is differentiable in the values, the covariance parameters and the coordinates.
    For a space–time model, a site's last coordinate is its time. For a `Coregional` model, one more coordinate gives
    the number of the response, and each response has its own mean.

    Args:
        covariance: the covariance model, which is used as it is.
        sites: the (n, d) coordinates of the data.
        values: the (n,) measurements.
        new: the (c, d) coordinates of the prediction locations.
        design: the (n, p) design matrix of the trend. Without it, kriging is ordinary. With p = 0 it is simple kriging
            with a mean of zero.
        new_design: the (c, p) design matrix at the prediction locations.
        offsets: the (b, d) points of a block, relative to each prediction location. Their mean is then predicted.
        neighbors: how many of the nearest sites to use for each location; or a (c, k) array of the rows to use, padded
            with −1. Where the neighbours do not determine the trend, the results are NaN.
        error_variance: the known variance of each value's measurement error.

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
    model = as_positive_definite(covariance, data.sites)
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
    """Predict each value from all the others, and return the predictions and their variances.

    The result has a closed form, which needs only one factorisation (Dubrule 1983).

    Args:
        covariance: the covariance model, which is used as it is.
        sites: the (n, d) coordinates of the data.
        values: the (n,) measurements.
        design: the (n, p) design matrix of the trend. Without it, kriging is ordinary.
        error_variance: the known variance of each value's measurement error.

    Examples:
        >>> sites, values = jnp.array([[0.0], [1.0], [2.0]]), jnp.array([1.0, 5.0, 3.0])
        >>> mean, variance = jg.kriging.leave_one_out(jg.covariance.Exponential(1.0, 1.0), sites, values)
        >>> round(float(mean[1]), 3)
        2.0
    """
    data = _observed(covariance, sites, values, design, error_variance)
    residual, variance = deleted(_factor(data, as_positive_definite(covariance, data.sites)))
    return values - residual, variance
