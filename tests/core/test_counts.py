"""The likelihoods of counts, and the sparse linear algebra of their approximation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit

from jaxgeo.core import conjugate, waves
from jaxgeo.core.counts import FAMILIES, Counted

pytestmark = pytest.mark.usefixtures("x64")
VALUES, SIZES = np.array([0.0, 1, 3, 5000, 0]), np.array([1.0, 1, 8, 9000, 400])


def log_probability(family, values, sizes, eta):
    if family == "binomial":
        return stats.binom.logpmf(values, sizes, expit(eta))
    mean = sizes * np.exp(eta)
    return stats.poisson.logpmf(values, mean) if family == "poisson" else stats.nbinom.logpmf(values, 4, 4 / (4 + mean))


@pytest.mark.parametrize("family", FAMILIES)
def test_likelihood_and_slopes(family):
    counted, eta = Counted(family, VALUES, SIZES, 0.25), np.array([-1, 2, 0.3, -0.5, -4])
    np.testing.assert_allclose(
        jax.jit(Counted.log_probability)(counted, eta), log_probability(family, VALUES, SIZES, eta)
    )
    down, here, up = (log_probability(family, VALUES, SIZES, eta + step) for step in (-1e-3, 0, 1e-3))
    expected = (up - down) / 2e-3, (2 * here - up - down) / 1e-6
    np.testing.assert_allclose(jax.jit(Counted.slopes)(counted, eta), expected, rtol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_tilted_moments_against_a_fine_grid(family):
    means, variances = np.array([1, -3, 0, 2, 0.5]), np.array([4, 2, 1e-3, 3, 1])
    found = jax.jit(Counted.tilted)(Counted(family, VALUES, SIZES, 0.25), means, variances)
    eta = np.linspace(-20, 16, 72_001)[:, None]
    density = np.exp(log_probability(family, VALUES, SIZES, eta)) * stats.norm.pdf(eta, means, variances**0.5)
    total = integrate.trapezoid(density, eta, axis=0)
    mean = integrate.trapezoid(density * eta, eta, axis=0) / total
    second, third = (integrate.trapezoid(density * (eta - mean) ** k, eta, axis=0) / total for k in (2, 3))
    np.testing.assert_allclose(found.log_probability, np.log(total), atol=1e-4)
    np.testing.assert_allclose((found.mean - mean) / second**0.5, 0, atol=1e-3)
    np.testing.assert_allclose(found.variance, second, rtol=2e-3)
    np.testing.assert_allclose((found.third - third) / second**1.5, 0, atol=1e-2)


def test_waves_solve_a_triangular_system():
    random, count = np.random.default_rng(0), 300
    parents = np.floor(random.uniform(size=(count, 3)) * np.arange(count)[:, None]).astype(int)
    parents[0], weights, right = -1, random.uniform(0, 0.3, (count, 3)), random.normal(size=(count, 2))
    weights[0], depth = 0, np.zeros(count, int)
    for row in range(1, count):
        depth[row] = 1 + depth[parents[row]].max()
    np.testing.assert_array_equal(waves.depths(parents), depth)
    place, room = waves.slots(parents, 8)
    near, placed, padded = np.zeros((room, 3), int), np.zeros((room, 3)), np.zeros((room, 2))
    near[place], placed[place], padded[place] = place[parents], weights, right
    recursion, matrix = waves.Recursion(near.reshape(-1, 8, 3), placed.reshape(-1, 8, 3)), np.eye(count)
    np.add.at(matrix, (np.arange(count)[:, None], parents), -weights)
    np.testing.assert_allclose(recursion.solve(jnp.asarray(padded))[place], np.linalg.solve(matrix, right))
    np.testing.assert_allclose(recursion.solve_transposed(jnp.asarray(padded))[place], np.linalg.solve(matrix.T, right))


def test_conjugate_gradients_converge_or_give_nan():
    random = np.random.default_rng(0)
    root, right = random.normal(size=(30, 60)), jnp.asarray(random.normal(size=(30, 3))).at[:, 2].set(0)

    @jax.jit
    def solve(matrix):
        return conjugate.solve(lambda x: matrix @ x, lambda x: x / 60, right, jnp.ones_like(right) * right, 1e-10)

    np.testing.assert_allclose(solve(root @ root.T), np.linalg.solve(root @ root.T, right), atol=1e-9)
    assert np.isnan(solve(root[:, :5] @ root[:, :5].T)[:, :2]).all()
