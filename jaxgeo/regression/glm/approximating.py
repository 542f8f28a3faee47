"""The mode of the parameters' posterior under the normal approximation, and its curvature.

No determinant is needed. The score is ½ α′K̇α less its mean over data sets simulated from the Gaussian model, and
steps follow the average information (Gilmour, Thompson and Cullis 1995). With k sets, the score has an error whose
variance is 1/k of that information.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compiling import brief
from jaxgeo.core.lapack import solve_triangular
from jaxgeo.core.loops import map_items
from jaxgeo.core.machine import one_blas_thread
from jaxgeo.core.mapping import on_all_cores
from jaxgeo.core.progress import Unseen
from jaxgeo.regression.glm.counts import Cavity, Counts
from jaxgeo.regression.glm.expectation_propagation import SETTLED, Pseudo, Replicated, Smoother, movement, towards
from jaxgeo.regression.glm.posterior import LatentPosterior
from jaxgeo.regression.glm.preconditioning import Preconditioner, anchors, in_smooth_form, interpolation_weights

_MOST_SWEEPS, _MOMENTUM = 100, 0.45
UNSETTLED = (
    "The approximation of the field breaks down, most likely because sites are too close for so smooth a correlation. "
    "Use a rougher one, or give tau2 a prior."
)


class Sweep(NamedTuple):
    """What one value of the parameters and one set of pseudo-observations give."""

    pseudo: Pseudo  # for the next sweep
    solved: AnyArray  # likewise
    cavity: Cavity
    moments: tuple[Array, Array]
    moved: Array
    score: Array  # of the posterior
    likelihood_score: Array
    information: Array
    beta: Array
    beta_root: Array  # times standard normals, draws of β about its mean


def _curvature(posterior: LatentPosterior, position: Array) -> tuple[Array, Array]:
    """The prior's slope, and minus its second derivative along each axis, if that is positive."""
    step = 1e-3 * jnp.eye(len(position), dtype=position.dtype)
    levels = jax.vmap(lambda x: posterior.prior(x)[0])(jnp.vstack([position, position + step, position - step]))
    up, down = jnp.split(levels[1:] - levels[0], 2)
    return (up - down) / 2e-3, jnp.diag(jnp.maximum(-(up + down) / 1e-6, 0))


def _derivatives(
    posterior: LatentPosterior, position: Array, smoother: Smoother, trial: Replicated, cavity: Cavity
) -> tuple:
    """The likelihood's score and average information."""
    estimate, counts = trial.estimate, posterior.counts
    weights, residual = estimate.weights, smoother.pseudo.precision * (smoother.pseudo.values - cavity.mean)
    residual /= 1 + smoother.pseudo.precision * cavity.variance  # P times the values, row by row

    def terms(position: Array) -> tuple[Array, Array, Array]:
        model = posterior.model(position)
        pushed, family = model.field().times(weights), model.measured.likelihood
        squares = (weights * pushed).sum(axis=0)
        level = (squares[0] - squares[1:].mean()) / 2
        # A dispersion acts much as a nugget of each row would, and a known β moves the mean.
        direction = (
            pushed[counts.site, 0]
            + (0.0 if family._spread is None else family._spread) * residual
            + 2**0.5 * model.offset
        )
        by_row = (
            jnp.where(counts.rows, model.measured.tilted(*cavity).log_probability, 0)
            if family._parameters()
            else 0 * residual
        )
        return level + residual @ model.offset + by_row.sum(), direction, by_row * (family._spread is None)

    axes = jnp.eye(len(position), dtype=position.dtype)
    score, directions, by_row = map_items(lambda axis: jax.jvp(terms, (position,), (axis,))[1], axes)
    means, within = smoother.pooled(directions.T), smoother.within(directions.T)
    weighted = within.T * smoother.pseudo.precision
    along = estimate.solved_basis.T @ means + (weighted @ smoother.model.basis).T
    along = solve_triangular(estimate.factor, along, lower=True)
    information = means.T @ smoother.noisy.solve(means, tolerance=0.02) + weighted @ within - along.T @ along
    # That of any other parameter of the likelihood is the sum of the squares of the rows' scores.
    return score, (information + information.T) / 4 + by_row @ by_row.T


def _sweep(
    posterior: LatentPosterior, position: Array, normals: Array, pseudo: Pseudo, solved: Array, before: tuple
) -> Sweep:
    model = posterior.model(position)
    smoother = Smoother(model, model.field(), pseudo)
    trial = Replicated.of(smoother, normals, solved)
    mean, variance, slack = trial.moments(smoother)
    cavity = pseudo.cavity(mean, variance, slack)
    score, information = _derivatives(posterior, position, smoother, trial, cavity)
    slope, bend = _curvature(posterior, position)
    return Sweep(
        pseudo=towards(pseudo, Pseudo.of(model, cavity)),
        solved=trial.estimate.solved,
        cavity=cavity,
        moments=(mean, variance),
        moved=movement(before, (mean, variance), model.counts.rows),
        score=score + slope,
        likelihood_score=score,
        information=information + bend,
        beta=model.beta + model.unmix @ trial.coefficients[:, 0],
        beta_root=solve_triangular(trial.estimate.factor, model.unmix.T, lower=True).T,
    )


_compiled_sweep = brief(_sweep)


def between(points: np.ndarray, sweeps: Sequence[Sweep], position: np.ndarray) -> Sweep:
    """A start for the sweeps at a new position, from those that have settled at some points."""

    def mixed(parts: Sequence[AnyArray]) -> np.ndarray:
        return np.tensordot(weights, parts, 1)

    weights = interpolation_weights(points, position)
    real = sweeps[0].pseudo.precision > 0
    mean, slope, log_precision = mixed([in_smooth_form(own.pseudo, own.moments[0]) for own in sweeps])
    pseudo = Pseudo((mean + slope * np.exp(-log_precision)) * real, np.exp(log_precision) * real)
    variance = np.exp(mixed([np.log(own.moments[1]) for own in sweeps]))
    return sweeps[0]._replace(pseudo=pseudo, solved=mixed([own.solved for own in sweeps]), moments=(mean, variance))


@brief
def first_pseudo(posterior: LatentPosterior, position: Array) -> Pseudo:
    return Pseudo.of(posterior.model(position), posterior.counts.cavity)


def normals_for(counts: Counts, sets: int, random: np.random.Generator) -> np.ndarray:
    return random.standard_normal((len(counts.real) + sum(counts.design.shape), sets))


class Mode(NamedTuple):
    position: np.ndarray
    sweep: Sweep
    converged: bool

    @property
    def root(self) -> np.ndarray:
        """Times standard normals, draws of the position about the mode. A sd of more than 3 is taken as 3."""
        values, vectors = np.linalg.eigh(self.sweep.information)
        return vectors / np.sqrt(np.maximum(values, 1 / 9))


@dataclass(frozen=True, eq=False)
class ModeSearch:
    posterior: LatentPosterior
    normals: Array
    shown: Unseen

    @classmethod
    def of(cls, posterior: LatentPosterior, random: np.random.Generator, shown: Unseen) -> "ModeSearch":
        rows, is_sparse = len(posterior.counts.site), posterior.counts.plan is not None
        sets = int(max(np.clip(2**18 // rows, 8, 32), is_sparse * min(2 ** (17 - rows.bit_length() + 1), 128)))
        return cls(jax.device_put(posterior), jax.device_put(normals_for(posterior.counts, sets, random)), shown)

    def _sweep(self, position: np.ndarray, last: Sweep | None) -> Sweep:
        counts = self.posterior.counts
        state: tuple
        if last is None:
            columns = self.posterior.latent_size - 2 * len(counts.real) + 1 + self.normals.shape[1]
            state = first_pseudo(self.posterior, position), np.zeros((len(counts.real), columns)), tuple(counts.cavity)
        else:
            state = last.pseudo, last.solved, last.moments
        sweep = jax.device_get(_compiled_sweep(self.posterior, position, self.normals, *state))
        self.shown.update()
        if not np.isfinite(sweep.moved + sweep.score.sum() + sweep.information.sum()):
            raise ValueError(UNSETTLED)
        return sweep

    def held(self, position: np.ndarray, sweep: Sweep | None = None, settled: float = SETTLED) -> Mode:
        """With the parameters held."""
        for _ in range(_MOST_SWEEPS):
            if (sweep := self._sweep(position, sweep)).moved < settled:
                break
        assert sweep is not None
        return Mode(position, sweep, bool(sweep.moved < settled))

    def mode(self, near_enough: float = 0.05) -> Mode:
        """The search ends when the step that is left is so many posterior sds."""
        position = np.zeros(len(self.posterior.centre))
        with one_blas_thread():
            found = self.held(position, settled=0.5)
            length = 1.0
            last = 0 * position
            for _ in range(_MOST_SWEEPS):
                white = found.root.T @ found.sweep.score
                if white @ white < near_enough**2 and found.sweep.moved < 40 * near_enough * SETTLED:
                    return found._replace(converged=True)
                # The steps fall short, because the pseudo-observations lag behind. So they gather momentum.
                overshot = found.sweep.score @ last < 0
                length = length / 2 if overshot else min(1.3 * length, 1.0)
                step = length * found.root @ white + (0 if overshot else _MOMENTUM) * last
                last = step / max(np.abs(step).max(initial=0), 1)
                found = Mode(found.position + last, self._sweep(found.position + last, found.sweep), False)
        return found

    def preconditioner(self, mode: Mode) -> Preconditioner:
        """For positions in the coordinates of the mode's root."""

        def visit(point: np.ndarray) -> tuple[Pseudo, Array] | None:
            try:
                sweep = self.held(mode.position + mode.root @ point, mode.sweep, 3 * SETTLED).sweep
            except ValueError:  # the posterior may be nil there
                return None
            return sweep.pseudo, sweep.moments[0]

        points = anchors(len(mode.position))
        return Preconditioner.of(points, list(on_all_cores(visit, points)))
