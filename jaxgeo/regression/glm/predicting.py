"""The distribution of the linear predictor η at new locations, for a response that is not normal.

There are two routes. `FromApproximation` kriges the pseudo-observations of expectation propagation, at a few
representative draws of the parameters, called nodes. `FromDraws` and `FromNearDraws` krige draws of the field W itself.
Each node gives several components of the predictive mixture, called variants. Points are marked, as `glm.model` says.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import roots_genlaguerre

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.hardware.padding import Padding, row_room, with_copies
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.core.linalg.lapack import solve_triangular
from jaxgeo.core.linalg.vecchia import kriging_weights
from jaxgeo.core.neighbours.search import AUTOMATIC_NEIGHBOURS
from jaxgeo.core.parameters import Parameters
from jaxgeo.covariance.metrics import metric_of_points
from jaxgeo.data.sample import Sample
from jaxgeo.latent.observed import Observed
from jaxgeo.latent.site_effects import JITTER, WithSiteEffects
from jaxgeo.prediction.neighbourhoods import Neighbourhood
from jaxgeo.prediction.predictive import nodes
from jaxgeo.prediction.predictive.engine import ComponentForm, Conditional, Engine, Moments, Predictive
from jaxgeo.regression.glm.ep_sweep import UNSETTLED
from jaxgeo.regression.glm.expectation_propagation import settle
from jaxgeo.regression.glm.model import Cavity, Counts, LinkedModel
from jaxgeo.regression.glm.posterior import Whitened
from jaxgeo.regression.normal import predicting
from jaxgeo.regression.normal.composition import each_draw

# A skewed η is taken to be a normal variable plus a multiple of a gamma variable of shape 2. The four points of the
# gamma's Gauss quadrature give the variants.
_GAMMA_POINTS, _SHARES = roots_genlaguerre(4, 1)
_SHIFTS = (_GAMMA_POINTS - 2) / np.sqrt(2)  # those points, standardised
_SKEWNESS = np.sqrt(2)  # the skewness of that gamma variable
_MOST_SKEWED = 0.7  # the largest share of η's variance that the gamma part may have


class FromApproximation(Conditional):
    """Kriging from the normal approximation of the likelihood, with a correction for skewness.

    Each row adds to the third cumulant of η at a location, by the cube of the regression of that η on the row's own.
    """

    counts: Counts

    def factor(self, draw: Parameters) -> tuple[Parameters, Conditioned, Array]:
        """The draw, its kriging system, and each site's share of a third cumulant per cubed kriging weight."""
        model = self.counts.at(draw)
        smoother, estimate, cavity = settle(model)
        tilted = model.measured.tilted(*cavity)
        skews = self.counts.by_site(self.counts.rows * tilted.third / tilted.variance**3)
        return draw, smoother.conditioned(estimate).for_many(), skews * smoother.noise**3

    def moments(self, node: tuple, points: Array, design: Array) -> Moments:  # type: ignore[override]
        draw, system, skews = node
        model = self.counts.at(draw)
        cross, own = _covariances(model, points)
        mean, variance = system.predict(cross, own, design @ model.unmix)
        variance = jnp.maximum(variance, 1e-12 * own)
        third = system.weights(cross, design @ model.unmix) ** 3 @ skews
        limit = jnp.sqrt(_MOST_SKEWED * variance)
        gamma_sd = jnp.clip(jnp.cbrt(third / _SKEWNESS), -limit, limit)  # signed as the skewness is
        means = design @ model.beta + mean + _SHIFTS[:, None] * gamma_sd
        return Moments(means[None], (variance - gamma_sd**2)[None], np.ones(len(_SHIFTS)))


def _covariances(model: LinkedModel, points: Array) -> tuple[Array, Array]:
    """The covariances of W between marked points and the sites, and the points' variances with any normal error."""
    cross = model.covariance.continuous(points[:, None], jnp.asarray(model.counts.points))
    error = points[:, -2] * model.measured.likelihood._nugget
    return cross, (1 + JITTER) * model.covariance.continuous(points, points) + error


def _engine(conditional: "FromApproximation | FromDraws") -> Engine:
    return Engine.of(conditional, ComponentForm(), len(conditional.counts.real), 1, None)


def positions(counts: Counts, sample: Sample, draws: Mapping[str, np.ndarray], numbered: bool) -> np.ndarray:
    """Place the draws in a space in which predictions are nearly linear over a unit, as `nodes.choose` needs."""
    found = predicting.positions(counts.latent, sample, draws, False, numbered)[0]
    family = counts.measured.likelihood
    if (spread := family._at(draws)._spread) is not None:
        unit = np.median(counts.cavity.variance) if family.link == "identity" else 1.0
        return np.column_stack([found, np.log(spread / unit + 0.03)])
    return np.column_stack(
        [found, *(nodes.standardised(draws[own.symbol].reshape(len(found), -1)) for own in family._parameters())]
    )


class ApproximationNodes(NamedTuple):
    """The few weighted draws of the parameters that stand for their posterior in predictions."""

    draws: Parameters
    weights: np.ndarray

    @classmethod
    def of(
        cls, counts: Counts, where: np.ndarray, draws: Parameters, probes: tuple, progress: bool
    ) -> "ApproximationNodes":
        """Choose nodes that match all the draws at the test locations `probes`. `where` is from `positions`."""

        def some(numbers: np.ndarray) -> Parameters:
            return {name: x[numbers] for name, x in draws.items()}

        engine = _engine(FromApproximation(counts))
        every = nodes.WeightedDraws(where, np.tile(_SHARES, (len(where), 1)))
        effort = nodes.NodeBudget.of(len(counts.real), dense=True)
        effort = effort._replace(most=max(effort.most // 4, 32), slack=2)  # a draw takes several factorisations
        chosen = nodes.choose(
            every, lambda own: engine.examine(some(own), probes), ComponentForm(), 1, effort, progress
        )
        return cls(some(chosen.draws), chosen.weights)

    def predictive(self, counts: Counts) -> Predictive:
        return _engine(FromApproximation(counts)).at(self.draws, self.weights)


class FieldDraws(NamedTuple):
    """Joint posterior draws of the parameters, the coefficients β and the field W."""

    parameters: Parameters  # these include β only if its prior is neither flat nor normal
    betas: np.ndarray  # (draws, p)
    effects: np.ndarray  # (draws, s), at the real sites

    def take(self, rows: np.ndarray | int) -> "FieldDraws":
        return jax.tree.map(lambda x: x[rows], self)


@quickly_compiled
def _effects(counts: Counts, draw: Parameters, betas: Array, normals: Array) -> Array:
    """Draw W from the normal approximation at these parameters, given (k, p) draws of β and (k, 2s) normals."""
    model = counts.at(draw)
    transport = Whitened(model, settle(model)[0].pseudo).transport
    size = len(transport.coefficients)
    coefficients = solve_triangular(jnp.asarray(counts.unmix), betas.T)[:size].T
    return jax.vmap(transport)(jnp.hstack([normals, (coefficients - transport.coefficients) @ transport.factor]))[1]


def effects_of(counts: Counts, draws: FieldDraws, groups: list[np.ndarray]) -> np.ndarray:
    """Draw W for each of the `draws`. Each group indexes similar draws, which all use the covariance of its first."""

    def some(group: np.ndarray) -> Array:
        normals = np.random.default_rng(group[0]).standard_normal((room, 2 * len(counts.real)))
        return _effects(counts, draws.take(group[0]).parameters, with_copies(draws.betas[group], room), normals)

    room = row_room(len(groups[0]))
    effects = np.empty((len(draws.betas), counts.real.sum()), np.float32)
    for group, found in zip(groups, on_all_cores(some, groups), strict=True):
        effects[group] = found[: len(group), counts.real]
    if not np.isfinite(effects).all():
        raise ValueError(UNSETTLED)
    return effects


def given_effects(counts: Counts, model: LinkedModel, effects: AnyArray, with_mean: bool = False) -> Conditioned:
    """Condition the field on its own values, which are (s,) or (s, k). The real sites must come before any padding.

    If `with_mean` is true, the field has an unknown constant mean.
    """
    values = jnp.zeros((len(counts.real), *effects.shape[1:])).at[: len(effects)].set(effects)
    design = counts.real[:, None] * jnp.ones(int(with_mean))
    padding = Padding(counts.real, np.ones(int(with_mean), bool))
    return Observed(counts.points, design, values, counts.plan, padding).given(model.covariance)


class FromDraws(Conditional):
    """Kriging from exact draws of β and W, which assumes nothing about the likelihood.

    A node is a group of draws that share one covariance.
    """

    counts: Counts

    def factor(self, draw: FieldDraws) -> tuple[FieldDraws, Conditioned]:
        return draw, given_effects(self.counts, self.counts.at(draw.parameters), draw.effects.T).for_many()

    def moments(self, node: tuple, points: Array, design: Array) -> Moments:  # type: ignore[override]
        draw, system = node
        model = self.counts.at(draw.parameters)
        cross, own = _covariances(model, points)
        means, variance = system.predict(cross, own, design[:, :0])
        return Moments((draw.betas @ design.T + means.T)[None], variance[None], np.ones(len(draw.betas)))


def near_weights(covariance: WithSiteEffects, points: Array, near: Array, places: Array) -> tuple[Array, Array]:
    """The (c, k) kriging weights of W at each location's `near` points, and the (c,) kriging variances."""
    together = jnp.concatenate([points[near], places[:, None]], axis=1)
    numbers = jnp.arange(together[..., 0].size).reshape(together.shape[:2])
    rows = numbers.at[:, :-1].set(jnp.where(near < 0, -1, numbers[:, :-1]))
    weights, sd = kriging_weights(partial(covariance.among, together.reshape(-1, places.shape[1])), rows)
    left_out = covariance.base.discrete(places[:, :-2], places[:, :-2], 1 - places[:, -2])  # a signal's nugget
    return weights, sd**2 - left_out


def weighted_sums(weights: Array, effects: AnyArray, near: Array) -> Array:
    """The (c, r) weighted sums of r sets of effects, over each location's neighbours.

    The neighbours are taken one at a time, which avoids an array of all their effects.
    """

    def add(total: Array, neighbour: tuple[Array, Array]) -> tuple[Array, None]:
        return total + neighbour[0][:, None] * jnp.take(effects, neighbour[1], axis=0, mode="clip"), None

    return jax.lax.scan(add, jnp.zeros((len(near), effects.shape[1]), weights.dtype), (weights.T, near.T), unroll=4)[0]


class FromNearDraws(Conditional):
    """Kriging from exact draws of β and W, as in `FromDraws`, but from the neighbours of each location."""

    counts: Counts

    def factor(self, draw: FieldDraws) -> FieldDraws:
        return draw._replace(effects=draw.effects.T)

    def moments(self, node: FieldDraws, near: Array, sites: Array, points: Array, design: Array) -> Moments:  # type: ignore[override]
        covariance = self.counts.at(node.parameters).covariance
        weights, variance = near_weights(covariance, jnp.asarray(self.counts.points), near, points)
        means = design @ node.betas.T + weighted_sums(weights, node.effects, near)
        return Moments(means.T[None], variance[None], np.ones(len(node.betas)))


def around(counts: Counts) -> Neighbourhood:
    """The neighbourhood in which a prediction location's neighbours are sought among the real sites."""
    sites = np.asarray(counts.points)[counts.real, :-2]
    metric = metric_of_points(counts.latent.covariance, sites)
    return Neighbourhood(sites, AUTOMATIC_NEIGHBOURS * 3 // 4, warp=metric, layered=True)


def from_draws(counts: Counts, fields: FieldDraws, groups: np.ndarray) -> Predictive:
    """The predictive mixture of draws of the field, with equal weights.

    Each row of `groups` indexes similar draws, which all use the covariance of its first.
    """
    draws = fields.take(groups)._replace(parameters=fields.take(groups[:, 0]).parameters)
    if counts.plan is None:
        engine = _engine(FromDraws(counts))
    else:
        engine = Engine.of(FromNearDraws(counts), ComponentForm(), len(counts.real), 1, around(counts))
    return engine.at(draws, np.full((1, *groups.shape), 1 / groups.size))


def _approximate_cavity(counts: Counts, draw: Parameters) -> tuple[Cavity, Array]:
    """The distribution of each row's η given the other rows, and its value's log probability, by approximation."""
    model = counts.at(draw)
    smoother, _, cavity = settle(model)
    levels = jnp.where(jnp.isnan(smoother.pseudo.values), jnp.nan, model.measured.tilted(*cavity).log_probability)
    return cavity._replace(variance=cavity.variance + model.measured.likelihood._nugget), levels


def _exact_cavity(counts: Counts, draw: FieldDraws) -> tuple[Cavity, Array]:
    """The distribution of each row's η given β and W at the other sites, and its value's log probability.

    This follows Vehtari et al. (2016). A row that shares its site is given W there too.
    """
    model = counts.at(draw.parameters)
    alone = counts.by_site(1.0 * counts.rows)[counts.site] == 1
    deleted = given_effects(counts, model, draw.effects).delete(jnp.arange(len(counts.real))[:, None])
    mean = counts.design @ draw.betas + draw.effects[counts.site] - alone * deleted.residual[counts.site, 0]
    cavity = Cavity(mean, jnp.where(alone, 1, JITTER) * deleted.covariance[counts.site, 0, 0])
    return cavity, model.measured.tilted(*cavity).log_probability


def cavities(counts: Counts, draws: Parameters | FieldDraws, progress: bool) -> tuple[np.ndarray, ...]:
    """The (draws, n) mean and variance of η and log probability of the value, for each row given the other rows.

    The variance includes any normal error of a measurement.
    """
    function = _exact_cavity if isinstance(draws, FieldDraws) else _approximate_cavity
    cavity, levels = each_draw(function, (counts,), draws, 4, progress)
    if not np.isfinite(levels[:, counts.rows]).all():
        raise ValueError(UNSETTLED)
    return tuple(x[:, counts.rows] for x in (*cavity, levels))
