"""BTG from the command line, and the text files of the original program."""

from pathlib import Path

import numpy as np
import xarray as xr

import jaxgeo as jg


def test_the_btg_programs_files(run, field):
    np.savetxt("rain.dat", field[["x", "y", "z"]])
    maps = ("--matrices", "m.txt", "u.txt", "--triples", "mt.txt", "ut.txt", "-o", "map.nc")
    Path("kept").mkdir()
    words = "predict btg rain.dat --grid 1 --lambda-range 0 2 --draws 256 --mesh 50 --save-settings kept/s.json"
    assert run(*words.split(), *maps)[0] == 0
    result, triples = xr.load_dataset("map.nc"), np.loadtxt("ut.txt")
    assert result["y"][0] < result["y"][-1] and result.sizes["x"] > result.sizes["y"]
    np.testing.assert_allclose(np.loadtxt("m.txt"), result["prediction"].transpose("y", "x"))
    np.testing.assert_allclose(triples[1], [result["x"][1], result["y"][0], result["uncertainty"][0, 1]])

    settings = jg.btg.Settings.load("kept/s.json")
    assert settings == jg.btg.Settings("rain.dat", lambda_range=(0, 2), draws=256, mesh=50)
    Path("at.csv").write_text("x,y\n3,3\n")
    status, text = run("predict", "btg", "kept/s.json", "--at", "at.csv", "--density", "d.txt")
    z, density = np.loadtxt("d.txt").T
    assert (
        status == 0 and "Monte Carlo error" in text and len(z) == 50 and abs(np.trapezoid(density, z) - 0.998) < 0.002
    )

    assert run("cross-validate", "btg", "kept/s.json", "-o", "cv.txt")[0] == 0
    rows, last = np.loadtxt("cv.txt"), Path("cv.txt").read_text().splitlines()[-2]
    np.testing.assert_allclose(rows[:, 7], 4 * (rows[:, 2] - rows[:, 3]) / (rows[:, 5] - rows[:, 4]), atol=1e-6)
    assert last == f"# mean square residual {np.mean(rows[:, 6] ** 2):.6g}"


def test_errors_are_one_message(run):
    Path("bad.json").write_text("[1]")
    Path("wide.csv").write_text("x,y,u,v\n1,2,3,4\n")
    for words, message in [
        (("field.csv", "-f", "w ~ 1"), "yeo_johnson"),
        (("wide.csv",), "Say which is the response with a formula"),
        (("bad.json",), "not a file of BTG settings"),
        (("none.dat",), "no file none.dat"),
    ]:
        status, text = run("cross-validate", "btg", *words)
        assert status == 1 and message in text and "Traceback" not in text
