"""Radial basis functions and their tuning."""

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from scipy.interpolate import RBFInterpolator

import jaxgeo as jg
from jaxgeo.rbf.kernels import KERNELS

EXACT = {
    "M": lambda d, e: mpmath.sqrt(e**2 + d**2),
    "IM": lambda d, e: 1 / mpmath.sqrt(e**2 + d**2),
    "ST": lambda d, e: mpmath.log(e * d / 2) + mpmath.besselk(0, e * d) + mpmath.euler,
    "CRS": lambda d, e: mpmath.log((e * d / 2) ** 2) + mpmath.e1((e * d / 2) ** 2) + mpmath.euler,
    "TPS": lambda d, e: (e * d) ** 2 * mpmath.log(e * d),
    "EXPON": lambda d, e: mpmath.exp(-e * d),
    "GAU": lambda d, e: mpmath.exp(-e * d**2),
    "TRI": lambda d, e: mpmath.sin(e * d),
}


@pytest.mark.parametrize("code", EXACT)
def test_kernels_are_accurate_down_to_zero(x64, code):
    distances, function = np.geomspace(1e-9, 200, 80), jax.jit(lambda d, eta: jg.rbf.kernel(code, d, eta))
    with mpmath.workdps(50):
        exact = [float(EXACT[code](mpmath.mpf(d), mpmath.mpf(0.5))) for d in distances]
    np.testing.assert_allclose(function(distances, 0.5), exact, rtol=1e-12, atol=1e-300)
    assert np.isfinite(jax.value_and_grad(function, (0, 1))(0.0, 0.5)[1]).all()


def test_the_papers_kernel_value(x64):
    assert jg.rbf.kernel("thin plate spline", 105**0.5, 0.5) == pytest.approx(42.88812, abs=5e-6)


@pytest.mark.unoptimised
@pytest.mark.parametrize("neighbors", [None, 12])
@pytest.mark.parametrize(
    ("trend", "ours", "scipys"),
    [
        ("x + y", {"kernel": "TPS", "eta": 1, "rho": 0.3}, {"kernel": "thin_plate_spline", "smoothing": 0.3}),
        ("1", {"kernel": "M", "eta": 1, "rho": -0.1}, {"kernel": "multiquadric", "epsilon": 1, "smoothing": 0.1}),
        ("1", {"kernel": "gaussian", "eta": 1, "rho": 0}, {"kernel": "gaussian", "epsilon": 1}),
    ],
)
def test_against_scipy(field, neighbors, trend, ours, scipys):
    fit, grid = jg.rbf.fit(f"z ~ {trend}", field, neighbors=neighbors, **ours), jg.grid(field, step=1.3)
    result = fit.predict(grid)
    cells = np.stack(np.meshgrid(grid.x, grid.y), axis=-1)
    expected = RBFInterpolator(field[["x", "y"]], field["z"], neighbors, **scipys)(cells.reshape(-1, 2))
    assert list(result) == ["prediction"] and result["prediction"].dims == ("y", "x")
    np.testing.assert_allclose(result["prediction"], expected.reshape(cells.shape[:2]), rtol=1e-8)
    np.testing.assert_allclose(fit.weights(grid).values @ field["z"].to_numpy(), result["prediction"])
    table = fit.cross_validate()
    rest = field.drop(7)
    alone = RBFInterpolator(rest[["x", "y"]], rest["z"], neighbors, **scipys)(field.loc[[7], ["x", "y"]])
    assert table.loc[7, "prediction"] == pytest.approx(alone[0])
    assert fit.rmspe().item() == pytest.approx(jg.scores(table)["rmspe"])


def test_the_error_is_differentiable(x64, field):
    function = jax.jit(lambda *arguments: jg.rbf.leave_one_out("CRS", *arguments))
    arguments = (2.0, -0.1, field[["x", "y"]].to_numpy()[:10], field["z"].to_numpy()[:10])
    check_grads(function, arguments, order=1, modes=["rev"], eps=1e-6)


@pytest.fixture(scope="module")
def tuned(field):
    return jg.rbf.fit("z ~ u", field, kernel=list(KERNELS))


def test_all_kernels_are_compared_on_the_smoothing_side(tuned):
    table = tuned.comparison
    assert set(table.index) == set(KERNELS) and tuned.kernel == table["rmspe"].idxmin()
    assert all(KERNELS[name].sign * rho >= 0 for name, rho in table["rho"].items())
    assert jg.scores(tuned.cross_validate())["rmspe"] == pytest.approx(table["rmspe"].min())
    for along in ("eta", "rho", "both"):
        assert tuned.plot_error(along).axes[0].get_xlabel() == ("ρ" if along == "rho" else "η")


def test_tuning_is_the_same_in_any_units(tuned, field):
    moved = field.assign(x=field["x"] * 1e4 + 5e6, y=field["y"] * 1e4, z=field["z"] / 100)
    other = jg.rbf.fit("z ~ u", moved, kernel=list(KERNELS))
    np.testing.assert_allclose(
        100 * other.comparison["rmspe"][list(KERNELS)], tuned.comparison["rmspe"][list(KERNELS)], rtol=1e-4
    )


def test_the_default_compares_the_rough_definite_kernels(field):
    assert set(jg.rbf.fit("z ~ u", field).comparison.index) == {"exponential", "tension_spline", "multiquadric"}


def test_one_parameter_and_bounds(field):
    fit = jg.rbf.fit("z ~ u", field, kernel="EXPON", rho=0)
    assert fit.rho == 0 and fit.rmspe() <= fit.rmspe(eta=np.geomspace(1e-3, 30, 300)).min() + 1e-10
    fit = jg.rbf.fit("z ~ u", field, kernel="EXPON", eta=(5, 6), rho=(0.5, 1))
    assert fit.eta == pytest.approx(5) and 0.5 <= fit.rho <= 1
    assert jg.rbf.fit("z ~ u", field, kernel="M", eta=2.0).eta == 2


@pytest.mark.parametrize("neighbors", [None, 30])
def test_singular_systems_name_the_cause(field, neighbors):
    with pytest.raises(ValueError, match=r"too near singular.*larger eta"):
        jg.rbf.fit("z ~ 1", field, kernel="GAU", eta=1e-4, rho=0, neighbors=neighbors).predict(field)
    with pytest.raises(ValueError, match="repeated in rows 3, 3"):
        jg.rbf.fit("z ~ 1", field.iloc[[*range(40), 3]].assign(z=[*field["z"], 5]), rho=0, neighbors=neighbors)


def test_repeated_sites_are_smoothed(field):
    data = field.copy()
    data.loc[0, ["x", "y"]] = data.loc[1, ["x", "y"]]
    assert jg.rbf.fit("z ~ u", data, kernel="TPS").rho > 0


def test_collinear_neighbourhoods():
    line = {"x": [0, 1, 2, 3, 4, 50], "y": [0, 0, 0, 0, 0, 50], "z": [1, 2, 3, 4, 5, 6]}
    fit = jg.rbf.fit("z ~ x + y", line, kernel="TPS", eta=1, rho=0, neighbors=4)
    with pytest.warns(jg.JaxgeoWarning, match="1 of 2 places .* collinear"):
        np.testing.assert_allclose(fit.predict({"x": [1.5, 1.5], "y": [0, 1]})["prediction"], [2.5, np.nan])


def test_geospts_results(shared):
    preci, croatia = (pd.read_csv(shared / "data" / name) for name in ("preci.csv", "croatia_january.csv"))
    reference = pd.read_csv(shared / "reference/preci_rbf_loo.csv")
    for (kernel, eta, rho, trend), rows in reference.groupby(["kernel", "eta", "rho", "trend"]):
        table = jg.rbf.fit(f"prec ~ {trend}", preci, kernel=kernel, eta=eta, rho=rho, neighbors=9).cross_validate()
        np.testing.assert_allclose(
            table["prediction"], rows["predicted"], rtol=1e-4 if kernel in ("ST", "CRS") else 1e-9
        )
    table = jg.rbf.fit("prec ~ 1", preci, kernel="M", eta=0.2589, rho=0, neighbors=9).cross_validate()
    assert jg.scores(table)["rmspe"] == pytest.approx(7.691789, abs=5e-7)
    fit = jg.rbf.fit("temp ~ 1", croatia, kernel="M", eta=1e-5, rho=0, neighbors=10)
    assert jg.scores(fit.cross_validate())["rmspe"] == pytest.approx(1.23022, abs=5e-6)
    cells = pd.read_csv(shared / "reference/croatia_rbf_map.csv")
    np.testing.assert_allclose(fit.predict(cells)["prediction"], cells["predicted"], rtol=1e-9)


@pytest.mark.study(but="preci")
@pytest.mark.parametrize(
    ("file", "formula", "neighbors"), [("preci", "prec ~ 1", 9), ("croatia_january", "temp ~ 1", 10)]
)
def test_the_tuner_is_no_worse_than_a_dense_grid(shared, file, formula, neighbors):
    data = pd.read_csv(shared / "data" / f"{file}.csv")
    for name, entry in KERNELS.items():
        fit = jg.rbf.fit(formula, data, kernel=name, neighbors=neighbors)
        lengths = np.geomspace(fit.sample.spacing / 5, 10 * fit.sample.diameter, 60)
        rhos = entry.sign * np.append(0, np.geomspace(1e-8, 1e6, 29))
        assert fit.rmspe() <= fit.rmspe(lengths**entry.power, rhos).min() * (1 + 1e-7), name


@pytest.mark.study
def test_the_score_to_be_expected_does_not_flatter_a_fit_to_noise():
    random, tuned, expected, true = np.random.default_rng(0), [], [], []
    for _ in range(25):
        table = pd.DataFrame(random.normal(size=(215, 3)), columns=["x", "y", "z"])
        fit = jg.rbf.fit("z ~ 1", table[:15])
        tuned.append(fit.rmspe().item())
        expected.append(fit.expected)
        true.append(jg.scores(fit.predict(table[15:]), table["z"][15:])["rmspe"])
    assert np.mean(tuned) < np.mean(expected) == pytest.approx(np.mean(true), rel=0.1)
