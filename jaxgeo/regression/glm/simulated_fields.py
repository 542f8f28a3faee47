"""Prediction for a large fit whose response is not normal, from fields drawn from its normal approximation.

The posterior mean of the field at the sites is kriged to each new location from its neighbours. Draws of the field's
error are kriged likewise, and their mean square is added to the kriging variance. The draws come from sweeps of
expectation propagation (`ep_sweep`). A row's cavity is the distribution of its η given the other rows.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.parameters import Parameters
from jaxgeo.core.progress import SilentBar, bar
from jaxgeo.latent.site_effects import WithSiteEffects
from jaxgeo.prediction.predictive.distributions import Normals
from jaxgeo.regression.glm import ep_sweep
from jaxgeo.regression.glm.approximating import SOLVER_TOLERANCE, ModeSearch
from jaxgeo.regression.glm.ep_sweep import UNSETTLED
from jaxgeo.regression.glm.model import Cavity, Counts
from jaxgeo.regression.glm.posterior import LatentPosterior
from jaxgeo.regression.glm.predicting import around, cavities, near_weights, weighted_sums

DRAWS = 192  # the number of fields that are drawn for the variances of an approximate fit
_DRAW_TOLERANCE = 0.02  # the iterative solver's tolerance for those draws, whose variance is off by its square


def _from_neighbours(
    covariance: WithSiteEffects, points: Array, betas: Array, effects: Array, near: Array, places: Array, design: Array
) -> tuple:
    """The mean and variance of η at some locations, from the mean and the simulated errors at their neighbours."""
    weights, variance = near_weights(covariance, points, near, places)
    values = design @ betas + weighted_sums(weights, effects, near)
    return values[:, 0], variance + (values[:, 1:] ** 2).mean(axis=1)


class SimulatedFields(NamedTuple):
    """The normal approximation of β and W at one value of the parameters.

    The first column of `betas` and of `effects` is the mean, and the other k columns are draws of the error about it.
    """

    counts: Counts
    draw: Parameters
    betas: np.ndarray  # (p, 1 + k)
    effects: np.ndarray  # (s, 1 + k)
    cavity: Cavity

    @classmethod
    def of(
        cls,
        counts: Counts,
        draw: Parameters,
        progress: bool,
        count: int = DRAWS,
        seed: int = 0,
        per_batch: int | None = None,
    ) -> "SimulatedFields":
        """Draw at least `count` errors, in batches. `counts.cavity` must already have settled at this draw.

        By default the batches are as large as the fit's were, so that its compiled sweep serves again, and all but the
        first are solved roughly. If `per_batch` is given, all are solved alike.
        """
        placed = jax.device_put(counts)
        at = ep_sweep.field_at(LatentPosterior.held(placed, draw), np.zeros(0))
        sets = per_batch or ep_sweep.sets_for(counts)
        start = at.first(counts, sets)

        def some(number: int) -> tuple:
            """Draw one batch. Only the first batch supplies the mean."""
            normals = ep_sweep.normals_for(counts, np.random.default_rng([seed, number]), sets)
            tolerance = _DRAW_TOLERANCE if number and not per_batch else SOLVER_TOLERANCE
            swept, _, trial = ep_sweep.sweep(placed, at.parameters, at.field, normals, start, tolerance)
            effects = np.asarray(trial.effects, np.float32)
            shown.update(sets)
            return swept.betas, effects, (*swept.onward.moments, swept.slack)

        batches = -(-count // sets)
        with bar(progress, "drawing the field", batches * sets) as shown:
            *parts, moments = zip(*on_all_cores(some, range(batches)), strict=True)
        betas, effects = (np.hstack([own[0][:, :1], *(x[:, 1:] for x in own)]) for own in parts)
        if not np.isfinite(effects).all():
            raise ValueError(UNSETTLED)
        cavity = jax.device_get(at.pseudo).cavity(moments[0][0], *np.mean(moments, axis=0)[1:])
        return cls(counts, draw, betas, effects, cavity)

    def at(self, points: np.ndarray, design: np.ndarray, progress: bool) -> Normals:
        """The normal distributions of η at marked points. Those marked as having the nugget include `nugget`."""
        known = np.asarray(self.counts.points)[self.counts.real]
        covariance = WithSiteEffects(self.counts.latent.at(self.draw).covariance)
        task = Partial(_from_neighbours, covariance, known, self.betas, self.effects[self.counts.real])
        mean, variance = around(self.counts).map(task, points[:, :-2], (points, design), progress=progress)
        if not np.isfinite(mean + variance).all():
            raise ValueError(UNSETTLED)
        return Normals.of(mean[:, None], (variance + points[:, -2] * self.nugget)[:, None])

    @property
    def nugget(self) -> float:
        """The variance of the normal error that the family adds to η, as for a censored response, or else zero."""
        return float(self.counts.measured.likelihood._at(self.draw)._nugget)


def settled(counts: Counts, draw: Parameters) -> Counts:
    """A copy of `counts` with the cavities to which expectation propagation settles at these parameters."""
    found = ModeSearch.of(LatentPosterior.held(counts, draw), np.random.default_rng(0), SilentBar()).held(np.zeros(0))
    if not found.converged:
        raise ValueError(UNSETTLED)
    return replace(counts, cavity=found.swept.cavity)


@quickly_compiled
def _level(counts: Counts, draw: Parameters) -> Array:
    return counts.at(draw).measured.tilted(*counts.cavity).log_probability


def levels(counts: Counts, draws: Parameters) -> np.ndarray:
    """The (draws, n) log probability of each value, given the other rows."""
    if counts.plan is None:
        return cavities(counts, draws, True)[2]
    singly = [dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True)]
    return np.array(list(on_all_cores(lambda draw: _level(settled(counts, draw), draw), singly)))[:, counts.rows]
