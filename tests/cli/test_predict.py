"""The commands that predict and cross-validate."""

import json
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


@pytest.mark.unoptimised
@pytest.mark.parametrize("method", ["kriging", "regression"])
def test_a_nonstationary_covariance_by_name(run, method):
    words = ["field.csv", "-f", "w ~ 1", "--covariance", "nonstationary", "--grid", 2, "-o", "map.nc", "--save", "f.nc"]
    assert run("predict", method, *words)[0] == 0
    assert isinstance(jg.load("f.nc").covariance, jg.covariance.Nonstationary)


@pytest.mark.filterwarnings("ignore:The range of.*is at its bound")
def test_variogram_feeds_kriging(run, field):
    status, printed = run(
        "variogram", "field.csv", "-f", "w ~ 1", "--model", "exponential", "-q", "-o", "v.csv", "-o", "v.png"
    )
    variogram = jg.variogram.estimate("w ~ 1", field)
    assert status == 0 and printed.strip() == repr(variogram.fit("exponential"))
    np.testing.assert_allclose(pd.read_csv("v.csv"), variogram.table)
    words = ["field.csv", "-f", "w ~ 1", "--covariance", printed, "--neighbors", 8]
    assert run("predict", "kriging", *words, "--grid", 1, "--block", 1, "-o", "k.nc")[0] == 0
    fit = jg.kriging.fit("w ~ 1", field, covariance=jg.covariance.parse(printed), neighbors=8)
    xr.testing.assert_allclose(xr.load_dataset("k.nc"), fit.predict(jg.grid(field, 1), block=1))
    assert f"{jg.scores(fit.cross_validate(5))['mae']:.6f}" in run("cross-validate", "kriging", *words, "--folds", 5)[1]
    assert "Cannot read the covariance" in run("cross-validate", "kriging", *words[:4], "Nugget(open('x'))")[1]


def test_rbf_on_a_transect(run, field):
    words = ["--coords", "x", "field.csv", "-f", "z ~ 1", "--kernel", "M", "--eta", 1, "--rho", -0.5]
    assert run("predict", "rbf", *words, "--grid", 1, "-o", "r.csv", "-o", "r.png")[0] == 0
    expected = jg.rbf.fit("z ~ 1", field, "x", kernel="M", eta=1, rho=-0.5).predict(jg.grid(field, 1, "x"))
    np.testing.assert_allclose(pd.read_csv("r.csv")["prediction"], expected["prediction"])


def test_original_units_probabilities_and_areas_from_a_saved_fit(run, field):
    formula = ["-f", "log(z) ~ 1", "--covariance", "Exponential(0.1, 2) + Nugget(0.02)"]
    asked = ["--scale", "original", "--exceed", 4, 6, "--quantiles", "0.1,0.9"]
    assert (
        run("predict", "kriging", "field.csv", *formula, "--grid", 1, *asked, "--save", "fit.nc", "-o", "a.csv")[0] == 0
    )
    assert run("predict", "fit.nc", "--grid", 1, *asked, "-o", "b.csv", "-o", "b.png")[0] == 0
    fit, first = jg.load("fit.nc"), pd.read_csv("a.csv")
    pd.testing.assert_frame_equal(first, pd.read_csv("b.csv"))
    np.testing.assert_allclose(first["exceedance_6"], fit.exceedance(first, 6, scale="original"))
    np.testing.assert_allclose(first["quantile_0.1"], fit.quantile(first, 0.1, scale="original"))

    square = {"type": "Polygon", "coordinates": [[[1, 1], [5, 1], [5, 5], [1, 5], [1, 1]]]}
    feature = {"type": "Feature", "id": "north", "geometry": square}
    Path("areas.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    areas = ["predict", "saved", "fit.nc", "--areas", "areas.geojson", "--grid", 0.5, "--scale", "original"]
    assert run(*areas, "--exceed", 5, "-o", "c.csv", "-o", "c.png")[0] == 0
    expected = fit.aggregate(
        [square], jg.grid(field, 0.5, boundary=square), "share_above", scale="original", threshold=5
    )
    assert pd.read_csv("c.csv").set_index("area")["prediction"]["north"] == pytest.approx(expected["prediction"].item())
    # The edges fall between the cells' centres, and every cell that they cut counts.
    coarse = [*areas[:5], "--grid", 1.1, "--statistic", "total", "--scale", "original", "--target", "signal"]
    assert run(*coarse, "--exceed", 70, 80, "-o", "d.csv")[0] == 0
    total = pd.read_csv("d.csv").iloc[0]
    assert total["extent"] == pytest.approx(16) and total["exceedance_70"] > total["exceedance_80"]
    expected = fit.aggregate(square, statistic="total", scale="original", target="signal")
    assert total["prediction"] == pytest.approx(expected["prediction"].item(), rel=0.02)
    first[["x", "y"]].merge(pd.DataFrame({"year": [1, 2]}), how="cross").to_csv("years.csv", index=False)
    assert run(*areas[:5], "--at", "years.csv", "--by", "year", "-o", "e.csv", "-o", "e.png")[0] == 0
    assert list(pd.read_csv("e.csv")["year"]) == [1, 2]
    status, said = run(*areas, "--exceed", 5, 6, "-o", "f.csv")
    assert status == 1 and "share_above with one value" in said
    assert "crps" in run("cross-validate", "kriging", "field.csv", *formula, "--scale", "original")[1]


def test_censored_values_and_a_delta_family(run, field):
    sheet = field.assign(low=field["z"] < 4.5, z=field["z"].clip(4.5).round(3), catch=(field["z"] - 4.5).clip(0))
    sheet.assign(written=np.where(sheet["low"], "<4.5", sheet["z"])).to_csv("sheet.csv", index=False)
    start = ["predict", "regression", "sheet.csv", "--at", "field.csv", "--sampler", "laplace", "--exceed", 5]
    status, printed = run(*start, "-f", "written ~ 1", "-o", "a.csv")
    assert status == 0 and f"{sheet['low'].sum()} below a limit" in printed
    assert run(*start, "-f", "z ~ 1", "--censored", "low", "-o", "b.csv")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv("a.csv"), pd.read_csv("b.csv"))
    assert run(*start, "-f", "catch ~ 1", "--family", "delta_lognormal", "-o", "c.csv", "--save", "fit.nc")[0] == 0
    np.testing.assert_allclose(pd.read_csv("c.csv")["prediction"], jg.load("fit.nc").predict(field)["prediction"])
    status, printed = run(*start, "-f", "catch ~ 1", "--family", "gamma", "-o", "d.csv")
    assert status == 1 and "tweedie" in printed


def test_random_terms_and_one_of_them(run, field):
    by_soil = field["soil"].map({"clay": -2, "loam": 0, "sand": 2})
    field.assign(z=field["z"] + field["u"] * np.sin(field["x"]) * 2 + by_soil).to_csv("field.csv", index=False)
    start = ["predict", "kriging", "field.csv", "-f", "z ~ u + spatial(u) + (1 | soil)", "--covariance"]
    status, printed = run(
        *start, "Exponential(1, 2) + Nugget(0.2)", "--at", "field.csv", "-o", "map.csv", "--save", "fit.nc"
    )
    assert status == 0 and "sigma2[soil]" in printed
    assert run("predict", "fit.nc", "--grid", 2, "--term", "spatial(u)", "--coefficient", "-o", "slope.nc")[0] == 0
    expected = jg.load("fit.nc").term("spatial(u)", jg.grid(field, 2), coefficient=True)
    xr.testing.assert_allclose(xr.load_dataset("slope.nc"), expected)


@pytest.mark.study
def test_a_family_for_each_response(run, field):
    field.assign(k=np.random.default_rng(0).poisson(2 * np.exp(field["z"] - 4)), hours=2.0).to_csv(
        "both.csv", index=False
    )
    words = "-f k~1 -f w~1 --family poisson,gaussian --exposure hours, --sampler laplace --at both.csv -o map.csv"
    assert run("predict", "regression", "both.csv", *words.split())[0] == 0
    assert pd.read_csv("map.csv")["response"].unique().tolist() == ["rate of k", "mean of w"]
