"""Covariance models as pytrees: add them with `+`, and pass them through `jit`, `grad` and `vmap`."""

from jaxgeo.core.special import bessel_k
from jaxgeo.covariance.anisotropy import Anisotropic
from jaxgeo.covariance.base import Covariance, Nugget, Sum
from jaxgeo.covariance.coregional import Coregional
from jaxgeo.covariance.deformed import Deformed
from jaxgeo.covariance.families import (
    Cubic,
    Exponential,
    Gaussian,
    HoleEffect,
    Matern,
    PoweredExponential,
    RationalQuadratic,
    Spherical,
)
from jaxgeo.covariance.parsing import parse
from jaxgeo.covariance.spacetime import ProductSum, Separable, SumMetric
from jaxgeo.covariance.unbounded import Linear, Power

__all__ = [
    "Anisotropic",
    "Coregional",
    "Covariance",
    "Cubic",
    "Deformed",
    "Exponential",
    "Gaussian",
    "HoleEffect",
    "Linear",
    "Matern",
    "Nugget",
    "Power",
    "PoweredExponential",
    "ProductSum",
    "RationalQuadratic",
    "Separable",
    "Spherical",
    "Sum",
    "SumMetric",
    "bessel_k",
    "parse",
]
