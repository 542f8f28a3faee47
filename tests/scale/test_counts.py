"""The Vecchia–Laplace approximation against the dense one, and against the truth of a simulated survey."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxgeo as jg
from jaxgeo.regression.glm.fitting import _enough_neighbours
from tests.surveys import anywhere, surface


@pytest.fixture(scope="module")
def survey():
    table, random = pd.DataFrame(anywhere(600), columns=["x", "y"]), np.random.default_rng(0)
    table["u"] = random.normal(size=600)
    table["truth"] = expit(-1 + 0.7 * table["u"] + 1.3 * surface([200, 200])(table[["x", "y"]]))
    return table.assign(k=random.binomial(3, table["truth"]))


@pytest.fixture(scope="module")
def fit(survey):
    return jg.regression.fit("k ~ u", survey[:300], family="binomial", trials=3, neighbors=15, progress=False)


@pytest.mark.unoptimised
def test_it_follows_the_dense_model(survey, fit):
    assert "Vecchia–Laplace approximation" in str(fit)
    held = {name: float(fit.mode[name]) for name in ("sigma2", "phi")}
    dense, given = (
        jg.regression.fit("k ~ u", survey[:300], family="binomial", trials=3, sampler="laplace", priors=priors)
        for priors in (None, held)
    )
    np.testing.assert_allclose((fit.summary() - dense.summary())["q500"] / dense.summary()["sd"], 0, atol=0.5)
    near, exact = (own.predict(survey[300:]) for own in (fit, given))
    assert np.sqrt((((near - exact)["prediction"] / exact["sd"]) ** 2).mean()) < 0.04
    assert (near["sd"] / exact["sd"]).mean() == pytest.approx(1, abs=0.05)
    assert 0.9 < survey["truth"][300:].between(near["lower"].values, near["upper"].values).mean() < 0.99
    scores = [own.cross_validate()["log_score"] for own in (fit, dense)]
    assert np.sqrt(((scores[0] - scores[1]) ** 2).mean()) < 0.05
    assert az.loo(fit.idata)[("elpd_loo" if az.__version__ < "1" else "elpd")] == pytest.approx(-scores[1].sum(), abs=2)


@pytest.mark.unoptimised
def test_joint_draws_and_folds(survey, fit):
    result, drawn = fit.predict(survey[300:]), fit.simulate(survey[300:], 300)
    assert np.sqrt((((drawn.mean("draw") - result["prediction"]) / result["sd"]) ** 2).mean()) < 0.1
    assert (drawn.std("draw") / result["sd"]).mean() == pytest.approx(1, abs=0.05)
    halves, singly = (jg.scores(fit.cross_validate(folds))["log_score"] for folds in (2, None))
    assert singly < halves < singly + 0.1


@pytest.mark.parametrize(("sites", "count"), [(1500, 15), (20_000, 15), (200_000, 21), (2_560_000, 30)])
def test_neighbours_grow_as_the_seventh_root_of_many_sites(sites, count):
    assert _enough_neighbours(15, sites) == count
