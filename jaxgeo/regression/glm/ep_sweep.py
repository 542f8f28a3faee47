"""One sweep of expectation propagation, with the score and information of the parameters.

A sweep updates the pseudo-observations of all rows at once; `expectation_propagation` defines the terms. A position is
a vector of the parameters' unconstrained coordinates.

No determinant is needed. Let K̇ be a derivative of the field's covariance K, and α the weights for which Kα estimates
W. The score is ½ α′K̇α, less its mean over data sets simulated from the Gaussian model. The curvature is the average
information (Gilmour, Thompson and Cullis 1995). With k sets, the score's error has 1/k of that information as variance.

The work is in three compiled programs: `field_at`, `sweep` and `derivatives`. The first need not be repeated while the
parameters are fixed, and the second also draws the field for predictions.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.hardware.loops import map_items
from jaxgeo.core.linalg.lapack import solve_triangular
from jaxgeo.core.parameters import Parameters
from jaxgeo.field.factors import FieldPrior
from jaxgeo.regression.glm.expectation_propagation import (
    Estimate,
    PseudoData,
    ReplicatedEstimate,
    Smoother,
    damped_update,
    movement,
)
from jaxgeo.regression.glm.model import Cavity, Counts, LinkedModel
from jaxgeo.regression.glm.posterior import LatentPosterior

UNSETTLED = (
    "The approximation of the field breaks down, most likely because sites are too close for so smooth a correlation. "
    "Use a rougher one, or give tau2 a prior."
)


class SweepStart(NamedTuple):
    """The state that one sweep hands on to the next."""

    pseudo: PseudoData
    solved: AnyArray  # where the iterative solver begins
    moments: tuple[AnyArray, AnyArray]  # the mean and variance of each row's η


class FieldAt(NamedTuple):
    """The prior of W at one position of the parameters."""

    parameters: Parameters
    field: FieldPrior
    slopes: FieldPrior | None  # the derivatives of the field's floating-point arrays, stacked by coordinate
    pseudo: PseudoData  # the pseudo-observations for a first sweep, from `Counts.cavity`

    def first(self, counts: Counts, sets: int | None = None) -> SweepStart:
        """The start of a first sweep, which is to simulate this many data `sets`."""
        terms = 0 if "beta" in self.parameters else counts.design.shape[1]
        solved = np.zeros((len(counts.real), terms + 1 + (sets or sets_for(counts))))
        return SweepStart(self.pseudo, solved, (*counts.cavity,))


@quickly_compiled
def field_at(posterior: LatentPosterior, position: Array) -> FieldAt:
    """Compute the prior of W at a position, and its derivative along each coordinate."""

    def real_arrays(position: Array) -> FieldPrior:
        return eqx.filter(posterior.model(position).field(), eqx.is_inexact_array)

    model = posterior.model(position)
    slopes = None
    field = model.field()
    if len(position):
        axes = jnp.eye(len(position), dtype=position.dtype)
        copies, slopes = map_items(lambda axis: jax.jvp(real_arrays, (position,), (axis,)), axes)
        # The values come with the slopes, so the compiler can drop their first calculation.
        field = eqx.combine(jax.tree.map(lambda x: x[0], copies), field)
    return FieldAt(posterior.prior(position)[1], field, slopes, PseudoData.of(model, posterior.counts.cavity))


class SweepResult(NamedTuple):
    """The results of one sweep."""

    onward: SweepStart  # the start of the next sweep
    cavity: Cavity
    slack: AnyArray  # see `PseudoData.cavity`
    moved: AnyArray  # how far the moments have moved, in sds
    betas: AnyArray  # (p, 1 + k): the mean of β, and then draws of its error
    beta_root: AnyArray  # a square root of β's posterior covariance


@quickly_compiled
def sweep(
    counts: Counts, parameters: Parameters, field: FieldPrior, normals: Array, start: SweepStart, tolerance: Numeric
) -> tuple[SweepResult, Smoother, ReplicatedEstimate]:
    """Update every pseudo-observation once. The `tolerance` is that of the iterative solver.

    The Gaussian model and its simulated data sets are returned too, since `derivatives` needs them.
    """
    model = counts.at(parameters)
    smoother = Smoother(model, field, start.pseudo)
    trial = ReplicatedEstimate.of(smoother, normals, jnp.asarray(start.solved), tolerance)
    mean, variance, slack = trial.moments(smoother)
    cavity = start.pseudo.cavity(mean, variance, slack)
    swept = SweepResult(
        onward=SweepStart(
            damped_update(start.pseudo, PseudoData.of(model, cavity)), trial.estimate.solved, (mean, variance)
        ),
        cavity=cavity,
        slack=slack,
        moved=movement(start.moments, (mean, variance), counts.rows),
        betas=(model.unmix @ trial.coefficients).at[:, 0].add(model.beta),
        beta_root=solve_triangular(trial.estimate.factor, model.unmix.T, lower=True).T,
    )
    return swept, smoother, trial


def sets_for(counts: Counts) -> int:
    """How many data sets a sweep simulates. With few rows they are cheap, and more are needed."""
    rows = len(counts.site)
    sets = 8 * int(np.clip(2**15 // rows, 1, 4))
    return sets if counts.plan is None else max(sets, min(2**18 >> rows.bit_length(), 128))


def normals_for(counts: Counts, random: np.random.Generator, sets: int | None = None) -> np.ndarray:
    """Draw the (s + n + p, k) standard normals from which a sweep simulates its k data sets."""
    return random.standard_normal((len(counts.real) + sum(counts.design.shape), sets or sets_for(counts)))


class Derivatives(NamedTuple):
    """The derivatives of the parameters' log posterior, with respect to their position."""

    likelihood_score: AnyArray
    prior_score: AnyArray
    information: AnyArray

    @property
    def score(self) -> AnyArray:
        return self.likelihood_score + self.prior_score


def _prior_derivatives(posterior: LatentPosterior, position: Array) -> tuple[Array, Array]:
    """The log prior's gradient, and its curvature along each axis or zero if it is convex, by finite differences."""
    step = 1e-3 * jnp.eye(len(position), dtype=position.dtype)
    levels = jax.vmap(lambda x: posterior.prior(x)[0])(jnp.vstack([position, position + step, position - step]))
    up, down = jnp.split(levels[1:] - levels[0], 2)
    return (up - down) / 2e-3, jnp.diag(jnp.maximum(-(up + down) / 1e-6, 0))


def _average_information(smoother: Smoother, trial: ReplicatedEstimate, directions: Array) -> Array:
    """The matrix ½ D′PD, for the (d, n) directions K̇α. P is the precision of the values, with β integrated out."""
    means = smoother.pooled(directions.T)
    within = smoother.within(directions.T)
    weighted = within.T * smoother.pseudo.precision
    along = trial.estimate.solved_basis.T @ means + (weighted @ smoother.model.basis).T
    along = solve_triangular(trial.estimate.factor, along, lower=True)
    information = means.T @ smoother.noisy.solve(means, tolerance=0.02) + weighted @ within - along.T @ along
    return (information + information.T) / 4


def _of_penalty(model: LinkedModel, estimate: Estimate) -> tuple[Array, Array]:
    """What the prior of γ adds to the log-likelihood and to the direction K̇α, apart from terms with no derivative.

    The posterior of γ is known in full, so this part of the score needs no simulation.
    """
    root = jnp.asarray(model.root)
    mean = estimate.coefficients[:, 0]
    logs = model.log_pivots
    spread = solve_triangular(estimate.factor, root.T, lower=True)
    level = logs.sum() - (((root @ mean - model.target) ** 2).sum() + (spread**2).sum()) / 2
    return level, -2 * model.basis @ (logs * mean)


@quickly_compiled
def derivatives(
    posterior: LatentPosterior,
    position: Array,
    slopes: FieldPrior,
    smoother: Smoother,
    trial: ReplicatedEstimate,
    cavity: Cavity,
) -> Derivatives:
    """Compute the score and the information of the parameters, from the results of a sweep."""
    weights = trial.estimate.weights
    counts = posterior.counts
    pseudo = smoother.pseudo
    # This is P times the values, row by row.
    residual = pseudo.precision * (pseudo.values - cavity.mean) / (1 + pseudo.precision * cavity.variance)
    real_arrays, rest = eqx.partition(smoother.field, eqx.is_inexact_array)

    def terms(position: Array, real_arrays: FieldPrior) -> tuple[Array, Array, Array]:
        """Quantities whose derivatives are the score, the direction K̇α, and each row's score for the family."""
        model = posterior.model(position)
        field = eqx.combine(real_arrays, rest)
        family = model.measured.likelihood
        squares = field.squares(weights, trial.fields)
        level = (squares[0] - squares[1:].mean()) / 2
        # A dispersion acts much as a nugget of each row would, and a known β moves the mean.
        direction = (
            field.times(weights[:, :1])[counts.site, 0]
            + (0.0 if family._spread is None else family._spread) * residual
            + 2**0.5 * model.offset
        )
        if model.is_penalised:
            penalty = _of_penalty(model, trial.estimate)
            level = level + penalty[0]
            direction = direction + penalty[1]
        by_row = (
            jnp.where(counts.rows, model.measured.tilted(*cavity).log_probability, 0)
            if family._parameters()
            else 0 * residual
        )
        return level + residual @ model.offset + by_row.sum(), direction, by_row * (family._spread is None)

    tangents = jnp.eye(len(position), dtype=position.dtype), slopes
    score, directions, by_row = map_items(lambda own: jax.jvp(terms, (position, real_arrays), own)[1], tangents)
    # The information of any other parameter of the likelihood is the sum of the squares of the rows' scores.
    information = _average_information(smoother, trial, directions) + by_row @ by_row.T
    prior_score, prior_information = _prior_derivatives(posterior, position)
    return Derivatives(score, prior_score, information + prior_information)
