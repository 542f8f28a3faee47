"""The three ways to draw from the posterior of a response that is not normal.

`exactly` runs Markov chains on the parameters and the field. `interpolated` runs them on the parameters alone, with an
interpolant of the marginal likelihood of expectation propagation. `approximately` makes independent draws from the
slopes of that likelihood, and serves large data. A position is a vector of the parameters' unconstrained coordinates.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxgeo.core.progress import SilentBar, estimated_bar
from jaxgeo.inference.adaptive_design import EvaluationBudget, interpolate
from jaxgeo.inference.diagnostics import check_mode
from jaxgeo.inference.draws import Draws
from jaxgeo.inference.mcmc.chains import Sampler
from jaxgeo.inference.mcmc.hamiltonian import Hamiltonian
from jaxgeo.inference.mcmc.latent import LatentMetropolis
from jaxgeo.inference.mcmc.running import Monitor, Schedule, run_chains
from jaxgeo.inference.variational import normal_posterior
from jaxgeo.regression import coordinates, interpolating
from jaxgeo.regression.glm.approximating import ModeSearch
from jaxgeo.regression.glm.ep_sweep import UNSETTLED, SweepResult, field_at
from jaxgeo.regression.glm.marginal import DenseMarginal, SparseMarginal
from jaxgeo.regression.glm.model import Cavity
from jaxgeo.regression.glm.posterior import LatentPosterior
from jaxgeo.regression.normal.sampling import PosteriorDraws, with_drawn_beta

_LAPLACE = "the {}Laplace approximation, corrected by expectation propagation"
_EVIDENCE = "the marginal likelihood of expectation propagation"
_SLOPE_TOLERANCE = 0.25  # the error allowed in the interpolant's slopes, in log density per posterior sd
_REACH = 4.5  # the longest step from a settled position, in rough posterior sds; longer ones need many more sweeps
_MOST_FOR_BEST = 3  # the most parameters for which the best draw stands for the mode
_MOST_INTERPOLATED = 8  # the most parameters for an interpolant of slopes, whose cost grows as their ninth power
_USUAL_SWEEPS = 10  # the number of sweeps that the mode usually takes, for the progress bar


class SamplerResult(NamedTuple):
    """A sampler's results: the draws of the parameters, the cavities, and the draws of W if it made any."""

    drawn: PosteriorDraws
    cavity: Cavity  # each row's η given the others, near the mode, with any rows of padding
    effects: np.ndarray | None = None  # (chain, draw, s)


def _completed(terms: int, schedule: Schedule) -> Callable[[Draws], Draws]:
    """A function that adds draws of an integrated β to draws of the other parameters."""
    return lambda draws: with_drawn_beta(dict(draws), terms, schedule.random(1))


def interpolated(
    posterior: LatentPosterior, schedule: Schedule, scalars: Monitor, leniently: bool
) -> SamplerResult | None:
    """Sample a dense model from its interpolated marginal likelihood, or return None if that cannot be trusted."""
    marginal = DenseMarginal(posterior.prior_at, jax.device_put(posterior.counts))
    found = interpolating.from_values(marginal, marginal.prior, len(posterior.counts.real), schedule, leniently)
    if found is None:
        return None
    complete = _completed(posterior.counts.design.shape[1], schedule)
    draws, stats = interpolating.sample(marginal.prior, found, schedule, scalars, complete)
    drawn = PosteriorDraws(
        f"independence Metropolis on {_EVIDENCE}, {interpolating.describe_interpolation(found)}", draws, stats
    )
    return SamplerResult(drawn, marginal.cavity_near(np.median(found.draws, axis=0)))


def _about_mode(posterior: LatentPosterior, schedule: Schedule, shown: SilentBar) -> SparseMarginal:
    """Find the mode roughly, and return the marginal likelihood in coordinates of rough posterior sds about it."""

    def rehearsal() -> None:
        """Compile what the interpolation and a first prediction will need."""
        _, draws = posterior.prior_at.at_each(np.zeros((1, len(posterior.centre))))
        if posterior.counts.plan is not None:
            draw = {name: x[0] for name, x in draws.items()}
            field_at(LatentPosterior.held(search.posterior.counts, draw), np.zeros(0))

    search = ModeSearch.of(posterior, schedule.random(3), shown)
    mode = search.mode(0.5, rehearsal)
    check_mode(mode.converged)
    # The average information overstates the curvature, because it treats the pseudo-observations as fixed.
    posterior = replace(posterior, centre=posterior.centre + mode.position, scale=1.3 * mode.root)
    search = replace(search, posterior=jax.device_put(posterior), shown=SilentBar())
    return SparseMarginal(posterior.prior_at, search, [mode._replace(position=0 * mode.position)])


def _with_all_fixed(
    posterior: LatentPosterior, schedule: Schedule, shown: SilentBar
) -> tuple[Draws, Draws, SweepResult]:
    """Draw β when all other parameters are fixed. Return the draws, the parameters with "lp", and the last sweep."""
    found = ModeSearch.of(posterior, schedule.random(3), shown).held(np.zeros(0))
    check_mode(found.converged)
    normals = schedule.random(2).normal(
        size=(schedule.chains * (schedule.draws or 1000), found.swept.beta_root.shape[1])
    )
    draws = {name: np.repeat([x], len(normals), axis=0) for name, x in posterior.priors.assemble({}).items()}
    draws["beta"] = np.asarray(found.swept.betas[:, 0] + normals @ found.swept.beta_root.T)
    return draws, {name: x[0] for name, x in draws.items()} | {"lp": -(normals**2).sum(axis=1) / 2}, found.swept


class _Approximate(NamedTuple):
    """Independent draws of the parameters, and the position at which the field is approximated."""

    draws: Draws
    levels: np.ndarray  # the log density of each
    centre: np.ndarray
    method: str


def _interpolated_slopes(marginal: SparseMarginal, count: int, schedule: Schedule, shown: SilentBar) -> _Approximate:
    """Draw the parameters from an interpolant that is fitted to the marginal likelihood's slopes."""
    size = len(marginal.prior.centre)
    first = 1.3 * np.vstack([np.eye(size), -np.eye(size)])
    effort = EvaluationBudget(batch=2, checks=2, most=6 + 8 * size + size**2, tolerance=_SLOPE_TOLERANCE, reach=_REACH)
    if (found := interpolate(marginal, first, effort, schedule.random(4), shown)) is None:
        raise ValueError(UNSETTLED)
    if found.error > 2 * _SLOPE_TOLERANCE:
        interpolating.report_rough(interpolating.describe_error(found.error))
    positions, levels = interpolating.resampled(marginal.prior, found, count, schedule.random(2))
    # Among many parameters even the best draw lies far from the mode, and the medians stand for it.
    centre = positions[levels.argmax()] if size <= _MOST_FOR_BEST else np.median(positions, axis=0)
    draws = interpolating.draws_at(marginal.prior, found, positions)
    return _Approximate(draws, levels, centre, interpolating.describe_interpolation(found, "gradients"))


def _normal(marginal: SparseMarginal, count: int, schedule: Schedule, shown: SilentBar) -> _Approximate:
    """Draw the parameters from a normal approximation of their posterior, if they are too many to interpolate."""
    if (found := normal_posterior(marginal, len(marginal.prior.centre), schedule.random(4), shown)) is None:
        raise ValueError(UNSETTLED)
    if not found.is_settled:
        interpolating.report_rough("has too many parameters to interpolate, and is far from normal")
    positions, levels, columns = found.draw(count, schedule.random(2))
    draws = marginal.prior.at_each(positions)[1]
    if "beta" not in draws:
        draws["beta_mean"], draws["beta_root"] = interpolating.TrendPosterior.of(columns[:, 2:], np.zeros(count))
    method = f"with a normal posterior of the parameters from {found.evaluations} exact gradients"
    return _Approximate(draws, levels, found.centre, method)


def approximately(posterior: LatentPosterior, schedule: Schedule) -> SamplerResult:
    """Make independent draws from the slopes of the marginal likelihood.

    The field is approximated at the mode of those draws.
    """
    size = len(posterior.centre)
    terms = posterior.counts.design.shape[1]
    shape = schedule.chains, schedule.draws or 1000
    sampler = _LAPLACE.format("Vecchia–" * (posterior.counts.plan is not None))
    with estimated_bar(schedule.progress, "fitting", _USUAL_SWEEPS + 12 * size) as shown:
        if not size:
            draws, mode, swept = _with_all_fixed(posterior, schedule, shown)
            levels = mode.pop("lp")
        else:
            marginal = _about_mode(posterior, schedule, shown)
            method = _interpolated_slopes if size <= _MOST_INTERPOLATED else _normal
            found = method(marginal, math.prod(shape), schedule, shown)
            draws = _completed(terms, schedule)(found.draws)
            levels = found.levels
            mode = {name: x[0] for name, x in marginal.prior.at_each(found.centre[None])[1].items()}
            settled = marginal.settled(found.centre, scored=False)
            if settled is None:
                raise ValueError(UNSETTLED)
            swept = settled.swept
            sampler += f", {found.method}"
    draws = {name: x.reshape(*shape, *x.shape[1:]) for name, x in draws.items()}
    drawn = PosteriorDraws(
        f"{sampler} (not MCMC)", draws, {"lp": levels.reshape(shape)}, mode | {"beta": np.asarray(swept.betas[:, 0])}
    )
    return SamplerResult(drawn, swept.cavity)


def exactly(posterior: LatentPosterior, nuts: bool, schedule: Schedule, scalars: Monitor) -> SamplerResult:
    """Sample the exact posterior of the parameters, β and W, by NUTS or by `LatentMetropolis`."""
    with estimated_bar(schedule.progress, "approximating", _USUAL_SWEEPS + 40 * len(posterior.centre)) as shown:
        search = ModeSearch.of(posterior, schedule.random(3), shown)
        mode = search.mode()
        preconditioner = search.preconditioner(mode)
    posterior = replace(
        posterior, centre=posterior.centre + mode.position, scale=mode.root, preconditioner=preconditioner
    )
    names = [name for name, _ in coordinates.layout(posterior.priors)] + ["white"] * (posterior.latent_size * nuts)
    kernel: Sampler = Hamiltonian(target_accept_prob=0.85) if nuts else LatentMetropolis()
    starts = schedule.random(0).uniform(-1, 1, (schedule.chains, len(names)))
    records = run_chains(kernel, posterior, starts, names, schedule, scalars)
    effects = records["draw"].pop("W")[..., posterior.counts.real]
    return SamplerResult(PosteriorDraws(kernel.name, records["draw"], records["stats"]), mode.swept.cavity, effects)
