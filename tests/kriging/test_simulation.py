"""Simulation from a kriging fit."""

import numpy as np
import pandas as pd
import pytest

import jaxgeo as jg

MODEL = jg.covariance.Exponential(1.0, 2.0) + jg.covariance.Nugget(0.1)


@pytest.mark.parametrize("neighbors", [None, 32])
@pytest.mark.parametrize("mean", [5, None])
def test_moments_converge_to_krigings(field, neighbors, mean):
    fit, grid = jg.kriging.fit("z ~ 1", field, covariance=MODEL, mean=mean), jg.grid(field, 1.0, margin=2)
    draws, kriged = fit.simulate(grid, 4000, neighbors=neighbors), fit.predict(grid)
    assert draws.dims == ("draw", "y", "x")
    assert abs((draws.mean("draw") - kriged["prediction"]) / kriged["sd"]).max() < 0.1
    np.testing.assert_allclose(draws.std("draw"), kriged["sd"], rtol=0.05)


@pytest.mark.parametrize("neighbors", [None, 32])
def test_data_and_repeated_places_are_honoured(field, neighbors):
    fit = jg.kriging.fit("z ~ u", field, covariance=MODEL)
    new = pd.concat([field[:3].assign(x=field["x"] + 0.1), field[3:6], field[:1].assign(x=field["x"] + 0.1)])
    draws = fit.simulate(new, 5, neighbors=neighbors, seed=1)
    np.testing.assert_array_equal(draws[:, 3:6], np.tile(field["z"][3:6], (5, 1)))
    np.testing.assert_array_equal(draws[:, 0], draws[:, 6])
    assert draws.equals(fit.simulate(new, 5, neighbors=neighbors, seed=1)) and not draws.equals(
        fit.simulate(new, 5, neighbors=neighbors)
    )


def test_unconditional_fields_have_the_models_variogram_in_three_dimensions(x64):
    model = jg.covariance.Spherical(2.0, 8.0).anisotropic(90, 0.5, vertical_ratio=0.4)
    corners = {"x": [0, 19], "y": [0, 14], "z": [0, 11], "v": [0.0, 1.0]}
    fit = jg.kriging.fit("v ~ 1", corners, ("x", "y", "z"), covariance=model, mean=3)
    draws = fit.simulate(jg.grid(corners, 1, ("x", "y", "z")), 60, conditional=False, neighbors=64)
    assert float(draws.mean()) == pytest.approx(3, abs=0.06)
    for axis, unit in zip("xyz", np.eye(3), strict=True):
        for lag in (1, 3, 9):
            observed = float(((draws - draws.shift({axis: lag})) ** 2).mean() / 2)
            assert observed == pytest.approx(float(model.variogram(lag * unit[None])[0]), rel=0.05)


def test_a_smooth_model_on_a_fine_grid_names_the_cause(field):
    fit = jg.kriging.fit("z ~ 1", field[:5], covariance=jg.covariance.Gaussian(1.0, 3.0))
    with pytest.raises(ValueError, match="Add a small Nugget"):
        fit.simulate(jg.grid(field, 0.1), 2)
