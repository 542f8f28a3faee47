"""The Gaussian linear model and its solvers, against the dense equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats

from jaxgeo.core.linalg.gaussian import NormalPrior, condition
from jaxgeo.core.linalg.solvers import Dense, Kronecker, invert_small, square_root
from jaxgeo.core.numerics.roots import increasing_root

pytestmark = pytest.mark.usefixtures("x64")


def positive_definite(random, size):
    root = random.normal(size=(size, size + 2))
    return root @ root.T


@pytest.fixture
def problem():
    random = np.random.default_rng(0)
    return positive_definite(random, 12), random.normal(size=(12, 3)), random.normal(size=12)


def test_likelihood_with_a_normal_prior_is_the_marginal_normal(problem):
    matrix, design, values = problem
    prior = NormalPrior(np.array([1.0, -2, 0.5]), np.array([[2.0, 0, 0], [1, 0.5, 0], [0, 1, 3]]))
    marginal = matrix + design @ np.linalg.inv(prior.root.T @ prior.root) @ design.T
    expected = stats.multivariate_normal(design @ prior.mean, marginal).logpdf(values)
    assert condition(Dense(matrix), design, values, prior).log_likelihood == pytest.approx(expected, rel=1e-12)


def test_flat_prior_is_the_limit_of_a_wide_one(problem):
    matrix, design, values = problem
    wide = stats.multivariate_normal(cov=matrix + 1e7 * design @ design.T).logpdf(values)
    expected = wide + 1.5 * np.log(2 * np.pi * 1e7)
    assert condition(Dense(matrix), design, values).log_likelihood == pytest.approx(expected, abs=1e-5)


def test_a_large_mean_does_not_cancel(problem):
    matrix, design, values = problem
    design[:, 0] = 1
    shifted, plain = (condition(Dense(matrix), design, values + shift).misfit for shift in (1e8, 0))
    assert shifted == pytest.approx(float(plain), rel=1e-6)


def test_prediction_and_deletion_solve_the_kriging_equations(problem):
    matrix, design, values = problem
    out, rest = [2, 7], [i for i in range(12) if i not in (2, 7)]
    system = np.block([[matrix[np.ix_(rest, rest)], design[rest]], [design[rest].T, np.zeros((3, 3))]])
    right = np.vstack([matrix[np.ix_(rest, out)], design[out].T])
    weights = np.linalg.solve(system, right)
    mean, covariance = weights[:10].T @ values[rest], matrix[np.ix_(out, out)] - right.T @ weights

    fitted = condition(Dense(matrix[np.ix_(rest, rest)]), design[rest], values[rest])
    joint = fitted.predict_jointly(matrix[np.ix_(out, rest)], matrix[np.ix_(out, out)], design[out])
    np.testing.assert_allclose(joint[0], mean)
    np.testing.assert_allclose(joint[1], covariance)
    variance = fitted.predict(matrix[np.ix_(out, rest)], matrix[out, out], design[out])[1]
    np.testing.assert_allclose(variance, np.diag(covariance))

    deleted = condition(Dense(matrix), design, values).delete(jnp.array([[2, -1, 7]]))
    np.testing.assert_allclose(deleted.residual[0, ::2], values[out] - mean)
    assert deleted.log_density[0] == pytest.approx(stats.multivariate_normal(mean, covariance).logpdf(values[out]))


def test_dense_gradients_to_second_order(problem):
    def likelihood(root, design, values):
        return condition(Dense(root @ root.T), design, values).log_likelihood

    arguments = (np.linalg.cholesky(problem[0]), *problem[1:])
    check_grads(jax.jit(jax.value_and_grad(likelihood, (0, 1, 2))), arguments, order=1, modes=["fwd"], eps=1e-6)
    check_grads(jax.jit(likelihood), arguments, order=1, modes=["rev"], eps=1e-6)


@pytest.mark.parametrize("proportional", [False, True])
def test_kronecker_equals_dense_in_value_and_gradient(problem, proportional):
    random, columns = np.random.default_rng(1), problem[1]
    spatial, correlation = positive_definite(random, 2), positive_definite(random, 6)
    noise = 2 * spatial if proportional else positive_definite(random, 2)

    def score(make):
        def total(k, r, psi, columns):
            gram, log_det = make(k + k.T, r + r.T, psi + psi.T).gram(columns)
            return jnp.sin(gram).sum() + log_det

        return jax.jit(jax.value_and_grad(total, (0, 1, 2, 3)))(spatial, correlation, noise, columns)

    dense = score(lambda k, r, psi: Dense(jnp.kron(r, k) + jnp.kron(jnp.eye(6), psi)))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), score(Kronecker), dense)


def test_small_inverses_and_singular_roots():
    random = np.random.default_rng(2)
    matrices = np.array([positive_definite(random, 4) for _ in range(5)])
    inverses, log_dets = invert_small(matrices)
    np.testing.assert_allclose(inverses, np.linalg.inv(matrices))
    np.testing.assert_allclose(log_dets, np.linalg.slogdet(matrices)[1])
    root = square_root(jnp.ones((3, 3)))
    np.testing.assert_allclose(root @ root.T, np.ones((3, 3)))


def test_roots_are_differentiable():
    def cube_root(a):
        return increasing_root(lambda x: x**3 - a, jnp.array(0.0), jnp.array(10.0), jnp.array(9.0))

    assert jax.value_and_grad(cube_root)(8.0) == pytest.approx((2, 1 / 12))


def test_a_large_matrix_is_inverted_by_uneven_halves():
    sites = np.random.default_rng(0).uniform(0, 50, 1203)
    matrix = np.exp(-abs(sites[:, None] - sites)) + 1e-3 * np.eye(len(sites))
    np.testing.assert_allclose(jax.jit(lambda x: Dense(x).inverse())(matrix), np.linalg.inv(matrix), atol=1e-8)
