"""Against spBayes and the paper. benchmarks/regression_accuracy.py does the same for the slower samplers."""

import numpy as np
import pytest

import jaxgeo as jg
from benchmarks import cases
from benchmarks.regression_accuracy import quantile_errors

pytestmark = pytest.mark.usefixtures("shared")


@pytest.mark.study(but="bartlett")
@pytest.mark.parametrize("case", ["bartlett", "fbc07"])
def test_posterior_matches_spbayes(case):
    fit = jg.regression.fit(**cases.regression(case), progress=False)
    assert np.abs(quantile_errors(fit, case)).max() < 4
    if case == "fbc07":
        assert fit.dic().loc["marginalised", "DIC"] == pytest.approx(957.195, abs=2)


def test_dic_of_model_1():
    arguments = cases.regression("fbc07") | {"priors": cases.paper_priors(1)}
    dic = jg.regression.fit(**arguments, model=1, progress=False).dic()
    assert dic["DIC"].to_dict() == {"marginalised": pytest.approx(993.013, abs=2)}


@pytest.mark.parametrize("case", ["gambia", "rongelap"])
def test_posterior_of_counts(case):
    fit = jg.regression.fit(**cases.counts(case), target_ess=4000, progress=False)
    assert np.abs(quantile_errors(fit, case)).max() < 4
