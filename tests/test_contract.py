"""What every predictor promises."""

import dataclasses
import inspect
import pickle
import subprocess
import sys

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import jaxgeo as jg
from jaxgeo.covariance import Coregional, Exponential, Nugget
from tests.outcomes import check_distribution
from tests.surveys import drawn

INTERVAL = ["prediction", "sd", "lower", "upper"]
# The options, the names of the results, and how nearly other units must give the same answer.
METHODS = {
    "kriging": ({}, INTERVAL, 1e-3),
    "rbf": ({"kernel": "multiquadric"}, ["prediction"], 1e-3),
    "btg": ({"seed": 1, "lambda_range": (0, 2), "draws": 512}, ["prediction", "uncertainty", "lower", "upper"], 1e-3),
    "regression": ({"seed": 1, "progress": False}, INTERVAL, 0.02),
}
NEW = pd.DataFrame({"x": [9.0, 2, 5, 2], "y": [1.0, 4, 3, 4], "u": [0.0, 1, -1, 1]}, index=[7, 3, 9, 1])


@pytest.fixture(scope="module", params=METHODS)
def method(request):
    return request.param


def fitted(method, data, formula="z ~ u", **options):
    return getattr(jg, method).fit(formula, data, coords=("x", "y"), **METHODS[method][0] | options)


@pytest.fixture(scope="module")
def fit(method, field):
    return fitted(method, field)


def test_the_verbs_and_their_results(method, fit, field):
    names, result, grid = METHODS[method][1], fit.predict(NEW), jg.grid(field, 2).assign(u=0.0)
    assert (
        list(result) == names
        and list(result["site"]) == list(NEW.index)
        and isinstance(result["prediction"].data, np.ndarray)
    )
    np.testing.assert_allclose(fit.predict(NEW[::-1]).to_dataarray()[:, ::-1], result.to_dataarray())
    cells = fit.predict(grid)
    assert cells["prediction"].dims == ("y", "x") and cells.sizes["x"] > cells.sizes["y"]
    np.testing.assert_allclose(
        cells["prediction"][1, 3],
        fit.predict({"x": grid["x"][3:4], "y": grid["y"][1:2], "u": [0]})["prediction"],
        rtol=1e-6,
    )
    for table in (fit.cross_validate(), fit.cross_validate(2).drop(columns="fold")):
        assert list(table) == ["x", "y", "observed", *names, "residual", "zscore", *["crps", "pit"] * (method != "rbf")]
        assert table.index.equals(field.index)
        np.testing.assert_allclose(table["residual"], field["z"] - table["prediction"])
        assert jg.scores(table)["r2"] > 0.3
    assert isinstance(fit.summary(), pd.DataFrame) and "z ~ u" in repr(fit) and fit.plot(grid).axes
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.sample = None


def test_a_prediction_does_not_depend_on_the_other_places(fit, field):
    many = pd.concat([field.assign(x=field["x"] + 0.1), NEW])
    np.testing.assert_allclose(
        fit.predict(NEW[2:3]).to_dataarray(), fit.predict(many).to_dataarray()[:, -2:-1], rtol=1e-9
    )


def test_units_only_rescale(method, fit, field):
    def moved(table):
        return table.assign(x=table["x"] * 1000 + 4e5, y=table["y"] * 1000 + 5e6)

    other = fitted(method, moved(field).assign(z=field["z"] / 50)).predict(moved(NEW))
    np.testing.assert_allclose(50 * other.to_dataarray(), fit.predict(NEW).to_dataarray(), rtol=METHODS[method][2])


def test_seeds(method, fit, field):
    xr.testing.assert_identical(fitted(method, field).predict(NEW), fit.predict(NEW))
    if "seed" in METHODS[method][0]:
        assert not fitted(method, field, seed=2).summary().equals(fit.summary())


def test_a_new_process_loads_identical_results(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    NEW.to_csv(tmp_path / "new.csv")
    code = "import jaxgeo as jg; jg.write(jg.load('fit.nc').predict(jg.read_table('new.csv')), 'out.nc')"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc").to_dataarray(), fit.predict(NEW).to_dataarray())
    assert repr(jg.load(tmp_path / "fit.nc")) == repr(fit)


def test_a_pickle_gives_identical_results(fit):
    before = fit.predict(NEW)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(fit)).predict(NEW), before)


def test_bad_input(method, fit, field):
    for data, formula, message in [
        (field, "z ~ soils", "Did you mean 'soil'"),
        (field.assign(z=field["z"].mask(field.index == 4)), "z ~ u", "'z' is missing .* row 4"),
        (field.assign(x=field["x"].mask(field.index == 6, np.inf)), "z ~ u", "'x' is infinite in row 6"),
        (field.assign(z=field["z"].astype(object).mask(field.index == 2, "trace")), "z ~ u", "'trace' in row 2"),
        (field.assign(v=2 * field["u"]), "z ~ u + v", "collinear terms: u, v"),
        (field[:2], "z ~ u", "Too few sites"),
        (field, "z ~ __import__('os')", "do not allow"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted(method, data, formula)
    with pytest.raises(ValueError, match="no column 'u'"):
        fit.predict(NEW[["x", "y"]])
    with pytest.raises(ValueError, match="level must lie"):
        fit.predict(NEW, level=95)


def test_the_verbs_of_a_distribution_agree_with_each_other(method, fit, field):
    assert len(fit.plot_diagnostics().axes) == (5 if fit.kind == "rbf" else 7) and "<table" in fit._repr_html_()
    np.testing.assert_allclose(fit.predict(NEW, scale="original")["prediction"], fit.predict(NEW)["prediction"])
    if method == "rbf":
        assert not hasattr(fit, "quantile")
        return
    check_distribution(fit, NEW, jg.grid(field, 0.5).assign(u=0.0), [(1, 1, 5, 5), (6, 1, 9, 4)])


@pytest.mark.parametrize("method", ["regression", "btg"])
def test_replicates_resemble_the_data(method, field):
    idata = fitted(method, field).idata
    replicates, observed = idata.posterior_predictive["y"], idata.observed_data["y"]
    assert replicates.dims == ("chain", "draw", "site")
    below = (replicates < observed).mean(["chain", "draw"])
    np.testing.assert_allclose(below, fitted(method, field).cross_validate()["pit"], atol=0.06)


def deformation(field):
    series = drawn(np.exp(-cdist(field[:8][["x", "y"]], field[:8][["x", "y"]]) / 4) + 0.1 * np.eye(8), count=60).T
    return jg.deformation.fit(series, field[:8], sampler="map", variance="constant")


LAPLACE, FAINT = {"sampler": "laplace", "draws": 10}, {"sigma2": 0.5, "phi": 0.5}
TIED = Coregional([[1, -1], [-1, 2]], Exponential(1, 2)) + Coregional(0.2 * np.eye(2), Nugget(1))
STUDENT = jg.likelihoods.Custom(lambda eta: dist.StudentT(4, eta, 0.4))
# Every kind of fit that has a predictive distribution.
KINDS = {
    "kriging": lambda data: fitted("kriging", data),
    "cokriging": lambda data: jg.kriging.fit(["z ~ u", "w ~ 1"], data, covariance=TIED),
    "regression": lambda data: fitted("regression", data),
    "several responses": lambda data: jg.regression.fit(["z ~ u", "w ~ 1"], data, model=5, **LAPLACE),
    "counts": lambda data: jg.regression.fit("round(z) ~ u", data, family="poisson", priors=FAINT),
    "own likelihood": lambda data: jg.regression.fit("z ~ u", data, family=STUDENT, priors=FAINT),
    "btg": lambda data: fitted("btg", data),
    "deformation": deformation,
}


@pytest.mark.parametrize("verb", ["predict", "quantile", "cdf", "exceedance", "simulate", "aggregate"])
def test_a_verb_has_the_same_options_on_every_class(verb):
    usual = inspect.signature(getattr(jg.kriging.KrigingFit, verb)).parameters
    for kind in (jg.regression.RegressionFit, jg.regression.CountFit, jg.btg.BTGFit, jg.deformation.DeformationFit):
        own = inspect.signature(getattr(kind, verb)).parameters
        assert "options" in own or {name: own[name].default for name in usual} == {
            name: x.default for name, x in usual.items()
        }


@pytest.mark.filterwarnings("ignore::jaxgeo.JaxgeoWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_answers_the_same_questions(kind, field):
    fit, when = KINDS[kind](field), {"time": 3} if kind == "deformation" else {}
    result = fit.predict(NEW, 0.8, quantiles=[0.1, 0.5], exceed=[5], **when)
    np.testing.assert_allclose(result["quantile_0.1"], result["lower"], rtol=1e-5)
    np.testing.assert_allclose(result["exceedance_5"], fit.exceedance(NEW, 5, **when), atol=1e-9)
    draws = fit.simulate(NEW, 300, **when)
    assert ((result["lower"] < draws) & (draws < result["upper"])).mean() == pytest.approx(0.8, abs=0.05)

    corners = np.array([[-0.5, -0.5], [-0.5, 0.5], [0.5, -0.5], [0.5, 0.5]])
    points = fit.predict(pd.DataFrame(corners + np.array([5, 3]), columns=["x", "y"]).assign(u=-1.0), **when)
    block = fit.predict(NEW[2:3], block=corners, **when).isel(site=0)
    width = block["upper"] - block["lower"]
    assert (abs(block["prediction"] - points["prediction"].mean("site")) < 0.05 * width).all()
    assert (width < (points["upper"] - points["lower"]).mean("site")).all()
    if kind != "deformation":
        free = fit.simulate(NEW, 300, conditional=False)
        assert (free.std("draw").mean("site") > draws.std("draw").mean("site")).all()
        assert jg.compare({kind: fit})["rmspe_diff"].max() == 0
