"""Experimental variograms and pocket plots."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import jaxgeo as jg


def brute_force(distances, differences, edges, trim=0.1):
    rows = []
    for lag in range(len(edges) - 1):
        inside = (distances > edges[lag]) & (distances <= edges[lag + 1])
        if count := inside.sum():
            roots = np.abs(differences[inside]) ** 0.5
            robust = np.array([roots.mean(), np.median(roots), stats.trim_mean(roots, trim)]) ** 4
            rows.append([distances[inside].mean(), count, np.mean(roots**4) / 2, *robust / (0.914 + 0.988 / count)])
    return np.array(rows)


@pytest.mark.parametrize(("dimension", "lags"), [(1, 7), (2, 7), (3, 7), (2, [0.05, 0.1, 0.3, 0.31])])
def test_every_estimator_equals_brute_force(dimension, lags):
    values = np.random.default_rng(dimension).random((700, 4))
    data, coords = pd.DataFrame(values, columns=list("xyzv")), list("xyz"[:dimension])
    options = {"max_distance": 0.4} if lags == 7 else {}
    variogram = jg.variogram.estimate("v ~ 1", data, coords, lags=lags, trim=0.2, **options)
    assert list(variogram.table) == ["distance", "pairs", "classic", "robust", "median", "trimmed"]
    expected = brute_force(pdist(values[:, :dimension]), pdist(values[:, 3:]), variogram.edges, 0.2)
    np.testing.assert_allclose(variogram.table, expected, rtol=1e-11)


def test_lags_close_on_the_right_and_empty_ones_are_left_out():
    data = {"x": np.arange(11) * 0.1, "z": np.arange(11.0)}
    variogram = jg.variogram.estimate("z ~ 1", data, "x", lags=6, max_distance=0.3, estimators="classic")
    assert variogram.table["pairs"].to_dict() == {1: 10, 3: 9, 5: 8}
    assert list(variogram.table) == ["distance", "pairs", "classic"] and "3 lags have no pairs" in repr(variogram)


def test_directions_trend_residuals_and_cross_variograms(field):
    i, j = np.triu_indices(40, 1)
    east, north = (field[name].to_numpy()[i] - field[name].to_numpy()[j] for name in "xy")
    z = (field["z"] - np.polyval(np.polyfit(field["u"], field["z"], 1), field["u"])).to_numpy()
    w = field["w"].to_numpy()
    variogram = jg.variogram.estimate(
        ["z ~ u", "w ~ 1"], field, lags=1, max_distance=5, directions=[30, 120], tolerance=20
    )
    table = variogram.table.set_index(["first", "second", "azimuth"])["classic"]
    for azimuth in (30, 120):
        inside = (np.abs(np.rad2deg(np.arctan2(east, north)) % 180 - azimuth) < 20) & (np.hypot(east, north) < 5)
        assert table["z", "z", azimuth] == pytest.approx(np.mean((z[i] - z[j])[inside] ** 2) / 2)
        assert table["z", "w", azimuth] == pytest.approx(np.mean(((z[i] - z[j]) * (w[i] - w[j]))[inside]) / 2)
    assert len(variogram.plot().axes) == 6


def test_vertical_direction_of_boreholes():
    x, depth = (axis.ravel() for axis in np.meshgrid([0.0, 50], np.arange(10.0)))
    data = {"x": x, "y": 0 * x, "z": depth, "v": x + depth}
    table = jg.variogram.estimate("v ~ 1", data, list("xyz"), lags=3, max_distance=3, directions=[(0, 90)]).table
    np.testing.assert_allclose(table["classic"], [0.5, 2, 4.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_distance": 1e-3}, "Raise max_distance"),
        ({"lags": 0}, "lags must be"),
        ({"lags": [2, 1]}, "rising"),
        ({"trim": 0.7}, "trim"),
        ({"estimators": "robst"}, "Did you mean 'robust'"),
        ({"directions": [0], "coords": "x"}, "transect"),
    ],
)
def test_bad_input(field, options, message):
    with pytest.raises(ValueError, match=message):
        jg.variogram.estimate("z ~ 1", field, **options)


def test_geospt_and_gstat_tables(shared, meuse):
    table = jg.variogram.estimate("zinc ~ 1", pd.read_csv(shared / "data/maas.csv"), lags=24, max_distance=2000).table
    reference, names = pd.read_csv(shared / "reference/maas_variogram_2gamma.csv"), list(table)[2:]
    np.testing.assert_allclose(2 * table[names], reference[names], rtol=1e-9)
    np.testing.assert_array_equal(table["pairs"], reference["pairs"])
    table = jg.variogram.estimate("log(zinc) ~ 1", meuse, lags=15, max_distance=1596.60665).table
    reference = pd.read_csv(shared / "reference/meuse_variogram_gamma.csv")
    np.testing.assert_allclose(table[["pairs", "distance", "classic"]], reference, rtol=1e-9)


def test_pockets_of_the_coal_ash():
    pocket = jg.variogram.pocket("coalash ~ 1", jg.datasets.coalash())
    assert pocket.summary()["P"][:3].round(3).to_dict() == {6: 0.311, 2: 0.157, 8: 0.095}
    for statistic in "PQ":
        assert len(pocket.plot(statistic).axes[0].texts) > 3


def test_pockets_by_columns_by_hand(field):
    data = {"x": [0, 0, 1, 1, 2, 2], "y": [0, 1] * 3, "z": [0, 0, 1, 1, 10, 10]}
    row = jg.variogram.pocket("z ~ 1", data, by="columns").table.iloc[0]
    assert row.to_dict() == pytest.approx({"line": 0, "other": 1, "lag": 1, "pairs": 2, "P": -1, "Q": -(0.5**0.5)})
    with pytest.raises(ValueError, match="lattice"):
        jg.variogram.pocket("z ~ 1", field)
