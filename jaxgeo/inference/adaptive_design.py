"""Interpolation of an expensive marginal likelihood from a few exact values, placed where the posterior lies.

A population of particles follows a flattened version of the interpolated posterior. The next exact values are computed
at the particles where the interpolant's uncertainty, weighted by their density, is greatest. Once that uncertainty is
small, the error is measured at draws from the posterior, and the work goes on if it is too large.

A *position* is a vector of the d parameters on unconstrained scales. Its *features* are the same parameters in
coordinates where the likelihood is smooth, such as logarithms. The *columns* are the quantities that are interpolated:
two that give the log-likelihood (see `VarianceScaling`), and then any others that each draw needs, such as the
posterior mean of β. Some likelihoods give only their gradient, called *slopes* here, and are interpolated from that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import softmax

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.core.progress import SilentBar
from jaxgeo.inference.interpolant import Hyperparameters, Interpolant, KnownValues
from jaxgeo.inference.mcmc.proposal import Proposal, fit_mixture

PARTICLES = 256
_TEMPERATURE = 2.5  # the particles' density is the posterior's to the power of one over this
_MOVES = 12  # Metropolis steps of each particle between two batches of exact values
_OPTIMISM = 3.0  # the most by which an uncertain log density is raised, to draw the particles there
_FAR = 10.0  # Values whose log density is more than this below the highest are matched only roughly.
_STEP = 0.05  # the step of the central differences that approximate slopes


class PriorAtPositions(NamedTuple):
    """The log prior density and the features of b positions, both of which are cheap to compute."""

    log_prior: AnyArray  # (b,)
    features: AnyArray  # (b, d): coordinates in which the likelihood is smooth, such as the parameters' logarithms


class VarianceScaling(NamedTuple):
    """The closed form in which a normal likelihood depends on a common factor of all the variances.

    With m the log of the mean squared standardised residual, log L = (its maximum over that factor) + dof (1 + m − eᵐ)
    / 2. The first column is that maximum, and the second is m plus the log of the factor. Both vary far more slowly
    than log L.
    """

    dof: AnyArray
    direction: AnyArray  # (d,): its product with the features is the log of the common factor
    reduction: AnyArray  # (d, e): the map from the features to the e coordinates that the columns depend on

    @classmethod
    def none(cls, size: int) -> "VarianceScaling":
        """The scaling of a likelihood that has no such factor. The first column is then log L itself."""
        return cls(np.zeros(()), np.zeros(size), np.eye(size))

    def log_likelihood(self, features: AnyArray, columns: AnyArray, xp: ModuleType = np) -> AnyArray:
        misfit = xp.minimum(columns[..., 1] - features @ self.direction, 50)
        return columns[..., 0] + self.dof * (misfit - xp.expm1(misfit)) / 2


class ExactValues(NamedTuple):
    """The result of the expensive calculation at b positions. It is NaN where the calculation fails."""

    columns: np.ndarray  # (b, c): the two columns of `VarianceScaling`, and then any others that each draw needs
    slopes: np.ndarray | None = None  # (b, d): the log-likelihood's gradient, if its value is not available


class MarginalLikelihood(Protocol):
    """A marginal likelihood and its prior, as functions of unconstrained positions."""

    @property
    def scaling(self) -> VarianceScaling: ...

    def locate(self, positions: np.ndarray) -> PriorAtPositions:
        """Compute the log prior density and the features of (b, d) positions, which is cheap."""

    def evaluate(self, positions: np.ndarray) -> ExactValues:
        """Compute the exact columns, and any slopes, at (b, d) positions, which is expensive."""


class Surrogate(NamedTuple):
    """The interpolated likelihood, which stands in for the exact one, and the other interpolated columns.

    Attributes:
        level: the interpolant of the two columns that give the log-likelihood.
        others: the interpolant of every column.
        base: the exact columns at the best position so far. The interpolants give differences from these.
    """

    scaling: VarianceScaling
    level: Interpolant
    others: Interpolant
    base: AnyArray

    @classmethod
    def flat(cls, scaling: VarianceScaling) -> "Surrogate":
        """A placeholder with arrays of the right shapes, so that code can be compiled before any value is known."""
        size = scaling.reduction.shape[1]
        level = Interpolant(np.eye(size), np.zeros((1, size)), np.zeros((1, 2)), np.zeros((1, 1)), np.ones(()))
        return cls(scaling, level, level, np.zeros(2))

    def columns(self, features: np.ndarray) -> np.ndarray:
        return np.asarray(self.base + self.others(features @ self.scaling.reduction)[0])

    def log_likelihood(self, features: AnyArray, xp: ModuleType = np) -> tuple[AnyArray, AnyArray]:
        """The interpolated log-likelihood, less the constant `base[0]`, and the sd of its error."""
        columns, sd = self.level(features @ self.scaling.reduction, xp)
        return self.scaling.log_likelihood(features, columns + self.base[:2] * np.array([0, 1]), xp), sd

    def trusted(self, features: AnyArray, xp: ModuleType = np) -> AnyArray:
        """The log-likelihood, lowered where it is uncertain so that no chain can settle far from the exact values."""
        level, sd = self.log_likelihood(features, xp)
        return level - 3 * xp.maximum(sd - 1, 0)

    def for_chains(self) -> "Surrogate":
        """A copy with only what `trusted` needs, padded to one of a few sizes so that compiled code is reused."""
        level = self.level.padded()
        return Surrogate(self.scaling, level, level, self.base[:2])


class EvaluationBudget(NamedTuple):
    """The limits on how many exact values are computed, and the accuracy at which to stop."""

    batch: int  # the number of exact values that are added at a time
    checks: int  # the number of exact values at which the error is measured
    most: int  # the most exact values, apart from a last check of the error
    tolerance: float  # the largest acceptable sd of the log density's error over the posterior
    reach: float = np.inf  # the longest step from a known position, for evaluations that start from their neighbours


class Interpolated(NamedTuple):
    """The result of `interpolate`: the surrogate, what is needed to sample from it, and its measured error."""

    surrogate: Surrogate
    proposal: Proposal  # a mixture fitted to the posterior, for independence Metropolis
    draws: np.ndarray  # positions drawn approximately from the posterior
    evaluations: int  # the number of exact values that were computed
    error: float  # the sd of the log density's error at draws that had not been used; infinite if it is unknown


@dataclass(eq=False)
class _Design:
    """The exact values so far, and their interpolant."""

    marginal: MarginalLikelihood
    positions: np.ndarray
    exact: ExactValues
    hyperparameters: Hyperparameters | None = None

    def add(self, positions: np.ndarray, exact: ExactValues) -> None:
        self.positions = np.vstack([self.positions, positions])
        slopes = None if exact.slopes is None else np.vstack([self.exact.slopes, exact.slopes])  # type: ignore[list-item]
        self.exact = ExactValues(np.vstack([self.exact.columns, exact.columns]), slopes)

    def within(self, reach: float, positions: np.ndarray) -> np.ndarray:
        """Move each position towards the nearest evaluated one, until it is at most `reach` away."""
        gaps = positions[:, None] - self.positions
        gaps = gaps[np.arange(len(gaps)), (gaps**2).sum(axis=2).argmin(axis=1)]
        lengths = np.linalg.norm(gaps, axis=1, keepdims=True)
        return positions - gaps * np.maximum(1 - reach / np.maximum(lengths, 1e-12), 0)

    @property
    def is_sound(self) -> np.ndarray:
        """Whether the exact calculation succeeded at each position."""
        return np.isfinite(self.exact.columns).all(axis=1)

    def fitted(self) -> Surrogate:
        """Improve the interpolant's hyperparameters on the values so far, and return the new surrogate."""
        sound = self.is_sound
        scaling = self.marginal.scaling
        positions = self.positions[sound]
        columns = self.exact.columns[sound]
        log_prior, features = self.marginal.locate(positions)
        heights = columns[:, 0] + log_prior
        base = columns[heights.argmax()]
        noise = (np.maximum(heights.max() - heights - _FAR, 0) / _FAR) ** 1.5
        values = KnownValues(np.asarray(features @ scaling.reduction), None, columns - base, noise)
        if self.exact.slopes is None:
            level = values._replace(observed=values.observed[:, :2])
        else:
            level = _from_slopes(self.marginal, positions, self.exact.slopes[sound])
        steps = 16 if self.hyperparameters is None else 8
        start = self.hyperparameters or Hyperparameters.first(level)
        self.hyperparameters = own = start.improved(level, steps)
        others = own if self.exact.slopes is None else own._replace(log_roughness=own.log_amplitude - 8)
        return Surrogate(scaling, own.interpolant(level), others.interpolant(values), base)


def _beside(marginal: MarginalLikelihood, positions: np.ndarray) -> np.ndarray:
    """The (b, d, 2, d) features a short step ahead of each position and behind it, along each axis."""
    size = positions.shape[1]
    steps = _STEP * np.eye(size)[:, None] * np.array([[1], [-1]])
    return np.reshape(
        marginal.locate((positions[:, None, None] + steps).reshape(-1, size)).features, (-1, size, 2, size)
    )


def _from_slopes(marginal: MarginalLikelihood, positions: np.ndarray, slopes: np.ndarray) -> KnownValues:
    """Express slopes as observations for the interpolant: each is a central difference of two unknown values.

    Slopes leave a constant undetermined, so one more observation sets the first of those values to zero.
    """
    points = _beside(marginal, positions).reshape(-1, positions.shape[1])
    combinations = np.vstack([np.kron(np.eye(slopes.size), [1, -1]) / (2 * _STEP), np.eye(1, len(points))])
    noise = np.append(0.02 + 0.01 * np.linalg.norm(slopes, axis=1).repeat(slopes.shape[1]) ** 1.5, 0)
    return KnownValues(points, combinations, np.append(slopes, 0)[:, None] * [1, 0], noise)


class _Cloud(NamedTuple):
    """A set of particles. Each has its features, its interpolated log posterior (`heights`), and the sd of that."""

    positions: np.ndarray
    features: np.ndarray
    heights: np.ndarray
    sds: np.ndarray

    @property
    def targets(self) -> np.ndarray:
        """The log density that the particles follow."""
        return (self.heights + np.minimum(self.sds, _OPTIMISM)) / _TEMPERATURE

    def take(self, rows: np.ndarray) -> "_Cloud":
        return _Cloud._make(x[rows] for x in self)

    def weighted(self, log_weights: np.ndarray, count: int, random: np.random.Generator) -> "_Cloud":
        """Draw `count` of the particles by systematic resampling with these weights."""
        ends = np.cumsum(softmax(log_weights))
        return self.take(np.searchsorted(ends, (np.arange(count) + random.uniform()) / count * ends[-1]))


Survey = Callable[[np.ndarray], _Cloud]


def _survey(design: _Design, surrogate: Surrogate) -> Survey:
    """Make the function that evaluates the interpolated posterior at some positions, and returns them as particles."""
    failed = ~design.is_sound

    def survey(positions: np.ndarray) -> _Cloud:
        log_prior, features = design.marginal.locate(positions)
        level, sds = surrogate.log_likelihood(features)
        possible = np.isfinite(level + log_prior + sds)
        if failed.any():  # The posterior is taken to be zero wherever the nearest exact value has failed.
            possible &= ~failed[((positions[:, None] - design.positions) ** 2).sum(axis=2).argmin(axis=1)]
        heights = np.where(possible, level + log_prior, -1e300)
        return _Cloud(positions, np.asarray(features), heights, np.where(possible, sds, 0))

    return survey


def _moved(cloud: _Cloud, survey: Survey, random: np.random.Generator) -> _Cloud:
    """Move each particle by one Metropolis step.

    The steps are differences between particles (ter Braak 2006), and so follow the posterior's shape.
    """
    count, size = cloud.positions.shape
    lengths = 2.38 / np.sqrt(2 * size) * random.choice([0.2, 0.5, 1, 1.5], (count, 1))
    steps = lengths * (cloud.positions[random.permutation(count)] - cloud.positions[random.permutation(count)])
    steps += np.exp(random.uniform(-6, 0.5, (count, 1))) * random.normal(size=steps.shape)
    tried = survey(cloud.positions + steps)
    accepted = np.log(random.uniform(size=count)) < tried.targets - cloud.targets
    return _joined([cloud, tried]).take(np.arange(count) + count * accepted)


def _joined(clouds: list[_Cloud]) -> _Cloud:
    return _Cloud._make(map(np.concatenate, zip(*clouds, strict=True)))


def _followed(last: _Cloud, survey: Survey, random: np.random.Generator) -> list[_Cloud]:
    """Move the particles under a new interpolant, and return them as they stand at first and after each move.

    They are resampled first, so that the particles which the new interpolant finds least likely are replaced.
    """
    cloud = survey(last.positions)
    change = cloud.targets - np.maximum(last.targets, last.targets.max() - 5)
    clouds = [cloud.weighted(np.minimum(change, np.quantile(change, 0.6)), len(change), random)]
    for _ in range(_MOVES):
        clouds.append(_moved(clouds[-1], survey, random))
    return clouds


def _least_sure(cloud: _Cloud, surrogate: Surrogate, count: int) -> tuple[np.ndarray, float]:
    """Choose `count` positions whose exact values would reduce the uncertainty most, each given those before it.

    The second result measures the present uncertainty: it is the largest sd of a particle, weighted by its density.
    """
    covariance = surrogate.level.covariance(cloud.features @ surrogate.scaling.reduction)
    # A constant error changes nothing, so errors are taken about their posterior mean.
    shares = softmax(cloud.heights - cloud.targets)
    shared = covariance @ shares
    covariance += shares @ shared - shared - shared[:, None]
    levels = _TEMPERATURE * cloud.targets
    weights = np.exp(0.6 * (levels - levels.max()))
    chosen = []
    worst = np.sqrt((weights * np.diagonal(covariance)).max())
    for _ in range(count):
        best = int((weights * np.diagonal(covariance)).argmax())
        chosen.append(best)
        covariance = covariance - np.outer(covariance[best], covariance[best]) / (abs(covariance[best, best]) + 1e-6)
        weights[(cloud.positions == cloud.positions[best]).all(axis=1)] = 0
    return cloud.positions[chosen], float(worst)


def _error(marginal: MarginalLikelihood, surrogate: Surrogate, positions: np.ndarray, exact: ExactValues) -> float:
    """Measure the error of the surrogate's log density against exact results that it was not fitted to.

    If the results are slopes, the positions are in posterior sds, and the error is that which builds up over one sd.
    """
    if exact.slopes is not None:
        levels = surrogate.log_likelihood(_beside(marginal, positions))[0]
        slopes = (levels[..., 0] - levels[..., 1]) / (2 * _STEP)
        error = np.sqrt(np.mean((slopes - exact.slopes) ** 2))
    elif len(positions) < 2:  # the particles have not spread yet, and one value shows no error
        error = np.inf
    else:
        features = np.asarray(marginal.locate(positions).features)
        error = np.std(surrogate.trusted(features) - marginal.scaling.log_likelihood(features, exact.columns), ddof=1)
    return float(error) if np.isfinite(error) else np.inf


def _proposal(cloud: _Cloud) -> Proposal:
    return fit_mixture(cloud.positions, cloud.heights, cloud.targets, 15 + 5 * cloud.positions.shape[1], 0.15)


def interpolate(
    marginal: MarginalLikelihood,
    first: np.ndarray,
    effort: EvaluationBudget,
    random: np.random.Generator,
    shown: SilentBar,
) -> Interpolated | None:
    """Interpolate a marginal likelihood, adding exact values until the tolerance is met or the budget is spent.

    The `first` positions should surround a guess at the mode. The result is None if more than a quarter of the exact
    values fail.
    """

    def evaluate(positions: np.ndarray) -> ExactValues:
        exact = marginal.evaluate(positions)
        shown.update(len(positions))
        return exact

    design = _Design(marginal, first, evaluate(first))
    error = np.inf
    starts = first.mean(axis=0) + first.std(axis=0) * random.normal(size=(PARTICLES, first.shape[1]))
    clouds = [_Cloud(starts, starts, np.zeros(PARTICLES), np.zeros(PARTICLES))]
    with one_blas_thread():
        while (~design.is_sound).sum() <= len(design.positions) / 4:
            surrogate = design.fitted()
            clouds = _followed(clouds[-1], _survey(design, surrogate), random)
            cloud = _joined(clouds[-1 : _MOVES // 3 : -2])
            draws = cloud.weighted(cloud.heights - cloud.targets, PARTICLES, random).positions
            if error <= effort.tolerance or len(design.positions) >= effort.most + effort.checks:
                return Interpolated(surrogate, _proposal(cloud), draws, len(design.positions), error)
            # The last batch stops at the limit, so that the error is always measured before the work is given up.
            count = min(effort.batch + len(design.positions) // 50 * 6, max(effort.most - len(design.positions), 1))
            positions, uncertainty = _least_sure(clouds[-1], surrogate, count)
            is_check = uncertainty < effort.tolerance or len(design.positions) >= effort.most
            if is_check:
                positions = random.permutation(np.unique(draws, axis=0))[: effort.checks]
            else:
                positions = design.within(effort.reach, positions)
            exact = evaluate(positions)
            design.add(positions, exact)
            error = _error(marginal, surrogate, positions, exact) if is_check else np.inf
    return None
