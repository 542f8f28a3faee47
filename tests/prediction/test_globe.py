"""Areas and boundaries at the date line, at Greenwich and at the poles."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Nugget

shapely, geopandas = pytest.importorskip("shapely"), pytest.importorskip("geopandas")
RADIUS, MODEL = 6371.0088, Exponential(1, 800) + Nugget(0.05)
WORLD = xr.Dataset(coords={"lon": np.arange(-178.0, 180, 4), "lat": np.arange(-88.0, 90, 4)})


def counted_from(start, longitudes):
    return (np.asarray(longitudes, float) - start) % 360 + start


def survey(west, south, east, north, turn=0.0, start=-180):
    random = np.random.default_rng(0)
    lat = np.degrees(np.arcsin(random.uniform(*np.sin(np.radians([south, north])), 40)))
    lon = counted_from(start, random.uniform(west, east, 40) + turn)
    return pd.DataFrame({"lon": lon, "lat": lat, "v": random.normal(size=40)})


def fitted(*box, **options):
    return jg.kriging.fit("v ~ 1", survey(*box, **options), jg.lonlat(), covariance=MODEL)


def assert_is_box(result, fit, west, south, east, north, tolerance=1e-5):
    """By the midpoint rule."""
    lon, lat = (
        np.array([west, south]) + (np.indices((80, 80)).reshape(2, -1).T + 0.5) / 80 * [east - west, north - south]
    ).T
    values = fit.predict(pd.DataFrame({"lon": counted_from(-180, lon), "lat": lat}))["prediction"]
    assert result["prediction"].item() == pytest.approx(np.average(values, weights=np.cos(np.radians(lat))), abs=0.01)
    extent = RADIUS**2 * np.radians(east - west) * np.ptp(np.sin(np.radians([south, north])))
    assert result["extent"].item() == pytest.approx(extent, rel=tolerance)


def parallel(latitude, longitudes):
    return [(float(lon), latitude) for lon in longitudes]


@pytest.mark.parametrize(
    "area",
    [
        (175, -20, 185, -12),
        (175, -20, -175, -12),
        (-185, -20, -175, -12),
        shapely.MultiPolygon([shapely.box(175, -20, 180, -12), shapely.box(-180, -20, -175, -12)]),
        shapely.Polygon([(175, -20), (-175, -20), (-175, -12), (175, -12)]),
        shapely.Polygon([(175, -12), (-175, -12), (-175, -20), (175, -20)]),
        [*parallel(-20, [175, 180, -180, -175]), *parallel(-12, [-175, -180, 180, 175])],
    ],
)
def test_an_area_across_the_date_line_in_every_form(area):
    fit = fitted(170, -22, 190, -10)
    cells = jg.grid(fit.sample.table, 0.25, jg.lonlat(), boundary=area)
    assert cells["inside"].sum() == 41 * 33 and np.ptp(cells["lon"].values) == 10
    assert_is_box(fit.aggregate([area], cells), fit, 175, -20, 185, -12)


@pytest.mark.parametrize("area", [(350, 40, 10, 50), (-10, 40, 10, 50), [(350, 40), (10, 40), (10, 50), (350, 50)]])
def test_an_area_across_greenwich_with_longitudes_from_zero(area):
    fit = fitted(-12, 38, 12, 52, start=0)
    for cells in (None, jg.grid(fit.sample.table, 0.5, jg.lonlat(), boundary=area)):
        assert_is_box(fit.aggregate([area], cells), fit, -10, 40, 10, 50, 1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_polar_cap_in_every_form(sign):
    (south, north), edge = sorted([76 * sign, 90 * sign]), 76 * sign
    fit = fitted(-180, south, 180, north)
    cells = xr.Dataset(coords={"lon": np.arange(0.0, 360, 5), "lat": sign * np.arange(70.0, 90.1, 0.5)})
    for area in (
        (-180, south, 180, north),
        shapely.box(0, south, 360, north),
        parallel(edge, np.linspace(-180, 180, 13)),
        parallel(edge, [40, -50, -140, 130]),
        [*parallel(edge, np.linspace(-180, 180, 13)), *parallel(90 * sign, [180, -180])],
    ):
        assert_is_box(fit.aggregate([area], cells), fit, -180, south, 180, north, 1e-3)
    disc = geopandas.GeoSeries([shapely.Point(0, edge)], crs=4326).to_crs(3413 if sign > 0 else 3031)
    disc = geopandas.GeoSeries([shapely.Point(0, 0).buffer(np.hypot(disc.x[0], disc.y[0]), 64)], crs=disc.crs)
    assert_is_box(fit.aggregate(disc), fit, -180, south, 180, north, 1e-3)


def test_a_polar_raster_under_a_fit_in_degrees():
    pytest.importorskip("rioxarray")
    fit, axis = fitted(-180, 70, 180, 90), np.arange(-1.8e6, 1.81e6, 6e4)
    cells = xr.Dataset({"a": (("y", "x"), np.ones((61, 61)))}, {"x": axis, "y": axis}).rio.write_crs(3413)
    assert_is_box(fit.aggregate((-180, 76, 180, 90), cells), fit, -180, 76, 180, 90, 0.005)
    sectors = fit.aggregate([(west, 76, west + 120, 90) for west in (-100, 20, 140)], cells, "total")
    whole = fit.aggregate((-180, 76, 180, 90), cells, "total")
    assert sectors["prediction"].sum() == pytest.approx(whole["prediction"].item())


def test_the_whole_globe_uses_every_cell_once():
    fit = fitted(-175, -90, 180, 90)
    for cells in (
        WORLD,
        *(
            jg.grid(None, step, jg.lonlat(), boundary=(west, -90, west + 360, 90))
            for west, step in ((-180, 4), (0, 3.3))
        ),
    ):
        assert_is_box(fit.aggregate((-180, -90, 180, 90), cells), fit, -180, -90, 180, 90)


@pytest.mark.parametrize("seed", range(8))
def test_turning_the_globe_changes_no_answer(seed):
    random = np.random.default_rng(seed)
    angles, middle = np.linspace(0, 2 * np.pi, 12)[1:], random.uniform(-60, 60)
    outline = random.uniform(5, 9, (11, 1)) * np.column_stack([np.cos(angles), np.sin(angles)]) + [0, middle]
    hole = np.array([[-1, middle - 1], [2, middle], [0, middle + 2]])
    cells = np.mgrid[-10:10.1:1, -10:10.1:1].reshape(2, -1).T + np.array([0, middle])

    def answers(turn, starts):
        fit = fitted(-10, middle - 10, 10, middle + 10, turn=turn, start=starts[0])
        rings = [np.column_stack([counted_from(starts[1], ring[:, 0] + turn), ring[:, 1]]) for ring in (outline, hole)]
        area = shapely.Polygon(rings[0], rings[1:])
        over = pd.DataFrame({"lon": counted_from(starts[2], cells[:, 0] + turn), "lat": cells[:, 1]})
        result, inside = fit.aggregate(area, over, "total"), jg.grid(None, 0.7, jg.lonlat(), boundary=area)["inside"]
        return [*result.to_dataarray().values.ravel(), result["extent"].item(), inside.sum().item()]

    turn = [180, 0][seed % 2] + random.uniform(-4, 4)
    starts = np.append(random.choice([-180, 0]), [-180 * (1 - seed % 2), random.choice([-180, 0])])
    np.testing.assert_allclose(answers(turn, starts), answers(60.0, [-180] * 3), rtol=1e-6)


def test_polygons_in_degrees_over_projected_sites():
    sites = survey(177, -19, 182, -16)
    sites = geopandas.GeoDataFrame(sites[["v"]], geometry=geopandas.points_from_xy(sites.lon, sites.lat), crs=4326)
    fit = jg.kriging.fit("v ~ 1", sites.to_crs(3460), covariance=Exponential(1, 2e5))
    area = geopandas.GeoSeries([shapely.Polygon([(178, -18), (-179, -18), (-179, -17), (178, -17)])], crs=4326)
    extent = RADIUS**2 * np.radians(3) * np.ptp(np.sin(np.radians([17, 18])))
    assert fit.aggregate(area, jg.grid(sites.to_crs(3460), 2e4))["extent"].item() == pytest.approx(
        1e6 * extent, rel=0.01
    )


def test_an_edge_that_could_go_either_way():
    wide, europe, world = shapely.box(-170, 40, 170, 60), fitted(0, 40, 20, 60), fitted(-180, -90, 180, 90)
    assert jg.grid(europe.sample.table, 10, jg.lonlat(), boundary=wide).sizes["lon"] == 35
    with pytest.warns(jg.JaxgeoWarning, match="date line.* from -170° to 170°"):
        doubted = world.aggregate(wide, WORLD)
    xr.testing.assert_allclose(
        doubted["prediction"], world.aggregate(wide.bounds, WORLD)["prediction"].assign_coords(doubted.coords)
    )
    with pytest.raises(ValueError, match="taken to be in degrees"):
        world.aggregate((179_000, 330_000, 180_000, 331_000), WORLD)


def test_a_map_shows_the_sites_among_the_areas():
    fit = fitted(170, -22, 190, -10)
    result = fit.aggregate([(172, -20, 180, -12), (-180, -20, -172, -12)], jg.grid(fit.sample.table, 1, jg.lonlat()))
    assert np.ptp(jg.plot.maps(result, fit.sample.table, jg.lonlat()).axes[0].get_xlim()) < 25
