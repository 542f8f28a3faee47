"""The projection pursuit multivariate transform."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from scipy import special, stats
from scipy.spatial.distance import cdist

import jaxgeo as jg

METALS = ["Cd", "Co", "Cr", "Cu", "Ni", "Pb", "Zn"]


def synthetic(kind, count=600, seed=0):
    random = np.random.default_rng(seed)
    a, b, c = random.normal(size=(3, count))
    columns = {
        "non-linear": [a, a**2 + 0.3 * b, np.sin(2 * a) + 0.3 * c],
        "heteroscedastic": [np.exp(a), np.exp(0.7 * a) * b, c * abs(b)],
        "constrained": 100 * random.dirichlet([1, 2, 1, 0.5], count).T[:3],
    }
    return pd.DataFrame(dict(zip("abc", columns[kind], strict=True)))


def henze_zirkler(table):
    """The p-value of Henze and Zirkler's (1990) test of multivariate normality."""
    n, k = table.shape
    white = np.linalg.solve(np.linalg.cholesky(table.cov(ddof=0)), (table - table.mean()).T).T
    b = ((2 * k + 1) * n / 4) ** (2 / (k + 4)) / 2
    statistic = np.exp(-b / 2 * cdist(white, white, "sqeuclidean")).sum() / n + n * (1 + 2 * b) ** (-k / 2)
    statistic -= 2 * (1 + b) ** (-k / 2) * np.exp(-b / (2 + 2 * b) * (white**2).sum(axis=1)).sum()
    a, w = 1 + 2 * b, (1 + b) * (1 + 3 * b)
    mean = 1 - a ** (-k / 2) * (1 + k * b / a + k * (k + 2) * b**2 / (2 * a**2))
    variance = 2 * (1 + 4 * b) ** (-k / 2) + 2 * a**-k * (1 + 2 * k * b**2 / a**2 + 3 * k * (k + 2) * b**4 / (4 * a**4))
    variance -= 4 * w ** (-k / 2) * (1 + 3 * k * b**2 / (2 * w) + k * (k + 2) * b**4 / (2 * w**2))
    spread = np.log1p(variance / mean**2)
    return stats.norm.sf(np.log(statistic), np.log(mean) - spread / 2, np.sqrt(spread))


@pytest.fixture(scope="module")
def fit():
    return jg.ppmt.fit(synthetic("non-linear"))


def test_the_index_is_friedmans(x64):
    data, direction = synthetic("non-linear").to_numpy(), np.array([0.6, 0, 0.8])
    r = 2 * stats.norm.cdf(data @ direction) - 1
    exact = sum((2 * j + 1) / 2 * special.eval_legendre(j, r).mean() ** 2 for j in range(1, 9))
    assert jg.ppmt.index(3 * direction, data) == pytest.approx(exact)


def test_the_search_finds_the_greatest_index(fit, x64):
    sphered = (fit.normal_scores(synthetic("non-linear")).to_numpy() - fit.tables.mean) @ fit.tables.sphering
    np.testing.assert_allclose(np.cov(sphered.T, ddof=0), np.eye(3), atol=1e-12)
    np.testing.assert_allclose(fit.tables.sphering, fit.tables.sphering.T)
    tried = jax.jit(jax.vmap(jg.ppmt.index, (0, None)))(np.random.default_rng(0).normal(size=(3000, 3)), sphered)
    assert fit.history[0] == pytest.approx(float(tried.max()), rel=0.02)


@pytest.mark.parametrize("kind", ["jura", "non-linear", "heteroscedastic", "constrained"])
def test_the_factors_are_gaussian_and_the_round_trip_exact(kind):
    table = jg.datasets.jura()[METALS] if kind == "jura" else synthetic(kind)
    fit = jg.ppmt.fit(table)
    factors = fit.transform(table)
    assert fit.history.iloc[-1] < 0.05 and henze_zirkler(factors) > 0.05 > henze_zirkler(fit.normal_scores(table))
    np.testing.assert_allclose(factors.cov(), np.eye(table.shape[1]), atol=0.15)
    pd.testing.assert_frame_equal(fit.inverse(factors), table, rtol=0, atol=1e-8)
    pd.testing.assert_frame_equal(fit.inverse(factors, "nearest"), table, rtol=0, atol=1e-8)


def test_new_data_and_tails(fit):
    new = synthetic("non-linear", seed=1) * 1.5
    np.testing.assert_allclose(fit.inverse(fit.transform(new)), new, atol=1e-8)
    normals = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 3)), columns=list("abc"))
    for method in ("steps", "nearest"):
        drawn = fit.inverse(normals, method)
        assert (drawn["b"] - drawn["a"] ** 2).abs().median() == pytest.approx(0.3 * 0.674, rel=0.25)
    table = synthetic("constrained")
    extreme = jg.ppmt.fit(table, iterations=3, limits={"a": (0, 100)}).inverse(4 * normals)
    assert extreme.min().min() >= 0 and table["a"].max() < extreme["a"].max() <= 100 < extreme["b"].max()


def test_spikes_are_broken_reproducibly():
    table = synthetic("heteroscedastic").clip(lower=0.5).round(1)
    fit = jg.ppmt.fit(table, iterations=15)
    factors, scores = fit.transform(table), fit.normal_scores(table)
    assert not factors.duplicated().any() and all(stats.kstest(scores[name], "norm").pvalue > 0.01 for name in table)
    np.testing.assert_allclose(fit.inverse(factors), table, atol=1e-8, rtol=0)
    np.testing.assert_allclose(jg.ppmt.fit(table * 1000, iterations=15).transform(table * 1000), factors, atol=1e-6)
    assert not jg.ppmt.fit(table, iterations=15, seed=1).normal_scores(table).equals(scores)
    distinct = table.drop_duplicates()[::-1]
    np.testing.assert_allclose(fit.transform(distinct), factors.loc[distinct.index])


def test_the_inverse_is_differentiable(fit, x64):
    points = np.random.default_rng(0).normal(size=(4, 3))
    np.testing.assert_allclose(jg.ppmt.forward(fit.tables, jg.ppmt.backward(fit.tables, points)), points, atol=1e-9)
    check_grads(lambda x: jg.ppmt.backward(fit.tables, x), (points,), order=1, eps=1e-8, rtol=1e-3, atol=1e-3)


def test_declustering_finds_the_true_mean():
    sample = jg.datasets.walker_sample()
    for options in ({}, {"value": "V"}):
        weights = jg.ppmt.decluster(sample, **options)
        assert np.average(sample["V"], weights=weights) == pytest.approx(278, abs=25)  # the plain mean is 435
    fit = jg.ppmt.fit(sample, ["V"], weights=weights, iterations=0)
    drawn = fit.inverse({"V": stats.norm.ppf((np.arange(5000) + 0.5) / 5000)})
    assert drawn["V"].mean() == pytest.approx(np.average(sample["V"], weights=weights), rel=0.01)


@pytest.mark.parametrize(("closed", "logratio"), [(False, "alr"), (True, "ilr")])
def test_compositions_keep_their_sum(closed, logratio):
    table = synthetic("constrained")
    table = table.assign(d=100 - table.sum(axis=1)) if closed else table
    fit = jg.ppmt.fit(table, total=100, logratio=logratio, iterations=5)
    np.testing.assert_allclose(fit.inverse(fit.transform(table)), table, atol=1e-8)
    drawn = fit.inverse(np.random.default_rng(0).normal(0, 1.5, (2000, 3)))
    assert (drawn > 0).all().all() and (
        np.allclose(drawn.sum(axis=1), 100) if closed else (drawn.sum(axis=1) < 100).all()
    )


def test_the_gibbs_sampler_keeps_the_relations_and_reaches_further():
    table = synthetic("non-linear")
    extra = jg.ppmt.gibbs(table, 5000)
    assert extra["a"].max() > table["a"].max() and all(stats.ks_2samp(extra[c], table[c]).pvalue > 0.01 for c in table)
    assert (extra["b"] - extra["a"] ** 2).abs().median() < 0.3
    fit = jg.ppmt.fit(table, extra=extra)
    mapped = fit.transform(fit.values)
    assert len(mapped) == 5600 and henze_zirkler(mapped[::4]) > 0.01


def test_unusable_rows_keep_their_place():
    table = synthetic("non-linear")
    table.loc[5, "b"], table.loc[9, "c"] = np.nan, -99
    with pytest.warns(jg.JaxgeoWarning) as caught:
        factors = jg.ppmt.fit(table, trim=(-50, 50), iterations=2).transform(table)
    assert "row 5" in str(caught[0].message) and "trimming limits" in str(caught[1].message)
    assert list(factors.index[factors.isna().any(axis=1)]) == [5, 9]


def test_bad_columns_are_named():
    table = synthetic("constrained")
    for data, options, message in [
        (table.assign(b=2.0), {}, "b is constant"),
        (table.assign(d=table["a"] - table["c"]), {}, "a, c, d are perfectly dependent"),
        (table.assign(d=np.log(table["b"])), {}, "b, d are perfectly dependent"),
        (table[:6], {}, "too few for a, b, c"),
        (table.assign(c=table["c"].mask(table.index == 4, 0)), {"total": 100}, "c is zero or negative in row 4"),
        (table, {"total": 90}, "must add up to 90"),
        (table.assign(rock="granite"), {}, "'rock' must hold numbers"),
        (table, {"weights": -np.ones(600)}, "weight is not a positive number"),
    ]:
        with pytest.raises(ValueError, match=message):
            jg.ppmt.fit(data, **options)


def test_diagnostics(fit):
    assert 0 < fit.distortion() < 0.7 and len(fit.summary()) == len(fit.history) - 1
    assert [len(figure.axes) for figure in (fit.plot(), fit.plot_scatter(), fit.plot_distortion())] == [1, 8, 2]


def test_without_ties_the_map_is_invertible_at_tied_values(x64):
    table = synthetic("non-linear").round(1)
    tables, rows = jg.ppmt.fit(table, iterations=3).tables.without_ties(), table.to_numpy()[:50]
    factors = jg.ppmt.forward(tables, rows)
    np.testing.assert_allclose(jg.ppmt.backward(tables, factors), rows, atol=1e-9)
    for function, points in ((jg.ppmt.forward, rows), (jg.ppmt.backward, factors)):
        slopes = jax.vmap(jax.jacfwd(lambda row, function=function: function(tables, row[None])[0]))(points)
        assert np.abs(np.linalg.det(slopes)).min() > 1e-4
