"""The base classes of the built-in likelihoods, which have closed forms where a user's likelihood needs a search."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.likelihoods.base import DefaultPrior, Likelihood, numpyro_distributions

_NODES, _WEIGHTS = hermegauss(32)
Slopes = tuple[AnyArray, AnyArray]  # the first derivative of the log density in η, and minus the second
Faults = Iterator[tuple[np.ndarray, str]]  # masks of impossible values, each with an error message
NEGATIVE = (
    "{response} is negative in {rows}, which this family cannot give. Correct it; if it marks a missing value, declare "
    "it with na_values (--na-values) when reading. For values of either sign, use family='gaussian' or 'student_t'."
)


class Builtin(Likelihood):
    """A built-in likelihood. Its mean is the inverse link of η, times any trials or exposure."""

    _is_builtin = True
    _support: ClassVar[tuple[float, float]] = (0.0, np.inf)  # the least and the greatest value
    _has_zeros: ClassVar[bool] = False  # whether a value of exactly zero has a positive probability

    def __check_init__(self) -> None:
        if not type(self).distribution.__module__.startswith("jaxgeo."):
            raise TypeError(
                f"{type(self).__name__} has a distribution of its own, so derive it from Likelihood itself."
            )

    def cdf(self, values: Numeric, eta: Numeric, size: Numeric = 1.0) -> AnyArray:
        return jnp.exp(self._log_tails(values, eta, size)[0])

    def _greatest(self, size: Numeric) -> Numeric:
        """The greatest value that a row of this size can have."""
        return self._support[1]

    def _peak(self, values: Numeric, size: Numeric) -> Array:
        """The approximate peak of the likelihood in η: roughly the η at which each value is the mean."""
        return jnp.log(jnp.divide(values, size))

    def _row_peaks(self, values: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        peaks = np.asarray(_peak(self, values, sizes))
        return np.nan_to_num(peaks, posinf=0, neginf=0), np.where(np.isinf(peaks), np.sign(peaks), 0).astype(int)

    def _for_predicting(self) -> Self:
        """The same likelihood, with a quicker distribution function if its own is expensive."""
        return self


_peak = jax.jit(lambda family, values, sizes: family._peak(values, sizes))


def wide_lognormal(value: float, log_sd: float = 1.5) -> DefaultPrior:
    """A wide lognormal prior whose median is `value`."""
    return DefaultPrior(value, numpyro_distributions().LogNormal(np.log(value), log_sd, validate_args=False))


def error_sd(variance: float) -> DefaultPrior:
    """A half-normal prior for the standard deviation of an error that, like a nugget, is part of this variance."""
    return DefaultPrior(variance**0.5 / 2, numpyro_distributions().HalfNormal(variance**0.5, validate_args=False))


class Concave(Builtin):
    """A likelihood whose log density ℓ is concave in η, and has |ℓ‴| ≤ |ℓ″|.

    Newton's method can then find the mode safely.
    """

    link = "log"
    log_concave = True

    @abstractmethod
    def _slopes(self, values: Numeric, eta: Numeric, size: Numeric) -> Slopes:
        """The first derivative of the log density in η, and minus the second."""

    def _quadrature(self, values: Array, size: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """A Gauss–Hermite rule about the mode of the product, which Newton's method finds.

        A Newton step of length s is shortened to log(1 + s). That cannot overshoot, because |ℓ‴| ≤ |ℓ″|.
        """

        def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            eta, _, count = state
            slope, curvature = self._slopes(values, eta, size)
            full = (variance * slope - (eta - mean)) / (variance * curvature + 1)
            return eta + jnp.sign(full) * jnp.log1p(jnp.abs(full)), jnp.abs(full).max(), count + 1

        first = mean + 0 * values, jnp.ones((), mean.dtype), 0
        mode = jax.lax.while_loop(lambda state: (state[1] > 1e-5) & (state[2] < 200), step, first)[0]
        sd = jax.lax.rsqrt(self._slopes(values, mode, size)[1] + 1 / variance)
        rule = _NODES, _WEIGHTS * np.exp(_NODES**2 / 2)
        gaps, weights = (sd * jnp.asarray(x, mode.dtype).reshape(-1, *[1] * mode.ndim) for x in rule)
        return mode, gaps, weights
