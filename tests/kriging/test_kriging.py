"""Kriging against its equations and the reference results."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Gaussian, Nugget, Spherical
from jaxgeo.kriging import compact_support

MODEL, MEUSE = Exponential(1.5, 2.0) + Nugget(0.2), Spherical(0.59, 874) + Nugget(0.04)


def by_hand(sites, values, design, new, new_design):
    matrix = 1.5 * np.exp(-cdist(sites, sites) / 2) + 0.2 * np.eye(len(sites))
    right = np.append(1.5 * np.exp(-cdist(sites, [new]) / 2), new_design)
    weights = np.linalg.solve(np.block([[matrix, design], [design.T, np.zeros((len(new_design),) * 2)]]), right)
    return weights[: len(sites)] @ values, 1.7 - weights @ right


@pytest.mark.parametrize("coords", [["x"], ["x", "y"], ["x", "y", "w"]])
@pytest.mark.parametrize(
    "options", [{}, {"neighbors": 9}, {"radius": 4.5}, {"neighbors": 9, "radius": 4.5}, {"mean": [5, 1]}]
)
def test_against_the_kriging_equations(field, coords, options):
    known, new = field[:34], field[34:]
    result = jg.kriging.fit("z ~ u", known, coords, covariance=MODEL, **options).predict(new)
    for row, site in new.iterrows():
        distances = pd.Series(cdist(known[coords], [site[coords].astype(float)])[:, 0])
        near = known.loc[
            distances[distances <= options.get("radius", 99)].nsmallest(options.get("neighbors", 99)).index
        ]
        design, target, values, shift = np.column_stack([np.ones(len(near)), near["u"]]), [1, site["u"]], near["z"], 0
        if "mean" in options:
            design, target, values, shift = design[:, :0], [], values - design @ [5, 1], 5 + site["u"]
        mean, variance = by_hand(near[coords], values, design, site[coords].astype(float), target)
        assert [result["prediction"].sel(site=row), result["sd"].sel(site=row) ** 2] == pytest.approx(
            [mean + shift, variance]
        )


@pytest.mark.parametrize("neighbors", [None, 9])
def test_data_are_honoured_and_leave_one_out_equals_refitting(field, neighbors):
    data = pd.concat([field, field[:1].assign(z=9.0)], ignore_index=True)
    fit = jg.kriging.fit("z ~ u", data, covariance=MODEL, neighbors=neighbors)
    result = fit.predict(data)
    np.testing.assert_allclose(result["prediction"][1:-1], data["z"][1:-1])
    assert (result["sd"][1:-1] < 1e-6).all() and result["sd"][0] > 0.2**0.5
    table, folds = fit.cross_validate(leave_out="row"), fit.cross_validate(folds=41)
    pd.testing.assert_frame_equal(table, folds.drop(columns="fold"))
    refitted = jg.kriging.fit("z ~ u", data.drop(5), covariance=MODEL, neighbors=neighbors).predict(data.loc[[5]])
    assert table.loc[5, "upper"] == pytest.approx(refitted["upper"].item())


def test_blocks_keep_neighbours_together(field):
    table = jg.kriging.fit("z ~ 1", field, covariance=MODEL).cross_validate(folds=3, block=3.0)
    cells = [(table[name] - table[name].min()) // 3 for name in "xy"]
    assert table["fold"].nunique() == 3 and (table.groupby(cells)["fold"].nunique() == 1).all()
    held = table["fold"] == 0
    refitted = jg.kriging.fit("z ~ 1", field[~held], covariance=MODEL).predict(field[held])
    np.testing.assert_allclose(table["prediction"][held], refitted["prediction"])


@pytest.mark.parametrize("radius", [None, 99])
def test_a_block_is_the_mean_of_its_points(field, radius):
    fit = jg.kriging.fit("z ~ x", field, covariance=MODEL, radius=radius)
    points = fit.predict(jg.grid({"x": [4.625, 5.375], "y": [2.8125, 3.1875]}, step=(0.25, 0.125)))
    block = fit.predict({"x": [5], "y": [3]}, block=(1, 0.5))
    assert block["prediction"].item() == pytest.approx(points["prediction"].mean().item())
    assert block["sd"].item() ** 2 < points["sd"].min().item() ** 2 - 0.2


def test_the_neighbourhood_follows_anisotropy():
    data, model = {"x": [0, 1, 9], "y": [3, 0, 9], "z": [10, 20, 30]}, Exponential(1, 5).anisotropic(0, 0.1)
    for options in ({"neighbors": 1}, {"radius": 3}):
        result = jg.kriging.fit("z ~ 1", data, covariance=model, **options).predict({"x": [0], "y": [0]})
        assert result["prediction"].item() == pytest.approx(10)


@pytest.mark.parametrize("neighbors", [None, np.array([[0, 1, 2, 3, -1], [4, 5, 6, 7, 8]])])
def test_gradients_in_values_parameters_and_coordinates(x64, field, neighbors):
    sites, values = field[["x", "y"]].to_numpy()[:12], field["z"].to_numpy()[:12]
    function = jax.jit(lambda *arguments: jg.kriging.predict(*arguments, neighbors=neighbors))
    check_grads(function, (MODEL, sites, values, sites[:2] + 0.3), order=1, modes=["rev"], eps=1e-6)


def test_an_automatic_covariance_is_calibrated_in_any_units(meuse):
    fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", meuse)
    scores = jg.scores(fit.cross_validate())
    assert scores["rmspe"] < 0.39 and scores["rmsspe"] == pytest.approx(1, abs=0.05)
    other = jg.kriging.fit("1e3 * log(zinc) ~ sqrt(dist)", meuse.assign(x=meuse["x"] / 1e3, y=meuse["y"] / 1e3))
    np.testing.assert_allclose(other.summary()["value"][:2], fit.summary()["value"][:2] * [1e6, 1e-3], rtol=1e-3)


def test_places_that_cannot_be_predicted_are_reported():
    line = pd.DataFrame({"x": [0, 1, 2, 3, 4, 50], "y": [0, 0, 0, 0, 0, 50], "z": [1, 2, 3, 4, 5, 6]})
    with pytest.warns(jg.JaxgeoWarning, match="1 of 2 places .* collinear"):
        result = jg.kriging.fit("z ~ x + y", line, covariance=MODEL, neighbors=4).predict(
            {"x": [1.5, 1.5], "y": [0, 1]}
        )
    np.testing.assert_allclose(result["prediction"], [2.5, np.nan])
    new = {"x": [1.5, 20], "y": [0, 20]}
    with pytest.warns(jg.JaxgeoWarning, match="1 of 2 places have no site within the radius"):
        assert np.isnan(jg.kriging.fit("z ~ 1", line, covariance=MODEL, radius=5).predict(new)["sd"][1])
    far = jg.kriging.fit("z ~ 1", line, covariance=MODEL, radius=5, mean=7).predict(new).isel(site=1)
    assert [far["prediction"], far["sd"] ** 2] == pytest.approx([7, 1.7])
    assert jg.kriging.fit("z ~ 1", line, covariance=MODEL, neighbors=100).neighbors is None


@pytest.mark.parametrize("neighbors", [None, 30])
def test_singular_systems_name_the_cause(field, neighbors):
    with pytest.raises(ValueError, match=r"too near singular.*Nugget"):
        jg.kriging.fit("z ~ 1", field, covariance=Gaussian(1, 30), neighbors=neighbors).predict(field)
    with pytest.raises(ValueError, match="repeated in rows 3, 3"):
        jg.kriging.fit(
            "z ~ 1",
            field.iloc[[*range(40), 3]].assign(z=[*field["z"], 5]),
            covariance=Exponential(1, 1),
            neighbors=neighbors,
        )


def test_the_papers_meuse_statistics(meuse):
    scores = jg.scores(jg.kriging.fit("log(zinc) ~ 1", meuse, covariance=MEUSE, neighbors=40).cross_validate())
    printed = [0.006674145, 0.4188814, 0.3873933, 0.01150903, 0.924489, 0.04821387, 0.8428837, 0.7101429, 0.7104529]
    names = ["mpe", "asepe", "rmspe", "mspe", "rmsspe", "mappe", "ccpe", "r2", "pseudo_r2"]
    np.testing.assert_allclose(scores[names], printed, rtol=5e-7)


def test_gstats_results(shared, meuse):
    table = jg.kriging.fit("log(zinc) ~ 1", meuse, covariance=MEUSE, neighbors=40).cross_validate()
    reference = pd.read_csv(shared / "reference/meuse_kriging_loo.csv")
    np.testing.assert_allclose(np.column_stack([table["prediction"], table["sd"] ** 2]), reference, rtol=1e-9)
    reference = pd.read_csv(shared / "reference/meuse_kriging_grid.csv")
    cells = jg.datasets.meuse_grid().iloc[reference["grid_row"]]
    for name, trend, options, block in (
        ("ordinary", "1", {}, None),
        ("simple", "1", {"mean": 5.9}, None),
        ("universal", "sqrt(dist)", {"covariance": Exponential(0.15, 300) + Nugget(0.05)}, None),
        ("anisotropic", "1", {"covariance": Spherical(0.59, 1200).anisotropic(30, 0.5) + Nugget(0.04)}, None),
        ("block", "1", {}, 40),
    ):
        result = jg.kriging.fit(f"log(zinc) ~ {trend}", meuse, **{"covariance": MEUSE} | options).predict(
            cells, block=block
        )
        np.testing.assert_allclose(result["prediction"], reference[name], rtol=1e-9, err_msg=name)
        np.testing.assert_allclose(result["sd"] ** 2, reference[f"{name}_var"], rtol=1e-9, err_msg=name)


def test_a_covariance_that_ends_at_its_range_gives_the_same_map_sooner(x64):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.uniform(0, 100, (700, 3)), columns=["x", "y", "z"])
    model = jg.covariance.Spherical(1.0, 4.0).anisotropic(30, 2.0) + jg.covariance.Nugget(0.1)
    fit, new = jg.kriging.fit("z ~ x", data, covariance=model), pd.concat([data, data * 0.99, data * 0.9, data * 1.1])
    places, design = new[["x", "y"]].to_numpy() - 50, fit._kriger.widened(np.ones((2800, 2)))
    assert compact_support.krige(fit._kriger.system, model, fit._kriger.observed.sites, places, design, False)
    pieces = np.hstack([fit.predict(new[start : start + 700]).to_dataarray() for start in range(0, 2800, 700)])
    np.testing.assert_allclose(fit.predict(new).to_dataarray(), pieces, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_along_the_range_finds_the_reml_estimate(seed):
    random = np.random.default_rng(seed)
    sites, design = random.uniform(0, 10, (70, 2)), np.column_stack([np.ones(70), random.normal(size=70)])
    distances = cdist(sites, sites)
    z = np.linalg.cholesky(np.exp(-distances / 2) + 0.15 * np.eye(70)) @ random.normal(size=70)

    def deviance(logs):
        sill, length, nugget = np.exp(logs)
        factor = np.linalg.cholesky(sill * np.exp(-distances / length) + nugget * np.eye(70))
        triangle = np.abs(np.diag(np.linalg.qr(np.linalg.solve(factor, np.column_stack([design, z])), "r")))
        return 2 * np.log(np.diag(factor)).sum() + 2 * np.log(triangle[:2]).sum() + triangle[2] ** 2

    fit = jg.kriging.fit(
        "z ~ u", {"x": sites[:, 0], "y": sites[:, 1], "u": design[:, 1], "z": z}, covariance="exponential"
    )
    best = minimize(deviance, np.log([1, 2, 0.15]), method="Nelder-Mead", options={"fatol": 1e-9})
    assert deviance(np.log(fit.summary()["value"].to_numpy()[:3])) < best.fun + 1e-4
