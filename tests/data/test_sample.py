"""Turning a table into a sample, and the errors on the way."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxgeo as jg
from jaxgeo.data.sample import Sample
from jaxgeo.prediction.locations import PredictionLocations

XY = ("x", "y")


def test_transforms_and_categories_are_rebuilt_at_new_sites(field):
    sample = Sample.of("log(z) / 2 ~ center(u) + soil + I(x**2)", field, XY)
    np.testing.assert_allclose(sample.values[:, 0], np.log(field["z"]) / 2)
    assert sample.terms == ["Intercept", "center(u)", "soil[T.loam]", "soil[T.sand]", "I(x ** 2)"]
    np.testing.assert_allclose(PredictionLocations.of(field.iloc[[5, 3]], sample).design, sample.design[[5, 3]])


def test_integer_codes_are_categories_on_request_and_integers_do_not_overflow(meuse):
    data = meuse.assign(y=(meuse["y"] + 5_000_000).astype("int32"))
    sample = Sample.of("zinc ~ C(ffreq) + I(y**2)", data, XY)
    assert sample.terms[1:3] == ["C(ffreq)[T.2]", "C(ffreq)[T.3]"]
    np.testing.assert_array_equal(sample.design[:, 3], data["y"].astype(float) ** 2)
    np.testing.assert_array_equal(PredictionLocations.of(data.astype(float), sample).design, sample.design)


@pytest.mark.parametrize("name", ["soil depth", "Y.1", "höhe", "depth (m)"])
def test_awkward_column_names(field, name):
    written = f"`{name}`" if "(" in name else name
    data = field.rename(columns={"z": name})
    np.testing.assert_allclose(Sample.of(f"log({written}) ~ 1", data, XY).values[:, 0], np.log(field["z"]))
    design = Sample.of(f"w ~ {written} + sqrt({written})", data, XY).design
    np.testing.assert_allclose(design[:, 1:], np.column_stack([field["z"], np.sqrt(field["z"])]))


def spoil(table, column, value):
    table = table.astype({column: object if isinstance(value, str) else float})
    table.loc[7, column] = value
    return table


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("z ~ soill", None, "no column 'soill'. Did you mean 'soil'"),
        ("Z ~ 1", None, "Did you mean 'z'"),
        ("z", None, "one '~'"),
        ("z ~ u +", None, "Cannot read"),
        ("z ~ lg(u)", None, "do not allow. Did you mean 'log'"),
        ("z ~ I(__import__('os').getpid())", None, "do not allow"),
        ("z ~ I(u.__class__)", None, "do not allow"),
        ("np.load(z) ~ 1", None, "do not allow"),
        ("z ~ u", ("z", np.nan), "'z' is missing .* row 7"),
        ("z ~ u", ("u", np.inf), "'u' is infinite in row 7"),
        ("z ~ u", ("x", np.nan), "'x' is missing .* row 7"),
        ("z ~ u", ("u", "<0.5"), "'u' must hold numbers, but has '<0.5' in row 7"),
        ("log(z) ~ u", ("z", 0.0), r"log\(z\) is not finite in row 7"),
        ("w ~ sqrt(z)", ("z", -1.0), r"sqrt\(z\) is not finite in row 7"),
    ],
)
def test_bad_tables_name_the_cause(field, formula, change, message):
    with pytest.raises(ValueError, match=message):
        jg.check(formula, spoil(field, *change) if change else field)


@pytest.mark.parametrize("dtype", [str, "category"])
def test_unseen_categories(field, dtype):
    new = spoil(field, "soil", "peat").astype({"soil": dtype})
    with pytest.raises(ValueError, match=r"'soil' has categories .* peat in row 7"):
        jg.check("z ~ soil", field.astype({"soil": dtype}), new=new)


def test_grids_cover_the_sites_and_keep_their_axes(field):
    grid = jg.grid(field, step=(1, 0.5))
    assert list(grid.sizes) == ["y", "x"]
    assert grid.x[0] == field["x"].min() and grid.x[-2] < field["x"].max() <= grid.x[-1]
    sample = Sample.of("z ~ x", field, XY)
    target = PredictionLocations.of(grid, sample)
    labelled = target.array(target.design[:, 1:])
    assert labelled.dims == ("y", "x")
    np.testing.assert_array_equal(labelled, np.broadcast_to(grid.x, labelled.shape))
    for step, message in ((0, "positive"), (1e-6, "choose a larger"), ((1, 2, 3), "one for each")):
        with pytest.raises(ValueError, match=message):
            jg.grid(field, step=step)


def test_rasters_may_be_transposed_and_masked(field):
    u = xr.DataArray([[1, 2], [3, np.nan], [5, 6]], {"x": [0, 1, 2], "y": [9, 8]}, ("x", "y"), name="u")
    target = PredictionLocations.of(u, Sample.of("z ~ u", field, XY))
    xr.testing.assert_equal(target.array(target.design[:, 1:]), u.T)


def test_scores_by_hand():
    table = pd.DataFrame({"observed": [1.0, 2, 4], "prediction": [1.0, 3, 2], "sd": 2.0, "lower": 0.0, "upper": 3.0})
    scores = jg.scores(table)
    expected = {
        "mpe": 1 / 3,
        "rmspe": (5 / 3) ** 0.5,
        "mae": 1,
        "mappe": 1 / 3,
        "coverage": 2 / 3,
        "r2": -1 / 14,
    }
    assert scores[list(expected)].to_dict() == pytest.approx(expected)
    draws = np.random.default_rng(0).normal(table["prediction"], 2, (2, 400_000, 3))
    crps = np.abs(draws[0] - table["observed"].to_numpy()).mean() - np.abs(draws[0] - draws[1]).mean() / 2
    assert scores["crps"] == pytest.approx(crps, abs=0.005)
    assert "crps" not in jg.scores(table[["observed", "prediction"]])
    with pytest.warns(jg.JaxgeoWarning, match="leave out row 1"):
        assert jg.scores(table.assign(prediction=[1, np.nan, 2]))["mae"] == 1
