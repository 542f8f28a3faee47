"""Fits of each family, and of censored values, against NUTS on a model that is written apart from jaxgeo's."""

from functools import cache

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import jaxgeo as jg
from jaxgeo import likelihoods as lk
from jaxgeo.data.formulas.back_transform import Scale, TransformStep
from jaxgeo.likelihoods.additive import NormalErrors
from jaxgeo.prediction.predictive.delta_product import log_of_product
from jaxgeo.prediction.predictive.distributions import Normals
from tests.surveys import anywhere

SITES, KNOWN, LIMIT = anywhere(72, (8, 8)), 60, 0.2
ROOT = np.linalg.cholesky(np.exp(-0.4 * cdist(SITES, SITES)))
FIELD = {"beta": dist.Normal(0, 1), "sigma2": dist.Gamma(4, 5), "phi": 0.4}
# The true family, and the priors of its parameters.
CASES = {
    "gamma": (lk.Gamma(3.0), {"shape": dist.Gamma(6, 2)}),
    "lognormal": (lk.LogNormal(0.5), {"sdlog": dist.Gamma(6, 12)}),
    "tweedie": (lk.Tweedie(1.5, 1.4), {"dispersion": dist.Gamma(6, 4), "power": dist.Uniform(1.2, 1.8)}),
    "beta": (lk.Beta(12.0), {"precision": dist.Gamma(6, 0.5)}),
    "beta_binomial": (lk.BetaBinomial(0.15), {"dispersion": dist.Gamma(3, 20)}),
    "student_t": (lk.StudentT(0.4, 3.0), {"scale": dist.Gamma(8, 20), "df": dist.Uniform(2.5, 8)}),
    "zero_inflated_poisson": (lk.ZeroInflatedPoisson(0.25), {"inflation": dist.Beta(2, 6)}),
    "zero_inflated_negative_binomial": (
        lk.ZeroInflatedNegativeBinomial(0.25, 0.3),
        {"inflation": dist.Beta(2, 6), "dispersion": dist.Gamma(3, 10)},
    ),
    "gaussian": (NormalErrors(0.3), {"tau2": dist.Gamma(6, 20)}),  # censored below the LIMIT
}


@cache
def survey(name):
    random, family = np.random.default_rng(5), CASES[name][0]
    values = family.draw(random, 0.3 + 0.9 * ROOT @ random.normal(size=len(SITES)), 8.0 if family.takes else 1.0)
    table = pd.DataFrame(SITES, columns=["x", "y"]).assign(z=values)
    return table.assign(z=values.clip(LIMIT), below=values < LIMIT) if name == "gaussian" else table


@cache
def fitted(name):
    family, priors = CASES[name]
    options = {"censored": "below"} if name == "gaussian" else {family.takes: 8} if family.takes else {}
    data = survey(name)[:KNOWN]
    return jg.regression.fit("z ~ 1", data, family=name, priors=FIELD | priors, sampler="interpolated", **options)


@cache
def by_nuts(name):
    """Draws of the parameters, and of η at all the sites. The densities are tested elsewhere."""
    (family, priors), data = CASES[name], survey(name)[:KNOWN]

    def model():
        own = type(family)(**{key: numpyro.sample(key, prior) for key, prior in priors.items()})
        field = jnp.sqrt(numpyro.sample("sigma2", FIELD["sigma2"])) * ROOT
        white = numpyro.sample("white", dist.Normal().expand([len(SITES)]))
        eta = numpyro.deterministic("eta", numpyro.sample("beta[Intercept]", FIELD["beta"]) + field @ white)[:KNOWN]
        levels = own.log_density(data["z"].to_numpy(), eta, 8.0 if family.takes else 1.0)
        if name == "gaussian":
            levels = jnp.where(data["below"].to_numpy(), jax.scipy.stats.norm.logcdf(LIMIT, eta, own.tau2**0.5), levels)
        numpyro.factor("data", levels.sum())

    with jax.enable_x64(True):
        chain = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
        chain.run(jax.random.key(0))
        return jax.device_get(chain.get_samples())


def cases(names, usual):
    """Those that are not `usual` are studies."""
    return pytest.mark.parametrize(
        "name", [pytest.param(x, marks=[pytest.mark.study] * (x not in usual)) for x in names]
    )


@pytest.mark.slow
@cases(CASES, usual=["student_t", "gaussian"])
def test_the_posterior_is_that_of_nuts(name):
    fit, draws = fitted(name), by_nuts(name)
    assert "interpolated from" in repr(fit)
    for label, row in fit.summary().iterrows():
        assert abs(row["mean"] - draws[label].mean()) < 0.2 * row["sd"], label
        assert row["sd"] == pytest.approx(draws[label].std(), rel=0.15), label


@pytest.mark.slow
@cases(["tweedie", "student_t", "gaussian"], usual=["student_t", "gaussian"])
def test_predictions_are_those_of_nuts(name):
    fit, draws, new = fitted(name), by_nuts(name), survey(name)[KNOWN:]
    family, random = CASES[name][0], np.random.default_rng(0)
    family = family._at({key: np.tile(draws[key], 10)[:, None] for key in CASES[name][1]})
    values = family.draw(random, np.tile(draws["eta"][:, KNOWN:], (10, 1)))
    result = fit.predict(new, 0.8, target="measurement", exceed=[1])
    np.testing.assert_allclose((result["prediction"] - values.mean(axis=0)) / result["sd"], 0, atol=0.08)
    np.testing.assert_allclose((values <= result["upper"].to_numpy()).mean(axis=0), 0.9, atol=0.02)
    np.testing.assert_allclose(result["exceedance_1"], (values > 1).mean(axis=0), atol=0.03)
    drawn = fit.simulate(new, 2000, target="measurement")
    np.testing.assert_allclose((drawn > 1).mean("draw"), (values > 1).mean(axis=0), atol=0.05)


@pytest.mark.slow
@cases(CASES, usual=["tweedie", "student_t", "gaussian"])
def test_the_verbs_agree_with_one_another(name, tmp_path):
    fit, new = fitted(name), survey(name)[KNOWN:]
    mean, value = fit.predict(new, target="signal"), fit.predict(new, target="measurement", exceed=[0.5])
    trials = 8 if CASES[name][0].takes else 1
    np.testing.assert_allclose(value["prediction"], trials * mean["prediction"], rtol=0.02, atol=0.01)
    drawn = fit.simulate(new, 2000, target="measurement")
    np.testing.assert_allclose((drawn > 0.5).mean("draw"), value["exceedance_0.5"], atol=0.05)
    upper = fit.quantile(new, 0.8, target="measurement")
    assert (drawn < upper).mean() < 0.82 and (drawn <= upper).mean() > 0.78
    area = fit.aggregate({"all": (-0.6, -0.6, 9, 9)}, new, target="signal")
    np.testing.assert_allclose(area["prediction"], mean["prediction"].mean(), rtol=0.01)
    table = fit.cross_validate()
    assert stats.kstest(table["pit"], "uniform").pvalue > 0.01
    assert fit.thin(10).idata.log_likelihood["y"].mean() == pytest.approx(-table["log_score"].mean(), abs=0.04)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(jg.load(tmp_path / "fit.nc").predict(new, target="signal"), mean)


@pytest.mark.slow
def test_imputed_values_are_those_of_nuts():
    fit, draws, data = fitted("gaussian"), by_nuts("gaussian"), survey("gaussian")[:KNOWN]
    eta, sd, below = draws["eta"][:, :KNOWN], draws["tau2"][:, None] ** 0.5, data["below"].to_numpy()
    values = stats.truncnorm.rvs(-np.inf, (LIMIT - eta) / sd, eta, sd, random_state=0)[:, below]
    found = fit.impute().to_dataframe()
    np.testing.assert_array_equal(found.loc[~below, ["prediction", "sd"]].T, [data["z"][~below], 0 * data["z"][~below]])
    np.testing.assert_allclose((found["prediction"][below] - values.mean(axis=0)) / values.std(axis=0), 0, atol=0.15)
    np.testing.assert_allclose(found["sd"][below], values.std(axis=0), rtol=0.12)
    np.testing.assert_allclose((values < found["lower"][below].to_numpy()).mean(), 0.025, atol=0.006)


@pytest.mark.slow
def test_censored_rows_are_scored_by_their_chance(tmp_path):
    fit, data = fitted("gaussian"), survey("gaussian")
    table, new = fit.validate(data[KNOWN:]), data[KNOWN:]
    chance, below = fit.cdf(new, LIMIT).to_numpy(), new["below"].to_numpy()
    np.testing.assert_allclose(table["log_score"][below], -np.log(chance[below]), rtol=1e-6)
    assert (table["pit"][below] < chance[below]).all() and table["residual"].isna().tolist() == below.tolist()
    assert list(jg.scores(table).index) == ["mspe", "rmsspe", "log_score", "coverage", "censored"]
    loo, alone = az.loo(fit.idata), jg.compare({"one": fit})
    elpd = loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd
    assert alone.loc["one", "log_score"] == pytest.approx(-elpd / KNOWN, abs=0.01) and "rmspe" not in alone
    assert "below this limit" in fit.plot_diagnostics().axes[0].get_legend_handles_labels()[1]
    with pytest.raises(ValueError, match="different rows as censored"):
        jg.compare({"one": fit, "other": jg.rbf.fit("z ~ 1", data[:KNOWN], kernel="M", eta=1, rho=0.1)})
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(jg.load(tmp_path / "fit.nc").impute(), fit.impute())


def test_a_small_chance_of_presence_leaves_the_mean_stable(x64):
    log_odds, log_mean = (
        Normals.of(np.array([[-6.0], [-2.0]]), np.array([[16.0], [6.0]])),
        Normals.of(np.ones((2, 1)), np.full((2, 1), 0.4)),
    )
    mean, unstable = log_of_product(log_odds, log_mean).mean_on([Scale("z", (TransformStep("log"),))])
    chance = [stats.norm(centre, sd).expect(expit) for centre, sd in ((-6, 4), (-2, 6**0.5))]
    np.testing.assert_allclose(mean[:, 0], np.exp(1.2) * np.array(chance), rtol=0.01)
    assert not unstable.any()


@pytest.mark.slow
def test_a_delta_model_is_the_product_of_its_parts(tmp_path):
    data, new = survey("tweedie")[:KNOWN].assign(effort=2.0), survey("tweedie")[KNOWN:].assign(effort=3.0)
    priors = FIELD | {"shape": dist.Gamma(6, 2), "presence": {"sigma2": dist.Gamma(4, 4)}}
    formula = "z ~ offset(log(effort))"
    fit = jg.regression.fit(formula, data, family="delta_gamma", priors=priors, sampler="interpolated")
    chance, amount = fit.presence.predict(new)["prediction"], fit.positive.predict(new)["prediction"]
    mean, value = fit.predict(new, 0.8), fit.predict(new, target="measurement", exceed=[0, 2])
    np.testing.assert_allclose([mean["prediction"], value["prediction"]], [chance * amount] * 2, rtol=0.01)
    np.testing.assert_allclose(value["exceedance_0"], chance, rtol=1e-6)
    drawn = fit.simulate(new, 2000)
    assert ((mean["lower"] < drawn) & (drawn < mean["upper"])).mean() == pytest.approx(0.8, abs=0.03)
    drawn = fit.simulate(new, 2000, target="measurement")
    np.testing.assert_allclose((drawn > 2).mean("draw"), value["exceedance_2"], atol=0.04)

    table, positive = fit.cross_validate(), data["z"] > 0
    parts = fit.presence.cross_validate()["log_score"].add(fit.positive.cross_validate()["log_score"], fill_value=0)
    np.testing.assert_allclose(table["log_score"], parts, atol=1e-3)
    assert fit.cross_validate(3)["log_score"].mean() == pytest.approx(parts.mean(), abs=0.15)
    assert fit.thin(10).idata.log_likelihood["y"].mean() == pytest.approx(-parts.mean(), abs=0.03)
    assert stats.kstest(table["pit"], "uniform").pvalue > 0.01 and len(fit.positive.sample) == positive.sum()
    area = fit.aggregate({"all": (-0.6, -0.6, 9, 9)}, cells := jg.grid(data, 1).assign(effort=1.0))
    assert area["prediction"].item() == pytest.approx(fit.predict(cells)["prediction"].mean().item(), rel=0.03)
    assert list(jg.compare({"delta": fit, "tweedie": fitted("tweedie")})["log_score_diff"] >= 0) == [True, True]
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(jg.load(tmp_path / "fit.nc").predict(new, 0.8), mean)


@pytest.mark.slow
def test_the_dioxin_reference(shared):
    data = pd.read_csv(shared / "data/dioxin.csv").eval("x = x / 100")
    priors = {"sigma2": dist.InverseGamma(2, 4), "tau2": dist.InverseGamma(2, 0.5), "phi": dist.Uniform(0.01, 1)}
    fit = jg.regression.fit("log(tcdd) ~ 1", data, censored="below", priors=priors, target_ess=4000)
    draws = jg.regression.result.scalars(fit.draws, fit.free, fit.sample)
    for name, row in pd.read_csv(shared / "reference/dioxin_posterior.csv", index_col=0).iterrows():
        for label, share in {"q025": 0.025, "q500": 0.5, "q975": 0.975}.items():
            error = np.sqrt(share * (1 - share) * (1 / row["ess"] + 1 / 4000))
            assert abs((draws[name] < row[label]).mean() - share) < 3.5 * error, (name, label)
