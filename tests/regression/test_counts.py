"""Counts and presence against draws from the prior, weighted by SciPy's likelihood."""

from functools import cache
from typing import NamedTuple

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import jaxgeo as jg

SITES = np.random.default_rng(3).uniform(0, 4, (12, 2))
ROWS = np.r_[:9, 0, 1, 9:12]  # two sites are visited twice, and the last three rows are new places
TABLE = pd.DataFrame(SITES[ROWS], columns=["x", "y"]).assign(
    u=np.random.default_rng(4).normal(size=14),
    size=[1, 2, 0.5, 1, 1, 3, 1, 1, 2, 1, 1, 2, 1, 4],
    present=[1, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 1, 0],
    found=[3, 0, 0, 1, 2, 1, 0, 0, 4, 1, 0, 1, 0, 2],
)
KNOWN, NEW = TABLE[:11], TABLE[11:]
PRIORS = {"beta": dist.Normal(0, 1), "sigma2": dist.Gamma(3, 2), "phi": dist.Uniform(0.2, 2)}
CALLS = {
    "binomial": {"formula": "present ~ u", "priors": PRIORS},
    "negative_binomial": {
        "formula": "found ~ u",
        "exposure": "size",
        "priors": PRIORS | {"tau2": dist.Gamma(2, 8), "dispersion": dist.Gamma(2, 5)},
    },
}
both = pytest.mark.parametrize("family", CALLS)


class Truth(NamedTuple):
    parameters: dict
    effects: np.ndarray
    rates: np.ndarray
    masses: np.ndarray  # of each row's count

    def mean(self, values, without=None):
        weights = self.masses[:, :11].prod(axis=1) / (1 if without is None else self.masses[:, without])
        return np.average(values, axis=0, weights=weights)

    def sd(self, values):
        return np.sqrt(self.mean(values**2) - self.mean(values) ** 2)


@cache
def truth(family):
    random, count = np.random.default_rng(0), 300_000
    phi, beta = np.linspace(0.2, 2, 601)[1::2], random.normal(size=(count, 2))
    sigma2, tau2, spread = random.gamma([3, 2, 2], [1 / 2, 1 / 8, 1 / 5], (count, 3)).T
    roots = np.linalg.cholesky(np.exp(-phi[:, None, None] * cdist(SITES, SITES)))
    effects = (random.normal(size=(300, 1000, 12)) @ roots.mT).reshape(count, 12) * sigma2[:, None] ** 0.5
    parameters = {"beta[Intercept]": beta[:, 0], "beta[u]": beta[:, 1], "sigma2": sigma2, "phi": phi.repeat(1000)}
    trend = beta[:, :1] + beta[:, 1:] * TABLE["u"].to_numpy()
    if family == "binomial":
        rates = expit(trend + effects[:, ROWS])
        return Truth(parameters, effects[:, ROWS], rates, np.where(TABLE["present"], rates, 1 - rates))
    effects = (effects + random.normal(size=(count, 12)) * tau2[:, None] ** 0.5)[:, ROWS]
    rates, spread = np.exp(trend + effects), spread[:, None]
    masses = stats.nbinom.pmf(TABLE["found"], 1 / spread, 1 / (1 + spread * rates * TABLE["size"].to_numpy()))
    return Truth(parameters | {"tau2": tau2, "dispersion": spread[:, 0]}, effects, rates, masses)


@cache
def fitted(family, **options):
    options = {"target_ess": 4000} | options
    return jg.regression.fit(data=KNOWN, family=family, **CALLS[family], **options, progress=False)


def assert_near(found, values, exact, ess=4000):
    """Within four Monte Carlo errors, of both together."""
    weights = exact.masses[:, :11].prod(axis=1)
    error = np.sqrt(1 / ess + (weights**2).sum() / weights.sum() ** 2)
    np.testing.assert_allclose((found - exact.mean(values)) / exact.sd(values), 0, atol=4 * error)


@pytest.mark.parametrize(("family", "options"), [(name, {}) for name in CALLS] + [("binomial", {"sampler": "nuts"})])
def test_the_posterior_is_exact(family, options):
    exact, fit = truth(family), fitted(family, **options, **{"target_ess": 1000} if options else {})
    summary = fit.summary()
    values = np.column_stack([exact.parameters[name] for name in summary.index])
    assert set(summary.index) == set(exact.parameters)
    assert_near(summary["mean"], values, exact, summary["ess"].min())
    np.testing.assert_allclose(summary["sd"], exact.sd(values), rtol=0.1)
    assert_near(fit.effects.mean(axis=(0, 1)), exact.effects[:, :9], exact, summary["ess"].min())


def test_the_numpyro_model_is_that_posterior(x64):
    arguments, exact = jg.regression.prepare(data=KNOWN, family="binomial", **CALLS["binomial"]), truth("binomial")

    def draw(key):
        trace = numpyro.handlers.trace(numpyro.handlers.seed(jg.regression.model, key)).get_trace(*arguments)
        return trace["likelihood"]["fn"].log_factor, trace["beta"]["value"], trace["W"]["value"]

    levels, *drawn = jax.jit(lambda keys: jax.lax.map(draw, keys))(jax.random.split(jax.random.key(0), 10_000))
    values = np.column_stack([exact.parameters["beta[Intercept]"], exact.parameters["beta[u]"], exact.effects[:, :9]])
    assert_near(np.average(np.hstack(drawn), axis=0, weights=np.exp(np.array(levels) - np.max(levels))), values, exact)


@both
def test_predictions(family):
    exact, fit = truth(family), fitted(family)
    result = fit.predict(TABLE, exceed=[0.2])
    assert_near(result["prediction"], exact.rates, exact)
    np.testing.assert_allclose(result["exceedance_0.2"], exact.mean(exact.rates > 0.2), atol=0.02)
    inside = (result["lower"].values < exact.rates) & (exact.rates < result["upper"].values)
    np.testing.assert_allclose(exact.mean(inside), 0.95, atol=0.01)
    link = np.log(exact.rates / (1 - exact.rates * (family == "binomial")))
    np.testing.assert_allclose(fit.predict(TABLE, scale="link")["sd"], exact.sd(link), rtol=0.04)
    assert_near(fit.spatial_effects(TABLE)["prediction"], exact.effects, exact)
    sizes = TABLE["size"] if family != "binomial" else 1
    np.testing.assert_allclose(fit.predict(TABLE, target="measurement")["prediction"], result["prediction"] * sizes)
    np.testing.assert_allclose(fit.validate(NEW)["log_score"], -np.log(exact.mean(exact.masses[:, 11:])), atol=0.04)


@both
def test_leaving_out_each_row(family):
    exact, fit = truth(family), fitted(family)
    expected = np.log([exact.mean(exact.masses[:, row], without=row) for row in range(11)])
    np.testing.assert_allclose(-fit.cross_validate(leave_out="row")["log_score"], expected, atol=0.05)
    loo = az.loo(fit.idata, pointwise=True)
    np.testing.assert_allclose(loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i, expected, atol=0.05)
    assert fit.idata.posterior_predictive["y"].mean() == pytest.approx(
        exact.mean(exact.rates[:, :11] * (1 if family == "binomial" else KNOWN["size"].values)).mean(), rel=0.05
    )


@pytest.mark.parametrize("neighbors", [None, 12])
def test_joint_draws(neighbors):
    exact, fit = truth("binomial"), fitted("binomial")
    drawn = fit.simulate(NEW, 300 if neighbors else 4000, neighbors=neighbors).values
    total = exact.rates[:, 11:].sum(axis=1)
    assert_near(drawn.mean(axis=0), exact.rates[:, 11:], exact, len(drawn))
    assert drawn.sum(axis=1).std() == pytest.approx(exact.sd(total), rel=3 / len(drawn) ** 0.5)


def test_drawn_counts_and_expected_cases():
    exact, fit = truth("negative_binomial"), fitted("negative_binomial")
    drawn = fit.simulate(NEW, 4000, target="measurement").values
    np.testing.assert_allclose((drawn == NEW["found"].values).mean(axis=0), exact.mean(exact.masses[:, 11:]), atol=0.03)
    district, cases = [[(0, 0), (4, 0), (4, 4), (0, 4)]], exact.rates[:, 11:] @ NEW["size"].values
    total = fit.aggregate(district, NEW, "total").squeeze()
    assert_near(float(total["prediction"]), cases, exact)
    assert exact.mean((float(total["lower"]) < cases) & (cases < float(total["upper"]))) == pytest.approx(
        0.95, abs=0.03
    )
    weighted = fit.aggregate(district, NEW.rename(columns={"size": "people"}), "total", weights="people").squeeze()
    assert float(weighted["prediction"]) == float(total["prediction"])


def test_dic():
    exact = truth("binomial")
    expected = exact.mean(-2 * np.log(exact.masses[:, :11]).sum(axis=1))
    assert fitted("binomial").dic().loc["unmarginalised", "mean_deviance"] == pytest.approx(expected, abs=0.25)


@both
def test_saving(family, tmp_path):
    (fit := fitted(family)).save(tmp_path / "fit.nc")
    loaded = jg.load(tmp_path / "fit.nc")
    assert isinstance(loaded, jg.regression.CountFit) and str(loaded) == str(fit)
    assert loaded.predict(NEW, target="measurement").equals(fit.predict(NEW, target="measurement"))
    np.testing.assert_array_equal(loaded.thin(2).effects, fit.effects[:, ::2])


def test_labels_and_booleans_are_presences(tmp_path):
    fit, call = fitted("binomial"), CALLS["binomial"] | {"family": "binomial", "target_ess": 4000, "progress": False}
    for column in (TABLE["present"] == 1, TABLE["present"].map({0: "absent", 1: "seen"})):
        other = jg.regression.fit(data=(table := TABLE.assign(present=column))[:11], **call)
        np.testing.assert_array_equal(other.draws["beta"], fit.draws["beta"])
    other.save(tmp_path / "fit.nc")
    other = jg.load(tmp_path / "fit.nc")
    assert "'seen' against 'absent'" in str(other)
    pd.testing.assert_frame_equal(other.validate(table[11:]), fit.validate(NEW))
    with pytest.raises(ValueError, match="'maybe' in rows 11, 12, 13, and the fit knows only"):
        other.validate(NEW.assign(present="maybe"))


def test_comparing_and_calibration():
    fits = {"exact": fitted("binomial"), "approximate": fitted("binomial", sampler="laplace")}
    table = jg.compare(fits, progress=False)
    assert table.loc["exact", "brier"] == pytest.approx((fits["exact"].cross_validate()["residual"] ** 2).mean())
    assert table["log_score_diff"].max() == pytest.approx(np.ptp(table["log_score"])) and "auc" in table
    assert "not MCMC" in str(fits["approximate"])
    pooled = fits["exact"].plot_diagnostics().axes[0]
    assert pooled.get_ylabel() == "observed share" and len(pooled.containers[0][0].get_xdata()) == 3


@pytest.mark.filterwarnings("ignore:The mean is unstable")  # from eleven counts
def test_the_shell(tmp_path, monkeypatch, capsys):
    from jaxgeo.cli import main

    def run(*words):
        with pytest.raises(SystemExit) as exit:
            main(list(words))
        return exit.value.code, "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    KNOWN.to_csv("known.csv", index=False), NEW.to_csv("new.csv", index=False)
    words = [
        "regression",
        "known.csv",
        "-f",
        "found ~ u",
        "--family",
        "poisson",
        "--exposure",
        "size",
        "--sampler",
        "laplace",
    ]
    assert run("predict", *words, "--at", "new.csv", "--exceed", "1", "-o", "rate.csv", "--save", "fit.nc")[0] == 0
    fit = jg.regression.fit("found ~ u", KNOWN, family="poisson", exposure="size", sampler="laplace")
    np.testing.assert_allclose(pd.read_csv("rate.csv")["exceedance_1"], fit.exceedance(NEW, 1))
    assert run("predict", "fit.nc", "--at", "new.csv", "--scale", "link", "-o", "link.csv", "-o", "link.png")[0] == 0
    np.testing.assert_allclose(np.exp(pd.read_csv("link.csv")["upper"]), pd.read_csv("rate.csv")["upper"])
    assert "log_score" in run("cross-validate", *words)[1]
    assert "more successes than trials" in run("cross-validate", *words[:5], "binomial", "--trials", "2")[1]
    assert "--family" in run("predict", *words[:4], "--at", "new.csv", "--scale", "link", "-o", "link.csv")[1]


def test_enormous_counts_are_as_good_as_exact_measurements():
    table = KNOWN[:9].assign(found=np.round(1e9 * np.exp(KNOWN["x"] / 4 + KNOWN["u"] / 3)))
    counted = jg.regression.fit("found ~ u", table, family="poisson", exposure=1e9, priors=PRIORS).summary()
    parameters = {name: x[::30] for name, x in truth("binomial").parameters.items() if "beta" not in name}
    matrices = parameters["sigma2"][:, None, None] * np.exp(-parameters["phi"][:, None, None] * cdist(*[SITES[:9]] * 2))
    matrices, values = matrices + 1 + np.outer(table["u"], table["u"]), np.log(table["found"].to_numpy() / 1e9)
    weights = np.exp(-(np.linalg.inv(matrices) @ values @ values + np.linalg.slogdet(matrices)[1]) / 2)
    for name, drawn in parameters.items():
        expected = pytest.approx(np.average(drawn, weights=weights), abs=0.15 * counted["sd"][name])
        assert counted["mean"][name] == expected
