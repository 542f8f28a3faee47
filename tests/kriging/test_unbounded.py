"""Variograms with no sill."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxgeo as jg
from jaxgeo.covariance import Linear, Nugget, Power
from tests.surveys import anywhere, drawn, kriged, measured


def truth(data, new, exponent):
    sites, places = data[["x", "y"]], new[["x", "y"]]
    pairs = ((sites, sites), (sites, places), (places, places))
    matrices = (-0.5 * cdist(*pair) ** exponent + 0.1 * (cdist(*pair) == 0) for pair in pairs)
    return kriged(*matrices, *(np.column_stack([np.ones(len(x)), x["u"]]) for x in (data, new)), data["z"].values)


@pytest.mark.parametrize(("model", "exponent"), [(Linear(0.5), 1), (Power(0.5, 1.8), 1.8)])
@pytest.mark.parametrize("radius", [None, 999])
def test_the_equations(field, model, exponent, radius, tmp_path):
    data, new = field[:30], field[30:].assign(x=np.append(field["x"][30:39], 40))
    jg.kriging.fit("z ~ u", data, covariance=model + Nugget(0.1), radius=radius).save(tmp_path / "fit.nc")
    fit, (mean, matrix) = jg.load(tmp_path / "fit.nc"), truth(data, new, exponent)
    result = fit.predict(new)
    np.testing.assert_allclose([result["prediction"], result["sd"] ** 2], [mean, np.diagonal(matrix)], rtol=1e-8)
    assert fit.cross_validate()["prediction"][0] == pytest.approx(truth(data[1:], data[:1], exponent)[0][0])
    draws = fit.simulate(new[:9], 2000, neighbors="all" if radius is None else 30).values
    np.testing.assert_allclose(np.cov(draws.T), matrix[:9, :9], atol=0.1 * matrix[:9, :9].max())
    assert "beta[Intercept]" not in repr(fit) and "likelihood" not in repr(fit)


def test_gradients(field, x64):
    sites, values = field[["x", "y"]].values, field["z"].values

    def loss(exponent):
        return sum(jg.kriging.predict(Power(1.0, exponent), sites, values, np.array([[3.0, 3.0]])))[0]

    assert jax.grad(loss)(1.3) == pytest.approx(float(loss(1.30001) - loss(1.29999)) / 2e-5, rel=1e-5)


@pytest.mark.parametrize(("exponent", "count"), [(0.6, 500), (1.5, 1100)])
def test_the_exponent_is_recovered(exponent, count):
    sites = anywhere(count)
    powers = np.linalg.norm(sites, axis=1) ** exponent
    values = drawn(0.01 * (powers + powers[:, None] - cdist(sites, sites) ** exponent) + 0.05 * np.eye(count))
    table = measured(sites, lambda _: values, 0)
    likely = jg.kriging.fit("v ~ 1", table, covariance="power").covariance
    squares = jg.variogram.estimate("v ~ 1", table, max_distance=150).fit("power")
    for model, allowed in ((likely, 0.2), (squares, 0.3)):
        assert model.parts[0].exponent == pytest.approx(exponent, abs=allowed)
        assert model.variogram(50.0)[0] == pytest.approx(0.01 * 50**exponent + 0.05, rel=0.25)


def test_a_slope_is_recovered():
    sites = np.sort(anywhere(600, [1000]), axis=0)
    walk = np.cumsum(np.sqrt(0.2 * np.diff(sites[:, 0], prepend=0)) * np.random.default_rng(0).normal(size=600))
    variogram = jg.variogram.estimate("v ~ 1", measured(sites, lambda _: walk), "x", max_distance=20)
    for method in ("wls", "reml"):
        assert variogram.fit("linear", method).parts[0].slope == pytest.approx(0.1, rel=0.25)


def test_what_needs_a_sill(field):
    fit = jg.kriging.fit("z ~ 1", field, covariance=Linear(1))
    for call, message in [
        (lambda: jg.kriging.fit("z ~ 1", field, covariance=Linear(1), mean=5), "Simple kriging needs a covariance"),
        (lambda: jg.kriging.fit("z ~ 0 + u", field, covariance="linear"), "needs a constant"),
        (lambda: jg.regression.fit("z ~ 1", field, covariance=Linear(1)), "A regression needs a covariance"),
        (lambda: jg.variogram.estimate("z ~ 1", field).fit("power", "ml"), "method='reml'"),
        (lambda: fit.simulate(field, conditional=False), "Unconditional"),
        (lambda: fit.aic, "A likelihood needs"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
