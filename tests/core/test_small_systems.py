"""The solvers for many small linear systems at once."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxgeo.core.linalg import small_systems

pytestmark = pytest.mark.usefixtures("x64")
SIZES = [1, 5, 23, 45]  # one panel, several, and LAPACK


def systems(size):
    """Six matrices whose rows are in very different units, with the batch first, and which rows are present."""
    random = np.random.default_rng(size)
    roots, units = random.normal(size=(6, size, size + 3)), 10 ** random.uniform(-4, 4, (6, size))
    present = random.random((6, size)) < 0.8
    present[:, 0] = True
    return roots @ roots.mT * units[:, None] * units[..., None], random.normal(size=(6, size)) * units, present


def scale(matrices, present):
    return small_systems.scale_of(np.abs(np.diagonal(matrices, axis1=1, axis2=2)).T, present.T)


@pytest.mark.parametrize("size", SIZES)
def test_solutions_and_whitened_columns_are_numpys(size):
    matrices, right, present = systems(size)
    own = scale(matrices, present)
    white = jax.jit(small_systems.whiten)(matrices.T, right.T[:, None], own)[0][:, 0].T
    solved = jax.jit(small_systems.solve)(matrices.T, right.T, own)[0].T
    for matrix, b, kept, found, whitened in zip(matrices, right, present, solved, white, strict=True):
        matrix, b = matrix[np.ix_(kept, kept)], b[kept]
        np.testing.assert_allclose(found[kept], np.linalg.solve(matrix, b), rtol=1e-8)
        np.testing.assert_allclose(whitened[kept], np.linalg.solve(np.linalg.cholesky(matrix), b), rtol=1e-8)
        assert not found[~kept].any() and not whitened[~kept].any()


def test_an_indefinite_matrix_shows_in_the_pivots_and_is_solved_on_request():
    matrices = np.array([[[2.0, 1], [1, 2]], [[0, 1], [1, 0]]])
    right, own = np.array([[3.0, 3], [5, 7]]).T, np.ones((2, 2))
    assert (small_systems.solve(matrices.T, right, own)[1] > 0).all(axis=0).tolist() == [True, False]
    np.testing.assert_allclose(small_systems.solve(matrices.T, right, own, definite=False)[0].T, [[1, 1], [7, 5]])


def test_derivatives_match_finite_differences():
    random = np.random.default_rng(0)

    def solved(roots, right):
        matrices = (roots @ roots.mT / 20 + np.eye(18)).T / 3
        return small_systems.inner(small_systems.solve(matrices, right, np.ones((18, 2)))[0], right)

    check_grads(jax.jit(solved), (random.normal(size=(2, 18, 20)), random.normal(size=(18, 2))), order=1)
