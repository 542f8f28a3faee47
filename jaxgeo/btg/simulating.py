"""Simulation from the transformed Gaussian model, given draws of θ and λ."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxgeo.btg import equations
from jaxgeo.btg.equations import Model
from jaxgeo.core.compilation.parallel import apply_briefly, map_chunks
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.data.sample import Sample
from jaxgeo.prediction.predictive.mixture import Transformation
from jaxgeo.prediction.simulation.simulator import Scenario, drawn_about

_inverse = quickly_compiled(Transformation.inverse)
_forward = quickly_compiled(Transformation.__call__)


@quickly_compiled
def _given(model: Model, theta: Array, power: Array) -> tuple[Array, ...]:
    """The transformed values at one θ and λ, with the trend's estimate and root, and the residual sum of squares."""
    system = model.given(theta, power[None])[0]
    return model.transformed(power[None])[0][:, 0], system.coefficients[:, 0], system.coefficient_root, system.misfit[0]


class _Transformed(NamedTuple):
    """The transform at one draw of λ, as the simulator's `Warp`. Values are cut at `far`, as some can be infinite."""

    transform: Transformation
    power: float
    far: tuple[float, float]

    def forward(self, z: np.ndarray) -> np.ndarray:
        inside = np.asarray(_forward(self.transform, z / self.transform.unit, self.power))
        return np.where(z < self.far[0], -np.inf, np.where(z >= self.far[1], np.inf, inside))

    def back(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(_inverse(self.transform, values, self.power)).clip(*self.far)


def scenarios(
    model: Model,
    sample: Sample,
    draws: tuple[np.ndarray, np.ndarray],
    sizes: Sequence[int],
    far: tuple[float, float],
    random: np.random.Generator,
) -> Iterator[Scenario]:
    """Yield the simulator's inputs for each draw of θ and λ.

    `sizes` gives the number of realisations for each draw. Every realisation has its own draw of the variance and
    trend.
    """
    terms = slice(len(sample.terms))
    transform = model.family().transform
    assert transform is not None
    for theta, power, size in zip(*draws, sizes, strict=True):
        values, beta, root, misfit = jax.device_get(_given(model, theta, power))
        sds = np.sqrt(misfit / random.chisquare(model.dof, (size, 1)))
        betas = beta[terms] + sds * drawn_about(0 * beta[terms], root[terms, terms], size, random)
        residuals = values[: len(sample)] - betas @ sample.design.T
        yield Scenario(model.covariance(theta), betas, residuals, sds, _Transformed(transform, power, far))


def _replicates(model: Model, transform: Transformation, thetas: Array, powers: Array, noise: Array) -> Array:
    _, location, variance = equations.without_each_site(model, thetas, powers[:, None])
    return jax.vmap(transform.inverse)((location + variance**0.5 * noise[..., None])[..., 0], powers)


def replicates(model: Model, draws: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Draw a value at each site given all the other sites, for each draw of θ and λ."""
    noise = np.random.default_rng(0).standard_t(model.dof - 1, (len(draws[1]), len(model.values)))
    task = Partial(_replicates, model, model.family().transform)
    return map_chunks(task, (*draws, noise), model.nodes_at_once, run=apply_briefly)
