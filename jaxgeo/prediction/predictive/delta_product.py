"""The distribution of a delta model's expected value: the probability of presence times an independent positive mean.

Each factor's distribution is cut into overlapping slices, and each slice is approximated by a lognormal. The product of
two lognormals is lognormal, so the logarithm of the product is a mixture of normals.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import log_expit, logsumexp

from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.prediction.crps import interpolate_rows, rising_scores
from jaxgeo.prediction.predictive.distributions import Distributions, mixtures

_WITHIN, _SHARES = hermegauss(7)
_SHARES /= _SHARES.sum()


def _sliced(found: Distributions, count: int, between: float) -> tuple[np.ndarray, np.ndarray]:
    """The (count,) weights of some overlapping slices of each distribution, and their (c, count, 7) quadrature points.

    A normal score is the sum of two normals. The first has the share `between` of the variance, and picks the
    slice. The second varies within the slice.
    """
    centres, weights = hermegauss(count)
    scores = np.sqrt(between) * centres[:, None] + np.sqrt(1 - between) * _WITHIN
    values, below = found._ladder()[:, 0].swapaxes(0, 1)
    known = rising_scores(below)
    nodes = interpolate_rows(np.broadcast_to(scores.ravel(), (len(values), scores.size)), known, values)
    return weights / weights.sum(), nodes.reshape(-1, *scores.shape)


def _lognormal(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-scale mean and variance of the lognormal that has the same mean and variance as each slice.

    `logs` holds the logarithms of the slices' quadrature points.
    """
    first, second = (logsumexp(power * logs, axis=-1, b=_SHARES) for power in (1, 2))
    return 2 * first - second / 2, np.maximum(second - 2 * first, 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class _ProductDistribution(Distributions):
    """The distribution of the log of the product. The product's mean is unstable only where the positive part's is.

    The logarithm of a probability has a long lower tail, which cannot make the product's mean unstable.
    """

    log_mean: Distributions

    def _judged_moments(self, scales: Sequence[Scale]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean, sd, unstable = super()._judged_moments(scales)
        return mean, sd, unstable & self.log_mean.mean_on(scales)[1] if unstable.any() else unstable


def log_of_product(log_odds: Distributions, log_mean: Distributions) -> Distributions:
    """The distribution of the log of the product, as a mixture of normals with a component for each pair of slices."""
    first, odds = _sliced(log_odds, 21, 0.92)
    second, means = _sliced(log_mean, 5, 0.5)
    pairs = zip(_lognormal(log_expit(odds)), _lognormal(means), strict=True)
    mean, variance = ((a.T[:, None] + b.T).reshape(-1, len(a), 1) for a, b in pairs)
    product = mixtures(np.outer(first, second).reshape(-1, 1, 1), mean, variance + 1e-12)
    return _ProductDistribution(product.ask, log_mean=log_mean)
