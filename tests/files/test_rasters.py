"""Rasters as the CF conventions and GDAL read them."""

import h5netcdf
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from rasterio import Affine
from scipy.interpolate import interpn

import jaxgeo as jg
from jaxgeo.cli import main

MODEL = jg.covariance.Exponential(1, 2) + jg.covariance.Nugget(0.1)
ROW = {"x": [0.0, 100, 200, 300], "y": [0.0] * 4}


def netcdf(path, row, attributes={}, axes={}, mapping=None, origin=(0, 0)):  # noqa: B006
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"y": 2, "x": 4}
        for name, start in zip("xy", origin, strict=True):
            axis = file.create_variable(name, (name,), data=start + 100.0 * np.arange(file.dimensions[name].size))
            axis.attrs.update(axes | {"standard_name": f"projection_{name}_coordinate"})
        layer = file.create_variable("v", ("y", "x"), data=np.tile(row, (2, 1)))
        layer.attrs.update(attributes)
        if mapping:
            file.create_variable("crs", (), data=np.int32(0)).attrs.update(mapping)
            layer.attrs["grid_mapping"] = "crs"
    return path


@pytest.mark.parametrize(
    ("row", "attributes", "right"),
    [
        (np.uint8([0, 100, 101, 254]), {"scale_factor": 0.1, "valid_range": np.uint8([0, 100])}, [0, 10, None, None]),
        (
            np.int16([4, 5, 9, 10]),
            {"scale_factor": -2.0, "add_offset": 1.0, "valid_min": np.int16(5)},
            [None, -9, -17, -19],
        ),
        (np.int8([1, -56, -6, -5]), {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [1, 200, 250, None]),
        (
            np.int16([0, -7, -6, -2]),
            {"_Unsigned": "true", "scale_factor": 0.5, "valid_range": np.int16([1, -6])},
            [None, 32764.5, 32765, None],
        ),
        (  # limits in the unpacked units, as reanalyses have them
            np.int16([-32765, -20266, -4266, 0]),
            {"scale_factor": 0.01, "add_offset": 202.66, "valid_range": np.array([-125.0, 160])},
            [-124.99, 0, 160, None],
        ),
        (
            np.uint16([7499, 7500, 65534, 1]),
            {"scale_factor": 0.02, "valid_range": [7500.0, 65535]},
            [None, 150, 1310.68, None],
        ),
        (np.float32([1, 9.96921e36, 3, 4]), {}, [1, None, 3, 4]),
        (np.int16([1, -32767, -32768, 4]), {"scale_factor": 2.0}, [2, None, -65536, 8]),
        (np.int16([1, -32767, -1, 4]), {"_FillValue": np.int16(-1)}, [1, -32767, None, 4]),
        (np.uint8([1, 255, 3, 4]), {}, [1, 255, 3, 4]),
    ],
)
@pytest.mark.filterwarnings("ignore:The raster of")
def test_valid_ranges_and_default_fills(tmp_path, row, attributes, right):
    file = netcdf(tmp_path / "a.nc", row, attributes)
    for source in (file, xr.load_dataset(file), xr.load_dataset(file, mask_and_scale=False)):
        np.testing.assert_allclose(jg.extract({"v": source}, ROW)["v"], np.array(right, float), atol=1e-9)


def test_the_default_fill_of_a_classic_file(tmp_path):
    cells = xr.Dataset({"v": (("y", "x"), np.float32([[1, 9.96921e36], [2, 3]]))}, {"y": [0.0, 1], "x": [0.0, 1]})
    cells.to_netcdf(tmp_path / "a.nc", engine="scipy", encoding={"v": {"_FillValue": None}})
    assert jg.read_table(tmp_path / "a.nc")["v"].tolist() == [1, 2, 3]


@pytest.mark.parametrize("form", ["wkt", "parameters"])
@pytest.mark.parametrize(
    ("epsg", "units", "metres"),
    [(2263, "US_survey_foot", 1200 / 3937), (2263, "m", 1), (32631, "ft", 0.3048), (32631, "10 m", 10)],
)
def test_the_units_of_axes(tmp_path, form, epsg, units, metres):
    crs = pyproj.CRS(epsg)
    ratio, mapping = metres / crs.axis_info[0].unit_conversion_factor, crs.to_cf()
    if form == "parameters":
        mapping = {k: v for k, v in mapping.items() if k == "grid_mapping_name" or not k.endswith(("_name", "wkt"))}
        mapping["false_easting"] /= ratio
    file = netcdf(tmp_path / "a.nc", np.arange(4.0), {}, {"units": units}, mapping, np.array([6e5, 2e5]) / ratio)
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(6e5 + 200 * ratio, 2e5)
    assert jg.read_table(file).to_crs(4326).geometry.iloc[2].coords[0] == pytest.approx((lon, lat), abs=1e-5)
    assert jg.extract({"v": file}, {"lon": [lon], "lat": [lat]}, jg.lonlat())["v"].item() == 2


def test_a_satellites_scan_angles_and_unknown_units(tmp_path):
    view = {"perspective_point_height": 35786023.0, "longitude_of_projection_origin": -75.0, "sweep_angle_axis": "x"}
    view |= {"grid_mapping_name": "geostationary", "latitude_of_projection_origin": 0.0}
    x, y = np.array(pyproj.Proj(pyproj.CRS.from_cf(view))(-90, 30)) / view["perspective_point_height"]
    axes = {
        "y": ("y", y + 1e-4 * np.arange(2), {"units": "rad"}),
        "x": ("x", x + 1e-4 * np.arange(2), {"units": "rad"}),
    }
    cells = xr.Dataset({"v": (("y", "x"), [[1.0, 2], [3, 4]]), "view": ((), 0, view)}, axes)
    assert jg.extract({"v": cells}, {"lon": [-90.0], "lat": [30.0]}, jg.lonlat())["v"].item() == 1
    with pytest.warns(jg.JaxgeoWarning, match="units 'furlong'"):
        jg.read_table(netcdf(tmp_path / "a.nc", np.ones(4), {}, {"units": "furlong"}, pyproj.CRS(32631).to_cf()))


@pytest.mark.parametrize(
    "place",
    [
        Affine(1.2, -0.6, 1, 0.9, 0.8, 0),
        Affine(1.5, 0.4, 0, 0, -1, 6),
        Affine(0, 2, 0, -1, 0, 6),
        Affine(0, 2, 0, 2, 0, 0),
    ],
)
def test_any_affine_transform(field, tmp_path, place):
    rows, columns = np.indices((4, 5))
    x, y = np.reshape(rasterio.transform.xy(place, rows, columns), (2, 4, 5))
    with rasterio.open(file := tmp_path / "v.tif", "w", "GTiff", 5, 4, 1, "EPSG:32631", place, "float64") as image:
        image.write(x + 2 * y, 1)
    np.testing.assert_allclose(jg.read_table(file).get_coordinates(), np.c_[x.ravel(), y.ravel()], atol=1e-12)
    sites = dict(
        zip("xy", np.array(rasterio.transform.xy(place, *np.random.default_rng(0).uniform(0, 3, (2, 30)))), strict=True)
    )
    with rasterio.open(file) as image:
        np.testing.assert_allclose(
            jg.extract({"v": file}, sites)[["v"]], list(image.sample(zip(*sites.values(), strict=True)))
        )
    np.testing.assert_allclose(jg.extract({"v": file}, sites, method="linear")["v"], sites["x"] + 2 * sites["y"])
    fit = jg.kriging.fit("z ~ 1", field, covariance=MODEL)
    jg.write(fit.predict(file), tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as image:
        assert image.transform.almost_equals(place)
        np.testing.assert_allclose(image.read(1).ravel(), fit.predict({"x": x.ravel(), "y": y.ravel()})["prediction"])
    with rioxarray.open_rasterio(file) as opened:
        if "xc" not in opened.coords:
            with pytest.raises(ValueError, match="rotated or sheared"):
                fit.predict(opened)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_ascii_grid_with_a_byte_order_mark(tmp_path, encoding):
    (tmp_path / "dem.asc").write_text("ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 2\n1 2\n3 4.5\n", encoding)
    (tmp_path / "dem.prj").write_text(pyproj.CRS(32631).to_wkt("WKT1_ESRI"))
    table = jg.read_table(tmp_path / "dem.asc")
    assert table[["x", "y", "dem"]].values.tolist() == [[1, 3, 1], [3, 3, 2], [1, 1, 3], [3, 1, 4.5]]
    assert table.crs.to_epsg() == 32631


@pytest.fixture
def cube():
    axes = {"time": pd.date_range("2021-06-13", periods=3), "depth": [50.0, 10, 0], "y": [0.0, 3, 6], "x": [0.0, 5, 10]}
    return xr.DataArray(np.random.default_rng(0).normal(size=(3, 3, 3, 3)), axes, name="salt")


def test_further_axes_are_columns_or_are_named(cube, tmp_path):
    cube.to_netcdf(file := tmp_path / "a.nc", engine="h5netcdf")
    table = jg.read_table(file)
    xr.testing.assert_equal(table.set_index(list(cube.dims))["salt"].to_xarray().reindex_like(cube), cube)
    with pytest.warns(jg.JaxgeoWarning, match="3 levels of 'depth'"):
        jg.check("salt ~ 1", file, time="time")
    assert jg.check("salt ~ 1", file, ("x", "y", "depth"), time="time") is None


@pytest.mark.parametrize("method", ["nearest", "linear"])
def test_each_place_takes_its_own_time_and_depth(cube, field, method):
    random = np.random.default_rng(1)
    days, depths = random.uniform(0, 2, 40), random.uniform(0, 50, 40)
    sites = field.assign(when=cube["time"].values[0] + pd.to_timedelta(days, "D"), depth=depths)
    right = interpn(
        [[0, 1, 2], *(cube[dim].values for dim in cube.dims[1:])],
        cube.values,
        np.c_[days, depths, field.y, field.x],
        method,
    )
    np.testing.assert_allclose(jg.extract({"salt": cube}, sites, method=method)["salt"], right)
    as_text = sites.astype({"when": str})
    np.testing.assert_allclose(jg.extract({"salt": cube}, as_text, method=method, time="when")["salt"], right)
    with pytest.raises(ValueError, match=r"a map for each 'time'.*time="):
        jg.extract({"salt": cube}, as_text)
    with pytest.raises(ValueError, match=r"no value at any.*runs from 2021-06-13 to 2021-06-15"):
        jg.extract({"salt": cube}, sites.assign(when=pd.Timestamp("2022")))
    cells = jg.extract(
        {"salt": cube}, jg.grid(cube[0, 0].drop_vars(["time", "depth"]), times=["2021-06-14"]), method=method
    )
    xr.testing.assert_allclose(cells["salt"].variable, cube[1:2].variable)


def test_the_bounds_of_times_and_their_zone(cube, tmp_path):
    starts = cube["time"].values
    cells = cube[:, 0].to_dataset().assign(spans=(("time", "end"), np.c_[starts, starts + np.timedelta64(1, "D")]))
    cells["time"].attrs["bounds"] = "spans"
    cells.to_netcdf(file := tmp_path / "a.nc", engine="h5netcdf", encoding={"time": {"units": "days since 2021-01-01"}})
    times = pd.to_datetime(["2021-06-13 17:00", "2021-06-13 19:00", "2021-06-15 19:00"]).tz_localize("America/Denver")
    with pytest.warns(jg.JaxgeoWarning, match="no value in row 2"):
        found = jg.extract({"salt": file}, {"x": [0] * 3, "y": [0] * 3, "when": times})["salt"]
    np.testing.assert_array_equal(found, [*cube[:2, 0, 0, 0].values, np.nan])


def test_the_shell_takes_a_covariate_in_time(cube, field, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube[:, 0].to_netcdf("salt.nc", engine="h5netcdf")
    (data := field.assign(day=cube["time"].values[field.index % 3])).to_csv("data.csv")
    model = "Separable(Exponential(1, 2), Exponential(1, 2)) + Nugget(0.1)"
    options = [
        "--time",
        "day",
        "--raster",
        "salt=salt.nc",
        "--grid",
        "5",
        "--times",
        "2021-06-14",
        "-o",
        "map.nc",
        "-q",
    ]
    with pytest.raises(SystemExit) as exit:
        main(["predict", "kriging", "data.csv", "-f", "z ~ salt", "--covariance", model, *options])
    assert not exit.value.code
    fit = jg.kriging.fit(
        "z ~ salt", jg.extract({"salt": cube[:, 0]}, data), time="day", covariance=jg.covariance.parse(model)
    )
    right = fit.predict(jg.extract({"salt": cube[:, 0]}, jg.grid(data, 5, times="2021-06-14")))
    np.testing.assert_allclose(xr.load_dataset("map.nc")["prediction"], right["prediction"])


@pytest.mark.parametrize(
    ("calendar", "units", "dates"),
    [
        ("noleap", "days since 2020-02-28", ["2020-02-28", "2020-03-01"]),
        ("360_day", "days since 2021-01-30", ["2021-01-30", "2021-02-01"]),
        ("360_day", "days since 2021-02-29", None),
        ("standard", "months since 2021-01-01", None),
    ],
)
def test_other_calendars(cube, tmp_path, calendar, units, dates):
    times = ("time", [0.0, 1.0], {"units": units, "calendar": calendar})
    cube[:2, 0].assign_coords(time=times).to_netcdf(file := tmp_path / "a.nc", engine="h5netcdf")
    if dates:
        assert jg.read_table(file)["time"].drop_duplicates().tolist() == list(pd.to_datetime(dates))
    else:
        with pytest.warns(jg.JaxgeoWarning, match=f"left as numbers of '{units}'.*calendar '{calendar}'"):
            assert set(jg.read_table(file)["time"]) == {0, 1}
