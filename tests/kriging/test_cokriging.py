"""Several responses together."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import jaxgeo as jg
from jaxgeo.covariance import Coregional, Exponential, Nugget, Spherical
from tests.surveys import anywhere, drawn, kriged, surface

SILL, NUGGET = np.array([[1, -0.9], [-0.9, 2]]), np.array([[0.2, 0.1], [0.1, 0.3]])
MODEL, FORMULAS = Coregional(SILL, Exponential(1, 2)) + Coregional(NUGGET, Nugget(1)), ["z ~ u", "w ~ 1"]


@pytest.fixture(scope="module")
def data(field):
    """z is missing at the first ten sites, and w at the next five."""
    return field[:30].assign(z=field["z"].mask(field.index < 10), w=field["w"].mask(field.index // 5 == 2))


def covariances(a, b, nugget=NUGGET, length=2):
    distances = cdist(a[["x", "y"]], b[["x", "y"]])
    return np.kron(np.exp(-distances / length), SILL) + np.kron(distances == 0, nugget)


def truth(data, new, nugget=NUGGET):
    def design(table):
        return np.array([row for u in table["u"] for row in ([1, u, 0], [0, 0, 1])])

    seen = ~np.isnan(values := data[["z", "w"]].values.ravel())
    matrices = (
        covariances(data, data)[seen][:, seen],
        covariances(data, new, nugget)[seen],
        covariances(new, new, nugget),
    )
    return kriged(*matrices, design(data)[seen], design(new), values[seen])


def moments(result):
    return [result["prediction"].values.T.ravel(), result["sd"].values.T.ravel() ** 2]


@pytest.fixture(scope="module", params=[None, 99], ids=["all", "moving"])
def fit(request, data, tmp_path_factory):
    jg.kriging.fit(FORMULAS, data, covariance=MODEL, radius=request.param).save(
        path := tmp_path_factory.mktemp("a") / "a"
    )
    return jg.load(path)


def test_gstats_cokriging(shared):
    jura, expected = jg.datasets.jura(), pd.read_csv(shared / "reference/jura_cokriging.csv")
    nugget = Coregional([[0.35, 0.6, 7], [0.6, 11, 20], [7, 20, 260]], Nugget(1))
    model = nugget + Coregional([[0.45, 3.2, 10], [3.2, 70, 155], [10, 155, 680]], Spherical(1, 1.2))
    data = jura.assign(Cd=jura["Cd"].where(jura["set"] == "fit"))
    result = jg.kriging.fit(["Cd ~ 1", "Ni ~ 1", "Zn ~ 1"], data, covariance=model).predict(expected).sel(response="Cd")
    np.testing.assert_allclose([result["prediction"], result["sd"] ** 2], expected[["prediction", "variance"]].T, 1e-9)


def test_the_equations(fit, data, field):
    new = field.iloc[[0, 12, 20, 33, 37]]  # sites that lack z, lack w and lack neither, and two other places
    for target, nugget in ((None, NUGGET), ("signal", 0 * NUGGET)):
        mean, matrix = truth(data, new, nugget)
        np.testing.assert_allclose(moments(fit.predict(new, target=target)), [mean, np.diagonal(matrix)], atol=1e-9)
    assert "Universal cokriging" in repr(fit) and fit.summary().loc["matrix[z, w][1]", "value"] == -0.9


def test_validation(fit, data):
    def row(table):
        own = table[table["response"] == "z"].loc[20]
        return [own["prediction"], own["sd"] ** 2]

    mean, matrix = truth(data.drop(index=20), data.loc[[20]])
    np.testing.assert_allclose(row(fit.cross_validate()), [mean[0], matrix[0, 0]])
    np.testing.assert_allclose(
        row(fit.cross_validate(np.minimum(abs(np.arange(30) - 20), 1 + np.arange(30) % 2))), [mean[0], matrix[0, 0]]
    )
    mean, matrix = truth(data.assign(z=data["z"].mask(data.index == 20)), data.loc[[20]])
    np.testing.assert_allclose(row(fit.cross_validate(leave_out="value")), [mean[0], matrix[0, 0]])
    assert len(fit.plot_diagnostics().axes) == 14


@pytest.mark.parametrize("neighbors", ["all", 34])
def test_joint_simulation(fit, data, field, neighbors):
    new = field.iloc[[0, 12, 20, 33, 37, 33]]
    (mean, matrix), result = truth(data, new), fit.simulate(new, 4000, neighbors=neighbors)
    draws = result.transpose("draw", "site", "response").values.reshape(4000, -1)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.08)
    np.testing.assert_allclose(np.cov(draws.T), matrix, atol=0.1)
    free = fit.simulate(new, 4000, neighbors=neighbors, conditional=False).transpose("draw", "site", "response")
    np.testing.assert_allclose(np.cov(free.values.reshape(4000, -1).T), covariances(new, new), atol=0.17)


def test_areas_blocks_and_probabilities(fit, data):
    cells = jg.grid({"x": [2, 4], "y": [2, 4]}, 0.5).assign(u=0.0)
    mean, matrix = truth(data, cells.to_dataframe().reset_index(), 0 * NUGGET)
    weights = np.kron(np.full(25, 1 / 25), np.eye(2))
    expected = [weights @ mean, np.diagonal(weights @ matrix @ weights.T)]
    np.testing.assert_allclose(moments(fit.aggregate([(1.8, 1.8, 4.2, 4.2)], cells)), expected, rtol=0.1)
    offsets, middle = cells.to_dataframe().reset_index()[["x", "y"]].values - 3, {"x": [3], "y": [3], "u": [0]}
    np.testing.assert_allclose(moments(fit.predict(middle, block=offsets)), expected)
    result = fit.predict(middle, 0.8)
    np.testing.assert_allclose(fit.quantile(middle, 0.9), result["upper"])
    assert fit.exceedance(middle, result["upper"].values[1, 0]).sel(response="w") == pytest.approx(0.1)


def test_a_table_for_each_response_and_rows_of_one_value(data, field):
    tables, new = [data.dropna(subset="z").drop(columns="w"), data.dropna(subset="w").drop(columns="z")], field[::6]
    expected = jg.kriging.fit(FORMULAS, data, covariance=MODEL).predict(new)
    for given in (tables, pd.concat(tables)):
        xr.testing.assert_allclose(jg.kriging.fit(FORMULAS, given, covariance=MODEL).predict(new), expected)


@pytest.mark.study(but="reml-400")
@pytest.mark.parametrize(("method", "count"), [("reml", 400), ("reml", 800), ("wls", 800)])
def test_the_matrices_are_recovered(method, count):
    table = pd.DataFrame(anywhere(count), columns=["x", "y"])
    table[["z", "w"]] = drawn(covariances(table, table, length=60)).reshape(-1, 2) * [1, 1000]
    table.loc[: count // 8, "z"] = np.nan
    variogram = jg.variogram.estimate(["z ~ 1", "w ~ 1"], table, max_distance=250)
    structure, nugget = variogram.fit("exponential", method, neighbors="all" if count < 500 else 10).parts
    units = np.outer([1, 1000], [1, 1000])
    np.testing.assert_allclose(structure.matrix / units, SILL, rtol=0.35)
    np.testing.assert_allclose(nugget.matrix / units, NUGGET, atol=0.17)
    assert structure.model.range == pytest.approx(60, rel=0.35) and np.linalg.eigvalsh(nugget.matrix)[0] > 0


@pytest.mark.study
def test_a_raster_improves_the_map_with_no_options():
    shared, own, random = surface([150, 150]), surface([300, 300], 1), np.random.default_rng(0)
    raster = jg.grid({"x": [0, 1000], "y": [0, 1000]}, 12.5)
    cells = raster.to_dataframe().reset_index()[["x", "y"]].values
    raster["w"] = ("y", "x"), (shared(cells) + 0.05 * random.normal(size=len(cells))).reshape(81, 81)
    table = pd.DataFrame(points := anywhere(500), columns=["x", "y"])
    table["z"] = 2 * shared(points) + 0.7 * own(points) + 0.1 * random.normal(size=500)
    data, new = table[:80], table[80:]
    fit, alone = jg.kriging.fit(["z ~ 1", "w ~ 1"], [data, raster]), jg.kriging.fit("z ~ 1", data).validate(new)
    scores = jg.scores(fit.validate(new))["z"]
    assert "of the values of w" in repr(fit) and scores["rmspe"] < 0.6 * jg.scores(alone)["rmspe"]
    assert 0.88 < scores["coverage"] < 0.99
    draws, result = fit.simulate(new, 200).sel(response="z"), fit.predict(new).sel(response="z")
    assert abs(draws.mean("draw") - result["prediction"]).mean() < 0.3 * result["sd"].mean()
    assert float(draws.std("draw").mean()) == pytest.approx(float(result["sd"].mean()), rel=0.1)


def test_models_that_do_not_suit(data):
    for formulas, given, model, message in [
        (FORMULAS, data, Exponential(1, 2), "need a model of 2 variables"),
        ("u ~ 1", data, MODEL, "describes 2 variables, and the formulas 1"),
        (FORMULAS, data, Coregional(np.ones((2, 2)), Exponential(1, 2)), "one response a copy of others"),
        (FORMULAS, [data], MODEL, "for each of the 2 formulas"),
        (FORMULAS, [data, data.drop(columns="u")], MODEL, "Table 2 has no column 'u'"),
    ]:
        with pytest.raises(ValueError, match=message):
            jg.kriging.fit(formulas, given, covariance=model)
