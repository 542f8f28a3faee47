"""Likelihoods for amounts that are always positive."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.declarations import Declaration
from jaxgeo.core.numerics.incomplete_gamma_beta import (
    Tails,
    gamma_tails,
    tails_on_support,
)
from jaxgeo.likelihoods.base import DefaultPrior, numpyro_distributions
from jaxgeo.likelihoods.builtin import NEGATIVE, Concave, Faults, Slopes, error_sd, wide_lognormal

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Positive(Concave):
    """The base class of positive amounts with the mean exp η, and a standard deviation proportional to that mean."""

    _quantity = "mean"

    def _faults(self, values: np.ndarray, sizes: np.ndarray) -> Faults:
        yield values < 0, NEGATIVE
        yield (
            values == 0,
            f"{{response}} is zero in {{rows}}, which the {self._name} family cannot give. If those zeros are true, "
            f"use family='tweedie' or 'delta_{self._name}'. If they stand for values below a detection limit, give the "
            "limits, and mark the rows with censored=.",
        )


class Gamma(Positive):
    """The gamma likelihood: a positive amount with the mean μ = exp η and the variance μ² / shape.

    Examples:
        >>> print(*jg.likelihoods.Gamma(shape=4.0).moments(0.0))
        1.0 0.25
    """

    shape: Numeric = Declaration().field(2.0)
    _name = "gamma"

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        return numpyro_distributions().Gamma(self.shape, self.shape * jnp.exp(-eta))

    def draw(self, random: np.random.Generator, eta: Numeric, size: Numeric = 1.0) -> np.ndarray:
        return np.asarray(random.gamma(self.shape, np.exp(eta) / self.shape))

    @property
    def _spread(self) -> Numeric:
        return 1 / self.shape

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        gap = jnp.log(values) - eta
        return (gap - jnp.expm1(gap)) * self.shape

    def _normaliser(self, values: Numeric) -> Array:
        return self.shape * (jnp.log(self.shape) - 1) - gammaln(self.shape) - jnp.log(values)

    def _slopes(self, values: Numeric, eta: Numeric, size: Numeric) -> Slopes:
        ratio = jnp.exp(jnp.minimum(jnp.log(values) - eta, 300))
        return self.shape * (ratio - 1), self.shape * ratio

    def _log_tails(self, values: Numeric, eta: Numeric, size: Numeric) -> Tails:
        is_positive = jnp.greater(values, 0)
        return tails_on_support(
            gamma_tails(self.shape, jnp.log(jnp.where(is_positive, values, 1) * self.shape) - eta), ~is_positive
        )

    def _defaults(self, values: np.ndarray, sizes: np.ndarray, variance: float) -> dict[str, DefaultPrior]:
        return {"shape": wide_lognormal(0.5 + 3 / variance)}


class LogNormal(Positive):
    """The lognormal likelihood: a positive amount with the mean exp η.

    The amount's logarithm is normal, with the standard deviation `sdlog`.

    Examples:
        >>> round(float(jg.likelihoods.LogNormal(sdlog=1.0).cdf(1.0, 0.0)), 3)  # the mean lies above the median
        0.691
    """

    sdlog: Numeric = Declaration().field(0.5)
    _name = "lognormal"

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        return numpyro_distributions().LogNormal(eta - self.sdlog**2 / 2, self.sdlog)

    def draw(self, random: np.random.Generator, eta: Numeric, size: Numeric = 1.0) -> np.ndarray:
        return np.asarray(random.lognormal(eta - self.sdlog**2 / 2, self.sdlog))

    @property
    def _spread(self) -> Numeric:
        return self.sdlog**2

    def _standardised(self, values: Numeric, eta: Numeric) -> Array:
        """The standard normal score of the logarithm of each value."""
        return (jnp.log(values) - eta) / self.sdlog + self.sdlog / 2

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        return -(self._standardised(values, eta) ** 2) / 2

    def _normaliser(self, values: Numeric) -> Array:
        return -jnp.log(np.sqrt(2 * np.pi).item() * self.sdlog * values)

    def _slopes(self, values: Numeric, eta: Numeric, size: Numeric) -> Slopes:
        slope = self._standardised(values, eta) / self.sdlog
        return slope, jnp.ones_like(slope) / self.sdlog**2

    def _log_tails(self, values: Numeric, eta: Numeric, size: Numeric) -> Tails:
        is_positive = jnp.greater(values, 0)
        score = self._standardised(jnp.where(is_positive, values, 1), eta)
        return tails_on_support((log_ndtr(score), log_ndtr(-score)), ~is_positive)

    def _defaults(self, values: np.ndarray, sizes: np.ndarray, variance: float) -> dict[str, DefaultPrior]:
        return {"sdlog": error_sd(variance)}
