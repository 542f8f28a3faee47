"""What a model of counts refuses, and the way out that it names."""

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxgeo as jg


@pytest.fixture
def survey(field):
    random = np.random.default_rng(0)
    return field.assign(n=10.0, k=random.binomial(10, 0.3, 40) * 1.0, seen=random.binomial(1, 0.5, 40))


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("k", -1, {"family": "poisson"}, "k is negative in row 7"),
        ("k", 0.35, {"family": "poisson"}, "not a whole number in row 7.*exposure="),
        ("k", 11, {"family": "binomial", "trials": "n"}, r"more successes than trials in row 7 \(11 of 10\)"),
        ("k", 2, {"family": "binomial"}, "Name the column of trials"),
        ("n", 0, {"family": "negative_binomial", "exposure": "n"}, "the exposure, is zero or negative in row 7"),
        ("n", 10.5, {"family": "binomial", "trials": "n"}, "not whole numbers in row 7"),
        ("n", np.nan, {"family": "binomial", "trials": "n"}, "'n'.*row 7"),
        ("n", 10, {"family": "binomial", "trials": "tested"}, "tested"),
        ("n", 10, {"family": "poisson", "trials": "n"}, "use exposure"),
        ("n", 10, {"exposure": "n"}, "exposure goes with family"),
        ("n", 10, {"family": "poisson", "exposure": -1}, "one positive number"),
        ("n", 10, {"family": "gama"}, "Did you mean 'gamma'"),
        ("n", -1, {"family": "poisson", "error_variance": "n"}, "variance 'n' is negative in row 7"),
        ("n", 10, {"family": "poisson", "model": 3}, "give tau2 a prior"),
        ("n", 10, {"family": "poisson", "sampler": "nuts", "neighbors": 10}, "neighbors='all'"),
    ],
)
def test_bad_input(survey, column, value, options, message):
    survey.loc[7, column] = value
    with pytest.raises(ValueError, match=message):
        jg.regression.fit("k ~ u", survey, **options)


def test_data_that_set_no_limit_to_the_coefficients(survey):
    cases = {
        "zero in every row": ("seen ~ u", survey.assign(seen=0), "poisson"),
        "a success in every trial": ("seen ~ u", survey.assign(seen=True), "binomial"),
        "separates seen perfectly: u": ("seen ~ u", survey.assign(seen=survey["u"] > 0.2), "binomial"),
        r"separates k perfectly: soil\[.*sand": (
            "k ~ soil",
            survey.assign(k=survey["k"] * (survey["soil"] != "sand")),
            "poisson",
        ),
    }
    for message, (formula, table, family) in cases.items():
        with pytest.raises(ValueError, match=f"{message}.*give the coefficients a prior"):
            jg.regression.fit(formula, table, family=family)
        with pytest.raises(jg.JaxgeoWarning, match=f"{message}.*only the prior limits"):
            jg.regression.fit(formula, table, family=family, priors={"beta": dist.Normal(0, 2)})


def test_labels(survey):
    with pytest.raises(ValueError, match=r"'clay', 'loam', 'sand'.*exactly two"):
        jg.regression.fit("soil ~ u", survey, family="binomial")
    with pytest.raises(ValueError, match=r"only 'no' and 'yes'.*family='binomial'"):
        jg.kriging.fit("seen ~ u", survey.assign(seen=np.where(survey["seen"], "yes", "no")))


@pytest.mark.parametrize("method", [jg.regression, jg.kriging])
def test_a_normal_model_of_presence_points_to_family(survey, method):
    with pytest.raises(jg.JaxgeoWarning, match=r"only 0 and 1.*family='binomial'"):
        method.fit("seen ~ u", survey)
