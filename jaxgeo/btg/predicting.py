"""BTG as the prediction engine takes it. A node is a value of θ, and its variants are values of λ."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.special import softmax

from jaxgeo.btg.equations import Model, Nodes
from jaxgeo.btg.families import by_log_distance, by_rate
from jaxgeo.core.compilation.parallel import apply_briefly, map_chunks
from jaxgeo.core.geometry.distance import distance
from jaxgeo.core.hardware.padding import with_zeros
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.core.linalg.local_kriging import predict_nearby
from jaxgeo.core.numerics.special import log
from jaxgeo.data.sample import Sample
from jaxgeo.prediction.neighbourhoods import Neighbourhood
from jaxgeo.prediction.predictive import nodes
from jaxgeo.prediction.predictive.engine import Conditional, Engine, Moments, Predictive

Draw = tuple[Array, Array]  # θ, and its values of λ


class TransformedFromAll(Conditional):
    model: Model
    noise: float = 1.0  # 0 filters the nugget out

    def factor(self, draw: Draw) -> tuple[Draw, Conditioned]:
        return draw, self.model.given(*draw)[0].for_many()

    def shared(self, sites: Array, design: Array) -> tuple[Array, Array]:  # type: ignore[override]
        distances = distance(jnp.asarray(self.model.sites)[:, None], sites) / self.model.distance_unit
        return log(distances) if self.model.correlation is by_rate else distances, design

    def moments(self, node: tuple, distances: Array, design: Array) -> Moments:  # type: ignore[override]
        (theta, powers), system = node
        correlation = by_log_distance if self.model.correlation is by_rate else self.model.correlation
        cross = (1 - theta[-1]) * correlation(distances, theta[:-1])
        location, variance = system.predict(cross.T, jnp.ones_like(cross[0]) - (1 - self.noise) * theta[-1], design)
        return Moments(location.T[None], variance[None], system.misfit / system.dof, powers)


class TransformedFromNeighbours(Conditional):
    model: Model
    noise: float = 1.0

    def factor(self, draw: Draw) -> tuple[Draw, Array, tuple[Array, Array]]:
        system = self.model.given(*draw)[0]
        return draw, system.misfit / system.dof, (system.coefficients, system.coefficient_root)

    def moments(self, node: tuple, neighbours: Array, sites: Array, design: Array) -> Moments:  # type: ignore[override]
        ((theta, powers), spread, trend) = node
        model = self.model
        covariance = model.covariance(theta)
        around = model.sites[neighbours]
        location, variance = predict_nearby(
            around=covariance.around(around, neighbours >= 0),
            cross=covariance.continuous(sites[:, None], around)[:, None],
            variance=1 - (1 - self.noise) * theta[-1],
            design=model.design[neighbours].mT,
            targets=design[:, None],
            values=model.transformed(powers, neighbours)[0].mT,
            trend=trend,
        )
        return Moments(location.transpose(1, 2, 0), variance.T, spread, powers)


def engine_of(model: Model, sample: Sample, neighbors: int | None) -> Engine:
    if neighbors is None:
        return Engine.of(TransformedFromAll(model), model.family(), len(model.values), 1, None)
    around = Neighbourhood.beyond(sample.sites, neighbors)
    return Engine.of(TransformedFromNeighbours(model), model.family(), len(model.values), 1, around)


def places(model: Model, sites: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return sites, with_zeros(design, len(design), model.design.shape[1])


def _variograms(model: Model, lags: Array, thetas: Array) -> Array:
    return jax.vmap(lambda theta: model.covariance(theta).variogram(lags))(thetas)


def reduced(
    engine: Engine, model: Model, sample: Sample, every: Nodes, log_posterior: np.ndarray, progress: bool
) -> Nodes:
    """A few of the values of θ, each with a few of λ."""
    weights = softmax(log_posterior)
    (thetas, powers) = every.rows
    if len(every.powers) > 1:  # the paper's sample from the prior is only rid of its negligible members
        return Nodes(*(x[weights[:, 0] > 1e-10] for x in every))
    variograms = map_chunks(Partial(_variograms, model, nodes.lags(sample)), (thetas,), 512, run=apply_briefly)
    variograms = np.fmax(variograms, 1e-16)
    # The sill is no parameter here, so only the variogram's shape counts.
    posterior = nodes.WeightedDraws(nodes.by_variogram(variograms / variograms[:, [nodes.SPACING]]), weights)
    effort = nodes.NodeBudget.of(len(model.values), model.plan is None)
    probes = places(model, *nodes.probes(sample))

    if effort.free > 4:  # where nodes are cheap, densities and far tails get more than intervals need
        effort = effort._replace(free=16, aim=0.03)

    def examine(numbers: np.ndarray) -> Moments:
        return engine.examine((thetas[numbers], powers[numbers]), probes)

    draws, (shares,) = nodes.choose(posterior, examine, engine.family, 1, effort, progress)
    used = shares.any(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_weights = np.where(shares > 0, np.log(shares) - (log_posterior - every.log_weights)[draws], -np.inf)
    return Nodes(thetas[draws], every.powers[:, used], log_weights[:, used])


def predictive(engine: Engine, rule: Nodes, log_likelihood: np.ndarray) -> Predictive:
    """Each θ is factored with only the values of λ that have weight there."""
    weights = softmax(rule.log_weights + log_likelihood)
    (thetas, powers) = rule.rows
    kept = weights.any(axis=1)
    most = (weights > 0).sum(axis=1).max()
    room = 1 if weights.shape[1] == 1 else 8 if most <= 8 else max(most, 33)  # the sizes that are compiled already
    order = np.argsort(-weights, axis=1, kind="stable")[:, np.minimum(np.arange(room), most - 1)]
    weights, powers = (np.take_along_axis(x, order, axis=1)[kept] for x in (weights, powers))
    return engine.at((thetas[kept], powers), (weights * (np.arange(room) < most))[None])
