"""Sampling the parameters of any regression from an interpolated marginal likelihood.

The likelihood is computed exactly at some dozens of positions, which are vectors of the parameters' unconstrained
coordinates. `inference.adaptive_design` places and interpolates those values, and the chains then run on the
interpolant. Its inputs are called features: mostly the logarithms of the parameters, in which a likelihood is smooth.
Its outputs are called columns: two for the likelihood, and then the conditional distribution of β.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.parallel import compiling_ahead
from jaxgeo.core.compilation.programs import unoptimised
from jaxgeo.core.hardware.padding import with_copies
from jaxgeo.core.messages import ConvergenceWarning, warn
from jaxgeo.core.progress import estimated_bar
from jaxgeo.data.sample import Sample
from jaxgeo.inference.adaptive_design import (
    PARTICLES,
    EvaluationBudget,
    Interpolated,
    MarginalLikelihood,
    PriorAtPositions,
    Surrogate,
    VarianceScaling,
    interpolate,
)
from jaxgeo.inference.draws import Draws
from jaxgeo.inference.mcmc.chains import SamplerInputs
from jaxgeo.inference.mcmc.independence import IndependenceMetropolis
from jaxgeo.inference.mcmc.proposal import Proposal
from jaxgeo.inference.mcmc.running import Monitor, Schedule, run_chains
from jaxgeo.prediction.predictive.nodes import systematic
from jaxgeo.regression import coordinates
from jaxgeo.regression.priors import Priors

FEWEST_SITES = 100  # with fewer sites, the exact sampler is as quick as interpolation
# The number of normal values from which the exact sampler is avoided. It draws no field, so it stays quick longer.
_FEWEST_NORMAL = 250
MOST_FEATURES = 5  # with more features, an interpolant needs about as many exact values as a chain does
_TOLERANCE = 0.1  # an error with this sd in the log-likelihood moves a posterior mean by at most 0.1 of its sd
_LENIENT_TOLERANCE = 0.3  # the error that passes without a warning, if the exact sampler would be too slow
_LARGEST_ERROR = 1.0  # up to this error, the interpolant is still steadier than the Laplace approximation


def should_interpolate(sampler: object, sites: int, saved: Draws) -> bool:
    """Whether to try interpolation before an exact sampler.

    It is not tried if the `saved` draws of a checkpoint are the exact sampler's, since that sampler resumes them.
    """
    wanted = sampler == "interpolated" or (sampler == "auto" and sites >= FEWEST_SITES)
    return wanted and (not saved or "position" in saved)


def is_too_large_for_exact(sample: Sample, rows: int) -> bool:
    """Whether a model with random terms or several families has too many rows for the exact sampler to be a default."""
    is_extended = bool(sample.random) or (sample.counting is not None and len(sample.formulas) > 1)
    return is_extended and rows >= (FEWEST_SITES if sample.counting else _FEWEST_NORMAL)


class PriorAt(eqx.Module):
    """The priors as a function of a position, which stands for the coordinates centre + scale · position."""

    priors: Priors
    centre: AnyArray
    scale: AnyArray
    shares: bool = eqx.field(static=True, default=False)  # whether the coordinates follow `coordinates.to_shares`
    shifted: bool = eqx.field(static=True, default=False)  # passed to `coordinates.logarithms`

    def __call__(self, position: Array) -> tuple[PriorAtPositions, dict[str, Array]]:
        """The log prior density, Jacobian included, with the features; and the parameters' values."""
        position = jnp.matmul(self.scale, position) + self.centre
        position = coordinates.from_shares(self.priors, position) if self.shares else position
        values, log_density = coordinates.constrain(self.priors, position)
        log_density += sum(prior.log_prob(values[site]).sum() for site, (_, _, prior) in self.priors.sites().items())
        features = coordinates.logarithms(self.priors, position, values, self.shifted)
        return PriorAtPositions(log_density, features), self.priors.assemble(values)

    def at_each(self, positions: np.ndarray) -> tuple[PriorAtPositions, Draws]:
        """Evaluate any number of positions, in batches of one size so that one compiled program serves."""
        parts = [
            _at_each(self, with_copies(positions[start : start + PARTICLES], PARTICLES))
            for start in range(0, len(positions), PARTICLES)
        ]
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(positions)], *jax.device_get(parts))


@unoptimised
def _at_each(prior: PriorAt, positions: Array) -> tuple[PriorAtPositions, dict[str, Array]]:
    return jax.vmap(prior)(positions)


class InterpolatedPosterior(eqx.Module):
    """The log density that the chains sample. They record only positions, from which the parameters follow later."""

    prior: PriorAt
    surrogate: Surrogate

    def __call__(self, position: Array) -> tuple[Array, dict[str, Array]]:
        log_prior, features = self.prior(position)[0]
        return log_prior + self.surrogate.trusted(features, jnp) + self.surrogate.base[0], {"position": position}


class TrendPosterior(NamedTuple):
    """The normal distribution of β given the other parameters, at b positions."""

    mean: np.ndarray  # (b, p)
    root: np.ndarray  # (b, p, p): the upper triangular U for which U′U is the precision

    def columns(self, log_scale: np.ndarray | float = 0.0) -> np.ndarray:
        """Flatten the distribution into columns that interpolate well.

        They are the mean, the logarithm of the root's diagonal, and the root's other entries divided by that diagonal.
        `log_scale` is the (b,) logarithm of a factor common to all variances. The columns do not change with it.
        """
        pivots = np.diagonal(self.root, axis1=1, axis2=2)
        rows, later = np.triu_indices(self.mean.shape[1], 1)
        logs = (np.log(np.abs(pivots)).T + log_scale / 2).T
        return np.hstack([self.mean, logs, self.root[:, rows, later] / pivots[:, rows]])

    @classmethod
    def of(cls, columns: np.ndarray, log_scale: np.ndarray) -> "TrendPosterior":
        """Undo `columns`."""
        size = round((np.sqrt(9 + 8 * columns.shape[1]) - 3) / 2)
        mean, logs, slopes = np.split(columns, [size, 2 * size], axis=1)
        root = np.tile(np.eye(size), (len(mean), 1, 1))
        root[:, *np.triu_indices(size, 1)] = slopes
        return cls(mean, root * np.exp(logs - log_scale[:, None] / 2)[..., None])


def from_values(
    marginal: MarginalLikelihood, prior: PriorAt, rows: int, schedule: Schedule, leniently: bool = False
) -> Interpolated | None:
    """Interpolate a marginal likelihood from its exact values.

    The result is None if there are too many parameters, or if the error cannot be brought within the tolerance. The
    more `rows` a factorisation has, the more exact values are worth trying before the exact sampler takes over. If that
    sampler would be too slow, `leniently` accepts a larger error. It then warns if the error is large, since a
    likelihood that hundreds of exact values cannot describe is too irregular for a cheaper approximation.
    """
    size, features = marginal.scaling.reduction.shape
    if not 0 < features <= MOST_FEATURES:
        return None
    multiple = 1 + (rows >= 300) + (rows >= 600)
    most = (60 + 45 * features) * multiple
    effort = EvaluationBudget(batch=3 * features + 2, checks=12, most=most, tolerance=_TOLERANCE)
    random = schedule.random(4)
    steps = random.normal(size=(3 * features + 1, size))
    with (
        estimated_bar(schedule.progress, "integrating", 15 * features**2 + 10) as shown,
        compiling_ahead(lambda: _compile_chains(prior, marginal.scaling, schedule)),
    ):
        found = interpolate(marginal, 1.3 * np.vstack([steps, -steps]), effort, random, shown)
    error = found.error if found else np.inf
    if leniently and error > _LENIENT_TOLERANCE:
        report_rough(describe_error(error))
    return found if error <= (_LARGEST_ERROR if leniently else _TOLERANCE) else None


def describe_error(error: float) -> str:
    """Describe an interpolant's error for `report_rough`. The error is infinite if it could not be measured."""
    if np.isfinite(error):
        return f"could be interpolated only to within {error:.1g} in its logarithm"
    return "could not be interpolated from its exact values"


def report_rough(cause: str) -> None:
    """Warn that the marginal likelihood is poorly approximated. The `cause` completes a sentence about it."""
    warn(
        f"The marginal likelihood {cause}, so the parameters' intervals are rough. Fix a parameter or narrow its "
        "prior; or give neighbors='all' and sampler='independence', which is exact.",
        ConvergenceWarning,
    )


def describe_interpolation(found: Interpolated, what: str = "values") -> str:
    """Describe the interpolation and its error, for the printed summary."""
    error = max(found.error, 0.001)
    return f"interpolated from {found.evaluations} exact {what} with an error of {error:.1g} in its logarithm"


def draws_at(prior: PriorAt, found: Interpolated, positions: np.ndarray) -> Draws:
    """The parameters at (..., d) positions. An integrated β is given as "beta_mean" and "beta_root"."""
    (_, features), draws = prior.at_each(positions.reshape(-1, positions.shape[-1]))
    if "beta" not in draws:
        features = np.asarray(features)
        log_scale = np.asarray(features @ found.surrogate.scaling.direction)
        draws["beta_mean"], draws["beta_root"] = TrendPosterior.of(found.surrogate.columns(features)[:, 2:], log_scale)
    return {name: x.reshape(*positions.shape[:-1], *x.shape[1:]) for name, x in draws.items()}


def resampled(prior: PriorAt, found: Interpolated, count: int, random: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Draw nearly independent positions by importance resampling. Return them with their log posterior densities."""
    positions = found.proposal.random(max(6 * count, 10_000), random)
    log_prior, features = prior.at_each(positions)[0]
    levels = np.nan_to_num(log_prior + found.surrogate.trusted(features), nan=-np.inf)
    chosen = random.permutation(systematic(softmax(levels - found.proposal.log_density(positions)), count))
    return positions[chosen], levels[chosen]


def _compile_chains(prior: PriorAt, scaling: VarianceScaling, schedule: Schedule) -> None:
    """Take one step on a dummy interpolant, so that the chains' program is compiled before it is needed."""
    density = InterpolatedPosterior(prior, Surrogate.flat(scaling).for_chains())
    origin = 0 * np.asarray(prior.centre)
    kernel = IndependenceMetropolis().proposing(Proposal.around(origin, np.eye(len(origin))))
    kernel.begin(SamplerInputs(density, origin[None], (), schedule.keys[:1], None, lambda count: None)).advance(1)


def sample(
    prior: PriorAt, found: Interpolated, schedule: Schedule, scalars: Monitor, complete: Callable[[Draws], Draws]
) -> tuple[Draws, Draws]:
    """Run Markov chains on the interpolated posterior. Return their draws and statistics.

    `complete` adds β to the draws, and `scalars` gives the quantities whose convergence is monitored.
    """

    def drawn(records: Draws) -> Draws:
        return complete(draws_at(prior, found, records["position"]))

    starts = found.draws[schedule.random(0).integers(len(found.draws), size=schedule.chains)]
    names = [name for name, _ in coordinates.layout(prior.priors)]
    density = InterpolatedPosterior(prior, found.surrogate.for_chains())
    kernel = IndependenceMetropolis().proposing(found.proposal)
    records = run_chains(kernel, density, starts, names, schedule, lambda records: scalars(drawn(records)))
    return drawn(records["draw"]), records["stats"]
