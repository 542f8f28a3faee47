"""A fitted regression: its options, results and errors."""

import dataclasses
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxgeo as jg
from jaxgeo.regression import Metropolis


@pytest.fixture(scope="module")
def fit(field):
    return jg.regression.fit("z ~ u", field, progress=False)


def test_units_only_rescale_the_answer(fit, field):
    moved = field.assign(x=field["x"] * 1e3 + 5e5, y=field["y"] * 1e3 + 5e6, z=field["z"] * 1e-6, u=field["u"] * 1e4)
    other = jg.regression.fit("z ~ u", moved, progress=False)
    np.testing.assert_allclose(
        other.summary()["q500"], fit.summary()["q500"] * [1e-6, 1e-10, 1e-12, 1e-12, 1e-3], rtol=1e-5
    )
    np.testing.assert_allclose(other.predict(moved)["upper"], fit.predict(field)["upper"] * 1e-6, rtol=1e-6)


def test_integer_columns_and_repeated_sites(field):
    data = pd.concat([field, field[:5].assign(z=field["z"][:5] + 0.3)])
    data = (data[["x", "y", "z"]] * 100).round().astype(int)
    result = jg.regression.fit("z ~ 1", data, progress=False).predict(data)
    assert np.corrcoef(result["prediction"], data["z"])[0, 1] > 0.8
    with pytest.raises(ValueError, match=r"more than once at a site, in rows 0, 1.*nugget"):
        jg.regression.fit("z ~ 1", data, model=2)


def test_reweighted_leave_one_out_equals_refitting(field):
    priors = {
        "sigma2": dist.InverseGamma(3, 2),
        "tau2": dist.InverseGamma(3, 0.5),
        "phi": dist.Uniform(0.1, 2),
    }
    table = jg.regression.fit("z ~ u", field, priors=priors, progress=False).cross_validate()
    assert list(table)[2:] == ["observed", "prediction", "sd", "lower", "upper", "residual", "zscore", "crps", "pit"]
    for row in table["zscore"].abs().nlargest(2).index:
        refitted = jg.regression.fit("z ~ u", field.drop(row), priors=priors, progress=False).predict(field.loc[[row]])
        for name in ("prediction", "sd", "lower"):
            assert table.loc[row, name] == pytest.approx(refitted[name].item(), abs=0.08 * table.loc[row, "sd"])


def test_the_only_site_of_a_category_is_reported(field):
    data = field.assign(soil=np.where(field.index == 3, "peat", "clay"))
    fit = jg.regression.fit("z ~ soil", data, progress=False)
    with pytest.warns(jg.JaxgeoWarning, match="cannot predict row 3,"):
        assert fit.cross_validate()["prediction"].isna().sum() == 1


def test_arviz(fit, tmp_path):
    idata = fit.idata
    import arviz

    summary = arviz.summary(idata, round_to=6)
    np.testing.assert_allclose(summary["mean"].astype(float), fit.summary()["mean"], atol=1e-5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert arviz.plot_trace(idata) is not None
        loo = arviz.loo(idata)
    table = fit.cross_validate()
    expected = (-np.log(2 * np.pi * table["sd"] ** 2) / 2 - table["zscore"] ** 2 / 2).sum()
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(expected, abs=1.5)
    idata.to_netcdf(str(tmp_path / "idata.nc"))
    assert arviz.from_netcdf(str(tmp_path / "idata.nc")).log_likelihood["y"].shape[-1] == 40


def test_plots_and_repr(fit):
    assert [axes.get_title() for axes in fit.plot_effects().axes[:2]] == ["z: spatial effect", "z: sd"]
    assert len(fit.plot().axes) == 4 and len(fit.plot_trace().axes) == 10
    assert "z ~ u, 40 sites" in repr(fit) and "sigma2" in repr(fit)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.correlation = "gaussian"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("z ~ u + I(2 * u) + x", {}, r"collinear terms: u, I\(2 \* u\)\."),
        ("I(0 * z + 3) ~ 1", {}, r"constant \(3\)"),
        ("z ~ I(2 * z)", {}, "fits the response exactly"),
        ("z ~ 1", {"correlation": "matren"}, "Did you mean 'matern'"),
        ("z ~ 1", {"model": 8}, "Unknown model 8"),
        ("z ~ 1", {"sampler": "gibbs"}, "Unknown sampler"),
        ("z ~ 1", {"chains": 0}, "chains must be"),
        ("z ~ 1", {"priors": {"sigma": 1}}, "Did you mean 'sigma2'"),
        ("z ~ 1", {"priors": {"nu": 1}}, "Unknown prior"),
        ("z ~ 1", {"priors": {"phi": dist.Normal(0, 1)}}, "positive"),
        ("z ~ 1", {"priors": {"tau2": -1}}, "zero or positive"),
        ("z ~ 1", {"priors": {"beta": dist.Normal(np.zeros(3))}}, r"has shape \(1,\)"),
        ("z ~ 1", {"start": {"phi": 1e9}}, "not inside its prior"),
        ("z ~ 1", {"sampler": Metropolis(order=["phi"])}, "leaves out sigma2, tau2"),
        ("z ~ 1", {"sampler": Metropolis(tuning={"phi": -1})}, "positive variance"),
        (["z ~ 1", "z ~ u"], {}, "same response"),
        (["z ~ 1", "w ~ 1"], {"model": 6, "priors": {"K": dist.InverseGamma(2, 1)}}, "InverseWishart"),
        (["z ~ 1", "w ~ 1"], {"priors": {"K": [[1, 2], [2, 1]]}}, "positive definite"),
    ],
)
def test_bad_input(field, formula, options, message):
    with pytest.raises(ValueError, match=message):
        jg.regression.fit(formula, field, progress=False, **options)


def test_too_few_and_too_many_sites(field):
    with pytest.raises(ValueError, match=r"Too few sites.*at least 5, and has 4"):
        jg.regression.fit("z ~ u", field[:4])
    large = pd.DataFrame(np.random.default_rng(0).random((500_000, 3)), columns=["x", "y", "z"])
    with pytest.raises(ValueError, match=r"500,000 observations are too many.*GB"):
        jg.regression.fit("z ~ 1", large, neighbors="all")


def test_a_posterior_that_is_piled_against_a_default_bound_is_named(meuse):
    """A trend that the formula lacks looks like a range far beyond the sites."""
    data = meuse.assign(v=meuse["x"] / 1000 + 0.1 * np.random.default_rng(0).normal(size=len(meuse)))
    for sampler in ("auto", "laplace"):
        with pytest.warns(jg.JaxgeoWarning, match=r"phi is piled against a bound of its default prior.*LogUniform"):
            narrow = jg.regression.fit("v ~ 1", data, correlation="exponential", sampler=sampler)
    wide = jg.regression.fit("v ~ 1", data, priors={"phi": dist.LogUniform(3e-6, 0.03)})
    assert wide.summary().loc["phi", "q500"] < narrow.summary().loc["phi", "q025"]
    assert narrow.summary()[["ess", "rhat"]].isna().all(axis=None) and "rhat" not in repr(narrow)
    assert narrow.effective_range()["rhat"].isna().all() and "say nothing" in narrow.idata.posterior.attrs["note"]
