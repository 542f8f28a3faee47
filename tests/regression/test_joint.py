"""Several responses with families of their own, against NUTS on a model written apart, and through the verbs."""

from functools import cache

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import jaxgeo as jg
from jaxgeo.core.messages import hushed
from tests import terms

KNOWN, FAMILIES = 90, ["binomial", "gamma"]
TIES = np.array([[1.0, 0.6], [0.6, 0.7]])
PRIORS = {"K": dist.InverseWishart(8, 5 * np.array([[1, 0.3], [0.3, 1]])), "shape[mass]": dist.Gamma(8, 2)}


@cache
def survey():
    """A third of the sites have only the first response, and a third only the second."""
    table, random = terms.survey(KNOWN + 12), np.random.default_rng(4)
    first, second = np.linalg.cholesky(TIES) @ random.normal(size=(2, len(table))) @ root(table).T
    table = table.assign(tested=random.integers(3, 9, len(table)), mass=random.gamma(4, np.exp(1 + second) / 4))
    table["sick"] = random.binomial(table["tested"], expit(first + 0.5 * table["u"]))
    rows = np.arange(len(table))
    table.loc[(rows % 3 == 0) & (rows < KNOWN), ["sick", "tested"]] = np.nan
    table.loc[(rows % 3 == 1) & (rows < KNOWN), "mass"] = np.nan
    return table


def root(table):
    return np.linalg.cholesky(terms.field(table, table, 2.5))


@cache
def fitted(**options):
    formulas, priors = ["sick ~ u", "mass ~ 1"], PRIORS | {"phi": 0.4}
    return jg.regression.fit(formulas, survey()[:KNOWN], family=FAMILIES, trials="tested", priors=priors, **options)


@cache
def by_nuts():
    table = survey()
    sick, mass = (table[:KNOWN].dropna(subset=name) for name in ("sick", "mass"))

    def model():
        ties, shape = (numpyro.sample(name, prior) for name, prior in PRIORS.items())
        beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), (3,)))
        white = numpyro.sample("white", dist.Normal().expand([2, len(table)]))
        trends = jnp.stack([terms.design(table) @ beta[:2], jnp.full(len(table), beta[2])])
        eta = numpyro.deterministic("eta", trends + jnp.linalg.cholesky(ties) @ white @ root(table).T)
        counted = dist.Binomial(sick["tested"].to_numpy(int), logits=eta[0, sick.index.to_numpy()])
        numpyro.sample("sick", counted, obs=sick["sick"].to_numpy(int))
        numpyro.sample(
            "mass", dist.Gamma(shape, shape / jnp.exp(eta[1, mass.index.to_numpy()])), obs=mass["mass"].to_numpy()
        )

    with jax.enable_x64(True):
        chain = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=400, num_samples=4000, progress_bar=False)
        chain.run(jax.random.key(0))
        return jax.device_get(chain.get_samples())


@pytest.mark.study
@pytest.mark.parametrize(
    "options", [{"sampler": "interpolated"}, {"sampler": "independence"}, {"neighbors": 30}], ids=str
)
def test_the_posterior_is_that_of_nuts(options):
    fit, draws = fitted(**options), by_nuts()
    expected = np.column_stack([draws["beta"], draws["K"][:, [0, 1, 1], [0, 0, 1]], draws["shape[mass]"]])
    table = fit.summary()
    np.testing.assert_allclose((table["mean"] - expected.mean(axis=0)) / table["sd"], 0, atol=0.2)
    np.testing.assert_allclose(table["sd"], expected.std(axis=0), rtol=0.17)
    result, etas = fit.predict(survey()[KNOWN:], scale="link"), draws["eta"][..., KNOWN:]
    np.testing.assert_allclose((result["prediction"] - etas.mean(axis=0)) / result["sd"], 0, atol=0.2)
    np.testing.assert_allclose(result["sd"], etas.std(axis=0), rtol=0.15)


@pytest.mark.study
def test_many_parameters_have_nearly_the_exact_posterior():
    table, random = terms.survey(60), np.random.default_rng(0)
    eta = 1 + np.linalg.cholesky(0.4 + 0.5 * np.eye(3)) @ random.normal(size=(3, 60)) @ root(table).T
    table[["a", "b", "c"]] = random.poisson(np.exp(eta)).T
    formulas = ["a ~ 1", "b ~ 1", "c ~ 1"]
    normal, exact = (
        jg.regression.fit(formulas, table, family="poisson", sampler=s) for s in ("laplace", "independence")
    )
    assert "normal posterior" in normal.sampler
    found, expected = normal.summary(), exact.summary()
    width = expected["q975"] - expected["q025"]
    np.testing.assert_allclose((found["q500"] - expected["q500"]) / width, 0, atol=0.1)
    np.testing.assert_allclose((found["q975"] - found["q025"]) / width, 1, atol=0.35)


@pytest.mark.study
def test_a_long_tailed_posterior_does_not_depend_on_the_seed(shared):
    """Presences hardly limit a variance from above. With seeds 3 and 4 the interpolant misses its tolerance."""
    plots = pd.read_csv(shared / "data" / "bartlett_species.csv")[::3]
    formulas = ["hemlock ~ elev", "spruce ~ elev"]
    priors = {"K": dist.InverseWishart(3, np.eye(2)), "phi": dist.Uniform(3e-4, 0.015)}
    with hushed("intervals are rough"):
        fits = [jg.regression.fit(formulas, plots, family="binomial", priors=priors, seed=seed) for seed in (0, 3, 4)]
    first, *others = (fit.summary().loc["K[spruce, spruce]", ["q500", "q975"]] for fit in fits)
    np.testing.assert_allclose(np.array(others) / first.to_numpy(), 1, atol=0.4)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_independent_fields_give_each_response_its_own_fit():
    data, new = survey()[:KNOWN], survey()[KNOWN:]
    options = {"sampler": "laplace", "draws": 10}
    priors = {"K": [1.0, 0.7], "phi": 0.4, "shape[mass]": 4.0, "sigma2[mass: vessel]": 0.3}
    tables = [
        data.dropna(subset="sick").drop(columns=["mass", "vessel"]),
        data.dropna(subset="mass").drop(columns=["sick", "tested"]),
    ]
    formulas = ["sick ~ u", "mass ~ 1 + (1 | vessel)"]
    both = jg.regression.fit(formulas, tables, family=FAMILIES, trials=["tested", None], priors=priors, **options)
    own = {"sigma2": 0.7, "phi": 0.4, "shape": 4.0, "sigma2[vessel]": 0.3}
    alone = jg.regression.fit(formulas[1], tables[1], family="gamma", priors=own, **options)
    for target in (None, "measurement"):
        found = both.predict(new, target=target).isel(response=1, drop=True)
        xr.testing.assert_allclose(found, alone.predict(new, target=target), rtol=5e-3)
    held = both.validate(new).query("response == 'mass'")
    np.testing.assert_allclose(held["log_score"], alone.validate(new)["log_score"], atol=5e-3)


@pytest.mark.slow
@pytest.mark.study(but="laplace")
@pytest.mark.unoptimised
@pytest.mark.filterwarnings("ignore:.*The cells cover")
@pytest.mark.parametrize("options", [{"sampler": "laplace", "draws": 50}, {"neighbors": 30}], ids=str)
def test_the_verbs_agree_with_one_another(options, tmp_path):
    fitted(**options).save(tmp_path / "fit.nc")
    fit, new = jg.load(tmp_path / "fit.nc"), survey()[KNOWN:]
    mean, value = fit.predict(new), fit.predict(new, target="measurement", exceed=[2.5])
    assert mean["response"].values.tolist() == ["probability of sick", "mean of mass"]
    np.testing.assert_allclose(value["prediction"], mean["prediction"] * [new["tested"], np.ones(12)], rtol=0.02)
    drawn = fit.simulate(new, 2000, target="measurement")
    np.testing.assert_allclose((drawn > 2.5).mean("draw"), value["exceedance_2.5"], atol=0.06)
    links = fit.simulate(new, 2000, scale="link")
    assert xr.corr(*links.transpose("response", ...), dim="draw").mean() > 0.2
    area = fit.aggregate({"all": (0, 0, 10, 10)}, new.assign(size=1.0), weights="size")
    np.testing.assert_allclose(area["prediction"].values.ravel(), mean["prediction"].mean("site"), rtol=0.02)

    by_value, by_site = fit.cross_validate(leave_out="value"), fit.cross_validate(2)
    for table in (by_value, by_site, fit.validate(new)):
        assert (
            np.isfinite(table[["crps", "log_score"]]).all(axis=None) and (jg.scores(table)[:, "coverage"] > 0.8).all()
        )
    assert len(by_value) == 120 and by_value["log_score"].mean() < by_site["log_score"].mean()
    imputed = fit.impute()["sd"].values
    np.testing.assert_array_equal(imputed > 0, survey()[["sick", "mass"]][:KNOWN].isna().T)
    assert fit.cross_correlation()["q025"].item() > 0 and np.isfinite(fit.dic()).all(axis=None)
    assert fit.idata.log_likelihood["y"].shape[2] == 120 == fit.idata.posterior_predictive["y"].values.shape[2]
    assert az.summary(fit.idata, var_names=["shape[mass]"], kind="stats").shape[0] == 1
    assert fit.plot(new).axes and fit.plot_diagnostics(2).axes and len(fit.plot_terms().axes) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": ["binomial", "gamma", "gamma"], "trials": "tested"}, "3 families, and 2 formulas"),
        ({"family": FAMILIES, "trials": ["tested"]}, "one entry for each formula"),
        ({"family": FAMILIES, "trials": ["tested", "tested"]}, "trials goes with family='binomial'"),
        ({"family": ["binomial", "delta_gamma"], "trials": "tested"}, "A delta-gamma response is fitted alone"),
        ({"family": ["binomial", "poisson"], "trials": "tested"}, "mass .* whole"),
    ],
)
def test_faulty_lists_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jg.regression.fit(["sick ~ u", "mass ~ 1"], survey(), **options)
