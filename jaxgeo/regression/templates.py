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

from jaxgeo.core.parameters import parameters_of, with_symbols
from jaxgeo.covariance import Covariance, Nugget

ANGLES = ("azimuth", "dip", "plunge")
BOUNDS = {
    "shape": (0.02, 100),
    "ratio": (0.01, 100),
    "vertical_ratio": (1e-4, 100),
    "smoothness": (0.05, 20),
    "power": (0.05, 2.0),
}


def _names(template: Covariance) -> list[str]:
    return [own.symbol for own in parameters_of(template)]


def kind(name: str) -> str:
    """The name without its part and its number."""
    return re.sub(r"^(time|joint|space)_|_\d+$", "", name)


def values(template: Covariance, dimension: int) -> dict[str, float]:
    """The template's own values of the parameters that act in this many dimensions."""
    return {own.symbol: float(own.drawn) for own in parameters_of(template, dimension) if own.is_free}


def relative(template: Covariance) -> set[str]:
    """The variances that only multiply another, and so have no units."""
    return {own.symbol for own in parameters_of(template) if own.relative}


def start(template: Covariance, dimension: int, variance: float) -> dict[str, float]:
    """Its `values`, with no variance so near zero that its logarithm has no slope to follow."""
    units = {"sigma2": variance, "tau2": variance, "k": 1 / variance}
    return {
        name: max(x, 1e-3 * (1.0 if name in relative(template) else units[kind(name)])) if kind(name) in units else x
        for name, x in values(template, dimension).items()
    }


def filled(template: Covariance, parameters: Mapping[str, ArrayLike]) -> Covariance:
    """With these values where it has such parameters, and without the nugget that is tau2."""
    return with_symbols(template, {**parameters, "tau2": 0.0, "tau2_2": 0.0})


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
