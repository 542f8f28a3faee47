"""Predictions from a few nodes, against the mixture of every draw worked out in NumPy."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

import jaxgeo as jg
from jaxgeo.prediction.predictive import engine, sparse_weights

pytestmark = pytest.mark.filterwarnings("ignore::jaxgeo.ConvergenceWarning")


def correlation(name, distances, phi, nu):
    h = phi * distances
    if name == "matern":
        return np.where(h > 0, 2 ** (1 - nu) / special.gamma(nu) * h**nu * special.kv(nu, h + (h == 0)), 1)
    return np.exp(-h) if name == "exponential" else np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0)


def given(fit, draw, points, noise):
    """The mean and variance at the points, stacked by response, with an unknown constant for each."""
    count, size = fit.sample.values.shape
    spatial, nugget = (np.asarray(draw.get(a, draw.get(b, 0.0))) for a, b in (("K", "sigma2"), ("Psi", "tau2")))
    spatial, nugget = (x if x.ndim == 2 else x * np.eye(size) for x in (spatial, nugget))
    distances = cdist(fit.sample.points, np.vstack([fit.sample.points, points]))
    matrix = cross = 0
    for column, phi in zip(np.linalg.cholesky(spatial).T, np.broadcast_to(draw["phi"], size), strict=True):
        rho = correlation(fit.correlation, distances, phi, draw.get("nu"))
        matrix = matrix + np.kron(np.outer(column, column), rho[:, :count])
        cross = cross + np.kron(np.outer(column, column), rho[:, count:])
    design, wanted = np.kron(np.eye(size), np.ones((count, 1))), noise * np.kron(np.eye(size), np.ones(len(points)))
    system = np.block([[matrix + np.kron(nugget, np.eye(count)), design], [design.T, np.zeros((size, size))]])
    weights = linalg.solve(system, right := np.vstack([cross, wanted]))
    own = np.repeat(np.diag(spatial + noise * nugget), len(points))
    return fit.sample.values.T.ravel() @ weights[:-size], own - (weights * right).sum(axis=0)


def check(result, means, variances):
    means, variances = np.array(means), np.array(variances)
    sd = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    assert np.abs((result["prediction"].values.ravel() - means.mean(axis=0)) / sd).max() < 0.01
    np.testing.assert_allclose(result["sd"].values.ravel(), sd, rtol=0.005)
    for name, probability in (("lower", 0.025), ("upper", 0.975)):
        below = stats.norm.cdf(result[name].values.ravel(), means, np.sqrt(variances)).mean(axis=0)
        np.testing.assert_allclose(below, probability, atol=1e-3)


def check_regression(fit, noise=True):
    sites, random = fit.sample.points, np.random.default_rng(0)
    points = np.vstack([random.uniform(sites.min(axis=0) - 100, sites.max(axis=0) + 100, (25, 2)), sites[:5] + 5])
    flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in fit.draws.items()}
    parts = [given(fit, {n: x[i] for n, x in flat.items()}, points, noise) for i in range(fit.stats["lp"].size)]
    table = pd.DataFrame(points, columns=["x", "y"])
    check(fit.predict(table) if noise else fit.spatial_effects(table), *zip(*parts, strict=True))


@pytest.mark.study(but="usual")
@pytest.mark.parametrize(
    ("formula", "step", "options"),
    [
        ("log(zinc) ~ 1", 2, {}),
        ("log(zinc) ~ 1", 8, {"correlation": "spherical"}),
        ("log(zinc) ~ 1", 5, {"correlation": "matern"}),
        (["log(zinc) ~ 1", "log(lead) ~ 1"], 5, {}),
        ("log(zinc) ~ 1", 5, {"neighbors": 30}),  # all of them, so that NumPy's answer is the right one
    ],
    ids=["usual", "twenty sites", "sampled smoothness", "two responses", "neighbours"],
)
def test_a_regression_map_is_that_of_all_the_draws(meuse, formula, step, options):
    fit = jg.regression.fit(formula, meuse[::step], draws=250, **options)
    check_regression(fit)
    if not options and isinstance(formula, str):
        check_regression(fit, noise=False)
        assert sum(int(bank.used) for bank in fit._reduced("measurement", False).predictive.banks) <= 16


@pytest.mark.study
def test_a_few_ranges_serve_hundreds_of_sites():
    data = jg.datasets.jura()[:230]
    fit = jg.regression.fit("log(Pb) ~ 1", data.assign(x=1e3 * data["x"], y=1e3 * data["y"]), draws=150)
    check_regression(fit)
    check_regression(fit, noise=False)
    assert sum(int(bank.used) for bank in fit._reduced("measurement", False).predictive.banks) <= 5
    errors = [jg.scores(fit.cross_validate(folds))["rmspe"] for folds in (None, 10)]
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


def test_imputed_values_are_those_of_all_the_draws(meuse):
    data = meuse[::5].reset_index(drop=True)
    fit = jg.regression.fit(
        ["log(zinc) ~ 1", "log(lead) ~ 1"], data.assign(lead=data["lead"].mask(data.index == 4)), draws=100
    )
    # Psi is diagonal, so the row's zinc tells no more of the missing lead than of a new measurement there.
    imputed, predicted = (x.sel(response="log(lead)", site=4).to_dataarray() for x in (fit.impute(), fit.predict(data)))
    np.testing.assert_allclose(imputed, predicted, atol=0.02 * float(predicted[1]))


def test_nodes_are_factored_once_for_all_chunks_and_calls(field, monkeypatch):
    fit, calls, factor = jg.regression.fit("z ~ 1", field, draws=250), [], engine._factor
    fit.predict(field[:1])
    monkeypatch.setattr(engine, "_factor", lambda *arguments: calls.append(1) or factor(*arguments))
    assert np.isfinite(fit.predict(jg.grid(field, 0.1))["sd"]).all() and not calls


def test_a_time_slice_is_that_of_all_the_draws():
    series, stations = jg.datasets.irish_wind()
    stations = stations.assign(x=stations["lon"] * 67, y=stations["lat"] * 111)[:8]
    series = series[stations["station"]][:120]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = jg.deformation.fit(series, stations, variance="constant", chains=2, warmup=150, draws=200)
    sites, draws = stations[["x", "y"]].to_numpy(), {n: x.reshape(-1, *x.shape[2:]) for n, x in fit.parameters.items()}
    points = np.random.default_rng(0).uniform(sites.min(axis=0), sites.max(axis=0), (30, 2))
    anomalies, means, variances = (series.iloc[7] - series.mean()).to_numpy(), [], []
    for xi, theta1, theta2, nu, nugget in zip(*map(draws.get, ("xi", "theta1", "theta2", "nu", "nugget")), strict=True):
        every = nu * np.exp(-theta1 * cdist(xi, np.vstack([xi, RBFInterpolator(sites, xi)(points)])) ** theta2)
        weights = np.linalg.solve(every[:, :8] + nugget * np.eye(8), every[:, 8:])
        means.append(anomalies @ weights)
        variances.append(nu + nugget - (weights * every[:, 8:]).sum(axis=0))
    check(fit.predict(points, time=series.index[7], anomaly=True), means, variances)


def test_the_fewest_groups_that_cancel_are_found():
    errors = np.random.default_rng(0).normal(0, 30, (40, 3, 200))
    errors[7, 1] = -(errors[21, 0] + 2 * errors[21, 2]) / 5
    weights, left = sparse_weights.sparse_weights_for(errors, np.array([21]), 0, 1.0)
    np.testing.assert_allclose(weights[[7, 21, 21], [1, 0, 2]], np.array([5, 1, 2]) / 8, atol=1e-6)
    assert left < 1e-3
