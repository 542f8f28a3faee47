"""A user's code is run as it stands now, as any Python call would run it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxgeo as jg
from jaxgeo.core.compilation import programs
from jaxgeo.covariance import Covariance, Exponential, Nugget
from jaxgeo.inference.priors import notice_edited_priors

SETTINGS = {"stretch": 1.0, "power": 0.3}


class Stretched(Covariance):
    sill: float

    def continuous(self, a, b):
        return Exponential(self.sill, SETTINGS["stretch"]).continuous(a, b)


def test_a_subclass_that_reads_a_global_or_is_patched(field, monkeypatch, x64):
    sites, values, new = field[["x", "y"]].to_numpy(), field["z"].to_numpy(), field[:3].assign(x=5.0)

    def answers(model):
        model = model + Nugget(0.1)
        mapped = jg.kriging.fit("z ~ 1", field, covariance=model).predict(new)["sd"]
        pure = jax.jit(lambda own: jg.kriging.leave_one_out(own, sites, values)[1])(model)
        return np.concatenate([mapped, pure, jg.network.kriging_variance(model, sites, sites[:2] + 1)])

    np.testing.assert_allclose(answers(Stretched(2.0)), answers(Exponential(2.0, 1.0)))
    monkeypatch.setitem(SETTINGS, "stretch", 3.0)
    np.testing.assert_allclose(answers(Stretched(2.0)), answers(Exponential(2.0, 3.0)))
    monkeypatch.setattr(Stretched, "continuous", lambda self, a, b: Exponential(2 * self.sill, 3.0).continuous(a, b))
    np.testing.assert_allclose(answers(Stretched(1.0)), answers(Exponential(2.0, 3.0)))


def test_a_correlation_function_that_reads_a_global(field, monkeypatch, tmp_path):
    def mine(distance, theta):
        return jnp.exp(-((distance / theta[0]) ** SETTINGS["power"]))

    def fit(correlation, **priors):
        return jg.btg.fit("z ~ 1", field, correlation=correlation, priors=priors, lambda_range=0.5)

    fit(mine, theta1=0.3).save(tmp_path / "fit.nc")
    monkeypatch.setitem(SETTINGS, "power", 1.5)
    expected, new = fit("powered_exponential", theta1=np.exp(-(0.3**-1.5)), theta2=1.5), field[:3].assign(x=5.0)
    np.testing.assert_allclose(fit(mine, theta1=0.3).predict(new).to_dataarray(), expected.predict(new).to_dataarray())
    with pytest.raises(ValueError, match="The correlation given computes other values"):
        jg.load(tmp_path / "fit.nc", correlation=mine)


def test_compiled_code_is_dropped_only_after_an_edit(monkeypatch):
    class Tilted(dist.Exponential):
        def log_prob(self, value):
            return super().log_prob(value) * SETTINGS["stretch"]

    releases = []
    monkeypatch.setattr(programs, "release", lambda: releases.append(True))
    for stretch, rate, count in ((1.0, 1.0, 0), (1.0, 2.0, 0), (2.0, 2.0, 1), (2.0, 2.0, 1)):
        monkeypatch.setitem(SETTINGS, "stretch", stretch)
        notice_edited_priors({"phi": [Tilted(rate), 0.5], "tau2": dist.Exponential(rate)})
        assert len(releases) == count


def test_a_saved_fit_keeps_its_parameter_values(field, monkeypatch, tmp_path):
    fit, new = jg.kriging.fit("z ~ 1", field, covariance=Stretched(2.0) + Nugget(0.1)), field[:3].assign(x=5.0)
    fit.save(path := tmp_path / "fit.nc")
    with pytest.warns(jg.JaxgeoWarning, match=r"other parameter values.*Stretched\(sill=2\) \+ Nugget\(sill=0.1\)"):
        assert jg.load(path, covariance=Stretched(9.0) + Nugget(3.0)).predict(new).equals(fit.predict(new))
    for other in (Stretched(2.0), Exponential(2.0, 1.0) + Nugget(0.1), "spherical"):
        with pytest.raises(ValueError, match="Give one of that form"):
            jg.load(path, covariance=other)
    monkeypatch.setitem(SETTINGS, "stretch", 3.0)
    with pytest.raises(ValueError, match="The covariance given computes other values"):
        jg.load(path, covariance=fit.covariance)
