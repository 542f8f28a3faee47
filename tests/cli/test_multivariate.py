"""The commands for PPMT and for multivariate simulation."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxgeo as jg

pytestmark = pytest.mark.filterwarnings("default::jaxgeo.JaxgeoWarning")


def test_ppmt_appends_its_columns_and_comes_back(run, field):
    table = field.drop(columns="soil")
    table.loc[2, "z"], table.loc[5, "w"] = np.nan, -60
    jg.write(table, "data.dat")
    jg.write(field[["z", "w"]].set_axis(["first", "second"], axis=1) + 0.01, "gibbs.dat")
    status, text = run(
        "ppmt", "data.dat", "--vcols", 4, 5, "--tmin", -50, "--maxiters", 4, "--igibb", 1, "--gibbfl", "gibbs.dat"
    )
    assert status == 0 and "row 2" in text and "row 5" in text and "38 rows and 40 extra" in text
    lines = Path("ppmt.out").read_text().splitlines()
    assert lines[1] == "7" and lines[7:9] == ["PPMT:z", "PPMT:w"] and lines[11].endswith("-999 -999")
    assert run("ppmt", "ppmt.out", "--vcols", 6, 7, "--inverse", "-o", "back.csv")[0] == 0
    back = jg.read_table("back.csv").drop([2, 5])
    np.testing.assert_allclose(back[["z_back", "w_back"]], back[["z", "w"]], atol=1e-8)
    assert "no column 9" in run("ppmt", "data.dat", "--vcols", 9)[1]


def test_simulate_writes_gslibs_order(run):
    assert (
        run(
            "simulate",
            "field.csv",
            "--columns",
            "z",
            "w",
            "--grid",
            1,
            "--draws",
            3,
            "--maxiters",
            2,
            "-o",
            "s.nc",
            "-o",
            "s.out",
        )[0]
        == 0
    )
    cube, table = xr.load_dataset("s.nc"), jg.read_table("s.out")
    assert table.attrs["grid"] == (cube.sizes["x"], cube.sizes["y"], 1, 3) and list(table) == ["z", "w"]
    np.testing.assert_array_equal(table["w"], cube["w"].transpose("draw", "y", "x").values.ravel())
