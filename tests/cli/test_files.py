"""Users' own files, from the shell."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely
import xarray as xr

import jaxgeo as jg

MODEL = "Exponential(0.5, 400) + Nugget(0.05)"
KRIGE = ["--covariance", MODEL, "-q"]


@pytest.fixture
def survey(run, meuse):
    """Points in a GeoPackage, an outline in degrees, and a raster in a third system with one nodata cell."""
    points = gpd.GeoDataFrame(meuse[["zinc"]], geometry=gpd.points_from_xy(meuse.x, meuse.y), crs=28992)
    points.to_file("soil.gpkg")
    gpd.GeoSeries([shapely.Point(180e3, 331.5e3).buffer(900)], crs=28992).to_crs(4326).to_file("area.shp")
    cells = jg.grid(points.to_crs(32631), 300, margin=300)
    height = (np.sin(cells.x / 900) + np.cos(cells.y / 700)).transpose("y", "x").drop_attrs()
    height[0, 0] = -9999
    height.rio.write_crs(32631).rio.write_nodata(-9999).rio.to_raster("dem.tif")
    return points


def test_covariates_from_a_raster(run, survey):
    words = ["soil.gpkg", "-f", "log(zinc) ~ height", "--raster", "height=dem.tif", *KRIGE]
    rasters = {"height": "dem.tif"}
    fit = jg.kriging.fit("log(zinc) ~ height", jg.extract(rasters, survey), covariance=jg.covariance.parse(MODEL))
    assert run("predict", "kriging", *words, "--grid", 200, "--boundary", "area.shp", "-o", "a.nc") == (0, "")
    expected = fit.predict(jg.extract(rasters, jg.grid(survey, 200, boundary="area.shp")))
    np.testing.assert_allclose(xr.load_dataset("a.nc")["prediction"], expected["prediction"])
    assert 50 < expected["prediction"].count() < 70

    assert run("predict", "kriging", *words, "-o", "b.tif", "-o", "b.png") == (0, "")
    written, dem = rioxarray.open_rasterio("b.tif"), rioxarray.open_rasterio("dem.tif").rename("height")
    assert written.rio.crs == dem.rio.crs and written[0].isnull().sum() == 1
    np.testing.assert_allclose(written[0], fit.predict(dem)["prediction"].sortby("y", ascending=False))

    assert run("predict", "kriging", *words, "--at", "soil.gpkg", "-o", "c.csv") == (0, "")
    np.testing.assert_allclose(pd.read_csv("c.csv")["prediction"], np.log(survey["zinc"]))
    assert f"{jg.scores(fit.cross_validate())['mae']:.6f}" in run("cross-validate", "kriging", *words)[1]
    assert run("variogram", *words[:5], "--estimator", "classic")[0] == 0
    assert "overwrite an input" in run("predict", "kriging", *words, "-o", "dem.tif")[1]
    assert "as in --raster height=dem.tif" in run("variogram", *words[:4], "dem.tif")[1]


def test_a_raster_is_the_data(run, survey):
    assert run("predict", "kriging", "dem.tif", "-f", "z ~ 1", "--at", "dem.tif", "-o", "a.tif", *KRIGE) == (0, "")
    filled, dem = rioxarray.open_rasterio("a.tif")[0], rioxarray.open_rasterio("dem.tif", masked=True)[0]
    assert filled.notnull().all() and abs(filled - dem).max() < 1e-9


@pytest.mark.parametrize(
    "command",
    [
        "cross-validate kriging --covariance Exponential(1,2)+Nugget(0.1)",
        "cross-validate rbf --kernel M --eta 1 --rho 0",
        "cross-validate btg --lambda-range 1 1",
        "cross-validate regression --model 1",
        "variogram --estimator classic",
    ],
)
@pytest.mark.filterwarnings("always::jaxgeo.JaxgeoWarning")
def test_codes_and_incomplete_rows(run, field, command):
    table = field.astype({"z": object})
    table.loc[[3, 8, 9], "z"] = [-9999, -999, "n.d."]
    with pd.ExcelWriter("book.xlsx") as book:
        field[["x", "y", "w"]].to_excel(book, sheet_name="other", index=False)
        table.to_excel(book, sheet_name="wells", index=False)
    words = [*command.split(), "book.xlsx", "-f", "z ~ 1", "--na-values", "-9999", "-999", "n.d."]
    status, printed = run(*words)
    assert status == 1 and "rows 3, 8, 9" in printed and "--missing drop" in printed
    status, printed = run(*words, "--missing", "drop")
    assert status == 0 and printed.count("3 of 40 rows are left out") == 1 and "37 sites" in printed


def test_points_are_transformed_and_simulated(run, survey, meuse):
    survey.assign(lead=meuse["lead"]).to_crs(4326).to_file("soil.geojson")
    assert run("ppmt", "soil.geojson", "--vcols", "zinc", "lead", "--maxiters", 1, "-q") == (0, "")
    assert list(jg.read_table("ppmt.out")) == ["zinc", "lead", "PPMT:zinc", "PPMT:lead", "x", "y"]
    words = ["--columns", "zinc", "lead", "--at", "dem.tif", "--boundary", "area.shp", "--draws", 2, "--maxiters", 1]
    assert run("simulate", "soil.geojson", *words, "-o", "a.nc", "-q") == (0, "")
    result = xr.load_dataset("a.nc", decode_coords="all")
    assert result.rio.crs == 32631 and 20 < result["zinc"][0].count() < 35
