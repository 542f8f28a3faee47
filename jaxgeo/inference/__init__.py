"""Markov chain kernels that work with `numpyro.infer.MCMC` on any model with continuous parameters."""

from jaxgeo.inference.independence import IndependenceMetropolis
from jaxgeo.inference.metropolis import BlockMetropolis

__all__ = ["BlockMetropolis", "IndependenceMetropolis"]
