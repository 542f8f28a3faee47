"""Covariance models as pytrees: add them with `+`, and pass them through `jit`, `grad` and `vmap`."""

from jaxgeo.core.special import bessel_k
from jaxgeo.covariance.base import Anisotropic, Covariance, Nugget, Sum
from jaxgeo.covariance.deformed import Deformed
from jaxgeo.covariance.families import (
    Exponential,
    Gaussian,
    Matern,
    PoweredExponential,
    RationalQuadratic,
    Spherical,
)
from jaxgeo.covariance.parsing import parse

__all__ = [
    "Anisotropic",
    "Covariance",
    "Deformed",
    "Exponential",
    "Gaussian",
    "Matern",
    "Nugget",
    "PoweredExponential",
    "RationalQuadratic",
    "Spherical",
    "Sum",
    "bessel_k",
    "parse",
]
