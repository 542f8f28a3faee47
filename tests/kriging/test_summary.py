"""The standard errors and the tests of a kriging fit, against the closed forms of linear models and simulated truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Nugget
from tests import terms
from tests.surveys import drawn

pytestmark = pytest.mark.unoptimised


def squares(values, columns):
    return np.linalg.lstsq(np.column_stack(columns).astype(float), values)[1][0]


def test_with_a_pure_nugget_they_are_those_of_least_squares(field):
    fit = jg.kriging.fit("z ~ u + soil", field, covariance="nugget")
    whole = squares(field["z"], [field["u"], pd.get_dummies(field["soil"])])
    statistic = (squares(field["z"], [field["u"], np.ones(40)]) - whole) / 2 / (whole / 36)
    np.testing.assert_allclose(fit.anova().loc["soil"], [2, 36, statistic, stats.f.sf(statistic, 2, 36)], rtol=1e-3)
    table = fit.summary()
    assert table.loc["nugget", "se"] == pytest.approx(whole / 36 * np.sqrt(2 / 36), rel=1e-3)
    np.testing.assert_allclose(table.filter(like="soil", axis=0)[["term_df", "term_F"]], [[2, statistic]] * 2)


def test_a_treatment_of_whole_groups_is_tested_against_the_groups():
    random = np.random.default_rng(0)
    data = terms.survey(72).assign(plot=np.arange(72) % 9, treatment=np.arange(72) % 3)
    data["z"] = random.normal(size=9)[data["plot"]] + random.normal(size=72)
    test = jg.kriging.fit("z ~ C(treatment) + (1 | plot)", data, covariance="nugget").anova().loc["C(treatment)"]
    means = data.groupby("plot")["z"].mean().to_numpy()
    expected = stats.f_oneway(means[::3], means[1::3], means[2::3])
    np.testing.assert_allclose(test, [2, 6, expected.statistic, expected.pvalue], rtol=2e-3)


def test_what_was_not_estimated_has_no_error(field):
    given = jg.kriging.fit("z ~ u", field, covariance=Exponential(1, 2) + Nugget(0.1))
    assert given.summary()["se"].isna().tolist() == [True] * 3 + [False] * 2
    row = given.summary().loc["beta[u]"]
    assert row["term_p"] == pytest.approx(2 * stats.norm.sf(abs(row["value"] / row["se"])), rel=1e-3)
    with pytest.raises(ValueError, match="nothing to test"):
        jg.kriging.fit("z ~ 1", field, covariance=given.covariance, mean=5).anova()


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::jaxgeo.JaxgeoWarning")
def test_errors_and_tests_hold_on_simulated_fields():
    data = terms.survey(190)
    matrix = terms.covariance(["(1 | haul)"], data, data) + terms.NUGGET * np.eye(190)
    covered, rejected = [], []
    for values in drawn(matrix, count=200).T:
        fit = jg.kriging.fit("z ~ x + vessel + s(day) + (1 | haul)", data.assign(z=values), progress=False)
        rows = fit.summary().loc[["nugget", "sigma2[haul]"]]
        covered.append(np.abs(np.log(rows["value"] / [terms.NUGGET, 0.7])) < 1.96 * rows["se"] / rows["value"])
        rejected.append(fit.anova()["p"][1:] < 0.05)
    assert (np.mean(covered, axis=0) > 0.89).all() and (np.mean(rejected, axis=0) < 0.1).all()
