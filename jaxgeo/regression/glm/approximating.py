"""Repeating the sweeps of expectation propagation, with the parameters fixed or in search of their posterior mode.

A sweep updates every pseudo-observation once (see `ep_sweep`), and the sweeps have settled when they no longer move the
means and variances of η. A position is a vector of the parameters' unconstrained coordinates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.parallel import compiling_ahead, on_all_cores
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.core.progress import SilentBar
from jaxgeo.regression.glm import ep_sweep
from jaxgeo.regression.glm.anderson import Anderson
from jaxgeo.regression.glm.ep_sweep import UNSETTLED, Derivatives, FieldAt, SweepResult, SweepStart
from jaxgeo.regression.glm.expectation_propagation import SETTLED, PseudoData
from jaxgeo.regression.glm.posterior import LatentPosterior
from jaxgeo.regression.glm.preconditioning import Preconditioner, anchors, in_smooth_form, interpolation_weights

_MOST_SWEEPS = 100
_MOMENTUM = 0.45
SOLVER_TOLERANCE = 1e-3
_SCORE_OF_USE = 0.5  # the first scores mean nothing until a sweep moves the moments of η by less than this, in sds


def interpolated_start(points: np.ndarray, starts: Sequence[SweepStart], position: np.ndarray) -> SweepStart:
    """Interpolate a start for the sweeps at a new position, from their settled results at some other `points`."""

    def mixed(parts: Sequence[AnyArray]) -> np.ndarray:
        return np.tensordot(weights, parts, 1)

    weights = interpolation_weights(points, position)
    real = starts[0].pseudo.precision > 0
    mean, slope, log_precision = mixed([in_smooth_form(own.pseudo, own.moments[0]) for own in starts])
    pseudo = PseudoData((mean + slope * np.exp(-log_precision)) * real, np.exp(log_precision) * real)
    variance = np.exp(mixed([np.log(own.moments[1]) for own in starts]))
    return SweepStart(pseudo, mixed([own.solved for own in starts]), (mean, variance))


class Approximation(NamedTuple):
    """The normal approximation at one position of the parameters."""

    position: np.ndarray
    swept: SweepResult
    derivatives: Derivatives
    converged: bool = False

    @property
    def root(self) -> np.ndarray:
        """A square root of the position's approximate posterior covariance. Any sd above 3 is cut to 3."""
        values, vectors = np.linalg.eigh(self.derivatives.information)
        return vectors / np.sqrt(np.maximum(values, 1 / 9))


@dataclass(frozen=True, eq=False)
class ModeSearch:
    """A runner of sweeps, which finds the posterior mode or settles the approximation at a given position.

    Every sweep simulates its data sets from the same standard `normals`. `shown` is the progress bar.
    """

    posterior: LatentPosterior
    normals: Array
    shown: SilentBar

    @classmethod
    def of(cls, posterior: LatentPosterior, random: np.random.Generator, shown: SilentBar) -> "ModeSearch":
        return cls(jax.device_put(posterior), jax.device_put(ep_sweep.normals_for(posterior.counts, random)), shown)

    def _sweep(self, position: np.ndarray, at: FieldAt, start: SweepStart, moved: float, scored: bool) -> Approximation:
        """Run one sweep, with the derivatives of the log posterior if `scored` is true.

        The farther the last sweep `moved` the moments of η, in sds, the less exactly this one is solved.
        """
        # The solver's error in the score grows as the root of the number of rows.
        finest = min(SOLVER_TOLERANCE, 0.1 / len(start.pseudo.values) ** 0.5)
        tolerance = float(np.clip(moved / 20, finest, 0.02))
        swept, *system = ep_sweep.sweep(self.posterior.counts, at.parameters, at.field, self.normals, start, tolerance)
        derivatives = Derivatives(0 * position, 0 * position, np.eye(len(position)))
        if scored and len(position):
            derivatives = ep_sweep.derivatives(self.posterior, position, at.slopes, *system, swept.cavity)
        swept, derivatives = jax.device_get((swept, derivatives))
        self.shown.update()
        if not np.isfinite(swept.moved + derivatives.score.sum() + derivatives.information.sum()):
            raise ValueError(UNSETTLED)
        return Approximation(position, swept, derivatives)

    def held(
        self,
        position: np.ndarray,
        start: SweepStart | None = None,
        settled: float = SETTLED,
        score_within: float = np.inf,
    ) -> Approximation:
        """Sweep with the parameters fixed, until the moments of η move by less than `settled` sds.

        The score sums over all rows, so with many rows it is still drifting by then. If the score is wanted,
        `score_within` says how far it may still move in a sweep.
        """
        at = ep_sweep.field_at(self.posterior, position)
        start = start or jax.device_get(at.first(self.posterior.counts))
        history = Anderson()
        last_score = np.full_like(position, np.inf)
        moved = 0.1
        for _ in range(_MOST_SWEEPS):
            found = self._sweep(position, at, start, moved, scored=score_within < np.inf)
            start, score = history.next(start, found.swept.onward, found.derivatives.likelihood_score)
            if found.swept.moved < settled and np.abs(score - last_score).max(initial=0) <= score_within:
                return found._replace(derivatives=found.derivatives._replace(likelihood_score=score), converged=True)
            last_score = score
            moved = float(found.swept.moved)
        return found

    def _first_sweep(self, position: np.ndarray) -> Approximation:
        """Run the first sweep, while another core compiles the derivatives."""
        counts = self.posterior.counts
        at = ep_sweep.field_at(self.posterior, position)
        start = at.first(counts)

        def rehearsal() -> None:
            shapes = jax.eval_shape(
                ep_sweep.sweep, counts, at.parameters, at.field, self.normals, start, SOLVER_TOLERANCE
            )
            swept, *system = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
            ep_sweep.derivatives(self.posterior, position, at.slopes, *system, swept.cavity)

        with compiling_ahead(rehearsal if len(position) else dict):
            found = self._sweep(position, at, start, np.inf, scored=False)
        if found.swept.moved < _SCORE_OF_USE:  # the score would have been of use, so repeat this sweep to get it
            return found._replace(swept=found.swept._replace(onward=jax.device_get(start)))
        return found

    def mode(self, near_enough: float = 0.05, rehearsal: Callable[[], object] = dict) -> Approximation:
        """Find the posterior mode of the parameters, by a scoring step after each sweep.

        The search ends when the remaining step is shorter than `near_enough` posterior sds. Meanwhile another core
        runs `rehearsal`, to compile what will be needed next.
        """
        position = last = np.zeros(len(self.posterior.centre))  # `last` is the previous step
        length = 1.0
        with one_blas_thread():
            found = self._first_sweep(position)
        with one_blas_thread(), compiling_ahead(rehearsal):
            for _ in range(_MOST_SWEEPS):
                position = position + last
                at = ep_sweep.field_at(self.posterior, position)
                found = self._sweep(position, at, found.swept.onward, float(found.swept.moved), scored=True)
                score = np.asarray(found.derivatives.score)
                white = found.root.T @ score
                if white @ white < near_enough**2 and found.swept.moved < 40 * near_enough * SETTLED:
                    return found._replace(converged=True)
                if found.swept.moved > _SCORE_OF_USE and not last.any():
                    continue
                # The steps fall short, because the pseudo-observations lag behind. So they gather momentum.
                overshot = score @ last < 0
                length = length / 2 if overshot else min(1.3 * length, 1.0)
                step = length * found.root @ white + (0 if overshot else _MOMENTUM) * last
                last = step / max(np.abs(step).max(initial=0), 1)
        return found

    def preconditioner(self, mode: Approximation) -> Preconditioner:
        """Settle the sweeps at points around the mode, and interpolate their pseudo-observations.

        The result takes a point x for the position `mode.position + mode.root @ x`. A checkpoint holds its chains in
        the coordinates that the mode and the preconditioner define. A change in how either is found would stop released
        checkpoints from resuming, which is why these sweeps are not accelerated.
        """

        def visit(point: np.ndarray) -> tuple[PseudoData, AnyArray] | None:
            position = mode.position + mode.root @ point
            swept = mode.swept
            at = ep_sweep.field_at(self.posterior, position)
            try:
                for _ in range(_MOST_SWEEPS):
                    swept = self._sweep(position, at, swept.onward, 0.0, scored=False).swept
                    if swept.moved < 3 * SETTLED:
                        break
            except ValueError:  # the posterior may be zero there
                return None
            return swept.onward.pseudo, swept.onward.moments[0]

        points = anchors(len(mode.position))
        return Preconditioner.of(points, list(on_all_cores(visit, points)))
