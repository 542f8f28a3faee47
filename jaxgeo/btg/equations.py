"""The transformed Gaussian model as pure functions. One factorisation serves every λ that goes with a θ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxgeo.btg.families import Correlation
from jaxgeo.btg.mixture import Mixture
from jaxgeo.core.distance import as_points, safe_sqrt
from jaxgeo.core.gaussian import Conditioned, condition
from jaxgeo.core.local import predict_nearby
from jaxgeo.core.sharding import map_blocks
from jaxgeo.core.vecchia import Plan

# What to compute from the mixture at a site, such as Partial(Mixture.quantile, probabilities=...).
Query = Callable[[Mixture], Any]


class Model(eqx.Module):
    """The data, and the functions that define the model.

    Attributes:
        sites, design, values: (n, d), (n, p) and (n,) arrays.
        distance_unit, value_unit: what distances and values are divided by.
        transform: g(z, λ), increasing in z; `positive` says whether it needs z > 0.
        correlation: K(distance, θ).
        plan: the terms of Vecchia's likelihood, or None for the dense one.
    """

    sites: Any
    design: Any
    values: Any
    distance_unit: Any
    value_unit: Any
    transform: Callable = eqx.field(static=True)
    correlation: Callable = eqx.field(static=True)
    positive: bool = eqx.field(static=True)
    plan: Plan | None = None

    @property
    def dof(self) -> int:
        return self.design.shape[0] - self.design.shape[1]

    def covariance(self, theta: Array) -> Correlation:
        return Correlation(theta[:-1], theta[-1], self.distance_unit, self.correlation)

    def transformed(self, powers: Array, rows: Any = slice(None)) -> tuple[Array, Array]:
        """g and log |g′| of the values, with λ along a new last axis."""
        z = jnp.asarray(self.values)[rows][..., None] / self.value_unit + jnp.zeros_like(powers)
        g, slope = jax.jvp(lambda z: self.transform(z, powers), (z,), (jnp.ones_like(z),))
        return g, jnp.log(jnp.abs(slope))

    def given(self, theta: Array, powers: Array) -> tuple[Conditioned, Array]:
        g, log_slopes = self.transformed(powers)
        system = condition(self.covariance(theta).solver(self.sites, self.plan), self.design, g)
        return system, _log_marginal(system.log_det, system.misfit, log_slopes.sum(axis=0), len(g), self.dof)


def _log_marginal(log_det: Array, misfit: Array, log_jacobian: Array, count: int, dof: int) -> Array:
    return -(log_det + dof * jnp.log(misfit)) / 2 + log_jacobian * dof / count


class Nodes(NamedTuple):
    """A rule for integrating over the prior. Times the likelihood, its weights are the posterior's."""

    thetas: Any  # (s, k + 1): θ, then the nugget's share of the variance
    powers: Any  # λ: (1, l) for all values of θ, or (s, l)
    log_weights: Any  # (s, l)

    @property
    def rows(self) -> tuple[Any, Any]:
        xp = self.powers.__array_namespace__()
        return self.thetas, xp.broadcast_to(self.powers, self.log_weights.shape)


def log_likelihood(model: Model, theta: Array, powers: Array) -> Array:
    """log p(z | θ, λ) up to a constant, for a vector of λ. The last entry of `theta` is the nugget's share."""
    return model.given(jnp.asarray(theta), jnp.asarray(powers))[1]


class Fitted(NamedTuple):
    """What all the data say at one θ."""

    log_likelihood: Any
    variance: Any  # q/(n − p)
    coefficients: Any
    root: Any


def fitted(model: Model, thetas: Array, powers: Array) -> Fitted:
    def one(node: tuple[Array, Array]) -> Fitted:
        system, log_marginal = model.given(*node)
        return Fitted(log_marginal, system.misfit / model.dof, system.coefficients, system.coefficient_root)

    return jax.lax.map(one, (thetas, powers))


def _mixture(model: Model, powers: Array, log_weights: Array, location: Array, variance: Array, dof: int) -> Mixture:
    """From (s, l) arrays. Components that could not be computed get no weight."""
    sound = jnp.isfinite(log_weights) & jnp.isfinite(location + variance)
    scale = jnp.maximum(safe_sqrt(jnp.where(sound, variance, 1)), jnp.finfo(variance.dtype).eps)
    weights = jax.nn.softmax(jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf), axis=None)
    parts = (weights.T, jnp.where(sound, location, 0).T, scale.T, powers.T, model.value_unit)
    return Mixture(*parts, model.transform, model.positive, dof)


def _each_site(function: Callable, rows: tuple, components: int) -> Any:
    # A few sites at a time, so that the components stay in the cache and a slow root holds up few others.
    return map_blocks(lambda part: jax.vmap(function)(*part), rows, max(2**14 // components, 1), shard=False)


def _answer(
    query: Query, model: Model, nodes: Nodes, log_marginal: Array, spread: Array, means: Array, variances: Array
) -> Any:
    def one(location: Array, variance: Array) -> Any:
        parts = (nodes.log_weights + log_marginal, location, variance[:, None] * spread)
        return query(_mixture(model, nodes.powers, *parts, model.dof))

    return _each_site(one, (means.swapaxes(0, 1), variances.T), nodes.log_weights.size)


def from_all(query: Query, model: Model, nodes: Nodes, new: Array, design: Array) -> Any:
    def one(node: tuple[Array, Array]) -> tuple[Array, ...]:
        system, log_marginal = model.given(*node)
        cross = model.covariance(node[0]).continuous(new[:, None], jnp.asarray(model.sites))
        return log_marginal, system.misfit / model.dof, *system.predict(cross, jnp.ones_like(new[:, 0]), design)

    return _answer(query, model, nodes, *jax.lax.map(one, nodes.rows))


def from_neighbours(
    query: Query, model: Model, nodes: Nodes, known: Fitted, neighbours: Array, new: Array, design: Array
) -> Any:
    sites, columns = model.sites[neighbours], model.design[neighbours].mT

    def one(node: tuple[Array, Array, Fitted]) -> tuple[Array, Array]:
        theta, powers, trend = node
        covariance, values = model.covariance(theta), model.transformed(powers, neighbours)[0].mT
        cross = covariance.continuous(new[:, None], sites)[:, None]
        mean, variance = predict_nearby(
            covariance(sites), cross, jnp.ones(()), columns, design[:, None], values, neighbours >= 0, trend[2:]
        )
        return mean[:, 0], variance[:, 0]

    return _answer(query, model, nodes, *known[:2], *jax.lax.map(one, (*nodes.rows, known)))


def deleted(model: Model, thetas: Array, powers: Array) -> tuple[Array, Array, Array]:
    """Without each site in turn: the log-likelihood, and its location and squared scale. All are (s, n, l)."""
    count = len(model.values)

    def one(node: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        system, (g, log_slopes) = model.given(*node)[0], model.transformed(node[1])
        score, precision = (x[:, 0] for x in system.precision_blocks(jnp.arange(count)[:, None]))
        misfit, log_jacobian = system.misfit - score**2 / precision, log_slopes.sum(axis=0) - log_slopes
        log_marginal = _log_marginal(
            system.log_det + jnp.log(precision), misfit, log_jacobian, count - 1, model.dof - 1
        )
        return log_marginal, g - score / precision, misfit / (model.dof - 1) / precision

    return jax.lax.map(one, (thetas, powers))


def from_deleted(query: Query, model: Model, nodes: Nodes, *parts: Array) -> Any:
    """`query` for the results of `deleted`, with the sites first."""

    def one(log_marginal: Array, location: Array, variance: Array) -> Any:
        return query(_mixture(model, nodes.powers, nodes.log_weights + log_marginal, location, variance, model.dof - 1))

    return _each_site(one, parts, nodes.log_weights.size)


def at_each(function: Callable, values: Array, mixture: Mixture) -> Array:
    """`function(mixture, value)` for a vector of values."""
    return jax.lax.map(lambda value: function(mixture, value), values)


def _constant(model: Model, new: Array, design: Array | None) -> tuple[Array, Array]:
    new = as_points(new)
    if model.plan is not None or (design is None and model.design.shape[1] > 1):
        raise ValueError("This needs a dense model, and the design of the new sites if the trend is not constant.")
    return new, jnp.ones((len(new), 1), new.dtype) if design is None else jnp.asarray(design)


@jax.jit
def quantile(model: Model, nodes: Nodes, new: Array, probabilities: Array, design: Array | None = None) -> Array:
    """(c, q) quantiles at (c, d) sites, differentiable by the implicit function theorem, the weights included."""
    return from_all(
        Partial(Mixture.quantile, probabilities=probabilities), model, nodes, *_constant(model, new, design)
    )


@jax.jit
def cdf(model: Model, nodes: Nodes, new: Array, z: Array, design: Array | None = None) -> Array:
    """(c, q) probabilities of not exceeding each of q values."""
    return from_all(Partial(at_each, Partial(Mixture.cdf), z), model, nodes, *_constant(model, new, design))
