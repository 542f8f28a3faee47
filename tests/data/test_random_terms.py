"""How a formula's random terms are read, what they learn from a table, and how faults in them are reported."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxgeo as jg
from jaxgeo.data.formulas.parsing import ParsedFormula
from jaxgeo.data.formulas.smooths import Harmonics, Spline
from jaxgeo.data.formulas.term_inputs import TimeSteps
from jaxgeo.files.opening import open_sample
from tests.terms import survey

DATA = survey(80).assign(z=np.sin(np.arange(80.0)), one="all", row=np.arange(80), three=np.arange(80) % 3, zero=0.0)


def sample(trend, table=DATA):
    return open_sample(f"z ~ {trend}", table, ("x", "y"), takes_terms=True)


@pytest.mark.parametrize(
    ("trend", "fixed", "random"),
    [
        ("(1|g)", ["1"], ["(1 | g)"]),
        ("a + (a | g) - 1", ["a"], ["(1 | g)", "(a | g)"]),
        ("(1 + a + log(b) || g) + b", ["1", "b"], ["(1 | g)", "(a | g)", "(log(b) | g)"]),
        ("0 + (0 + a | g) + (b - 1 | g)", [], ["(a | g)", "(b | g)"]),
        ("(1 | g/h)", ["1"], ["(1 | g)", "(1 | g:h)"]),
        ("(a + b):c + s(log( a ), k = 5)", ["1", "a:c", "b:c"], ["s(log(a))"]),
        ("I((a > 0) | (b > 0)) + walk(t, a)", ["1", "I((a > 0) | (b > 0))"], ["walk(t, a)"]),
        ("spatial(by = t, dynamics = 'ar1') + spatial(a, by=g:h)", ["1"], ["spatial(by=t)", "spatial(a, by=g:h)"]),
        ("s + walk + s(spatial)", ["1", "s", "walk"], ["s(spatial)"]),
    ],
)
def test_random_terms_are_taken_out_of_the_trend(trend, fixed, random):
    parsed = ParsedFormula.of(f"z ~ {trend}", [])
    assert (list(map(str, parsed.terms)), [term.label for term in parsed.random]) == (fixed, random)


@pytest.mark.parametrize(
    ("trend", "message"),
    [
        ("(1 | one)", r"\(1 \| one\) has only one level, 'all'"),
        ("spatial(by=one)", r"spatial\(by=one\) has only one level"),
        ("walk(zero)", r"walk\(zero\) has only one time"),
        ("s(three)", r"s\(three\) needs at least 4 distinct values, and its covariate has 3"),
        ("s(year, k=9)", r"s\(year\) has k=9, but only 6"),
        ("s(vessel)", r"s\(vessel\).*needs numbers"),
        ("spatial(zero)", r"spatial\(zero\) is constant"),
        ("(0 + zero | vessel)", r"\(zero \| vessel\) is zero in every row"),
        ("(1 | row)", r"\(1 \| row\) has a level for each row, and so cannot be told from the nugget"),
        ("vessel + (1 | vessel)", r"\(1 \| vessel\) cannot be told from the trend"),
        ("C(haul) + (1 | haul)", r"\(1 \| haul\) cannot be told from the trend"),
        ("C(year) + walk(year)", r"walk\(year\) cannot be told from the trend"),
        ("u + s(u)", r"collinear terms: Intercept, u, s\(u\):linear"),
        ("(1 | vessel) + (1 | vessel:one)", r"\(1 \| vessel\) and \(1 \| vessel:one\) cannot be told apart"),
        ("spatial(u) + spatial(2 * u)", r"spatial\(u\) and spatial\(2 \* u\) cannot be told apart"),
        ("(1 | vessel) + (u | vessel)", r"has the variance sigma2\[vessel\]"),
        ("u:s(day)", r"crosses or subtracts s\(day\)"),
        ("(s(day) + u):x", r"crosses or subtracts s\(day\)"),
        ("u - (1 | vessel)", "crosses or subtracts"),
        ("log(s(day))", "It is a term by itself"),
        ("s(x, y)", "A smooth has one covariate"),
        ("s(day, by=vessel)", "It takes no by="),
        ("s(day, k=2.5)", "k must be a whole number"),
        ("spatial()", "The main field needs no term"),
        ("spatial(by=year, dynamics='ar2')", "dynamics is one of"),
        ("(1 | log(u))", "A group is a column"),
        ("(u * x | vessel)", r"inside I\(\)"),
        ("(1 | ship)", "no column 'ship'"),
        ("s(log(u))", r"log\(u\) is not finite in"),
        ("s(__import__('os'))", "formulas do not allow"),
        ("(open('f') | vessel)", "formulas do not allow"),
    ],
)
def test_a_fault_names_its_term(trend, message):
    with pytest.raises(ValueError, match=message):
        jg.kriging.fit(f"z ~ {trend}", DATA)


@given(st.lists(st.sampled_from([*"()|+-:/,=1", "0", "s(", "walk(", "spatial(", "by", "k", "u", "'ar1'"]), max_size=9))
def test_any_text_is_read_or_refused(words):
    try:
        parsed = ParsedFormula.of("z ~ " + " ".join(words), ["u"])
    except ValueError as error:
        assert "formula" in str(error) or "term" in str(error)
    else:
        assert all(term.covariates for term in parsed.random)


@pytest.mark.parametrize("method", [jg.btg.fit, jg.rbf.fit, jg.variogram.estimate])
def test_other_methods_say_which_take_them(method):
    with pytest.raises(ValueError, match=r"s\(u\) is a random term, which only jg.kriging.fit and jg.regression.fit"):
        method("z ~ s(u)", DATA)


def test_a_level_is_found_however_it_is_written():
    own = sample("(1 | year)")
    written = pd.DataFrame({"year": ["2002", 2002.0, "new", "other", "new"], "x": 0.0, "y": 0.0})
    columns, marks = own.design_at(written)[:, 1:], own.sites_at(written)[:, -2:]
    assert columns.argmax(axis=1)[:2].tolist() == [1, 1] and not columns[2:].any()
    assert marks[:, 0].tolist() == [0, 0, 1, 1, 1] and marks[2, 1] == marks[4, 1] != marks[3, 1]


@pytest.mark.parametrize(
    ("times", "step"), [([2003, 2004, 2005, 2007, 2009, 2011], 1), ([0, 31, 59, 90, 120], 30.5), ([0, 0.5, 1.5], 0.5)]
)
def test_the_time_step(times, step):
    assert TimeSteps.of(np.array(times, float)).step == step


def test_dates_are_times_even_as_text():
    dated = DATA.assign(date=pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * (DATA["year"] - 2001), "D"))
    for table in (dated, dated.astype({"date": str})):
        np.testing.assert_allclose(sample("walk(date)", table).design, sample("walk(year)").design, atol=1e-12)


def test_a_walk_brings_its_level_if_the_trend_lacks_it():
    assert sample("u + walk(year, u)").terms == ["Intercept", "u"]
    assert sample("0 + walk(year) + walk(year, u)").terms == ["walk(year):level", "walk(year, u):level"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cyclic", [False, True])
def test_the_penalty_of_a_smooth_is_its_squared_curvature(seed, cyclic):
    x = np.random.default_rng(seed).gamma(3, size=60 + 300 * seed)
    basis = Harmonics.of(x, 10, 20.0) if cyclic else Spline.of(x, 10)
    grid = np.linspace(0, 20, 20_001) if cyclic else np.linspace(x.min(), x.max(), 20_001)
    bends = np.diff(basis(grid), 2, axis=0)
    energy = bends.T @ bends
    np.testing.assert_allclose(energy / energy[0, 0], np.eye(len(energy)), atol=2e-3)
    np.testing.assert_allclose([basis(x).mean(axis=0).sum(), (basis(x) ** 2).mean(axis=0).sum()], [0, 1], atol=1e-9)


def test_a_smooth_keeps_its_value_beyond_the_data_and_says_so():
    own, last = sample("s(day)"), DATA["day"].max()
    with pytest.warns(jg.JaxgeoWarning, match=r"1 of 2 places lie far beyond the values that s\(day\)"):
        design = own.design_at(pd.DataFrame({"day": [last, 2 * last]}))
    np.testing.assert_array_equal(design[0], design[1])


def test_the_period_of_a_cyclic_smooth():
    months = DATA.assign(month=np.arange(80) % 12 + 1, date=pd.date_range("2020-01-01", periods=80, freq="9D"))
    with pytest.warns(jg.JaxgeoWarning, match=r"s\(month\) has no period, so 12 is taken"):
        guessed = sample("s(month, bs='cc')", months)
    np.testing.assert_array_equal(guessed.design, sample("s(month, period=12)", months).design)
    np.testing.assert_allclose(guessed.design_at(months.eval("month = month + 24")), guessed.design, atol=1e-12)
    np.testing.assert_array_equal(*(sample(f"s(date, {own})", months).design for own in ("bs='cc'", "period=365.25")))
