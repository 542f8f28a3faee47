"""Composition sampling: quantities that are computed for each posterior draw, by conditioning the model on the data.

Most functions here take a `DrawContext` and the parameters of one draw, and `each_draw` maps them over many draws.
There are n sites and m responses, and Ψ is the covariance of the nugget.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxgeo.core.compilation.parallel import apply_briefly, map_chunks
from jaxgeo.core.hardware.loops import map_items
from jaxgeo.core.hardware.padding import with_zeros
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.core.linalg.solvers import invert_small, plus_diagonal
from jaxgeo.core.numerics.roots import increasing_root
from jaxgeo.core.parameters import Parameters, parameters_of
from jaxgeo.covariance import Anisotropic
from jaxgeo.covariance.metrics import metric_of, plan_in
from jaxgeo.data.sample import Sample
from jaxgeo.data.stacking import Stacked
from jaxgeo.latent.model import LatentModel
from jaxgeo.latent.observed import Observed


class DrawContext(NamedTuple):
    """The model and the data of a normal regression: all that a calculation needs beside the parameters of a draw."""

    model: LatentModel
    data: Observed
    numbers: np.ndarray  # (n, m): the row of the data that each response has at each site, or −1

    @classmethod
    def of(cls, sample: Sample, model: LatentModel, neighbors: int | None) -> "DrawContext":
        data = Stacked.of(sample, by_row=True)
        plan = None
        if neighbors:
            plan = plan_in(metric_of(model.covariance, data.sites), data.sites, neighbors, data.numbers)
        return cls(model, data.observed(plan), data.padded_numbers)

    def given(self, parameters: Parameters) -> Conditioned:
        """Condition the model on the data. β is known if it is among the parameters, and otherwise integrated out."""
        return self.data.conditioned(self.model.at(parameters))

    def widened(self, design: np.ndarray) -> np.ndarray:
        """Pad a design with columns of zeros, to the width of the data's padded design."""
        return with_zeros(design, *design.shape[:-1], self.data.design.shape[1])


def _each_draw(function: Callable, shared: tuple, draws: Parameters) -> PyTree:
    # The draws are taken in turn, not under vmap, so that only one covariance matrix is in memory at a time.
    return map_items(lambda draw: function(*shared, draw), draws)


def each_draw(function: Callable, shared: tuple, draws: PyTree, size: int = 1, progress: bool = False) -> PyTree:
    """Compute `function(*shared, draw)` for each draw, with `size` draws in each compiled call."""
    return map_chunks(Partial(_each_draw, Partial(function), shared), (draws,), size, progress, run=apply_briefly)


def trend(setting: DrawContext, parameters: Parameters) -> tuple[Array, Array]:
    """The posterior mean of an integrated β, and the upper triangular root of its precision."""
    system = setting.given(parameters)
    return system.coefficients, system.coefficient_root


def deleted_sites(setting: DrawContext, parameters: Parameters) -> tuple[Array, Array, Array]:
    """Predict each site from the others. Return the (n, m) residuals and variances, and the (n,) log densities."""
    deleted = setting.given(parameters).delete(jnp.asarray(setting.numbers))
    return deleted.residual, jnp.diagonal(deleted.covariance, axis1=1, axis2=2), deleted.log_density


def marginal_deviance(setting: DrawContext, parameters: Parameters) -> Array:
    """The deviance with W integrated out, log |Σ| + (y − Xβ)′Σ⁻¹(y − Xβ). `parameters` must hold β."""
    system = setting.given(parameters)
    return system.log_det + system.misfit


def _site_noise(setting: DrawContext, parameters: Parameters) -> Array:
    """The (n, m, m) covariances of each site's errors, Ψ plus any known ones. A missing response has variance 1."""
    points, errors = jax.tree.map(lambda x: x[setting.numbers], (setting.data.sites, setting.data.errors))
    noise = setting.model.at(parameters).covariance.discrete(points[:, :, None], points[:, None], 1.0)
    seen = setting.numbers >= 0
    identity = jnp.eye(setting.numbers.shape[1])
    return jnp.where(seen[:, :, None] & seen[:, None], plus_diagonal(noise + 0 * identity, errors), identity)


def noise_deviance(setting: DrawContext, errors: Array, parameters: Parameters) -> Array:
    """The deviance given β and W, Σᵢ log |Ψ| + εᵢ′Ψ⁻¹εᵢ, for the (n, m) errors ε."""
    inverse, log_det = invert_small(_site_noise(setting, parameters))
    return log_det.sum() + jnp.einsum("ia,iab,ib->", errors, inverse, errors)


def expected_noise_deviance(setting: DrawContext, parameters: Parameters) -> tuple[Array, Array]:
    """The posterior means, over β and W, of `noise_deviance` and of the errors ε = y − Xβ − W.

    Let P be the precision of y with β integrated out. Given the other parameters, ε ~ N(ΨPy, Ψ − ΨPΨ), so neither mean
    needs draws of W.
    """
    score, precision = setting.given(parameters).precision_blocks(jnp.asarray(setting.numbers))
    noise = _site_noise(setting, parameters)
    errors = jnp.einsum("iab,ib->ia", noise, score)
    spread = (setting.numbers >= 0).sum() - (precision * noise).sum()
    return noise_deviance(setting, errors, parameters) + spread, errors


def _isotropic(part: object) -> object:
    return part.base if isinstance(part, Anisotropic) and not part.is_zonal else part


def effective_range(model: LatentModel, origins: Array, parameters: Parameters) -> Array:
    """The distance at which the correlation of W falls to 0.05, for each response.

    `origins` has a point for each response. The distance is measured from there, along the main axis of any anisotropy.
    """
    covariance = model.at(parameters).covariance
    ranges = jnp.concatenate([jnp.ravel(own.value) for own in parameters_of(covariance) if own.is_range])
    covariance = jax.tree.map(_isotropic, covariance, is_leaf=lambda part: isinstance(part, Anisotropic))
    total = covariance.continuous(origins, origins)

    def gap(distance: Array) -> Array:
        return 0.05 - covariance.continuous(origins.at[:, 0].add(distance), origins) / total

    low = jnp.zeros_like(total)
    return increasing_root(gap, low, low + 50 * ranges.max(), low + 0.7 * ranges.min())
