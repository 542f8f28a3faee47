"""The predictive mixture, against SciPy."""

import numpy as np
import pytest
from scipy import special, stats

import jaxgeo as jg
from jaxgeo.core.numerics.student_t import Student
from jaxgeo.prediction.predictive.mixture import Mixture, Transformation


def test_intervals_hold_their_probability(x64):
    random = np.random.default_rng(3)
    weights, means = random.dirichlet(np.ones(5), 200).T, random.normal(0, 10, (5, 200))
    sds = np.exp(random.normal(0, 2, (5, 200)))
    result = Mixture(weights, means, sds).summary(0.9)
    for name, probability in (("lower", 0.05), ("upper", 0.95)):
        np.testing.assert_allclose((weights * stats.norm(means, sds).cdf(result[name])).sum(0), probability, atol=1e-7)
    np.testing.assert_allclose(
        result["sd"] ** 2, (weights * (sds**2 + means**2)).sum(0) - (weights * means).sum(0) ** 2
    )


def test_one_component_is_a_normal_distribution():
    result = Mixture(1.0, np.array([[3.0, -1]]), np.array([[2.0, 0]])).summary(0.8)
    np.testing.assert_allclose(result["upper"], [stats.norm(3, 2).ppf(0.9), -1])
    assert isinstance(result["upper"], np.ndarray)


@pytest.mark.parametrize("used", [None, 6])
def test_transformed_components_against_scipy(x64, used):
    random = np.random.default_rng(0)
    weights, powers = np.append(random.dirichlet(np.ones(6)), [0, 0])[:, None], random.uniform(0, 0.6, (8, 1))
    location, scale = random.normal(0.5, 0.3, (8, 30)), random.uniform(0.1, 0.4, (8, 30))
    mixture = Mixture(weights, location, scale, Student.of(9), Transformation(jg.btg.box_cox, True, 5.0), powers, used)
    probabilities = np.array([0.01, 0.5, 0.999])
    for probability, z in zip(probabilities, np.asarray(mixture.quantile(probabilities)), strict=True):
        t = (special.boxcox(z / 5, powers) - location) / scale
        np.testing.assert_allclose((weights * stats.t.cdf(t, 9)).sum(0), probability, atol=1e-7)
        density = weights * stats.t.pdf(t, 9) * (z / 5) ** (powers - 1) / (5 * scale)
        np.testing.assert_allclose(mixture.density(z), density.sum(0), rtol=1e-9)
