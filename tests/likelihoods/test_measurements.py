"""The likelihoods against SciPy, alone and under a normal distribution of η."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats
from scipy.special import expit

from jaxgeo.likelihoods import Binomial, Custom, NegativeBinomial, Poisson
from jaxgeo.likelihoods.measurements import Measurements

pytestmark = pytest.mark.usefixtures("x64")
FAMILIES = {"binomial": Binomial(), "poisson": Poisson(), "negative_binomial": NegativeBinomial(0.25)}
VALUES, SIZES = np.array([0.0, 1, 3, 5000, 0]), np.array([1.0, 1, 8, 9000, 400])


def log_probability(family, values, sizes, eta):
    if family == "binomial":
        return stats.binom.logpmf(values, sizes, expit(eta))
    mean = sizes * np.exp(eta)
    return stats.poisson.logpmf(values, mean) if family == "poisson" else stats.nbinom.logpmf(values, 4, 4 / (4 + mean))


@pytest.mark.parametrize("family", FAMILIES)
def test_likelihood_and_slopes(family):
    counted, eta = Measurements(FAMILIES[family], VALUES, SIZES), np.array([-1, 2, 0.3, -0.5, -4])
    np.testing.assert_allclose(
        jax.jit(Measurements.log_probability)(counted, eta), log_probability(family, VALUES, SIZES, eta)
    )
    down, here, up = (log_probability(family, VALUES, SIZES, eta + step) for step in (-1e-3, 0, 1e-3))
    expected = (up - down) / 2e-3, (2 * here - up - down) / 1e-6
    np.testing.assert_allclose(jax.jit(FAMILIES[family]._slopes)(VALUES, eta, SIZES), expected, rtol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_distribution_moments_and_draws(family):
    own, mean, counts = FAMILIES[family], 8 * np.exp(0.3), np.arange(-1, 10.5, 0.5)
    exact = {
        "binomial": stats.binom(8, expit(0.3)),
        "poisson": stats.poisson(mean),
        "negative_binomial": stats.nbinom(4, 4 / (4 + mean)),
    }[family]
    np.testing.assert_allclose(own.cdf(counts, 0.3, 8), exact.cdf(counts), rtol=1e-9)
    np.testing.assert_allclose(own.moments(0.3, 8), exact.stats())
    np.testing.assert_allclose(own.distribution(jnp.array(0.3), 8).log_prob(3), exact.logpmf(3))
    drawn = own.draw(np.random.default_rng(0), np.full(20_000, 0.3), 8)
    np.testing.assert_allclose((drawn[:, None] <= counts).mean(axis=0), exact.cdf(counts), atol=0.015)


@pytest.mark.parametrize("scale", [1e-3, 0.1, 30])
def test_tilted_moments_with_two_peaks(scale):
    """A Cauchy likelihood has a narrow peak at the value, and the normal factor a broad one at zero."""
    values = np.array([0, 2, 4, 6, 9, 60.0])
    measured = Measurements(Custom(lambda eta: dist.Cauchy(eta, scale)), values, np.ones(6))
    found = jax.jit(Measurements.tilted)(measured, np.zeros(6), np.ones(6))
    eta = np.linspace(-10, 12, 220_001)[:, None]
    density = stats.cauchy.pdf(values, eta, scale) * stats.norm.pdf(eta)
    mean = (density * eta).sum(axis=0) / density.sum(axis=0)
    np.testing.assert_allclose(found.log_probability, np.log(density.sum(axis=0) * 1e-4), atol=1e-4)
    np.testing.assert_allclose(found.mean, mean, atol=1e-4)
    np.testing.assert_allclose(
        found.variance, (density * (eta - mean) ** 2).sum(axis=0) / density.sum(axis=0), rtol=1e-3
    )


@pytest.mark.parametrize("family", [*FAMILIES, "custom"])
def test_tilted_moments_against_a_fine_grid(family):
    own = FAMILIES.get(family) or Custom(lambda eta, exposure: dist.Poisson(exposure * jnp.exp(eta)))
    family = family.replace("custom", "poisson")
    means, variances = np.array([1, -3, 0, 2, 0.5]), np.array([4, 2, 1e-3, 3, 1])
    found = jax.jit(Measurements.tilted)(Measurements(own, VALUES, SIZES), means, variances)
    eta = np.linspace(-20, 16, 72_001)[:, None]
    density = np.exp(log_probability(family, VALUES, SIZES, eta)) * stats.norm.pdf(eta, means, variances**0.5)
    total = integrate.trapezoid(density, eta, axis=0)
    mean = integrate.trapezoid(density * eta, eta, axis=0) / total
    second, third = (integrate.trapezoid(density * (eta - mean) ** k, eta, axis=0) / total for k in (2, 3))
    np.testing.assert_allclose(found.log_probability, np.log(total), atol=1e-4)
    np.testing.assert_allclose((found.mean - mean) / second**0.5, 0, atol=1e-3)
    np.testing.assert_allclose(found.variance, second, rtol=2e-3)
    np.testing.assert_allclose((found.third - third) / second**1.5, 0, atol=1e-2)
