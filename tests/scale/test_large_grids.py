"""Predicting on grids that are streamed or lazy."""

import dask
import numpy as np
import pytest
import xarray as xr

import jaxgeo as jg
from jaxgeo.prediction import streaming


@pytest.fixture(scope="module")
def fit(field):
    return jg.kriging.fit("z ~ u", field, jg.planar("x", "y", crs=28992), covariance=jg.covariance.Exponential(1, 2))


@pytest.fixture
def raster(field):
    grid = jg.grid(field, 0.5)
    return grid.assign(u=np.sin(grid["x"] * grid["y"]).where(grid["y"] > 2.5))


def test_a_dask_raster_stays_lazy(fit, raster):
    def refuse(*_, **__):
        raise AssertionError("computed too soon")

    with dask.config.set(scheduler=refuse):
        result = fit.predict(raster.chunk(y=4))
    assert result["sd"].chunks[0][0] == 4
    xr.testing.assert_allclose(result.compute(), fit.predict(raster))


@pytest.mark.parametrize("lazy", [False, True])
def test_streaming_gives_the_same_file(fit, raster, tmp_path, monkeypatch, lazy):
    monkeypatch.setattr(streaming, "SLAB", 70)
    fit.predict_to(tmp_path / "streamed.nc", raster.chunk(y=5) if lazy else raster)
    jg.write(fit.predict(raster), tmp_path / "whole.nc")
    xr.testing.assert_identical(
        *(xr.load_dataset(tmp_path / name, decode_coords="all") for name in ("streamed.nc", "whole.nc"))
    )


def test_a_failure_leaves_no_file_and_a_vast_grid_is_refused_at_once(fit, raster, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "SLAB", 70)
    raster["u"][-1, -1] = np.inf
    with pytest.raises(ValueError, match="infinite"):
        fit.predict_to(tmp_path / "map.nc", raster)
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="predict_to"):
        fit.predict(jg.grid(fit.sample.table, 1e-4).assign(u=0.0))
