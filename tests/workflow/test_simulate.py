"""Simulating several variables together."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxgeo as jg


def semivariance(values, lag):
    return (
        np.mean(
            [
                np.mean((values[..., lag:] - values[..., :-lag]) ** 2),
                np.mean((values[..., lag:, :] - values[..., :-lag, :]) ** 2),
            ]
        )
        / 2
    )


def test_realisations_honour_the_data_and_their_relation():
    random, corners = np.random.default_rng(0), {"x": [0, 69], "y": [0, 49], "v": [0.0, 0.0]}
    grid = jg.grid(corners, 1)
    a, b = jg.kriging.fit("v ~ 1", corners, covariance=jg.covariance.Spherical(1.0, 8.0), mean=0).simulate(
        grid, 2, conditional=False
    )
    truth = (
        a.rename("a").drop_vars("draw").to_dataframe().assign(b=(a.values**2 + 0.4 * b.values).ravel()).reset_index()
    )
    data = truth.iloc[random.choice(len(truth), 400, replace=False)]
    result = jg.simulate(data, ["a", "b"], grid, draws=8)
    assert result["a"].dims == ("draw", "y", "x") and result["a"].shape == (8, 50, 70)
    np.testing.assert_allclose(
        result["b"].values[:, data["y"].astype(int), data["x"].astype(int)], np.tile(data["b"], (8, 1)), atol=1e-8
    )
    assert float(abs(result["b"] - result["a"] ** 2).median()) == pytest.approx(0.4 * 0.674, rel=0.25)
    assert all(stats.ks_2samp(result[name].values.ravel(), data[name]).statistic < 0.06 for name in "ab")
    assert semivariance(result["a"].values, 4) == pytest.approx(semivariance(a.values, 4), rel=0.2)
    checks = (jg.workflow.plot_quantiles, jg.workflow.plot_densities, jg.workflow.plot_variograms)
    assert [len(plot(result, data).axes) for plot in checks] == [2, 1, 2]
    assert len(jg.workflow.plot_variograms(jg.ppmt.fit(data, ["a", "b"], iterations=3), data).axes[0].lines) == 2


@pytest.mark.study
def test_walker_lake_against_its_exhaustive_truth(shared):
    truth = pd.read_csv(shared / "data/walker_exhaustive.csv.gz")
    result = jg.simulate(truth.sample(1500, random_state=0), ["U", "V"], jg.grid(truth, 1), draws=6)
    maps = truth.set_index(["y", "x"]).to_xarray().sortby(["x", "y"])
    for name in "UV":
        levels = truth[name].quantile([0.2, 0.5, 0.8, 0.95]).to_numpy()
        np.testing.assert_allclose(
            (result[name].values[..., None] <= levels).mean(axis=(0, 1, 2)), [0.2, 0.5, 0.8, 0.95], atol=0.03
        )
        for lag in (5, 15, 40):
            assert semivariance(result[name].values, lag) == pytest.approx(
                semivariance(maps[name].values, lag), rel=0.25
            )
    edges = [truth[name].quantile(np.linspace(0, 1, 6)).to_numpy() + [-1, 0, 0, 0, 0, 1e9] for name in "UV"]  # noqa: RUF005
    ours, exact = (np.histogram2d(x["U"].values.ravel(), x["V"].values.ravel(), edges)[0] for x in (result, maps))
    assert np.abs(ours / ours.sum() - exact / exact.sum()).sum() / 2 < 0.06
