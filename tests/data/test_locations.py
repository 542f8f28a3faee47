"""Grids, rasters, boundaries and point files keep their CRS, and their values mean what they declare."""

import json
import shutil
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr

import jaxgeo as jg
from jaxgeo.core.geometry.polygons import Region

MODEL = jg.covariance.Exponential(0.5, 400) + jg.covariance.Nugget(0.05)
IN_KM = jg.covariance.Exponential(0.5, 0.4) + jg.covariance.Nugget(0.05)
X, Y = 179_000.0 + 400 * np.arange(6), 333_000.0 - 400 * np.arange(8)
DIST = np.arange(48.0).reshape(8, 6) / 50
DISC = shapely.Point(180_000, 331_500).buffer(800)


@pytest.fixture(scope="module")
def points(meuse):
    return gpd.GeoDataFrame(meuse.drop(columns=["x", "y"]), geometry=gpd.points_from_xy(meuse.x, meuse.y), crs=28992)


@pytest.fixture(scope="module")
def fit(points):
    return jg.kriging.fit("log(zinc) ~ dist", points, covariance=MODEL)


def at_cells(fit, x, y, source=28992, **covariates):
    """The truth for a grid: the prediction at a plain table of its cells, reprojected by pyproj."""
    east, north = pyproj.Transformer.from_crs(source, 28992, always_xy=True).transform(*np.meshgrid(x, y))
    table = {"x": east.ravel(), "y": north.ravel()} | {name: np.ravel(v) for name, v in covariates.items()}
    return fit.predict(table)["prediction"].values.reshape(east.shape)


def write_tif(path, bands, dtype="float64", scale=1.0, offset=0.0, names=(), **profile):
    place = {"crs": "EPSG:28992", "transform": rasterio.Affine(400, 0, X[0] - 200, 0, -400, Y[0] + 200)} | profile
    with rasterio.open(path, "w", "GTiff", 6, 8, len(bands), dtype=dtype, **place) as file:
        file.write(np.array(bands).astype(dtype))
        file.scales, file.offsets = [scale] * len(bands), [offset] * len(bands)
        for number, name in enumerate(names, start=1):
            file.set_band_description(number, name)
    return path


OPENERS = {
    "path": lambda path: path,
    "raw": lambda path: rioxarray.open_rasterio(path).rename("dist"),
    "masked": lambda path: rioxarray.open_rasterio(path, masked=True).rename("dist"),
    "scaled": lambda path: rioxarray.open_rasterio(path, mask_and_scale=True).rename("dist"),
    "dask": lambda path: rioxarray.open_rasterio(path, chunks={"y": 3}).rename("dist"),
    "dataset": lambda path: xr.open_dataset(path, engine="rasterio").rename(band_data="dist"),
}


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize(
    ("dtype", "nodata", "scale", "offset"),
    [("float64", -9999, 1, 0), ("float32", -3.4e38, 1, 0), ("int16", -32768, 0.01, -1), ("uint8", 255, 0.02, 0)],
)
def test_nodata_scale_offset_and_a_single_band(fit, tmp_path, opener, dtype, nodata, scale, offset):
    stored = (DIST - offset) / scale
    stored = stored.round() if "int" in dtype else stored
    stored[2, 3] = nodata
    file = write_tif(tmp_path / "dist.tif", [stored], dtype, scale, offset, nodata=nodata)
    truth = at_cells(fit, X, Y, dist=DIST)
    truth[2, 3] = np.nan
    result = fit.predict(OPENERS[opener](file))["prediction"]
    assert result.dims == ("y", "x") and result.rio.crs.to_epsg() == 28992
    np.testing.assert_allclose(result, truth, atol=1e-6)
    fit.predict_to(tmp_path / "map.nc", OPENERS[opener](file))
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "map.nc")["prediction"], truth, atol=1e-6)


def test_bands_that_are_named_masked_or_many(fit, tmp_path):
    file, truth = (
        write_tif(tmp_path / "a.tif", [0 * DIST, DIST], names=["elev", "dist"]),
        at_cells(fit, X, Y, dist=DIST),
    )
    for new in (file, rioxarray.open_rasterio(file)):
        np.testing.assert_allclose(fit.predict(new)["prediction"], truth)
    stacked = fit.predict(rioxarray.open_rasterio(file).rename("dist"))["prediction"]
    assert stacked.dims == ("band", "y", "x")
    np.testing.assert_allclose(stacked[1], truth)
    with rasterio.open(file, "r+") as raster:
        raster.write_mask(DIST > 0.1)
    np.testing.assert_array_equal(fit.predict(file)["prediction"].notnull(), DIST > 0.1)
    with pytest.raises(ValueError, match=r"no column 'dist'.*rename"):
        fit.predict(write_tif(tmp_path / "b.tif", [DIST]))


def test_a_raster_that_was_scaled_by_hand_gets_a_warning(fit, tmp_path):
    raw = OPENERS["raw"](write_tif(tmp_path / "a.tif", [(DIST * 50).round()], "int16", 0.02))
    with xr.set_options(keep_attrs=True), pytest.warns(jg.JaxgeoWarning, match="applied them already"):
        fit.predict(raw * 0.02)
    np.testing.assert_allclose(fit.predict((raw * 0.02).drop_attrs(deep=False))["sd"], fit.predict(raw)["sd"])


def test_values_outside_the_valid_range_are_nodata(fit):
    raster = xr.DataArray(DIST, {"y": Y, "x": X}, name="dist", attrs={"valid_range": [0.1, 0.8], "missing_value": 0.5})
    expected = (DIST >= 0.1) & (DIST <= 0.8) & (DIST != 0.5)
    np.testing.assert_array_equal(fit.predict(raster)["prediction"].notnull(), expected)


@pytest.mark.parametrize("form", ["rioxarray", "CF parameters", "km", "attribute", "degrees"])
def test_a_grid_in_another_crs_keeps_its_own_axes(fit, tmp_path, form):
    epsg, names = (4326, ("lon", "lat")) if form == "degrees" else (32631, ("x", "y"))
    x, y = pyproj.Transformer.from_crs(28992, epsg, always_xy=True).transform(X, Y[:6])
    unit, mapping = 1000 if form == "km" else 1, pyproj.CRS(epsg).to_cf()
    grid = xr.Dataset({"dist": (names[::-1], DIST[:6])}, {names[0]: x / unit, names[1]: y / unit})
    if form == "rioxarray":
        grid = grid.rio.write_crs(epsg)
    elif form == "attribute":
        grid.attrs["crs"] = f"EPSG:{epsg}"
    elif form != "degrees":
        del mapping["crs_wkt"]
        grid["utm"] = ((), 0, mapping | {"false_easting": 500_000 / unit})
        grid["dist"].attrs["grid_mapping"] = "utm"
        for name in names:
            grid[name].attrs = {
                "units": "km" if form == "km" else "m",
                "standard_name": f"projection_{name}_coordinate",
            }
    grid.to_netcdf(tmp_path / "grid.nc", engine="h5netcdf")
    for new in (grid, grid.chunk(), tmp_path / "grid.nc"):
        result = fit.predict(new)
        np.testing.assert_allclose(result["prediction"], at_cells(fit, x, y, epsg, dist=DIST[:6]), atol=1e-7)
        np.testing.assert_array_equal(result[names[0]], grid[names[0]])
        assert pyproj.CRS(result["spatial_ref"].attrs["crs_wkt"]).equals(epsg, ignore_axis_order=True)
    marks = fit.plot(grid).axes[0].collections[-1].get_offsets()
    own = pyproj.Transformer.from_crs(28992, epsg, always_xy=True).transform(*fit.sample.points.T)
    np.testing.assert_allclose(marks, np.column_stack(own) / unit)


def test_a_grid_about_a_rotated_pole(fit, tmp_path):
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    mapping = {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    x, y = pyproj.Transformer.from_crs(28992, own := pyproj.CRS.from_cf(mapping), always_xy=True).transform(X, Y[:6])
    grid = xr.Dataset({"dist": (("rlat", "rlon"), DIST[:6], {"grid_mapping": "pole"}), "pole": ((), 0, mapping)})
    grid["rlon"], grid["rlat"] = ("rlon", x, {"axis": "X"}), ("rlat", y, {"axis": "Y"})
    grid["lon"], grid["lat"] = [(("rlat", "rlon"), DIST[:6], {"units": f"degrees_{to}"}) for to in ("east", "north")]
    result = fit.predict(grid)["prediction"]
    np.testing.assert_allclose(result, at_cells(fit, x, y, own, dist=DIST[:6]), atol=1e-7)
    jg.write(result, tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert "rotation" in file.crs.to_wkt(version="WKT2_2019").lower()


def test_points_in_another_crs_keep_their_own_coordinates(fit, points):
    new = points.assign(geometry=points.translate(9, 0))[:5]
    result = fit.predict(degrees := new.to_crs(4326))
    np.testing.assert_allclose(result["prediction"], fit.predict(new)["prediction"], atol=1e-5)
    np.testing.assert_array_equal(result["x"], degrees.geometry.x)
    assert result["x"].attrs["units"] == "degrees_east" and "WGS 84" in result["spatial_ref"].attrs["crs_wkt"]


def test_rasters_serve_a_fit_in_degrees(points, tmp_path):
    degrees = points.to_crs(4326).geometry
    table = pd.DataFrame(points).assign(lon=degrees.x, lat=degrees.y)
    fit = jg.kriging.fit("log(zinc) ~ lon", table, jg.lonlat(), covariance=IN_KM)
    lon, lat = pyproj.Transformer.from_crs(28992, 4326, always_xy=True).transform(*np.meshgrid(X, Y))
    truth = fit.predict({"lon": lon.ravel(), "lat": lat.ravel()})["prediction"].values.reshape(8, 6)
    np.testing.assert_allclose(fit.predict(write_tif(tmp_path / "a.tif", [DIST]))["prediction"], truth)
    curved = xr.Dataset(coords={"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)})
    np.testing.assert_allclose(fit.predict(curved)["prediction"], truth)
    for turn in (0, -360):
        bare = xr.Dataset(coords={"y": lat[:1, 0], "x": lon[0, :1] + turn})
        assert fit.predict(bare)["prediction"].sel(y=lat[0, 0]).item() == pytest.approx(truth[0, 0])
    assert fit.predict(points[:3])["lon"].values == pytest.approx(degrees.x[:3])


def test_a_geoseries_and_geojson_are_places(points):
    fit, new = jg.kriging.fit("log(zinc) ~ 1", points, covariance=MODEL), points.translate(9, 0)[:5]
    truth = fit.predict(new.get_coordinates())["prediction"]
    for places in (new, json.loads(new.to_crs(4326).to_json())):
        np.testing.assert_allclose(fit.predict(places)["prediction"], truth, atol=1e-5)


def test_a_grid_has_the_crs_of_its_sites(fit, points):
    plain = jg.kriging.fit("log(zinc) ~ 1", points, covariance=MODEL)
    grid = jg.grid(points.to_crs(3035), 500)
    np.testing.assert_allclose(plain.predict(grid)["prediction"], at_cells(plain, grid.x, grid.y, 3035))
    assert grid.rio.crs.to_epsg() == 3035


def write_shapes(shapes, folder, name):
    file = folder / name
    if name.endswith(".zip"):
        (folder / "parts").mkdir()
        shapes.to_file(folder / "parts" / "a.shp")
        return shutil.make_archive(str(file.with_suffix("")), "zip", folder, "parts")
    if name == "standard.geojson":
        file.write_text(shapes.to_crs(4326).to_json())
    else:
        shapes.to_parquet(file) if name.endswith("parquet") else shapes.to_file(file)
    return file


FILES = ["standard.geojson", "named.geojson", "a.shp", "a.gpkg", "a.zip", "a.parquet"]


@pytest.mark.parametrize("name", FILES)
def test_gis_files_as_tables(fit, points, tmp_path, name):
    table = jg.read_table(file := write_shapes(points.to_crs(32631), tmp_path, name))
    assert isinstance(table, gpd.GeoDataFrame) and table["zinc"].tolist() == points["zinc"].tolist()
    assert table.to_crs(28992).distance(points).max() < 0.01
    new, coords = {"x": X, "y": Y[:6], "dist": DIST[0]}, jg.planar("x", "y", crs=28992)
    other = jg.kriging.fit("log(zinc) ~ dist", file, coords, covariance=MODEL)
    np.testing.assert_allclose(other.predict(new)["prediction"], fit.predict(new)["prediction"], atol=1e-4)


@pytest.mark.parametrize("name", FILES)
def test_gis_files_as_boundaries(points, tmp_path, name):
    file = write_shapes(gpd.GeoDataFrame(geometry=[DISC], crs=28992).to_crs(32631), tmp_path, name)
    grid = jg.grid(points, 70, boundary=file)
    distance = shapely.distance(DISC.exterior, shapely.points(*np.meshgrid(grid.x, grid.y)))
    truth = shapely.contains_xy(DISC, *np.meshgrid(grid.x, grid.y))
    assert truth.sum() > 380 and (grid["inside"].values == truth)[distance > 0.1].all()
    alone = jg.grid(boundary=file)
    assert alone.rio.crs.to_epsg() == (4326 if "standard" in name else 32631)


def test_the_layer_that_suits_is_taken(points, tmp_path):
    file = tmp_path / "survey.gpkg"
    gpd.GeoDataFrame(geometry=[DISC], crs=28992).to_file(file, layer="area")
    points.to_file(file, layer="soil")
    assert len(jg.read_table(file)) == 155 and jg.grid(points, boundary=file)["inside"].any()
    points[["lead", "geometry"]][:9].to_file(file, layer="old")
    with pytest.raises(ValueError, match="2 layers that could be meant, among: area, soil, old"):
        jg.read_table(file)
    assert len(jg.read_table(file, columns=["zinc ~ 1"])) == 155 and len(jg.read_table(file, sheet="old")) == 9


def test_a_straight_edge_in_degrees_bends():
    box = gpd.GeoSeries([shapely.box(0, 45, 20, 55)], crs=4326)
    grid = jg.grid(step=20_000, coords=jg.planar("x", "y", crs=3035), boundary=box)
    lon, lat = pyproj.Transformer.from_crs(3035, 4326, always_xy=True).transform(*np.meshgrid(grid.x, grid.y))
    assert (grid["inside"].values != ((lon >= 0) & (lon <= 20) & (lat >= 45) & (lat <= 55))).sum() <= 2


@pytest.mark.parametrize("seed", range(5))
def test_features_are_united(seed, x64):
    random = np.random.default_rng(seed)
    discs = [shapely.Point(centre) for centre in random.uniform(0, 3, (5, 2))]
    rings = [disc.buffer(1.2).difference(disc.buffer(0.5)) for disc in discs]
    parts = [shapely.orient_polygons(ring, exterior_cw=bool(i % 2)) for i, ring in enumerate([*rings, rings[0]])]
    grid, union = jg.grid(step=0.07, boundary=gpd.GeoSeries([*parts, None])), shapely.union_all(parts)
    np.testing.assert_array_equal(grid["inside"], shapely.intersects_xy(union, *np.meshgrid(grid.x, grid.y)))
    region = Region.of([[np.array(ring.coords) for ring in (p.exterior, *p.interiors)] for p in parts])
    starts = random.uniform(-2, 5, (200, 2))
    moved = np.linalg.norm(region.project(starts) - starts, axis=1)
    np.testing.assert_allclose(moved, shapely.distance(union, shapely.points(starts)), atol=1e-12)


def test_vertices_as_points_or_a_table(points, meuse, tmp_path):
    corners = np.array(DISC.exterior.coords)[:-1]
    pd.DataFrame(corners, columns=["x", "y"]).to_csv(tmp_path / "a.csv", index=False)
    for boundary in (tmp_path / "a.csv", gpd.GeoSeries(shapely.points(corners), crs=28992)):
        xr.testing.assert_equal(jg.grid(points, 99, boundary=boundary), jg.grid(points, 99, boundary=DISC))
    with pytest.raises(ValueError, match="not the vertices of an outline"):
        jg.grid(points, boundary=points)
    with pytest.raises(ValueError, match=r"boundary is in degrees.*--crs"):
        jg.grid(meuse, 50, boundary=json.loads(gpd.GeoSeries([DISC], crs=28992).to_crs(4326).to_json()))
    with pytest.warns(jg.JaxgeoWarning, match="look like degrees.*Project them"):
        jg.network.design(IN_KM.parts[0], gpd.GeoSeries([shapely.box(5, 50, 6, 51)], crs=4326), 4, cells=100)


def test_a_raster_is_data_and_its_gaps_are_filled(tmp_path):
    values = np.where(np.eye(8, 6), -9999, np.sin(DIST * 9))
    file, (x, y) = write_tif(tmp_path / "dem.tif", [values], nodata=-9999), np.meshgrid(X, Y)
    table = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "dem": values.ravel()}).query("dem > -9999")
    truth = at_cells(jg.kriging.fit("dem ~ 1", table, covariance=MODEL), X, Y)
    for formula, data in [("dem ~ 1", jg.read_table(file)), ("z ~ 1", file), ("z ~ 1", rioxarray.open_rasterio(file))]:
        result = jg.kriging.fit(formula, data, covariance=MODEL).predict(file)
        np.testing.assert_allclose(result["prediction"], truth, atol=1e-12)
        assert result.rio.crs.to_epsg() == 28992
    cut = jg.grid(file, boundary=gpd.GeoSeries([DISC], crs=28992).to_crs(4326))
    np.testing.assert_array_equal(cut["inside"], shapely.contains_xy(DISC, x, y))


def test_covariates_from_a_raster(points, tmp_path):
    file = write_tif(tmp_path / "a.tif", [np.where(DIST[4, 2] == DIST, -1, DIST * 100)], scale=0.01, nodata=-1)
    with pytest.warns(jg.JaxgeoWarning, match="'h' has no value in rows 0, 1, 2"):
        table = jg.extract({"h": file}, points.to_crs(4326))
    with rasterio.open(file) as raster:
        truth = np.ma.concatenate(list(raster.sample(points.get_coordinates().values, masked=True))) / 100
    np.testing.assert_allclose(table["h"], truth.filled(np.nan))
    assert table.crs == 4326 and 100 < table["h"].count() < 150
    plane = xr.DataArray(np.add.outer(3 * Y, 2 * X), {"y": Y, "x": X}).rio.write_crs(28992)
    grid = jg.extract({"h": plane}, jg.grid(points.to_crs(32631), 100), method="linear")
    x, y = pyproj.Transformer.from_crs(32631, 28992, always_xy=True).transform(*np.meshgrid(grid.x, grid.y))
    within = (x > X[0]) & (x < X[-1]) & (y > Y[-1]) & (y < Y[0])
    np.testing.assert_allclose(grid["h"].values[within], (2 * x + 3 * y)[within], rtol=1e-12)
    assert grid["h"].isnull().values[x < X[0] - 200].all()
    with pytest.raises(ValueError, match=r"no value at any of the places.*not known"):
        jg.extract({"h": file}, {"x": [5.7], "y": [50.9]})


def test_a_layer_named_values_is_a_layer_like_any_other():
    plain, site = xr.DataArray(DIST, {"y": Y, "x": X}), {"x": X[2:3], "y": Y[1:2]}
    both = xr.Dataset({"values": plain, "error": 0 * plain})
    assert jg.extract({"values": both}, site)["values"].item() == DIST[1, 2]
    with pytest.raises(ValueError, match="has the layers values, error"):
        jg.extract({"height": both}, site)
    described = plain.assign_attrs(long_name="dist")
    assert jg.extract({"height": described}, site)["height"].item() == DIST[1, 2]
    for name in ("values", "dist", "z"):
        jg.check(f"{name} ~ 1", described)


@pytest.mark.parametrize("filters", [{}, {"fletcher32": True}, {"zlib": True, "shuffle": True, "fletcher32": True}])
def test_a_netcdf_raster_with_a_broken_index_of_chunks(tmp_path, filters):
    path, site = tmp_path / "dist.nc", {"x": X[2:3], "y": Y[1:2]}
    raster = xr.Dataset({"dist": (("y", "x"), DIST)}, {"y": Y, "x": X})
    raster.to_netcdf(path, engine="h5netcdf", encoding={"dist": {"chunksizes": (3, 3), **filters}})
    assert jg.extract({"dist": path}, site)["dist"].item() == DIST[1, 2]
    sound = path.read_bytes()
    first_length = sound.index(b"TREE") + 24
    for length in (0, 3, 2**31):
        path = tmp_path / f"{length}.nc"
        path.write_bytes(sound[:first_length] + length.to_bytes(4, "little") + sound[first_length + 4 :])
        with pytest.raises(ValueError, match=r"damaged.*index of dist"):
            jg.extract({"dist": path}, site)


def test_damaged_gis_files(points, tmp_path):
    points.to_file(tmp_path / "a.shp")
    points.to_file(tmp_path / "a.gpkg")
    points.to_file(tmp_path / "a.geojson")
    write_tif(tmp_path / "a.tif", [DIST])
    (tmp_path / "a.shx").unlink()
    for name in ("a.gpkg", "a.geojson", "a.tif"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:500])
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.shp", "<OGRVRTDataSource/>")
    for name in ("a.shp", "a.gpkg", "a.geojson", "a.tif", "a.zip"):
        with pytest.raises(ValueError, match=r"damaged|not GeoJSON|no shapefile"):
            jg.read_table(tmp_path / name)
