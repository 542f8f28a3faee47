"""A variational guide for models that hold large fields.

A guide with independent normals cannot express how a field's values move with its covariance, and so it settles on too
short a range. Here each field keeps the conditional structure of its prior, at the very parameters that the guide has
drawn, and what is learnt is how the data change that structure (Ambrogioni et al. 2021; Cao et al. 2023).

That change is expressed as a normal pseudo-observation at each site, which the code calls the evidence. Note that
NumPyro also calls each named random variable of a model a "site".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import PyTree
from numpyro import handlers
from numpyro.infer import init_to_median
from numpyro.infer.autoguide import AutoGuide, AutoMultivariateNormal

from jaxgeo.core.arrays import Numeric, precise
from jaxgeo.core.linalg.gaussian import LOG_2PI
from jaxgeo.core.linalg.lapack import cholesky, cholesky_solve, solve_triangular
from jaxgeo.core.linalg.sparse_recursion import Recursion
from jaxgeo.field.distribution import GaussianField
from jaxgeo.field.factors import DenseField, SparseField
from jaxgeo.field.process import Process, mean_at
from jaxgeo.field.sampling import Decentred
from jaxgeo.field.tracing import call_factoring

_SLOW = 0.03  # a factor on the parameters that must end up small, so that one learning rate suits all
_MOST_COUPLED = 32  # the most other latent values on which the pseudo-observations may depend; with more, on none


class PseudoObservations(NamedTuple):
    """The data's information on each site, as if they had measured its value to be `target` with this `precision`.

    In a sparse field, a site's pseudo-observation stands for the data at later sites too. Its target therefore moves
    with the values of the site's earlier neighbours, whose weights are the `pulls`.
    """

    target: Array
    precision: Array
    pulls: Array | None


class GuideDraw(NamedTuple):
    """One draw of a field from the guide."""

    deviations: Array  # the values minus the field's mean
    normals: Array  # the standard normals that give these deviations under the prior
    log_density: Array  # the log density of the normals under the guide, up to a constant
    sd: Array  # the prior standard deviation of each site, given the earlier ones


# A guide's own density has a derivative in the evidence whose mean is zero. Leaving that out removes most of the
# gradient's noise (Roeder, Wu and Duvenaud 2017), so the density is evaluated with the evidence treated as fixed.
_fixed = jax.lax.stop_gradient


def _from_dense(prior: DenseField, evidence: PseudoObservations, level: Array, noise: Array) -> GuideDraw:
    """Draw a dense field from its exact posterior given the evidence, using the standard normals `noise`.

    The best normal guide has this form (Opper and Archambeau 2009). `level` is the field's prior mean.
    """
    root = cholesky(prior.matrix)

    def posterior(evidence: PseudoObservations) -> tuple[Array, Array]:
        factor = cholesky(jnp.eye(len(root), dtype=root.dtype) + (root.T * evidence.precision) @ root)
        return cholesky_solve(factor, root.T @ (evidence.precision * (evidence.target - level))), factor

    mean, factor = posterior(evidence)
    normals = mean + solve_triangular(factor, noise, trans=1, lower=True)
    mean, factor = posterior(_fixed(evidence))
    log_density = jnp.log(jnp.diagonal(factor)).sum() - ((factor.T @ (normals - mean)) ** 2).sum() / 2
    return GuideDraw(root @ normals, normals, log_density, jnp.diagonal(root))


def _from_sparse(prior: SparseField, evidence: PseudoObservations, level: Array, noise: Array) -> GuideDraw:
    """Draw a sparse field from each site's prior given its earlier neighbours, updated by the site's own evidence."""
    neighbours, weights = prior.recursion
    is_real = prior.sd > 0
    sd = jnp.where(is_real, prior.sd, 1)

    def conditionals(evidence: PseudoObservations) -> tuple[Recursion, Array, Array]:
        """Each site's regression on its neighbours, its intercept, and the share of its variance that is left."""
        assert evidence.pulls is not None
        kept = 1 / (1 + evidence.precision * prior.sd**2)
        pulls = Recursion(neighbours, (prior.plan.rows[:, :-1] >= 0).reshape(weights.shape) * evidence.pulls)
        share = kept.reshape(*weights.shape[:2], 1)
        target = evidence.target - level
        intercept = (1 - kept) * (target - pulls.near(target[:, None])[:, 0])
        return Recursion(neighbours, share * weights + (1 - share) * pulls.weights), intercept, kept

    regression, intercept, kept = conditionals(evidence)
    deviations = regression.inverse_times((intercept + prior.sd * jnp.sqrt(kept) * noise)[:, None])
    regression, intercept, kept = conditionals(_fixed(evidence))
    scores = ((deviations - regression.near(deviations))[:, 0] - intercept) / sd
    normals = (deviations - prior.recursion.near(deviations))[:, 0] / sd
    return GuideDraw(deviations[:, 0], normals, -(is_real * (scores**2 / kept + jnp.log(kept))).sum() / 2, prior.sd)


def _draw(
    process: Process, evidence: PseudoObservations, noise: Array, share: Numeric, *, centred: bool
) -> tuple[Array, Array]:
    """Draw the value of a field's NumPyro site, and give its log density under the guide.

    Unless the site is `centred`, its value is the mix of deviations and normals that `Decentred` describes.
    """
    prior = process.prior()
    mean = mean_at(process.mean, process.sites)
    placed = PseudoObservations(
        process.in_places(evidence.target), process.in_places(evidence.precision), evidence.pulls
    )
    if isinstance(prior, SparseField):
        drawn = _from_sparse(prior, placed, process.in_places(mean), process.in_places(noise))
    else:
        assert isinstance(prior, DenseField)
        drawn = _from_dense(prior, placed, mean, noise)
    deviations, normals, sd = map(process.by_site, (drawn.deviations, drawn.normals, drawn.sd))
    value = centred * mean + share * deviations + (1 - share) * normals
    return value, drawn.log_density - len(noise) * LOG_2PI / 2 - jnp.log(share * sd + 1 - share).sum()


def _is_latent(site: dict) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _field_of(site: dict) -> GaussianField | None:
    """The field that a latent NumPyro site samples, centred or not, or None if it samples something else."""
    fn = site.get("fn") if _is_latent(site) else None
    if isinstance(fn, Decentred):
        return fn.field
    return fn if isinstance(fn, GaussianField) else None


class Guide(AutoGuide):
    """A guide for NumPyro's stochastic variational inference (SVI) in a model with one or more large fields.

    The model's other latent variables get a multivariate normal. Each field, centred or not, is drawn given them, at
    about the cost of a draw from its prior. Like any variational posterior, the result understates the uncertainty
    somewhat, above all that of the covariance parameters.

    Args:
        model: a NumPyro model that calls `jg.field.sample`, or samples a `GaussianField`, outside any plate.
        prefix: the text that the names of the guide's parameters begin with.
        init_loc_fn: NumPyro's strategy for the starting values of the other latent variables.

    Examples:
        >>> import numpyro, numpyro.distributions as dist
        >>> def model(sites, measured):
        ...     field = jg.field.sample("field", jg.covariance.Exponential(1.0, 2.0), sites)
        ...     numpyro.sample("measured", dist.Normal(field, 1.0), obs=measured)
        >>> data = np.array([0.0, 50.0]), np.array([2.0, -2.0])
        >>> guide = jg.field.Guide(model)
        >>> svi = numpyro.infer.SVI(model, guide, numpyro.optim.Adam(0.02), numpyro.infer.Trace_ELBO())
        >>> params = svi.run(jax.random.key(0), 500, *data, progress_bar=False).params
    """

    def __init__(self, model: Callable, *, prefix: str = "auto", init_loc_fn: Callable = init_to_median):
        super().__init__(model, prefix=prefix, init_loc_fn=init_loc_fn)
        self._starts: dict[str, tuple[Array, Array]] = {}  # each field's prior mean and sd at the starting values
        self._others: AutoMultivariateNormal | None = None

    def _traced(self, values: dict[str, Array], *args: PyTree, **kwargs: PyTree) -> dict[str, dict]:
        """The model's NumPyro trace, given these values. The compiler drops whatever part of it goes unused."""
        with handlers.block(hide_fn=lambda site: site["type"] != "param"):
            given = handlers.substitute(handlers.seed(self.model, 0), values)
            return handlers.trace(given).get_trace(*args, **kwargs)

    def _setup_prototype(self, *args: PyTree, **kwargs: PyTree) -> None:
        """Run the model once to find its fields, and make the guide of its other latent variables."""
        with handlers.block():
            started = handlers.substitute(handlers.seed(self.model, 0), substitute_fn=self._start_of)
            self.prototype_trace = handlers.trace(started).get_trace(*args, **kwargs)
        for name, site in self.prototype_trace.items():
            if (field := _field_of(site)) is not None:
                self._starts[name] = field.mean, jnp.sqrt(field.variance.mean())
        if not self._starts:
            raise ValueError(
                "The model has no latent field outside a plate. Draw one with jg.field.sample, or use one of "
                "NumPyro's own guides. For several fields of one covariance, sample each under its own name."
            )
        if any(_is_latent(site) and name not in self._starts for name, site in self.prototype_trace.items()):
            zeros = {name: self.prototype_trace[name]["value"] for name in self._starts}
            rest = handlers.block(handlers.substitute(self.model, zeros), hide_fn=lambda site: not self._is_other(site))
            self._others = AutoMultivariateNormal(rest, prefix=self.prefix, init_loc_fn=self.init_loc_fn)

    def _start_of(self, site: dict) -> Array | None:
        """The starting value of a NumPyro site, or None if it is not latent. A field starts at its mean."""
        if (field := _field_of(site)) is not None:
            return field.mean if site["fn"] is field else jnp.zeros_like(field.mean)
        return self.init_loc_fn(site) if _is_latent(site) else None

    def _is_other(self, site: dict) -> bool:
        """Whether the guide of the other latent variables should see this NumPyro site."""
        return site["type"] == "plate" or (_is_latent(site) and site["name"] not in self._starts)

    def _other_values(self, *args: PyTree, **kwargs: PyTree) -> tuple[dict[str, Array], Array]:
        """A draw of the other latent variables, and the standard normals behind it, unless there are too many."""
        if self._others is None:
            return {}, jnp.zeros(0)
        with handlers.trace() as trace:
            values = self._others(*args, **kwargs)
        latent = trace[f"_{self.prefix}_latent"]
        if len(latent["value"]) > _MOST_COUPLED:
            return values, jnp.zeros(0)
        normal = getattr(latent["fn"], "base_dist", latent["fn"])  # Predictive masks it
        return values, solve_triangular(normal.scale_tril, latent["value"] - normal.loc, lower=True)

    def _evidence(self, name: str, field: GaussianField, others: Array) -> PseudoObservations:
        """The pseudo-observations of a field, from the guide's parameters and the standard normals `others`."""
        mean, sd = self._starts[name]

        def learnt(what: str, *shape: int) -> Array:
            return numpyro.param(f"{self.prefix}_{name}_{what}", jnp.zeros(shape, mean.dtype))  # type: ignore[return-value]

        shift = learnt("target", len(mean))
        if len(others):
            shift += _SLOW * (learnt("slopes", len(mean), len(others)) + learnt("common", len(others))) @ others
        precision = jnp.exp(learnt("log_precision", len(mean))) / sd**2
        pulls = None
        if (waves := field._process.waves) is not None:
            pulls = _SLOW * learnt("pulls", *waves.rows.shape[:2], waves.rows.shape[2] - 1)
        return PseudoObservations(mean + sd * shift, precision, pulls)

    @precise()
    def __call__(self, *args: PyTree, **kwargs: PyTree) -> dict[str, Array]:
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        values, others = self._other_values(*args, **kwargs)
        for name in self._starts:
            fn = self._traced(values, *args, **kwargs)[name]["fn"]
            centred = isinstance(fn, GaussianField)
            field = fn if centred else fn.field
            noise = jax.random.normal(numpyro.prng_key(), field.event_shape, field._process.dtype)  # type: ignore[arg-type]
            evidence = self._evidence(name, field, others)
            share = 1.0 if centred else fn.share
            value, log_density = call_factoring(_draw, field._process, evidence, noise, share, centred=centred)
            values[name] = numpyro.sample(name, dist.Delta(value, log_density, event_dim=1))
        return values

    def sample_posterior(
        self,
        rng_key: Array,
        params: dict[str, Array],
        *args: PyTree,
        sample_shape: tuple[int, ...] = (),
        **kwargs: PyTree,
    ) -> dict[str, Array]:
        """Draw every latent and deterministic variable of the model from the fitted guide, the fields included.

        Args:
            rng_key: a JAX random key.
            params: the guide's parameters, as SVI has fitted them.
            *args: the model's positional arguments, as they were given to SVI.
            sample_shape: the shape of the draws, such as (1000,).
            **kwargs: the model's keyword arguments.

        Returns:
            The draws of each variable by name, with `sample_shape` as their leading axes.

        Examples:
            >>> draws = guide.sample_posterior(jax.random.key(1), params, *data, sample_shape=(1000,))
            >>> print(draws["field"].mean(axis=0).round())
            [ 1. -1.]
        """
        if self.prototype_trace is None:
            raise ValueError("The guide has not been fitted yet. Run SVI with it first.")
        names = [
            name for name, site in self.prototype_trace.items() if _is_latent(site) or site["type"] == "deterministic"
        ]

        def one(key: Array) -> dict[str, Array]:
            values = handlers.substitute(handlers.seed(self, key), params)(*args, **kwargs)
            trace = self._traced(params | values, *args, **kwargs)
            return {name: trace[name]["value"] for name in names}

        draws = jax.lax.map(one, jax.random.split(rng_key, int(np.prod(sample_shape))))
        return {name: x.reshape(*sample_shape, *x.shape[1:]) for name, x in draws.items()}
