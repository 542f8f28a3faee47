"""A term whose coefficient is 1, through every verb."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.special import expit, log_expit

import jaxgeo as jg
from jaxgeo.covariance import Coregional, Exponential, Nugget

pytestmark = pytest.mark.unoptimised
MODEL = Exponential(1, 2) + Nugget(0.1)
METHODS = {
    "kriging": (jg.kriging, {"covariance": MODEL}),
    "neighbours": (jg.kriging, {"covariance": MODEL, "neighbors": 8}),
    "regression": (jg.regression, {"sampler": "laplace"}),
    "rbf": (jg.rbf, {"kernel": "M", "eta": 1.0, "rho": 0.0}),
}
AREAS = [(0, 0, 5, 6), (5, 0, 10, 6)]
MOVED = ["prediction", "lower", "upper"]


@pytest.fixture(scope="module")
def data(field):
    return field.assign(o=3 * np.sin(field.x), positive=np.exp(field.z + 3 * np.sin(field.x)))


@pytest.fixture(scope="module")
def cells():
    table = pd.DataFrame(np.indices((10, 6)).reshape(2, -1).T + 0.5, columns=["x", "y"])
    return table.assign(o=3 * np.sin(table.x), u=table.y / 6)


@pytest.fixture(scope="module", params=METHODS)
def fits(request, data):
    """With an offset, and of the response less that offset."""
    method, options = METHODS[request.param]
    return [method.fit(formula, data, **options) for formula in ("log(positive) ~ u + offset(o)", "z ~ u")]


def test_predictions_and_validation_move_by_the_offset(fits, data, cells, tmp_path):
    fit, plain = fits
    fit.save(tmp_path / "fit.nc")
    for ours, theirs, offset in [
        (jg.load(tmp_path / "fit.nc").predict(cells), plain.predict(cells), cells.o),
        (fit.predict(data), plain.predict(data), data.o),
        (fit.cross_validate(), plain.cross_validate(), data.o),
        (fit.cross_validate(2), plain.cross_validate(2), data.o),
        (fit.validate(data.eval("y = y + 0.2")), plain.validate(data.eval("y = y + 0.2")), data.o),
    ]:
        for name in ours:
            moved = offset.to_numpy() * (name in [*MOVED, "observed"])
            np.testing.assert_allclose(ours[name], theirs[name] + moved, atol=1e-4, err_msg=name)
    with pytest.raises(ValueError, match="no column 'o'"):
        fit.predict(cells.drop(columns="o"))


@pytest.mark.parametrize("fits", ["kriging", "neighbours", "regression"], indirect=True)
def test_distributions_draws_and_areas_move_by_the_offset(fits, cells):
    fit, plain = fits
    offset, factor = cells.o.to_numpy(), np.exp(cells.o.to_numpy())
    result = fit.predict(cells, scale="original")
    np.testing.assert_allclose(result["median"], np.exp(plain.quantile(cells, 0.5)) * factor, rtol=1e-4)
    np.testing.assert_allclose(fit.cdf(cells[:1], 5 + offset[0]), plain.cdf(cells[:1], 5), atol=1e-4)
    np.testing.assert_allclose(fit.simulate(cells, 4), plain.simulate(cells, 4) + offset, atol=1e-3)
    means = offset.reshape(2, -1).mean(axis=1)
    ours, theirs = fit.aggregate(AREAS, cells), plain.aggregate(AREAS, cells)
    np.testing.assert_allclose(ours[MOVED].to_dataarray(), theirs[MOVED].to_dataarray() + means, atol=1e-3)
    total = fit.aggregate(AREAS, cells, "total", scale="original")
    np.testing.assert_allclose(total["prediction"], result["prediction"].values.reshape(2, -1).sum(axis=1), rtol=1e-6)
    assert (total["lower"] < total["prediction"]).all() and (total["prediction"] < total["upper"]).all()


def test_blocks_take_it_as_their_mean(data, cells):
    fit = jg.kriging.fit("log(positive) ~ offset(o)", data, covariance=MODEL)
    plain = jg.kriging.fit("log(e) ~ 1", data.assign(e=np.exp(data.z)), covariance=MODEL)
    for scale, moved in (("model", lambda x: x + cells.o.values), ("original", lambda x: x * np.exp(cells.o.values))):
        ours, theirs = (own.predict(cells, block=1, scale=scale)[MOVED].to_dataarray() for own in (fit, plain))
        np.testing.assert_allclose(ours, moved(theirs), rtol=1e-5)
        ours, theirs = (own.simulate(cells, 3, block=1, scale=scale) for own in (fit, plain))
        np.testing.assert_allclose(ours, moved(theirs))


def test_each_response_has_its_own(data, cells):
    model = Coregional([[1, 0.5], [0.5, 1]], Exponential(1, 2)) + Coregional(0.1 * np.eye(2), Nugget(1))
    fit = jg.kriging.fit(["w ~ 1", "log(positive) ~ offset(o / 2) + offset(0.5 * o)"], data, covariance=model)
    plain = jg.kriging.fit(["w ~ 1", "z ~ 1"], data, covariance=model)
    moved = fit.predict(cells)["prediction"].values - plain.predict(cells)["prediction"].values
    np.testing.assert_allclose(moved, [0 * cells.o, cells.o], atol=1e-9)


def test_the_log_of_an_exposure_is_that_exposure(data, cells):
    table = data.assign(effort=np.exp(data.o / 3))
    table["k"] = np.random.default_rng(0).poisson(table["effort"] * np.exp(data.z - 4))
    options = {"family": "poisson", "sampler": "laplace"}
    fit = jg.regression.fit("k ~ u + offset(log(effort))", table, **options)
    plain = jg.regression.fit("k ~ u", table, exposure="effort", **options)
    new = cells.assign(effort=np.exp(cells.o / 3))
    pd.testing.assert_frame_equal(fit.summary(), plain.summary(), rtol=1e-3)
    np.testing.assert_allclose(fit.predict(new)["upper"], plain.predict(new)["upper"] * new["effort"], rtol=1e-3)
    xr.testing.assert_allclose(*(own.predict(new, target="measurement") for own in (fit, plain)), rtol=1e-3)
    pd.testing.assert_frame_equal(
        fit.cross_validate().eval("rate = rate / @table.effort"), plain.cross_validate(), rtol=1e-3, atol=1e-4
    )
    pd.testing.assert_frame_equal(fit.dic(), plain.dic(), rtol=1e-3)
    np.testing.assert_allclose(fit.simulate(new, 3), plain.simulate(new, 3) * new["effort"].values, rtol=1e-3)


def test_a_logistic_baseline_has_the_likelihoods_coefficients(data):
    table = data.assign(k=np.random.default_rng(0).binomial(200, expit(0.5 * data.u + data.o - 1)))

    def deviance(beta):
        eta = beta[0] + beta[1] * table.u + table.o
        return -(table.k * log_expit(eta) + (200 - table.k) * log_expit(-eta)).sum()

    fit = jg.regression.fit("k ~ u + offset(o)", table, family="binomial", trials=200, covariance="nugget")
    found = fit.summary().iloc[:2]
    assert (np.abs(found["mean"] - minimize(deviance, [0, 0]).x) < 0.5 * found["sd"]).all()


def test_btg_says_why_it_takes_none(data):
    with pytest.raises(ValueError, match="offset needs a known scale"):
        jg.btg.fit("positive ~ offset(o)", data)
