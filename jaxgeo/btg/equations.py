"""The transformed Gaussian model as pure JAX functions.

A vector `theta` holds the k parameters θ of the correlation, and then the nugget's share of the variance. `powers` are
values of λ, and one factorisation serves every λ that goes with a θ. In the shapes of arrays, n counts the sites, p the
columns of the trend, c the prediction locations, s the values of θ, and l the values of λ for each.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from jaxgeo.btg.families import Correlation
from jaxgeo.core.arrays import AnyArray, precise
from jaxgeo.core.compilation.parallel import apply_briefly, map_chunks
from jaxgeo.core.geometry.distance import as_points, safe_sqrt
from jaxgeo.core.hardware.loops import map_items
from jaxgeo.core.hardware.padding import Padding, with_copies
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.core.numerics.student_t import Student
from jaxgeo.latent.observed import Observed
from jaxgeo.prediction.predictive.engine import ComponentForm
from jaxgeo.prediction.predictive.mixture import Mixture, Transformation, at_each


class Model(eqx.Module):
    """The data and the functions that define a transformed Gaussian model, for the pure JAX functions.

    A fit has one as `fit.model`.

    Attributes:
        sites: the coordinates of the n sites.
        design: the design matrix of the trend.
        values: the untransformed values.
        distance_unit: the number by which distances are divided before the correlation is applied.
        value_unit: the number by which values are divided before the transform is applied.
        transform: the function g(z, λ), which increases in z.
        correlation: the function K(distance, θ).
        positive: whether the transform needs z > 0.
        plan: each site's neighbours for Vecchia's likelihood, or None for the dense likelihood.
        padding: which rows and columns of the design are real, if `fit` has padded it to reuse compiled code.
        least_squares: whether the trend of the transformed values is fixed at its least-squares estimate.

    Examples:
        >>> model = jg.btg.Model(
        ...     sites=jnp.arange(6.0)[:, None],
        ...     design=jnp.ones((6, 1)),
        ...     values=jnp.array([1.0, 2.0, 4.0, 9.0, 5.0, 2.0]),
        ...     distance_unit=1.0,
        ...     value_unit=1.0,
        ...     transform=jg.btg.box_cox,
        ...     correlation=lambda distance, theta: jnp.exp(-theta[0] * distance),
        ...     positive=True,
        ... )
    """

    sites: Float[AnyArray, "n d"]
    design: Float[AnyArray, "n p"]
    values: Float[AnyArray, " n"]
    distance_unit: float
    value_unit: float
    transform: Callable = eqx.field(static=True)
    correlation: Callable = eqx.field(static=True)
    positive: bool = eqx.field(static=True)
    plan: Plan | None = None
    padding: Padding | None = None
    least_squares: bool = eqx.field(static=True, default=False)

    def padded(self) -> "Model":
        # The arrays are padded to one of a few sizes, so that compiled code is reused.
        data = Observed.padded(self.sites, self.design, self.values, self.plan)
        values = with_copies(self.values, len(data.values))  # the transform may not take zeros
        return replace(self, sites=data.sites, design=data.design, values=values, plan=data.plan, padding=data.padding)

    @property
    def count(self) -> Array | int:
        return len(self.values) if self.padding is None else self.padding.rows.sum()

    @property
    def dof(self) -> Array | int:
        return self.count - (self.design.shape[1] if self.padding is None else self.padding.terms.sum())

    @property
    def nodes_at_once(self) -> int:
        # This many values of θ go into one call to compiled code.
        return int(np.clip(4000 // len(self.values), 1, 16))

    def family(self, left_out: int = 0) -> ComponentForm:
        # Each predictive component is a back-transformed t, which loses a degree of freedom for each site left out.
        return ComponentForm(
            Student.of(int(self.dof) - left_out), Transformation(self.transform, self.positive, self.value_unit)
        )

    def covariance(self, theta: Array) -> Correlation:
        return Correlation(theta[:-1], theta[-1], self.distance_unit, self.correlation)

    def transformed(self, powers: Array, rows: slice | Array = slice(None)) -> tuple[Array, Array]:
        """The transformed values g(z, λ) and the logs of the slopes |g′(z, λ)|, each with λ along a new last axis.

        Args:
            powers: a vector of values of λ.
            rows: the rows of the data to transform, by default all.

        Examples:
            >>> g, log_slopes = model.transformed(jnp.array([1.0]))
            >>> print(g[:, 0])
            [0. 1. 3. 8. 4. 1.]
        """
        z = jnp.asarray(self.values)[rows][..., None] / self.value_unit + jnp.zeros_like(powers)
        g, slope = jax.jvp(lambda z: self.transform(z, powers), (z,), (jnp.ones_like(z),))
        real = True if self.padding is None else jnp.asarray(self.padding.rows)[rows][..., None]
        return jnp.where(real, g, 0), jnp.where(real, jnp.log(jnp.abs(slope)), 0)

    def given(self, theta: Array, powers: Array) -> tuple[Conditioned, Array]:
        # This conditions on the transformed data at one θ, and also returns the log-likelihood of each λ.
        g, log_slopes = self.transformed(powers)
        data = Observed(self.sites, self.design, g, self.plan, self.padding)
        system = data.given(self.covariance(theta), self.least_squares)
        return system, _log_marginal(system.log_det, system.misfit, log_slopes.sum(axis=0), self.count, self.dof)


def _log_marginal(log_det: Array, misfit: Array, log_jacobian: Array, count: Array | int, dof: Array | int) -> Array:
    """The log of p(z | θ, λ) up to a constant, with the trend and the variance integrated out."""
    return -(log_det + dof * jnp.log(misfit)) / 2 + log_jacobian * dof / count


class Nodes(NamedTuple):
    """Weighted values of θ and λ, which form a rule for integrating over their prior.

    The weights times the likelihood are proportional to the posterior's weights. A fit has its rule as `fit.nodes`.

    Attributes:
        thetas: s rows, each with the correlation's parameters θ and then the nugget's share of the variance.
        powers: l values of λ, in one row that serves every θ, or in a row for each.
        log_weights: the log of the weight of each pair of θ and λ.

    Examples:
        >>> thetas, powers = np.array([[0.5, 0.0]]), np.array([[0.0, 0.5]])
        >>> nodes = jg.btg.Nodes(thetas=thetas, powers=powers, log_weights=np.zeros((1, 2)))
    """

    thetas: Float[np.ndarray, "s k+1"]
    powers: Float[np.ndarray, "#s l"]
    log_weights: Float[np.ndarray, "s l"]

    @property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        # Both arrays get a row for each θ, so that they can be mapped over together.
        xp = self.powers.__array_namespace__()
        return self.thetas, xp.broadcast_to(self.powers, self.log_weights.shape)


@precise()
def log_likelihood(model: Model, theta: Float[Array, " k+1"], powers: Float[Array, " l"]) -> Float[Array, " l"]:
    """The log-likelihood log p(z | θ, λ) up to a constant, at one θ and each of several λ.

    Args:
        model: the data and the model, such as `fit.model`.
        theta: the correlation's parameters and then the nugget's share of the variance, as in `fit.nodes.thetas`.
        powers: a vector of values of λ.

    Examples:
        >>> fit = jg.btg.fit("rainfall ~ 1", jg.datasets.sic97().query("set == 'fit'"), draws=256)
        >>> with jax.enable_x64(True):
        ...     levels = jax.jit(jg.btg.log_likelihood)(fit.model, fit.nodes.thetas[0], np.array([-1.0, 0.5, 2.0]))
        >>> int(np.argmax(np.asarray(levels)))
        1
    """
    return model.given(jnp.asarray(theta), jnp.asarray(powers))[1]


def _each_node(model: Model, thetas: Array, powers: Array) -> Array:
    return map_items(lambda node: model.given(*node)[1], (thetas, powers))


def evaluate(model: Model, nodes: Nodes, progress: bool = False) -> np.ndarray:
    """The (s, l) log-likelihoods of the nodes, which are −∞ where the matrix cannot be factored."""
    values = map_chunks(Partial(_each_node, model), nodes.rows, model.nodes_at_once, progress, run=apply_briefly)
    return np.where(np.isfinite(values), values, -np.inf)


def mixture(family: ComponentForm, nodes: Nodes, log_marginal: Array, location: Array, variance: Array) -> Mixture:
    """Make the predictive mixture from its components' log-likelihoods, locations and squared scales.

    The arrays are (l, s, c), which keeps the long axis near the end. Components that failed get no weight.
    """
    log_weights = nodes.log_weights.T[..., None] + log_marginal
    sound = jnp.isfinite(log_weights) & jnp.isfinite(location + variance)
    weights = jax.nn.softmax(jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf), axis=(0, 1))
    scale = safe_sqrt(jnp.where(sound, variance, 1))
    return Mixture(weights, jnp.where(sound, location, 0), scale, *family, nodes.powers.T[..., None])


def without_each_site(model: Model, thetas: Array, powers: Array) -> tuple[Array, Array, Array]:
    """Leave out each site in turn, by rank-one formulas, and return three (s, n, l) arrays.

    They are the log-likelihood of the other sites, and the location and squared scale of the t distribution that
    predicts the deleted site's transformed value.
    """
    rows = jnp.arange(len(model.values))[:, None]

    def one(node: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        system = model.given(*node)[0]
        g, log_slopes = model.transformed(node[1])
        score, precision = (x[:, 0] for x in system.precision_blocks(rows))
        misfit = system.misfit - score**2 / precision
        log_jacobian = log_slopes.sum(axis=0) - log_slopes
        log_marginal = _log_marginal(
            system.log_det + jnp.log(precision), misfit, log_jacobian, model.count - 1, model.dof - 1
        )
        return log_marginal, g - score / precision, misfit / (model.dof - 1) / precision

    return map_items(one, (thetas, powers))


def _at(model: Model, nodes: Nodes, new: Array, design: Array | None) -> Mixture:
    """The predictive mixture of a dense model at new locations."""
    new = as_points(new)
    if model.plan is not None or (design is None and model.design.shape[1] > 1):
        raise ValueError("This needs a dense model, and the design of the new sites if the trend is not constant.")
    columns = jnp.ones((len(new), 1), new.dtype) if design is None else jnp.asarray(design)

    def one(node: tuple[Array, Array]) -> tuple[Array, ...]:
        system, log_marginal = model.given(*node)
        cross = model.covariance(node[0]).continuous(new[:, None], jnp.asarray(model.sites))
        location, variance = system.predict(cross, jnp.ones_like(new[:, 0]), columns)
        return log_marginal[:, None], location.T, variance * system.misfit[:, None] / model.dof

    return mixture(model.family(), nodes, *(x.swapaxes(0, 1) for x in map_items(one, nodes.rows)))


@jax.jit
@precise()
def quantile(
    model: Model,
    nodes: Nodes,
    new: Float[Array, "c d"],
    probabilities: Float[Array, " q"],
    design: Float[Array, "c p"] | None = None,
) -> Float[Array, "c q"]:
    """Quantiles of the predictive distribution, as a pure JAX function.

    They can be differentiated, by the implicit function theorem. The derivatives include the change in the posterior's
    weights.

    Args:
        model: the data and the model, such as `fit.model`. It must use the dense likelihood.
        nodes: the values of θ and λ to integrate over, such as `fit.nodes`.
        new: c prediction locations, in the coordinates of `model.sites`.
        probabilities: the q probabilities of the quantiles.
        design: the trend's design matrix at those locations, which is needed unless the trend is constant.

    Returns:
        The quantiles, with a row for each location and a column for each probability.

    Examples:
        >>> fit = jg.btg.fit("rainfall ~ 1", jg.datasets.sic97().query("set == 'fit'"), draws=256)
        >>> with jax.enable_x64(True):
        ...     ends = jg.btg.quantile(fit.model, fit.nodes, np.zeros((1, 2)), np.array([0.1, 0.9]))
        >>> ends.shape
        (1, 2)
    """
    return _at(model, nodes, new, design).quantile(probabilities).T


@jax.jit
@precise()
def cdf(
    model: Model,
    nodes: Nodes,
    new: Float[Array, "c d"],
    z: Float[Array, " q"],
    design: Float[Array, "c p"] | None = None,
) -> Float[Array, "c q"]:
    """The predictive probability of not exceeding each of some values, as a pure JAX function.

    Args:
        model: the data and the model, such as `fit.model`. It must use the dense likelihood.
        nodes: the values of θ and λ to integrate over, such as `fit.nodes`.
        new: c prediction locations, in the coordinates of `model.sites`.
        z: q values of the untransformed response.
        design: the trend's design matrix at those locations, which is needed unless the trend is constant.

    Returns:
        The probabilities, with a row for each location and a column for each value.

    Examples:
        >>> fit = jg.btg.fit("rainfall ~ 1", jg.datasets.sic97().query("set == 'fit'"), draws=256)
        >>> with jax.enable_x64(True):
        ...     below = jg.btg.cdf(fit.model, fit.nodes, np.zeros((1, 2)), np.array([1.0, 1000.0]))
        >>> np.asarray(below).round(2).tolist()
        [[0.0, 1.0]]
    """
    return at_each(Mixture.cdf, z, _at(model, nodes, new, design)).T
