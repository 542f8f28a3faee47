"""Means, totals and shares over areas."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.stats import norm

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Nugget
from tests.surveys import anywhere, measured, surface

shapely, geopandas = pytest.importorskip("shapely"), pytest.importorskip("geopandas")
MODEL = Exponential(0.3, 2.0) + Nugget(0.05)
RING = shapely.box(1, 1, 5, 5).difference(shapely.box(2, 2, 3, 4))
AREAS = {"ring": RING, "two": shapely.MultiPolygon([shapely.box(6, 0.5, 7, 2), shapely.box(8, 3, 9.5, 5.5)])}


@pytest.fixture(scope="module")
def cells():
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(0.25, 10, 0.5), np.arange(0.25, 6, 0.5)))
    return pd.DataFrame({"x": x, "y": y, "u": np.sin(x + y)})


@pytest.fixture(scope="module")
def data(field):
    return field.assign(c=np.exp(field["z"] / 2 - 1.5))


def inside(cells):
    return [shapely.contains_xy(shape, cells["x"], cells["y"]) for shape in AREAS.values()]


def conditioned(data, cells):
    """The mean and covariance of the signal of log(c) ~ u, by the textbook."""
    sites, places = data[["x", "y"]].to_numpy(), cells[["x", "y"]].to_numpy()
    design, targets = (np.c_[np.ones(len(table)), table["u"]] for table in (data, cells))
    system = np.block(
        [[0.3 * np.exp(-cdist(sites, sites) / 2) + 0.05 * np.eye(40), design], [design.T, np.zeros((2, 2))]]
    )
    right = np.vstack([0.3 * np.exp(-cdist(sites, places) / 2), targets.T])
    weights = np.linalg.solve(system, right)
    return weights[:40].T @ np.log(data["c"]), 0.3 * np.exp(-cdist(places, places) / 2) - right.T @ weights


def assert_like_draws(result, values, tolerance=0.1):
    """`values` are (draws, areas)."""
    sd = values.std(axis=0)
    np.testing.assert_allclose(result["sd"], sd, rtol=tolerance)
    expected = [values.mean(axis=0), *np.quantile(values, [0.025, 0.975], axis=0)]
    for name, own, slack in zip(("prediction", "lower", "upper"), expected, (1, 3, 3), strict=True):
        assert (np.abs(result[name] - own) < slack * tolerance * sd).all(), name


def test_a_linear_mean_and_total_are_exact(data, cells):
    fit, (mean, covariance) = jg.kriging.fit("log(c) ~ u", data, covariance=MODEL), conditioned(data, cells)
    result, total = (fit.aggregate(AREAS, cells, statistic) for statistic in ("mean", "total"))
    assert list(result["area"]) == ["ring", "two"] and list(result) == ["prediction", "sd", "lower", "upper"]
    np.testing.assert_allclose(result["prediction"], [mean[own].mean() for own in inside(cells)], rtol=1e-9)
    np.testing.assert_allclose(result["sd"] ** 2, [covariance[own][:, own].mean() for own in inside(cells)], rtol=1e-9)
    np.testing.assert_allclose(total.to_dataarray(), result.to_dataarray() * [shape.area for shape in AREAS.values()])


@pytest.mark.parametrize("neighbors", [None, 39])
def test_statistics_that_are_not_linear_agree_with_exact_draws(data, cells, neighbors):
    fit = jg.kriging.fit("log(c) ~ u", data, covariance=MODEL, neighbors=neighbors)
    signals = np.random.default_rng(0).multivariate_normal(*conditioned(data, cells), 20_000)
    share = {"statistic": "share_above", "threshold": 3}
    for options, values in (
        ({}, np.exp(signals + 0.05 / 2)),
        ({"target": "signal"}, np.exp(signals)),
        (share, signals > np.log(3)),
        (share | {"target": "measurement"}, norm.sf(np.log(3), signals, 0.05**0.5)),
    ):
        by_area = np.column_stack([values[:, own].mean(axis=1) for own in inside(cells)])
        limit = round(np.quantile(by_area[:, 0], 0.7), 3)
        result = fit.aggregate(AREAS, cells, scale="original", exceed=[limit], **options)
        assert_like_draws(result, by_area)
        np.testing.assert_allclose(result[f"exceedance_{limit}"], (by_area > limit).mean(axis=0), atol=0.03)


@pytest.mark.parametrize("seed, left", list(enumerate(["c", "log(c)", "sqrt(c)", "I(c ** -0.2)", "log10(c + 1)"])))
def test_an_area_is_the_mean_of_its_own_map(data, cells, seed, left):
    random = np.random.default_rng(seed)
    size = jg.kriging.fit(f"{left} ~ 1", data, covariance=MODEL).sample.values.var() / 2
    nugget, cells = random.uniform(0.1, 0.9), cells.assign(people=random.integers(1, 9, len(cells)))
    model = Exponential(size * (1 - nugget), random.uniform(1, 4)) + Nugget(size * nugget)
    fit, own = jg.kriging.fit(f"{left} ~ u", data, covariance=model), inside(cells)[1]
    for target in (None, "signal", "measurement"):
        options = {"scale": "original", "target": target}
        mapped = fit.predict(cells[own], exceed=[3], **options)
        total = fit.aggregate(AREAS["two"], cells, "total", weights="people", **options)
        assert total["prediction"].item() == pytest.approx(mapped["prediction"].values @ cells["people"][own])
        if target:
            share = fit.aggregate(AREAS["two"], cells, "share_above", threshold=3, **options)
            assert share["prediction"].item() == pytest.approx(mapped["exceedance_3"].mean().item())


def test_a_mean_that_a_few_draws_decide_gives_way_to_the_median(data, cells):
    data = data[:12].assign(c=np.exp(3 * np.random.default_rng(0).normal(size=12)))
    fit = jg.regression.fit("log(c) ~ u", data, seed=1)
    with pytest.warns(jg.JaxgeoWarning, match="mean is unstable at 240 of 240 places"):
        result = fit.predict(cells, scale="original")
    np.testing.assert_allclose(result["prediction"], fit.quantile(cells, 0.5, scale="original"), rtol=1e-6)
    with pytest.warns(jg.JaxgeoWarning, match="mean is unstable in areas ring, two"):
        result = fit.aggregate(AREAS, cells, scale="original")
    assert (result["prediction"] == result["median"]).all() and (result["sd"] < result["upper"]).all()


@pytest.mark.study(but="log(c)")
@pytest.mark.parametrize("formulas", ["log(c) ~ u", ["log(c) ~ u", "w ~ 1"]])
def test_regression_counts_the_uncertainty_of_its_parameters(data, cells, formulas):
    fit = jg.regression.fit(formulas, data, seed=1)
    cells = cells[np.any(inside(cells), axis=0)]
    noise = fit.draws.get("tau2", fit.draws.get("Psi", np.zeros(1))[..., 0]).mean()
    draws = fit.simulate(cells, 6000).values.reshape(6000, -1, len(cells))[:, 0]
    result, drawn = (
        fit.aggregate(AREAS, cells),
        dataclasses.replace(fit, neighbors=10).aggregate(AREAS, cells),
    )
    for found, tolerance in ((result, 0.04), (drawn, 0.12)):
        first = found.isel(response=0, missing_dims="ignore")
        np.testing.assert_allclose(first["prediction"], [draws[:, own].mean() for own in inside(cells)], atol=0.015)
        variances = [draws[:, own].mean(axis=1).var() - noise / own.sum() for own in inside(cells)]
        np.testing.assert_allclose(first["sd"], np.sqrt(variances), rtol=tolerance)
    if isinstance(formulas, str):
        signals = fit.simulate(cells, 6000, scale="original", target="signal").values
        nuggets = np.exp(fit._spread(6000)["tau2"][:, None] / 2)
        by_area = np.column_stack([(nuggets * signals)[:, own].mean(axis=1) for own in inside(cells)])
        assert_like_draws(result := fit.aggregate(AREAS, cells, scale="original"), by_area, 0.12)
        mapped = fit.predict(cells, scale="original")["prediction"].values
        np.testing.assert_allclose(result["prediction"], [mapped[own].mean() for own in inside(cells)])


def test_btg_with_a_known_transform_is_lognormal_kriging_with_an_unknown_variance(data, cells):
    fixed = {"theta1": np.exp(-0.5), "theta2": 1.0}
    fit = jg.btg.fit("c ~ u", data, lambda_range=0, priors=fixed, nugget=1 / 7, distance_unit=1)
    kriging, random = jg.kriging.fit("log(c) ~ u", data, covariance=MODEL), np.random.default_rng(0)
    mean, covariance = conditioned(data, cells)
    stretch = np.sqrt(kriging._kriger.whole.misfit / random.chisquare(38, (20_000, 1)))
    signals = mean + stretch * random.multivariate_normal(0 * mean, covariance, 20_000)
    draws = np.exp(signals + stretch**2 * 0.05 / 2)
    by_area = np.column_stack([draws[:, own].mean(axis=1) for own in inside(cells)])
    result = fit.aggregate(AREAS, cells)
    np.testing.assert_allclose(result["prediction"], by_area.mean(axis=0), rtol=0.006)
    np.testing.assert_allclose(
        result[["lower", "upper"]].to_dataarray(), np.quantile(by_area, [0.025, 0.975], axis=0), rtol=0.03
    )
    totals = fit.aggregate([*AREAS.values(), shapely.union_all(list(AREAS.values()))], cells, "total")["prediction"]
    assert totals[:2].sum() == pytest.approx(totals[2].item())
    shares = norm.sf(np.log(3), signals, stretch * 0.05**0.5)
    result = fit.aggregate(AREAS, cells, "share_above", threshold=3, target="measurement")
    assert_like_draws(result, np.column_stack([shares[:, own].mean(axis=1) for own in inside(cells)]))


@pytest.mark.study(but="options0")
@pytest.mark.parametrize("options", [{}, {"scale": "original"}, {"statistic": "share_above", "threshold": 0.0}])
def test_intervals_have_their_coverage_on_simulated_fields(options):
    grid = pd.DataFrame(np.mgrid[10:1000:20, 10:1000:20].reshape(2, -1).T * 1.0, columns=["x", "y"])
    corners, covered = np.mgrid[0:1000:200, 0:1000:200].reshape(2, -1).T, []
    areas, zone = [(x, y, x + 200, y + 200) for x, y in corners], (grid["x"] // 200 * 5 + grid["y"] // 200).to_numpy()
    for seed in range(12):
        truth = surface([150, 150], seed)
        data = measured(anywhere(100, seed=seed), truth, 0.3, seed).assign(c=lambda rows: np.exp(rows["v"]))
        result = jg.kriging.fit("log(c) ~ 1", data, covariance=Exponential(1, 150) + Nugget(0.09)).aggregate(
            areas, grid, level=0.9, **options
        )
        values = truth(grid)
        values = np.exp(values + 0.09 / 2) if "scale" in options else values > 0 if options else values
        true = pd.Series(values).groupby(zone).mean().to_numpy()
        covered += list((result["lower"].values <= true) & (true <= result["upper"].values))
    assert 0.85 < np.mean(covered) < 0.96


def test_small_and_stray_areas(data, cells):
    fit = jg.kriging.fit("log(c) ~ u", data, covariance=MODEL)
    areas = [(3.3, 2.3, 3.4, 2.4), (50, 50, 51, 51)]
    with pytest.warns(jg.JaxgeoWarning, match="Areas 1 hold no cell"):
        result = fit.aggregate(areas, cells, "total")
    cell = fit.predict(cells.query("x == 3.25 and y == 2.25"), target="signal")
    np.testing.assert_allclose(result.isel(area=0).to_dataarray(), 0.01 * cell.to_dataarray()[:, 0])
    assert np.isnan(result["prediction"][1])
    with pytest.warns(jg.JaxgeoWarning, match="less than three quarters"):
        fit.aggregate([(5, 0, 20, 6)], cells)
    for arguments, message in (
        ((areas[1:], cells), "No area holds"),
        ((areas,), "Each cell needs u"),
        ((areas, cells, "share_above"), "threshold"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.aggregate(*arguments)


def test_degrees_weigh_by_area_and_files_keep_their_system(tmp_path):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"lon": random.uniform(0, 20, 30), "lat": random.uniform(40, 70, 30)})
    fit = jg.kriging.fit("z ~ lat", data.assign(z=data["lat"]), jg.lonlat(), covariance=Exponential(1e-6, 500))
    shape = shapely.box(2, 42, 18, 68).segmentize(0.1)
    geopandas.GeoDataFrame(geometry=[shape], crs=4326).to_crs(3035).to_file(tmp_path / "area.gpkg")
    result, (south, north) = fit.aggregate(tmp_path / "area.gpkg"), np.deg2rad([42, 68])
    band = np.sin(north) - np.sin(south)
    middle = (north * np.sin(north) + np.cos(north) - south * np.sin(south) - np.cos(south)) / band
    assert result["prediction"].item() == pytest.approx(np.rad2deg(middle), abs=0.05)
    assert result["extent"].item() == pytest.approx(6371**2 * np.deg2rad(16) * band, rel=0.01)
    jg.write(result, tmp_path / "areas.nc")
    assert shapely.from_wkt(xr.load_dataset(tmp_path / "areas.nc")["geometry"].item()).area == pytest.approx(
        shape.area, rel=1e-3
    )


@pytest.mark.parametrize("form", ["geometry", "feature", "collection", "list", "named", "file"])
def test_geojson_is_in_degrees_whatever_holds_it(meuse, form, tmp_path):
    coords = jg.planar("x", "y", crs="EPSG:28992")
    fit = jg.kriging.fit("log(zinc) ~ 1", meuse, coords, covariance=Exponential(0.5, 300) + Nugget(0.05))
    box = shapely.box(179_450, 330_450, 180_050, 331_050)
    geometry = geopandas.GeoSeries([box], crs=28992).to_crs(4326)[0].__geo_interface__
    feature = {"type": "Feature", "geometry": geometry, "properties": {}}
    (tmp_path / "area.geojson").write_text(json.dumps(geometry))
    forms = {
        "geometry": geometry,
        "feature": feature,
        "collection": {"type": "FeatureCollection", "features": [feature]},
        "list": [geometry],
        "named": {"field": feature},
        "file": tmp_path / "area.geojson",
    }
    over = jg.grid({"x": [179_000, 181_000], "y": [330_000, 332_000]}, 100, coords)
    found, expected = fit.aggregate(forms[form], over), fit.aggregate(box, over)
    assert found["prediction"].item() == pytest.approx(expected["prediction"].item())
    assert found["extent"].item() == pytest.approx(box.area)


def test_a_large_block_gets_enough_points(meuse):
    fit = jg.kriging.fit("log(zinc) ~ 1", meuse, covariance=Exponential(0.5, 300) + Nugget(0.05))
    block = fit.predict({"x": [180_000], "y": [331_000]}, block=1200)
    fine = pd.DataFrame(np.mgrid[179_410:180_600:20, 330_410:331_600:20].reshape(2, -1).T, columns=["x", "y"])
    area = fit.aggregate([(179_400, 330_400, 180_600, 331_600)], fine)
    np.testing.assert_allclose(block.to_dataarray(), area.to_dataarray(), rtol=0.01)
