"""The marginal likelihood of a response that is not normal, by expectation propagation, for interpolation.

A dense model gives the value of the likelihood. A model with neighbours has no determinant, and gives only its slopes.
Both are functions of a position: a vector of the parameters' unconstrained coordinates.
"""

from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.parameters import Parameters
from jaxgeo.inference.adaptive_design import ExactValues, PriorAtPositions, VarianceScaling
from jaxgeo.regression.glm.approximating import Approximation, ModeSearch, interpolated_start
from jaxgeo.regression.glm.expectation_propagation import SETTLED, settle
from jaxgeo.regression.glm.model import Cavity, Counts
from jaxgeo.regression.interpolating import PriorAt, TrendPosterior

_SCORE_DRIFT = 0.1  # how far a settled score may move in a sweep, in log density per rough posterior sd


@quickly_compiled
def _evidence(counts: Counts, parameters: Parameters) -> tuple[Array, Array, Array, Cavity]:
    """The log marginal likelihood, the mean of β, the factor of γ's precision, and the cavities."""
    model = counts.at(parameters)
    smoother, estimate, cavity = settle(model)
    values, precision = smoother.pseudo
    # Each row's pseudo-observation is scaled to have the probability that its value has.
    widening = 1 + precision * cavity.variance
    levels = model.measured.tilted(*cavity).log_probability
    levels += (jnp.log(widening) + precision * (values - cavity.mean) ** 2 / widening) / 2
    evidence = smoother.log_evidence(estimate) + jnp.where(counts.rows, levels, 0).sum()
    return evidence, model.unmix @ estimate.coefficients[:, 0], estimate.factor, cavity


def _columns(levels: np.ndarray, trend: TrendPosterior) -> np.ndarray:
    """The values to interpolate: the log-likelihood, a zero for the unused `VarianceScaling`, and the trend."""
    with np.errstate(all="ignore"):
        return np.column_stack([levels, 0 * levels, trend.columns()])


@dataclass(eq=False)
class _PropagatedMarginal:
    """The base of both marginal likelihoods. Neither has a closed form for a common factor of the variances."""

    prior: PriorAt

    def __post_init__(self) -> None:
        self.scaling = VarianceScaling.none(len(self.prior.centre))

    def locate(self, positions: np.ndarray) -> PriorAtPositions:
        return self.prior.at_each(positions)[0]


@dataclass(eq=False)
class DenseMarginal(_PropagatedMarginal):
    """The marginal likelihood of a dense model.

    At each position, expectation propagation begins from the cavities of the nearest position that has been `seen`.
    """

    counts: Counts
    seen: list[tuple[np.ndarray, Cavity]] = field(default_factory=list)

    def cavity_near(self, position: np.ndarray) -> Cavity:
        nearest = min(self.seen, key=lambda own: np.abs(own[0] - position).sum(), default=(None, self.counts.cavity))
        return nearest[1]

    def evaluate(self, positions: np.ndarray) -> ExactValues:
        def visit(index: int) -> tuple:
            counts = replace(self.counts, cavity=self.cavity_near(positions[index]))
            return _evidence(counts, {name: x[index] for name, x in parameters.items()})

        parameters = self.prior.at_each(positions)[1]
        *parts, cavities = zip(*on_all_cores(visit, range(len(positions))), strict=True)
        levels, means, factors = map(np.array, parts)
        self.seen += [(x, own) for x, own, level in zip(positions, cavities, levels, strict=True) if np.isfinite(level)]
        size = factors.shape[1]
        roots = factors.mT @ np.linalg.inv(self.counts.unmix)[:size, :size]  # from the precision of γ to that of β
        return ExactValues(_columns(levels, TrendPosterior(means[:, :size], roots)))


@dataclass(eq=False)
class SparseMarginal(_PropagatedMarginal):
    """The slopes of the marginal likelihood, for the Laplace approximation with or without neighbours.

    Positions are in rough posterior sds about the mode. The sweeps at each begin from an interpolation of those `seen`.
    """

    search: ModeSearch  # a search that uses these same coordinates
    seen: list[Approximation]

    def settled(self, position: np.ndarray, scored: bool = True) -> Approximation | None:
        """The settled approximation at a position, with its score if `scored` is true; or None if the sweeps fail."""
        # The search for the mode ends before the sweeps have settled, so it serves only until there are others.
        known = self.seen[1:] or self.seen
        points = np.array([own.position for own in known])
        starts = [own.swept.onward for own in known]
        limits = (3 * SETTLED, _SCORE_DRIFT) if scored else (SETTLED, np.inf)
        try:
            found = self.search.held(position, interpolated_start(points, starts, position), *limits)
        except ValueError:  # the posterior may be zero there
            return None
        return found if found.converged else None

    def evaluate(self, positions: np.ndarray) -> ExactValues:
        found: list[Approximation | None] = []
        for pair in np.array_split(positions, -(-len(positions) // 2)):
            latest = list(on_all_cores(self.settled, pair))
            found += latest
            self.seen += filter(None, latest)
        failed = np.array([0 if own else np.nan for own in found])
        filled = [own or self.seen[0] for own in found]
        size = filled[0].swept.beta_root.shape[1]
        roots = np.linalg.inv([own.swept.beta_root[:size] for own in filled])
        trend = TrendPosterior(np.array([own.swept.betas[:size, 0] for own in filled]), roots)
        # A score from k simulated data sets has an error of its own, so the posterior's variance is raised by 1/k.
        slopes = np.array([own.derivatives.likelihood_score for own in filled]) / (1 + 1 / self.search.normals.shape[1])
        return ExactValues(_columns(failed, trend), slopes)
