"""Gaussian fields for your own JAX and NumPyro programs.

These functions and classes take arrays in place of tables, and compute in the precision of their inputs.
"""

from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.field.distribution import GaussianField
from jaxgeo.field.estimating import estimate
from jaxgeo.field.functionals import Functionals
from jaxgeo.field.guide import Guide
from jaxgeo.field.planning import plan
from jaxgeo.field.sampling import Reparam, sample

__all__ = ["Functionals", "GaussianField", "Guide", "Plan", "Reparam", "estimate", "plan", "sample"]
