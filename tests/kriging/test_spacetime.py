"""Kriging and variograms in space and time."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist, pdist

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Nugget, ProductSum, Separable, Spherical, SumMetric
from tests.surveys import drawn, kriged, network

SPACE, TIME = Exponential(1, 300) + Nugget(0.2), Exponential(1, 3)
MODEL, START = Separable(SPACE, TIME) + Nugget(0.1), pd.Timestamp("2024-02-25")


def simulated(model, stations, times, seed=0):
    with jax.enable_x64(True):
        values = drawn(np.asarray(model(points := network(stations, times))), seed)
    table = pd.DataFrame(points, columns=["x", "y", "t"]).assign(v=values)
    return table.assign(date=START + pd.to_timedelta(table["t"], "D"))


@pytest.fixture(scope="module")
def data():
    return simulated(MODEL, 12, 8).drop(index=[3, 17, 18])


@pytest.fixture(scope="module", params=[None, 1e5], ids=["all", "moving"])
def fit(request, data, tmp_path_factory):
    given, path = data.assign(date=data["date"].dt.strftime("%d/%m/%Y")), tmp_path_factory.mktemp("a") / "fit.nc"
    jg.kriging.fit("v ~ 1", given, time="date", covariance=MODEL, radius=request.param).save(path)
    return jg.load(path)


def truth(data, new, nugget=0.2):
    def between(a, b, nugget):
        h, u = cdist(a[["x", "y"]], b[["x", "y"]]), cdist(a[["t"]], b[["t"]])
        return (np.exp(-h / 300) + nugget * (h == 0)) * np.exp(-u / 3)

    matrices = between(data, data, 0.2) + 0.1 * np.eye(len(data)), between(data, new, nugget), between(new, new, nugget)
    return kriged(*matrices, np.ones((len(data), 1)), np.ones((len(new), 1)), data["v"].values)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("separable", Separable(Exponential(0.86, 558e3) + Nugget(0.14), Spherical(124, 5.6))),
        ("product_sum", ProductSum(Exponential(6.8, 542e3) + Nugget(1.2), Spherical(8.7, 5.5), 1.61)),
        (
            "sum_metric",
            SumMetric(Spherical(16.4, 67e3), Exponential(9.3, 0.9), Spherical(91.5, 999e3) + Nugget(7.3), 185e3),
        ),
    ],
)
def test_gstats_results(shared, name, model):
    pm10, expected = jg.datasets.pm10(), pd.read_csv(shared / "reference/pm10_spacetime.csv")
    data = pm10[(pm10["date"] <= "2005-01-10") & ~pm10["station"].isin(expected["station"])]
    result = jg.kriging.fit("pm10 ~ 1", data, time="date", covariance=model).predict(expected)
    np.testing.assert_allclose([result["prediction"], result["sd"] ** 2], expected[[name, f"{name}_variance"]].T, 1e-9)


def test_a_grid_in_memory_in_a_file_and_on_demand(fit, data, tmp_path):
    grid = jg.grid(data, 300, times=["2024-03-01 12:00", "2024-02-26"])
    cells = grid.to_dataframe().reset_index()
    (mean, matrix), result = (
        truth(data, cells.assign(t=(cells["time"] - START) / pd.Timedelta("1D"))),
        fit.predict(grid),
    )
    assert result["prediction"].dims == ("time", "y", "x")
    found = result.to_dataframe().reset_index().merge(cells.assign(mean=mean, variance=np.diagonal(matrix) + 0.1))
    np.testing.assert_allclose([found["prediction"], found["sd"] ** 2], found[["mean", "variance"]].T)
    fit.predict_to(tmp_path / "map.nc", grid)
    xr.testing.assert_allclose(written := xr.load_dataset(tmp_path / "map.nc"), result)
    assert "since" in written["time"].encoding["units"] and written["time"].attrs["axis"] == "T"
    lazy = grid.assign(spare=result["sd"]).chunk(time=1)
    xr.testing.assert_allclose(fit.predict(lazy).compute(), result)
    xr.testing.assert_allclose(fit.predict(grid.isel(time=0)), result.isel(time=0))
    assert "2024-02-26" in jg.plot.maps(result, data).axes[0].get_title() and fit.plot().axes


@pytest.mark.parametrize(("leave_out", "by"), [(None, "x"), ("time", "t"), ("row", "v")])
def test_validation(fit, data, leave_out, by):
    table, held = fit.cross_validate(leave_out=leave_out), data[by] == data[by][30]
    mean, matrix = truth(data[~held], data[held])
    np.testing.assert_allclose([table["prediction"][held], table["sd"][held] ** 2], [mean, np.diagonal(matrix) + 0.1])
    assert (fit.cross_validate(3, leave_out=leave_out).groupby(data[by])["fold"].nunique() == 1).all()
    assert (table["date"] == data["date"]).all() and len(fit.plot_diagnostics(leave_out=leave_out).axes) == 7


def test_simulation_and_areas(fit, data):
    new = pd.concat([data.loc[[2]], data.loc[[2]].assign(x=500)]).assign(t=[3, 2.5])
    new["date"] = START + pd.to_timedelta(new["t"], "D")
    (mean, matrix), draws = truth(data, new), fit.simulate(new, 3000, neighbors=60).values
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.06)
    np.testing.assert_allclose(np.cov(draws.T), matrix + 0.1 * np.eye(2), atol=0.08)
    grid = jg.grid({"x": [400, 600], "y": [400, 600]}, 20, times=START + pd.to_timedelta([1, 4], "D"))
    result = fit.aggregate([(390, 390, 610, 610)], grid)
    mean, matrix = truth(data, grid.isel(time=1).to_dataframe().reset_index().assign(t=4), 0)
    assert result["prediction"].dims == ("time", "area") and jg.plot.maps(result).axes
    np.testing.assert_allclose([result["prediction"][1, 0], result["sd"][1, 0] ** 2], [mean.mean(), matrix.mean()], 0.1)


def test_neighbours_follow_the_models_metric(data):
    new = pd.DataFrame({"x": [500], "y": [500], "t": [4]})
    brief = Separable(Exponential(1, 300), Exponential(1, 0.1))
    result = jg.kriging.fit("v ~ 1", data, time="t", covariance=brief, neighbors=12).predict(new)
    day = jg.kriging.fit("v ~ 1", data[data["t"] == 4], covariance=Exponential(1, 300)).predict(new)
    np.testing.assert_allclose(result.to_dataarray(), day.to_dataarray())


def test_longitudes_and_time_zones(data):
    table = data.assign(lon=data["x"] / 111.195, lat=data["y"] / 111.195 - 4.5)
    table["date"] = table["date"].dt.tz_localize("Asia/Tokyo")
    fit = jg.kriging.fit("v ~ 1", table, jg.lonlat(), time="date", covariance=MODEL)
    result = fit.predict(jg.grid({"lon": [4], "lat": [0.0]}, 1, jg.lonlat(), times=table["date"][[1]]))
    expected = truth(data, pd.DataFrame({"x": [4 * 111.195], "y": [4.5 * 111.195], "t": [1]}))[0]
    np.testing.assert_allclose(result["prediction"].values.ravel(), expected, atol=0.01)


def test_the_sample_variogram(data):
    variogram = jg.variogram.estimate("v ~ 1", data, time="date", lags=2, max_distance=600, time_lags=2)
    pairs = pd.DataFrame({"h": pdist(data[["x", "y"]]), "u": pdist(data[["t"]]), "g": pdist(data[["v"]]) ** 2 / 2})
    pairs = pairs.query("h <= 600 and u <= 2")
    groups = pairs.groupby([pairs["u"].values, np.ceil(pairs["h"].values / 300)])
    np.testing.assert_allclose(variogram.table[["distance", "time_lag", "classic"]], groups.mean())
    assert list(variogram.table["pairs"]) == list(groups.size()) and len(variogram.plot(MODEL).axes) == 2


FORMS = {
    "separable": Separable(Exponential(1, 200) + Nugget(0.2), TIME + Nugget(0.3)) + Nugget(0.1),
    "product_sum": ProductSum(Exponential(0.5, 150), TIME, 2) + Nugget(0.1),
    "sum_metric": SumMetric(Exponential(0.5, 80), Exponential(0.5, 2), Exponential(1, 300), 100) + Nugget(0.1),
}


@pytest.mark.study
@pytest.mark.parametrize("name", FORMS)
def test_each_form_is_recovered(name, x64):
    model = FORMS[name]
    variogram = jg.variogram.estimate("v ~ 1", simulated(model, 60, 60), time="t", estimators="classic")
    lags = np.array([[h, 0, u] for h in (0, 60, 200) for u in (0, 1, 4)])[1:]
    for method, more in (("wls", {}), ("reml", {"neighbors": 15})):
        fitted = variogram.fit(name, method, **more)
        np.testing.assert_allclose(
            fitted.variogram(lags), model.variogram(lags), rtol=0.25 if method == "wls" else 0.15
        )
    part, known = fitted.parts[0], model.parts[0]
    assert part.time.parts[0].range == pytest.approx(known.time.parts[0].range, rel=0.5)
    assert getattr(part, "speed", 100) == pytest.approx(100, rel=0.3)


@pytest.mark.study
def test_a_deformation_as_the_spatial_part():
    series, sites = jg.datasets.irish_wind()
    roots, coords = series**0.5 - (series**0.5).mean(), jg.lonlat("lon", "lat")
    bent = jg.deformation.fit(roots[400::5], sites, coords, sampler="map").covariance
    table = pd.concat(sites.assign(v=day.values, date=date) for date, day in roots[:60].iterrows())
    variogram = jg.variogram.estimate("v ~ 1", table.reset_index(drop=True), coords, time="date")
    model = variogram.fit(Separable(bent, Exponential(1, 1)), "reml")
    np.testing.assert_array_equal(model.space.affine, bent.affine)
    plain = variogram.fit(Separable(Exponential(1, 300) + Nugget(0.1), Exponential(1, 1)), "reml")
    fits = [jg.kriging.fit("v ~ 1", table, coords, time="date", covariance=own) for own in (model, plain)]
    assert fits[0].log_likelihood > fits[1].log_likelihood
    near = jg.kriging.fit("v ~ 1", table, coords, time="date", covariance=model, neighbors=40)
    np.testing.assert_allclose(*(fit.cross_validate(3)["prediction"] for fit in (near, fits[0])), atol=0.15)


def test_what_does_not_suit(fit, data):
    for call, message in [
        (lambda: jg.kriging.fit("v ~ 1", data, covariance=MODEL), "Name the column of times"),
        (lambda: jg.kriging.fit("v ~ 1", data, covariance="separable"), "needs the time of each row"),
        (lambda: jg.kriging.fit("v ~ 1", data, time="t", covariance=SPACE), "knows nothing of time"),
        (lambda: jg.kriging.fit("v ~ 1", data, time="x"), "not among the coords"),
        (lambda: jg.kriging.fit("v ~ 1", data.query("t == 0"), time="t"), "same 't'"),
        (lambda: fit.predict(jg.grid(data)), "times="),
        (lambda: fit.predict(data[["x", "y"]]), "no column 'date'"),
        (lambda: fit.aggregate([(0, 0, 500, 500)]), "needs the times"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(jg.JaxgeoWarning, match="Check their years"):
        jg.check("v ~ 1", data, new=data.assign(date="2042-03-01"), time="date")
    with pytest.warns(jg.JaxgeoWarning, match="dates count in days"):
        jg.kriging.fit("v ~ 1", data.assign(t=data["t"] * 3600), time="t", covariance=MODEL)
