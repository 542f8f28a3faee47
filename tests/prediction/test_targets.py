"""Predictions of the signal and of a new measurement."""

import numpy as np
import pandas as pd
import pytest

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Gaussian, Nugget

MODEL = Exponential(0.5, 400) + Nugget(0.05)


@pytest.mark.parametrize("neighbors", [None, 20])
def test_a_site_with_other_covariates_is_a_new_measurement(meuse, neighbors):
    data = meuse.assign(year=2000 + meuse.index % 5)
    fit, later = (
        jg.kriging.fit("log(zinc) ~ year", data, covariance=MODEL, neighbors=neighbors),
        data[:5].assign(year=2006),
    )
    np.testing.assert_allclose(*(fit.predict(later.assign(x=later["x"] + step))["sd"] for step in (0, 1e-4)), atol=1e-5)
    assert (fit.predict(data[:5])["sd"] == 0).all()
    fit = jg.kriging.fit("log(zinc) ~ year", data, covariance=MODEL)
    draws = fit.simulate(pd.concat([data[:1], later[:1]]), 2000, neighbors=neighbors)
    np.testing.assert_allclose(draws.std("draw"), [0, fit.predict(later)["sd"][0]], rtol=0.08, atol=1e-12)


def test_the_signal_and_a_measurement_follow_the_closed_form(meuse, x64):
    sites, values = meuse[["x", "y"]].to_numpy(dtype=float), np.log(meuse["zinc"].to_numpy())
    cross = np.asarray(MODEL.parts[0](sites[:4], sites))
    weights = np.linalg.solve(np.asarray(MODEL(sites)), cross.T).T
    fit = jg.kriging.fit("log(zinc) ~ 1", meuse, covariance=MODEL, mean=6)
    for target, own in (("signal", 0.5), ("measurement", 0.55)):
        result = fit.predict(meuse[:4], target=target)
        np.testing.assert_allclose(result["prediction"], 6 + weights @ (values - 6))
        np.testing.assert_allclose(result["sd"] ** 2, own - (weights * cross).sum(axis=1))
    with pytest.raises(ValueError, match="Did you mean 'signal'"):
        fit.predict(meuse, target="signals")
    with pytest.raises(ValueError, match="nugget averages away"):
        fit.predict(meuse, block=40, target="measurement")


def test_the_signal_of_a_regression_lacks_the_noise(field):
    fit = jg.regression.fit("z ~ u", field)
    signal, measurement = (fit.predict(field[:6], target=target) for target in ("signal", "measurement"))
    np.testing.assert_allclose(measurement["sd"] ** 2 - signal["sd"] ** 2, fit.draws["tau2"].mean(), rtol=0.03)
    np.testing.assert_allclose(signal["prediction"], measurement["prediction"], atol=0.01)


def test_btg_returns_a_datum_only_by_default_and_for_the_same_covariates(field):
    fit, first = jg.btg.fit("z ~ u", field, nugget=0.4, lambda_range=(0, 2)), field[:3]
    widths = [fit.predict(first, target=target)["uncertainty"] for target in (None, "signal", "measurement")]
    assert (widths[0] == 0).all() and (widths[1] > 0).all() and (widths[2] > 1.3 * widths[1]).all()
    assert (fit.predict(first.assign(u=first["u"] + 0.01))["uncertainty"] > 0.9 * widths[2]).all()


@pytest.mark.parametrize("method", [jg.kriging, jg.rbf])
@pytest.mark.parametrize("value", [0.0, 12.5])
def test_a_constant_response_is_mapped_with_a_warning(meuse, method, value):
    with pytest.warns(jg.JaxgeoWarning, match="rain is constant"):
        fit = method.fit("rain ~ dist", meuse.assign(rain=value))
    np.testing.assert_allclose(fit.predict(jg.datasets.meuse_grid()[::50])["prediction"], value, atol=1e-9)


def test_a_map_far_outside_the_data_is_reported(meuse):
    with pytest.warns(jg.JaxgeoWarning, match="far outside the data's range.*nugget"):
        jg.kriging.fit("log(zinc) ~ 1", meuse, covariance=Gaussian(0.5, 500)).predict(jg.grid(meuse, 200))


def test_a_range_at_its_bound_is_reported(meuse):
    data = meuse.assign(z=meuse["y"] / 1e3 + 0.05 * np.random.default_rng(1).normal(size=155))
    with pytest.warns(jg.JaxgeoWarning, match="at its bound.*trend"):
        jg.variogram.estimate("z ~ 1", data).fit("exponential")


@pytest.mark.parametrize("method", [jg.kriging, jg.rbf])
def test_a_gross_outlier_is_named(meuse, method):
    with pytest.warns(jg.JaxgeoWarning) as caught:
        method.fit("elev ~ 1", meuse.assign(elev=meuse["elev"].where(meuse.index != 17, 81.2)))
    assert any("Gross outliers in elev" in str(x.message) and "row 17" in str(x.message) for x in caught)


def test_exact_copies_are_named_and_true_repeats_are_not(meuse):
    with pytest.warns(jg.JaxgeoWarning, match="Exact copies.*rows 155, 156"):
        jg.check("zinc ~ 1", pd.concat([meuse, meuse[:2]], ignore_index=True))
    jg.check("zinc ~ 1", pd.concat([meuse, meuse.assign(zinc=meuse["zinc"] + 1)]))
    jg.check("wet ~ 1", pd.concat([meuse, meuse]).assign(wet=lambda rows: 1 * (rows["dist"] < 0.2)))
