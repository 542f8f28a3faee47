"""The samplers of a regression with a normal response."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats
from scipy.spatial.distance import cdist

import jaxgeo as jg
from jaxgeo.regression import Metropolis

PRIORS = {"sigma2": dist.InverseGamma(3, 2), "tau2": dist.InverseGamma(3, 0.5), "phi": dist.Uniform(0.1, 2)}


def fit(*arguments, **options):
    return jg.regression.fit(*arguments, progress=False, **options)


@pytest.fixture(scope="module")
def quadrature(field):
    """Posterior means of β₀, β₁, σ², τ² and φ by a product rule."""
    design, values = np.column_stack([np.ones(40), field["u"]]), field["z"].to_numpy()
    sigma2, tau2 = (x.ravel() for x in np.meshgrid(np.geomspace(0.05, 30, 50), np.geomspace(0.01, 5, 50)))
    prior = stats.invgamma(3, scale=2).pdf(sigma2) * stats.invgamma(3, scale=0.5).pdf(tau2) * sigma2 * tau2
    total, mass = 0, 0
    for node, weight in zip(*np.polynomial.legendre.leggauss(30), strict=True):
        phi = 1.05 + 0.95 * node
        spectrum, vectors = np.linalg.eigh(np.exp(-phi * cdist(field[["x", "y"]], field[["x", "y"]])))
        x, y, variances = vectors.T @ design, vectors.T @ values, np.outer(sigma2, spectrum) + tau2[:, None]
        information = np.einsum("ia,gi,ib->gab", x, 1 / variances, x)
        beta = np.linalg.solve(information, ((y / variances) @ x)[..., None])[..., 0]
        deviance = (np.log(variances) + (y - beta @ x.T) ** 2 / variances).sum(1) + np.linalg.slogdet(information)[1]
        density = weight * prior * np.exp(-deviance / 2)
        total, mass = (
            total + density @ np.column_stack([beta, sigma2, tau2, 0 * tau2 + phi]),
            mass + density.sum(),
        )
    return total / mass


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sampler": "nuts"},
        {"sampler": "metropolis"},
        {
            "sampler": Metropolis(
                beta="metropolis", order=["phi", ("tau2", "sigma2"), "beta"], tuning={"beta": [0.2, 0.02]}
            )
        },
        {"priors": PRIORS | {"beta": dist.Laplace(0, 1e4)}},
    ],
    ids=["default", "nuts", "gibbs beta", "metropolis beta", "sampled beta"],
)
def test_samplers_agree_with_quadrature(field, quadrature, options):
    summary = fit("z ~ u", field, **{"priors": PRIORS} | options).summary()
    assert list(summary.index) == ["beta[Intercept]", "beta[u]", "sigma2", "tau2", "phi"]
    assert list(summary.columns) == ["mean", "sd", "q025", "q500", "q975", "ess", "rhat"]
    assert summary["ess"].min() >= 1000
    assert (np.abs(summary["mean"] - quadrature) < 4 * summary["sd"] / np.sqrt(summary["ess"])).all()


def test_the_public_model_runs_under_plain_numpyro(x64, field, quadrature):
    mcmc = MCMC(NUTS(jg.regression.model), num_warmup=300, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0), *jg.regression.prepare("z ~ u", field, priors=PRIORS))
    draws = np.column_stack([mcmc.get_samples()[name] for name in ("beta", "sigma2", "tau2", "phi")])
    assert (np.abs(draws.mean(axis=0) - quadrature) < 0.15 * draws.std(axis=0)).all()


def test_model_1_is_the_conjugate_linear_model(field):
    draws = fit("z ~ 1", field, model=1, priors={"tau2": dist.InverseGamma(2, 1)}, target_ess=4000).draws
    exact = stats.invgamma(2 + 39 / 2, scale=1 + 39 * field["z"].var() / 2)
    assert stats.kstest(draws["tau2"].ravel()[::8], exact.cdf).pvalue > 0.01


@pytest.mark.parametrize("prior", [dist.Normal(3, 0.5), dist.MultivariateNormal(np.array([3.0]), np.array([[0.25]]))])
def test_a_normal_prior_on_beta(field, prior):
    row = fit("z ~ 1", field, model=1, priors={"tau2": 10.0, "beta": prior}).summary().iloc[0]
    assert row["mean"] == pytest.approx((3 + field["z"].mean()) / 2, abs=0.02)
    assert row["sd"] == pytest.approx(8**-0.5, rel=0.05)


def test_half_cauchy_is_on_the_standard_deviation():
    expected = stats.halfcauchy(scale=2).logpdf(3) - np.log(2 * 3)
    assert jg.regression.half_cauchy(2.0).log_prob(9.0) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"model": 2}, ["sigma2", "phi"]),
        ({"priors": {"sigma2": jg.regression.half_cauchy(1), "phi": 0.5}}, ["sigma2", "tau2"]),
        ({"model": 4}, ["K[z]", "K[w]", "Psi[z]", "Psi[w]", "phi"]),
        (
            {"model": 5, "priors": {"Psi": [0.2, dist.Exponential(5)]}},
            ["K[z, z]", "K[w, z]", "K[w, w]", "Psi[w]", "phi"],
        ),
        ({"model": 7, "priors": {"K": 1.0}}, ["Psi[z, z]", "Psi[w, z]", "Psi[w, w]", "phi[z]", "phi[w]"]),
    ],
)
def test_structures_and_fixed_values(field, options, rows):
    assert list(fit(["z ~ u", "w ~ 1"], field, **options).summary().index[3:]) == rows


@pytest.mark.study
def test_smoothness_is_learnt():
    random = np.random.default_rng(0)
    x = np.sort(random.uniform(0, 20, 70))
    lags = np.abs(x[:, None] - x)
    z = np.linalg.cholesky((1 + lags) * np.exp(-lags) + 1e-4 * np.eye(70)) @ random.normal(size=70)
    row = (
        fit("z ~ 1", {"x": x, "z": z}, "x", correlation="matern", priors={"nu": dist.Uniform(0, 4)}).summary().loc["nu"]
    )
    assert 0.8 < row["q025"] < 1.5 < row["q975"]


@pytest.mark.study
def test_three_responses_recover_their_correlations(field):
    data = field.assign(v=field["w"] + np.random.default_rng(0).normal(0, 0.2, 40))
    correlations = fit(["z ~ u", "w ~ 1", "v ~ 1"], data, model=5).cross_correlation()
    assert correlations.loc["K[v, w]", "q025"] > 0.8 and correlations.loc["K[w, z]", "q500"] < 0


def test_a_prior_far_from_the_data_is_found(field):
    priors = PRIORS | {"sigma2": dist.LogNormal(15, 0.01), "tau2": dist.Uniform(100, 101)}
    assert np.log(fit("z ~ u", field, priors=priors).draws["sigma2"]).mean() == pytest.approx(15, abs=0.01)


def test_starting_values_and_tuning_are_obeyed(field):
    sampler = Metropolis(tuning={"phi": 1e-12})
    with pytest.warns(jg.ConvergenceWarning, match="not converged for .*phi.*Raise draws"):
        result = fit("z ~ u", field, priors=PRIORS, sampler=sampler, start={"phi": 1.7}, warmup=20, draws=30)
    np.testing.assert_allclose(result.draws["phi"], 1.7, atol=1e-4)


def test_seeds_and_thinning(field):
    first, again, other = (fit("z ~ u", field, priors=PRIORS, draws=600, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.draws["beta"], again.draws["beta"])
    assert not np.array_equal(first.draws["phi"], other.draws["phi"])
    thinned = fit("z ~ u", field, priors=PRIORS, draws=300, thin=2, seed=1)
    np.testing.assert_array_equal(thinned.draws["phi"], first.thin(2, burn=1).draws["phi"])
