"""Any covariance as the form of the process."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxgeo as jg
from jaxgeo.core.parameters import parameters_of
from jaxgeo.covariance import Coregional, Covariance, Deformed, Exponential, Nugget, ProductSum, Separable, Spherical
from jaxgeo.data.stacking import with_response_coordinate
from tests.covariance.test_combining import Lengths
from tests.surveys import anywhere, drawn, network


class Wave(Covariance):
    sill: float
    period: float
    label: str = eqx.field(static=True, default="mine")

    def continuous(self, a, b):
        lag = a[..., 0] - b[..., 0]
        return self.sill * jnp.cos(2 * jnp.pi * lag / self.period) * jnp.exp(-jnp.abs(lag) / 400)


def bent(base):
    """A plane that is stretched threefold along x, with a variance that rises towards one place."""
    coefficients = np.vstack([np.zeros((3, 2)), np.diag([3.0, 1])])
    return Deformed(base, np.eye(3, 2), np.eye(2), coefficients, (np.zeros((1, 2)), np.ones(1), np.array([1e-3])))


FORMS = {
    "anisotropic": Exponential(1, 300).anisotropic(40, 0.3) + Nugget(0.1),
    "nested": Spherical(0.5, 80) + Exponential(1, 400) + Nugget(0.1),
    "deformed": bent(Exponential(1, 300) + Nugget(0.1)),
    "own": Wave(1.0, 150.0) + Nugget(0.1),
    "separable": Separable(Exponential(1, 300) + Nugget(0.2), Exponential(1, 3) + Nugget(0.3)),
    "product_sum": ProductSum(Exponential(0.5, 200), Exponential(0.5, 3), 3) + Nugget(0.1),
}


def values_of(model):
    return {own.symbol: own.drawn for own in parameters_of(model, 2) if own.is_free}


def simulated(model):
    points = network(25, 8) if model.has_time else anywhere(200)
    table = pd.DataFrame(points, columns=["x", "y", "t"][: points.shape[1]])
    return table.assign(v=2 + drawn(np.asarray(model(points)))), {"time": "t"} if model.has_time else {}


@pytest.mark.unoptimised
@pytest.mark.parametrize("name", FORMS)
def test_fixed_parameters_give_kriging(name, x64, tmp_path):
    model = FORMS[name]
    (table, options), fixed = simulated(model), values_of(model)
    data, new = table.drop(index=range(0, 200, 21)), table[::21]
    expected = jg.kriging.fit("v ~ 1", data, covariance=model, **options).predict(new, target="measurement")
    jg.regression.fit("v ~ 1", data, covariance=model, priors=fixed, **options).save(tmp_path / "fit.nc")
    fit = jg.load(tmp_path / "fit.nc", **{"covariance": model} if name == "own" else {})
    np.testing.assert_allclose(fit.predict(new).to_dataarray(), expected.to_dataarray(), rtol=1e-6)
    if name in ("deformed", "separable"):
        near = jg.regression.fit("v ~ 1", data, covariance=model, priors=fixed, neighbors=25, **options)
        np.testing.assert_allclose(near.predict(new).to_dataarray(), expected.to_dataarray(), atol=0.1)
        np.testing.assert_allclose(near.simulate(new, 600, neighbors=30).std("draw"), expected["sd"], rtol=0.13)


@pytest.mark.study(but="anisotropic")
@pytest.mark.parametrize("name", ["anisotropic", "nested", "deformed", "own", "separable"])
def test_the_posterior_holds_the_truth(name, x64):
    table, options = simulated(model := FORMS[name])
    priors = {"period": dist.Uniform(100, 220)} if name == "own" else {}
    fit = jg.regression.fit("v ~ 1", table, covariance=model, priors=priors, target_ess=400, **options)
    known = values_of(model)
    assert set(fit.summary().index) == {"beta[Intercept]", *known}
    for parameter, value in known.items():
        assert 0.002 < np.mean(fit.draws[parameter] < value) < 0.998, parameter
    assert 0.88 < jg.scores(fit.cross_validate(leave_out="row"))["coverage"] <= 0.99


@pytest.mark.study
def test_time_with_no_other_option(x64):
    table, _ = simulated(FORMS["product_sum"])
    fit = jg.regression.fit("v ~ 1", table, time="t", target_ess=400)
    assert "time_phi" in repr(fit) and 0.85 < jg.scores(fit.cross_validate(5))["coverage"] <= 1
    assert fit.predict(jg.grid(table, 250, times=[1, 2.5]))["sd"].dims == ("time", "y", "x")


def together(model):
    """Two responses at each point, with some values missing."""
    sites = network(20, 5) if model.has_time else anywhere(100)
    values = drawn(
        np.asarray(model(with_response_coordinate(sites, np.zeros((100, 2), int)).reshape(200, -1)))
    ).reshape(100, 2)
    table = pd.DataFrame(sites, columns=["x", "y", "t"][: sites.shape[1]]).assign(v=values[:, 0], w=3 + values[:, 1])
    return table, {"time": "t"} if model.has_time else {}


TIED, NOISE = np.array([[1, -0.8], [-0.8, 2]]), Coregional(np.diag([0.1, 0.2]), Nugget(1))
JOINT = {
    "anisotropic": Coregional(TIED, Exponential(1, 300).anisotropic(40, 0.3)) + NOISE,
    "nested": Coregional(TIED, Wave(1.0, 150.0)) + Coregional(np.eye(2), Spherical(1, 200)) + NOISE,
    "separable": Coregional(TIED, Separable(Exponential(1, 300), Exponential(1, 1))) + NOISE,
}


@pytest.mark.unoptimised
@pytest.mark.parametrize("name", JOINT)
def test_several_responses_with_fixed_parameters_give_cokriging(name, x64):
    table, options = together(model := JOINT[name])
    data, new = table[10:].assign(w=table["w"].mask((table.index % 3 == 0) & (name == "nested"))), table[:10]
    expected = jg.kriging.fit(["v ~ 1", "w ~ 1"], data, covariance=model, **options).predict(new)
    fit = jg.regression.fit(["v ~ 1", "w ~ 1"], data, covariance=model, priors=values_of(model), **options)
    np.testing.assert_allclose(fit.predict(new).to_dataarray(), expected.to_dataarray(), rtol=1e-6)


@pytest.mark.study
def test_the_posterior_of_several_responses_in_time_holds_the_truth(x64):
    table, options = together(model := JOINT["separable"])
    fit = jg.regression.fit(["v ~ 1", "w ~ 1"], table, covariance=model, target_ess=400, **options)
    assert set(fit.draws) == {"beta", "K", "Psi", "phi", "time_phi"} and fit.draws["Psi"].shape[2:] == (2,)
    for parameter, value in (values_of(model) | {"Psi": np.array([0.1, 0.2])}).items():
        below = np.mean(fit.draws[parameter] < value, axis=(0, 1))
        assert (below > 0.002).all() and (below < 0.998).all(), parameter


def test_declared_parameters_get_priors_from_their_units(x64):
    table = pd.DataFrame(points := anywhere(150), columns=["x", "y"])
    truth = Lengths(2.0, np.array([60.0, 240.0])) + Nugget(0.05)
    fit = jg.regression.fit(
        "v ~ 1",
        table.assign(v=drawn(truth(points))),
        covariance=Lengths(1.0, np.full(2, 100.0)) + Nugget(0.1),
        target_ess=400,
    )
    assert list(fit.summary().index[1:]) == ["tau2", "power[0]", "power[1]", "range"]
    assert 0.005 < np.mean(fit.draws["power"][..., 1] / fit.draws["power"][..., 0] < 4) < 0.995
    assert fit.idata.posterior["power"].dims[2:] == ("power_element",)


def test_what_is_prepared_remembers_its_family_and_its_coordinates(meuse, x64):
    parameters, new = {"sigma2": 0.5, "phi": 1 / 400, "tau2": 0.05, "nu": 1.2}, meuse[["x", "y"]][:3] + 20.0
    model = jg.covariance.Matern(0.5, 400, 1.2) + Nugget(0.05)
    in_degrees = meuse.assign(x=meuse["x"] / 200 - 900, y=meuse["y"] / 200 - 1600)
    for data, coords, places in (
        (meuse, ("x", "y"), new),
        (in_degrees, jg.lonlat("x", "y"), in_degrees[:3].eval("x = x + 0.1")[["x", "y"]]),
    ):
        observations = jg.regression.prepare("log(zinc) ~ 1", data, coords, correlation="matern")[0]
        mean, variance = jg.regression.predict(parameters, observations, places.to_numpy(), np.ones((3, 1)))
        expected = jg.kriging.fit("log(zinc) ~ 1", data, coords, covariance=model).predict(places)
        np.testing.assert_allclose([mean, variance**0.5], expected[["prediction", "sd"]].to_dataarray(), rtol=1e-7)
        at_sites = jg.regression.predict(parameters, observations, observations.sites[:3], np.ones((3, 1)))[0]
        np.testing.assert_allclose(at_sites, np.log(meuse["zinc"][:3]), atol=0.4)
    for unknown, correlation in (({"range": 400.0}, "matern"), ({}, "exponential")):
        with pytest.raises(ValueError, match=r"Unknown parameter of this model: '(range|nu)'"):
            jg.regression.log_likelihood(parameters | unknown, observations, correlation)


def test_large_coordinates_lose_nothing_in_single_precision(field):
    parameters, far = {"sigma2": 1.0, "phi": 0.5, "tau2": 0.1}, field.assign(y=field["y"] + 5e6)
    near, far = (jg.regression.prepare("z ~ 1", own)[0] for own in (field, far))
    level = jax.jit(jg.regression.log_likelihood)
    np.testing.assert_allclose(level(parameters, far), level(parameters, near), atol=1e-3)
