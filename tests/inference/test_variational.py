"""The normal approximation to a posterior of many parameters, against posteriors that are known in closed form."""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

from jaxgeo.core.progress import SilentBar
from jaxgeo.inference.adaptive_design import ExactValues, PriorAtPositions
from jaxgeo.inference.variational import normal_posterior

SIZE = 12


class Known(NamedTuple):
    """A normal prior with this precision, and a likelihood with these slopes. Its column is the sum of a position."""

    precision: float
    slopes: object

    def locate(self, positions):
        return PriorAtPositions(-self.precision * (positions**2).sum(axis=1) / 2, positions)

    def evaluate(self, positions):
        return ExactValues(positions.sum(axis=1, keepdims=True), self.slopes(positions))


def approximated(marginal):
    return normal_posterior(marginal, SIZE, np.random.default_rng(0), SilentBar())


def test_a_normal_posterior_is_found_exactly():
    random = np.random.default_rng(1)
    factor, peak = random.normal(0, 0.4, (SIZE, SIZE)), random.normal(size=SIZE)
    information = factor @ factor.T
    found = approximated(Known(0.5, lambda x: (peak - x) @ information))
    covariance = np.linalg.inv(information + 0.5 * np.eye(SIZE))
    np.testing.assert_allclose(found.centre, covariance @ information @ peak, atol=1e-3)
    np.testing.assert_allclose(found.root @ found.root.T, covariance, atol=1e-3)
    positions, _, columns = found.draw(5, random)
    np.testing.assert_allclose(columns[:, 0], positions.sum(axis=1), atol=1e-3)
    assert found.is_settled


def test_a_skewed_posterior_is_centred_on_its_mean():
    """Twice the logarithms of gamma variables of shape 4 and rate 4, whose modes are zero."""
    found = approximated(Known(0.0, lambda x: 2 - 2 * np.exp(x / 2)))
    assert abs(found.centre.mean() - 2 * (digamma(4) - np.log(4))) < 0.05
    np.testing.assert_allclose(np.linalg.norm(found.root, axis=1), 2 * polygamma(1, 4) ** 0.5, rtol=0.2)


def test_it_gives_up_if_the_slopes_fail():
    assert approximated(Known(1.0, lambda x: np.where(x[:, :1] > 0, np.nan, -x))) is None
