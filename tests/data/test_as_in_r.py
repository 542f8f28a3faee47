"""Formulas as users of R write them."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import jaxgeo as jg
from jaxgeo.data.responses import ResponseLikelihood
from jaxgeo.data.sample import Sample
from jaxgeo.prediction.locations import PredictionLocations

MODEL = jg.covariance.Exponential(1, 2) + jg.covariance.Nugget(0.1)


def design(right, table):
    return Sample.of(f"z ~ {right}", table, ("x", "y")).design


def assert_same_span(ours, right):
    assert ours.shape[1] == np.linalg.matrix_rank(ours) == np.linalg.matrix_rank(right)
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, right)[0], right, atol=1e-9)


@pytest.mark.parametrize("right", ["u + u**2", "u^2", "1/u", "u*u", "u:u", "u - w", "w + log(x)**3", "-u + w", "u/u"])
def test_an_operator_with_no_effect_is_named(field, right):
    with pytest.warns(jg.JaxgeoWarning, match=r"has no effect.*I\(\)"):
        jg.check(f"z ~ {right}", field)


@pytest.mark.parametrize(
    "right", ["(u + w)**2", "u * w - u:w", "soil / u", "u - 1", "0 + u", "2:u", "I(u**2)", "(1 + u):w", "u * (u + w)"]
)
def test_operators_that_act_are_not(field, right):
    assert design(right, field).shape[1] >= 1


def test_in_nests_with_no_main_effect(field):
    by_soil = pd.get_dummies(field["soil"]).to_numpy() * field[["u"]].to_numpy()
    assert_same_span(design("u %in% soil", field), np.c_[np.ones(40), by_soil])
    assert_same_span(design("0 + (u + w) %in% (x + y)", field), field[["u", "w"]].mul(field.x * field.y, axis=0).values)
    assert_same_span(design("0 + x * u %in% w", field), np.c_[field.x, field.u * field.w, field.x * field.u * field.w])


def test_in_tests_membership_inside_a_term(field):
    wanted = field["soil"].isin(["clay", "sand"])
    for term in ("I(soil %in% c('clay', 'sand'))", "I(soil %in% ['sand', 'clay', 'peat'])"):
        sample = Sample.of(f"z ~ 0 + {term}", field, ("x", "y"))
        np.testing.assert_array_equal(sample.design[:, 0], wanted)
        assert sample.terms == [term]
    np.testing.assert_array_equal(design("0 + I(floor(x) %in% c(1, 2))", field)[:, 0], field.x.between(1, 3))
    np.testing.assert_array_equal(
        design("0 + I(u * (soil %in% 'clay'))", field)[:, 0], field.u * (field.soil == "clay")
    )
    with pytest.raises(ValueError, match="Put brackets"):
        design("I(u * soil %in% 'clay')", field)


def test_conditions_add_up(field):
    count = 1 * (field.u > 0) + (field.w > -2) + (field.x > 5)
    assert count.max() == 3
    np.testing.assert_array_equal(design("0 + I((u > 0) + (w > -2) + (x > 5))", field)[:, 0], count)


@pytest.mark.parametrize("right", ["cr(u, df=4)", "cr(u, 4) - 1", "cr(u, df=3, constraints='center')"])
def test_a_natural_spline_beside_an_intercept(field, right):
    knots = np.quantile(field.u, np.linspace(0, 1, 4))
    assert_same_span(design(right, field), CubicSpline(knots, np.eye(4), bc_type="natural")(field.u))


def test_several_splines_and_categories_are_estimable(field):
    fit = jg.kriging.fit("z ~ cr(u, df=4) + cr(w, df=3) + soil + soil:cr(w, df=3)", field, covariance=MODEL)
    assert len(fit.sample.terms) == 1 + 3 + 2 + 2 + 4
    np.testing.assert_allclose(PredictionLocations.of(field[:1], fit.sample).design, fit.sample.design[:1], atol=1e-13)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("cbind(z, w) ~ u", "family='binomial' and trials=.*list of formulas"),
        ("z ~ .", "Write the covariates out"),
        ("z ~ factor(soil)", "Use C in"),
        ("z ~ ns(u, df=3)", r"Use cr\("),
        ("z ~ ifelse(u > 0, 1, 0)", "Use where"),
        ("z ~ u | soil", r"\(1 \| group\) or C\(group\)"),
        ("z ~ I(u^2)", r"a power is \*\*"),
        ("z ~ u / 2", r"inside I\("),
        ("z ~ days(u)", "needs dates, and has numbers"),
        ("z ~ u:offset(w)", "term by itself"),
        ("z ~ u - offset(w)", "term by itself"),
        ("z ~ log(offset(x))", "term by itself"),
        ("z ~ offset(soil)", "one number a row"),
        ("z ~ offset(log(u))", "not finite in rows"),
    ],
)
def test_other_habits_point_to_our_way(field, formula, remedy):
    with pytest.raises(ValueError, match=remedy):
        jg.check(formula, field)


def test_the_constants_and_lists_of_r(field):
    np.testing.assert_allclose(design("0 + poly(u, 2, raw=TRUE)", field), np.c_[field.u, field.u**2])
    np.testing.assert_allclose(design("0 + sin(pi * x)", field)[:, 0], np.sin(np.pi * field.x))
    np.testing.assert_array_equal(design("bs(u, knots=c(0, 0.5))", field), design("bs(u, knots=[0, 0.5])", field))


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_a_share_times_its_trials_is_a_count(field, precision):
    trials = np.resize([7, 25, 49, 100, 1234], 40)
    successes = np.random.default_rng(0).binomial(trials, 0.4)
    table = field.assign(n=trials, p=(successes / trials).astype(precision), rounded=(successes / trials).round(4))
    assert (table.p.astype(float) * trials != successes).any()
    counting = ResponseLikelihood(jg.likelihoods.Binomial(), "n")
    for left in ("I(p * n)", "round(rounded * n)"):
        sample = Sample.of(f"{left} ~ 1", table, ("x", "y"), counting=counting)
        np.testing.assert_array_equal(sample.values[:, 0], successes)
    with pytest.raises(ValueError, match=r"not a whole number.*round\(p \* n\)"):
        Sample.of("I(rounded * n) ~ 1", table, ("x", "y"), counting=counting)


def test_the_nugget_alone_is_least_squares(field):
    design = np.c_[np.ones(40), field.u]
    beta, (squares,), *_ = np.linalg.lstsq(design, field.z)
    fit = jg.kriging.fit("z ~ u", field, covariance="nugget")
    np.testing.assert_allclose(fit.summary()["value"], [squares / 38, *beta])
    known = jg.kriging.fit("z ~ u", field.assign(v=0.1), covariance="nugget", error_variance="v")
    assert known.covariance.nugget == pytest.approx(squares / 38 - 0.1, rel=0.01)
    baseline = jg.regression.fit("z ~ u", field, covariance="nugget")
    assert set(baseline.draws) == {"beta", "tau2"}
    np.testing.assert_allclose(baseline.predict(field)["prediction"], design @ beta)
