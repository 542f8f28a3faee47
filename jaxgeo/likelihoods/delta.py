"""Delta, or hurdle, likelihoods: one model says whether an amount is zero, and another how large it is if not."""

from abc import abstractmethod
from importlib import import_module
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.declarations import Declaration
from jaxgeo.core.numerics.incomplete_gamma_beta import (
    Tails,
    tails_on_support,
)
from jaxgeo.likelihoods.builtin import NEGATIVE, Builtin, Faults
from jaxgeo.likelihoods.positive import Gamma, LogNormal, Positive

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Delta(Builtin):
    """The base class of delta likelihoods, whose η has a first axis of length two.

    Its first entry is the log-odds that the amount is positive, and its second is the log of a positive amount's mean.
    """

    link = "log"
    _quantity = "mean"
    _has_zeros = True

    @property
    @abstractmethod
    def _positive(self) -> Positive:
        """The likelihood of an amount that is not zero."""

    @property
    def _name(self) -> str:
        return f"delta-{self._positive._name}"

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        return import_module("jaxgeo.likelihoods.distributions").WithZeros(self, eta)

    def moments(self, eta: Numeric, size: Numeric = 1.0) -> tuple[AnyArray, AnyArray]:
        log_odds, log_mean = jnp.asarray(eta)
        chance = jax.nn.sigmoid(log_odds)
        mean, variance = self._positive.moments(log_mean)
        return chance * mean, chance * (variance + (1 - chance) * mean**2)

    def draw(self, random: np.random.Generator, eta: Numeric, size: Numeric = 1.0) -> np.ndarray:
        log_odds, log_mean = np.asarray(eta)
        return (random.uniform(size=log_odds.shape) < expit(log_odds)) * self._positive.draw(random, log_mean)

    def _sample(self, key: Array, eta: Array, shape: tuple[int, ...]) -> Array:
        """Draw values with a JAX key, for the NumPyro distribution `WithZeros`."""
        first, second = jax.random.split(key)
        amounts = self._positive.distribution(jnp.broadcast_to(eta[1], shape), 1.0).sample(second)
        return jax.random.bernoulli(first, jax.nn.sigmoid(eta[0]), shape) * amounts

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        log_odds, log_mean = jnp.asarray(eta)
        is_positive = jnp.greater(values, 0)
        amount = self._positive.log_density(jnp.where(is_positive, values, 1.0), log_mean)
        return jnp.where(is_positive, jax.nn.log_sigmoid(log_odds) + amount, jax.nn.log_sigmoid(-log_odds))

    def _log_tails(self, values: Numeric, eta: Numeric, size: Numeric) -> Tails:
        log_odds, log_mean = jnp.asarray(eta)
        below, above = self._positive._log_tails(values, log_mean, size)
        present = jax.nn.log_sigmoid(log_odds)
        return tails_on_support(
            (jnp.logaddexp(present - log_odds, present + below), present + above), jnp.less(values, 0)
        )

    def _faults(self, values: np.ndarray, sizes: np.ndarray) -> Faults:
        yield values < 0, NEGATIVE


class DeltaGamma(Delta):
    """The delta-gamma likelihood: a value is either zero or a `Gamma` amount with this `shape`.

    η is a pair: the log-odds that the amount is positive, and the log of its mean if it is.

    Examples:
        >>> print(*jg.likelihoods.DeltaGamma(shape=1.0).moments([0.0, 0.0]))
        0.5 0.75
    """

    shape: Numeric = Declaration().field(2.0)

    @property
    def _positive(self) -> Gamma:
        return Gamma(self.shape)


class DeltaLogNormal(Delta):
    """The delta-lognormal likelihood: a value is either zero or a `LogNormal` amount with this `sdlog`.

    η is a pair: the log-odds that the amount is positive, and the log of its mean if it is.

    Examples:
        >>> float(jg.likelihoods.DeltaLogNormal().cdf(0.0, [0.0, 3.0]))
        0.5
    """

    sdlog: Numeric = Declaration().field(0.5)

    @property
    def _positive(self) -> LogNormal:
        return LogNormal(self.sdlog)
