"""The interpolated marginal likelihood, against quadrature of the exact one, NUTS, and the exact sampler of counts."""

import math
from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit, softmax

import jaxgeo as jg
from jaxgeo.core.messages import hushed
from jaxgeo.core.progress import SilentBar
from jaxgeo.inference.adaptive_design import (
    EvaluationBudget,
    ExactValues,
    Interpolated,
    PriorAtPositions,
    VarianceScaling,
    interpolate,
)
from jaxgeo.regression import interpolating


def simulated(count, seed=0):
    random = np.random.default_rng(seed)
    sites, u = random.uniform(0, 10, (count, 2)), random.normal(size=count)
    eta = u / 2 + np.linalg.cholesky(np.exp(-cdist(sites, sites) / 2)) @ random.normal(size=count)
    columns = {"z": eta + random.normal(0, 0.4, count), "noise": random.normal(size=count)}
    columns |= {"count": random.poisson(np.exp(eta + 0.5)), "present": random.binomial(1, expit(1.5 * eta))}
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "u": u, **columns}).eval("slope = z + x")


TABLE = simulated(60)


def assert_same_posterior(found, wanted, slack=0.0):
    """The share of the draws below each of the other's quantiles, within 4.5 Monte Carlo errors."""
    sizes = [np.nan_to_num(fit.summary()["ess"].min(), nan=2000) for fit in (found, wanted)]
    shares = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    allowed = 4.5 * np.sqrt(shares * (1 - shares) * sum(1 / size for size in sizes)) + slack
    for name, draws in wanted.draws.items():
        for own, other in zip(
            *(x.reshape(math.prod(x.shape[:2]), -1).T for x in (found.draws[name], draws)), strict=True
        ):
            if np.ptp(other):
                assert (abs((own[:, None] < np.quantile(other, shares)).mean(axis=0) - shares) < allowed).all(), name


@pytest.mark.study(but="wide")
@pytest.mark.parametrize("formula", ["z ~ u", "noise ~ u", "slope ~ u"], ids=["skewed", "wide", "against a bound"])
def test_hard_posteriors_match_nuts(formula):
    with hushed():
        found = jg.regression.fit(formula, TABLE, sampler="interpolated", target_ess=4000)
        wanted = jg.regression.fit(formula, TABLE, sampler="nuts", target_ess=1500)
    assert "interpolated from" in repr(found) and "with an error of 0.0" in repr(found)
    assert_same_posterior(found, wanted)


def test_a_normal_prior_of_the_trend_and_known_errors_match_the_exact_sampler():
    options = {"priors": {"beta": dist.Normal(1, 0.3)}, "error_variance": "error", "target_ess": 3000}
    table = TABLE.assign(error=np.linspace(0, 0.3, 60))
    fits = [jg.regression.fit("z ~ u", table, sampler=own, **options) for own in ("interpolated", "independence")]
    assert "interpolated" in fits[0].sampler
    assert_same_posterior(*fits)


@pytest.mark.study
def test_a_range_with_two_modes_matches_nuts():
    """A prior with two bumps, which the data hardly tell apart."""
    bumps = dist.MixtureSameFamily(dist.Categorical(np.array([0.5, 0.5])), dist.LogNormal(np.log([0.25, 1.0]), 0.3))
    options = {"priors": {"phi": bumps}, "target_ess": 600}
    found, wanted = (jg.regression.fit("z ~ u", TABLE, sampler=own, **options) for own in ("interpolated", "nuts"))
    counts = np.histogram(np.log(found.draws["phi"]), np.log([0.2, 0.32, 0.4, 0.63, 0.8, 1.25]))[0][::2]
    assert "interpolated" in found.sampler and counts[1] < counts[::2].min()
    assert_same_posterior(found, wanted)


class Known:
    """A likelihood with two modes, or a rough one, under a normal prior."""

    scaling = VarianceScaling.none(2)

    def __init__(self, roughness=0.0):
        self.roughness = roughness

    def locate(self, positions):
        return PriorAtPositions(stats.norm(0, 3).logpdf(positions).sum(axis=1), positions)

    def evaluate(self, positions):
        a, b = positions.T
        level = np.logaddexp(-2 * (a - 1.5) ** 2, -1 - 2 * (a + 1.5) ** 2) - 5 * (b - a**2 / 4) ** 2
        return ExactValues(np.column_stack([level + self.roughness * np.sin(1000 * a), 0 * a]))


def test_a_likelihood_with_two_modes_is_interpolated():
    random, known = np.random.default_rng(0), Known()
    found = interpolate(
        known, 1.3 * random.normal(size=(14, 2)), EvaluationBudget(8, 12, 150, 0.1), random, SilentBar()
    )
    lattice = np.stack(np.meshgrid(*[np.linspace(-6, 6, 200)] * 2), axis=-1).reshape(-1, 2)
    levels = found.surrogate.trusted(lattice), known.evaluate(lattice).columns[:, 0]
    ours, exact = (softmax(level + known.locate(lattice).log_prior) for level in levels)
    assert found.error < 0.1 and np.abs(ours - exact).sum() / 2 < 0.03


class Sharp:
    """A normal likelihood that is known by its slopes. A unit of the position is `unit` in the features."""

    scaling = VarianceScaling.none(2)
    mode, precision = np.array([0.2, -1.5]), np.array([[1.7, 0.2], [0.2, 0.9]])

    def __init__(self, unit):
        self.unit, self.random = unit, np.random.default_rng(1)

    def locate(self, positions):
        return PriorAtPositions(stats.norm(0, 3).logpdf(self.unit * positions).sum(axis=1), self.unit * positions)

    def evaluate(self, positions):
        slopes = (self.mode - positions) @ self.precision + self.random.normal(0, 0.05, positions.shape)
        return ExactValues(0 * positions, slopes)


@pytest.mark.parametrize("unit", [0.2, 0.02, 0.002])
def test_slopes_give_the_posterior_however_narrow_it_is(unit):
    first = 1.3 * np.vstack([np.eye(2), -np.eye(2)])
    found = interpolate(Sharp(unit), first, EvaluationBudget(2, 2, 26, 0.25), np.random.default_rng(0), SilentBar())
    assert found.error < 0.25 and found.evaluations <= 10
    np.testing.assert_allclose(found.draws.mean(axis=0), Sharp.mode, atol=0.25)
    np.testing.assert_allclose(found.draws.var(axis=0), np.diagonal(np.linalg.inv(Sharp.precision)), rtol=0.35)


def test_an_interpolant_that_cannot_be_trusted_gives_way_to_the_exact_sampler(monkeypatch):
    random = np.random.default_rng(0)
    assert (
        interpolate(
            Known(0.5), random.normal(size=(14, 2)), EvaluationBudget(8, 12, 60, 0.1), random, SilentBar()
        ).error
        > 0.15
    )
    monkeypatch.setattr(interpolating, "_TOLERANCE", 1e-9)
    assert jg.regression.fit("z ~ u", TABLE, sampler="interpolated").sampler == "independence Metropolis"


@pytest.mark.parametrize(("error", "kept"), [(0.6, True), (2.0, False), (np.inf, False)])
def test_a_rough_interpolant_is_reported_where_the_exact_sampler_is_avoided(monkeypatch, error, kept):
    found = Interpolated(None, None, None, 582, error)
    monkeypatch.setattr(interpolating, "interpolate", lambda *arguments: found)
    monkeypatch.setattr(interpolating, "_compile_chains", lambda *arguments: None)
    schedule = SimpleNamespace(random=np.random.default_rng, progress=False)
    with pytest.warns(jg.ConvergenceWarning, match="intervals are rough"):
        assert (interpolating.from_values(Known(0.5), None, 300, schedule, leniently=True) is found) == kept
    assert interpolating.from_values(Known(0.5), None, 300, schedule) is None


def test_a_checkpoint_resumes_either_sampler(tmp_path):
    table, options = simulated(100), {"draws": 300, "chains": 2}
    with hushed():
        for sampler, words in (("auto", "interpolated"), ("independence", "Metropolis")):
            whole = jg.regression.fit("z ~ u", table, sampler=sampler, **options)
            jg.regression.fit("z ~ u", table, sampler=sampler, checkpoint=tmp_path / sampler, **options | {"draws": 50})
            resumed = jg.regression.fit("z ~ u", table, checkpoint=tmp_path / sampler, **options)
            assert words in resumed.sampler and resumed.sampler == whole.sampler
            np.testing.assert_array_equal(resumed.draws["phi"], whole.draws["phi"])


@pytest.mark.study(but="binomial")
@pytest.mark.parametrize(("response", "family"), [("count", "poisson"), ("present", "binomial")])
def test_counts_match_the_exact_sampler(response, family):
    def fitted(**options):
        priors = {"sigma2": dist.InverseGamma(3, 3)}
        return jg.regression.fit(f"{response} ~ u", TABLE, family=family, priors=priors, **options)

    exact, dense = fitted(target_ess=2000), fitted(sampler="interpolated", target_ess=2000)
    assert "interpolated" in dense.sampler and dense.sampled_effects is None
    assert_same_posterior(dense, exact, slack=0.01)
    etas = [fit.effects + fit.draws["beta"][..., :1] for fit in (dense, exact)]
    means, sds = np.array([(eta.mean(axis=(0, 1)), eta.std(axis=(0, 1))) for eta in etas]).swapaxes(0, 1)
    assert abs((means[0] - means[1]) / sds[1]).max() < 0.15 and abs(sds[0] / sds[1] - 1).max() < 0.12
    if family == "poisson":
        assert_same_posterior(fitted(neighbors=15), exact, slack=0.04)
