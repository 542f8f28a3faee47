"""The priors of a regression: defaults on the data's scale, and checks on those that users give.

In this module a site is a NumPyro sample site, and a term is the checked prior or fixed value of one parameter.
"""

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
    """Sort the names of parameters: the usual ones first, and then any others alphabetically."""
    return [name for name in ORDER if name in names] + sorted(name for name in names if name not in ORDER)


Term: TypeAlias = Distribution | np.ndarray | tuple[Distribution | np.ndarray, ...]  # a prior that has been checked


class Priors(eqx.Module):
    """The prior or the fixed value of every parameter of a regression, as `prepare` makes them.

    Attributes:
        terms: a dictionary by parameter. Each entry is a distribution, a fixed array, or a tuple with one of these for
            each element. β is absent if its prior is flat or normal, because it is then integrated out.
        normal: the normal prior of β, if it has one.

    Examples:
        >>> priors = jg.regression.prepare("log(zinc) ~ 1", jg.datasets.meuse(), priors={"tau2": 0.05})[1]
    """

    terms: dict[str, Term]
    normal: NormalPrior | None = None

    def sites(self) -> dict[str, tuple[str, int | None, Distribution]]:
        """The NumPyro sample sites, as a dictionary by name.

        Each entry holds the parameter's name, the index of the element (None for a whole parameter), and the prior.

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
        # Call this inside a NumPyro model. It samples the sites, and records and returns the whole parameters.
        values = {site: numpyro.sample(site, prior) for site, (_, _, prior) in self.sites().items()}
        parameters = self.assemble(values)
        for name in parameters.keys() - values.keys():
            numpyro.deterministic(name, parameters[name])
        return parameters

    def assemble(self, values: Parameters) -> dict[str, PyTree]:
        """Join the `values` of the sample sites with the fixed values, into a dictionary of whole parameters.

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
    """The prior of a variance whose square root is half-Cauchy with this `scale` (Gelman 2006).

    Examples:
        >>> prior = jg.regression.half_cauchy(2.0)
        >>> round(float(prior.cdf(4.0)), 3)  # the scale is the median of the sd
        0.5
    """
    return dist.TransformedDistribution(dist.HalfCauchy(scale), dist.transforms.PowerTransform(2.0))


def residual_variances(sample: Sample) -> np.ndarray:
    """The mean squared residual of each response about its least-squares trend."""
    return np.array([np.mean(sample.least_squares(index)[1] ** 2) for index in range(len(sample.formulas))])


def _for_variance(own: Parameter, shape: tuple[int, ...], variances: np.ndarray) -> Distribution:
    """The default prior of a variance or a matrix. Its mean is `variances` for a nugget, and else twice that."""
    # Validation is off because each of NumPyro's checks compiles a small program.
    mean = variances * (1 if own.is_nugget else 2)
    if len(shape) == 2:
        dof = len(mean) + 1.0  # this makes each correlation uniform
        return dist.Wishart(dof, scale_tril=np.diag(np.sqrt(mean / dof)), validate_args=False)
    # A half-normal standard deviation lets a variance vanish, which an inverse-gamma forbids.
    return dist.Gamma(0.5, 0.5 / (mean if own.declared.matrix and shape else mean.mean()), validate_args=False)


def _for_distance(own: Parameter, sample: Sample, structure: Structure) -> Distribution:
    """The default prior of a range or a decay, which is log-uniform.

    In space, the effective range lies between the sites' spacing and twice their extent, in the covariance's metric.
    """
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
    """The default prior of a parameter. It follows the declared unit and support, or else the starting value."""
    own = structure.parameters[name]
    variances = structure.variances
    declared = own.declared
    value = own.flattened
    low, high = declared.support
    if declared.uniform:
        prior_median = value if declared.unit == "angle" else 0.0
        return dist.Uniform(prior_median + declared.uniform[0], prior_median + declared.uniform[1], validate_args=False)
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
        if ends:
            return dist.TruncatedNormal(value, spread, **ends, validate_args=False)
        return dist.Normal(value, spread, validate_args=False)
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
    """The bounds of a default prior beyond which the parameter could well lie.

    An angle has none. Nor does a natural limit count, such as 2 for the power of a powered exponential.
    """
    while isinstance(prior, dist.ExpandedDistribution):
        prior = prior.base_dist
    if not isinstance(prior, dist.LogUniform | dist.Uniform) or declared.unit == "angle":
        return []
    return [end for end in (float(prior.low), float(prior.high)) if end not in (declared.neutral, *declared.support)]


def _least(declared: Declaration | None) -> float:
    """The least value that a user may give. It is −∞ for a number that the user's own class does not declare."""
    return -np.inf if declared is None or declared.assumed else declared.support[0]


def check_value(
    name: str, value: ArrayLike, shape: tuple[int, ...], declared: Declaration | None, role: str
) -> np.ndarray:
    """Check a fixed or starting value, and return it in the parameter's shape. `role` names it in errors."""
    try:
        array = np.asarray(value, dtype=float)
        if len(shape) == 2 and array.ndim < 2:  # a number or a vector stands for a diagonal matrix
            array = np.diag(np.broadcast_to(array, shape[0]))
        array = np.broadcast_to(array, shape)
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
    """Check the shape and support of a prior, and expand it to the parameter's shape."""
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
        bound = ""
        if least != -np.inf:
            bound = f" and above {least:g}" if least else " and positive"
        raise ValueError(
            f"The prior of {name!r} must be continuous{bound}, and this {kind} "
            "is not. Use one such as Uniform, LogNormal or TruncatedNormal(low=0), or a number to fix the value."
        )
    return prior if prior.shape() == shape or not shape else prior.expand(shape)


def _term(name: str, prior: Prior, shape: tuple[int, ...], declared: Declaration | None = None) -> Term:
    """Check one prior, which is a distribution, a fixed value, or a list of these by element."""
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
    """The prior of β as a `NormalPrior`, or None if it is not normal."""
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
    """Convert numbers to float64. Distributions that were built outside `jax.enable_x64` hold float32 or integers."""
    return np.asarray(leaf, dtype=float) if np.asarray(leaf).dtype.kind in "iuf" else leaf


def given_priors(priors: PriorsByName | None) -> dict[str, Prior]:
    """The user's `priors` as a dictionary, without the entries that are None."""
    if priors is not None and not isinstance(priors, Mapping):
        raise TypeError("priors must be a dictionary, such as {'phi': numpyro.distributions.Uniform(0.01, 1)}.")
    given = {name: prior for name, prior in (priors or {}).items() if prior is not None}
    notice_edited_priors(given)
    return given


def prior_median(prior: Prior) -> np.ndarray:
    """The approximate median of a prior, or the value itself if it is fixed."""
    if isinstance(prior, Distribution):
        return np.median(prior.sample(jax.random.key(0), (101,)), axis=0)
    return np.asarray(prior, float)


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
                "Beside a smooth, a walk or a group, beta must have a flat or a normal prior. To fix a coefficient, "
                "write its term as an offset."
            )
    return jax.tree.map(_as_double, Priors(terms, normal))


def free_elements(priors: Priors) -> dict[str, np.ndarray]:
    """A mask of each parameter's sampled elements. In a symmetric matrix, only the lower triangle counts."""
    masks = {}
    for name, term in priors.terms.items():
        if isinstance(term, tuple):
            masks[name] = np.array([isinstance(item, Distribution) for item in term])
        elif isinstance(term, Distribution):
            masks[name] = np.tri(term.shape()[0], dtype=bool) if len(term.shape()) == 2 else np.ones(term.shape(), bool)
        else:
            masks[name] = np.zeros(term.shape, bool)
    return masks
