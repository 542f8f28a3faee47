"""Validation that would flatter or mislead."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxgeo as jg
from jaxgeo.covariance import Coregional, Exponential, Nugget
from jaxgeo.data.replicates import site_numbers
from tests.surveys import anywhere, boreholes, lines, measured, surface

MODEL = Exponential(1, 300) + Nugget(0.05)


def one_by_one(data, stations, method, **options):
    predictions = np.empty(len(data))
    for station in np.unique(stations):
        rest = method.fit("v ~ 1", data[stations != station], **options)
        predictions[stations == station] = rest.predict(data[stations == station])["prediction"]
    return predictions


@pytest.mark.parametrize("options", [{}, {"neighbors": 8}])
def test_a_site_is_held_out_with_its_replicates(options):
    stations = np.append(np.arange(16), [0, 0, 3, 7])
    data = measured(anywhere(16)[stations], surface([300, 300]))
    fit = jg.kriging.fit("v ~ 1", data, covariance=MODEL, **options)
    table = fit.cross_validate()
    np.testing.assert_allclose(table["prediction"], one_by_one(data, stations, jg.kriging, covariance=MODEL, **options))
    pd.testing.assert_frame_equal(table, fit.cross_validate(leave_out="site"))
    assert jg.compare({"only": fit})["rmspe"].item() == pytest.approx(jg.scores(table)["rmspe"])
    assert fit.cross_validate(4).groupby(stations)["fold"].nunique().max() == 1
    assert jg.scores(fit.cross_validate(leave_out="row"))["rmspe"] < jg.scores(table)["rmspe"]


def test_a_comparison_refits_ten_folds_of_whole_sites():
    stations = np.append(np.arange(16), [0, 0, 3, 7])
    fit = jg.kriging.fit("v ~ 1", measured(anywhere(16)[stations], surface([300, 300])), covariance=MODEL)
    table = fit.cross_validate(refit=True)
    assert table["fold"].nunique() == 10 and table.groupby(stations)["fold"].nunique().max() == 1
    assert jg.compare({"only": fit}, refit=True)["rmspe"].item() == pytest.approx(jg.scores(table)["rmspe"])


def test_near_copies_are_one_site():
    stations = np.repeat(np.arange(20), 3)
    data = measured(anywhere(20)[stations], surface([300, 300]), 0.01)
    data[["x", "y"]] += np.random.default_rng(0).normal(0, 0.02, (60, 2))
    fit = jg.kriging.fit("v ~ 1", data, covariance=MODEL)
    with pytest.warns(jg.JaxgeoWarning, match="tiny clusters.*leave_out='row'"):
        table = fit.cross_validate()
    np.testing.assert_allclose(table["prediction"], fit.cross_validate(stations)["prediction"])
    assert jg.scores(table)["rmspe"] > 10 * jg.scores(fit.cross_validate(leave_out="row"))["rmspe"]


@pytest.mark.parametrize(
    "places", [anywhere(20_000), anywhere(3000, [1000]), boreholes(30, 20), lines(4, 2000), anywhere(2), anywhere(1)]
)
def test_usual_designs_have_no_near_copies(places):
    numbers, near = site_numbers(places)
    assert numbers.max() + 1 == len(places) and not near.any()


def test_blocks_in_the_wrong_unit_are_pointed_out():
    data = measured(anywhere(30), surface([300, 300]))
    data = data.assign(lon=data["x"] / 100, lat=40 + data["y"] / 100)
    fit = jg.kriging.fit("v ~ 1", data, jg.lonlat(), covariance=MODEL)
    with pytest.warns(jg.JaxgeoWarning, match="Blocks of side 3 hold hardly more than one site.* in km"):
        fit.cross_validate(block=3)
    assert fit.cross_validate(block=400)["fold"].nunique() < 20


@pytest.mark.parametrize("quantity", ["mean", "rate", "probability"])
def test_the_predictions_of_several_families_are_scored_by_response(quantity):
    coords = {"response": ["a", "b"], "site": [0, 1]}
    prediction = xr.DataArray([[0.9, 0.1], [0.5, 0.5]], coords)
    result = xr.Dataset({"prediction": prediction}, attrs={"quantity": quantity})
    scores = jg.scores(result, xr.DataArray([[1, 0], [1, 0]], coords))
    assert scores.xs("mae", level="score").to_dict() == pytest.approx({"a": 0.1, "b": 0.5})


def test_rates_are_not_scored_against_counts():
    random = np.random.default_rng(3)
    data = pd.DataFrame(anywhere(30), columns=["x", "y"]).assign(n=random.choice([7, 25, 100], 30))
    data["k"] = random.poisson(0.4 * data["n"])
    fit = jg.regression.fit("k ~ 1", data, family="poisson", exposure="n", sampler="laplace")
    for scale in ("model", "link"):
        with pytest.raises(ValueError, match="rate, and observed holds counts"):
            jg.scores(fit.predict(data, scale=scale), data["k"])
    counted = jg.scores(fit.predict(data, target="measurement"), data["k"])
    assert counted["rmspe"] == pytest.approx(jg.scores(fit.validate(data))["rmspe"])
    rates = fit.predict(data)
    assert jg.scores(rates, data["k"] / data["n"])["rmspe"] < 0.3
    # With no exposure a rate is the expected count, but its interval is no count's.
    del rates.attrs["exposure"]
    assert "coverage" not in jg.scores(rates, data["k"])
    assert fit.summary()[["ess", "rhat"]].isna().all(axis=None) and "rhat" not in repr(fit)
    with pytest.raises(ValueError, match="simulate\\(target='measurement'\\)"):
        fit.aggregate((0, 0, 500, 500), target="measurement")


@pytest.mark.parametrize("gridded", [False, True])
def test_a_secondary_variable_that_only_the_places_hold(gridded):
    data = measured(anywhere(20), surface([300, 300])).assign(h=lambda rows: rows["v"] + np.sin(rows["x"]))
    places = pd.DataFrame(lines(4, 4), columns=["x", "y"]).assign(h=np.arange(16) / 10)
    new = places.set_index(["y", "x"]).to_xarray() if gridded else places
    model = Coregional(np.array([[1, 0.8], [0.8, 1]]), Exponential(1, 300))
    few, every = (
        jg.kriging.fit(["v ~ 1", "h ~ 1"], own, covariance=model) for own in (data, pd.concat([data, places]))
    )
    with pytest.warns(jg.JaxgeoWarning, match="hold values of h, which a prediction does not use"):
        few.predict(new)
    np.testing.assert_allclose(every.predict(new)["prediction"].sel(response="h").values.ravel(), places["h"])
