"""Each pair of features, through every verb.

By default the pairs are packed into as few fits as will hold them all. With JAXGEO_PAIRS=apart each has its own fit.
"""

import os
from itertools import combinations
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import jaxgeo as jg
from tests.surveys import anywhere, surface

FEATURES = ("several responses", "time", "known errors", "degrees", "anisotropy", "neighbours", "random terms")
FAMILIES = {
    "gaussian": "gaussian",
    "binomial": "binomial",
    "poisson": "poisson",
    "negative_binomial": "negative_binomial",
    "not log-concave": jg.likelihoods.Custom(lambda eta, scale: dist.StudentT(4, eta, scale)),
}
MODELS = ("kriging", *FAMILIES)
REFUSED = {("not log-concave", "several responses"): "fitted alone"}
REFUSED["not log-concave", "neighbours"] = "not known to be log-concave"
PAIRS = [(model, feature) for model in MODELS for feature in FEATURES if (model, feature) not in REFUSED]
PAIRS += [(model, *pair) for model in MODELS[:2] for pair in combinations(FEATURES, 2)]
pytestmark = pytest.mark.filterwarnings("ignore::jaxgeo.JaxgeoWarning")


def packed(pairs):
    """All of a model's features in one fit. Neighbours change the algebra, so some models are also fitted without."""
    for model in MODELS:
        features = tuple(name for name in FEATURES if any(own[0] == model and name in own for own in pairs))
        yield model, *features
        if model in ("kriging", "gaussian", "poisson"):
            yield model, *(name for name in features if name != "neighbours")


CASES = PAIRS if os.environ.get("JAXGEO_PAIRS") == "apart" else list(packed(PAIRS))


def is_study(model, *features):
    """The usual run has each kind of model once, and kriging both with and without neighbours."""
    if model in ("gaussian", "poisson"):
        return ("neighbours" in features) == (model == "gaussian")
    return model in ("binomial", "negative_binomial")


def survey(model, features):
    """64 rows to fit and 32 to predict, at other sites."""
    random, timed = np.random.default_rng(2), "time" in features
    sites = anywhere(24, (1, 1)).repeat(4, axis=0) if timed else anywhere(96, (1, 1))
    times = np.tile(np.arange(4.0), 24)
    first, second = (surface([0.8, 0.4, 8], seed)(np.column_stack([sites, timed * times])) for seed in (1, 2))
    table = pd.DataFrame(sites + np.array([10, 50]), columns=["x", "y"]).assign(t=times, u=random.normal(size=96), n=12)
    table["e"] = random.choice([0, 0.02, 0.1], 96) * ("known errors" in features)
    eta = first + 0.5 * table["u"] + random.normal(0, np.sqrt(table["e"]))
    values = {
        "binomial": lambda: random.binomial(12, expit(eta)),
        "poisson": lambda: random.poisson(12 * np.exp(eta)),
        "negative_binomial": lambda: random.negative_binomial(10, 10 / (10 + 12 * np.exp(eta))),
        "not log-concave": lambda: eta + 0.2 * random.standard_t(4, 96),
    }.get(model, lambda: eta + random.normal(0, 0.2, 96))()
    table = table.assign(v=values, w=0.6 * first + 0.6 * second + random.normal(0, 0.2, 96), g=np.arange(96) % 20)
    return table[:64], table[64:]


def fitted(model, features, data):
    several = "several responses" in features
    options = {
        "coords": jg.lonlat("x", "y") if "degrees" in features else jg.planar("x", "y"),
        "time": "t" if "time" in features else None,
        "error_variance": (["e", None] if several else "e") if "known errors" in features else None,
        "anisotropic": "anisotropy" in features,
        "neighbors": 10 if "neighbours" in features else None,
    }
    first = "v ~ s(u, k=4) + (1 | g)" if "random terms" in features else "v ~ u"
    formula = [first, "w ~ 1"] if several else first
    if model == "kriging":
        return jg.kriging.fit(formula, data, **options)
    own = {
        "gaussian": {},
        "binomial": {"trials": "n"},
        "not log-concave": {"priors": {"scale": dist.HalfNormal(0.5)}, "sampler": "auto", "chains": 2, "draws": 200},
    }.get(model, {"exposure": "n"})
    family = [FAMILIES[model], "gaussian"] if several else FAMILIES[model]
    return jg.regression.fit(formula, data, family=family, **{"sampler": "laplace", "draws": 10} | own, **options)


def test_every_pair_is_in_some_fit():
    assert [pair for pair in PAIRS if not any(case[0] == pair[0] and {*pair} <= {*case} for case in CASES)] == []


@pytest.mark.parametrize("pair", REFUSED, ids=" + ".join)
def test_what_is_refused_is_in_the_manual(pair):
    with pytest.raises(ValueError, match=REFUSED[pair]):
        fitted(pair[0], pair[1:], survey(pair[0], pair[1:])[0])
    listed = (
        (Path(__file__).parents[1] / "docs/guides/own-models.md").read_text().partition("## What does not combine")[2]
    )
    assert any(pair[0] in line and pair[1] in line for line in listed.splitlines())


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [pytest.param(own, marks=[pytest.mark.study] * is_study(*own)) for own in CASES], ids=" + ".join
)
def test_every_verb(case, tmp_path):
    model, *features = case
    data, new = survey(model, features)
    fit = fitted(model, features, data)
    result = fit.predict(new, 0.8, quantiles=[0.1, 0.5], exceed=[0.5])
    assert np.isfinite(result.to_dataarray()).all() and np.isfinite(fit.summary().iloc[:, 0]).all()
    np.testing.assert_allclose(result["quantile_0.1"], result["lower"], rtol=1e-5)
    np.testing.assert_allclose(fit.quantile(new, 0.5), result["quantile_0.5"], rtol=1e-5)
    np.testing.assert_allclose(fit.exceedance(new, 0.5), result["exceedance_0.5"], atol=1e-9)
    drawn = fit.simulate(new, 200)
    assert ((result["lower"] < drawn) & (drawn < result["upper"])).mean() == pytest.approx(0.8, abs=0.07)

    for table in (fit.validate(new), fit.cross_validate(2), fit.cross_validate(leave_out="row")):
        assert (
            np.isfinite(table["crps"]).all()
            and ((table["lower"] <= table["observed"]) & (table["observed"] <= table["upper"])).mean() > 0.7
        )
    assert table["residual"].var() < 0.8 * table["observed"].var()
    assert jg.compare({"fit": fit}, leave_out="row")["rmspe_diff"].max() == 0

    cells = jg.grid(data, 0.125, fit.sample.coords, times=[1.0] if "time" in features else None).assign(u=0.0, n=12)
    area = fit.aggregate({"all": (9, 49, 12, 52)}, cells)
    mapped = fit.predict(cells, target="measurement" if fit.sample.counting is None else None)["prediction"]
    mean = mapped.mean([name for name in mapped.dims if name != "response"])
    np.testing.assert_allclose(area["prediction"].values.ravel(), mean.values.ravel(), atol=0.02, rtol=0.01)
    assert (area["lower"] < area["upper"]).all() and fit.plot(cells).axes and fit.plot_diagnostics(2).axes
    if model != "kriging":
        assert np.isfinite(fit.spatial_effects(new).to_dataarray()).all() and np.isfinite(fit.dic()).all(axis=None)
        assert (
            np.isfinite(fit.thin(fit.stats["lp"].shape[1] // 5).idata.log_likelihood["y"]).all()
            and fit.impute()["sd"].max() == 0
        )

    fit.save(tmp_path / "fit.nc")
    loaded = jg.load(
        tmp_path / "fit.nc", **{} if isinstance(FAMILIES.get(model, ""), str) else {"family": FAMILIES[model]}
    )
    xr.testing.assert_allclose(loaded.predict(new, 0.8, quantiles=[0.1, 0.5], exceed=[0.5]), result)
