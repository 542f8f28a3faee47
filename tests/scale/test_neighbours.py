"""Fits and predictions from neighbours, against the dense model."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import jaxgeo as jg
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.latent.deviance import Deviance
from jaxgeo.latent.observed import Observed

NEW = pd.DataFrame({"x": [2.0, 7.5, 12.0], "y": [1.0, 4.0, 8.0], "u": [0.0, 1.0, -1.0]})
FIXED = {"K": np.array([[1, -0.6], [-0.6, 2]]), "Psi": np.array([[0.2, 0.1], [0.1, 0.3]]), "phi": np.array([0.5, 0.9])}


@pytest.mark.unoptimised
def test_regression_with_all_predecessors_is_dense(field):
    data = field.assign(w=field["w"].mask(field.index % 5 == 0))[:16]
    dense, sparse = (
        jg.regression.fit(["z ~ u", "w ~ 1"], data, priors=FIXED, neighbors=n, progress=False) for n in ("all", 15)
    )
    assert "Vecchia likelihood with 15 neighbors" in repr(sparse) and "Vecchia" not in repr(dense)
    np.testing.assert_allclose(sparse.stats["lp"], dense.stats["lp"])
    for ask in (lambda f: f.predict(NEW), lambda f: f.impute()):
        np.testing.assert_allclose(ask(sparse).to_dataarray(), ask(dense).to_dataarray(), rtol=1e-7)
    pd.testing.assert_frame_equal(sparse.cross_validate(), dense.cross_validate())
    np.testing.assert_allclose(sparse.simulate(NEW, 600).std("draw"), dense.predict(NEW)["sd"], rtol=0.12)


@pytest.mark.unoptimised
def test_btg_with_all_predecessors_is_dense(field):
    dense, sparse = (
        jg.btg.fit("z ~ u", field[:16], neighbors=n, lambda_range=(0, 2), priors={"theta2": 1}, draws=128)
        for n in (None, 15)
    )
    np.testing.assert_allclose(sparse.predict(NEW).to_dataarray(), dense.predict(NEW).to_dataarray(), rtol=1e-4)
    pd.testing.assert_frame_equal(sparse.cross_validate(), dense.cross_validate(), rtol=1e-4, atol=1e-4)


def test_likelihood_fitting_with_neighbours(field):
    estimate = jg.variogram.estimate("z ~ u", field)
    dense, sparse = (estimate.fit("exponential", "ml", neighbors=n) for n in ("all", 39))
    assert sparse.parts[0].range == pytest.approx(dense.parts[0].range, rel=1e-3)


@pytest.mark.study
def test_many_sites_choose_neighbours_and_recover_the_parameters():
    random, model = np.random.default_rng(0), jg.covariance.Exponential(2.0, 3.0) + jg.covariance.Nugget(0.3)
    data = pd.DataFrame(random.uniform(0, 100, (22_000, 2)), columns=["x", "y"])
    data["z"] = jg.kriging.fit("x ~ 1", data[:1], covariance=model, mean=5).simulate(data, 1, conditional=False)[0]
    known, held = data[:21_000], data[21_000:]
    regression, kriging = jg.regression.fit("z ~ 1", known), jg.kriging.fit("z ~ 1", known)
    assert (
        "Laplace approximation" in repr(regression)
        and "15 neighbors" in repr(regression)
        and "Vecchia" in repr(kriging)
    )
    summary, truth = regression.summary(), [5, 2, 0.3, 1 / 3]
    assert (abs(summary["mean"] - truth) < 3 * summary["sd"]).all()
    np.testing.assert_allclose(kriging.summary()["value"], [2, 3, 0.3], rtol=0.15)
    for fit in (regression, kriging):
        assert jg.scores(fit.predict(held), held["z"])["coverage"] == pytest.approx(0.95, abs=0.02)


@pytest.mark.study
def test_many_sites_reach_the_top_of_a_thin_ridge(shared, x64):
    data = pd.read_csv(shared / "data/modis_temperature.csv.gz").query("set == 'fit'")[:25_000]
    kriging, regression = (
        m.fit("temp ~ lon + lat", data, jg.lonlat(), anisotropic=False) for m in (jg.kriging, jg.regression)
    )
    sample, mode = kriging.sample, regression.mode
    deviance = Deviance(Observed(sample.sites, sample.design, sample.values[:, 0], Plan.of(sample.sites, 15)), True)

    @jax.jit
    @jax.value_and_grad
    def loss(logs):
        sill, length, nugget = jax.numpy.exp(logs)
        return deviance(jg.covariance.Exponential(sill, length) + jg.covariance.Nugget(nugget))

    fitted = np.log(kriging.summary()["value"].to_numpy())
    least = minimize(loss, fitted + np.array([0.5, 0.5, 0]), jac=True, options={"gtol": 0.02}).fun
    assert loss(fitted)[0] < least + 0.1
    # The priors move the posterior's mode a little.
    assert loss(np.log([mode["sigma2"], 1 / mode["phi"], mode["tau2"]]))[0] < least + 2
