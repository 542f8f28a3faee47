"""What a regression chooses unasked, and non-stationary surfaces under every kind of response."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Matern, Nonstationary, Nugget
from tests.surveys import anywhere, drawn, error, measured, rising, uneven


@pytest.fixture(scope="module")
def survey():
    table = uneven(anywhere(1600), rising, length=120)
    return table[:400], table[400:]


def ratio_of_sds(fit):
    """That of the east to that of the west, where the truth is 6.3."""
    west, east = fit.surfaces(pd.DataFrame({"x": [100, 900], "y": 500}))["sd"].values
    return east / west


def test_the_default_is_nonstationary_on_clear_evidence(survey, tmp_path):
    known, new = survey
    fit, kriged = jg.regression.fit("v ~ 1", known), jg.kriging.fit("v ~ 1", known)
    assert "non-stationary" in repr(fit) and fit.draws.keys() == {"sigma2", "phi", "tau2", "beta"}
    table = fit.validate(new)
    inside = table["observed"].between(table["lower"], table["upper"])
    assert inside.groupby(new["x"] > 500).mean().between(0.92, 0.98).all()
    np.testing.assert_allclose(table["sd"], kriged.validate(new)["sd"], rtol=0.15)
    assert fit.effective_range()["q500"].item() > 100 and fit.plot_surfaces().axes
    assert fit.simulate(new[:5], 10).shape == (10, 5)
    fit.save(tmp_path / "fit.nc")
    assert jg.load(tmp_path / "fit.nc").predict(new[:50]).equals(fit.predict(new[:50]))


def test_the_default_finds_the_smoothness_and_the_direction(x64, tmp_path):
    sites = anywhere(900)
    table = measured(sites, np.sum).assign(
        v=drawn((Matern(1.0, 120.0, 1.5).anisotropic(60, 0.4) + Nugget(0.01))(sites))
    )
    fit, named = (jg.regression.fit("v ~ 1", table[:300], **own) for own in ({}, {"correlation": "exponential"}))
    shape = fit.covariance.parts[0]
    assert (fit.correlation, shape.base.smoothness) == ("matern", 1.5) and "matern correlation with a" in repr(fit)
    assert shape.azimuth == pytest.approx(60, abs=8) and shape.ratio == pytest.approx(0.4, abs=0.1)
    assert named.covariance is None and error(fit, table[300:]) < 0.9 * error(named, table[300:])
    assert 0.92 < jg.scores(fit.validate(table[300:]))["coverage"] < 0.98
    fit.save(tmp_path / "fit.nc")
    assert jg.load(tmp_path / "fit.nc").covariance == fit.covariance
    assert jg.covariance.parse(repr(fit.covariance)).parts[0].base.smoothness == 1.5


@pytest.mark.unoptimised
def test_a_form_with_a_covariate_and_a_group(survey):
    table = survey[0].assign(g=survey[0].index % 8)
    table["v"] += np.random.default_rng(0).normal(size=8)[table["g"]]
    form = Nonstationary(Exponential(1, 100) + Nugget(0.1), vary=("variance", "nugget"), covariates="x")
    fit = jg.regression.fit("v ~ (1 | g)", table, covariance=form, sampler="laplace")
    assert 4 < ratio_of_sds(fit) < 9 and "sigma2[g]" in fit.draws
    effects = fit.spatial_effects(pd.DataFrame({"x": [100, 900], "y": 500}))
    assert effects["sd"][1] > effects["sd"][0]


def responses(family, signal, random):
    return {
        "poisson": lambda: random.poisson(np.exp(3.5 + signal)),
        "binomial": lambda: random.binomial(200, expit(signal)),
        "gamma": lambda: random.gamma(100, np.exp(signal) / 100),
        "student_t": lambda: signal + 0.05 * random.standard_t(4, len(signal)),
        "delta_lognormal": lambda: (
            np.exp(signal + random.normal(0, 0.1, len(signal))) * (random.uniform(size=400) < 0.9)
        ),
    }[family]()


@pytest.mark.study(but="poisson")
@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma", "student_t", "delta_lognormal"])
def test_every_family_finds_where_the_field_varies(survey, family):
    table = survey[0].assign(v=responses(family, 0.4 * survey[0]["v"].to_numpy(), np.random.default_rng(0)))
    trials = {"trials": 200} if family == "binomial" else {}
    fit = jg.regression.fit("v ~ 1", table, family=family, covariance="nonstationary", **trials)
    assert 2.5 < ratio_of_sds(getattr(fit, "positive", fit)) < 12
    assert np.isfinite(fit.predict(survey[1][:20])["sd"]).all()


@pytest.mark.study
def test_censored_values(survey):
    table = survey[0].assign(v=survey[0]["v"].clip(lower=-1.5), below=survey[0]["v"] < -1.5)
    given = jg.kriging.fit("v ~ 1", survey[0]).covariance
    for covariance in ("nonstationary", given):
        assert 2.5 < ratio_of_sds(jg.regression.fit("v ~ 1", table, censored="below", covariance=covariance)) < 12


def test_faults_are_named(survey):
    with pytest.raises(ValueError, match="takes the place of correlation"):
        jg.regression.fit("v ~ 1", survey[0], covariance="nonstationary", correlation="matern")
    with pytest.raises(ValueError, match="cannot estimate a non-stationary"):
        jg.regression.prepare("v ~ 1", survey[0], covariance="nonstationary")


@pytest.mark.study
def test_a_stationary_model_with_heavy_tails_predicts_such_a_field_too():
    """Its degrees of freedom fall to about two, where the sweeps of expectation propagation swing."""
    table = uneven(anywhere(1400, seed=0), rising, length=120)
    table["v"] = table["v"] / 2 + 0.05 * np.random.default_rng(0).standard_t(4, 1400)
    with pytest.warns(jg.JaxgeoWarning, match="df is piled"):
        fit = jg.regression.fit("v ~ 1", table[:400], family="student_t")
    assert 0.88 < jg.scores(fit.validate(table[400:]))["coverage"] < 0.99
