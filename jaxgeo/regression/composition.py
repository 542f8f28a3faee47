"""Composition sampling: what follows from the posterior draws, one conditioned process per draw."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, PyTree

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.gaussian import Conditioned, NormalPrior
from jaxgeo.core.loops import map_items
from jaxgeo.core.mapping import apply_briefly, map_chunks
from jaxgeo.core.padding import with_zeros
from jaxgeo.core.roots import increasing_root
from jaxgeo.core.solvers import invert_small, plus_diagonal, square_root
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.anisotropy import unstretched
from jaxgeo.data.sample import Sample
from jaxgeo.inference.metrics import metric_of
from jaxgeo.prediction.neighbourhoods import Neighbourhood
from jaxgeo.regression import templates
from jaxgeo.regression.process import Given, Observations, Parameters, Process, as_matrix, padded_prior, stack_design


class Setting(eqx.Module):
    """All that a draw needs beside its parameters."""

    observations: Observations
    membership: Bool[AnyArray, "m p"]
    normal: NormalPrior | None
    correlation: str = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        sample: Sample,
        neighbors: int | None,
        normal: NormalPrior | None,
        correlation: str,
        template: Covariance | None,
    ) -> "Setting":
        observations = Observations.of(sample, neighbors, template).padded()
        membership = with_zeros(sample.membership, observations.responses, observations.design.shape[1])
        return cls(observations, membership, padded_prior(normal, observations), correlation)

    def given(self, parameters: Parameters, system: Conditioned | None = None) -> Given:
        return Given(parameters, self.observations, self.correlation, self.normal, system)

    def around(self, sample: Sample, neighbors: int) -> Neighbourhood:
        return Neighbourhood.beyond(sample.sites, neighbors, metric_of(self.observations.template, sample.sites))

    def unstack(self, values: Array) -> Array:
        return values.reshape(self.observations.responses, -1).T

    def widened(self, design: np.ndarray) -> np.ndarray:
        """Rows of covariates or of coefficients, with the spare terms."""
        return with_zeros(design, len(design), self.membership.shape[1])

    def each(
        self, function: Callable, draws: Parameters, rest: tuple = (), size: int = 1, progress: bool = False
    ) -> PyTree:
        """`function(setting, draw, *rest)` for each draw, `size` to a call."""
        return map_chunks(
            Partial(_each_draw, Partial(function), self, rest), (draws,), size, progress, run=apply_briefly
        )


def _each_draw(function: Callable, setting: Setting, rest: tuple, draws: Parameters) -> PyTree:
    # In turn, not under vmap, so that only one covariance matrix is in memory at a time.
    return map_items(lambda parameters: function(setting, parameters, *rest), draws)


def realisation(setting: Setting, draw: Parameters, sites: Array, design: Array, noise: Array) -> Array:
    """One joint draw, from the standard normals that `draw` holds under "normals"."""
    mean, covariance = setting.given(draw).joint(sites, stack_design(design, setting.membership), noise)
    return setting.unstack(mean + square_root(covariance) @ draw["normals"])


def trend(setting: Setting, parameters: Parameters) -> tuple[Array, Array]:
    """The mean of an integrated β, and the root of its precision."""
    system = setting.given(parameters).system
    return system.coefficients, system.coefficient_root


def deleted_sites(setting: Setting, parameters: Parameters) -> tuple[Array, Array, Array]:
    """For each site given the others: the (n, m) residuals and variances, and the (n,) log density."""
    deleted = setting.given(parameters).system.delete(setting.observations.by_site)
    return deleted.residual, jnp.diagonal(deleted.covariance, axis1=1, axis2=2), deleted.log_density


def marginal_deviance(setting: Setting, parameters: Parameters) -> Array:
    """log |Σ| + (y − Xβ)′Σ⁻¹(y − Xβ); `parameters` must hold β."""
    system = setting.given(parameters).system
    return system.log_det + system.misfit


def _site_noise(setting: Setting, parameters: Parameters) -> Array:
    """(n, m, m): Ψ and any known errors at each site, with the identity's entries for missing responses."""
    noise = as_matrix(Process.of(parameters, setting.correlation, setting.observations).noise)
    seen = setting.observations.by_site >= 0
    noise = plus_diagonal(noise, setting.observations.errors_by_site)
    return jnp.where(seen[:, :, None] & seen[:, None], noise, jnp.eye(len(noise)))


def noise_deviance(setting: Setting, parameters: Parameters, errors: Array) -> Array:
    """Σᵢ log |Ψ| + εᵢ′Ψ⁻¹εᵢ for (n, m) errors."""
    inverse, log_det = invert_small(_site_noise(setting, parameters))
    return log_det.sum() + jnp.einsum("ia,iab,ib->", errors, inverse, errors)


def expected_noise_deviance(setting: Setting, parameters: Parameters) -> tuple[Array, Array]:
    """The mean of `noise_deviance` over β and W, and of the errors ε = y − Xβ − W.

    Given the other parameters ε ~ N(ΨPy, Ψ − ΨPΨ), so neither needs draws of W.
    """
    score, precision = setting.given(parameters).system.precision_blocks(setting.observations.by_site)
    noise = _site_noise(setting, parameters)
    errors = jnp.einsum("iab,ib->ia", noise, score)
    spread = setting.observations.count - (precision * noise).sum()
    return noise_deviance(setting, parameters, errors) + spread, errors


def effective_range(setting: Setting, parameters: Parameters) -> Array:
    """For each response, the distance at which the correlation of its W falls to 0.05; along a main axis."""
    data = setting.observations
    process, origin = Process.of(parameters, setting.correlation, data), jnp.zeros((1, data.sites.shape[1]))
    models, total = [unstretched(rho)[0] for rho in process.correlations], process.variances(origin, False)[:, 0]
    decays = [x for name, x in parameters.items() if templates.kind(name) == "phi"]
    ranges = 1 / jnp.concatenate([jnp.ravel(x) for x in decays])

    def gap(distance: Array) -> Array:
        lags, pairs = distance[:, None] * jnp.eye(origin.shape[1])[0], zip(process.loadings, models, strict=True)
        return 0.05 - sum(jnp.diagonal(k) * model.continuous(lags, origin) for k, model in pairs) / total

    low = jnp.zeros_like(total)
    return increasing_root(gap, low, low + 50 * ranges.max(), low + 0.7 * ranges.min())
