"""The coregionalised process Y = Xβ + AW̃ + ε as pure functions of its parameters.

The m responses are stacked one after another, so Σ = Σₖ aₖaₖ′ ⊗ Rₖ + Ψ ⊗ I, aₖ being column k of the
lower-triangular A, with K = AA′.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxgeo.core.arrays import AnyArray, Numeric, precise
from jaxgeo.core.distance import as_points, safe_sqrt
from jaxgeo.core.gaussian import Conditioned, NormalPrior, condition
from jaxgeo.core.local import Around
from jaxgeo.core.padding import Padding, isolated, row_room, with_copies, with_zeros
from jaxgeo.core.solvers import Dense, Kronecker, Solver, cholesky, plus_diagonal
from jaxgeo.core.vecchia import Plan, Vecchia, plus_errors
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import gathered
from jaxgeo.covariance.families import FAMILIES
from jaxgeo.data.sample import Sample
from jaxgeo.inference.metrics import metric_of, plan_in
from jaxgeo.regression import templates

CORRELATIONS = ("exponential", "matern", "spherical", "gaussian")
Parameters = Mapping[str, PyTree]  # numbers or arrays


class Observations(eqx.Module):
    """N observations of m responses at n sites, stacked response by response.

    Attributes:
        sites: (n, d) coordinates.
        design: (N, p) covariates.
        values: (N,) observations.
        present: if N < mn, the place of each observation among the mn, as response · n + site.
        responses: m.
        plan: the terms of Vecchia's likelihood, or None for the dense one.
        padding: which observations and terms are real, if `fit` has added spare ones.
        template: the form of one response's covariance, if it is no single isotropic correlation.
        errors: (N,) known variances of measurement, if there are any.

    Examples:
        >>> data = jg.datasets.meuse().assign(lead=lambda table: table["lead"].where(table.index >= 5))
        >>> observations = jg.regression.prepare(["log(zinc) ~ 1", "log(lead) ~ 1"], data)[0]
        >>> observations.responses, observations.values.shape
        (2, (305,))
    """

    sites: Float[AnyArray, "n d"]
    design: Float[AnyArray, "N p"]
    values: Float[AnyArray, " N"]
    present: Int[AnyArray, " N"] | None = None
    responses: int = eqx.field(static=True, default=1)
    plan: Plan | None = None
    padding: Padding | None = None
    template: Covariance | None = None
    errors: Float[AnyArray, " N"] | None = None

    @classmethod
    def of(cls, sample: Sample, neighbors: int | None = None, template: Covariance | None = None) -> "Observations":
        values = sample.values.T.ravel()
        present = np.flatnonzero(~np.isnan(values))
        design = stack_design(sample.design, sample.membership)[present]
        complete = len(present) == len(values)
        numbers = np.where(np.isnan(values), -1, np.cumsum(~np.isnan(values)) - 1).reshape(-1, len(sample)).T
        template = template and sample.frame.centred(template)
        plan = plan_in(metric_of(template, sample.sites), sample.sites, neighbors, numbers) if neighbors else None
        place = None if complete else present
        errors = None if sample.errors is None else sample.errors.T.ravel()[present]
        return cls(
            sites=sample.sites,
            design=design,
            values=values[present],
            present=place,
            responses=len(sample.formulas),
            plan=plan,
            padding=None,
            template=template,
            errors=errors,
        )

    def padded(self) -> "Observations":
        # With spare sites and terms. If responses are missing, the spare observations lie beyond every site.
        count, room = len(self.sites), row_room(len(self.sites))
        size = self.responses * room if self.present is None else row_room(len(self.values))
        place = np.arange(len(self.values)) if self.present is None else self.present
        place = place // count * room + place % count
        rows = place if self.present is None else np.arange(len(place))
        padding = Padding(np.isin(np.arange(size), rows), Padding.of(self.design, self.plan is None).terms)
        design, values = np.zeros((size, len(padding.terms))), np.zeros(size)
        design[rows], values[rows] = padding.widened(self.design), self.values
        present = None if self.present is None else np.pad(place, (0, size - len(place)), constant_values=2**30)
        plan = self.plan and Plan(np.where(self.plan.rows < 0, -1, rows[self.plan.rows]).astype(np.int32)).padded()
        errors = None if self.errors is None else np.bincount(rows, self.errors, size)
        filled = replace(self, sites=with_copies(self.sites, room), design=design, values=values, errors=errors)
        return replace(filled, present=present, plan=plan, padding=padding)

    @property
    def count(self) -> int | Array:
        return len(self.values) if self.padding is None else jnp.sum(self.padding.rows)

    def select(self, stacked: Array, axis: int) -> Array:
        """Keep the observed entries of an axis of length mn.

        Examples:
            >>> observations.select(jnp.zeros(2 * 155), axis=0).shape
            (305,)
        """
        return stacked if self.present is None else jnp.take(stacked, self.present, axis, mode="clip")

    @property
    def by_site(self) -> Array:
        """(n, m): the row of each response at each site, or −1 where it is missing."""
        rows = jnp.arange(len(self.values))
        if self.present is not None:
            rows = jnp.full(self.responses * len(self.sites), -1).at[self.present].set(rows, mode="drop")
        elif self.padding is not None:
            rows = jnp.where(self.padding.rows, rows, -1)
        return rows.reshape(self.responses, -1).T

    @property
    def errors_by_site(self) -> Array | None:
        # (n, m), with zeros where a response is missing.
        return None if self.errors is None else jnp.where(self.by_site < 0, 0, jnp.asarray(self.errors)[self.by_site])


def stack_design(design: PyTree, membership: AnyArray) -> PyTree:
    """From (c, p) columns side by side to the (mc, p) block-diagonal design."""
    return (membership[:, None] * design).reshape(len(membership) * len(design), design.shape[1])


def as_matrix(value: Array) -> Array:
    return value if value.ndim == 2 else jnp.diag(value)


class Process(eqx.Module):
    spatial: Array  # K, or its diagonal
    noise: Array  # Ψ, or its diagonal
    correlations: tuple[Covariance, ...]  # one that all processes share, or one each; a template brings its own sills

    @classmethod
    def of(cls, parameters: Parameters, correlation: str, observations: Observations) -> "Process":
        size, dtype = observations.responses, jnp.result_type(observations.values, float)

        def variance(matrix: str, scalar: str) -> Array:
            value = jnp.asarray(parameters.get(matrix, parameters.get(scalar, 0)), dtype)
            return value if value.ndim == 2 else jnp.broadcast_to(value, size)

        if observations.template is not None:
            model = templates.filled(observations.template, parameters)  # in space and time, some nugget is left
            return cls(jnp.ones(1, dtype), variance("Psi", "tau2") + model.nugget, (model,))
        shapes = [1 / jnp.asarray(parameters.get("phi", 1), dtype)]
        if correlation == "matern":
            shapes.append(jnp.asarray(parameters.get("nu", 0.5), dtype))
        each = zip(*jnp.broadcast_arrays(*map(jnp.atleast_1d, shapes)), strict=True)
        return cls(
            variance("K", "sigma2"),
            variance("Psi", "tau2"),
            tuple(FAMILIES[correlation](1.0, *s) for s in each),
        )

    @property
    def loadings(self) -> list[Array]:
        """The (m, m) matrix that multiplies each correlation function."""
        if len(self.correlations) == 1:
            return [as_matrix(self.spatial)]
        factor = cholesky(self.spatial) if self.spatial.ndim == 2 else jnp.diag(safe_sqrt(self.spatial))
        return [jnp.outer(column, column) for column in factor.T]

    def covariance(self, a: AnyArray, b: AnyArray, same: Array | None = None) -> Array:
        """Of W at sites `a` and `b`; plus Ψ wherever the boolean matrix `same` marks one measurement."""
        a, b = as_points(a), as_points(b)
        terms = [
            (k, rho.continuous(a[:, None], b[None])) for k, rho in zip(self.loadings, self.correlations, strict=True)
        ]
        if same is not None:
            terms.append((as_matrix(self.noise), same))
        total = sum(k[:, None, :, None] * matrix[None, :, None, :] for k, matrix in terms)
        return jnp.reshape(total, (len(self.noise) * len(a), -1))

    def variances(self, sites: Array, noise: bool) -> Array:
        """(m, c): of W at each site, with Ψ or without."""
        pairs = zip(self.loadings, self.correlations, strict=True)
        spatial = sum(jnp.diagonal(k)[:, None] * rho.continuous(sites, sites) for k, rho in pairs)
        return spatial + noise * jnp.diagonal(as_matrix(self.noise))[:, None]

    def around(self, sites: Array, present: Array, errors: Array | None) -> Around:
        """All m responses at each of (c, k, d) sites, as c neighbourhoods of m·k measurements."""

        def matrix(sites: Array, errors: Array | None) -> Array:
            return plus_diagonal(self.covariance(sites, sites, jnp.eye(len(sites), dtype=bool)), errors)

        variances = jax.vmap(partial(self.variances, noise=True))(sites).reshape(present.shape)
        return Around(jax.vmap(matrix, -1, -1), (sites, errors), variances + (0 if errors is None else errors), present)

    def among(self, sites: AnyArray, response: Array, site: Array, noisy: Array | float = 1.0) -> Array:
        """The (k, k, b) covariance matrices of (k, b) responses and sites, each with the share `noisy` of Ψ."""
        pairs: tuple = (0, 0) if len(self.noise) == 1 else (response[:, None], response)
        total = as_matrix(self.noise)[pairs] * (site[:, None] == site) * noisy
        points = gathered(sites, site)
        for loading, rho in zip(self.loadings, self.correlations, strict=True):
            total += loading[pairs] * rho.continuous(points[:, None], points)
        return total

    def _observed(self, observations: Observations, rows: Array) -> Array:
        places = rows if observations.present is None else jnp.take(observations.present, rows, mode="clip")
        matrices = self.among(observations.sites, *jnp.divmod(places, len(observations.sites)))
        return plus_errors(matrices, observations.errors, rows)

    def solver(self, observations: Observations) -> Solver:
        sites, real = observations.sites, observations.padding and observations.padding.rows
        if observations.plan is not None:
            return Vecchia(partial(self._observed, observations), observations.plan)
        complete = observations.present is None and observations.errors is None
        if observations.responses > 1 and len(self.correlations) == 1 and complete:
            spatial, noise = self.spatial, self.noise
            if spatial.ndim + noise.ndim > 2:
                spatial, noise = as_matrix(spatial), as_matrix(noise)
            real, spare = (None, None) if real is None else (real[: len(sites)], jnp.sum(~real[: len(sites)]))
            return Kronecker(spatial, isolated(self.correlations[0](sites), real), noise, spare)
        matrix = self.covariance(sites, sites, jnp.eye(len(sites), dtype=bool))
        matrix = plus_diagonal(observations.select(observations.select(matrix, 0), 1), observations.errors)
        return Dense(isolated(matrix, real))


def padded_prior(prior: NormalPrior | None, observations: Observations) -> NormalPrior | None:
    """With a standard normal prior for each spare term."""
    if prior is None:
        return None
    size = observations.design.shape[1]
    spare = np.diag(np.arange(size) >= len(prior.mean))
    return NormalPrior(with_zeros(np.asarray(prior.mean), size), with_zeros(np.asarray(prior.root), size, size) + spare)


class Given(eqx.Module):
    """The process conditioned on the data for one value of the parameters.

    β is taken as known if the parameters hold it, and is otherwise integrated out. A `system` from an earlier
    conditioning on the same parameters spares the factorisation.
    """

    observations: Observations
    process: Process
    beta: Array | None
    system: Conditioned

    def __init__(
        self,
        parameters: Parameters,
        observations: Observations,
        correlation: str,
        prior: NormalPrior | None = None,
        system: Conditioned | None = None,
    ):
        self.observations, self.process = observations, Process.of(parameters, correlation, observations)
        self.beta, padding = None, observations.padding
        if "beta" in parameters:
            beta, prior = jnp.asarray(parameters["beta"]), None
            self.beta = beta if padding is None else jnp.pad(beta, (0, len(padding.terms) - len(beta)))
            padding = padding and padding._replace(terms=padding.terms[:0])
        if system is None:
            design, offset = self._trend(observations.design)
            system = condition(self.process.solver(observations), design, observations.values - offset, prior, padding)
        self.system = system

    def _trend(self, design: AnyArray) -> tuple[AnyArray, Numeric]:
        return (design, 0.0) if self.beta is None else (design[:, :0], design @ self.beta)

    def _cross(self, sites: Array, same: Array | None = None) -> Array:
        return self.observations.select(self.process.covariance(sites, self.observations.sites, same), 1)

    def marginals(self, sites: Array, design: Array, noise: bool, same: Array | None = None) -> tuple[Array, Array]:
        own = self.process.variances(as_points(sites), noise)
        return self.from_covariances(self._cross(sites, same), own.ravel(), design)

    def from_covariances(self, cross: Array, own: Array, design: AnyArray) -> tuple[Array, Array]:
        """The means and variances of quantities with these covariances with the data, and `own` variances."""
        design, offset = self._trend(design)
        mean, variance = self.system.predict(cross, own, design)
        return mean + offset, variance

    def joint(self, sites: Array, design: AnyArray, noise: Array) -> tuple[Array, Array]:
        design, offset = self._trend(design)
        own = self.process.covariance(sites, sites, jnp.eye(len(sites), dtype=bool) & noise)
        mean, covariance = self.system.predict_jointly(self._cross(sites), own, design)
        return mean + offset, covariance


@precise()
def log_likelihood(parameters: Parameters, observations: Observations, correlation: str = "exponential") -> Array:
    """log p(y | parameters) with W integrated out; without "beta" among them, β too, under a flat prior.

    `parameters` holds sigma2, tau2, phi and nu, or K, Psi, phi and nu. An absent variance is zero.

    Examples:
        >>> observations = jg.regression.prepare("log(zinc) ~ 1", jg.datasets.meuse())[0]
        >>> parameters = {"sigma2": 0.6, "tau2": 0.05, "phi": 0.002}
        >>> with jax.enable_x64(True):
        ...     value, slopes = jax.jit(jax.value_and_grad(jg.regression.log_likelihood))(parameters, observations)
        >>> round(float(value), 1), sorted(slopes)
        (-104.0, ['phi', 'sigma2', 'tau2'])
    """
    return Given(parameters, observations, correlation).system.log_likelihood


@precise()
def predict(
    parameters: Parameters,
    observations: Observations,
    sites: Float[Array, "c d"],
    design: Float[Array, "m*c p"],
    correlation: str = "exponential",
) -> tuple[Float[Array, " m*c"], Float[Array, " m*c"]]:
    """Mean and variance of new measurements at c sites with an (mc, p) design, stacked by response.

    Examples:
        >>> observations = jg.regression.prepare("log(zinc) ~ 1", jg.datasets.meuse())[0]
        >>> parameters, middle = {"sigma2": 0.6, "tau2": 0.05, "phi": 0.002}, np.zeros((1, 2))  # sites are centred
        >>> with jax.enable_x64(True):
        ...     mean, variance = jax.jit(jg.regression.predict)(parameters, observations, middle, np.ones((1, 1)))
        >>> round(mean.item(), 2), round(variance.item(), 2)
        (5.26, 0.19)
    """
    if observations.plan is not None:
        raise ValueError("This prediction is dense. Prepare the observations with neighbors='all'.")
    return Given(parameters, observations, correlation).marginals(sites, design, noise=True)
