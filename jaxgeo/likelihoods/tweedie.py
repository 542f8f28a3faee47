"""Tweedie's distribution for a power between 1 and 2, which is the sum of a Poisson number of gamma amounts.

The code calls that number's mean `events`. The density and the distribution function are series over the number (Dunn
and Smyth 2005). Where a series has many terms they vary smoothly, so only every few terms are computed, and each stands
for those beside it.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.ndimage import map_coordinates
from jax.scipy.special import gammaln

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.declarations import Declaration
from jaxgeo.core.numerics.incomplete_gamma_beta import (
    Tails,
    as_floats,
    both_tails,
    complement,
    gamma_tails,
    tails_on_support,
)
from jaxgeo.likelihoods.base import DefaultPrior, Linearised
from jaxgeo.likelihoods.builtin import NEGATIVE, Concave, Faults, Slopes, wide_lognormal

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


_DENSITY_TERMS = 48  # the number of terms that are computed in the density's series
_TAIL_TERMS = 96  # the number of terms that are computed in the distribution function's series
_LOG_EVENTS = np.linspace(-8, 12, 81)  # the first axis of the table in `TabulatedTweedie`
_ASINH_SCORES = np.linspace(-6, 3, 181)  # the second axis of that table


def _numbers_near(events: AnyArray, index: AnyArray, xp: ModuleType) -> AnyArray:
    """The numbers of amounts at which a tail's series is evaluated, one for each `index`.

    They are positive, evenly spaced, and cover a Poisson distribution with the mean `events`.
    """
    stride = xp.maximum(xp.ceil(xp.sqrt(events) / 6), 1)
    return xp.maximum(xp.floor(events - stride * _TAIL_TERMS / 2), 1) + stride * index


def _positive_part(events: AnyArray, shape: Numeric, xp: ModuleType) -> tuple[AnyArray, AnyArray]:
    """The mean, in units of the gamma scale, and the coefficient of variation of a value that is not zero."""
    number = events / -xp.expm1(-events)
    return number * shape, xp.sqrt((1 / shape + 1 + events - number) / number)


class Tweedie(Concave):
    """The Tweedie likelihood: an amount that is either positive or exactly zero.

    Its mean is μ = exp η, and its variance is dispersion · μ^power. The `power` lies between 1, which is much like a
    Poisson count, and 2, which is a gamma amount.

    Examples:
        >>> round(float(jg.likelihoods.Tweedie(dispersion=2.0, power=1.5).cdf(0.0, 0.0)), 3)  # the chance of a zero
        0.368
    """

    dispersion: Numeric = Declaration().field(1.0)
    power: Numeric = Declaration((1.0, 2 - 1e-9), uniform=(1.05, 1.95)).field(1.5)
    _name = "Tweedie"
    _quantity = "mean"
    _has_zeros = True

    @property
    def _shape(self) -> Numeric:
        """The shape of each gamma amount."""
        return (2 - self.power) / (self.power - 1)

    def _parts(self, eta: Numeric, xp: ModuleType = jnp) -> tuple[AnyArray, AnyArray]:
        """The logarithms of the expected number of gamma amounts, and of the amounts' scale parameter."""
        return (
            (2 - self.power) * eta - xp.log(self.dispersion * (2 - self.power)),
            (self.power - 1) * eta + xp.log(self.dispersion * (self.power - 1)),
        )

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        return import_module("jaxgeo.likelihoods.distributions").WithZeros(self, eta)

    def moments(self, eta: Numeric, size: Numeric = 1.0) -> tuple[AnyArray, AnyArray]:
        return jnp.exp(eta), self.dispersion * jnp.exp(self.power * eta)

    def draw(self, random: np.random.Generator, eta: Numeric, size: Numeric = 1.0) -> np.ndarray:
        events, scale = np.exp(self._parts(eta, np))
        return np.asarray(random.gamma(random.poisson(np.minimum(events, 1e18)) * self._shape, scale))

    def _sample(self, key: Array, eta: Array, shape: tuple[int, ...]) -> Array:
        """Draw values with a JAX key, for the NumPyro distribution `WithZeros`."""
        events, scale = map(jnp.exp, self._parts(jnp.broadcast_to(eta, shape)))
        first, second = jax.random.split(key)
        number = jax.random.poisson(first, events)
        return (number > 0) * scale * jax.random.gamma(second, jnp.maximum(number, 1) * self._shape, dtype=scale.dtype)

    def _rates(self, values: Numeric, eta: Numeric) -> tuple[Array, Array]:
        """The value in units of the gamma scale, and the expected number of amounts."""
        log_events, log_scale = self._parts(eta)
        return jnp.exp(-jnp.maximum(log_scale, -300)) * values, jnp.exp(jnp.minimum(log_events, 300))

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        return -jnp.add(*self._rates(values, eta))

    def _slopes(self, values: Numeric, eta: Numeric, size: Numeric) -> Slopes:
        scaled, events = self._rates(values, eta)
        up = self.power - 1
        down = 2 - self.power
        return up * scaled - down * events, up**2 * scaled + down**2 * events

    def _normaliser(self, values: Numeric) -> Array:
        is_positive = jnp.greater(values, 0)
        logs = jnp.log(jnp.where(is_positive, values, 1.0))
        log_events, log_scale = self._parts(logs)
        likeliest = jax.lax.stop_gradient(jnp.exp(log_events))
        stride = jax.lax.stop_gradient(jnp.maximum(jnp.floor(jnp.sqrt(likeliest * (self.power - 1)) / 1.2), 1))
        index = jnp.arange(_DENSITY_TERMS, dtype=stride.dtype).reshape(-1, *[1] * stride.ndim)
        numbers = jnp.maximum(jnp.floor(likeliest - stride * (_DENSITY_TERMS // 2 - 3)), 1) + stride * index
        terms = numbers * (log_events + self._shape * (logs - log_scale))
        terms -= gammaln(numbers + 1) + gammaln(numbers * self._shape)
        return jnp.where(is_positive, jax.nn.logsumexp(terms, axis=0) + jnp.log(stride) - logs, 0)

    def _positive_tails(self, log_events: Array, log_scaled: Array) -> Tails:
        """The log tails given that the value is not zero. `log_scaled` is the log of the value over the gamma scale."""

        def add(totals: Array, index: Array) -> tuple[Array, None]:
            number = _numbers_near(jax.lax.stop_gradient(jnp.exp(log_events)), index, jnp)
            weight = number * log_events - gammaln(number + 1)
            terms = weight + jnp.stack([*gamma_tails(number * self._shape, log_scaled), 0 * weight])
            return jnp.where(index == 0, terms, jnp.logaddexp(totals, terms)), None

        zeros = jnp.zeros((3, *log_events.shape), log_events.dtype)
        indices = jnp.arange(_TAIL_TERMS)
        below, above, total = jax.lax.scan(add, zeros, indices.astype(zeros.dtype))[0]
        return below - total, above - total

    def _log_tails(self, values: Numeric, eta: Numeric, size: Numeric) -> Tails:
        values, log_events, log_scale = as_floats(values, *self._parts(eta))
        log_events = log_events.clip(-300, 20)
        tails = self._positive_tails(log_events, jnp.log(jnp.where(values > 0, values, 1)) - log_scale)
        log_p_zero = -jnp.exp(log_events)
        below = jnp.where(values > 0, jnp.logaddexp(log_p_zero, complement(log_p_zero) + tails[0]), log_p_zero)
        above = complement(log_p_zero) + jnp.where(values > 0, tails[1], 0)
        return tails_on_support((below, above), values < 0)

    def _for_predicting(self) -> "TabulatedTweedie":  # type: ignore[override]
        events = np.exp(_LOG_EVENTS)[:, None]
        shape = float(self._shape)
        mean, variation = _positive_part(events, shape, np)
        numbers = _numbers_near(events, np.arange(_TAIL_TERMS), np)
        weights = scipy.special.softmax(numbers * np.log(events) - scipy.special.gammaln(numbers + 1), axis=1)
        scaled = mean * np.exp((variation * np.sinh(_ASINH_SCORES)).clip(-600, 600))
        rows = zip(weights, numbers * shape, scaled, strict=True)
        below = np.array([w[w > 1e-12] @ scipy.special.gammainc(a[w > 1e-12, None], x) for w, a, x in rows])
        return TabulatedTweedie(self.dispersion, self.power, scipy.special.ndtri(below.clip(1e-14, 1 - 1e-14)))

    def _faults(self, values: np.ndarray, sizes: np.ndarray) -> Faults:
        yield values < 0, NEGATIVE

    def _linearised(self, values: np.ndarray, sizes: np.ndarray, design: np.ndarray, offset: Numeric) -> Linearised:
        """Approximate η by log(amount + c). To allow for zeros, c is a fifth of the median positive amount."""
        amounts = values * np.exp(-offset)
        logs = np.log(amounts + (np.median(amounts[amounts > 0]) / 5 if amounts.any() else 1))
        trend = design @ np.linalg.lstsq(design, logs)[0]
        variance = max(float(np.mean((logs - trend) ** 2)), 1.0 * (values == 0).any(), 1e-6)
        return Linearised(logs, np.full(len(logs), variance / 4), trend, variance)

    def _defaults(self, values: np.ndarray, sizes: np.ndarray, variance: float) -> dict[str, DefaultPrior]:
        """The default prior of the dispersion.

        The dispersion has the unit of the values raised to 2 − power. Since the power is unknown, the prior is wider
        the farther the values' mean is from 1.
        """
        mean = values.mean() or 1.0
        return {"dispersion": wide_lognormal(mean**0.5 * min(variance, 3) / 3, 2 + abs(np.log(mean)) / 2)}


class TabulatedTweedie(Tweedie):
    """A Tweedie likelihood for maps, whose distribution function is read from a table and is accurate to about 0.001.

    Attributes:
        scores: the distribution function of a value that is not zero, as normal scores. The table's axes are the log of
            the expected number of amounts, and the inverse hyperbolic sine of the standardised log value.
    """

    scores: AnyArray = None  # type: ignore[assignment]

    def _positive_tails(self, log_events: Array, log_scaled: Array) -> Tails:
        mean, variation = _positive_part(jnp.exp(log_events), self._shape, jnp)
        places = (log_events, _LOG_EVENTS), (jnp.arcsinh((log_scaled - jnp.log(mean)) / variation), _ASINH_SCORES)
        score = map_coordinates(self.scores, [(x - axis[0]) / (axis[1] - axis[0]) for x, axis in places], 1, "nearest")
        return both_tails(score < 0, jnp.log(jax.scipy.special.ndtr(-jnp.abs(score))))
