"""Blocks in original units, and draws of all that `predict` summarises."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import jaxgeo as jg
from jaxgeo.covariance import Coregional, Exponential, Nugget
from tests.surveys import anywhere, kriged, measured, surface

NUGGET = 0.4
MODEL = Exponential(1, 40) + Nugget(NUGGET)
OFFSETS = np.mgrid[-15:16:10, -15:16:10, -15:16:10].reshape(3, -1).T * 1.0
CENTRES = pd.DataFrame({"x": [50.0, 20, 130], "y": [50.0, 80, 0], "z": [50.0, 30, 0]})
SIDES = {"log(c)": np.exp, "sqrt(c)": lambda y: np.maximum(y, 0) ** 2, "I(-2 * log(c))": lambda y: np.exp(-y / 2)}


def survey(left):
    table = measured(anywhere(40, (100, 100, 100)), surface([40] * 3), 0.6)
    table["v"] = np.abs(table["v"] + 2) if left == "sqrt(c)" else table["v"]
    return table.assign(c=SIDES[left](table["v"]))


def true_means(data, centre, back, nugget, count=20_000):
    """Draws of the block's mean. At each point, 24 quantiles of the nugget stand for its average."""
    sites, points, random = data[["x", "y", "z"]].to_numpy(), centre + OFFSETS, np.random.default_rng(0)
    matrices = [np.exp(-cdist(a, b) / 40) for a, b in ((sites, sites), (sites, points), (points, points))]
    matrices[0] += NUGGET * np.eye(len(sites))
    signals = random.multivariate_normal(*kriged(*matrices, np.ones((40, 1)), np.ones((64, 1)), data["v"]), count)
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    return sum(
        w * back(signals + nugget**0.5 * x).mean(axis=1) for x, w in zip(nodes, weights / weights.sum(), strict=True)
    )


@pytest.mark.parametrize(
    "left, options, target",
    [
        ("log(c)", {}, None),
        ("log(c)", {}, "signal"),
        ("sqrt(c)", {"radius": 1000}, None),
        ("I(-2 * log(c))", {}, None),
    ],
)
def test_blocks_in_original_units_against_exact_draws(left, options, target):
    data = survey(left)
    fit = jg.kriging.fit(f"{left} ~ 1", data, ("x", "y", "z"), covariance=MODEL, **options)
    truth = np.array([true_means(data, centre, SIDES[left], NUGGET * (target is None)) for centre in CENTRES.values]).T
    limit = round(np.median(truth[:, 0]), 2)
    result = fit.predict(CENTRES, block=OFFSETS, scale="original", target=target, exceed=[limit], quantiles=[0.25])
    np.testing.assert_allclose(result["prediction"], truth.mean(axis=0), rtol=0.025)
    np.testing.assert_allclose(result["sd"], truth.std(axis=0), rtol=0.06)
    for name, probability in (("lower", 0.025), ("quantile_0.25", 0.25), ("median", 0.5), ("upper", 0.975)):
        np.testing.assert_allclose((truth < result[name].values).mean(axis=0), probability, atol=0.015)
    np.testing.assert_allclose(result[f"exceedance_{limit}"], (truth > limit).mean(axis=0), atol=0.015)
    drawn = fit.simulate(CENTRES, 3000, block=OFFSETS, scale="original", target=target).values
    np.testing.assert_allclose((drawn < np.quantile(truth, 0.8, axis=0)).mean(axis=0), 0.8, atol=0.03)


def test_a_block_is_the_mean_of_its_own_map_for_each_response():
    data = survey("log(c)").assign(w=lambda rows: rows["v"] + np.sin(rows["x"]))
    model = Coregional(np.array([[1, 0.7], [0.7, 1]]), Exponential(1, 40)) + Coregional(0.3 * np.eye(2), Nugget(1))
    fit = jg.kriging.fit(["log(c) ~ 1", "w ~ 1"], data, ("x", "y", "z"), covariance=model)
    points = pd.DataFrame(CENTRES.values[0] + OFFSETS, columns=CENTRES.columns)
    block, plain = (fit.predict(CENTRES[:1], block=OFFSETS, scale=scale) for scale in ("original", "model"))
    np.testing.assert_allclose(
        block["prediction"][:, 0], fit.predict(points, scale="original")["prediction"].mean("site")
    )
    for name in ("sd", "lower", "upper"):
        assert block[name].sel(response="w").item() == pytest.approx(plain[name].sel(response="w").item(), rel=1e-5)


def test_a_block_that_holds_many_sites_agrees_with_its_area(meuse):
    fit = jg.kriging.fit("log(zinc) ~ 1", meuse, covariance=Exponential(0.5, 300) + Nugget(0.1))
    block = fit.predict({"x": [180_000], "y": [331_000]}, block=1200, scale="original")
    fine = pd.DataFrame(np.mgrid[179_420:180_600:40, 330_420:331_600:40].reshape(2, -1).T, columns=["x", "y"])
    area = fit.aggregate([(179_400, 330_400, 180_600, 331_600)], fine, scale="original")
    np.testing.assert_allclose(block.drop_vars("sd").to_dataarray(), area.drop_vars("sd").to_dataarray(), rtol=0.03)


@pytest.mark.parametrize("neighbors", [None, 40])
@pytest.mark.parametrize("target", ["signal", "measurement"])
def test_draws_have_the_target_and_the_scale_of_a_prediction(target, neighbors):
    data = survey("log(c)")
    fit = jg.kriging.fit("log(c) ~ 1", data, ("x", "y", "z"), covariance=MODEL)
    new = pd.concat([CENTRES, data[:2]], ignore_index=True)
    drawn = fit.simulate(new, 4000, scale="original", target=target, neighbors=neighbors)
    ends = fit.quantile(new, [0.1, 0.9], scale="original", target=target)
    np.testing.assert_allclose((drawn < ends).mean("draw"), [[0.1, 0.9]] * 5, atol=0.02)
    assert drawn.attrs["response"] == "c"
