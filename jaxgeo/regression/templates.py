"""A covariance as the form of a regression's process: the names of its parameters, and their default priors.

A sill is sigma2, the reciprocal of a range phi, a smoothness nu, and the nugget tau2. Any other number keeps its
field's name. In a space–time model, names begin with their part, as in time_phi. A name that occurs again ends in _2,
_3 and so on. Arrays are no parameters, and neither is the first sill in time of a separable model.
"""

import re
from collections.abc import Mapping

import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from jaxgeo.covariance import Covariance, Nugget
from jaxgeo.covariance.parameters import ANGLES, acts, leaves_of, role, with_values
from jaxgeo.inference.covariance_fitting import BOUNDS

_RENAMED = {"sill": "sigma2", "range": "phi", "smoothness": "nu", "nugget": "tau2"}


def _names(template: Covariance) -> list[str]:
    """For each leaf; empty if it is no parameter."""
    own = ["" if leaf.redundant else leaf.name for leaf in leaves_of(template)]
    plain = [name.removesuffix(role(name)) + _RENAMED.get(role(name), role(name)) for name in own]
    counts = [plain[: index + 1].count(name) for index, name in enumerate(plain)]
    return [
        name if count == 1 or name in ("", "tau2") else f"{name}_{count}"
        for name, count in zip(plain, counts, strict=True)
    ]


def kind(name: str) -> str:
    """The name without its part and its number."""
    return role(re.sub(r"_\d+$", "", name))


def values(template: Covariance, dimension: int) -> dict[str, float]:
    """The template's own values of the parameters that act in this many dimensions."""
    pairs = zip(_names(template), leaves_of(template), strict=True)
    acting = {name: float(leaf.value) for name, leaf in pairs if acts(kind(name), dimension)}
    return {name: 1 / x if kind(name) == "phi" else x for name, x in acting.items()}


def relative(template: Covariance) -> set[str]:
    """The variances that only multiply another, and so have no units."""
    return {name for name, leaf in zip(_names(template), leaves_of(template), strict=True) if leaf.relative}


def start(template: Covariance, dimension: int, variance: float) -> dict[str, float]:
    """Its `values`, with no variance so near zero that its logarithm has no slope to follow."""
    units = {"sigma2": variance, "tau2": variance, "k": 1 / variance}
    return {
        name: max(x, 1e-3 * (1.0 if name in relative(template) else units[kind(name)])) if kind(name) in units else x
        for name, x in values(template, dimension).items()
    }


def filled(template: Covariance, parameters: Mapping[str, ArrayLike]) -> Covariance:
    """With these values where it has such parameters, and without the nugget that is tau2."""

    def leaf(name: str, own: object) -> object:
        if name == "tau2":
            return 0.0
        if name not in parameters:
            return own
        return 1 / parameters[name] if kind(name) == "phi" else parameters[name]

    return with_values(template, map(leaf, _names(template), (own.value for own in leaves_of(template))))


def with_nugget(template: Covariance, sill: float) -> Covariance:
    return template if "tau2" in _names(template) else template + Nugget(sill)


def shape_prior(name: str, value: float) -> Distribution:
    """For a parameter that is no variance, decay or smoothness. Angles turn half a circle about the template's."""
    if (own := kind(name)) in ANGLES:
        reach = 90.0 if own == "azimuth" else 45.0
        return dist.Uniform(value - reach, value + reach, validate_args=False)
    if own == "power":
        return dist.Uniform(0.0, 2.0, validate_args=False)
    if own in BOUNDS:
        low, high = BOUNDS[own]
        return dist.LogUniform(low, 1.0 if own == "ratio" and value < 1 else float(high), validate_args=False)
    if value > 0:
        return dist.LogNormal(np.log(value), 1.0, validate_args=False)
    return dist.Normal(value, abs(value) or 1.0, validate_args=False)
