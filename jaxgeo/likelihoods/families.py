"""The normal likelihood, and the three usual likelihoods for counts: binomial, Poisson and negative binomial."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy
from scipy.special import expit, pdtr

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.declarations import Declaration
from jaxgeo.core.numerics.incomplete_gamma_beta import Tails, beta_tails, gamma_tails, tails_on_support
from jaxgeo.likelihoods.base import Likelihood, numpyro_distributions
from jaxgeo.likelihoods.builtin import Slopes
from jaxgeo.likelihoods.counts import Count, Threshold

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

LEAST_DISPERSION = 1e-8  # below this dispersion, log Γ loses its precision and the count is practically Poisson


class Normal(Likelihood):
    """The normal likelihood, which is the default: a value is η plus a normal error.

    In a fit, the variance of the error is the nugget of the covariance. This class's own methods take it to be 1.

    Examples:
        >>> round(float(jg.likelihoods.Normal().log_density(0.0, 0.0)), 3)
        -0.919
    """

    log_concave = True

    @property
    def _is_conjugate(self) -> bool:
        return type(self) is Normal

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        return numpyro_distributions().Normal(eta)


def _logistic_kernel(values: Numeric, log_odds: Numeric, weight: Numeric) -> Array:
    """The terms that depend on the log-odds in the log probability of `values` successes in `weight` trials."""
    return jnp.multiply(values, log_odds) - jax.nn.softplus(log_odds) * weight


def _logistic_slopes(values: Numeric, log_odds: Numeric, weight: Numeric) -> Slopes:
    """The first derivative of `_logistic_kernel` in the log-odds, and minus the second."""
    share = jax.nn.sigmoid(log_odds)
    return values - weight * share, weight * share * jax.nn.sigmoid(-log_odds)


class Binomial(Count):
    """The binomial likelihood: a number of successes out of some trials, each with the log-odds η.

    Examples:
        >>> print(*jg.likelihoods.Binomial().moments(0.0, 10))
        5.0 2.5
    """

    link = "logit"
    takes = "trials"
    _name = "binomial"
    _least_variance = 2.0

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        return numpyro_distributions().BinomialLogits(eta, size)

    def draw(self, random: np.random.Generator, eta: Numeric, size: Numeric = 1.0) -> np.ndarray:
        return np.asarray(random.binomial(np.asarray(size, np.int64), expit(eta)), float)

    def _rate(self, eta: Numeric) -> np.ndarray:
        return expit(eta)

    def _quadratic(self, size: Numeric) -> Numeric:
        return -size

    def _threshold(self, counts: np.ndarray, size: np.ndarray) -> Threshold:
        return Threshold(counts + 1, size - counts, np.log((counts + 1) / (size - counts)))

    def _greatest(self, size: Numeric) -> Numeric:
        return size

    def _peak(self, values: Numeric, size: Numeric) -> Array:
        return jnp.log(values) - jnp.log(size - values)

    def _log_tails(self, values: Numeric, eta: Numeric, size: Numeric) -> Tails:
        counts = jnp.floor(values)
        tails = beta_tails(jnp.maximum(size - counts, 1), jnp.maximum(counts, 0) + 1, -eta)
        return tails_on_support(tails, counts < 0, counts >= size)

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        return _logistic_kernel(values, eta, size)

    def _constant(self, values: Numeric, size: Numeric) -> Array:
        return gammaln(size + 1) - gammaln(size - values + 1) - gammaln(values + 1)

    def _slopes(self, values: Numeric, eta: Numeric, size: Numeric) -> Slopes:
        return _logistic_slopes(values, eta, size)

    def _residuals(self, values: np.ndarray, eta: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values * expit(-eta) - (sizes - values) * expit(eta), sizes * expit(eta) * expit(-eta)

    def _empirical(self, values: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        successes = values + 0.5
        return np.log(successes / (sizes + 1 - successes)), successes * (1 - successes / (sizes + 1))

    def _faults(self, values: np.ndarray, sizes: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        yield from super()._faults(values, sizes)
        beyond = values > sizes
        first = beyond.argmax()
        remedy = "Name the column of trials with trials=, or recode it as 0/1" if (sizes == 1).all() else "Correct it"
        example = f"{values[first]:g} of {sizes[first]:g}"
        yield beyond, f"{{response}} has more successes than trials in {{rows}} ({example}). {remedy}."


class Poisson(Count):
    """The Poisson likelihood: a count whose mean is its exposure times exp η.

    Examples:
        >>> print(*jg.likelihoods.Poisson().moments(0.0, 10))
        10.0 10.0
    """

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        return numpyro_distributions().Poisson(size * jnp.exp(eta))

    def draw(self, random: np.random.Generator, eta: Numeric, size: Numeric = 1.0) -> np.ndarray:
        means = size * self._rate(eta)
        return np.where(means < 1e18, random.poisson(np.minimum(means, 1e18)), means)  # NumPy refuses larger means

    def _below(self, counts: np.ndarray, eta: np.ndarray, size: np.ndarray) -> np.ndarray:
        return pdtr(counts, size * self._rate(eta))

    def _log_tails(self, values: Numeric, eta: Numeric, size: Numeric) -> Tails:
        counts = jnp.floor(values)
        above, below = gamma_tails(jnp.maximum(counts, 0) + 1, eta + jnp.log(size))
        return tails_on_support((below, above), counts < 0)

    def _quadratic(self, size: Numeric) -> Numeric:
        return 0.0

    def _threshold(self, counts: np.ndarray, size: np.ndarray) -> Threshold:
        return Threshold(counts + 1, np.full(counts.shape, 1 / LEAST_DISPERSION), np.log((counts + 1) / size))

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        return jnp.multiply(values, eta) - jnp.exp(eta) * size

    def _constant(self, values: Numeric, size: Numeric) -> Array:
        return xlogy(values, size) - gammaln(values + 1)

    def _slopes(self, values: Numeric, eta: Numeric, size: Numeric) -> Slopes:
        mean = size * jnp.exp(jnp.minimum(eta, 300))
        return values - mean, mean


class NegativeBinomial(Count):
    """The negative binomial likelihood: a count that varies more than a Poisson count does.

    Its mean is μ = exposure · exp η, and its variance is μ + dispersion · μ². A fit estimates the `dispersion`, and
    starts from the value that is given here.

    Examples:
        >>> print(*jg.likelihoods.NegativeBinomial(0.5).moments(0.0, 10))
        10.0 60.0
    """

    dispersion: Numeric = Declaration(closed=True).field(0.1)
    _name = "negative binomial"

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        return numpyro_distributions().NegativeBinomial2(
            size * jnp.exp(eta), 1 / jnp.maximum(self.dispersion, LEAST_DISPERSION)
        )

    @property
    def _spread(self) -> Numeric:
        return self.dispersion

    def draw(self, random: np.random.Generator, eta: Numeric, size: Numeric = 1.0) -> np.ndarray:
        spread = np.broadcast_to(np.maximum(self.dispersion, LEAST_DISPERSION), np.shape(eta))
        return Poisson().draw(random, eta, size * random.gamma(1 / spread, spread))

    def _quadratic(self, size: Numeric) -> Numeric:
        return self.dispersion * size**2

    def _threshold(self, counts: np.ndarray, size: np.ndarray) -> Threshold:
        shape = 1 / np.maximum(self.dispersion, LEAST_DISPERSION)
        return Threshold(counts + 1, np.full(counts.shape, shape), np.log((counts + 1) / size))

    def _log_tails(self, values: Numeric, eta: Numeric, size: Numeric) -> Tails:
        counts = jnp.floor(values)
        dispersion = jnp.maximum(self.dispersion, LEAST_DISPERSION)
        tails = beta_tails(1 / dispersion, jnp.maximum(counts, 0) + 1, -eta - jnp.log(size * dispersion))
        return tails_on_support(tails, counts < 0)

    def _as_logistic(self, values: Numeric, eta: Numeric, size: Numeric) -> tuple[Numeric, Numeric, Numeric]:
        """The successes, log-odds and trials of a binomial whose log density depends on η in the same way."""
        dispersion = jnp.maximum(self.dispersion, LEAST_DISPERSION)
        return values, eta + jnp.log(size * dispersion), values + 1 / dispersion

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        return _logistic_kernel(*self._as_logistic(values, eta, size))

    def _normaliser(self, values: Numeric) -> Array:
        shape = 1 / jnp.maximum(self.dispersion, LEAST_DISPERSION)
        return gammaln(values + shape) - gammaln(shape)

    def _constant(self, values: Numeric, size: Numeric) -> Array:
        return -gammaln(values + 1)

    def _slopes(self, values: Numeric, eta: Numeric, size: Numeric) -> Slopes:
        return _logistic_slopes(*self._as_logistic(values, eta, size))
