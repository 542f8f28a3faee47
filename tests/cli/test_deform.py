"""The deformation from the command line, and the files of the original C program."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import jaxgeo as jg

LINES = "6 200 n p 1,4 5 30 .01 .01 10 10 .02 .5 1 .02 1.5 2 .02 .1 1 .02 0 1 0 8 20 5 98 1 1 .1".split()  # noqa: SIM905
SITES = np.array([[5, 1], [6, 1.2], [5.2, 2], [7, 2.5], [6.1, 2.9], [7.2, 1.1]])
FILES = ("--coordinates", "sites.txt", "--covariance", "cov.txt")
pytestmark = pytest.mark.filterwarnings("ignore::jaxgeo.JaxgeoWarning")


@pytest.fixture
def series(run):
    values = np.random.default_rng(0).multivariate_normal(
        np.zeros(6), np.exp(-cdist(SITES, SITES)) + 0.1 * np.eye(6), 200
    )
    Path("input.txt").write_text("".join(f"{value}\tlabel: words\n" for value in LINES))
    for name, array in (("sites", SITES), ("cov", np.cov(values.T)), ("var", np.ones(6))):
        np.savetxt(f"{name}.txt", array)
    return values


def check_splines(folder, count):
    a, c, w, images = (np.loadtxt(f"{folder}/{name}", ndmin=2) for name in ("A.new", "c.new", "W.new", "newcoord.txt"))
    assert (a.shape, c.shape, w.shape, images.shape) == ((2 * count, 2), (count, 2), (6 * count, 2), (6 * count, 2))
    distances = cdist(SITES, SITES)
    radial = distances**2 * np.log(distances + np.eye(6))
    np.testing.assert_allclose(c[-1] + SITES @ a[-2:].T + radial @ w[-6:], images[-6:], atol=1e-9)
    np.testing.assert_array_equal(np.loadtxt(f"{folder}/last_coord.txt"), images[-6:])


def test_the_c_programs_files_and_a_restart(run, series):
    command = ("deform", "input.txt", *FILES, "--variances", "var.txt", "--sampler", "metropolis", "-o", "one")
    assert run(*command)[0] == 0
    check_splines("one", 30)
    for name in ("mu", "nugget.new", "Sigma2.new", "theta", "theta2", "thetat", "debug.new"):
        assert np.loadtxt(f"one/{name}").shape == (30,)
    assert np.loadtxt("one/nu.new").shape == (30, 6) and "accepted_bend" in Path("one/results.new").read_text()
    np.testing.assert_allclose(np.loadtxt("one/last_coord.txt")[[0, 3]], SITES[[0, 3]])
    before = Path("one/theta").read_text()
    status, text = run(*command)
    assert status == 1 and "earlier run" in text and Path("one/theta").read_text() == before

    again = Path("one/rev_input.txt").read_text().splitlines()
    assert float(again[12].split()[0]) == pytest.approx(np.loadtxt("one/theta")[-1])
    Path("again.txt").write_text("\n".join([*again[:5], "1 I", *again[6:]]))
    restart = ("--variances", "one/last_varvalue.txt", "--start", "one/last_coord.txt", "--sampler", "metropolis")
    assert run("deform", "again.txt", *FILES, *restart, "-o", "two")[0] == 0
    np.testing.assert_allclose(np.loadtxt("two/newcoord.txt")[:6], np.loadtxt("one/last_coord.txt"), atol=0.12)
    np.testing.assert_allclose(np.loadtxt("two/nu.new")[0], np.loadtxt("one/last_varvalue.txt"), rtol=0.05)


def test_series_in_a_csv_file(run, series):
    pd.DataFrame(series, columns=list("abcdef")).rename_axis("day").to_csv("series.csv")
    pd.DataFrame(SITES, list("abcdef"), ["x", "y"])[::-1].rename_axis("name").to_csv("sites.csv")
    status, text = run("deform", "series.csv", "--sites", "sites.csv", "--sampler", "map", "-o", "out")
    assert status == 0, text
    check_splines("out", 1)
    assert jg.load("out/fit.nc").correlation()[0, 1] == pytest.approx(np.exp(-np.hypot(1, 0.2)), abs=0.12)


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("input.txt", "\n".join(LINES[:28]), "input.txt ends after line 28"),
        ("input.txt", "\n".join([*LINES[:4], "i,j: sites", *LINES[5:]]), "input.txt, line 5: i,j must be"),
        ("sites.txt", "1 2\n3\n", "sites.txt holds 3 numbers, but N = 6 needs 6 rows of 2; line 2 has 1"),
        ("sites.txt", "0 0\n" * 2 + "1 0\n0 1\n2 2\n3 1", "sites.txt: The sites 1, 2 coincide"),
        ("cov.txt", "\n".join(" ".join(map(str, row)) for row in np.tri(6)), "cov.txt is not symmetric"),
        ("var.txt", "1\n1\nx\n", "var.txt, line 3"),
    ],
    ids=range(6),
)
def test_bad_files_are_named(run, series, file, content, message):
    Path(file).write_text(content)
    status, text = run("deform", "input.txt", *FILES, "--variances", "var.txt", "-o", "out")
    assert status == 1 and message in text and not Path("out").exists()


def test_a_saved_deformation_predicts(run, series):
    sites = pd.DataFrame(SITES, columns=["x", "y"])
    fit = jg.deformation.fit(pd.DataFrame(series, index=range(100, 300)), sites, sampler="map")
    fit.save("fit.nc")
    (new := sites[:3] + 0.2).to_csv("new.csv", index=False)
    words = "predict", "fit.nc", "--at", "new.csv", "--quantiles", 0.9, "--exceed", 1, "-o", "map.nc"
    for flags in ((), ("--anomaly",)):
        status, text = run(*words, "--time", 107, *flags)
        assert status == 0, text
        expected = fit.predict(new, time=107, anomaly=bool(flags), quantiles=[0.9], exceed=[1])
        np.testing.assert_allclose(xr.load_dataset("map.nc").to_dataarray(), expected.to_dataarray())
    assert run("predict", "fit.nc", "--grid", 0.2, "--time", 107, "-o", "map.png")[0] == 0
    assert "Name that with --time" in run(*words)[1] and "must label one row" in run(*words, "--time", 7)[1]
