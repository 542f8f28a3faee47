"""Covariance models for spatial, space–time and multivariate fields.

Combine models with `+` and `*`, and give the result to a fit as `covariance=`. Every model is a JAX pytree, so it can
pass through `jit`, `grad` and `vmap`.
"""

from jaxgeo.core.declarations import parameter
from jaxgeo.core.numerics.special import bessel_k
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
from jaxgeo.covariance.nonstationary import Nonstationary
from jaxgeo.covariance.parsing import parse
from jaxgeo.covariance.place_dependent import Scaled, Warped
from jaxgeo.covariance.products import Constant, Product
from jaxgeo.covariance.spacetime import ProductSum, Separable, SumMetric
from jaxgeo.covariance.unbounded import Linear, Power

__all__ = [
    "Anisotropic",
    "Constant",
    "Coregional",
    "Covariance",
    "Cubic",
    "Deformed",
    "Exponential",
    "Gaussian",
    "HoleEffect",
    "Linear",
    "Matern",
    "Nonstationary",
    "Nugget",
    "Power",
    "PoweredExponential",
    "Product",
    "ProductSum",
    "RationalQuadratic",
    "Scaled",
    "Separable",
    "Spherical",
    "Sum",
    "SumMetric",
    "Warped",
    "bessel_k",
    "parameter",
    "parse",
]
