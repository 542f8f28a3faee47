"""Fitting models to variograms."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Gaussian, Matern, Nugget, Spherical
from jaxgeo.covariance.searching import Scales
from jaxgeo.inference.estimation.covariance_fitting import check_fitted


@pytest.fixture(scope="module")
def variogram(meuse):
    return jg.variogram.estimate("log(zinc) ~ 1", meuse, max_distance=1596.60665)


def test_gstats_fit(variogram):
    model = variogram.fit("spherical")
    assert jax.tree.leaves(model) == pytest.approx([0.590608, 897.021, 0.0506624], rel=1e-3)
    assert len(variogram.plot(model).axes[0].lines) == 5


@pytest.mark.parametrize("method", ["ols", "cressie", "ml", "reml"])
def test_each_criterion_reaches_scipys_optimum(meuse, method):
    variogram = jg.variogram.estimate("log(zinc) ~ sqrt(dist)", meuse, estimators="robust")
    table, distances = variogram.table, cdist(meuse[["x", "y"]], meuse[["x", "y"]])
    design, values = np.column_stack([np.ones(155), meuse["dist"] ** 0.5]), np.log(meuse["zinc"].to_numpy())

    def criterion(logs):
        sill, length, nugget = np.exp(logs)
        if method in ("ols", "cressie"):
            fitted = nugget + sill * (1 - np.exp(-table["distance"] / length))
            return np.sum((table["robust"] - fitted) ** 2 * (1 if method == "ols" else table["pairs"] / fitted**2))
        factor = np.linalg.cholesky(sill * np.exp(-distances / length) + nugget * np.eye(155))
        x, y = np.linalg.solve(factor, design), np.linalg.solve(factor, values)
        restriction = np.linalg.slogdet(x.T @ x)[1] * (method == "reml")
        return 2 * np.log(np.diag(factor)).sum() + np.linalg.lstsq(x, y)[1][0] + restriction

    best = minimize(criterion, np.log([0.1, 200, 0.05]), method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-12})
    assert jax.tree.leaves(variogram.fit(Exponential, method)) == pytest.approx(np.exp(best.x), rel=2e-3)


@pytest.mark.parametrize(
    ("truth", "request_"),
    [
        (Spherical(2, 150) + Gaussian(5, 700) + Nugget(1), {"model": ["spherical", "gaussian"]}),
        (Exponential(3e6, 400).anisotropic(155, 0.4) + Nugget(1e6), {"model": "exponential", "anisotropic": True}),
        (Matern(2, 200, 1.2), {"model": "matern", "nugget": False}),
        (Spherical(2, 900) + Nugget(0.3), {"model": Spherical(1, 1) + Nugget(0.3), "fixed": ["nugget"]}),
    ],
    ids=["nested", "anisotropic", "matern", "fixed"],
)
def test_an_exact_variogram_is_recovered(x64, meuse, truth, request_):
    variogram = jg.variogram.estimate("zinc ~ 1", meuse, directions=[0, 60, 120], estimators="classic")
    exact = np.asarray(jax.jit(type(truth).variogram)(truth, variogram.lags(variogram.table)))
    model = dataclasses.replace(variogram, table=variogram.table.assign(classic=exact)).fit(**request_)
    assert jax.tree.leaves(model) == pytest.approx(jax.tree.leaves(truth), rel=1e-4)


@pytest.mark.parametrize("method", ["wls", "reml"])
def test_a_pure_nugget_says_so(method):
    noise = pd.DataFrame(np.random.default_rng(0).random((400, 3)), columns=["x", "y", "z"])
    with pytest.warns(jg.JaxgeoWarning, match="pure nugget"):
        jg.variogram.estimate("z ~ 1", noise, lags=8).fit("exponential", method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "sferical"}, "Did you mean 'spherical'"),
        ({"anisotropic": True}, "three directions"),
        ({"fixed": ["smoothness"]}, "parameter to fix"),
        ({"method": "gls"}, "Unknown method"),
        ({"model": ["spherical"] * 8}, "cannot determine 17"),
    ],
)
def test_bad_input(variogram, options, message):
    with pytest.raises(ValueError, match=message):
        variogram.fit(**options)


def test_an_anisotropic_model_that_is_flat_is_a_pure_nugget_too(x64):
    flat = jg.covariance.Exponential(1e-4, 50.0).anisotropic(30.0, 0.5) + jg.covariance.Nugget(1.0)
    with pytest.warns(jg.JaxgeoWarning, match="pure nugget"):
        check_fitted(flat, Scales(variance=1.0, shortest=10.0, longest=500.0, dimension=2))
