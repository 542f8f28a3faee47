"""Predicting from the posterior of a normal regression, with all the sites or with neighbours.

A prediction is a mixture of kriging predictions. Mixing all the draws would be too slow, so `reduce` chooses a few
weighted ones, called nodes, that give the same predictions at some test locations, called probes. Once a node's matrix
is factored, other values of the total variance cost almost nothing, so these are added too. They are the node's
variants, and the factors by which they multiply its variance are the stretches. See `prediction.predictive.nodes`.

Throughout, `noise` says whether the nugget is part of what is predicted, and `numbered` whether the covariance is one
of the seven numbered models. There are m responses and c prediction locations.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.compilation.parallel import apply_briefly, compiling_ahead, map_chunks
from jaxgeo.core.hardware.padding import with_copies, with_zeros
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.core.linalg.local_kriging import predict_nearby
from jaxgeo.core.parameters import Parameters
from jaxgeo.covariance import spacetime
from jaxgeo.data.sample import Sample
from jaxgeo.latent.model import LatentModel
from jaxgeo.latent.targets import Supports, averages, targets
from jaxgeo.prediction.neighbourhoods import Neighbourhood
from jaxgeo.prediction.predictive import nodes
from jaxgeo.prediction.predictive.distributions import Distributions, mixtures
from jaxgeo.prediction.predictive.engine import ComponentForm, Conditional, Engine, Moments, Predictive
from jaxgeo.regression.normal import spectral
from jaxgeo.regression.normal.composition import DrawContext, each_draw, trend

# The logarithms of the stretches, in posterior sds of the log total variance. That variance acts almost as a scale.
_STRETCHES = np.array([0, -4.5, -3.2, -2, -1, 1, 2, 3.2, 4.5])
# With more sites than this, β hardly varies from draw to draw, and each estimate costs a pass over all the data.
_MOST_FOR_OWN_TRENDS = 20_000


def _variograms(model: LatentModel, lags: Array, draws: Parameters) -> Array:
    """The (draws, lags, m, m) direct and cross semivariances, including the nugget."""
    found = jax.vmap(lambda draw: model.at(draw).covariance.variogram(lags))(draws)
    return found if found.ndim == 4 else found[..., None, None]


def positions(
    model: LatentModel, sample: Sample, draws: Mapping[str, np.ndarray], noise: bool, numbered: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Place the draws in a space in which those that predict alike are close, as `nodes.choose` needs.

    The coordinates come mainly from each draw's variogram. The (draws, lags, m) semivariances are returned as well.
    """
    lags = nodes.lags(sample)
    if not numbered:  # the variogram may depend on direction, so take the lags along each axis and the diagonal
        size = sample.positions.shape[1]
        directions = np.vstack([np.eye(size), np.full(size, size**-0.5)])
        lags = (directions[:, None] * lags[:, None]).reshape(-1, size) / nodes.time_scaling(sample)
    matrices = map_chunks(Partial(_variograms, model, lags), (draws,), 512, run=apply_briefly)
    direct = np.diagonal(matrices, axis1=2, axis2=3)
    correlations = matrices / np.sqrt(direct[..., None] * direct[..., None, :] + 1e-300)
    cross = correlations[..., np.tri(direct.shape[2], k=-1, dtype=bool)]
    parts = [nodes.by_variogram(direct), cross.reshape(len(cross), -1) / np.sqrt(direct.shape[1])]
    parts += [nodes.standardised(draws["beta"])] if "beta" in draws else []
    for own in sample.random:  # a variance far below its usual size acts much as zero does
        suffix = f"[{sample.random.name(own)}]"
        for name, x in draws.items():
            if name.endswith(suffix) and x.ndim == 1:
                parts.append((np.log(x + 0.05 * x.mean()) if x.min() > 0 else x) / 2)
    if not noise:  # W alone is as uncertain as the mean is, which grows with the sill however far the range runs
        sills = draws.get("K", draws.get("sigma2", np.ones(len(direct))))
        sills = np.diagonal(sills, axis1=1, axis2=2) if sills.ndim == 3 else sills.reshape(len(sills), -1)
        parts.append(np.log(sills + 1e-300))
    return np.column_stack(parts), direct


def _posterior(where: np.ndarray, direct: np.ndarray) -> tuple[nodes.WeightedDraws, np.ndarray]:
    """The weighted draws and their stretches, from the results of `positions`. All weight is on the factor 1."""
    weights = np.zeros((len(direct), len(_STRETCHES)))
    weights[:, 0] = 1
    spread = np.log(direct[:, nodes.SPACING] + 1e-300).std(axis=0).max()
    return nodes.WeightedDraws(where, weights), np.exp(_STRETCHES * min(spread, 0.8))


def _covariances(model: LatentModel, points: Array, sites: Array, noise: bool) -> tuple[Array, Array]:
    """The (m, c, k) covariances of (c, m, d) points with (c or 1, k, d) sites, and their own (m, c) variances."""
    each = [targets(model.covariance, own, sites, None, None) for own in points.swapaxes(0, 1)]
    cross, own = map(jnp.stack, zip(*each, strict=True))
    return cross, jnp.where(noise, own, model.covariance.continuous(points, points).T)


class FromAll(Conditional):
    """Kriging from all the data. `moments` takes the locations, and the point and design of each response there."""

    setting: DrawContext
    noise: bool
    stretches: np.ndarray

    def factor(self, draw: Parameters) -> tuple[Parameters, Conditioned]:
        return draw, self.setting.given(draw).for_many()

    def moments(self, node: tuple, sites: Array, points: Array, design: Array) -> Moments:  # type: ignore[override]
        model = self.setting.model.at(node[0])
        system = node[1]
        cross, own = _covariances(model, points, jnp.asarray(self.setting.data.sites)[None], self.noise)
        design = design.swapaxes(0, 1).reshape(own.size, -1)
        mean, variance = system.predict(cross.reshape(own.size, -1), own.ravel(), model.columns(design))
        return Moments(
            (model.mean(design) + mean).reshape(-1, 1, len(sites)), variance.reshape(own.shape), self.stretches
        )


class FromNeighbours(Conditional):
    """Kriging from the neighbours of each location, about a trend that is estimated from all the data.

    Each draw has its own estimate of the trend, unless `common` holds one for them all.
    """

    setting: DrawContext
    noise: bool
    stretches: np.ndarray
    common: tuple[np.ndarray, ...] | None

    def factor(self, draw: Parameters) -> tuple[Parameters, tuple]:
        return draw, self.common or trend(self.setting, draw)

    def moments(self, node: tuple, neighbours: Array, sites: Array, points: Array, design: Array) -> Moments:  # type: ignore[override]
        model = self.setting.model.at(node[0])
        beta, root = node[1]
        rows = jnp.where(neighbours[..., None] >= 0, self.setting.numbers[neighbours], -1).reshape(len(sites), -1)
        near, near_design, values, errors = self.setting.data.take(rows)
        cross, own = _covariances(model, points, near, self.noise)
        mean, variance = predict_nearby(
            around=model.covariance.around(near, rows >= 0, errors),
            cross=cross.swapaxes(0, 1),
            variance=own.T,
            design=model.columns(near_design).mT,
            targets=model.columns(design),
            values=(values - model.mean(near_design))[:, None],
            trend=(beta[:, None], root),
        )
        return Moments((model.mean(design) + mean[..., 0]).T[:, None], variance.T, self.stretches)


def _engine(
    setting: DrawContext, around: Neighbourhood | None, draws: Parameters, noise: bool, stretches: np.ndarray
) -> Engine:
    """The prediction engine, which uses all the data unless there is a neighbourhood."""
    sizes = (len(setting.data.values), setting.numbers.shape[1])
    common = None
    if around is None:
        return Engine.of(FromAll(setting, noise, stretches), ComponentForm(), *sizes, None)
    if len(around.sites) > _MOST_FOR_OWN_TRENDS:
        centre = {name: np.median(x, axis=0, keepdims=True) for name, x in draws.items()}
        common = tuple(x[0] for x in each_draw(trend, (setting,), centre))
    return Engine.of(FromNeighbours(setting, noise, stretches, common), ComponentForm(), *sizes, around)


class ReducedPosterior(NamedTuple):
    """A posterior that has been reduced to a few weighted nodes, with the mixture that they predict."""

    predictive: Predictive
    given: Callable[[DrawContext, Neighbourhood | None], Predictive]  # the same nodes, conditioned on other data
    draws: Parameters  # the nodes
    weights: np.ndarray  # (m, nodes, stretches)
    stretches: np.ndarray


class Probes(NamedTuple):
    """The test locations at which the nodes must reproduce the predictions of the whole posterior."""

    places: tuple
    noise: bool
    wanted: np.ndarray | None = None  # (m, c): which values are missing, if the probes are rows of the data


def reduce(
    setting: DrawContext,
    sample: Sample,
    around: Neighbourhood | None,
    draws: Parameters,
    probes: Probes,
    numbered: bool,
    progress: bool,
    rehearse: Callable[[Predictive], None] | None = None,
) -> ReducedPosterior:
    """Choose the nodes that stand for the draws. The cheaper lattices of `spectral` are tried first.

    While the nodes are being chosen, `rehearse` is called with a dummy of the result, to compile the first prediction.
    """

    def some(numbers: np.ndarray) -> Parameters:
        return {name: x[numbers] for name, x in offered.items()}

    def examine(numbers: np.ndarray) -> Moments:
        moments = engine.examine(some(numbers), probes.places)
        wanted = probes.wanted
        if wanted is None:
            return moments
        # A measured value has no uncertainty, and its rounding must not count as error.
        return moments._replace(means=moments.means * wanted[:, None], variances=moments.variances * wanted)

    def given(setting: DrawContext, around: Neighbourhood | None) -> Predictive:
        return at_chosen(setting, _engine(setting, around, draws, probes.noise, stretches))

    def at_chosen(setting: DrawContext, engine: Engine) -> Predictive:
        """The mixture of the chosen nodes. Numbers from `starts[0]` on belong to a lattice, and not to the draws."""
        if chosen.draws[0] < starts[0]:
            return engine.at(some(chosen.draws), chosen.weights)
        engine = spectral.engine(engine, setting, probes.noise, stretches)
        return engine.at(spectral.rows(some(chosen.draws)), chosen.weights)

    def rehearsal() -> None:
        if rehearse and lattices:
            rehearse(
                spectral.engine(engine, setting, probes.noise, stretches).unfactored(spectral.rows(lattices[0]), 1)
            )
        elif rehearse:
            rehearse(engine.unfactored(draws, len(sample.formulas)))

    every, stretches = _posterior(*positions(setting.model, sample, draws, probes.noise, numbered))
    lattices = spectral.lattices(setting, draws) if numbered and not sample.random else []
    offered = jax.tree.map(lambda *parts: np.concatenate(parts), draws, *lattices)
    starts = np.cumsum([len(every.weights), *(len(lattice["phi"]) for lattice in lattices)])
    offers = [np.arange(start, end) for start, end in itertools.pairwise(starts)]
    engine = _engine(setting, around, draws, probes.noise, stretches)
    effort = nodes.NodeBudget.of(len(setting.data.values), dense=around is None)
    with compiling_ahead(rehearsal):
        chosen = nodes.choose(every, examine, engine.family, len(sample.formulas), effort, progress, offers)
    return ReducedPosterior(at_chosen(setting, engine), given, some(chosen.draws), chosen.weights, stretches)


def _over_areas(setting: DrawContext, areas: Supports, draw: Parameters) -> tuple[Array, Array]:
    """The mean and variance of the average over each area, for one draw."""
    model = setting.model.at(draw)
    covariances = averages(spacetime.without_spatial_nugget(model.covariance), areas, jnp.asarray(setting.data.sites))
    mean, variance = setting.given(draw).predict(*covariances, model.columns(areas.design))
    return mean + model.mean(areas.design), variance


def over_areas(setting: DrawContext, reduced: ReducedPosterior, supports: Supports, progress: bool) -> Distributions:
    """The distributions of the signal's means over areas, mixed over the nodes that were chosen for the signal."""
    used = reduced.weights.any(axis=(0, 2))
    count = len(supports.size)
    padded_count = 8 * -(-count // 8)
    widened = supports._replace(design=setting.widened(np.asarray(supports.design)))
    areas = Supports._make(with_copies(np.asarray(x), padded_count) for x in widened)
    areas = areas._replace(size=with_zeros(np.asarray(supports.size), padded_count))
    found = each_draw(_over_areas, (setting, areas), {name: x[used] for name, x in reduced.draws.items()}, 1, progress)
    means, variances = (x[:, :count].reshape(len(x), -1, len(reduced.weights)) for x in found)
    weights = reduced.weights[:, used]
    node, stretch = np.nonzero(weights.any(axis=0))
    return mixtures(
        weights[:, node, stretch].T[:, None], means[node], variances[node] * reduced.stretches[stretch, None, None]
    )
