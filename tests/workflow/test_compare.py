"""Comparing several fits on the same folds."""

import numpy as np
import pytest
from scipy import stats

import jaxgeo as jg
from jaxgeo.covariance import Coregional, Exponential, Nugget


@pytest.fixture(scope="module")
def fits(meuse):
    return {
        "log": jg.kriging.fit("log(zinc) ~ sqrt(dist)", meuse),
        "plain": jg.kriging.fit("zinc ~ 1", meuse),
        "rbf": jg.rbf.fit("zinc ~ 1", meuse, kernel="EXPON", eta=1e-3, rho=0.05),
    }


def test_fits_with_other_transforms_are_scored_in_the_columns_own_units(fits):
    table = jg.compare(fits, 5)
    own = {name: fit.cross_validate(5, scale="original") for name, fit in fits.items()}
    np.testing.assert_allclose(table["rmspe"], [jg.scores(x)["rmspe"] for x in own.values()])
    gaps, other = own["plain"]["crps"] - own["log"]["crps"], "plain"
    if gaps.mean() < 0:
        gaps, other = -gaps, "log"
    np.testing.assert_allclose(table.loc[other, ["crps_diff", "crps_diff_se"]], [gaps.mean(), stats.sem(gaps)])
    assert table["rmspe_diff"].min() == 0 and np.isnan(table.loc["rbf", "crps"])


def test_the_standard_error_of_a_difference_of_roots_is_the_bootstraps(fits):
    squares = np.array([fit.cross_validate(scale="original")["residual"] ** 2 for fit in fits.values()])
    table, picks = jg.compare(fits), np.random.default_rng(0).integers(155, size=(4000, 155))
    roots = np.sqrt(squares[:, picks].mean(axis=2))
    np.testing.assert_allclose(table["rmspe_diff_se"], (roots - roots[table["rmspe"].argmin()]).std(axis=1), rtol=0.1)


def test_refitting_is_fitting_each_fold_by_hand(fits, meuse, tmp_path):
    labels = meuse.index % 2
    table = fits["log"].cross_validate(labels, refit=True)
    by_hand = jg.kriging.fit("log(zinc) ~ sqrt(dist)", meuse[labels == 1]).predict(meuse[labels == 0])
    np.testing.assert_allclose(table["prediction"][labels == 0], by_hand["prediction"], rtol=1e-6)
    assert jg.compare({"a": fits["log"]}, labels, refit=True)["rmspe"].item() == jg.scores(table)["rmspe"]
    fits["log"].save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="cannot be repeated"):
        jg.load(tmp_path / "fit.nc").cross_validate(2, refit=True)


def test_fits_that_cannot_be_compared(fits, meuse):
    model = Exponential(1, 300) + Nugget(0.1)
    for formula, rows, message in (("zinc ~ 1", 100, "different rows"), ("lead ~ 1", 155, "different values")):
        with pytest.raises(ValueError, match=message):
            jg.compare(fits | {"other": jg.kriging.fit(formula, meuse[:rows], covariance=model)})


def test_krigings_likelihood_and_standard_errors(fits, meuse, x64):
    fit, design = fits["log"], np.c_[np.ones(155), np.sqrt(meuse["dist"])]
    matrix, summary = np.asarray(fit.covariance(meuse[["x", "y"]].to_numpy(dtype=float))), fit.summary()
    expected = stats.multivariate_normal(design @ summary["value"][-2:], matrix).logpdf(np.log(meuse["zinc"]))
    assert fit.log_likelihood == pytest.approx(expected) and fit.aic == pytest.approx(10 - 2 * expected)
    np.testing.assert_allclose(
        summary["se"][-2:] ** 2, np.diag(np.linalg.inv(design.T @ np.linalg.solve(matrix, design)))
    )


@pytest.mark.parametrize("options", [{"folds": 4}, {}, {"leave_out": "value"}])
def test_several_responses_are_scored_one_by_one(field, options):
    data = field.assign(w=field["w"].mask(field.index % 7 == 0))
    noise = Coregional(0.2 * np.eye(2), Nugget(1))
    models = {
        "tied": Coregional([[1, -1], [-1, 2]], Exponential(1, 2)),
        "apart": Coregional(np.eye(2), Exponential(1, 2)),
    }
    fits = {name: jg.kriging.fit(["z ~ u", "w ~ 1"], data, covariance=own + noise) for name, own in models.items()}
    table = jg.compare(fits, **options)
    assert list(table.index) == [("z", "tied"), ("z", "apart"), ("w", "tied"), ("w", "apart")]
    for name, fit in fits.items():
        own = jg.scores(fit.cross_validate(**options))
        np.testing.assert_allclose(table["crps"][:, name], own.xs("crps", level="score"))
    alone = jg.kriging.fit("z ~ u", data, covariance=Exponential(1, 2) + Nugget(0.2))
    shared = jg.compare(fits | {"alone": alone}, **options)
    assert list(shared.index.unique("response")) == ["z"]
    np.testing.assert_allclose(shared.loc[("z", "alone")], shared.loc[("z", "apart")], atol=1e-9)
    fewer = jg.kriging.fit("w ~ 1", data.dropna(), covariance=Exponential(1, 2) + Nugget(0.2))
    shared = jg.compare({"fewer": fewer} | fits, **options)
    assert list(shared.index.unique("response")) == ["w"]
    np.testing.assert_allclose(shared.loc[("w", "fewer")], shared.loc[("w", "apart")], atol=1e-9)
