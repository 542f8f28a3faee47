"""Priors: the seven model structures, defaults on the data's scale, and checks on what users give."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxgeo.core.gaussian import NormalPrior
from jaxgeo.core.problems import check_choice
from jaxgeo.covariance import Covariance
from jaxgeo.data.sample import Sample
from jaxgeo.inference.metrics import spatial_metric
from jaxgeo.inference.priors import Prior, PriorsByName, notice_edited_priors
from jaxgeo.regression import templates
from jaxgeo.regression.process import Parameters

# The number of dimensions of each parameter: 0 is shared by the responses, 1 has an entry for each, and
# 2 is a full matrix.
MODELS: dict[int, dict[str, int]] = {
    1: {"tau2": 0},
    2: {"sigma2": 0, "phi": 0},
    3: {"sigma2": 0, "tau2": 0, "phi": 0},
    4: {"K": 1, "Psi": 1, "phi": 0},
    5: {"K": 2, "Psi": 1, "phi": 0},
    6: {"K": 2, "Psi": 1, "phi": 1},
    7: {"K": 2, "Psi": 2, "phi": 1},
}
ORDER = ("beta", "sigma2", "K", "tau2", "Psi", "phi", "nu", "dispersion")
# φ times the distance at which the correlation has all but gone; for the Matérn, at ν = 1.
REACH = {"exponential": 3.0, "matern": 4.0, "spherical": 1.0, "gaussian": 3**0.5}


def in_order(names: Collection[str]) -> list[str]:
    return [name for name in ORDER if name in names] + sorted(name for name in names if name not in ORDER)


def _is_signed(name: str) -> bool:
    """Of a covariance of the user's own making, any parameter may be."""
    return templates.kind(name) not in (*ORDER[1:], *templates.BOUNDS, "k", "speed")


Term: TypeAlias = Distribution | np.ndarray | tuple[Distribution | np.ndarray, ...]  # a prior that has been checked


class Priors(eqx.Module):
    """Complete priors, as `prepare` makes them.

    Attributes:
        terms: for each parameter a distribution, a fixed array, or a tuple with one of these per element.
            β is absent if its prior is flat or normal, because it is then integrated out.
        normal: the normal prior of β, if it has one.

    Examples:
        >>> priors = jg.regression.prepare("log(zinc) ~ 1", jg.datasets.meuse(), priors={"tau2": 0.05})[1]
    """

    terms: dict[str, Term]
    normal: NormalPrior | None = None

    def sites(self) -> dict[str, tuple[str, int | None, Distribution]]:
        """For each NumPyro sample site, its parameter, its element if it is only one, and its prior.

        Examples:
            >>> list(priors.sites())
            ['sigma2', 'phi']
        """
        found: dict[str, tuple[str, int | None, Distribution]] = {}
        for name in in_order(self.terms):
            term = self.terms[name]
            if isinstance(term, tuple):
                found |= {f"{name}[{i}]": (name, i, t) for i, t in enumerate(term) if isinstance(t, Distribution)}
            elif isinstance(term, Distribution):
                found[name] = (name, None, term)
        return found

    def sample(self) -> dict[str, Array]:
        # Inside a NumPyro model: the whole parameters, each of which is a site.
        values = {site: numpyro.sample(site, prior) for site, (_, _, prior) in self.sites().items()}
        parameters = self.assemble(values)
        for name in parameters.keys() - values.keys():
            numpyro.deterministic(name, parameters[name])
        return parameters

    def assemble(self, values: Parameters) -> dict[str, PyTree]:
        """Whole parameters from the values of the sample sites and the fixed values.

        Examples:
            >>> float(priors.assemble({"sigma2": 0.5, "phi": 0.003})["tau2"])
            0.05
        """
        return {
            name: jnp.stack([values.get(f"{name}[{i}]", t) for i, t in enumerate(term)])
            if isinstance(term, tuple)
            else values.get(name, term)
            for name, term in self.terms.items()
        }


def half_cauchy(scale: ArrayLike) -> Distribution:
    """The prior of a variance whose square root is half-Cauchy with this scale (Gelman 2006).

    Examples:
        >>> prior = jg.regression.half_cauchy(2.0)
        >>> round(float(prior.cdf(4.0)), 3)  # the scale is the median of the sd
        0.5
    """
    return dist.TransformedDistribution(dist.HalfCauchy(scale), dist.transforms.PowerTransform(2.0))


def residual_variances(sample: Sample) -> np.ndarray:
    return np.array([np.mean(sample.least_squares(index)[1] ** 2) for index in range(len(sample.formulas))])


def _default(name: str, rank: int, sample: Sample, correlation: str, variances: np.ndarray) -> Distribution:
    # Validation is off because each of NumPyro's checks compiles a small program.
    if name == "nu":
        return dist.Uniform(0.0, 2.0, validate_args=False)
    if name == "dispersion":
        return dist.Gamma(0.5, 0.5, validate_args=False)
    if name == "phi":
        reach = REACH[correlation]
        return dist.LogUniform(reach / (2 * sample.diameter), reach / sample.spacing, validate_args=False)
    mean = variances * (2 if name in ("sigma2", "K") else 1)
    if rank == 2:
        dof = len(mean) + 1.0  # makes each correlation uniform
        return dist.Wishart(dof, scale_tril=np.diag(np.sqrt(mean / dof)), validate_args=False)
    # A half-normal standard deviation lets a variance vanish, which an inverse-gamma forbids.
    return dist.Gamma(0.5, 0.5 / (mean if rank else mean.mean()), validate_args=False)


def _of_template(sample: Sample, template: Covariance, variances: np.ndarray) -> dict[str, Distribution]:
    """Lengths are those of the template's own metric."""
    centred = sample.frame.centred(template)
    places = spatial_metric(centred)(sample.places)
    measured = replace(sample, sites=np.column_stack([places, sample.sites[:, -1]]) if sample.times else places)

    def prior(name: str, value: float) -> Distribution:
        kind = templates.kind(name)
        if name in templates.relative(template):
            return dist.Gamma(0.5, 0.5 / max(value, 1.0), validate_args=False)
        if kind == "phi" and name.startswith("time_") and sample.times:
            return dist.LogUniform(1.5 / sample.times[1], 6 / sample.times[0], validate_args=False)
        if kind == "k":
            return dist.LogNormal(-np.log(variances[0]), 2.0, validate_args=False)
        if kind in ORDER:
            return _default(kind, 0, sample if name.startswith("joint_") else measured, "exponential", variances)
        return templates.shape_prior(name, value)

    return {name: prior(name, value) for name, value in templates.values(template, len(sample.coords)).items()}


def arbitrary_bounds(name: str, prior: Term) -> list[float]:
    """The ends of a default prior beyond which the parameter could well lie. An angle, or a power of 2, has none."""
    while isinstance(prior, dist.ExpandedDistribution):
        prior = prior.base_dist
    if isinstance(prior, dist.LogUniform):
        natural = 1.0 if templates.kind(name) == "ratio" else None
        return [end for end in (float(prior.low), float(prior.high)) if end != natural]
    return [float(prior.high)] if isinstance(prior, dist.Uniform) and templates.kind(name) == "nu" else []


def _rank(prior: Prior) -> int:
    if isinstance(prior, Distribution):
        return len(prior.shape())
    return 1 + _rank(prior[0]) if isinstance(prior, list | tuple) and prior else np.ndim(prior)


def _structure(model: int | None, given: PriorsByName, responses: int, correlation: str) -> dict[str, int]:
    if model is not None:
        check_choice("model", model, MODELS)
    if responses == 1:
        ranks = MODELS[min(model or 3, 3)]
    elif model is not None or given.keys() & {"sigma2", "tau2"}:
        ranks = MODELS[model or 3]
    else:
        ranks = MODELS[6] | {name: max(1, min(2, _rank(given[name]))) for name in ("K", "Psi") if name in given}
    return ranks | ({"nu": ranks["phi"]} if correlation == "matern" and "phi" in ranks else {})


def check_value(name: str, value: ArrayLike, shape: tuple[int, ...], role: str) -> np.ndarray:
    """A fixed or starting value in the parameter's shape."""
    try:
        array = np.asarray(value, dtype=float)
        array = np.broadcast_to(
            np.diag(np.broadcast_to(array, shape[0])) if len(shape) == 2 > array.ndim else array, shape
        )
    except (ValueError, TypeError):
        raise ValueError(f"The {role} of {name!r} must be numbers of shape {shape}, not {value!r}.") from None
    valid, need = np.isfinite(array).all(), "finite"
    if len(shape) == 2:
        valid = valid and np.allclose(array, array.T, atol=0) and np.linalg.eigvalsh(array)[0] > 0
        need = "a symmetric, positive definite matrix"
    elif not _is_signed(name):
        strict = templates.kind(name) not in ("sigma2", "K", "tau2", "Psi", "dispersion")
        valid = valid and (array > 0 if strict else array >= 0).all()
        need = "positive" if strict else "zero or positive"
    if not valid:
        raise ValueError(f"The {role} of {name!r} must be {need}, not {value!r}.")
    return array


def _check_distribution(name: str, prior: Distribution, shape: tuple[int, ...]) -> Distribution:
    kind, support = type(prior).__name__, prior.support
    if len(shape) == 2:
        if prior.shape() != shape or not isinstance(support, type(constraints.positive_definite)):
            raise ValueError(
                f"{name!r} is a full {shape[0]} × {shape[1]} covariance matrix in this model, which a {kind} prior of "
                f"shape {prior.shape()} does not describe. Use InverseWishart(df, scale), or choose another model."
            )
        return prior
    if prior.shape() not in ((), (1,), shape):
        raise ValueError(
            f"{name!r} has shape {shape} in this model, and its prior has shape {prior.shape()}. Give one prior "
            "for all elements or one for each, or choose another model."
        )
    lowest = getattr(getattr(support, "base_constraint", support), "lower_bound", -np.inf)
    if prior.is_discrete or (not _is_signed(name) and np.min(lowest) < 0):
        raise ValueError(
            f"The prior of {name!r} must be continuous{'' if _is_signed(name) else ' and positive'}, and this {kind} "
            "is not. Use one such as Uniform, LogNormal or TruncatedNormal(low=0), or a number to fix the value."
        )
    return prior if prior.shape() == shape or not shape else prior.expand(shape)


def _term(name: str, prior: Prior, shape: tuple[int, ...]) -> Term:
    if isinstance(prior, Distribution):
        return _check_distribution(name, prior, shape)
    if isinstance(prior, list | tuple) and any(isinstance(item, Distribution) for item in prior):
        if shape != (len(prior),):
            raise ValueError(f"{name!r} has shape {shape} in this model, and was given a list of {len(prior)} priors.")
        return tuple(_term(name, item, ()) for item in prior)
    # One fixed decay or smoothness is shared, which allows the faster Kronecker solver.
    return check_value(name, prior, () if name in ("phi", "nu") and np.ndim(prior) == 0 else shape, "fixed value")


def _normal(prior: Any, size: int) -> NormalPrior | None:
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    if isinstance(prior, tuple) and all(type(item) is dist.Normal for item in prior):
        return NormalPrior(np.array([float(p.loc) for p in prior]), np.diag([1 / float(p.scale) for p in prior]))
    if type(prior) is dist.Normal:
        mean, scale = (np.broadcast_to(np.asarray(x, dtype=float), size) for x in (prior.loc, prior.scale))
        return NormalPrior(mean, np.diag(1 / scale))
    if type(prior) is dist.MultivariateNormal:
        mean = np.broadcast_to(np.asarray(prior.loc, dtype=float), size)
        return NormalPrior(mean, np.tril(np.linalg.inv(np.asarray(prior.scale_tril, dtype=float))))
    return None


def _as_double(leaf: PyTree) -> PyTree:
    """Distributions built outside `jax.enable_x64` hold float32, or integers."""
    return np.asarray(leaf, dtype=float) if np.asarray(leaf).dtype.kind in "iuf" else leaf


def resolve(
    sample: Sample,
    given: PriorsByName | None,
    model: int | None,
    correlation: str,
    template: Covariance | None = None,
    variances: np.ndarray | None = None,
    dispersed: bool = False,
) -> Priors:
    """Complete the user's priors with defaults, on the scale of these `variances` or else of the residuals'."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError("priors must be a dictionary, such as {'phi': numpyro.distributions.Uniform(0.01, 1)}.")
    given = {name: prior for name, prior in (given or {}).items() if prior is not None}
    notice_edited_priors(given)
    responses, size = len(sample.formulas), sample.design.shape[1]
    variances = residual_variances(sample) if variances is None else variances
    defaults = {} if template is None else _of_template(sample, template, variances)
    ranks = _structure(model, given, responses, correlation) if template is None else dict.fromkeys(defaults, 0)
    ranks = ranks | ({"dispersion": 0} if dispersed else {})
    for name in given:
        check_choice("prior for this model and correlation:", name, ["beta", *ranks])
    given = defaults | given
    terms = {
        name: _term(
            name,
            given[name] if name in given else _default(name, rank, sample, correlation, variances),
            (responses,) * rank,
        )
        for name, rank in ranks.items()
    }
    normal, beta = None, given.get("beta", "flat")
    if isinstance(beta, str):
        check_choice("prior for beta", beta, ["flat"])
    elif not (isinstance(beta, dist.ImproperUniform) and beta.support in (constraints.real, constraints.real_vector)):
        beta = _term("beta", beta, (size,))
        if (normal := _normal(beta, size)) is None:
            terms["beta"] = beta
    return jax.tree.map(_as_double, Priors(terms, normal))


def free_elements(priors: Priors) -> dict[str, np.ndarray]:
    """For each parameter, which elements are sampled; of a symmetric matrix, the lower triangle."""
    masks = {}
    for name, term in priors.terms.items():
        if isinstance(term, tuple):
            masks[name] = np.array([isinstance(item, Distribution) for item in term])
        elif isinstance(term, Distribution):
            masks[name] = np.tri(term.shape()[0], dtype=bool) if len(term.shape()) == 2 else np.ones(term.shape(), bool)
        else:
            masks[name] = np.zeros(term.shape, bool)
    return masks
