"""Sequential realisations, against the exact predictive distribution."""

import numpy as np
import pandas as pd
import pytest

import jaxgeo as jg

FIXED = {"K": np.array([[1, -0.6], [-0.6, 2]]), "Psi": np.array([[0.2, 0.1], [0.1, 0.3]]), "phi": np.array([0.5, 0.9])}


def test_with_every_neighbour_they_have_the_exact_covariance(field):
    data = field[:12].assign(w=field["w"].mask(field.index % 5 == 0))
    fit, new = jg.regression.fit(["z ~ u", "w ~ 1"], data, priors=FIXED), pd.concat([field[30:33], field[30:31]])
    exact, stepped = (fit.simulate(new, 800, neighbors=n).values.reshape(800, -1) for n in ("all", 20))
    expected = fit.predict(new)
    sd = expected["sd"].values.ravel()
    assert np.abs((stepped.mean(axis=0) - expected["prediction"].values.ravel()) / sd).max() < 0.13
    np.testing.assert_allclose(stepped.std(axis=0), sd, rtol=0.09)
    np.testing.assert_allclose(np.corrcoef(stepped.T), np.corrcoef(exact.T), atol=0.16)


def test_without_a_nugget_they_honour_the_data(field):
    fit = jg.regression.fit("z ~ u", field, model=2, priors={"sigma2": 1.0, "phi": 0.5})
    draws = fit.simulate(pd.concat([field[:3], field[3:9].assign(x=field["x"] + 0.3)]), 8, neighbors=10)
    np.testing.assert_allclose(draws[:, :3], np.tile(field["z"][:3], (8, 1)))
    assert (draws[:, 3:].std("draw") > 0.05).all()


@pytest.mark.study
def test_a_grid_of_a_hundred_thousand_cells(field):
    fit, grid = jg.regression.fit("z ~ 1", field), jg.grid(field, 0.023)
    draws, expected = fit.simulate(grid, 16), fit.predict(grid)
    scores = (draws - expected["prediction"]) / expected["sd"]
    assert draws.dims == ("draw", "y", "x") and draws[0].size > 100_000
    assert abs(scores.mean()) < 0.15 and scores.std() == pytest.approx(1, abs=0.1)
    effects = fit.simulate(grid.isel(x=slice(0, None, 4), y=slice(0, None, 4)), 4, effects=True)
    assert effects.diff("x").std() < 0.5 * draws.diff("x").std() + 0.2 * effects.std()
