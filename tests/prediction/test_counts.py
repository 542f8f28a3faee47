"""The distribution of a new count against sums over a fine grid, and the scores of probabilities."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn import metrics

import jaxgeo as jg
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.data.responses import ResponseLikelihood
from jaxgeo.prediction.predictive.distributions import Normals
from jaxgeo.prediction.predictive.new_values import NewValues
from tests.likelihoods.test_measurements import FAMILIES

SCALES = [Scale("count")]


@pytest.mark.parametrize("family", FAMILIES)
def test_new_counts(family, x64):
    means, sds, sizes = np.array([-2, 0.5, -1, -3]), np.array([1.2, 0.02, 0.6, 0.3]), np.array([1.0, 30, 60, 2000])
    own, etas = FAMILIES[family]._at({"dispersion": 0.2}), Normals.of(means[:, None], sds[:, None] ** 2)
    found = NewValues(etas.ask, families=[own], link=ResponseLikelihood(own).link(""), sizes=sizes)
    counts, scores, observed = np.arange(1500), np.linspace(-7, 7, 281), np.array([1, 20, 3, 120])
    eta, size = (means[:, None] + sds[:, None] * scores)[..., None], sizes[:, None, None]
    given = {
        "binomial": stats.binom(size.astype(int), expit(eta)),
        "poisson": stats.poisson(size * np.exp(eta)),
        "negative_binomial": stats.nbinom(5, 5 / (5 + size * np.exp(eta))),
    }[family]
    masses = np.einsum("j,ijk->ik", stats.norm.pdf(scores) * 0.05, given.pmf(counts))
    below, mean, rows = masses.cumsum(axis=1), masses @ counts, np.arange(4)
    np.testing.assert_allclose(
        np.squeeze(found.moments(SCALES)), [mean, np.sqrt(masses @ counts**2 - mean**2)], rtol=1e-3
    )
    np.testing.assert_allclose(found.cdf(np.array([0, 18.5, 100]), SCALES)[:, 0], below[:, [0, 18, 100]], atol=2e-4)
    levels = np.array([0.025, 0.5, 0.975])
    np.testing.assert_array_equal(found.quantile(levels, SCALES)[:, 0], (below[..., None] < levels).sum(axis=1))
    scored = {name: x[:, 0] for name, x in found.scores(observed[:, None] * 1.0, SCALES).items()}
    np.testing.assert_allclose(scored["log_score"], -np.log(masses[rows, observed]), atol=1e-4)
    np.testing.assert_allclose(scored["crps"], ((below - (counts >= observed[:, None])) ** 2).sum(axis=1), rtol=5e-3)
    assert (below[rows, observed - 1] - 2e-4 < scored["pit"]).all()
    assert (scored["pit"] < below[rows, observed] + 2e-4).all()


def test_scores_of_probabilities_against_scikit_learn():
    random = np.random.default_rng(0)
    probability, trials = random.uniform(0.1, 0.9, 50).round(1), random.integers(1, 5, 50)
    table = pd.DataFrame({"observed": random.binomial(trials, probability), "prediction": trials * probability})
    found = jg.scores(table.assign(probability=probability, trials=trials, log_score=1.0))
    outcomes = np.concatenate([np.arange(n) < k for n, k in zip(trials, table["observed"], strict=True)])
    assert found["auc"] == pytest.approx(metrics.roc_auc_score(outcomes, probability.repeat(trials)))
    assert found["brier"] == pytest.approx(metrics.brier_score_loss(outcomes, probability.repeat(trials)))
    single = pd.DataFrame({"prediction": probability.repeat(trials)})
    single.attrs["quantity"] = "probability"
    assert jg.scores(single, outcomes)["log_score"] == pytest.approx(metrics.log_loss(outcomes, single["prediction"]))
    with pytest.raises(ValueError, match="observed holds counts"):
        jg.scores(single, outcomes * 2)
