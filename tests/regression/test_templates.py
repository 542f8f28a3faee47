"""Any covariance as the form of the process."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxgeo as jg
from jaxgeo.covariance import Covariance, Deformed, Exponential, Nugget, ProductSum, Separable, Spherical
from jaxgeo.regression import templates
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


def simulated(model):
    points = network(25, 8) if model.has_time else anywhere(200)
    table = pd.DataFrame(points, columns=["x", "y", "t"][: points.shape[1]])
    return table.assign(v=2 + drawn(np.asarray(model(points)))), {"time": "t"} if model.has_time else {}


@pytest.mark.parametrize("name", FORMS)
def test_fixed_parameters_give_kriging(name, x64, tmp_path):
    model = FORMS[name]
    (table, options), fixed = simulated(model), templates.values(model, 2)
    data, new = table.drop(index=range(0, 200, 21)), table[::21]
    expected = jg.kriging.fit("v ~ 1", data, covariance=model, **options).predict(new, target="measurement")
    jg.regression.fit("v ~ 1", data, covariance=model, priors=fixed, **options).save(tmp_path / "fit.nc")
    fit = jg.load(tmp_path / "fit.nc", **{"covariance": model} if name == "own" else {})
    np.testing.assert_allclose(fit.predict(new).to_dataarray(), expected.to_dataarray(), rtol=1e-6)
    if name in ("deformed", "separable"):
        near = jg.regression.fit("v ~ 1", data, covariance=model, priors=fixed, neighbors=25, **options)
        np.testing.assert_allclose(near.predict(new).to_dataarray(), expected.to_dataarray(), atol=0.1)
        np.testing.assert_allclose(near.simulate(new, 600, neighbors=30).std("draw"), expected["sd"], rtol=0.13)


@pytest.mark.parametrize("name", ["anisotropic", "nested", "deformed", "own", "separable"])
def test_the_posterior_holds_the_truth(name, x64):
    table, options = simulated(model := FORMS[name])
    priors = {"period": dist.Uniform(100, 220)} if name == "own" else {}
    fit = jg.regression.fit("v ~ 1", table, covariance=model, priors=priors, target_ess=400, **options)
    known = templates.values(model, 2)
    assert set(fit.summary().index) == {"beta[Intercept]", *known}
    for parameter, value in known.items():
        assert 0.002 < np.mean(fit.draws[parameter] < value) < 0.998, parameter
    assert 0.88 < jg.scores(fit.cross_validate(leave_out="row"))["coverage"] <= 0.99


def test_time_with_no_other_option(x64):
    table, _ = simulated(FORMS["product_sum"])
    fit = jg.regression.fit("v ~ 1", table, time="t", target_ess=400)
    assert "time_phi" in repr(fit) and 0.85 < jg.scores(fit.cross_validate(5))["coverage"] <= 1
    assert fit.predict(jg.grid(table, 250, times=[1, 2.5]))["sd"].dims == ("time", "y", "x")
    with pytest.raises(ValueError, match="one response"):
        jg.regression.fit(["v ~ 1", "w ~ 1"], table.assign(w=table["v"] ** 2), time="t")
