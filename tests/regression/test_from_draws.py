"""Fits made of a user's draws. Those here are exact posteriors, so that kriging's equations give the right answers."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Nugget

MODEL, NOISE, DRAWS = Exponential(1.0, 2.0), 0.16, 2000
NORMAL = jg.likelihoods.Custom(lambda eta, sd: dist.Normal(eta, sd), log_concave=True)


@pytest.fixture(scope="module")
def posterior(field):
    """Draws of β and W, given z under a flat prior."""
    design = np.column_stack([np.ones(40), field["u"], np.eye(40)])
    precision = design.T @ design / NOISE
    with jax.enable_x64(True):
        precision[2:, 2:] += np.linalg.inv(MODEL(field[["x", "y"]].to_numpy()))
    covariance = np.linalg.inv(precision)
    drawn = np.random.default_rng(0).multivariate_normal(covariance @ design.T @ field["z"] / NOISE, covariance, DRAWS)
    return drawn[:, :2], drawn[:, 2:]


@pytest.fixture(scope="module")
def kriged(field):
    return jg.kriging.fit("z ~ u", field, covariance=MODEL + Nugget(NOISE))


@pytest.fixture(scope="module")
def cells(field):
    return field.assign(x=field["x"] + 0.4, u=0.3)


def assert_alike(found, wanted):
    assert abs((found["prediction"] - wanted["prediction"]) / wanted["sd"]).max() < 0.13
    np.testing.assert_allclose(found["sd"], wanted["sd"], rtol=0.08)


@pytest.mark.parametrize("neighbors", [None, 20])
def test_every_verb_agrees_with_kriging(field, posterior, kriged, cells, neighbors, tmp_path):
    options = {"family": NORMAL, "parameters": {"sd": NOISE**0.5}, "neighbors": neighbors, "chains": 2}
    fit = jg.from_draws(MODEL, posterior[1], field, formula="z ~ u", coefficients=posterior[0], **options)
    assert_alike(mapped := fit.predict(cells), signal := kriged.predict(cells, target="signal"))
    drawn = fit.simulate(cells, 2000)
    assert_alike({"prediction": drawn.mean("draw"), "sd": drawn.std("draw")}, signal)
    assert_alike(fit.cross_validate(), kriged.cross_validate())
    assert list(fit.summary().index) == ["beta[Intercept]", "beta[u]"]
    fit.save(tmp_path / "fit.nc")
    assert jg.load(tmp_path / "fit.nc", family=NORMAL).predict(cells).equals(mapped)
    if not neighbors:
        folds = np.arange(40) % 2
        assert_alike(fit.cross_validate(folds), kriged.cross_validate(folds))
        area = {"west": (0, 0, 5, 6)}, jg.grid(field, step=1).assign(u=lambda grid: 0 * grid["x"] * grid["y"])
        assert_alike(fit.aggregate(*area), kriged.aggregate(*area))


def test_a_link_needs_no_family_and_no_response(field, posterior, kriged, cells, tmp_path):
    table = field.drop(columns="z")
    fit = jg.from_draws([MODEL] * DRAWS, posterior[1], table, formula="~ u", coefficients=posterior[0], link="log")
    wanted = kriged.predict(cells, target="signal")
    fit.save(tmp_path / "fit.nc")
    found = jg.load(tmp_path / "fit.nc").predict(cells, exceed=[200])
    np.testing.assert_allclose(found["prediction"], np.exp(wanted["prediction"] + wanted["sd"] ** 2 / 2), rtol=0.06)
    np.testing.assert_allclose(
        found["exceedance_200"], stats.norm.sf(np.log(200), *map(wanted.get, ("prediction", "sd"))), atol=0.03
    )
    scored = fit.validate(cells.assign(field=np.exp(wanted["prediction"] + wanted["sd"]).values))
    np.testing.assert_allclose(scored["pit"], stats.norm.cdf(1), atol=0.03)
    assert fit.plot(cells).axes
    for refused in (fit.cross_validate, lambda: fit.predict(cells, target="measurement")):
        with pytest.raises(ValueError, match="came without one"):
            refused()


def test_draws_of_the_covariance_alone_give_the_regression(field, cells):
    fit = jg.regression.fit("z ~ u", field, sampler="laplace", draws=100)
    draws = {name: np.concatenate(x) for name, x in fit.draws.items()}
    models = Exponential(draws["sigma2"], 1 / draws["phi"]) + Nugget(draws["tau2"])
    adopted = jg.from_draws(models, None, field, formula="z ~ u", chains=4)
    pd.testing.assert_frame_equal(adopted.summary()[2:].iloc[:, :5], fit.summary()[2:].iloc[:, :5])
    assert_alike(adopted.predict(cells), fit.predict(cells))


@pytest.mark.parametrize(
    ("change", "message"),
    [(lambda w: w + 5, "mean far from zero"), (lambda w: w / 10, "times as much from site to site")],
)
def test_effects_that_contradict_their_covariance_are_reported(field, posterior, change, message):
    with pytest.warns(jg.JaxgeoWarning, match=message):
        jg.from_draws(MODEL, change(posterior[1]), field)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": np.zeros((10, 39))}, r"shape \(10, 40\)"),
        ({"effects": np.zeros((2, 5, 40))}, "Join any chains"),
        ({"effects": np.where(np.eye(10, 40, 37), np.nan, 0)}, "not finite in draws 0, 1, 2"),
        ({"covariances": Exponential(np.ones(7), 2.0)}, "7 draws of sill, and the effects 10"),
        ({"formula": "~ u"}, "Intercept, u. Give their draws"),
        ({"formula": "~ u", "coefficients": np.zeros((10, 3))}, r"shape \(10, 2\)"),
        ({"family": "poisson"}, "must name the response"),
        ({"formula": "z ~ 1", "family": "poisson", "link": "logit"}, "has the log link"),
        ({"formula": "z ~ 1", "family": "gaussian"}, "give effects=None"),
        ({"link": "probit"}, "Unknown link"),
        ({"chains": 3}, "equally long"),
    ],
)
def test_bad_draws_are_named(field, options, message):
    with pytest.raises(ValueError, match=message):
        jg.from_draws(**{"covariances": MODEL, "effects": np.zeros((10, 40)), "data": field} | options)
