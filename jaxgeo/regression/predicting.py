"""The regression as the prediction engine takes it: from all sites, or from neighbours."""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.gaussian import Conditioned
from jaxgeo.core.local import predict_nearby
from jaxgeo.core.loops import map_items
from jaxgeo.core.mapping import apply_briefly, map_chunks
from jaxgeo.core.padding import with_copies, with_zeros
from jaxgeo.data.sample import Sample
from jaxgeo.prediction import nodes
from jaxgeo.prediction.averaging import Supports, averaged
from jaxgeo.prediction.distributions import Distributions, mixtures
from jaxgeo.prediction.engine import Conditional, Engine, Family, Moments, Predictive
from jaxgeo.regression import spectral
from jaxgeo.regression.composition import Setting, trend
from jaxgeo.regression.process import Parameters, Process, as_matrix, stack_design

# The total variance is all but a scale, so each node stands for these multiples of it, in posterior sds of its log.
_STRETCHES = np.array([0, -4.5, -3.2, -2, -1, 1, 2, 3.2, 4.5])
_MOST_FOR_OWN_TRENDS = 20_000  # sites; beyond, β hardly varies from draw to draw, and costs a pass over them all


def _variograms(setting: Setting, lags: Array, parameters: Parameters) -> Array:
    """(lags, m, m) semivariances, direct and cross, with the nugget."""
    process = Process.of(parameters, setting.correlation, setting.observations)
    pairs = zip(process.loadings, process.correlations, strict=True)
    return as_matrix(process.noise) + sum(k * rho.variogram(lags)[:, None, None] for k, rho in pairs)


def _each_variogram(setting: Setting, lags: Array, draws: Parameters) -> Array:
    return jax.vmap(partial(_variograms, setting, lags))(draws)


def positions(
    setting: Setting, sample: Sample, draws: Mapping[str, np.ndarray], noise: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Of the draws, as `nodes.choose` takes them; and their (draws, lags, m) semivariances."""
    lags = nodes.lags(sample)
    if setting.observations.template is not None:  # along each axis, and between them
        directions = np.vstack([np.eye(size := sample.sites.shape[1]), np.full(size, size**-0.5)])
        lags = (directions[:, None] * lags[:, None]).reshape(-1, size) / nodes.evenness(sample)
    matrices = map_chunks(Partial(_each_variogram, setting, lags), (draws,), 512, run=apply_briefly)
    direct = np.diagonal(matrices, axis1=2, axis2=3)
    correlations = matrices / np.sqrt(direct[..., None] * direct[..., None, :] + 1e-300)
    cross = correlations[..., np.tri(direct.shape[2], k=-1, dtype=bool)]
    parts = [nodes.by_variogram(direct), cross.reshape(len(cross), -1) / np.sqrt(direct.shape[1])]
    parts += [nodes.standardised(draws["beta"])] if "beta" in draws else []
    if not noise:  # W alone is as uncertain as the mean is, which grows with the sill however far the range runs
        sills = draws.get("K", draws.get("sigma2", np.ones(len(direct))))
        sills = np.diagonal(sills, axis1=1, axis2=2) if sills.ndim == 3 else sills.reshape(len(sills), -1)
        parts.append(np.log(sills + 1e-300))
    return np.column_stack(parts), direct


def _posterior(
    setting: Setting, sample: Sample, draws: Mapping[str, np.ndarray], noise: bool
) -> tuple[nodes.Posterior, np.ndarray]:
    """The draws as `nodes.choose` takes them, and the stretches that are their variants."""
    where, direct = positions(setting, sample, draws, noise)
    weights = np.zeros((len(direct), len(_STRETCHES)))
    weights[:, 0] = 1
    spread = np.log(direct[:, nodes.SPACING] + 1e-300).std(axis=0).max()
    return nodes.Posterior(where, weights), np.exp(_STRETCHES * min(spread, 0.8))


class FromAll(Conditional):
    """The places are sites, designs, and perhaps the rows of the data that they are, whose errors they then share."""

    setting: Setting
    noise: bool
    stretches: np.ndarray

    def factor(self, draw: Parameters) -> tuple[Parameters, Conditioned]:
        return draw, self.setting.given(draw).system.for_many()

    def moments(self, node: tuple, sites: Array, design: Array, rows: Array | None) -> Moments:  # type: ignore[override]
        same = None if rows is None else rows[:, None] == jnp.arange(len(self.setting.observations.sites))
        design = stack_design(design, self.setting.membership)
        mean, variance = self.setting.given(*node).marginals(sites, design, self.noise, same)
        return Moments(mean.reshape(-1, 1, len(sites)), variance.reshape(-1, len(sites)), self.stretches)


class FromNeighbours(Conditional):
    """About the trend that all the data give: that of each draw, unless there is one in `common`."""

    setting: Setting
    noise: bool
    stretches: np.ndarray
    common: tuple[np.ndarray, ...] | None

    def factor(self, draw: Parameters) -> tuple[Parameters, tuple]:
        return draw, self.common or trend(self.setting, draw)

    def moments(self, node: tuple, neighbours: Array, sites: Array, design: Array, rows: Array | None) -> Moments:  # type: ignore[override]
        (draw, (beta, root)), data = node, self.setting.observations
        process, around = Process.of(draw, self.setting.correlation, data), data.sites[neighbours]
        observed = jnp.where(neighbours[:, None] >= 0, data.by_site[neighbours].mT, -1).reshape(len(sites), -1)
        columns, targets = data.design[observed].mT, design[:, None] * self.setting.membership
        same = None if rows is None else (rows[:, None] == neighbours)[:, None]
        known = draw.get("beta", jnp.zeros(design.shape[1]))
        errors = None if data.errors is None else data.errors[observed]
        mean, variance = predict_nearby(
            around=process.around(around, observed >= 0, errors),
            cross=jax.vmap(process.covariance)(sites[:, None], around, same),
            variance=process.variances(sites, self.noise).T,
            design=columns[:, : len(beta)],
            targets=targets[..., : len(beta)],
            values=data.values[observed][:, None] - known[None] @ columns,
            trend=(beta[:, None], root),
        )
        return Moments((mean[..., 0] + targets @ known).T[:, None], variance.T, self.stretches)


def _engine(
    setting: Setting, sample: Sample, neighbors: int | None, draws: Parameters, noise: bool, stretches: np.ndarray
) -> Engine:
    rows = len(setting.observations.values)
    responses = setting.observations.responses
    common = None
    if neighbors is None:
        return Engine.of(FromAll(setting, noise, stretches), Family(), rows, responses, None)
    if len(sample) > _MOST_FOR_OWN_TRENDS:
        centre = {name: np.median(x, axis=0, keepdims=True) for name, x in draws.items()}
        common = tuple(x[0] for x in setting.each(trend, centre))
    conditional = FromNeighbours(setting, noise, stretches, common)
    return Engine.of(conditional, Family(), rows, responses, setting.around(sample, neighbors))


class Reduced(NamedTuple):
    predictive: Predictive
    given: Callable[[Setting, Sample], Predictive]  # the same nodes, conditioned on other data
    draws: Parameters  # the nodes
    weights: np.ndarray  # (m, nodes, stretches)
    stretches: np.ndarray


def reduce(
    setting: Setting,
    sample: Sample,
    neighbors: int | None,
    draws: Parameters,
    probes: tuple,
    noise: bool,
    progress: bool,
) -> Reduced:
    def some(numbers: np.ndarray) -> Parameters:
        return {name: x[numbers] for name, x in numbered.items()}

    def examine(numbers: np.ndarray) -> Moments:
        moments = engine.examine(some(numbers), probes)
        if probes[2] is None:
            return moments
        # In the data's own rows what was measured has no spread, and its rounding must not count as error.
        wanted = np.isnan(sample.values[probes[2]]).T
        return moments._replace(means=moments.means * wanted[:, None], variances=moments.variances * wanted)

    def given(setting: Setting, sample: Sample) -> Predictive:
        return at_chosen(setting, _engine(setting, sample, neighbors, draws, noise, stretches))

    def at_chosen(setting: Setting, engine: Engine) -> Predictive:
        if chosen.draws[0] < starts[0]:
            return engine.at(some(chosen.draws), chosen.weights)
        return spectral.engine(engine, setting, noise, stretches).at(spectral.rows(some(chosen.draws)), chosen.weights)

    (every, stretches), data = _posterior(setting, sample, draws, noise), setting.observations
    lattices = spectral.lattices(setting, draws) if probes[2] is None else []
    numbered = jax.tree.map(lambda *parts: np.concatenate(parts), draws, *lattices)
    starts = np.cumsum([len(every.weights), *(len(lattice["phi"]) for lattice in lattices)])
    offers = [np.arange(start, end) for start, end in itertools.pairwise(starts)]
    engine = _engine(setting, sample, neighbors, draws, noise, stretches)
    effort = nodes.Effort.of(len(data.values), dense=neighbors is None)
    chosen = nodes.choose(every, examine, engine.family, data.responses, effort, progress, offers)
    return Reduced(at_chosen(setting, engine), given, some(chosen.draws), chosen.weights, stretches)


def _over_areas(setting: Setting, draw: Parameters, areas: Supports) -> tuple[Array, Array]:
    given, responses = setting.given(draw), setting.observations.responses

    def kernel(a: Array, b: Array) -> Array:
        return given.process.covariance(a, b).reshape(responses, len(a), responses, len(b))

    cross, own = map_items(lambda area: averaged(kernel, area, jnp.asarray(setting.observations.sites)), areas)
    cross = setting.observations.select(cross.swapaxes(0, 1).reshape(-1, cross.shape[-1]), 1)
    mean, variance = given.from_covariances(cross, own.T.ravel(), stack_design(areas.design, setting.membership))
    return setting.unstack(mean), setting.unstack(variance)


def over_areas(setting: Setting, reduced: Reduced, supports: Supports, progress: bool) -> Distributions:
    """From the nodes of the signal."""
    used, count = reduced.weights.any(axis=(0, 2)), len(supports.size)
    room = 8 * -(-count // 8)
    widened = supports._replace(design=setting.widened(np.asarray(supports.design)))
    areas = Supports._make(with_copies(np.asarray(x), room) for x in widened)
    areas = areas._replace(size=with_zeros(np.asarray(supports.size), room))
    draws = {name: x[used] for name, x in reduced.draws.items()}
    means, variances = (x[:, :count] for x in setting.each(_over_areas, draws, (areas,), 1, progress))
    weights = reduced.weights[:, used]
    node, stretch = np.nonzero(weights.any(axis=0))
    return mixtures(
        weights[:, node, stretch].T[:, None], means[node], variances[node] * reduced.stretches[stretch, None, None]
    )
