"""Measured values together with their likelihood, as a function of the linear predictor η.

`base.py` defines the kernel and the normaliser of a log density, and the tilted distribution.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.likelihoods.base import Likelihood, Tilted
from jaxgeo.likelihoods.censoring import CensoringLimits, log_between


class Measurements(eqx.Module):
    """Measured values, with their likelihood and their trials or exposure.

    Attributes:
        likelihood: the distribution of a value given η.
        values: the measurements. For a censored row, the value only says roughly where it lies.
        sizes: the trials or exposure of each row.
        offset: a known amount that is added to η here, and so is no part of the latent model.
        limits: the limits of the censored values, or None if no value is censored.
    """

    likelihood: Likelihood
    values: AnyArray
    sizes: AnyArray
    offset: Numeric = 0.0
    limits: CensoringLimits | None = None

    def kernel(self, eta: Array) -> Array:
        """The terms of log p(y | η) that depend on η. For a censored value, that is the whole log probability."""
        family = self.likelihood
        eta = eta + self.offset
        measured = family._kernel(self.values, eta, self.sizes)
        if self.limits is None:
            return measured
        censored = log_between(self.limits, lambda limit: family._log_tails(limit, eta, self.sizes))
        return jnp.where(self.limits.is_censored, censored, measured)

    def _where_measured(self, terms: Numeric) -> Numeric:
        """The terms with zeros at the censored rows."""
        return terms if self.limits is None else jnp.where(self.limits.is_censored, 0, terms)

    def normaliser(self) -> Numeric:
        """The terms of log p(y | η) that depend on the likelihood's parameters, but not on η."""
        return self._where_measured(self.likelihood._normaliser(self.values))

    def remainder(self) -> Numeric:
        """All the terms of log p(y | η) that do not depend on η."""
        return self.normaliser() + self._where_measured(self.likelihood._constant(self.values, self.sizes))

    def log_probability(self, eta: Array) -> Array:
        return self.kernel(eta) + self.remainder()

    def tilted(self, mean: AnyArray, variance: AnyArray) -> Tilted:
        """The tilted moments of each row, for a normal η with this mean and variance.

        They come from a closed form, or else from the likelihood's own quadrature. That stays accurate however narrow
        the likelihood or the normal distribution is.
        """
        if closed := self.likelihood._tilted(self, mean, variance):
            return closed
        values = self.values if self.limits is None else self.limits.inner
        family, *rest = jax.lax.stop_gradient((self.likelihood, values, self.sizes, mean + self.offset, variance))
        # The probability of a censored value is like a step function of η, which only the general rule resolves.
        rule = type(family)._quadrature if self.limits is None else Likelihood._quadrature
        centre, gaps, weights = rule(family, *map(jnp.asarray, rest))
        etas = centre - self.offset + gaps
        levels = self.kernel(etas) - (etas - mean) ** 2 / (2 * variance)
        peak = jax.lax.stop_gradient(jnp.nanmax(levels, axis=0))
        terms = jnp.where(levels > peak - 600, weights * jnp.exp(levels - peak), 0)
        total = terms.sum(axis=0)
        shift = (terms * gaps).sum(axis=0) / total
        second, third = ((terms * (gaps - shift) ** power).sum(axis=0) / total for power in (2, 3))
        log_probability = jnp.log(total / jnp.sqrt(2 * np.pi * variance)) + peak + self.remainder()
        return Tilted(log_probability, centre - self.offset + shift, second, third)
