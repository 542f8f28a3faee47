"""With the covariance parameters fixed, every result has a closed form."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import linalg, stats
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import jaxgeo as jg
from jaxgeo.regression import coordinates

K, PSI, PHI = np.array([[1.0, -0.8], [-0.8, 2]]), np.array([[0.2, 0.1], [0.1, 0.3]]), np.array([0.4, 1.1])
RHO = {
    "exponential": lambda h: np.exp(-h),
    "gaussian": lambda h: np.exp(-(h**2)),
    "spherical": lambda h: np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0),
    "matern": lambda h: np.where(h > 0, 2**-0.2 / gamma(1.2) * h**1.2 * kv(1.2, h + 1e-300 + (h == 0)), 1),
}


def covariance(table, spatial=K, noise=PSI, phi=PHI, rho=RHO["exponential"]):
    distances = cdist(table[["x", "y"]], table[["x", "y"]])
    columns = zip(np.linalg.cholesky(spatial).T, np.broadcast_to(phi, len(spatial)), strict=True)
    return sum(np.kron(np.outer(a, a), rho(p * distances)) for a, p in columns) + np.kron(noise, np.eye(len(table)))


def design(table):
    return linalg.block_diag(np.column_stack([np.ones(len(table)), table["u"]]), np.ones((len(table), 1)))


def stacked(table):
    return np.concatenate([table["z"], table["w"]])


def krige(matrix, columns, values, known, cross, own, trend):
    system = np.block([[matrix[np.ix_(known, known)], columns[known]], [columns[known].T, np.zeros((3, 3))]])
    right = np.vstack([cross[known], trend.T])
    weights = np.linalg.solve(system, right)
    return weights[:-3].T @ values[known], own - right.T @ weights


def conditional(table, known, wanted):
    matrix, columns = covariance(table), design(table)
    return krige(
        matrix,
        columns,
        stacked(table),
        known,
        matrix[:, wanted],
        matrix[np.ix_(wanted, wanted)],
        columns[wanted],
    )


@pytest.fixture(scope="module")
def gappy(field):
    return field.assign(z=field["z"].mask(field.index.isin([1, 4])), w=field["w"].mask(field.index.isin([2, 4, 9])))


@pytest.fixture(scope="module")
def fit(gappy):
    return jg.regression.fit(["z ~ u", "w ~ 1"], gappy[:30], priors={"K": K, "Psi": PSI, "phi": PHI}, progress=False)


@pytest.fixture(scope="module")
def known(gappy):
    return np.flatnonzero(~np.isnan(stacked(gappy)) & np.tile(gappy.index < 30, 2))


NEW = np.r_[30:40, 70:80]


@pytest.mark.parametrize(
    ("parameters", "spatial", "noise", "correlation"),
    [
        ({"tau2": 0.5}, 1e-300 * np.eye(2), 0.5 * np.eye(2), "exponential"),
        ({"sigma2": 2.0, "phi": 0.4}, 2 * np.eye(2), 0 * PSI, "spherical"),
        ({"sigma2": 2.0, "tau2": 0.5, "phi": 0.4}, 2 * np.eye(2), 0.5 * np.eye(2), "gaussian"),
        ({"K": np.diag(K), "Psi": np.diag(PSI), "phi": 0.4}, K * np.eye(2), PSI * np.eye(2), "exponential"),
        ({"K": K, "Psi": np.diag(PSI), "phi": 0.4}, K, PSI * np.eye(2), "exponential"),
        ({"K": K, "Psi": np.diag(PSI), "phi": PHI, "nu": 1.2}, K, PSI * np.eye(2), "matern"),
        ({"K": K, "Psi": PSI, "phi": PHI}, K, PSI, "exponential"),
    ],
    ids=range(1, 8),
)
def test_likelihood_of_each_model(x64, field, parameters, spatial, noise, correlation):
    observations, _ = jg.regression.prepare(["z ~ u", "w ~ 1"], field)
    beta = np.array([5.0, 1, -2])
    matrix = covariance(field, spatial, noise, parameters.get("phi", 1), RHO[correlation])
    expected = stats.multivariate_normal(design(field) @ beta, matrix).logpdf(stacked(field))
    function = jax.jit(jax.value_and_grad(jg.regression.log_likelihood), static_argnums=2)
    value, gradient = function(parameters | {"beta": beta}, observations, correlation)
    assert value == pytest.approx(expected, rel=1e-9)
    assert all(np.isfinite(part).all() for part in gradient.values())


def test_prediction_with_missing_responses(fit, gappy, known):
    mean, joint = conditional(gappy, known, NEW)
    result = fit.predict(gappy[30:], level=0.8)
    assert result["prediction"].dims == ("response", "site") and list(result["response"]) == ["z", "w"]
    np.testing.assert_allclose(result["prediction"].values.ravel(), mean)
    np.testing.assert_allclose(result["sd"].values.ravel() ** 2, np.diag(joint))
    np.testing.assert_allclose(result["upper"], result["prediction"] + stats.norm.ppf(0.9) * result["sd"])


def test_joint_draws(fit, gappy, known):
    mean, joint = conditional(gappy, known, NEW)
    draws = fit.simulate(gappy[30:], draws=1000, seed=1)
    assert draws.dims == ("draw", "response", "site")
    white = np.linalg.solve(np.linalg.cholesky(joint), (draws.values.reshape(1000, -1) - mean).T)
    assert np.abs(np.cov(white) - np.eye(20)).max() < 0.15 and np.abs(white.mean(axis=1)).max() < 0.12


def test_spatial_effects(fit, gappy, known):
    process = covariance(gappy, noise=0 * PSI)
    mean, joint = krige(covariance(gappy), design(gappy), stacked(gappy), known, process, process, np.zeros((80, 3)))
    result = fit.spatial_effects(gappy[["x", "y"]])
    np.testing.assert_allclose(result["prediction"].values.ravel(), mean)
    np.testing.assert_allclose(result["sd"].values.ravel() ** 2, np.diag(joint))
    np.testing.assert_allclose(fit.spatial_effects()["prediction"], result["prediction"][:, :30])
    draws = fit.simulate(gappy[:1].loc[[0, 0]], draws=400, effects=True)
    np.testing.assert_allclose(draws[..., 0], draws[..., 1], atol=1e-6)
    np.testing.assert_allclose(draws.std("draw")[:, 0], result["sd"][:, 0], rtol=0.12)


def test_imputation_uses_the_correlated_errors_of_a_row(fit, gappy, known):
    mean, joint = conditional(gappy, known, [1, 49])
    result = fit.impute()
    np.testing.assert_allclose(result["prediction"].values[[0, 1], [1, 9]], mean)
    np.testing.assert_allclose(result["sd"].values[[0, 1], [1, 9]] ** 2, np.diag(joint))
    assert result["prediction"][0, 0] == gappy["z"][0] and result["sd"][0, 0] == 0


def test_leave_one_out_removes_whole_sites(fit, gappy, known):
    mean, joint = conditional(gappy, np.setdiff1d(known, [3, 43]), [3, 43])
    table = fit.cross_validate()
    assert len(table) == 55
    np.testing.assert_allclose(table.loc[3, ["prediction", "sd"]], np.column_stack([mean, np.diag(joint) ** 0.5]))
    expected = stats.multivariate_normal(mean, joint).logpdf(stacked(gappy)[[3, 43]])
    assert fit.idata.log_likelihood["y"].sel(site=3)[0, 0].item() == pytest.approx(expected)
    assert jg.scores(table)["w", "rmspe"] == pytest.approx(np.mean(table["residual"][28:] ** 2) ** 0.5)


def test_dic_counts_the_free_parameters(fit, gappy, known):
    matrix, columns = covariance(gappy)[np.ix_(known, known)], design(gappy)[known]
    noise, inverse = np.kron(PSI, np.eye(40))[np.ix_(known, known)], np.linalg.inv(matrix)
    precision = inverse - inverse @ columns @ np.linalg.solve(columns.T @ inverse @ columns, columns.T @ inverse)
    values, table = stacked(gappy)[known], fit.dic()
    assert table.loc["marginalised", "pD"] == pytest.approx(3, abs=0.15)
    deviance = np.linalg.slogdet(matrix)[1] + values @ precision @ values
    assert table.loc["marginalised", "deviance_at_mean"] == pytest.approx(deviance, abs=0.01)
    # The effective number of parameters of a linear smoother is the trace of its hat matrix.
    assert table.loc["unmarginalised", "pD"] == pytest.approx(np.trace(np.eye(55) - noise @ precision))


def test_effective_ranges(fit):
    first, second = fit.effective_range()["mean"]
    assert first == pytest.approx(-np.log(0.05) / 0.4)
    assert (0.64 * np.exp(-0.4 * second) + 1.36 * np.exp(-1.1 * second)) / 2 == pytest.approx(0.05)
    assert fit.cross_correlation().loc["K[w, z]", "mean"] == pytest.approx(-0.8 / 2**0.5)


def test_the_coordinates_invert_and_have_the_right_jacobian(x64):
    priors = jg.regression.Priors({"K": dist.InverseWishart(5, np.eye(4)), "Psi": dist.Gamma(np.ones(4))})
    position = np.random.default_rng(0).normal(size=14)

    def flat(position):
        values, log_jacobian = coordinates.constrain(priors, coordinates.from_shares(priors, position))
        return jax.numpy.concatenate([values["K"][np.tril_indices(4)], values["Psi"]]), (values, log_jacobian)

    jacobian, (values, log_jacobian) = jax.jit(jax.jacfwd(flat, has_aux=True))(position)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1])
    np.testing.assert_allclose(
        coordinates.to_shares(priors, np.asarray(coordinates.unconstrain(priors, values))), position
    )
