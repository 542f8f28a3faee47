"""Weighted samples of θ and λ for BTG's integral: from the prior as in the paper, or adapted to the posterior.

The adaptive method finds the posterior's mode, fits a mixture of t densities to θ around it, and draws θ from that.
Each θ is paired with an evenly spaced *line* of values of λ. All this is done in *positions*, which are the parameters
on unconstrained scales. A `UnconstrainedPriors` maps them to the parameters' values.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to
from scipy.special import logsumexp, softmax

from jaxgeo.btg.equations import Model, Nodes, evaluate, log_likelihood
from jaxgeo.core.arrays import SameArray
from jaxgeo.core.compilation.programs import quickly_compiled, unoptimised
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.core.numerics.optimising import Limits
from jaxgeo.core.progress import SilentBar, counted, each, estimated_bar
from jaxgeo.inference import laplace
from jaxgeo.inference.mcmc.proposal import Proposal, effective_size, fit_mixture, pool

_POWERS = 33  # the number of values of λ in the trapezoid rule
_LIMITS = Limits(-30.0, 30.0, tolerance=1e-7)
UNDEFINED = (
    "The likelihood is undefined for every value of the parameters tried: the correlation matrix cannot be factored, "
    "or the transform overflows. Set nugget=True, or narrow the priors."
)


class UnconstrainedPriors(eqx.Module):
    """The priors of θ, the nugget and λ in that order, and the map from unconstrained positions to their values.

    Attributes:
        priors: a distribution for each free parameter, and a number for each fixed one.
        flat: whether each prior counts as flat in the MAP estimate, as the default priors do.
    """

    priors: tuple[Distribution | float, ...]
    flat: np.ndarray

    @property
    def free(self) -> np.ndarray:
        return np.array([isinstance(prior, Distribution) for prior in self.priors])

    def __call__(self, positions: Array) -> tuple[Array, Array, Array]:
        """The values, log prior densities and log Jacobians at positions, each with a last axis for the parameters."""
        columns = []
        for prior, u in zip(self.priors, jnp.moveaxis(positions, -1, 0), strict=True):
            if isinstance(prior, Distribution):
                value = (transform := biject_to(prior.support))(u)
                columns.append((value, prior.log_prob(value), transform.log_abs_det_jacobian(u, value)))
            else:
                columns.append((prior + 0 * u, 0 * u, 0 * u))
        values, densities, jacobians = (jnp.stack(x, axis=-1) for x in zip(*columns, strict=True))
        return values, densities, jacobians

    def whole(self, positions: SameArray, which: np.ndarray) -> SameArray:
        """Expand positions of the parameters that `which` flags to all the parameters, with zeros for the others."""
        return positions @ np.eye(len(which))[which]


on_chart = unoptimised(UnconstrainedPriors.__call__)


@quickly_compiled
@jax.value_and_grad
def _energy(position: Array, chart: UnconstrainedPriors, model: Model, unconstrained: bool) -> Array:
    """Minus the log posterior density, of the position if `unconstrained`, and otherwise for the MAP estimate."""
    values, densities, jacobians = chart(chart.whole(position, chart.free))
    prior = jnp.where(unconstrained, densities + jacobians, jnp.where(chart.flat, 0, densities)).sum()
    return -prior - log_likelihood(model, values[:-1], values[-1:])[0]


class PosteriorMode(NamedTuple):
    """The posterior's mode and curvature on the unconstrained scales, and the MAP estimate."""

    position: np.ndarray  # the mode of the posterior density on the unconstrained scales
    covariance: np.ndarray  # the inverse of the curvature there
    estimate: np.ndarray  # the MAP values of all parameters
    converged: bool


def find_mode(chart: UnconstrainedPriors, model: Model, shown: SilentBar) -> PosteriorMode:
    """Find the posterior's mode. With many sites, the search starts on a sample of Vecchia's terms."""
    free = chart.free
    if not free.any():
        return PosteriorMode(np.zeros(len(free)), np.eye(len(free)), np.array(chart.priors, dtype=float), True)
    thinned = model.plan and model.plan.rough()
    rough = eqx.tree_at(lambda m: m.plan, model, thinned) if thinned else model
    rough, chart, model = jax.device_put((rough, chart, model))

    def objective(data: Model, unconstrained: bool) -> laplace.Objective:
        return counted(lambda position: jax.device_get(_energy(position, chart, data, unconstrained)), shown)

    def solve(starts: np.ndarray | list, unconstrained: bool) -> laplace.SearchState:
        search = laplace.descend(objective(rough, unconstrained), starts, _LIMITS, tries=1 if thinned else 3)
        if not np.isfinite(search.value):
            raise ValueError(UNDEFINED)
        if thinned:
            return laplace.refine(objective(model, unconstrained), objective(rough, unconstrained), search, _LIMITS)
        return search

    # In the user's own unit of distance the range may lie far out in the prior's tail.
    starts = np.random.default_rng(0).uniform(-1, 1, (32, len(free)))
    starts[:, 0] = np.linspace(-2.5, 2.5, 32) ** 3
    mode = solve(starts[:, free], True)
    best = solve([mode.position], False)
    covariance = np.eye(len(free))
    covariance[np.ix_(free, free)] = np.linalg.inv(laplace.curvature(objective(rough, True), mode.position, floor=0.1))
    estimate = np.asarray(on_chart(chart, chart.whole(best.position, free))[0])
    return PosteriorMode(chart.whole(mode.position, free), covariance, estimate, bool(best.converged))


class WeightedNodes(NamedTuple):
    """A sample of θ and λ, with the unnormalised log posterior weight of each pair."""

    nodes: Nodes
    positions: np.ndarray  # the free elements of θ, on their unconstrained scales
    log_posterior: np.ndarray


def from_prior(chart: UnconstrainedPriors, model: Model, count: int, seed: int, progress: bool) -> WeightedNodes:
    """Draw `count` pairs of θ and λ from the prior, and weight them by their likelihood."""
    keys = jax.random.split(jax.random.key(seed), len(chart.priors))
    values = np.column_stack(
        [
            p.sample(key, (count,)) if isinstance(p, Distribution) else np.full(count, p)
            for p, key in zip(chart.priors, keys, strict=True)
        ]
    )
    nodes = Nodes(values[:, :-1], values[:, -1:], np.zeros((count, 1)))
    return WeightedNodes(nodes, values[:, :0], evaluate(model, nodes, progress))


def _weigh(
    chart: UnconstrainedPriors, model: Model, points: np.ndarray, line: np.ndarray, progress: bool
) -> WeightedNodes:
    """Pair each of the `points` of θ with each λ on the `line`, and evaluate their likelihood.

    The nodes' weights are the prior's density alone. The caller divides by the density of the proposal.
    """
    own = chart.free & (np.arange(len(chart.free)) < len(chart.free) - 1)
    positions = np.vstack([chart.whole(points, own), np.outer(line, np.eye(len(own))[-1])])
    padded = np.pad(positions, ((0, -len(positions) % 8192), (0, 0)))  # Few sizes then need compiling.
    values, densities, jacobians = jax.device_get(on_chart(chart, padded))
    priors = densities + jacobians
    thetas = slice(len(points))
    powers = slice(len(points), len(positions))
    nodes = Nodes(
        values[thetas, :-1], values[None, powers, -1], priors[thetas, :-1].sum(axis=1)[:, None] + priors[powers, -1]
    )
    return WeightedNodes(nodes, points, nodes.log_weights + evaluate(model, nodes, progress))


def adapted(
    chart: UnconstrainedPriors, model: Model, mode: PosteriorMode, count: int, seed: int, progress: bool
) -> WeightedNodes:
    """Sample θ by quasi-Monte Carlo from a fitted mixture, and integrate over λ by the trapezoid rule.

    Up to eight trial rounds refit the mixture, and move and rescale the line of λ until it covers the posterior.
    """
    random = np.random.default_rng(seed)
    own = np.flatnonzero(chart.free[:-1])
    centre = mode.position[-1]
    width = 6.4 * np.sqrt(mode.covariance[-1, -1])
    proposal = Proposal.around(mode.position[own], mode.covariance[np.ix_(own, own)]) if len(own) else None

    def draw(count: int) -> WeightedNodes:
        line = centre + width * (np.linspace(-1, 1, _POWERS) if chart.free[-1] else np.zeros(1))
        points = np.clip(proposal.quasi_random(count, random), -35, 35) if proposal else np.zeros((1, 0))
        result = _weigh(chart, model, points, np.clip(line, -35, 35), progress)
        if not np.isfinite(result.log_posterior).any():
            raise ValueError(UNDEFINED)
        shift = proposal.log_density(points)[:, None] if proposal else 0
        nodes = result.nodes._replace(log_weights=result.nodes.log_weights - shift)
        return WeightedNodes(nodes, points, result.log_posterior - shift)

    history: list[tuple[Proposal, np.ndarray, np.ndarray]] = []
    batch = int(np.clip(count // 4, 32, 512))
    for _ in each(progress, "adapting", range(8)):
        trial = draw(batch)
        masses = softmax(trial.log_posterior).sum(axis=0)
        marginal = logsumexp(trial.log_posterior, axis=1)
        # The line covers λ if its ends have almost no weight, and no single value has too much.
        covered = len(masses) == 1 or (masses[[0, -1]].max() < 2e-4 and masses.max() < 0.4)
        if proposal:
            # The step of the trapezoid rule keeps rounds with different widths comparable.
            history.append(
                (proposal, trial.positions, marginal + proposal.log_density(trial.positions) + np.log(width))
            )
        if not covered:
            centre += width * masses @ np.linspace(-1, 1, _POWERS)
            width *= 0.6 if masses.max() >= 0.4 and masses[[0, -1]].max() < 2e-4 else 1.4
        if covered and (not proposal or (effective_size(marginal) > 0.5 * batch and (len(history) > 1 or count < 512))):
            break
        least = 10 + 3 * len(own)
        if proposal and np.isfinite(marginal).sum() > 2 * least:
            with one_blas_thread():
                proposal = fit_mixture(*pool(history[-4:]), least, tail_share=0.25)
    return draw(count)


def integrate(
    chart: UnconstrainedPriors, model: Model, method: str, count: int, seed: int, progress: bool
) -> tuple[PosteriorMode, WeightedNodes]:
    """Find the posterior's mode, and make a weighted sample of `count` values of θ by this `method`."""
    with estimated_bar(progress, "fitting", 60) as shown:
        mode = find_mode(chart, model, shown)
    if method == "prior":
        weighted = from_prior(chart, model, count, seed, progress)
    else:
        weighted = adapted(chart, model, mode, count, seed, progress)
    if not np.isfinite(weighted.log_posterior).any():
        raise ValueError(UNDEFINED)
    return mode, weighted
