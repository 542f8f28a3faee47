"""The base class of the binomial, Poisson and negative binomial likelihoods, which are log-concave."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import betainc, expit

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.linalg.solvers import orthonormaliser
from jaxgeo.likelihoods.base import Linearised
from jaxgeo.likelihoods.builtin import Concave

_MOST_STEPS = 60  # the most Newton steps for the trend


class Threshold(NamedTuple):
    """The distribution function of a count, written as a random threshold on η.

    A count is at most k exactly when η is below shift + log(A / B), where A and B are gamma variables with mean 1.
    """

    first: np.ndarray  # the shape of A
    second: np.ndarray  # the shape of B
    shift: np.ndarray


class Count(Concave):
    """The likelihood of a count with the mean size · rate and the variance size · rate + q · rate².

    By default the rate is exp η. Counts have closed forms for much that other likelihoods must compute numerically.
    """

    takes = "exposure"
    _is_count = True
    _is_discrete = True
    _has_zeros = True
    _least_variance: ClassVar[float] = 1.0  # the least variance on which the field's default prior is scaled

    @abstractmethod
    def _quadratic(self, size: Numeric) -> Numeric:
        """The coefficient q of rate² in the variance."""

    @abstractmethod
    def _threshold(self, counts: np.ndarray, size: np.ndarray) -> Threshold: ...

    def _rate(self, eta: Numeric) -> np.ndarray:
        return np.exp(np.minimum(eta, 600))

    def _residuals(self, values: np.ndarray, eta: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The differences between the counts and their means at η, and their variances without any dispersion."""
        return values - sizes * np.exp(eta), sizes * np.exp(eta)

    def _empirical(self, values: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimate of η from each row's count alone, and its precision."""
        return np.log((values + 0.5) / sizes), values + 0.5

    def _below(self, counts: np.ndarray, eta: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The distribution function at whole numbers below the greatest possible count."""
        first, second, shift = self._threshold(counts, size)
        return betainc(second, first, expit(shift - eta + np.log(second / first)))

    def cdf(self, values: Numeric, eta: Numeric, size: Numeric = 1.0) -> np.ndarray:
        counts, etas, sizes = np.broadcast_arrays(np.floor(values), eta, size)
        inside = (counts >= 0) & (counts < self._greatest(sizes))
        return np.where(inside, self._below(counts * inside, etas, sizes), counts >= 0)

    def moments(self, eta: Numeric, size: Numeric = 1.0) -> tuple[AnyArray, AnyArray]:
        return self._mixed_moments(self._rate(eta), 0.0, size)

    def _mixed_moments(self, rate: np.ndarray, sd: Numeric, size: Numeric) -> tuple[AnyArray, AnyArray]:
        """The mean and variance of a count whose rate is random, with the mean `rate` and this standard deviation."""
        return size * rate, size * rate + self._quadratic(size) * (rate**2 + sd**2) + (size * sd) ** 2

    def _faults(self, values: np.ndarray, sizes: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        yield (
            values < 0,
            (
                "The count {response} is negative in {rows}. Correct it; if it marks a missing value, declare it with "
                "na_values (--na-values) when reading. For values of either sign, use family='gaussian'."
            ),
        )
        broken = values != values.round()
        yield (
            broken,
            (
                f"The count {{response}} is not a whole number in {{rows}} ({values[broken.argmax()]:g}). Give the "
                f"counts themselves, not shares or rates, and name what they are out of with {self.takes}=. From a "
                "rounded share p of n, write round(p * n). For amounts that were not counted, use family='gamma', or "
                "'tweedie' if some are zero; and for shares of no known number, 'beta'."
            ),
        )

    def _directions(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.where(values == 0, -1, values == self._greatest(sizes))

    def _trend(self, values: np.ndarray, sizes: np.ndarray, design: np.ndarray, offset: Numeric) -> np.ndarray:
        """The fitted trend of a generalised linear model with no field, by Newton's method.

        A weak prior keeps the coefficients finite.
        """
        basis = design @ orthonormaliser(design) * np.sqrt(len(design))
        coefficients = np.linalg.lstsq(basis, self._empirical(values, sizes)[0] - offset)[0]
        for _ in range(_MOST_STEPS):
            residual, variance = self._residuals(values, basis @ coefficients + offset, sizes)
            information = basis.T * variance @ basis + np.eye(len(coefficients)) / 100
            step = np.linalg.solve(information, basis.T @ residual - coefficients / 100)
            if (longest := np.abs(basis @ step).max(initial=0)) < 1e-5:
                break
            coefficients += step * np.log1p(longest) / longest
        return basis @ coefficients

    def _linearised(self, values: np.ndarray, sizes: np.ndarray, design: np.ndarray, offset: Numeric) -> Linearised:
        trend = self._trend(values, sizes, design, offset)
        own, precision = self._empirical(values, sizes)
        residual, variance = self._residuals(values, trend + offset, sizes)
        # Small counts tell little alone, and their own estimates are biased, so they are linearised about the trend.
        few = precision < 2
        variance = np.maximum(variance, 0.02)
        working = np.where(few, trend + np.clip(residual / variance, -20, 20), own - offset)
        excess = np.mean(((own - offset - trend) ** 2 - 1 / precision)[~few]) if not few.all() else 0.0
        errors = 1 / np.where(few, variance, precision)
        return Linearised(working, errors, trend, max(float(excess), self._least_variance))
