from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxgeo as jg


def test_regression_on_a_grid_and_at_sites(run, field):
    start = ["predict", "regression", "field.csv", "--formula", "z ~ x", "--coords", "x", "y"]
    status, printed = run(*start, "--grid", 2, "-o", "map.nc", "-o", "map.csv", "-o", "map.png", "--save", "fit.nc")
    assert status == 0 and "sigma2" in printed
    fit = jg.load("fit.nc")
    xr.testing.assert_allclose(xr.load_dataset("map.nc"), fit.predict(jg.grid(field, 2)))
    assert list(pd.read_csv("map.csv")) == ["x", "y", "prediction", "sd", "lower", "upper"]
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")

    field[::-3].to_csv("new.csv", index=False)
    assert run(*start, "--at", "new.csv", "-o", "new_out.csv", "--quiet") == (0, "")
    np.testing.assert_allclose(pd.read_csv("new_out.csv")["prediction"], fit.predict(field[::-3])["prediction"])


def test_cross_validation(run):
    status, printed = run("cross-validate", "regression", "field.csv", "-f", "z ~ x", "-o", "held.csv")
    assert status == 0 and f"{jg.scores(pd.read_csv('held.csv'))['rmspe']:.6f}" in printed


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent.csv -f z~1 --grid 1 -o out.nc", "no file absent.csv"),
        ("field.csv -f zz~1 --grid 1 -o out.nc", "Did you mean 'z'"),
        ("field.csv -f z~u --grid 1 -o out.nc", "grid has no column 'u'"),
        ("field.csv -f z~1 -o out.nc", "--at FILE or --grid STEP"),
        ("field.csv -f z~1 --grid 1 -o out.doc", "must end in"),
        ("field.csv -f z~1 --grid 1 -o nowhere/out.nc", "does not exist"),
        ("field.csv -f z~1 --grid 1 -o field.csv", "overwrite an input"),
    ],
)
def test_mistakes_give_one_line_and_no_file(run, words, message):
    status, printed = run("predict", "regression", *words.split())
    assert status == 1 and message in printed and printed.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["field.csv"]
