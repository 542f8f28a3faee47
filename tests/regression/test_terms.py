"""Regressions with random terms: against the kriging equations, NUTS on a model written apart, and references."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import jaxgeo as jg
from benchmarks import terms as benchmark
from tests import terms
from tests.surveys import drawn, kriged, network
from tests.terms import NUGGET, RANGE, SILL, TERMS, design, elsewhere, survey, with_values

MIXED = ["(u | vessel)", "(1 | haul)", "spatial(u)", "spatial(by=year, dynamics='walk')", "walk(year)"]
COUNTED = ["(1 | vessel)", "spatial(by=year)"]
PRIORS = {"sigma2": dist.Gamma(4, 5), "sigma2[vessel]": dist.Gamma(2, 3), "sigma2[by=year]": dist.Gamma(2, 3)}
HELD = {"phi": 1 / RANGE, "phi[by=year]": 1 / 3}


@pytest.mark.unoptimised
def test_held_parameters_give_the_kriging_equations(tmp_path):
    data, new = with_values(MIXED, survey(90)), elsewhere()
    priors = terms.as_priors({"sigma2": SILL, "range": RANGE, "tau2": NUGGET} | terms.parameters(MIXED))
    formula = " + ".join(["z ~ u", *MIXED])
    jg.regression.fit(formula, data, priors=priors, draws=2000).save(tmp_path / "fit.nc")
    fit, values = jg.load(tmp_path / "fit.nc"), data["z"].to_numpy()
    matrix = terms.covariance(MIXED, data, data) + NUGGET * np.eye(90)
    between = [terms.covariance(MIXED, table, new) for table in (data, new)]
    wanted = [(fit.predict(new, target="signal"), kriged(matrix, *between, design(data), design(new), values), 1e-6)]
    for term, places, error in (("spatial(u)", new, 1e-6), ("(0 + u | vessel)", data, 0.04)):
        own = TERMS.get(term, (0, lambda a, b: 0.3 * terms.times(a, b) * terms.same(a, b, "vessel")))[1]
        expected = kriged(matrix, own(data, places), own(places, places), design(data), 0 * design(places), values)
        wanted.append((fit.term(term, places), expected, error))  # the second is summed up from the draws
    for result, (mean, covariance), error in wanted:
        np.testing.assert_allclose((result["prediction"] - mean) / result["sd"], 0, atol=error)
        np.testing.assert_allclose(result["sd"], np.sqrt(np.diagonal(covariance)), rtol=error)
    field = kriged(matrix, terms.covariance([], data, new), 0, design(data), 0 * design(new), values)[0]
    np.testing.assert_allclose(fit.spatial_effects(new[["x", "y"]])["prediction"], field, atol=1e-6)
    assert fit.summary().index.tolist() == ["beta[Intercept]", "beta[u]"]
    assert "(1 | vessel)[A]" in fit.idata.posterior["term"] and np.isfinite(fit.dic()).all(axis=None)

    observations = jg.regression.prepare(formula, data, priors=priors)[0]
    with jax.enable_x64(True):
        assert jg.regression.log_likelihood(priors, observations) == pytest.approx(fit.stats["lp"][0, 0])


@pytest.mark.unoptimised
def test_neighbours_keep_the_likelihood_of_stations_whose_field_walks():
    """The changes have a long range and the stations' own levels a short one, as monthly temperatures do."""
    data = pd.DataFrame(network(80, 10) / [100, 100, 1], columns=["x", "y", "year"])
    changes = 2 * terms.field(data, data, 50) * (1 + terms.walk(data, data, "year", 0))
    data["z"] = drawn(0.5 * terms.field(data, data, 0.3) + changes + 0.05 * np.eye(800))
    priors = {"sigma2": 0.5, "phi": 1 / 0.3, "tau2": 0.05, "sigma2[by=year]": 2.0, "phi[by=year]": 0.02}
    formula = "z ~ spatial(by=year, dynamics='walk')"
    with jax.enable_x64(True):
        exact, approximate = (
            jg.regression.log_likelihood(
                priors, jg.regression.prepare(formula, data, priors=priors, neighbors=count)[0]
            )
            for count in ("all", 23)
        )
    assert abs(float(exact) - float(approximate)) < 0.06 * 800  # it loses 0.1 a row if the stations are not kept whole


@cache
def counts():
    table = with_values(COUNTED, pd.concat([survey(120), elsewhere(12)], ignore_index=True))
    return table.assign(k=np.random.default_rng(3).poisson(np.exp(table["eta"] - 2)))


@cache
def by_nuts():
    table = counts()
    vessels = pd.factorize(table["vessel"])[0]
    shapes = terms.field(table, table, RANGE), terms.field(table, table, 3) * terms.same(table, table, "year")
    roots = [np.linalg.cholesky(own) for own in shapes]

    def model():
        sds = {name: jnp.sqrt(numpyro.sample(name, prior)) for name, prior in PRIORS.items()}
        beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), (2,)))
        white = numpyro.sample("white", dist.Normal().expand([3, len(table)]))
        effects = numpyro.deterministic("vessel", sds["sigma2[vessel]"] * white[2, vessels])
        fields = sds["sigma2"] * roots[0] @ white[0] + sds["sigma2[by=year]"] * roots[1] @ white[1]
        eta = numpyro.deterministic("eta", design(table) @ beta + effects + fields)
        numpyro.sample("k", dist.Poisson(jnp.exp(eta[:120])), obs=table["k"][:120].to_numpy())

    with jax.enable_x64(True):
        chain = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=400, num_samples=4000, progress_bar=False)
        chain.run(jax.random.key(0))
        draws = jax.device_get(chain.get_samples())
    return draws | {"beta[Intercept]": draws["beta"][:, 0], "beta[u]": draws["beta"][:, 1]}


@pytest.mark.study
@pytest.mark.parametrize(
    "options", [{}, {"sampler": "independence"}, {"neighbors": 30}], ids=["interpolated", "exact", "neighbours"]
)
def test_the_posterior_of_counts_is_that_of_nuts(options):
    data, new, draws = counts()[:120], counts()[120:], by_nuts()
    fit = jg.regression.fit(
        "k ~ u + (1 | vessel) + spatial(by=year)", data, family="poisson", priors=PRIORS | HELD, **options
    )
    for label, row in fit.summary().iterrows():
        assert abs(row["mean"] - draws[label].mean()) < 0.2 * row["sd"], label
        assert row["sd"] == pytest.approx(draws[label].std(), rel=0.15), label
    answers = (
        (fit.predict(new, scale="link"), draws["eta"][:, 120:]),
        (fit.term("(1 | vessel)", new), draws["vessel"][:, 120:]),
    )
    for result, expected in answers:
        np.testing.assert_allclose((result["prediction"] - expected.mean(axis=0)) / result["sd"], 0, atol=0.2)
        np.testing.assert_allclose(result["sd"], expected.std(axis=0), rtol=0.17)


@pytest.mark.slow
@pytest.mark.unoptimised
def test_the_slopes_of_the_likelihood_allow_for_penalised_coefficients():
    """The one sampler integrates the slopes of the marginal likelihood, and the other interpolates its values."""
    priors = {"sigma2": SILL, "phi": 1 / RANGE, "sigma2[vessel]": dist.LogNormal(0, 2)}
    found = [
        jg.regression.fit("k ~ u + (1 | vessel)", counts()[:120], family="poisson", priors=priors, sampler=sampler)
        for sampler in ("laplace", "interpolated")
    ]
    first, second = (np.log(fit.draws["sigma2[vessel]"]) for fit in found)
    assert abs(first.mean() - second.mean()) < 0.15 and first.std() == pytest.approx(second.std(), rel=0.1)
    assert second.std() < 1.2


@pytest.mark.slow
@pytest.mark.unoptimised
def test_each_part_of_a_delta_model_has_its_own_terms(tmp_path):
    table = counts().assign(amount=lambda own: own["k"] * np.exp(np.sin(own.index.to_numpy())))
    data, new = table[:120], table[120:]
    formulas = ["amount ~ u + (1 | vessel)", "amount ~ (1 | vessel) + walk(year)"]
    priors = {"sigma2": SILL, "phi": 0.5, "sigma2[vessel]": 0.5, "positive": {"shape": 2, "sigma2[walk(year)]": 0.1}}
    jg.regression.fit(formulas, data, family="delta_gamma", priors=priors, sampler="laplace").save(tmp_path / "fit.nc")
    fit = jg.load(tmp_path / "fit.nc")
    product = fit.presence.predict(new)["prediction"] * fit.positive.predict(new)["prediction"]
    np.testing.assert_allclose(fit.predict(new)["prediction"], product, rtol=0.02)
    assert fit.term("(1 | vessel)", new)["part"].values.tolist() == ["presence", "positive"]
    xr.testing.assert_allclose(
        fit.term("walk(year)", new).sel(part="positive", drop=True), fit.positive.term("walk(year)", new)
    )
    assert np.isfinite(fit.cross_validate(2)["log_score"]).all() and len(fit.plot_terms().axes) == 4


def test_what_cannot_go_with_penalised_coefficients():
    with pytest.raises(ValueError, match="beta must have a flat or a normal prior"):
        jg.regression.fit("z ~ s(u)", with_values([], survey(40)), priors={"beta": dist.Cauchy(0, 1)})


@pytest.mark.slow
def test_a_varying_coefficient_has_the_reference_posterior(shared):
    reference = pd.read_csv(shared / "reference/pm10_europe_posterior.csv", index_col=0)
    table = benchmark.varying_coefficient(seed=0).summary().loc[reference.index]
    np.testing.assert_allclose((table["q500"] - reference["q500"]) / reference["sd"], 0, atol=0.12)
    for end in ("q025", "q975"):
        np.testing.assert_allclose((table[end] - reference[end]) / reference["sd"], 0, atol=0.4)


@pytest.mark.study
def test_the_yearly_totals_of_cod_overlap_those_of_sdmtmb(shared):
    reference, totals = pd.read_csv(shared / "reference/cod_index.csv"), benchmark.cod_totals()
    assert (totals["lower"].values <= reference["upr"]).all() and (totals["upper"].values >= reference["lwr"]).all()
