"""Interpolating a costly marginal likelihood from a few exact values, which are placed where the posterior lies.

A population of particles follows a flattened version of the interpolated posterior. The next values are computed at
the particles where the interpolant is least sure, weighted by their density. When it is sure enough, its error is
measured at draws from the posterior, and the work goes on if that is too large.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import softmax

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.core.progress import Unseen
from jaxgeo.inference.interpolant import Hyperparameters, Interpolant, KnownValues
from jaxgeo.inference.mcmc.proposal import Proposal, fit_mixture

PARTICLES = 256
_TEMPERATURE = 2.5  # the particles' density is the posterior's to the power of one over this
_MOVES = 12  # of each particle, between two batches of exact values
_OPTIMISM = 3.0  # the most by which an uncertain log density is raised, to draw the particles there
_FAR = 10.0  # in log density below the top. Beyond it, values need be matched only roughly.
_STEP = 0.05  # of the differences that stand for slopes


class PriorAtPositions(NamedTuple):
    """What is known of some positions at no cost."""

    log_prior: AnyArray  # (b,)
    features: AnyArray  # (b, d): coordinates in which the likelihood is smooth, such as the parameters' logarithms


class Scaling(NamedTuple):
    """How a normal likelihood depends on a common factor of all the variances, in closed form.

    With m the log of the mean squared residual, log L = (its maximum over that factor) + dof (1 + m − eᵐ) / 2. The
    maximum and m are interpolated, as the first two columns. Both vary far more slowly than log L.
    """

    dof: AnyArray
    direction: AnyArray  # (d,): its product with the features is the log of the common factor
    reduction: AnyArray  # (d, e), to the features that the interpolated columns depend on

    @classmethod
    def none(cls, size: int) -> "Scaling":
        return cls(np.zeros(()), np.zeros(size), np.eye(size))

    def log_likelihood(self, features: AnyArray, columns: AnyArray, xp: ModuleType = np) -> AnyArray:
        misfit = xp.minimum(columns[..., 1] - features @ self.direction, 50)
        return columns[..., 0] + self.dof * (misfit - xp.expm1(misfit)) / 2


class Exact(NamedTuple):
    """What the costly calculation gives at b positions. It is NaN where that fails."""

    columns: np.ndarray  # (b, c): the two of `Scaling`, and then whatever else is wanted at every draw
    slopes: np.ndarray | None = None  # (b, d) of the log-likelihood in the position, if its value is not to be had


class MarginalLikelihood(Protocol):
    """A marginal likelihood and its prior, as functions of unconstrained positions."""

    @property
    def scaling(self) -> Scaling: ...

    def locate(self, positions: np.ndarray) -> PriorAtPositions: ...

    def evaluate(self, positions: np.ndarray) -> Exact: ...


class Surrogate(NamedTuple):
    """The interpolated likelihood, with the other columns beside it."""

    scaling: Scaling
    level: Interpolant
    others: Interpolant  # of every column, as differences from the `base`
    base: AnyArray

    @classmethod
    def flat(cls, scaling: Scaling) -> "Surrogate":
        """One that knows nothing, for the shapes of its arrays."""
        size = scaling.reduction.shape[1]
        level = Interpolant(np.eye(size), np.zeros((1, size)), np.zeros((1, 2)), np.zeros((1, 1)), np.ones(()))
        return cls(scaling, level, level, np.zeros(2))

    def columns(self, features: np.ndarray) -> np.ndarray:
        return np.asarray(self.base + self.others(features @ self.scaling.reduction)[0])

    def log_likelihood(self, features: AnyArray, xp: ModuleType = np) -> tuple[AnyArray, AnyArray]:
        """With its sd. It lacks the constant that is the first of the `base`."""
        columns, sd = self.level(features @ self.scaling.reduction, xp)
        return self.scaling.log_likelihood(features, columns + self.base[:2] * np.array([0, 1]), xp), sd

    def trusted(self, features: AnyArray, xp: ModuleType = np) -> AnyArray:
        """The log-likelihood, lowered where it is in doubt, so that no chain can settle far from the exact values."""
        level, sd = self.log_likelihood(features, xp)
        return level - 3 * xp.maximum(sd - 1, 0)

    def for_chains(self) -> "Surrogate":
        """With only what `trusted` needs, in one of a few sizes."""
        level = self.level.padded()
        return Surrogate(self.scaling, level, level, self.base[:2])


class EvaluationBudget(NamedTuple):
    batch: int  # exact values at a time
    checks: int  # exact values at which the error is measured
    most: int  # exact values in all
    tolerance: float  # on the error's sd over the posterior, in log density
    reach: float = np.inf  # the longest step from a known position, for evaluations that start from their neighbours


class Interpolated(NamedTuple):
    surrogate: Surrogate
    proposal: Proposal  # for independence Metropolis
    draws: np.ndarray  # positions from about the posterior
    evaluations: int  # of exact values
    error: float  # the sd of the log density's error at draws that had not been used; infinite if it is unknown


@dataclass(eq=False)
class _Design:
    """The exact values so far, and their interpolant."""

    marginal: MarginalLikelihood
    positions: np.ndarray
    exact: Exact
    hyperparameters: Hyperparameters | None = None

    def add(self, positions: np.ndarray, exact: Exact) -> None:
        self.positions = np.vstack([self.positions, positions])
        slopes = None if exact.slopes is None else np.vstack([self.exact.slopes, exact.slopes])  # type: ignore[list-item]
        self.exact = Exact(np.vstack([self.exact.columns, exact.columns]), slopes)

    def within(self, reach: float, positions: np.ndarray) -> np.ndarray:
        """The positions, each drawn in towards the nearest known one until it is within reach."""
        gaps = positions[:, None] - self.positions
        gaps = gaps[np.arange(len(gaps)), (gaps**2).sum(axis=2).argmin(axis=1)]
        lengths = np.linalg.norm(gaps, axis=1, keepdims=True)
        return positions - gaps * np.maximum(1 - reach / np.maximum(lengths, 1e-12), 0)

    @property
    def is_sound(self) -> np.ndarray:
        return np.isfinite(self.exact.columns).all(axis=1)

    def fitted(self) -> Surrogate:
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
        first = self.hyperparameters is None
        self.hyperparameters = own = (self.hyperparameters or Hyperparameters.first(level)).improved(
            level, 8 + 8 * first
        )
        others = own if self.exact.slopes is None else own._replace(log_roughness=own.log_amplitude - 8)
        return Surrogate(scaling, own.interpolant(level), others.interpolant(values), base)


def _beside(marginal: MarginalLikelihood, positions: np.ndarray) -> np.ndarray:
    """The (b, d, 2, d) features a short step ahead of each position and behind it, along each axis."""
    steps = _STEP * np.eye(size := positions.shape[1])[:, None] * np.array([[1], [-1]])
    return np.reshape(
        marginal.locate((positions[:, None, None] + steps).reshape(-1, size)).features, (-1, size, 2, size)
    )


def _from_slopes(marginal: MarginalLikelihood, positions: np.ndarray, slopes: np.ndarray) -> KnownValues:
    """Each slope is a difference of two values. One more observation puts the first of those at zero."""
    points = _beside(marginal, positions).reshape(-1, positions.shape[1])
    combinations = np.vstack([np.kron(np.eye(slopes.size), [1, -1]) / (2 * _STEP), np.eye(1, len(points))])
    noise = np.append(0.02 + 0.01 * np.linalg.norm(slopes, axis=1).repeat(slopes.shape[1]) ** 1.5, 0)
    return KnownValues(points, combinations, np.append(slopes, 0)[:, None] * [1, 0], noise)


class _Cloud(NamedTuple):
    """The particles, each with its features, its interpolated log posterior, and the sd of that."""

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
        ends = np.cumsum(softmax(log_weights))
        return self.take(np.searchsorted(ends, (np.arange(count) + random.uniform()) / count * ends[-1]))


Survey = Callable[[np.ndarray], _Cloud]


def _survey(design: _Design, surrogate: Surrogate) -> Survey:
    failed = ~design.is_sound

    def survey(positions: np.ndarray) -> _Cloud:
        log_prior, features = design.marginal.locate(positions)
        level, sds = surrogate.log_likelihood(features)
        possible = np.isfinite(level + log_prior + sds)
        if failed.any():  # the posterior is taken to be nil around a failure
            possible &= ~failed[((positions[:, None] - design.positions) ** 2).sum(axis=2).argmin(axis=1)]
        heights = np.where(possible, level + log_prior, -1e300)
        return _Cloud(positions, np.asarray(features), heights, np.where(possible, sds, 0))

    return survey


def _moved(cloud: _Cloud, survey: Survey, random: np.random.Generator) -> _Cloud:
    """Metropolis steps along the differences between particles (ter Braak 2006), which follow the posterior's shape."""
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
    """The particles after each of their moves under a new interpolant. The worst placed first give way to others."""
    cloud = survey(last.positions)
    change = cloud.targets - np.maximum(last.targets, last.targets.max() - 5)
    clouds = [cloud.weighted(np.minimum(change, np.quantile(change, 0.6)), len(change), random)]
    for _ in range(_MOVES):
        clouds.append(_moved(clouds[-1], survey, random))
    return clouds


def _least_sure(cloud: _Cloud, surrogate: Surrogate, count: int) -> tuple[np.ndarray, float]:
    """Positions whose values would help most, each given those before; and the greatest weighted sd before any."""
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
        chosen.append(best := int((weights * np.diagonal(covariance)).argmax()))
        covariance = covariance - np.outer(covariance[best], covariance[best]) / (abs(covariance[best, best]) + 1e-6)
        weights[(cloud.positions == cloud.positions[best]).all(axis=1)] = 0
    return cloud.positions[chosen], float(worst)


def _error(marginal: MarginalLikelihood, surrogate: Surrogate, positions: np.ndarray, exact: Exact) -> float:
    """With slopes, the positions are in posterior sds, and the error is that which builds up over one of those."""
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
    shown: Unseen,
) -> Interpolated | None:
    """From the `first` positions, which should surround a guess at the mode. None if too many exact values fail."""

    def evaluate(positions: np.ndarray) -> Exact:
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
            positions, doubt = _least_sure(clouds[-1], surrogate, count)
            if is_check := doubt < effort.tolerance or len(design.positions) >= effort.most:
                positions = random.permutation(np.unique(draws, axis=0))[: effort.checks]
            else:
                positions = design.within(effort.reach, positions)
            design.add(positions, exact := evaluate(positions))
            error = _error(marginal, surrogate, positions, exact) if is_check else np.inf
    return None
