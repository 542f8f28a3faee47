"""The density, distribution function, moments and gradients of each family, against SciPy and mpmath."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit

from jaxgeo import likelihoods as lk
from jaxgeo.core.numerics.incomplete_gamma_beta import beta_tails, gamma_tails
from jaxgeo.data.formulas.back_transform import Scale, TransformStep
from jaxgeo.likelihoods.additive import NormalErrors
from jaxgeo.likelihoods.censoring import CensoringLimits
from jaxgeo.likelihoods.measurements import Measurements
from jaxgeo.prediction.predictive.delta_product import log_of_product
from jaxgeo.prediction.predictive.distributions import Normals
from jaxgeo.prediction.predictive.new_values import NewValues

pytestmark = pytest.mark.usefixtures("x64")
ETA, AMOUNTS, COUNTS = 0.4, np.array([0.003, 0.2, 0.9, 2.5, 11]), np.array([0.0, 1, 4, 9, 12])


class Mixed:
    """A SciPy distribution, or with some probability a zero."""

    def __init__(self, zeros, other):
        self.zeros, self.other = zeros, other

    def logpdf(self, y):
        own = self.other.pmf(y) if hasattr(self.other, "pmf") else np.where(y > 0, self.other.pdf(y), 0)
        with np.errstate(divide="ignore"):
            return np.log(self.zeros * (y == 0) + (1 - self.zeros) * own)

    def cdf(self, y):
        return self.zeros * (y >= 0) + (1 - self.zeros) * self.other.cdf(y)

    def stats(self):
        mean, variance = self.other.stats()
        return (1 - self.zeros) * mean, (1 - self.zeros) * (variance + self.zeros * mean**2)


class Compound:
    """A Poisson number of gamma amounts, by summing every term."""

    def __init__(self, mean, dispersion, power, terms=400):
        number = np.arange(1, terms).reshape(-1, *[1] * max(np.ndim(mean), 1))
        self.events = mean ** (2 - power) / (dispersion * (2 - power))
        self.weights = stats.poisson.pmf(number, self.events)
        scale = dispersion * (power - 1) * mean ** (power - 1)
        self.sums = stats.gamma(number * (2 - power) / (power - 1), scale=scale)

    def logpdf(self, y):
        return np.where(y > 0, np.log((self.weights * self.sums.pdf(y + (y == 0))).sum(axis=0)), -self.events)

    def cdf(self, y):
        return np.exp(-self.events) * (y >= 0) + (self.weights * self.sums.cdf(y)).sum(axis=0)

    def stats(self):
        mean, variance = self.sums.stats()
        first = (self.weights * mean).sum()
        return first, (self.weights * (variance + mean**2)).sum() - first**2


def gamma(eta):
    return stats.gamma(1.7, scale=np.exp(eta) / 1.7)


def lognormal(eta):
    return stats.lognorm(0.8, scale=np.exp(eta - 0.32))


def inflated_counts(eta):
    return Mixed(0.3, stats.nbinom(2, 2 / (2 + 12 * np.exp(eta) / 0.7)))


# Each family, some of its values, and the same distribution from SciPy. The trials or exposure are 12.
CASES = {
    "gamma": (lk.Gamma(1.7), AMOUNTS, gamma),
    "lognormal": (lk.LogNormal(0.8), AMOUNTS, lognormal),
    "tweedie": (lk.Tweedie(1.3, 1.6), np.append(0, AMOUNTS[1:]), lambda eta: Compound(np.exp(eta), 1.3, 1.6)),
    "beta": (lk.Beta(6.0), AMOUNTS / 11.5, lambda eta: stats.beta(6 * expit(eta), 6 * expit(-eta))),
    "beta_binomial": (lk.BetaBinomial(0.25), COUNTS, lambda eta: stats.betabinom(12, 4 * expit(eta), 4 * expit(-eta))),
    "student_t": (lk.StudentT(0.5, 3.5), AMOUNTS - 1, lambda eta: stats.t(3.5, eta, 0.5)),
    "normal": (NormalErrors(2.0), AMOUNTS - 3, lambda eta: stats.norm(eta, 2**0.5)),
    "zip": (lk.ZeroInflatedPoisson(0.3), COUNTS, lambda eta: Mixed(0.3, stats.poisson(12 * np.exp(eta) / 0.7))),
    "zinb": (lk.ZeroInflatedNegativeBinomial(0.3, 0.5), COUNTS, inflated_counts),
}
each = pytest.mark.parametrize("name", CASES)


def log_density(exact, values):
    return exact.logpmf(values) if hasattr(exact, "logpmf") else exact.logpdf(values)


def check_against(family, values, eta, exact):
    size = 12.0 if family.takes else 1.0
    found = jax.jit(lambda own: (own.log_density(values, eta, size), own.cdf(values, eta, size)))(family)
    np.testing.assert_allclose(found, [log_density(exact, values), exact.cdf(values)], rtol=1e-8)
    np.testing.assert_allclose(family.moments(eta, size), exact.stats(), rtol=1e-8)
    drawn = family.draw(np.random.default_rng(0), np.multiply.outer(eta, np.ones(20_000)), size)
    np.testing.assert_allclose((drawn[:, None] <= values).mean(axis=0), exact.cdf(values), atol=0.015)


@each
def test_density_distribution_moments_and_draws(name):
    family, values, exact = CASES[name]
    check_against(family, values, ETA, exact(ETA))


@pytest.mark.parametrize(("family", "positive"), [(lk.DeltaGamma(1.7), gamma), (lk.DeltaLogNormal(0.8), lognormal)])
def test_the_same_of_a_delta_family(family, positive):
    check_against(family, np.append(0, AMOUNTS), np.array([-0.3, ETA]), Mixed(expit(0.3), positive(ETA)))


@each
def test_gradients_of_measured_and_censored_values(name):
    family, values, exact = CASES[name]
    limits = np.array(
        [[np.nan, np.nan], [-np.inf, values[1]], [values[1], values[2]], [np.nan] * 2, [values[3], np.inf]]
    )
    numbers, form = jax.tree.flatten(family)

    def levels(point):
        own = form.unflatten(list(point[1:]))
        sizes = np.full(5, 12.0 if family.takes else 1.0)
        return Measurements(own, values, sizes, 0.0, CensoringLimits.of(limits, values)).log_probability(point[0])

    point, below = np.array([ETA, *numbers]), exact(ETA).cdf(values)
    both = jax.jit(lambda point: (levels(point), jax.jacrev(levels)(point)))
    found, slopes = both(point)
    expected = log_density(exact(ETA), values)
    expected[[1, 2, 4]] = np.log([below[1], below[2] - below[1], 1 - below[3]])
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    differences = [(both(point + step)[0] - both(point - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(slopes.T, differences, rtol=1e-5, atol=1e-7)


def test_tweedie_series_with_very_many_or_very_few_terms():
    for value, dispersion, power in [(40.0, 0.02, 1.1), (1e-4, 9.0, 1.9), (3.0, 0.01, 1.95), (900.0, 12.0, 1.5)]:
        exact, values = Compound(1.05 * value, dispersion, power, 6000), np.array([value])
        family, eta = lk.Tweedie(dispersion, power), np.log(1.05 * value)
        found = jax.jit(lambda own, y, eta: (own.log_density(y, eta), own.cdf(y, eta)))(family, values, eta)
        np.testing.assert_allclose(found, [exact.logpdf(values), exact.cdf(values)], rtol=1e-5)


def test_far_tails_against_mpmath():
    shapes, others, logs = (
        np.array([0.05, 3.0, 900.0, 2.0]),
        np.array([4.0, 0.5, 700, 30]),
        np.array([-40, 6.5, 6, 3.0]),
    )
    with mpmath.workdps(1500):
        lower = [mpmath.gammainc(a, 0, mpmath.exp(x), regularized=True) for a, x in zip(shapes, logs, strict=True)]
        shares = [1 / (1 + mpmath.exp(-x)) for x in logs]
        beta = [mpmath.betainc(a, b, 0, x, regularized=True) for a, b, x in zip(shapes, others, shares, strict=True)]
        for exact, found in [(lower, gamma_tails(shapes, logs)), (beta, beta_tails(shapes, others, logs))]:
            expected = [[float(mpmath.log(x)) for x in exact], [float(mpmath.log(1 - x)) for x in exact]]
            np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("name", ["normal", "gamma", "student_t"])
def test_tilted_moments_of_censored_values(name):
    family, values, exact = CASES[name]
    limits = np.array(
        [[np.nan, np.nan], [-np.inf, values[1]], [values[1], values[2]], [np.nan] * 2, [values[3], np.inf]]
    )
    measured = Measurements(family, values, np.ones(5), 0.3, CensoringLimits.of(limits, values))
    found = jax.jit(Measurements.tilted)(measured, np.full(5, 0.5), np.full(5, 1.5))
    eta = np.linspace(-12, 12, 24_001)[:, None]
    given = exact(eta + 0.3)
    levels = np.where(np.isnan(limits[:, 0]), given.pdf(values), given.cdf(limits[:, 1]) - given.cdf(limits[:, 0]))
    density = levels * stats.norm.pdf(eta, 0.5, 1.5**0.5) * 1e-3
    mean = (density * eta).sum(axis=0) / density.sum(axis=0)
    central = [(density * (eta - mean) ** power).sum(axis=0) / density.sum(axis=0) for power in (2, 3)]
    np.testing.assert_allclose(found, [np.log(density.sum(axis=0)), mean, *central], atol=2e-4)


@pytest.mark.parametrize("name", [name for name in CASES if name != "normal"])
def test_a_new_value_against_a_fine_grid(name):
    """η is normal, with a small sd at the first place and a large one at the second."""
    family, values, exact = CASES[name]
    sds, link = np.array([0.05, 0.9]), Scale("", () if family.link == "identity" else (TransformStep(family.link),))
    of_eta, plain = Normals.of(np.full((2, 1), ETA), sds[:, None] ** 2), [Scale("")]
    sizes = np.full(2, 12.0 if family.takes else 1.0)
    found = NewValues(of_eta.ask, families=[family._for_predicting()], link=link, sizes=sizes)
    scores = np.linspace(-6, 6, 121)[:, None]
    weights = stats.norm.pdf(scores[:, 0]) / 10
    quantiles = found.quantile(probabilities := np.array([0.025, 0.5, 0.975]), plain)[:, 0]
    scored = found.scores(np.full((2, 1), values[2]), plain)
    for place, sd in enumerate(sds):
        given = exact(ETA + sd * scores)
        np.testing.assert_allclose(found.cdf(values, plain)[place, 0], weights @ given.cdf(values), atol=1.5e-3)
        assert (weights @ given.cdf(quantiles[place]) > probabilities - 1.5e-3).all()
        assert (weights @ given.cdf(quantiles[place] - 1e-9) < probabilities + 1.5e-3).all()
        density = weights @ np.exp(log_density(given, values[2:3]))
        np.testing.assert_allclose(scored["log_score"][place], -np.log(density), atol=1e-3)
        if name != "tweedie":  # whose series would take long here
            grid = np.arange(900.0) if family._is_discrete else values[2] + np.sinh(np.linspace(-6, 6, 2000))
            squares = (weights @ given.cdf(grid) - (grid >= values[2])) ** 2
            crps = squares.sum() if family._is_discrete else integrate.trapezoid(squares, grid)
            np.testing.assert_allclose(scored["crps"][place], crps, rtol=0.02)


def test_a_probability_times_a_mean():
    odds, means = np.array([[-4, 9.0], [0, 1], [3, 4], [0, 0.01]]), np.array([[1, 0.5], [1, 0.01], [0, 0.04], [2, 1]])
    found = log_of_product(*(Normals.of(x[:, :1], x[:, 1:]) for x in (odds, means)))
    random, scales = np.random.default_rng(0), [Scale("", (TransformStep("log"),))]
    first, second = (random.normal(x[:, 0], x[:, 1] ** 0.5, (1_000_000, 4)) for x in (odds, means))
    products, probabilities = expit(first) * np.exp(second), np.array([0.025, 0.25, 0.5, 0.975])
    np.testing.assert_allclose(np.squeeze(found.moments(scales)), [products.mean(0), products.std(0)], rtol=0.02)
    below = (products[..., None] < found.quantile(probabilities, scales)[:, 0]).mean(axis=0)
    np.testing.assert_allclose(below, np.tile(probabilities, (4, 1)), atol=0.01)
