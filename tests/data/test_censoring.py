"""Reading censored values, and the messages for values that a family cannot give."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxgeo as jg
from jaxgeo.data.responses import ResponseLikelihood
from jaxgeo.files.opening import open_sample

INF, NAN = np.inf, np.nan
SITES = pd.DataFrame(np.random.default_rng(0).uniform(0, 9, (6, 2)), columns=["x", "y"])


def sample(formula, family="gaussian", censored=(), missing="raise", **columns):
    counting = ResponseLikelihood.of(family, None, None)
    return open_sample(formula, SITES.assign(**columns), ("x", "y"), missing, counting=counting, censored=censored)


def test_limits_as_a_laboratory_writes_them():
    found = sample("z ~ 1", z=["<0.5", " ≤ 1e-1", "2.5", ">20", "1-5", 7])
    limits = [[-INF, 0.5], [-INF, 0.1], [NAN, NAN], [20, INF], [1, 5], [NAN, NAN]]
    np.testing.assert_allclose(found.limits, limits)
    np.testing.assert_allclose(found.values[[2, 5], 0], [2.5, 7])
    assert "2 below a limit and 1 above a limit and 1 between two limits" in str(found)


@pytest.mark.parametrize(
    "marks",
    [
        [True, False, True, False, False, False],
        [1, 0, 1, 0, 0, 0],
        ["left", "exact", "Left", "exact", "exact", "exact"],
        ["<", "", "ND", None, " ", NAN],
    ],
)
def test_a_column_of_marks(marks):
    found = sample("log10(z) ~ 1", censored=("m",), z=[1, 2, 100, 4, 5, 6], m=marks)
    np.testing.assert_allclose(found.limits[[0, 2]], [[-INF, 0], [-INF, 2]])
    assert np.isnan(found.limits[[1, 3, 4, 5]]).all()


def test_two_columns_of_bounds():
    bounds = {"low": [NAN, 1, 2, 3, -INF, NAN], "high": [1, 4, NAN, 3, 2, NAN]}
    found = sample("z ~ 1", censored=("low", "high"), z=[NAN] * 5 + [8], **bounds)
    np.testing.assert_allclose(found.limits, [[-INF, 1], [1, 4], [2, INF], [NAN, NAN], [-INF, 2], [NAN, NAN]])
    np.testing.assert_allclose(found.values[[3, 5], 0], [3, 8])


def test_limits_pass_through_any_monotone_left_side():
    z = ["<4", "0-9", ">16", "1-4", 2, 3]
    np.testing.assert_allclose(sample("sqrt(z) ~ 1", z=z).limits[:4], [[-INF, 2], [-INF, 3], [4, INF], [1, 2]])
    falling = [[1 / 4, INF], [1 / 9, INF], [-INF, 1 / 16], [1 / 4, 1]]
    np.testing.assert_allclose(sample("I(1 / z) ~ 1", z=z).limits[:4], falling)
    with pytest.raises(ValueError, match="cannot be carried through"):
        sample("abs(z) ~ 1", z=z)


def test_limits_of_counts_are_exact_about_their_ends():
    found = sample("z ~ 1", "poisson", z=["<5", "<=5", ">5", ">=5", "2-4", "0"])
    np.testing.assert_allclose(found.limits[:5], [[-INF, 4], [-INF, 5], [5, INF], [4, INF], [1, 4]])


def test_incomplete_rows_are_dropped_with_their_limits():
    with pytest.warns(jg.JaxgeoWarning, match="1 of 6 rows are left out"):
        found = sample("z ~ 1", missing="drop", z=[None, "<1", 2, 3, ">4", 5])
    np.testing.assert_allclose(found.take([0, 3]).limits, [[-INF, 1], [4, INF]])


def test_a_sheet_with_decimal_commas(tmp_path):
    (file := tmp_path / "sheet.csv").write_text("x;y;z\n1;2;<0,5\n2;3;1,25\n3;1;\n4;4;≥ 1.000,5\n", encoding="utf-8")
    assert jg.read_table(file)["z"].fillna("").tolist() == ["<0.5", "1.25", "", "≥1000.5"]


def test_bad_marks_and_limits():
    z, no_cdf = [1.0, 2, 3, 4, 5, 6], jg.likelihoods.Custom(lambda eta: dist.VonMises(eta, 2.0))
    for options, message in [
        ({"censored": ("m",), "z": z, "m": ["left"] * 5 + ["lft"]}, "'lft' in row 5. Mark"),
        ({"censored": ("m",), "z": z, "m": [True, False, None, True, True, True]}, "None in row 2"),
        ({"censored": ("mark",), "z": z, "marks": True}, "Did you mean 'marks'"),
        ({"z": [*z[1:], "5-2"]}, "between its limits in row 5"),
        ({"z": ["<1", *z[2:], "ND"]}, "'ND' in row 5. That looks like a censored value.*missing with na_values"),
        ({"family": "beta", "z": [0.1, 0.2, 0.3, 0.4, 0.5, ">1"]}, "row 5"),
        ({"family": "binomial", "z": [0, 1, 0, 1, 0, ">1"]}, "greatest possible value in row 5"),
        ({"family": "delta_gamma", "z": ["<1", 0, *z[2:]]}, "row 0 leave that open. Use family='tweedie'"),
        ({"family": no_cdf, "z": ["<1", 0, 0, 1, 1, 2]}, "has no cdf"),
    ]:
        with pytest.raises(ValueError, match=message):
            sample("z ~ 1", **options)
    for options, message in [
        ({"censored": SITES["x"] > 1}, "name of a column"),
        ({"priors": {"tau2": 0}}, "need a nugget"),
        ({"model": 2}, "take model 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            jg.regression.fit("z ~ 1", SITES.assign(z=["<1", *z[1:]]), **options)
    with pytest.raises(ValueError, match="beyond its limit in every row"):
        jg.regression.fit("z ~ 1", SITES.assign(z=z, m=True), censored="m")
    with pytest.raises(ValueError, match="fitted alone"):
        jg.regression.fit(["z ~ 1", "x ~ 1"], SITES.assign(z=z, m=True), censored="m")


@pytest.mark.parametrize("method", ["kriging", "btg", "rbf"])
def test_other_methods_point_to_regression(method):
    with pytest.raises(ValueError, match=r"'<0.5' in row 0\. .* use jg.regression.fit"):
        getattr(jg, method).fit("z ~ 1", SITES.assign(z=["<0.5", 1, 2, 3, 4, 5]))


@pytest.mark.parametrize(
    ("family", "last", "message"),
    [
        ("gamma", 0, "zero in row 5.*'tweedie' or 'delta_gamma'"),
        ("lognormal", 0, "zero in row 5.*'delta_lognormal'"),
        ("tweedie", -1, "negative in row 5.*'student_t'"),
        ("delta_gamma", -1, "negative in row 5"),
        ("delta_lognormal", 1, "never zero. Use family='lognormal'"),
        ("beta", 35, "not a share between 0 and 1 in row 5.*Divide percentages"),
        ("beta", 1, "exactly 0 or 1 in row 5.*'beta_binomial'"),
        ("zero_inflated_poisson", 1, "not a whole number in rows 0, .*'tweedie'"),
    ],
)
def test_values_outside_the_support(family, last, message):
    with pytest.raises(ValueError, match=message):
        jg.regression.fit("z ~ 1", SITES.assign(z=[0.1, 0.2, 0.3, 0.4, 0.5, last]), family=family)


def test_a_normal_fit_of_heaped_values_points_to_the_remedy(meuse):
    model = jg.covariance.Exponential(1, 300) + jg.covariance.Nugget(0.1)
    for values, message in [((meuse["zinc"] - 300).clip(0), "tweedie"), (meuse["zinc"].clip(upper=600), "censored=")]:
        with pytest.warns(jg.JaxgeoWarning, match=f"are heaped at its .*{message}"):
            jg.regression.prepare("log1p(z) ~ 1", meuse.assign(z=values), covariance=model)


def test_the_two_parts_of_a_delta_model():
    columns = {"z": [0, 2, 0, 3, ">9", 1], "u": [1, 2, 3, 4, 5, 7.0]}
    found = sample("z ~ offset(log(u)) + center(u)", "delta_gamma", **columns)
    assert found.presence.formulas[0].text == "I(z > 0) ~ center(u)" and found.presence.limits is None
    np.testing.assert_allclose(found.offset[:, 0], np.log(columns["u"]))
    np.testing.assert_allclose(found.positive.limits[2], [9, INF])
    sites, design = found.in_parts(found.sites, found.design)[1]
    np.testing.assert_allclose(sites[[1, 3, 4, 5]], found.positive.sites)
    np.testing.assert_allclose(design[:, 1], np.array(columns["u"]) - 4.5)
    assert sample(["z ~ 1", "z ~ u"], "delta_gamma", **columns).design.shape == (6, 3)
    with pytest.raises(ValueError, match="same left side"):
        sample(["u ~ 1", "z ~ u"], "delta_gamma", **columns)
