"""Draws from the transformed Gaussian model, given draws of θ and λ."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxgeo.btg import equations
from jaxgeo.btg.equations import Model
from jaxgeo.core.compiling import brief
from jaxgeo.core.mapping import apply_briefly, map_chunks
from jaxgeo.data.sample import Sample
from jaxgeo.prediction.mixture import Transform
from jaxgeo.prediction.simulation import Path

_inverse = brief(Transform.inverse)


@brief
def _given(model: Model, theta: Array, power: Array) -> tuple[Array, ...]:
    system = model.given(theta, power[None])[0]
    return model.transformed(power[None])[0][:, 0], system.coefficients[:, 0], system.coefficient_root, system.misfit[0]


def signals(
    model: Model,
    sample: Sample,
    draws: tuple[np.ndarray, np.ndarray],
    places: tuple[np.ndarray, np.ndarray],
    sizes: Sequence[int],
    random: np.random.Generator,
) -> Iterator[np.ndarray]:
    """For each θ and λ, so many (c, 1) realisations, each with its own variance and trend."""
    (sites, design), terms = places, slice(len(sample.terms))
    path, transform = Path.for_signals(sample.sites, sites), model.family().transform
    for theta, power, size in zip(*draws, sizes, strict=True):
        values, beta, root, misfit = jax.device_get(_given(model, theta, power))
        sds = np.sqrt(misfit / random.chisquare(model.dof, (size, 1)))
        betas = (
            beta[terms] + sds * random.standard_normal((size, design.shape[1])) @ np.linalg.inv(root[terms, terms]).T
        )
        residuals = (values[: len(sample)] - betas @ sample.design.T) / sds
        field = betas @ design.T + sds * path.signals(model.covariance(theta), theta[-1], residuals, random)
        yield np.asarray(_inverse(transform, field, power))[..., None]


def _replicates(model: Model, transform: Transform, thetas: Array, powers: Array, noise: Array) -> Array:
    _, location, variance = equations.deleted(model, thetas, powers[:, None])
    return jax.vmap(transform.inverse)((location + variance**0.5 * noise[..., None])[..., 0], powers)


def replicates(model: Model, draws: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """For each θ and λ, a value at each site given all other sites."""
    noise = np.random.default_rng(0).standard_t(model.dof - 1, (len(draws[1]), len(model.values)))
    task = Partial(_replicates, model, model.family().transform)
    return map_chunks(task, (*draws, noise), model.nodes_at_once, run=apply_briefly)
