"""Time zones, from the data through the fit and its results to files, and back."""

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Nugget, Separable

MODEL = Separable(Exponential(1, 3), Exponential(1, 0.1)) + Nugget(0.01)
LOCAL = pd.to_datetime(["2021-03-28 01:00", "2021-03-28 05:00"])  # Berlin's clocks change between these


def fitted(field, zone):
    times = pd.Timestamp("2021-03-27 22:00", tz=zone) + pd.to_timedelta(field.index % 8, "h")
    return jg.kriging.fit("z ~ 1", field.assign(when=times), time="when", covariance=MODEL)


@pytest.mark.parametrize("zone", ["Europe/Berlin", dateutil.tz.gettz("Europe/Berlin"), dateutil.tz.tzoffset("", 19800)])
def test_a_saved_fit_keeps_its_zone(field, tmp_path, zone):
    (fit := fitted(field, zone)).save(tmp_path / "fit.nc")
    places = field[:2].eval("x = x + 0.1").assign(when=LOCAL)
    xr.testing.assert_identical(jg.load(tmp_path / "fit.nc").predict(places), fit.predict(places))


@pytest.mark.parametrize("name", ["a.csv", "a.nc", "streamed.nc"])
@pytest.mark.parametrize("places", ["sites", "grid", "zoned grid"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", None])
def test_a_result_is_read_back_at_the_same_instants(field, tmp_path, zone, places, name):
    fit, instants = fitted(field, zone), LOCAL.tz_localize(zone)
    new = jg.grid(field, 5, times=instants if places == "zoned grid" else LOCAL)
    if places == "sites" and name != "streamed.nc":
        new = field[:2].eval("x = x + 0.1").assign(when=LOCAL)
    fit.predict_to(tmp_path / name, new) if name == "streamed.nc" else jg.write(fit.predict(new), tmp_path / name)
    table = jg.read_table(tmp_path / name).rename(columns={"time": "when"})
    assert set(pd.to_datetime(table["when"], utc=bool(zone))) == set(instants)
    np.testing.assert_allclose(fit.predict(table)["prediction"], table["prediction"])
    if name != "a.csv":
        assert str(table["when"].dt.tz) == str(zone)
        np.testing.assert_allclose(fit.predict(tmp_path / name)["prediction"].values.ravel(), table["prediction"])


def test_a_grid_with_no_zone_means_the_same_in_a_file(field, tmp_path):
    fit, grid = fitted(field, "Europe/Berlin"), jg.grid(field, 5, times=LOCAL)
    jg.write(grid, tmp_path / "grid.nc")
    np.testing.assert_array_equal(fit.predict(tmp_path / "grid.nc")["prediction"], fit.predict(grid)["prediction"])


def test_bands_and_titles_show_the_zone(field, tmp_path):
    result = fitted(field, "Europe/Berlin").predict(jg.grid(field, 5, times=LOCAL.tz_localize("Europe/Berlin")))
    jg.write(result, tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.descriptions[:2] == ("prediction 2021-03-28 01:00+01:00", "prediction 2021-03-28 05:00+02:00")
    assert any("05:00+02:00" in axes.get_title() for axes in jg.plot.maps(result).axes)


def test_a_zone_that_the_fit_cannot_use_is_named(field):
    fit, denver = fitted(field, None), LOCAL.tz_localize("America/Denver")
    trend = jg.kriging.fit("z ~ when", fit.sample.table, covariance=Exponential(1, 3))
    for own, new in [
        (fit, field[:2].assign(when=denver)),
        (fit, jg.grid(field, 5, times=denver)),
        (trend, field[:2].assign(when=denver)),
    ]:
        with pytest.warns(jg.JaxgeoWarning, match="the zone America/Denver of these times is dropped"):
            own.predict(new)
