"""The likelihood of some measurements given their linear predictor η, alone and under a normal distribution of η."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.likelihoods.base import Likelihood


class Tilted(NamedTuple):
    """Of p(y | η) N(η): the log of its integral, and its first three cumulants."""

    log_probability: Array
    mean: Array
    variance: Array
    third: Array


class Measurements(eqx.Module):
    """Values with their trials or exposure. Any `offset` is added to η here, and so is no part of the latent model."""

    likelihood: Likelihood
    values: AnyArray
    sizes: AnyArray
    offset: Numeric = 0.0

    def kernel(self, eta: Array) -> Array:
        """The terms of log p(y | η) that hold η."""
        return self.likelihood._kernel(self.values, eta + self.offset, self.sizes)

    def log_probability(self, eta: Array) -> Array:
        return self.likelihood.log_density(self.values, eta + self.offset, self.sizes)

    def tilted(self, mean: AnyArray, variance: AnyArray) -> Tilted:
        """By the likelihood's own quadrature, which holds however narrow either factor is."""
        family, *rest = jax.lax.stop_gradient((self.likelihood, self.values, self.sizes, mean + self.offset, variance))
        centre, gaps, weights = family._quadrature(*map(jnp.asarray, rest))
        etas = centre - self.offset + gaps
        levels = self.kernel(etas) - (etas - mean) ** 2 / (2 * variance)
        peak = jax.lax.stop_gradient(jnp.nanmax(levels, axis=0))
        terms = jnp.where(levels > peak - 600, weights * jnp.exp(levels - peak), 0)
        total = terms.sum(axis=0)
        shift = (terms * gaps).sum(axis=0) / total
        second, third = ((terms * (gaps - shift) ** power).sum(axis=0) / total for power in (2, 3))
        constant = self.likelihood._normaliser(self.values) + self.likelihood._constant(self.values, self.sizes)
        log_probability = jnp.log(total / jnp.sqrt(2 * np.pi * variance)) + peak + constant
        return Tilted(log_probability, centre - self.offset + shift, second, third)
