"""BTG's side of the shared prediction engine: its kriging equations, and the reduction of its sample.

The engine mixes the predictions from a few representative parameter values, its *nodes*, each of which costs a
factorisation. A node's *variants* are further components that reuse that factorisation. Here a node is a value of θ,
and its variants are values of λ.
"""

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
    """Kriging of the transformed values from all the sites."""

    model: Model
    noise: float = 1.0  # 1 includes the nugget in the predictive variance, and 0 leaves it out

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
    """Kriging of the transformed values from each location's neighbours, with the trend estimated from all sites."""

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
    """The prediction engine of a model, which uses all the sites if `neighbors` is None."""
    if neighbors is None:
        return Engine.of(TransformedFromAll(model), model.family(), len(model.values), 1, None)
    around = Neighbourhood.beyond(sample.sites, neighbors)
    return Engine.of(TransformedFromNeighbours(model), model.family(), len(model.values), 1, around)


def places(model: Model, sites: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Prediction locations as the engine takes them: their coordinates, and their design padded like the model's."""
    return sites, with_zeros(design, len(design), model.design.shape[1])


def _variograms(model: Model, lags: Array, thetas: Array) -> Array:
    return jax.vmap(lambda theta: model.covariance(theta).variogram(lags))(thetas)


def reduced(
    engine: Engine, model: Model, sample: Sample, every: Nodes, log_posterior: np.ndarray, progress: bool
) -> Nodes:
    """Reduce the whole sample to a few values of θ, each with a few of λ, that give nearly the same predictions.

    The predictions are compared at test locations, called probes.
    """
    weights = softmax(log_posterior)
    thetas, powers = every.rows
    if len(every.powers) > 1:  # A sample from the prior is not reduced, but loses its negligible draws.
        return Nodes(*(x[weights[:, 0] > 1e-10] for x in every))
    variograms = map_chunks(Partial(_variograms, model, nodes.lags(sample)), (thetas,), 512, run=apply_briefly)
    variograms = np.fmax(variograms, 1e-16)
    # The sill is no parameter here, so only the variogram's shape counts.
    posterior = nodes.WeightedDraws(nodes.by_variogram(variograms / variograms[:, [nodes.SPACING]]), weights)
    effort = nodes.NodeBudget.of(len(model.values), model.plan is None)
    probes = places(model, *nodes.probes(sample))

    if effort.free > 4:  # Where nodes are cheap, use more than intervals need, for densities and far tails.
        effort = effort._replace(free=16, aim=0.03)

    def examine(numbers: np.ndarray) -> Moments:
        return engine.examine((thetas[numbers], powers[numbers]), probes)

    draws, (shares,) = nodes.choose(posterior, examine, engine.family, 1, effort, progress)
    used = shares.any(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_weights = np.where(shares > 0, np.log(shares) - (log_posterior - every.log_weights)[draws], -np.inf)
    return Nodes(thetas[draws], every.powers[:, used], log_weights[:, used])


def predictive(engine: Engine, rule: Nodes, log_likelihood: np.ndarray) -> Predictive:
    """Factor the nodes of a `rule`, and return their mixture with the posterior's weights.

    Each θ is factored with only the values of λ that have weight there.
    """
    weights = softmax(rule.log_weights + log_likelihood)
    thetas, powers = rule.rows
    kept = weights.any(axis=1)
    most = (weights > 0).sum(axis=1).max()
    # The values of λ are padded to a number for which code is compiled already.
    usual_room = 8 if most <= 8 else max(most, 33)
    room = 1 if weights.shape[1] == 1 else usual_room
    order = np.argsort(-weights, axis=1, kind="stable")[:, np.minimum(np.arange(room), most - 1)]
    weights, powers = (np.take_along_axis(x, order, axis=1)[kept] for x in (weights, powers))
    return engine.at((thetas[kept], powers), (weights * (np.arange(room) < most))[None])
