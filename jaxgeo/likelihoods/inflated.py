"""Zero-inflated likelihoods, for counts with more zeros than a Poisson or negative binomial would give."""

from abc import abstractmethod
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.declarations import Declaration
from jaxgeo.core.numerics.incomplete_gamma_beta import (
    Tails,
    tails_on_support,
)
from jaxgeo.likelihoods.base import Linearised, numpyro_distributions
from jaxgeo.likelihoods.builtin import Builtin, Faults
from jaxgeo.likelihoods.counts import Count
from jaxgeo.likelihoods.families import NegativeBinomial, Poisson

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


_SHARE = Declaration((0.0, 1.0), closed=True)


class ZeroInflated(Builtin):
    """The base class of counts in which a share `inflation` of the rows are extra zeros, whatever η is.

    The mean of all rows is exposure · exp η, so a map of the rate allows for the extra zeros (Long et al. 2014).
    """

    inflation: Numeric = _SHARE.field(0.2)
    link = "log"
    takes = "exposure"
    _is_discrete = True
    _has_zeros = True

    @property
    @abstractmethod
    def _count(self) -> Count:
        """The likelihood of the rows that are not extra zeros."""

    def _of_count(self, eta: Numeric) -> Array:
        """The count's own linear predictor, which is raised so that the mean of all rows stays exposure · exp η."""
        return jnp.subtract(eta, jnp.log1p(-self.inflation))

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        counts = self._count.distribution(self._of_count(eta), size)
        return numpyro_distributions().ZeroInflatedDistribution(counts, gate=self.inflation)

    def moments(self, eta: Numeric, size: Numeric = 1.0) -> tuple[AnyArray, AnyArray]:
        mean = size * jnp.exp(eta)
        return mean, mean + mean**2 * (self.inflation + self._count._quadratic(1.0)) / (1 - self.inflation)

    def draw(self, random: np.random.Generator, eta: Numeric, size: Numeric = 1.0) -> np.ndarray:
        counts = self._count.draw(random, eta - np.log1p(-self.inflation), size)
        return counts * (random.uniform(size=counts.shape) >= self.inflation)

    def _peak(self, values: Numeric, size: Numeric) -> Array:
        return jnp.log(values * (1 - self.inflation) / size)

    def _with_zeros(self, log_probability: Array, has_zeros: Array | bool) -> Array:
        """Convert an event's log probability under the count to that under the mixture.

        `has_zeros` says whether the event includes a count of zero.
        """
        counted = jnp.log1p(-self.inflation) + log_probability
        return jnp.where(has_zeros, jnp.logaddexp(jnp.log(self.inflation), counted), counted)

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        return self._with_zeros(self._count._kernel(values, self._of_count(eta), size), jnp.equal(values, 0))

    def _normaliser(self, values: Numeric) -> Numeric:
        return self._count._normaliser(values)

    def _constant(self, values: Numeric, size: Numeric) -> Numeric:
        return self._count._constant(values, size)

    def _log_tails(self, values: Numeric, eta: Numeric, size: Numeric) -> Tails:
        below, above = self._count._log_tails(values, self._of_count(eta), size)
        return tails_on_support((self._with_zeros(below, True), self._with_zeros(above, False)), jnp.less(values, 0))

    def _faults(self, values: np.ndarray, sizes: np.ndarray) -> Faults:
        return Poisson()._faults(values, sizes)

    def _linearised(self, values: np.ndarray, sizes: np.ndarray, design: np.ndarray, offset: Numeric) -> Linearised:
        return Poisson()._linearised(values, sizes, design, offset)


class ZeroInflatedPoisson(ZeroInflated):
    """The zero-inflated Poisson likelihood: a zero with the probability `inflation`, and otherwise a Poisson count.

    The mean, including the extra zeros, is exposure · exp η.

    Examples:
        >>> print(*jg.likelihoods.ZeroInflatedPoisson(inflation=0.5).moments(0.0, 2))
        2.0 6.0
    """

    _name = "zero-inflated Poisson"

    @property
    def _count(self) -> Poisson:
        return Poisson()


class ZeroInflatedNegativeBinomial(ZeroInflated):
    """The zero-inflated negative binomial likelihood: a zero with the probability `inflation`, and otherwise a count.

    The count is a `NegativeBinomial` with this `dispersion`. The mean, including the extra zeros, is exposure · exp η.

    Examples:
        >>> print(*jg.likelihoods.ZeroInflatedNegativeBinomial(inflation=0.5, dispersion=0.5).moments(0.0, 2))
        2.0 10.0
    """

    dispersion: Numeric = Declaration(closed=True).field(0.1)
    _name = "zero-inflated negative binomial"

    @property
    def _count(self) -> NegativeBinomial:
        return NegativeBinomial(self.dispersion)
