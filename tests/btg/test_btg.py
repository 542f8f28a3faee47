"""BTG against brute-force integration, closed forms and the reference results."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.test_util import check_grads
from scipy import special, stats
from scipy.spatial.distance import cdist

import jaxgeo as jg
from jaxgeo.btg.families import CORRELATIONS
from jaxgeo.core.numerics.student_t import Student

NEW = pd.DataFrame({"x": [2.0, 7.5, 12.0], "y": [1.0, 4.0, 8.0], "u": [0.0, 1.0, -1.0]})


@pytest.fixture(scope="module")
def skewed(field):
    return field.assign(z=np.exp((field["z"] - field["u"]) / 2))


@pytest.fixture(scope="module")
def fit(skewed):
    return jg.btg.fit("z ~ 1", skewed, lambda_range=(0, 2), draws=1024)


@pytest.mark.parametrize("dof", [1, 2, 3, 7, 16, 99, 10**6])
def test_students_distribution(x64, dof):
    t = np.concatenate([np.sinh(np.linspace(-12, 12, 4001)), [-np.inf, np.inf]])
    np.testing.assert_allclose(Student.of(dof).cdf(t), stats.t.cdf(t, dof), atol=1e-10, rtol=0)
    np.testing.assert_allclose(Student.of(dof).density(t), stats.t.pdf(t, dof), atol=1e-9)


def test_transforms_are_smooth_through_zero(x64):
    z, powers = np.geomspace(1e-3, 1e3, 13)[:, None], np.array([-3, -1e-9, 0, 1e-14, 1e-3, 0.5, 2, 3])
    np.testing.assert_allclose(jg.btg.box_cox(z, powers), special.boxcox(z, powers), rtol=1e-13, atol=1e-15)
    assert jax.grad(jg.btg.box_cox, 1)(5.0, 0.0) == pytest.approx(np.log(5) ** 2 / 2)
    signed = np.linspace(-3, 3, 13)
    for power in (-1.0, 0.0, 0.7, 2.0):
        np.testing.assert_allclose(jg.btg.yeo_johnson(signed, power), stats.yeojohnson(signed, power))


def test_the_papers_correlations(x64):
    d, theta = np.array([0.1, 0.5, 2.0]), jnp.array([0.6, 1.3])
    h = d / 0.6
    expected = {
        "powered_exponential": 0.6 ** (d**1.3),
        "matern": h**1.3 * special.kv(1.3, h) / (2**0.3 * special.gamma(1.3)),
        "rational_quadratic": (1 + h**2) ** -1.3,
        "spherical": np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0),
    }
    for name, function in CORRELATIONS.items():
        np.testing.assert_allclose(function(jnp.asarray(d), theta), expected[name], rtol=1e-10)


def brute_force(data, theta1, powers):
    """Weights, locations and scales at NEW from the formulas, with θ₂ = 1 and distances as they are."""
    sites, z, n = data[["x", "y"]].to_numpy(), data["z"].to_numpy(), len(data)
    g, parts = special.boxcox(z[:, None], powers), []
    for theta in theta1:
        inverse, cross = np.linalg.inv(theta ** cdist(sites, sites)), theta ** cdist(NEW[["x", "y"]], sites)
        residual = g - (beta := inverse.sum(axis=0) @ g / inverse.sum())
        q = (residual * (inverse @ residual)).sum(axis=0)
        log_weight = (np.linalg.slogdet(inverse)[1] - np.log(inverse.sum()) - (n - 1) * np.log(q)) / 2
        log_weight += (1 - 1 / n) * (powers - 1) * np.log(z).sum()
        variance = 1 - (cross @ inverse * cross).sum(axis=1) + (1 - cross @ inverse.sum(axis=1)) ** 2 / inverse.sum()
        parts.append((log_weight, beta + cross @ inverse @ residual, np.sqrt(np.outer(variance, q / (n - 1)))))
    log_weights, location, scale = map(np.array, zip(*parts, strict=True))
    return special.softmax(log_weights), location, scale


def test_against_brute_force_integration(skewed):
    fit = jg.btg.fit("z ~ 1", skewed, priors={"theta2": 1}, distance_unit=1)
    theta1, powers = (np.arange(300) + 0.5) / 300, (np.arange(200) + 0.5) * 0.03 - 3
    weights, location, scale = brute_force(skewed, theta1, powers)
    for z in (6.0, 15.0):
        t = (special.boxcox(z, powers) - location) / scale
        np.testing.assert_allclose(fit.cdf(NEW, z), (weights[:, None] * stats.t.cdf(t, 39)).sum(axis=(0, 2)), atol=3e-4)
        density = (weights[:, None] * stats.t.pdf(t, 39) * z ** (powers - 1) / scale).sum(axis=(0, 2))
        np.testing.assert_allclose(fit.density(NEW, z), density, atol=1e-4)
    means = fit.summary()["mean"]
    assert means["lambda"] == pytest.approx(weights.sum(axis=0) @ powers, abs=2e-3)
    assert means["theta1"] == pytest.approx(weights.sum(axis=1) @ theta1, abs=2e-3)
    row, column = np.unravel_index(weights.argmax(), weights.shape)
    np.testing.assert_allclose(fit.estimate(), [powers[column], theta1[row]], atol=0.02)


def test_fixed_parameters_reduce_to_universal_kriging(field, x64):
    fixed = {"theta1": np.exp(-0.5), "theta2": 1}
    fit = jg.btg.fit("z ~ u", field, lambda_range=1, priors=fixed, distance_unit=1, nugget=0.2, order=1)
    model = jg.covariance.Exponential(0.8, 2) + jg.covariance.Nugget(0.2)
    kriged, result = jg.kriging.fit("z ~ u + x + y", field, covariance=model).predict(NEW), fit.predict(NEW)
    np.testing.assert_allclose(result["prediction"], kriged["prediction"], rtol=1e-8)
    white = np.linalg.solve(
        np.linalg.cholesky(model(field[["x", "y"]].to_numpy())), field.assign(one=1)[["one", "u", "x", "y", "z"]]
    )
    spread = np.sqrt(np.linalg.lstsq(white[:, :4], white[:, 4])[1] / 36)
    np.testing.assert_allclose(
        result["upper"] - result["prediction"], stats.t.ppf(0.975, 36) * spread * kriged["sd"], rtol=1e-6
    )


def test_quantiles_intervals_and_densities_agree(fit):
    quantiles, result = fit.quantile(NEW, [0.025, 0.5, 0.975]), fit.predict(NEW)
    assert quantiles.dims == ("site", "probability") and list(result) == ["prediction", "uncertainty", "lower", "upper"]
    np.testing.assert_allclose(result[["lower", "prediction", "upper"]].to_dataarray().T, quantiles)
    np.testing.assert_allclose(fit.cdf(NEW, quantiles[0].values)[0], [0.025, 0.5, 0.975], atol=1e-7)
    np.testing.assert_allclose(fit.predict(NEW, 0.5)["uncertainty"], (result["upper"] - result["lower"]) / 4)
    density = fit.density(NEW)
    ends = fit.exceedance(NEW, [2, 30])
    np.testing.assert_allclose(
        fit.density(NEW, np.linspace(2, 30, 1000)).integrate("z"), ends[:, 0] - ends[:, 1], atol=1e-4
    )
    error = fit.density_error(NEW)
    assert (error > 0).all() and (error < 0.01 * density.max("z")).all()
    assert len(fit.plot_density(NEW).axes[0].lines) == 6 and len(fit.plot_posterior().axes) == 3


def test_symmetric_intervals_stay_symmetric_when_cut(skewed):
    options = {"lambda_range": (0, 2), "interval": "symmetric"}
    fit = jg.btg.fit("z ~ 1", skewed, **options)
    median, _, lower, upper = fit.predict(NEW[:1]).to_dataarray().values[:, 0]
    assert upper - median == pytest.approx(median - lower)
    assert np.diff(fit.cdf(NEW[:1], [lower, upper])[0]) == pytest.approx(0.95, abs=1e-6)
    cut = jg.btg.fit("z ~ 1", skewed, z_range=(1e-3, median + 1), **options).predict(NEW[:1])
    np.testing.assert_allclose([cut["lower"], cut["upper"]], [[median - 1], [median + 1]])


@pytest.mark.filterwarnings("ignore:All the places lie far outside")
def test_mass_beyond_the_transforms_range_is_never_nan(skewed):
    far = {"x": [100.0], "y": [100.0]}
    low, high = (
        jg.btg.fit("z ~ 1", skewed, lambda_range=power, priors={"theta1": 0.5, "theta2": 1}) for power in (3, -3)
    )
    assert low.quantile(far, 0.025).item() == 0 and low.cdf(far, 0).item() > 0.025 and low.cdf(far, -1).item() == 0
    with pytest.warns(jg.JaxgeoWarning, match="infinite at 1 places"):
        assert high.predict(far)["upper"].item() == np.inf


def test_a_data_site_returns_its_datum(fit, skewed):
    result = fit.predict(skewed[:3])
    np.testing.assert_array_equal(result["upper"], skewed["z"][:3])
    np.testing.assert_allclose(
        fit.predict(skewed[:3].assign(x=skewed["x"] + 1e-9))["prediction"], skewed["z"][:3], rtol=1e-3
    )
    assert not result["uncertainty"].any()


def test_fast_cross_validation_equals_refitting(fit, skewed):
    table = fit.cross_validate()
    row, columns = skewed["z"].idxmax(), ["prediction", "lower", "upper"]
    options = {"lambda_range": (0, 2), "distance_unit": fit.units[0]}
    refit = jg.btg.fit("z ~ 1", skewed.drop(row), **options).predict(skewed.loc[[row]])
    np.testing.assert_allclose(table.loc[row, columns], refit[columns].to_dataarray()[:, 0], rtol=2e-3)
    np.testing.assert_allclose(table["zscore"], 4 * table["residual"] / (table["upper"] - table["lower"]))
    with pytest.warns(jg.ConvergenceWarning, match="collapsed.*adaptive"):  # the same draws, so to rounding
        whole, rest = (jg.btg.fit("z ~ 1", x, method="prior", draws=40, **options) for x in (skewed, skewed.drop(row)))
    np.testing.assert_allclose(
        whole.cross_validate().loc[row, columns],
        rest.predict(skewed.loc[[row]])[columns].to_dataarray()[:, 0],
        rtol=1e-6,
    )


def test_quantiles_are_differentiable(fit, x64):
    @jax.jit
    def function(values, new):
        return jg.btg.quantile(
            eqx.tree_at(lambda m: m.values, fit.model, values), fit.nodes, new, jnp.array([0.3, 0.9])
        )

    new = NEW[["x", "y"]].to_numpy() - fit.sample.frame.origin
    np.testing.assert_allclose(function(fit.model.values, new), fit.quantile(NEW, [0.3, 0.9]))
    check_grads(function, (fit.model.values, new), order=1, modes=["rev"], rtol=1e-4)


def test_own_functions_and_priors(fit, skewed, tmp_path):
    def transform(z, power):
        return (z**power - 1) / power

    def correlation(d, theta):
        return theta[0] ** jnp.where(d > 0, jnp.where(d > 0, d, 1) ** theta[1], 0)

    priors = {"theta1": dist.Beta(1.0, 1.0), "theta2": dist.Uniform(0.0, 2.0), "lambda": dist.Uniform(0.0, 2.0)}
    own = jg.btg.fit("z ~ 1", skewed, transform=transform, correlation=correlation, priors=priors)
    np.testing.assert_allclose(own.predict(NEW).to_dataarray(), fit.predict(NEW).to_dataarray(), rtol=2e-3)
    own.save(tmp_path / "own.nc")
    with pytest.raises(ValueError, match="transform=<your transform>, correlation=<your correlation>"):
        jg.load(tmp_path / "own.nc")
    assert (
        jg.load(tmp_path / "own.nc", transform=transform, correlation=correlation).predict(NEW).equals(own.predict(NEW))
    )
    with pytest.raises(ValueError, match="must be 1 at distance 0"):
        jg.btg.fit("z ~ 1", skewed, correlation=lambda d, theta: 2 - d, priors={"theta1": 1})


def test_zeros_and_negative_values(field):
    with pytest.raises(ValueError, match=r"zero or negative in rows .*yeo_johnson"):
        jg.btg.fit("w ~ 1", field)
    options = {"lambda_range": (0, 2), "correlation": "spherical", "nugget": True, "draws": 512}
    fit = jg.btg.fit("w ~ 1", field, transform="yeo_johnson", **options)
    assert list(fit.summary().index) == ["lambda", "theta1", "nugget"]
    assert jg.scores(fit.cross_validate())["coverage"] >= 0.85


def test_matrices_that_cannot_be_factored_are_counted(skewed):
    close = skewed.copy()
    close.loc[0, ["x", "y"]] = close.loc[1, ["x", "y"]] + 1e-11
    with pytest.warns(jg.ConvergenceWarning) as caught:
        fit = jg.btg.fit("z ~ 1", close, lambda_range=(0, 2), method="prior", draws=40)
    assert fit.failed > 0 and f"{fit.failed} of 40 correlation matrices" in str(caught[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lambda_range": (2, 1)}, "lambda_range must be"),
        ({"priors": {"theta1": 3}}, "theta1 cannot be 3"),
        ({"priors": {"lamda": 1}}, "Did you mean 'lambda'"),
        ({"z_range": (5, 5)}, "z_range"),
        ({"order": 9}, "Too few sites"),
    ],
)
def test_bad_settings(skewed, options, message):
    with pytest.raises(ValueError, match=message):
        jg.btg.fit("z ~ 1", skewed, **options)


@pytest.mark.study
def test_simulated_skewed_fields_have_nominal_coverage():
    random, covered = np.random.default_rng(0), []
    for _ in range(12):
        sites = random.uniform(0, 10, (200, 2))
        field = np.exp(0.7 * np.linalg.cholesky(np.exp(-cdist(sites, sites) / 1.5)) @ random.normal(size=200))
        data = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": field})
        quantiles = jg.btg.fit("z ~ 1", data[:40], lambda_range=(-0.5, 2), draws=256).quantile(
            data[40:], [0.05, 0.5, 0.95]
        )
        covered.append((field[40:, None] < quantiles.values).mean(axis=0))
    errors = np.std(covered, axis=0, ddof=1) / np.sqrt(12)
    assert (np.abs(np.mean(covered, axis=0) - [0.05, 0.5, 0.95]) < 3 * errors).all() and errors.max() < 0.025


@pytest.mark.parametrize("seed", [0, 1])
def test_the_swiss_rainfall_reference(shared, seed):
    data = jg.datasets.sic97().query("set == 'fit'").eval("x_km = x / 1000\ny_km = y / 1000")
    reference = pd.read_csv(shared / "reference/sic97_btg_quantiles.csv")
    fit = jg.btg.fit("rainfall ~ 1", data, ("x_km", "y_km"), distance_unit=1, seed=seed)
    errors = np.abs(
        fit.quantile(reference, [0.025, 0.5, 0.975]).values - reference[["q025", "q500", "q975"]].to_numpy()
    )
    assert (errors.max(axis=0) < [2, 0.5, 2]).all()
    np.testing.assert_allclose(fit.summary()["mean"], [0.5281, 0.98798, 1.2735], rtol=3e-3)


def test_a_range_so_short_that_theta1_underflows():
    x = np.arange(40.0)
    z = np.exp(np.linalg.cholesky(np.exp(-abs(x[:, None] - x) / 2)) @ np.random.default_rng(0).normal(size=40))
    fit = jg.btg.fit("z ~ 1", {"x": x, "z": z}, "x", lambda_range=0, priors={"theta2": 1}, distance_unit=5000)
    assert 500 < fit.mode[0] < 10_000 and fit.estimate()["theta1"] < 1e-200  # the true rate is 2,500


def test_the_default_mesh_resolves_a_very_skewed_density(meuse):
    data = meuse[::3].assign(z=np.exp(4 * np.log(meuse["zinc"][::3] / 300)))
    density = jg.btg.fit("z ~ 1", data).density({"x": [180_000.0, 179_500.0], "y": [331_000.0, 330_500.0]})
    np.testing.assert_allclose(density.integrate("z"), 1, atol=0.02)


@pytest.mark.study
def test_the_advice_for_zeros_keeps_rainfall_from_going_negative(meuse):
    data = meuse[::2].assign(rain=np.maximum(meuse["zinc"][::2] - 300, 0))
    with pytest.raises(ValueError, match=r"yeo_johnson.*z_range=\(0, np.inf\)"):
        jg.btg.fit("rain ~ 1", data)
    fit = jg.btg.fit("rain ~ 1", data, transform="yeo_johnson", z_range=(0, np.inf), lambda_range=(0, 1))
    assert fit.predict(jg.datasets.meuse_grid()[::20])["lower"].min() == 0


def test_a_power_that_is_piled_against_the_default_range_is_named(field):
    """The values have a long tail to the left, which even a cube does not draw in."""
    data = field.assign(z=np.append(np.random.default_rng(0).uniform(0.97, 1, 37), [0.5, 0.7, 0.85]))
    options = {"priors": {"theta1": 1e-9, "theta2": 1.0}, "distance_unit": 1}
    with pytest.warns(jg.JaxgeoWarning, match="lambda is piled against a bound of its default prior, 3"):
        fit = jg.btg.fit("z ~ 1", data, **options)
    wide = jg.btg.fit("z ~ 1", data, lambda_range=(-3, 30), **options)
    assert wide.summary().loc["lambda", "q025"] > 3 and fit.summary()["rhat"].isna().all()
