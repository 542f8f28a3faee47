"""Totals add up, converge, and know the size of their cells."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Nugget, Separable
from tests.surveys import anywhere, measured, network, surface

shapely = pytest.importorskip("shapely")
MODEL = Exponential(1, 300) + Nugget(0.3)
WHOLE = shapely.Polygon([(30, 70), (910, 20), (970, 880), (500, 610), (90, 940)])


@pytest.fixture(scope="module")
def data():
    table = measured(anywhere(40), surface([300, 300]))
    return table.assign(c=np.exp(table["v"]), year=2000 + np.arange(40) % 2)


@pytest.fixture(scope="module")
def fit(data):
    return jg.kriging.fit("log(c) ~ 1", data, covariance=MODEL)


def table_of(step):
    return pd.DataFrame(np.mgrid[step / 2 : 1000 : step, step / 2 : 1000 : step].reshape(2, -1).T, columns=["x", "y"])


@pytest.mark.parametrize("seed", range(6))
def test_the_totals_of_a_partition_add_up(fit, seed):
    random = np.random.default_rng(seed)
    seeds = shapely.multipoints(random.uniform(100, 600, (5, 2)).round(-2) + [[0, 100 * i] for i in range(5)])
    parts = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=WHOLE)), WHOLE)
    parts = [part for part in parts if part.area]
    cells = table_of(100).assign(people=random.integers(0, 9, 100))
    scattered = cells + np.append(random.uniform(-40, 40, (100, 2)).round(-1), np.zeros((100, 1)), axis=1)
    over, options = [
        (jg.grid({"x": [0, 1000], "y": [0, 1000]}, 100), {}),
        (cells, {"weights": "people"}),
        (scattered, {"weights": "people"}),
    ][seed % 3]
    options |= {"scale": "original"} if seed > 3 else {}
    whole, each = (fit.aggregate(areas, over, "total", **options) for areas in (WHOLE, parts))
    assert each["prediction"].sum() == pytest.approx(whole["prediction"].item(), rel=1e-7)
    if over is not scattered:
        np.testing.assert_allclose(each["extent"], shapely.area(parts), rtol=1e-7)


def test_totals_converge_as_the_step_shrinks(fit):
    fine = table_of(4)
    values = fit.predict(fine[shapely.contains_xy(WHOLE, fine["x"], fine["y"])])["prediction"]
    totals = [fit.aggregate(WHOLE, table_of(step), "total")["prediction"].item() for step in (200, 50, 20)]
    errors = np.abs(np.array(totals) / WHOLE.area - values.mean().item()) / values.std().item()
    assert errors[0] > errors[2] and errors[1] < 0.005 and errors[2] < 0.001


def test_centres_on_a_shared_edge(fit):
    cells = xr.Dataset(coords={"x": np.arange(0.0, 1001, 100), "y": np.arange(0.0, 1001, 100)})
    squares = [shapely.box(x, 100, x + 400, 500) for x in (100, 500)]
    np.testing.assert_allclose(fit.aggregate(squares, cells, "total")["extent"], 160_000)


def test_cells_off_the_lattice_keep_their_own_extent(fit):
    cells = table_of(20).query("abs(x - y) < 50")
    cells += np.random.default_rng(0).uniform(-0.2, 0.2, cells.shape)
    with pytest.warns(jg.JaxgeoWarning, match="less than three quarters"):
        result = fit.aggregate((-50, -50, 1050, 1050), cells, "total")
    assert result["extent"].item() == pytest.approx(400 * len(cells), rel=0.003)


def test_the_published_survey_grid_in_degrees(shared):
    pyproj, cells = pytest.importorskip("pyproj"), pd.read_csv(shared / "data/cod_cells.csv")
    lon, lat = pyproj.Transformer.from_crs(32609, 4326, always_xy=True).transform(1e3 * cells["x"], 1e3 * cells["y"])
    cells = pd.DataFrame({"lon": lon, "lat": lat}).round(4)
    fit = jg.kriging.fit("v ~ 1", cells[::200].assign(v=lat[::200]), jg.lonlat(), covariance=Exponential(1, 50))
    with pytest.warns(jg.JaxgeoWarning, match="less than three quarters"):
        assert fit.aggregate((-135, 48, -125, 55), cells, "total")["extent"].item() == pytest.approx(4 * 7314, rel=0.01)


def test_points_of_unknown_size_are_asked_for_it(fit):
    points = pd.DataFrame(anywhere(60, seed=5), columns=["x", "y"]).assign(hectares=2.0)
    with pytest.raises(ValueError, match=r"needs the size of each cell.*weights="):
        fit.aggregate((0, 0, 1000, 1000), points, "total")
    mean, expected = fit.aggregate((0, 0, 1000, 1000), points), fit.predict(points)["prediction"]
    assert mean["prediction"].item() == pytest.approx(expected.mean().item()) and np.isnan(mean["extent"].item())
    total = fit.aggregate((0, 0, 1000, 1000), points, "total", weights="hectares")
    assert total["prediction"].item() == pytest.approx(2 * expected.sum().item())


@pytest.mark.parametrize("gridded", [False, True])
def test_an_answer_for_each_year(data, gridded):
    fit, areas = jg.kriging.fit("v ~ C(year)", data, covariance=MODEL), {"a": WHOLE, "b": (0, 0, 300, 300)}
    cells = table_of(100).merge(pd.DataFrame({"year": [2001, 2000]}), how="cross")
    over = cells.set_index(["year", "y", "x"]).to_xarray() if gridded else cells
    result = fit.aggregate(areas, over, "total", by="year", exceed=[0, 1e5])
    assert result["prediction"].dims == ("year", "area") and list(result["year"]) == [2000, 2001]
    for year, own in cells.groupby("year"):
        expected = fit.aggregate(areas, own, "total", exceed=[0, 1e5])
        xr.testing.assert_allclose(result.sel(year=year, drop=True), expected)
    np.testing.assert_allclose(result["exceedance_100000"], norm.sf(1e5, result["prediction"], result["sd"]))
    if gridded:
        with pytest.raises(ValueError, match="name the further dimension with by="):
            fit.aggregate(areas, over)
        return
    with pytest.warns(jg.JaxgeoWarning, match="more than once.*by="):
        pooled = fit.aggregate(areas, over, "total")
    np.testing.assert_allclose(pooled["prediction"], result["prediction"].mean("year"))


@pytest.mark.parametrize("gridded", [False, True])
def test_classes_of_a_map_make_up_the_whole(fit, gridded, tmp_path):
    cells = table_of(50).assign(soil=np.random.default_rng(0).choice(["clay", "sand", "peat"], 400))
    over = cells.set_index(["y", "x"]).to_xarray() if gridded else cells
    result, whole = (fit.aggregate(WHOLE, over, "total", by=by) for by in ("soil", None))
    assert list(result["soil"]) == ["clay", "peat", "sand"] and result["extent"].sum() == pytest.approx(WHOLE.area)
    assert result["prediction"].sum() == pytest.approx(whole["prediction"].item())
    jg.write(result, tmp_path / "soils.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "soils.csv")["prediction"], result["prediction"].values.ravel())
    with pytest.warns(jg.JaxgeoWarning, match=r"Areas 0 \(soil \w+\), 0 \(soil \w+\) hold no cell"):
        assert fit.aggregate((0, 0, 50, 50), over, by="soil")["prediction"].count() == 1


@pytest.mark.parametrize("gridded", [False, True])
def test_a_column_that_follows_the_time_pools_its_times(gridded):
    rows = pd.DataFrame(network(10, 4), columns=["x", "y", "t"]).assign(v=np.random.default_rng(0).normal(size=40))
    fit = jg.kriging.fit("v ~ 1", rows, time="t", covariance=Separable(Exponential(1, 300), Exponential(1, 2)))
    cells = table_of(200).merge(pd.DataFrame({"t": np.arange(4.0)}), how="cross")
    cells = cells.assign(season=cells["t"] // 2, side=cells["x"] > 500)
    if gridded:
        cells = cells.set_index(["t", "y", "x"]).to_xarray()
        cells = cells.assign(season=cells["season"].isel(x=0, y=0, drop=True), side=cells["side"].isel(t=0, drop=True))
    each, seasons, sides = (fit.aggregate(WHOLE, cells, "total", by=by) for by in ("t", "season", "side"))
    np.testing.assert_allclose(seasons["prediction"], each["prediction"].coarsen(t=2).mean())
    assert seasons["sd"].max() < each["sd"].min() and sides["prediction"].dims == ("t", "side", "area")
    np.testing.assert_allclose(sides["prediction"].sum("side"), each["prediction"])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"by": "yaer"}, "no column 'yaer'. Did you mean 'year'"),
        ({"by": "gappy"}, "'gappy' is missing in row 0"),
        ({"by": "x"}, "has its own 'x'"),
        ({"by": [1, 2]}, "name of a column"),
        ({"by": "year", "over": None}, "Give over="),
        ({"exceed": ["high"]}, "exceed must be"),
        ({"threshold": 3}, "give exceed="),
        ({"target": "noise"}, "Unknown target"),
    ],
)
def test_bad_options_are_named(fit, options, message):
    cells = table_of(200).assign(year=1, gappy=[np.nan] + [1] * 24)
    with pytest.raises(ValueError, match=message):
        fit.aggregate(WHOLE, **{"over": cells} | options)
