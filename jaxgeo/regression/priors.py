"""Priors: defaults on the data's scale, and checks on what users give."""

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

from jaxgeo.core.declarations import Declaration
from jaxgeo.core.linalg.gaussian import NormalPrior
from jaxgeo.core.messages import check_choice
from jaxgeo.core.parameters import Parameter, Parameters
from jaxgeo.covariance.metrics import spatial_metric
from jaxgeo.data.sample import Sample
from jaxgeo.inference.priors import Prior, PriorsByName, notice_edited_priors
from jaxgeo.regression.covariance_model import REACH, Structure

ORDER = ("beta", "sigma2", "K", "tau2", "Psi", "phi", "nu", "dispersion")


def in_order(names: Collection[str]) -> list[str]:
    return [name for name in ORDER if name in names] + sorted(name for name in names if name not in ORDER)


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


def _for_variance(own: Parameter, shape: tuple[int, ...], variances: np.ndarray) -> Distribution:
    # Validation is off because each of NumPyro's checks compiles a small program.
    mean = variances * (1 if own.is_nugget else 2)
    if len(shape) == 2:
        dof = len(mean) + 1.0  # makes each correlation uniform
        return dist.Wishart(dof, scale_tril=np.diag(np.sqrt(mean / dof)), validate_args=False)
    # A half-normal standard deviation lets a variance vanish, which an inverse-gamma forbids.
    return dist.Gamma(0.5, 0.5 / (mean if own.declared.matrix and shape else mean.mean()), validate_args=False)


def _for_distance(own: Parameter, sample: Sample, structure: Structure) -> Distribution:
    """From the spacing of the sites to twice their extent, as the covariance's own metric measures them."""
    if own.part == "time" and sample.times:
        low, high = 1.5 / sample.times[1], 6 / sample.times[0]
    else:
        if own.part != "joint" and (metric := spatial_metric(sample.frame.centred(structure.form))) is not np.asarray:
            places = metric(sample.places)
            sample = replace(sample, sites=np.column_stack([places, sample.sites[:, -1]]) if sample.times else places)
        reach = REACH[structure.correlation or "exponential"]
        low, high = reach / (2 * sample.diameter), reach / sample.spacing
    return dist.LogUniform(*((low, high) if own.declared.inverted else (1 / high, 1 / low)), validate_args=False)


def _default(name: str, sample: Sample, structure: Structure) -> Distribution:
    """A prior that follows the parameter's declared unit and support, and otherwise its starting value."""
    own = structure.parameters[name]
    variances = structure.variances
    declared = own.declared
    value = own.flattened
    low, high = declared.support
    if declared.uniform:
        middle = value if declared.unit == "angle" else 0.0
        return dist.Uniform(middle + declared.uniform[0], middle + declared.uniform[1], validate_args=False)
    if declared.bounds:
        least, most = declared.bounds
        most = declared.neutral if declared.neutral and value < declared.neutral else most
        return dist.LogUniform(least, float(most), validate_args=False)
    if np.isfinite(high - low):
        return dist.Uniform(low, high, validate_args=False)
    if declared.unit == "angle":
        return dist.Uniform(value - 180, value + 180, validate_args=False)
    if low != 0:
        spread = np.abs(value).max() or 1.0
        ends = {end: x for end, x in (("low", low), ("high", high)) if np.isfinite(x)}
        return (
            dist.TruncatedNormal(value, spread, **ends, validate_args=False)
            if ends
            else dist.Normal(value, spread, validate_args=False)
        )
    if declared.unit == "distance":
        return _for_distance(own, sample.without_terms(), structure)
    if name in structure.units:
        return dist.Gamma(0.5, 0.5 / structure.units[name], validate_args=False)
    if declared.unit == "precision":
        return dist.LogNormal(-np.log(variances[0]) * (len(variances) == 1), 2.0, validate_args=False)
    if declared.unit == "variance" and not own.relative:
        return _for_variance(own, structure.shapes[name], variances)
    if declared.closed:
        return dist.Gamma(0.5, 0.5 / np.maximum(value, 1.0), validate_args=False)
    return dist.LogNormal(np.log(value), 1.0, validate_args=False)


def arbitrary_bounds(declared: Declaration, prior: Term) -> list[float]:
    """The ends of a default prior beyond which the parameter could well lie. An angle, or a power of 2, has none."""
    while isinstance(prior, dist.ExpandedDistribution):
        prior = prior.base_dist
    if not isinstance(prior, dist.LogUniform | dist.Uniform) or declared.unit == "angle":
        return []
    return [end for end in (float(prior.low), float(prior.high)) if end not in (declared.neutral, *declared.support)]


def _least(declared: Declaration | None) -> float:
    """The least value that a user may give. Nothing is known of a number that a class of their own does not declare."""
    return -np.inf if declared is None or declared.assumed else declared.support[0]


def check_value(
    name: str, value: ArrayLike, shape: tuple[int, ...], declared: Declaration | None, role: str
) -> np.ndarray:
    """A fixed or starting value in the parameter's shape."""
    try:
        array = np.asarray(value, dtype=float)
        array = np.broadcast_to(
            np.diag(np.broadcast_to(array, shape[0])) if len(shape) == 2 > array.ndim else array, shape
        )
    except (ValueError, TypeError):
        raise ValueError(f"The {role} of {name!r} must be numbers of shape {shape}, not {value!r}.") from None
    valid = np.isfinite(array).all()
    need = "finite"
    if len(shape) == 2:
        valid = valid and np.allclose(array, array.T, atol=0) and np.linalg.eigvalsh(array)[0] > 0
        need = "a symmetric, positive definite matrix"
    elif declared and _least(declared) == 0:
        valid = valid and (array >= 0 if declared.closed else array > 0).all()
        need = "zero or positive" if declared.closed else "positive"
    if not valid:
        raise ValueError(f"The {role} of {name!r} must be {need}, not {value!r}.")
    if declared and not declared.assumed and len(shape) < 2:
        declared.check(f"The {role} of {name!r}", array.tolist())
    return array


def _check_distribution(name: str, prior: Distribution, shape: tuple[int, ...], least: float) -> Distribution:
    kind = type(prior).__name__
    support = prior.support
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
    if prior.is_discrete or np.min(lowest) < least:
        bound = "" if least == -np.inf else f" and above {least:g}" if least else " and positive"
        raise ValueError(
            f"The prior of {name!r} must be continuous{bound}, and this {kind} "
            "is not. Use one such as Uniform, LogNormal or TruncatedNormal(low=0), or a number to fix the value."
        )
    return prior if prior.shape() == shape or not shape else prior.expand(shape)


def _term(name: str, prior: Prior, shape: tuple[int, ...], declared: Declaration | None = None) -> Term:
    if isinstance(prior, Distribution):
        return _check_distribution(name, prior, shape, _least(declared))
    if isinstance(prior, list | tuple) and any(isinstance(item, Distribution) for item in prior):
        if shape != (len(prior),):
            raise ValueError(f"{name!r} has shape {shape} in this model, and was given a list of {len(prior)} priors.")
        return tuple(_term(name, item, (), declared) for item in prior)
    # One fixed decay or smoothness is shared, which allows the faster Kronecker solver.
    is_shared = declared is not None and declared.symbol in ("phi", "nu") and np.ndim(prior) == 0
    return check_value(name, prior, () if is_shared else shape, declared, "fixed value")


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


def given_priors(priors: PriorsByName | None) -> dict[str, Prior]:
    if priors is not None and not isinstance(priors, Mapping):
        raise TypeError("priors must be a dictionary, such as {'phi': numpyro.distributions.Uniform(0.01, 1)}.")
    given = {name: prior for name, prior in (priors or {}).items() if prior is not None}
    notice_edited_priors(given)
    return given


def middle(prior: Prior) -> np.ndarray:
    """About the median of a prior, or the value that is fixed."""
    return (
        np.median(prior.sample(jax.random.key(0), (101,)), axis=0)
        if isinstance(prior, Distribution)
        else np.asarray(prior, float)
    )


def resolve(sample: Sample, given: PriorsByName, structure: Structure) -> Priors:
    """Complete the user's priors with defaults."""
    for name in given:
        check_choice("prior for this model and correlation:", name, ["beta", *structure.parameters])
    terms = {
        name: _term(name, given[name] if name in given else _default(name, sample, structure), shape, own.declared)
        for (name, own), shape in zip(structure.parameters.items(), structure.shapes.values(), strict=True)
    }
    size = len(sample.terms)
    normal = None
    beta = given.get("beta", "flat")
    if isinstance(beta, str):
        check_choice("prior for beta", beta, ["flat"])
    elif not (isinstance(beta, dist.ImproperUniform) and beta.support in (constraints.real, constraints.real_vector)):
        beta = _term("beta", beta, (size,))
        if (normal := _normal(beta, size)) is None:
            terms["beta"] = beta
        if normal is None and size < sample.design.shape[1]:
            raise ValueError(
                "Beside a smooth, a walk or a group, beta must have a flat or a normal prior. To hold a coefficient, "
                "write its term as an offset."
            )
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
