"""The sparse linear algebra of the normal approximation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgeo.core.linalg import conjugate_gradients, sparse_recursion

pytestmark = pytest.mark.usefixtures("x64")


def test_waves_solve_a_triangular_system():
    random, count = np.random.default_rng(0), 300
    parents = np.floor(random.uniform(size=(count, 3)) * np.arange(count)[:, None]).astype(int)
    parents[0], weights, right = -1, random.uniform(0, 0.3, (count, 3)), random.normal(size=(count, 2))
    weights[0], depth = 0, np.zeros(count, int)
    for row in range(1, count):
        depth[row] = 1 + depth[parents[row]].max()
    np.testing.assert_array_equal(sparse_recursion.depths(parents), depth)
    place, room = sparse_recursion.slots(parents, 8)
    near, placed, padded = np.zeros((room, 3), int), np.zeros((room, 3)), np.zeros((room, 2))
    near[place], placed[place], padded[place] = place[parents], weights, right
    recursion, matrix = sparse_recursion.Recursion(near.reshape(-1, 8, 3), placed.reshape(-1, 8, 3)), np.eye(count)
    np.add.at(matrix, (np.arange(count)[:, None], parents), -weights)
    np.testing.assert_allclose(recursion.solve(jnp.asarray(padded))[place], np.linalg.solve(matrix, right))
    np.testing.assert_allclose(recursion.solve_transposed(jnp.asarray(padded))[place], np.linalg.solve(matrix.T, right))


def test_conjugate_gradients_converge_or_give_nan():
    random = np.random.default_rng(0)
    root, right = random.normal(size=(30, 60)), jnp.asarray(random.normal(size=(30, 3))).at[:, 2].set(0)

    @jax.jit
    def solve(matrix):
        return conjugate_gradients.solve(
            lambda x: matrix @ x, lambda x: x / 60, right, jnp.ones_like(right) * right, 1e-10
        )

    np.testing.assert_allclose(solve(root @ root.T), np.linalg.solve(root @ root.T, right), atol=1e-9)
    assert np.isnan(solve(root[:, :5] @ root[:, :5].T)[:, :2]).all()
