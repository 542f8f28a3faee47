"""Likelihoods of a user's own, against draws from the prior that are weighted by SciPy's densities."""

from functools import cache

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import jaxgeo as jg
from jaxgeo.likelihoods import Custom, Likelihood, parameter

SITES = np.random.default_rng(3).uniform(0, 4, (11, 2))
TABLE = pd.DataFrame(SITES, columns=["x", "y"]).assign(
    z=[0.3, -0.5, 4.5, 0.2, 0.9, -0.4, 0.1, -2.5, 0.5, 0.0, 1.0],  # two values may be outliers, or the field's own
    mass=[0.5, 1.1, 4.0, 0.8, 2.0, 0.4, 1.0, 0.3, 1.5, 0.9, 3.0],
    k=[0, 3, 9, 1, 2, 0, 1, 0, 4, 1, 2],
    e=[0, 0.5, 1, 0, 0.2, 0, 0.8, 0, 0, 0.3, 0],
)
KNOWN, NEW = TABLE[:8], TABLE[8:]
PRIORS = {"beta": dist.Normal(0, 1), "sigma2": dist.Gamma(3, 2), "phi": 0.7}
CAUCHY = Custom(lambda eta, scale: dist.Cauchy(eta, scale))


class Gamma(Likelihood):
    shape: float = parameter(default=2.0)
    link = "log"
    log_concave = True

    def distribution(self, eta, size):
        return dist.Gamma(self.shape, self.shape / jnp.exp(eta))


CALLS = {
    "cauchy": {"formula": "z ~ 1", "family": CAUCHY, "priors": PRIORS | {"scale": dist.Gamma(8, 16)}},
    "gamma": {"formula": "mass ~ 1", "family": Gamma(), "priors": PRIORS | {"shape": dist.Gamma(8, 4)}},
    "errors": {"formula": "k ~ 1", "family": "poisson", "priors": PRIORS, "error_variance": "e"},
}
each = pytest.mark.parametrize("name", CALLS)


@cache
def truth(name):
    """Draws of the parameters and of η, each row's distribution and density, and the weights of the known rows."""
    random, count = np.random.default_rng(0), 2_000_000
    drawn = {"beta[Intercept]": random.normal(size=count), "sigma2": random.gamma(3, 1 / 2, count)}
    field = random.normal(size=(count, 11)) @ np.linalg.cholesky(np.exp(-0.7 * cdist(SITES, SITES))).T
    eta = drawn["beta[Intercept]"][:, None] + np.sqrt(drawn["sigma2"])[:, None] * field
    if name == "cauchy":
        drawn["scale"] = random.gamma(8, 1 / 16, count)
        given = stats.cauchy(eta, drawn["scale"][:, None])
    elif name == "gamma":
        drawn["shape"] = random.gamma(8, 1 / 4, count)
        given = stats.gamma(drawn["shape"][:, None], scale=np.exp(eta) / drawn["shape"][:, None])
    else:
        given = stats.poisson(np.exp(eta + random.normal(size=eta.shape) * np.sqrt(TABLE["e"].to_numpy())))
    values = TABLE[CALLS[name]["formula"].split()[0]].to_numpy()
    densities = given.pmf(values) if name == "errors" else given.pdf(values)
    weights = densities[:, :8].prod(axis=1)
    return drawn, eta, given.cdf(values), densities, weights / weights.sum()


@cache
def fitted(name):
    """An outlier's η has a second mode, which the chains visit seldom, so the Cauchy fit needs more draws."""
    return jg.regression.fit(data=KNOWN, **CALLS[name], target_ess=9000 if name == "cauchy" else 3000)


def moments(values, weights):
    return (mean := weights @ values), np.sqrt(weights @ values**2 - mean**2)


@pytest.mark.study(but="cauchy")
@each
def test_the_posterior_and_the_map(name):
    (drawn, eta, *_, weights), fit = truth(name), fitted(name)
    assert 1 / (weights**2).sum() > 3000 and set(fit.summary().index) == set(drawn)
    mean, sd = moments(np.column_stack(list(drawn.values())), weights)
    np.testing.assert_allclose((fit.summary()["mean"][list(drawn)] - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(fit.summary()["sd"][list(drawn)], sd, rtol=0.1)
    (mean, sd), result = moments(eta, weights), fit.predict(TABLE, scale="link", exceed=[2])
    np.testing.assert_allclose((result["prediction"] - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(result["sd"], sd, rtol=0.07)
    np.testing.assert_allclose(result["exceedance_2"], weights @ (eta > 2), atol=0.035)
    np.testing.assert_allclose(fit.simulate(TABLE, 1000, scale="link").std("draw"), sd, rtol=0.12)


@pytest.mark.study(but="cauchy")
@each
@pytest.mark.filterwarnings("ignore:The mean is unstable")
def test_new_and_held_out_values(name):
    (_, _, below, densities, weights), fit = truth(name), fitted(name)
    table = fit.validate(NEW)
    np.testing.assert_allclose(-table["log_score"], np.log(weights @ densities[:, 8:]), atol=0.06)
    if name != "errors":
        np.testing.assert_allclose(table["pit"], weights @ below[:, 8:], atol=0.025)
        value = table["observed"].to_numpy()
        drawn = fit.simulate(NEW, 1000, target="measurement")
        np.testing.assert_allclose((drawn <= value).mean("draw"), table["pit"], atol=0.06)
    exact = np.log(
        [
            densities[:, :8].prod(axis=1).sum() / np.delete(densities[:, :8], row, 1).prod(axis=1).sum()
            for row in range(8)
        ]
    )
    np.testing.assert_allclose(-fit.cross_validate()["log_score"], exact, atol=0.12)
    loo = az.loo(fit.idata, pointwise=True)
    np.testing.assert_allclose(loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i, exact, atol=0.12)


def test_the_mean_of_a_new_value_is_given_only_if_it_exists():
    fit = fitted("gamma")
    assert fit.predict(NEW).attrs["quantity"] == "level"
    np.testing.assert_allclose(
        fit.predict(NEW, target="measurement")["prediction"], fit.predict(NEW)["prediction"], rtol=0.01
    )
    with pytest.warns(jg.JaxgeoWarning, match="The mean is unstable"):
        result = fitted("cauchy").predict(NEW, target="measurement")
    np.testing.assert_array_equal(result["prediction"], result["median"])


def test_ordered_classes_have_a_mean_though_numpyro_knows_none():
    family = Custom(lambda eta, cuts: dist.OrderedLogistic(eta, cuts))
    fit = jg.regression.fit("I(minimum(k, 2)) ~ 1", KNOWN, family=family, priors=PRIORS | {"cuts": np.array([-1, 0.5])})
    eta = fit.simulate(NEW, 4000)
    expected = (expit(eta + 1) + expit(eta - 0.5)).mean("draw")
    np.testing.assert_allclose(fit.predict(NEW, target="measurement")["prediction"], expected, atol=0.05)


def test_zeros_that_have_no_most_likely_eta_do_not_set_the_scale(x64):
    family = Custom(lambda eta: dist.ZeroInflatedPoisson(0.5, jnp.exp(eta)))
    counts, ones = TABLE["k"].to_numpy(float), np.ones(11)
    np.testing.assert_array_equal(family._directions(counts, ones), -1 * (counts == 0))
    assert family._linearised(counts, ones, ones[:, None], 0.0).variance == 2


@pytest.mark.parametrize("name", ["cauchy", "gamma"])
def test_saving_asks_for_the_code_and_checks_it(name, tmp_path):
    fitted(name).save(file := tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="family=<your"):
        jg.load(file)
    with pytest.raises(ValueError, match="computes other values"):
        jg.load(file, family=Custom(lambda eta, **parameters: dist.Laplace(eta, 3.0)))
    xr.testing.assert_identical(jg.load(file, family=CALLS[name]["family"]).predict(NEW), fitted(name).predict(NEW))


@pytest.mark.filterwarnings("ignore::jaxgeo.JaxgeoWarning")
def test_a_custom_poisson_is_the_built_in_one():
    own = Custom(lambda eta, exposure, **unused: dist.Poisson(exposure * jnp.exp(eta)), log_concave=True)
    options = {"priors": PRIORS, "exposure": "mass", "sampler": "laplace"}
    ours, theirs = (jg.regression.fit("k ~ 1", KNOWN, family=family, **options) for family in ("poisson", own))
    np.testing.assert_allclose(theirs.summary()["mean"], ours.summary()["mean"], atol=0.05)
    assert theirs.predict(NEW).attrs["quantity"] == "rate"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("z ~ 1", {"family": Gamma()}, r"z is outside the support of the Gamma likelihood in rows 1, 5.*\(-0.5\)"),
        ("z ~ 1", {"family": CAUCHY}, "'scale' has no default prior"),
        ("z ~ 1", {"family": CAUCHY, "priors": {"scale": 1, "scales": 1}}, "Did you mean 'scale'"),
        ("z ~ 1", {"family": CAUCHY, "priors": {"scale": 1}, "sampler": "laplace"}, "not known to be log-concave"),
        ("z ~ 1", {"family": CAUCHY, "priors": {"scale": 1}, "exposure": 2}, "exposure goes with"),
        ("z ~ 1", {"family": Custom(lambda eta, phi: dist.Normal(eta, phi)), "priors": {"phi": 1}}, "rename it"),
        ("z ~ 1", {"family": Custom(jnp.exp)}, "must give a NumPyro distribution"),
        ("I(x > 2) ~ x", {"family": Custom(lambda eta: dist.Bernoulli(logits=eta))}, "separates .* perfectly"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(ValueError, match=message):
        jg.regression.fit(formula, KNOWN, **options)
