"""Predictions in original units."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats
from scipy.special import expit, ndtri

import jaxgeo as jg
from jaxgeo.covariance import Exponential, Nugget
from jaxgeo.data.response_scales import scales_of
from jaxgeo.data.sample import Sample

NEW = pd.DataFrame({"x": [9.0, 2, 5], "y": [1.0, 4, 3], "u": [0.0, 1, -1]})
# Each left side, and its inverse.
SIDES = {
    "log(c)": np.exp,
    "log10(c + 2)": lambda y: 10**y - 2,
    "log1p(c)": np.expm1,
    "-log2(c / 3)": lambda y: 3 * 2**-y,
    "sqrt(c)": lambda y: np.maximum(y, 0) ** 2,
    "cbrt(c - 4)": lambda y: y**3 + 4,
    "I((c ** 0.25 - 1) / 0.25)": lambda y: np.maximum(1 + y / 4, 0) ** 4,
    "c ** 2": lambda y: np.maximum(y, 0) ** 0.5,
    "I(5 - 2 * c)": lambda y: (5 - y) / 2,
    "arcsinh(c)": np.sinh,
    "log(p / (1 - p))": expit,
    "arcsin(sqrt(p))": lambda y: np.sin(np.clip(y, 0, np.pi / 2)) ** 2,
}


@pytest.fixture(scope="module")
def data(field):
    return field.assign(c=np.exp(field["z"] / 2 - 1.5), p=expit(field["w"] + 2))


def kriged(side, data):
    variance = Sample.of(f"{side} ~ 1", data, ("x", "y")).values.var()
    return jg.kriging.fit(f"{side} ~ u", data, covariance=Exponential(variance / 2, 2) + Nugget(variance / 8))


@pytest.mark.parametrize("side", SIDES)
def test_the_original_scale_agrees_with_quadrature(side, data):
    fit, back = kriged(side, data), SIDES[side]
    plain, result = fit.predict(NEW), fit.predict(NEW, 0.9, scale="original")
    assert list(result) == ["prediction", "median", "sd", "lower", "upper"]
    for index, (centre, sd) in enumerate(zip(plain["prediction"].values, plain["sd"].values, strict=True)):
        mean, square = (
            stats.norm(centre, sd).expect(lambda y, k=k: back(y) ** k, lb=centre - 12 * sd, ub=centre + 12 * sd)
            for k in (1, 2)
        )
        ends = np.sort(back(centre + sd * ndtri([0.05, 0.5, 0.95])))
        np.testing.assert_allclose(
            result.isel(site=index).to_dataarray(),
            [mean, ends[1], (square - mean**2) ** 0.5, *ends[::2]],
            rtol=1e-4,
            atol=1e-9,
        )
    medians = result["median"].values
    np.testing.assert_allclose(
        np.diagonal(fit.exceedance(NEW, medians + 1e-12, scale="original"))[medians > 0], 0.5, atol=1e-6
    )
    np.testing.assert_allclose(fit.quantile(NEW, 0.95, scale="original"), result["upper"])
    column = data["p" if "p " in side or "(p)" in side else "c"]
    np.testing.assert_allclose(fit.predict(data, scale="original")["prediction"], column, rtol=1e-9)


@pytest.mark.parametrize(
    "side", ["scale(log(c))", "1 / c", "I(-(c + 1) ** -2)", "center(2 ** p)", "tanh(p)", "(-c) ** 3"]
)
def test_steps_lead_there_and_back(side, data):
    sample = Sample.of(f"{side} ~ 1", data, ("x", "y"))
    (scale,) = scales_of(sample, "original")
    np.testing.assert_allclose(scale.forward(data[scale.name].to_numpy()), sample.values[:, 0], atol=1e-12)
    np.testing.assert_allclose(scale.back(sample.values[:, 0]), data[scale.name], rtol=1e-9)


@pytest.mark.parametrize(
    "side, cause",
    [
        ("log(c / p)", "several columns"),
        ("u ** 2", "not monotone"),
        ("floor(c)", "no inverse"),
        ("I(c * log(c))", "more than once"),
    ],
)
def test_what_cannot_be_undone_is_named(side, cause, data):
    with pytest.raises(ValueError, match=f"cannot undo.*{cause}"):
        jg.kriging.fit(f"{side} ~ 1", data, covariance=Exponential(1, 2)).predict(NEW, scale="original")


def test_a_mean_that_does_not_exist_is_reported(data):
    with pytest.warns(jg.JaxgeoWarning, match="mean is infinite"):
        result = kriged("1 / c", data).predict(NEW[:1], scale="original")
    assert np.isinf(result["prediction"]).all() and np.isfinite(result["median"]).all()


def test_probabilities_outside_the_domain(data):
    np.testing.assert_array_equal(kriged("log(c)", data).exceedance(NEW, [-1, 0], scale="original"), 1)
    fit = kriged("sqrt(c)", data)
    np.testing.assert_allclose(fit.cdf(NEW, [-1, 0], scale="original"), np.c_[np.zeros(3), fit.cdf(NEW, 0)])


@pytest.mark.study
def test_regression_agrees_with_its_own_draws(data):
    fit = jg.regression.fit(["log(c) ~ u", "sqrt(p) ~ 1"], data, seed=1)
    draws = fit.simulate(NEW, 20_000)
    draws = np.stack([np.exp(draws[:, 0]), np.maximum(draws[:, 1], 0) ** 2], axis=1)
    result = fit.predict(NEW, scale="original")
    assert list(result["response"]) == ["c", "p"]
    np.testing.assert_allclose(result["prediction"], draws.mean(axis=0), rtol=0.02)
    np.testing.assert_allclose(result["sd"], draws.std(axis=0), rtol=0.05)
    np.testing.assert_allclose(
        fit.exceedance(NEW, [0.5, 3], scale="original"), (draws[..., None] > [0.5, 3]).mean(axis=0), atol=0.012
    )


@pytest.mark.parametrize(
    "method, side", [("kriging", "log(c)"), ("kriging", "-sqrt(c)"), ("regression", "log(c)"), ("btg", "c")]
)
def test_the_crps_is_the_integral_that_defines_it(method, side, data):
    fit = getattr(jg, method).fit(f"{side} ~ u", data[4:], **{"lambda_range": (0, 1)} if method == "btg" else {})
    table, z = fit.validate(data[:4], scale="original"), np.geomspace(1e-4, 500, 6000)
    below, observed = fit.cdf(data[:4], z, scale="original").values, data["c"].to_numpy()[:4]
    np.testing.assert_allclose(
        table["crps"], integrate.trapezoid((below - (z >= observed[:, None])) ** 2, z), rtol=0.01
    )
    np.testing.assert_allclose(table["pit"], np.diagonal(fit.cdf(data[:4], observed, scale="original")), atol=1e-3)
    assert jg.scores(fit.predict(data[:4], scale="original"), observed)["crps"] == pytest.approx(
        table["crps"].mean(), rel=0.05
    )


def test_probabilities_stream_like_predictions(data, tmp_path):
    pytest.importorskip("dask")
    fit, grid = kriged("log(c)", data), jg.grid(data, 0.5)
    grid = grid.assign(u=(grid["x"] * grid["y"] / 60).where(grid["x"] > 3))
    lazy = fit.exceedance(grid.chunk(x=5), [2, 4], scale="original")
    assert lazy.chunks and lazy.dims == ("y", "x", "z")
    xr.testing.assert_allclose(lazy.compute(), eager := fit.exceedance(grid, [2, 4], scale="original"))
    fit.predict_to(tmp_path / "map.nc", grid, scale="original", exceed=[4], quantiles=[0.1])
    written = xr.load_dataset(tmp_path / "map.nc")
    np.testing.assert_allclose(written["exceedance_4"], eager[..., 1])
    np.testing.assert_allclose(written["quantile_0.1"], fit.quantile(grid, 0.1, scale="original"))
