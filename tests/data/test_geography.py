"""Longitude and latitude as coordinates."""

import json
import os
import shutil
import subprocess

import geopandas
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics.pairwise import haversine_distances

import jaxgeo as jg

MODEL = jg.covariance.Exponential(1, 300) + jg.covariance.Nugget(0.1)


def test_distances_are_chords_in_km_everywhere():
    places = pd.DataFrame(
        {"lon": [179.9, -179.9, 0, 120, 180, -180, 10], "lat": [10, 10, 90, 89.9, -5, -5, -60], "z": range(7)}
    )
    sample = jg.kriging.fit("z ~ 1", places, jg.lonlat(), covariance=MODEL).sample
    chords = 2 * 6371.0088 * np.sin(haversine_distances(np.deg2rad(places[["lat", "lon"]])) / 2)
    np.testing.assert_allclose(np.linalg.norm(sample.sites[:, None] - sample.sites, axis=-1), chords, atol=1e-8)
    assert list(np.flatnonzero(sample.repeated)) == [4, 5]


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (jg.kriging, {"covariance": MODEL.anisotropic(30, 0.5), "neighbors": 9}),
        (jg.rbf, {"kernel": "M", "eta": 50, "rho": 0}),
        (jg.btg, {"lambda_range": 1, "priors": {"theta1": 0.1, "theta2": 1}}),
        (jg.regression, {"priors": {"sigma2": 1, "tau2": 0.1, "phi": 0.01}}),
    ],
)
def test_the_date_line_changes_nothing(field, method, options):
    maps = []
    for west in (20, 175):
        data = field.assign(lon=(field["x"] + west + 180) % 360 - 180, lat=field["y"] + 60)
        maps.append(method.fit("z ~ 1", data, jg.lonlat(), **options).predict(jg.grid(data, 2, jg.lonlat())))
    np.testing.assert_allclose(maps[1]["lon"] - maps[0]["lon"], 155)
    np.testing.assert_allclose(maps[0].to_dataarray(), maps[1].to_dataarray(), rtol=1e-6)


def test_a_step_in_other_units_is_doubted():
    with pytest.warns(jg.JaxgeoWarning, match=r"far wider than the whole area, which spans 0\.8\..*which are degrees"):
        jg.grid({"lon": [8.9, 9.7], "lat": [46.5, 46.8]}, 500, jg.lonlat())
    with pytest.warns(jg.JaxgeoWarning, match="A step of 500 is far wider"):
        jg.grid({"x": [500, 530], "y": [5100, 5120]}, 500)


def test_what_needs_a_plane_refuses(field):
    world = field.assign(lon=field["x"] * 30, lat=field["y"] * 10)
    for call, message in [
        (
            lambda: jg.kriging.fit("z ~ 1", world, jg.lonlat(), covariance=MODEL).predict(world, block=1),
            "A block does not take longitude",
        ),
        (
            lambda: jg.kriging.fit("z ~ 1", world, jg.lonlat(), covariance=MODEL.anisotropic(0, 0.5)),
            "Anisotropy needs a plane",
        ),
        (lambda: jg.variogram.estimate("z ~ 1", world, jg.lonlat(), directions=[0]), "directional variogram needs"),
        (lambda: jg.network.design(MODEL, (0, 0, 1, 1), 4, coords=jg.lonlat()), "Network design does not"),
        (lambda: jg.deformation.fit(np.eye(41, 40), world, jg.lonlat()), "deformation needs a plane"),
        (lambda: jg.variogram.estimate("z ~ 1", world, jg.lonlat("lat", "lon")), "Check their order"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_bare_degrees_get_a_warning(field):
    for data, coords in (
        (field.rename(columns={"x": "Lon", "y": "Lat"}), ("Lon", "Lat")),
        (field.assign(x=field["x"] - 90, y=field["y"] + 40), ("x", "y")),
    ):
        with pytest.warns(jg.JaxgeoWarning, match="look like degrees.*jg.lonlat"):
            jg.check("z ~ 1", data, coords)
        jg.check("z ~ 1", data, jg.planar(*coords))


@pytest.fixture(scope="module")
def points(meuse):
    return geopandas.GeoDataFrame(meuse, geometry=geopandas.points_from_xy(meuse["x"], meuse["y"]), crs=28992)


def test_geodataframes_keep_their_system(points, tmp_path):
    fit = jg.kriging.fit("log(zinc) ~ 1", points[5:], covariance=MODEL)
    fit.save(tmp_path / "fit.nc")
    result, degrees = fit.predict(points[:5]), points.to_crs(4326)
    np.testing.assert_allclose(
        jg.load(tmp_path / "fit.nc").predict(degrees[:5])["prediction"], result["prediction"], atol=1e-4
    )
    in_km = jg.covariance.Exponential(1, 0.3) + jg.covariance.Nugget(0.1)
    spherical = jg.kriging.fit("log(zinc) ~ 1", degrees[5:], covariance=in_km)
    np.testing.assert_allclose(spherical.predict(points[:5])["prediction"], result["prediction"], atol=2e-3)
    assert "Amersfoort" in result["spatial_ref"].attrs["crs_wkt"] and "distances in km" in repr(spherical)


@pytest.mark.parametrize("name", ["map.tif", "map.nc"])
def test_gdal_places_the_raster(points, tmp_path, name):
    if not shutil.which("gdallocationinfo"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("GDAL's programs are not on the PATH")
    result = jg.kriging.fit("log(zinc) ~ 1", points, covariance=MODEL).predict(jg.grid(points, (100, 200)))
    jg.write(result, tmp_path / name)
    source = f"NETCDF:{tmp_path / name}:prediction" if name == "map.nc" else tmp_path / name
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", source]))
    assert "Amersfoort" in info["coordinateSystem"]["wkt"]
    np.testing.assert_allclose(info["geoTransform"], [result["x"][0] - 50, 100, 0, result["y"][-1] + 100, 0, -200])
    cell = result["prediction"][3, 20]
    query = [
        "gdallocationinfo",
        "-valonly",
        "-b",
        "1",
        "-geoloc",
        source,
        str(cell["x"].item() + 40),
        str(cell["y"].item() - 90),
    ]
    assert float(subprocess.check_output(query)) == pytest.approx(cell.item())
