"""The distribution of η at new places, given the parameters: from all sites, or from neighbours."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve
from jax.tree_util import Partial
from scipy.special import roots_genlaguerre

from jaxgeo.core.compiling import brief
from jaxgeo.core.gaussian import NormalPrior
from jaxgeo.core.loops import map_items
from jaxgeo.core.mapping import apply_briefly, map_chunks, on_all_cores
from jaxgeo.core.neighbours import AUTOMATIC_NEIGHBOURS
from jaxgeo.core.progress import Unseen, bar
from jaxgeo.core.vecchia import inverse_factor
from jaxgeo.data.sample import Sample
from jaxgeo.inference.metrics import metric_of
from jaxgeo.prediction import nodes
from jaxgeo.prediction.distributions import Normals
from jaxgeo.prediction.engine import Conditional, Engine, Family, Moments
from jaxgeo.prediction.neighbourhoods import Neighbourhood
from jaxgeo.regression import predicting
from jaxgeo.regression.composition import Setting
from jaxgeo.regression.glm.approximating import UNSETTLED, Search, first_pseudo, normals_for
from jaxgeo.regression.glm.counts import Cavity, Counts, Model
from jaxgeo.regression.glm.fields import Latent, marked
from jaxgeo.regression.glm.posterior import Posterior
from jaxgeo.regression.glm.smoothing import Pseudo, Smoother, Trial, settle
from jaxgeo.regression.priors import Priors
from jaxgeo.regression.process import Parameters

# A skewed η is a normal variable plus a multiple of a gamma one of shape 2, whose Gauss nodes are the variants.
_SHIFTS, _SHARES = roots_genlaguerre(4, 1)
_SHIFTS, _SKEWNESS, _MOST_SKEWED = (_SHIFTS - 2) / np.sqrt(2), np.sqrt(2), 0.7  # the last, as a share of the variance
DRAWS, _TOGETHER = 192, 24  # of the field, for the variances of an approximate fit; and of those, at a time


class Data(eqx.Module):
    """All that a draw needs beside its parameters."""

    counts: Counts
    normal: NormalPrior | None
    correlation: str = eqx.field(static=True)

    def model(self, draw: Parameters) -> Model:
        return Model(draw, self.counts, self.correlation, self.normal)

    @property
    def setting(self) -> Setting:
        """Of the process alone."""
        places = self.counts.places
        return Setting(replace(places, sites=places.sites[:, :-1]), np.ones((1, 0)), None, self.correlation)


class _Node(NamedTuple):
    draw: Parameters
    inverse: Array  # Σ⁻¹
    noise: Array
    weights: Array
    coefficients: Array
    solved_basis: Array
    factor: Array
    skews: Array  # (s,): the third cumulant that each site's rows give their η, over its variance cubed


class FromAll(Conditional):
    """Each count adds to the third cumulant of a place by the cube of its regression on that count's η."""

    data: Data
    nugget: float

    def factor(self, draw: Parameters) -> _Node:
        smoother, estimate, cavity = settle(model := self.data.model(draw))
        tilted = model.counted.tilted(*cavity)
        return _Node(
            draw=draw,
            inverse=smoother.noisy.dense.inverse(),  # type: ignore[attr-defined]
            noise=smoother.noise,
            weights=estimate.weights[:, 0],
            coefficients=estimate.coefficients[:, 0],
            solved_basis=estimate.solved_basis,
            factor=estimate.factor,
            skews=model.counts.by_site((model.counted.sizes > 0) * tilted.third / tilted.variance**3),
        )

    def moments(self, node: _Node, sites: Array, design: Array) -> Moments:  # type: ignore[override]
        model, points = self.data.model(node.draw), jnp.column_stack([sites, jnp.full(len(sites), self.nugget)])
        cross = model.covariance.continuous(points[:, None], jnp.asarray(model.counts.places.sites)) * model.counts.real
        basis, solved = design @ model.unmix, cross @ node.inverse
        gaps = basis - cross @ node.solved_basis
        moved = gaps @ cho_solve((node.factor, True), jnp.eye(len(node.factor), dtype=gaps.dtype))
        mean = design @ model.beta + basis @ node.coefficients + cross @ node.weights
        own = model.covariance.between(points, points)
        variance = jnp.maximum(own - (cross * solved).sum(axis=1) + (gaps * moved).sum(axis=1), 1e-12 * own)
        third = (node.noise * (solved + moved @ node.solved_basis.T)) ** 3 @ node.skews
        limit = jnp.sqrt(_MOST_SKEWED * variance)
        arm = jnp.clip(jnp.cbrt(third / _SKEWNESS), -limit, limit)
        return Moments((mean + _SHIFTS[:, None] * arm)[None], (variance - arm**2)[None], np.ones(len(_SHIFTS)))


def _engine(data: Data, nugget: bool) -> Engine:
    return Engine.of(FromAll(data, float(nugget)), Family(), len(data.counts.real), 1, None)


def positions(data: Data, sample: Sample, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Of the draws, on a scale on which predictions are nearly linear over a unit."""
    found = predicting.positions(data.setting, sample, draws, noise=False)[0]
    return np.column_stack([found, *([np.log(draws["dispersion"] + 0.03)] if "dispersion" in draws else [])])


class Nodes(NamedTuple):
    """The few draws that stand for the posterior."""

    draws: Parameters
    weights: np.ndarray
    nugget: bool

    @classmethod
    def of(cls, data: Data, sample: Sample, draws: Parameters, probes: tuple, nugget: bool, progress: bool) -> "Nodes":
        def some(numbers: np.ndarray) -> Parameters:
            return {name: x[numbers] for name, x in draws.items()}

        where, engine = positions(data, sample, draws), _engine(data, nugget)
        every = nodes.Posterior(where, np.tile(_SHARES, (len(where), 1)))
        effort = nodes.Effort.of(len(data.counts.real), dense=True)
        effort = effort._replace(most=max(effort.most // 4, 32), slack=2)  # a draw takes several factorisations
        chosen = nodes.choose(every, lambda own: engine.examine(some(own), probes), Family(), 1, effort, progress)
        return cls(some(chosen.draws), chosen.weights, nugget)

    def predictive(self, data: Data) -> predicting.Predictive:
        return _engine(data, self.nugget).at(self.draws, self.weights)


def _each_cavity(data: Data, draws: Parameters) -> tuple[Cavity, Array]:
    def left_out(draw: Parameters) -> tuple[Cavity, Array]:
        smoother, _, cavity = settle(model := data.model(draw))
        unsettled = jnp.isnan(smoother.pseudo.values)
        return cavity, jnp.where(unsettled, jnp.nan, model.counted.tilted(*cavity).log_probability)

    return map_items(left_out, draws)


def cavities(data: Data, draws: Parameters, rows: int, progress: bool) -> tuple[np.ndarray, ...]:
    """For each draw and row, given the other rows: the mean and variance of η, and the count's log probability."""
    cavity, levels = map_chunks(Partial(_each_cavity, data), (draws,), 4, progress, run=apply_briefly)
    if not np.isfinite(levels[:, :rows]).all():
        raise ValueError(UNSETTLED)
    return tuple(x[:, :rows] for x in (*cavity, levels))


@brief
def _trial(data: Data, draw: Parameters, pseudo: Pseudo, normals: Array) -> tuple[Array, Array, tuple]:
    model = data.model(draw)
    trial = Trial.of(smoother := Smoother(model, model.field(), pseudo), normals)
    return (model.unmix @ trial.coefficients).at[:, 0].add(model.beta), trial.effects, trial.moments(smoother)


def _from_neighbours(
    covariance: Latent, points: Array, betas: Array, effects: Array, near: Array, places: Array, design: Array
) -> tuple:
    together = jnp.concatenate([points[near], places[:, None]], axis=1)
    numbers = jnp.arange(together[..., 0].size).reshape(together.shape[:2])
    rows = numbers.at[:, :-1].set(jnp.where(near < 0, -1, numbers[:, :-1]))
    factor = inverse_factor(partial(covariance.among, together.reshape(-1, places.shape[1])), rows)
    values = design @ betas - ((factor[:, :-1] / factor[:, -1:])[..., None] * effects[near]).sum(axis=1)
    return values[:, 0], factor[:, -1] ** -2 + (values[:, 1:] ** 2).mean(axis=1)


@brief
def _covariance(data: Data, draw: Parameters) -> Latent:
    return data.model(draw).covariance


class Simulated(NamedTuple):
    """The normal approximation at one value of the parameters: its mean, and then draws of the error about that."""

    data: Data
    draw: Parameters
    betas: np.ndarray  # (p, 1 + k)
    effects: np.ndarray  # (s, 1 + k)
    cavity: Cavity

    @classmethod
    def of(cls, data: Data, draw: Parameters, progress: bool, count: int = DRAWS, seed: int = 0) -> "Simulated":
        """The cavity of the counts must have settled at this draw."""
        pseudo = first_pseudo(_held(data, draw), np.zeros(0))
        placed = jax.device_put((data, draw, pseudo))

        def some(number: int) -> tuple:
            beta, effects, moments = _trial(
                *placed, normals_for(data.counts, _TOGETHER, np.random.default_rng([seed, number]))
            )
            shown.update(_TOGETHER)
            return beta, np.asarray(effects, np.float32), moments

        with bar(progress, "drawing the field", count) as shown:
            *parts, moments = zip(*on_all_cores(some, range(-(-count // _TOGETHER))), strict=True)
        betas, effects = (np.hstack([own[0][:, :1], *(x[:, 1:] for x in own)]) for own in parts)
        if not np.isfinite(effects).all():
            raise ValueError(UNSETTLED)
        return cls(data, draw, betas, effects, Pseudo(*jax.device_get(pseudo)).cavity(*np.mean(moments, axis=0)))

    def at(self, sites: np.ndarray, design: np.ndarray, nugget: bool, progress: bool) -> Normals:
        counts = self.data.counts
        known = np.asarray(counts.places.sites)[counts.real]
        metric = metric_of(counts.places.template, known[:, :-1])
        around = Neighbourhood(known[:, :-1], AUTOMATIC_NEIGHBOURS * 3 // 4, warp=metric, layered=True)
        task = Partial(
            _from_neighbours, _covariance(self.data, self.draw), known, self.betas, self.effects[counts.real]
        )
        mean, variance = around.map(task, sites, (marked(sites, nugget), design), progress=progress)
        if not np.isfinite(mean + variance).all():
            raise ValueError(UNSETTLED)
        return Normals.of(mean[:, None], variance[:, None])


def _held(data: Data, draw: Parameters) -> Posterior:
    return Posterior(data.counts, Priors(dict(draw), data.normal), np.zeros(0), np.eye(0), data.correlation)


def settled(data: Data, draw: Parameters) -> Data:
    """With the cavity that these parameters give its counts."""
    found = Search.of(_held(data, draw), np.random.default_rng(0), Unseen()).held(np.zeros(0))
    if not found.converged:
        raise ValueError(UNSETTLED)
    return replace(data, counts=replace(data.counts, cavity=found.sweep.cavity))


@brief
def _level(data: Data, draw: Parameters) -> Array:
    return data.model(draw).counted.tilted(*data.counts.cavity).log_probability


def levels(data: Data, draws: Parameters, rows: int) -> np.ndarray:
    """For each draw and row, the count's log probability given the other rows."""
    if data.counts.places.plan is None:
        return cavities(data, draws, rows, True)[2]
    singly = [dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True)]
    return np.array(list(on_all_cores(lambda draw: _level(settled(data, draw), draw)[:rows], singly)))
