"""Known measurement errors, in kriging and in regression."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Nugget
from tests.surveys import anywhere, drawn, kriged, measured

pytestmark = pytest.mark.unoptimised
MODEL, FIXED = Exponential(1, 2) + Nugget(0.1), {"sigma2": 1, "phi": 0.5, "tau2": 0.1}


@pytest.fixture(scope="module")
def data(field):
    return field.assign(e=np.random.default_rng(0).uniform(0, 1, 40) ** 2 * (np.arange(40) > 0))


def truth(data, new):
    sites, places = data[["x", "y"]], new[["x", "y"]]
    matrix, own = np.exp(-cdist(sites, sites) / 2) + np.diag(0.1 + data["e"]), np.exp(-cdist(places, places) / 2)
    designs = (np.column_stack([np.ones(len(table)), table["u"]]) for table in (data, new))
    return kriged(matrix, np.exp(-cdist(sites, places) / 2), own + 0.1 * np.eye(len(new)), *designs, data["z"].values)


FITS = {
    "kriging": lambda data, **more: jg.kriging.fit("z ~ u", data, covariance=MODEL, error_variance="e", **more),
    "regression": lambda data, **more: jg.regression.fit("z ~ u", data, priors=FIXED, error_variance="e", **more),
}


@pytest.mark.parametrize("method", FITS)
@pytest.mark.parametrize("limit", [None, 29])
def test_the_equations(method, limit, data, tmp_path):
    near = {"radius": 99} if method == "kriging" else {"neighbors": limit}
    rest, held = data[:30], data[30:]
    FITS[method](rest, **near if limit else {}).save(tmp_path / "fit.nc")
    fit, (mean, matrix) = jg.load(tmp_path / "fit.nc"), truth(rest, held)
    result, table = fit.predict(held.drop(columns="e")), fit.validate(held)
    np.testing.assert_allclose([result["prediction"], result["sd"] ** 2], [mean, np.diagonal(matrix)], rtol=1e-6)
    np.testing.assert_allclose(table["sd"] ** 2, np.diagonal(matrix) + held["e"], rtol=1e-6)
    mean, matrix = truth(rest.drop(index=5), rest.loc[[5]])
    for folds in (None, np.where(np.arange(30) == 5, 2, np.arange(30) % 2)):
        row = fit.cross_validate(folds).loc[5]
        np.testing.assert_allclose([row["prediction"], row["sd"] ** 2], [mean[0], matrix[0, 0] + rest["e"][5]], 1e-6)
    (mean, matrix), draws = truth(rest, held), fit.simulate(held, 1500, neighbors=38).values
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.1)
    np.testing.assert_allclose(np.cov(draws.T), matrix, atol=0.13)


def test_only_an_exact_value_is_honoured_and_repeats_need_no_nugget(data):
    result = FITS["kriging"](data).predict(data[:2])
    assert result["prediction"][0] == data["z"][0] and result["sd"][0] == 0 and result["sd"][1] > 0.3
    twice = data.assign(
        x=data["x"].mask(data.index == 1, data["x"][0]), y=data["y"].mask(data.index == 1, data["y"][0])
    )
    fit = jg.kriging.fit("z ~ 1", twice, covariance=Exponential(1, 2), error_variance="e")
    np.testing.assert_allclose(fit.predict(twice[:1])["prediction"], data["z"][0])


@pytest.mark.parametrize("count", [500, 1100])
def test_the_fitted_nugget_leaves_them_out(count):
    sites, errors = anywhere(count), np.random.default_rng(1).choice([0.0, 2.0], count)
    values = drawn(np.exp(-cdist(sites, sites) / 150) + np.diag(0.2 + errors))
    table = measured(sites, lambda _: values, 0).assign(e=errors)
    fit = jg.kriging.fit("v ~ 1", table, covariance="exponential", error_variance="e")
    assert fit.covariance.nugget == pytest.approx(0.2, abs=0.1)
    assert jg.scores(fit.cross_validate())["rmsspe"] == pytest.approx(1, abs=0.07)
    assert jg.variogram.estimate("v ~ 1", table, error_variance="e").fit("exponential").nugget < 0.6


def test_several_responses_in_regression(data):
    priors = {"K": [1, 1], "Psi": [0.1, 0.1], "phi": 0.5}
    both = jg.regression.fit(["z ~ u", "w ~ u"], data[:30], model=4, priors=priors, error_variance=["e", None])
    np.testing.assert_allclose(both.predict(data[30:])["prediction"][0], truth(data[:30], data[30:])[0], rtol=1e-6)


def test_bad_errors(data):
    for column, message in [(-data["e"], "negative in rows 1, 2"), (data["e"].shift(), "'e' is missing in row 0")]:
        with pytest.raises(ValueError, match=message):
            FITS["kriging"](data.assign(e=column))
    with pytest.raises(ValueError, match="all rows share is a Nugget"):
        jg.kriging.fit("z ~ 1", data, error_variance=0.1)
    with pytest.warns(jg.JaxgeoWarning, match="1 of 40 rows are left out"):
        FITS["kriging"](data.assign(e=data["e"].shift()), missing="drop")
    with pytest.warns(jg.JaxgeoWarning, match=r"variances of log\(z\) itself"):
        jg.kriging.fit("log(z) ~ 1", data.assign(e=1.0), covariance=MODEL, error_variance="e")
