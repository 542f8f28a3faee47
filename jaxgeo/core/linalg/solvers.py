"""Factored covariance matrices behind one interface, `Solver`, so that a model need not know which kind it has.

To whiten values of covariance Σ = LL′ is to multiply them by L⁻¹, which makes them independent with unit variance. The
module also holds a few helpers for inverses and square roots.
"""

from abc import abstractmethod
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray, precise
from jaxgeo.core.linalg.lapack import cholesky, cholesky_solve, in_turn, solve_triangular

# Up to this size, multiplying by L⁻¹ is quicker than a triangular solve, though it does twice the arithmetic.
LARGEST_INVERTED = 768


def orthonormaliser(design: np.ndarray) -> np.ndarray:
    """The matrix M for which `design @ M` has orthonormal columns, so that the rank of a few rows can be judged."""
    return np.linalg.inv(np.linalg.qr(design, mode="r"))


def plus_diagonal(matrices: Array, variances: AnyArray | None) -> Array:
    """The (..., k, k) matrices with (..., k) variances added to their diagonals, if there are any."""
    if variances is None:
        return matrices
    return matrices + jnp.eye(matrices.shape[-1], dtype=matrices.dtype) * variances[..., None]


def outer_blocks(factors: Array) -> Array:
    """The product FF′ for each of many small (m, k) matrices F."""
    return (factors[:, :, None] * factors[:, None]).sum(axis=-1)


class Solver(eqx.Module):
    """A covariance matrix Σ, with some factor L for which Σ = LL′.

    Likelihoods, predictions and cross-validation need these operations and no others, so a sparse approximation of L⁻¹
    is a solver too.
    """

    @abstractmethod
    def whiten(self, columns: Array) -> Array:
        """The whitened columns L⁻¹B of an (n, k) matrix B."""

    @abstractmethod
    def gram(self, columns: Array) -> tuple[Array, Array]:
        """The Gram matrix B′Σ⁻¹B of the columns B, and the log determinant log |Σ|."""

    def solve(self, columns: Array) -> Array:
        """The solution Σ⁻¹B for the columns B."""
        return jax.linear_transpose(self.whiten, columns)(self.whiten(columns))[0]

    def inverse_blocks(self, groups: Array, size: int) -> Array:
        """The (g, m, m) diagonal blocks of Σ⁻¹ for g groups of m row numbers. A row number of −1 gives zeros.

        `size` is the number of rows of Σ.
        """
        white = self.whiten(jax.nn.one_hot(groups.ravel(), size, axis=0, dtype=jax.tree.leaves(self)[0].dtype))
        return outer_blocks(white.T.reshape(*groups.shape, size))

    def for_many(self, size: int) -> "Solver":
        """An equivalent solver that is quick at whitening many columns. `size` is the number of rows of Σ."""
        if size > LARGEST_INVERTED:
            return self
        return Inverted(self.whiten(jnp.eye(size, dtype=jax.tree.leaves(self)[0].dtype)))


class Inverted(Solver):
    """A solver that stores L⁻¹ itself, so that whitening is one matrix product."""

    inverse: Array

    def whiten(self, columns: Array) -> Array:
        return self.inverse @ columns

    def gram(self, columns: Array) -> tuple[Array, Array]:
        white = self.whiten(columns)
        return white.T @ white, -2 * jnp.linalg.slogdet(self.inverse)[1]


class Dense(Solver):
    """A solver for any positive definite matrix, by its Cholesky factor."""

    matrix: Array
    factor: Array

    def __init__(self, matrix: Array):
        self.matrix = matrix
        self.factor = cholesky(matrix)

    def whiten(self, columns: Array) -> Array:
        return solve_triangular(self.factor, columns, lower=True)

    def gram(self, columns: Array) -> tuple[Array, Array]:
        return _dense_gram(self, columns)

    def inverse(self) -> Array:
        return _inverse(self.factor)


def _inverse(factor: Array) -> Array:
    """The inverse of LL′, from its Cholesky factor L.

    A large one is computed recursively in blocks. That takes half the work of solving for the identity, which ignores
    the zeros and the symmetry.
    """
    half = len(factor) // 2
    if half < 300:
        white = solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
        return white.T @ white
    slopes = solve_triangular(factor[:half, :half], factor[half:, :half].T, trans=1, lower=True)
    last = _inverse(factor[half:, half:])
    corner = -slopes @ last
    return jnp.block([[_inverse(factor[:half, :half]) - corner @ slopes.T, corner], [corner.T, last]])


@jax.custom_jvp
@precise()
def _dense_gram(solver: Dense, columns: Array) -> tuple[Array, Array]:
    white = solver.whiten(columns)
    return white.T @ white, 2 * jnp.log(jnp.diagonal(solver.factor)).sum()


@_dense_gram.defjvp
@precise()
def _dense_gram_jvp(primals: tuple, tangents: tuple) -> tuple:
    # The closed form needs one inverse, where differentiating the factorisation needs several products.
    solver, columns = primals
    change, d_columns = tangents
    solved = cholesky_solve(solver.factor, columns)
    half = solved.T @ (d_columns - change.matrix @ solved / 2)
    return _dense_gram(solver, columns), (half + half.T, (solver.inverse() * change.matrix).sum())


def solve_indefinite(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve a symmetric system that need not be positive definite. Return the solution and the pivots.

    The right-hand side is factored along with the matrix, so it need not be permuted afterwards.
    """
    upper = jax.lax.linalg.lu(jnp.concatenate([matrix, right.T]).T)[0]
    return solve_triangular(upper[:, : len(matrix)], upper[:, len(matrix) :]), jnp.diagonal(upper)


class Inverse(NamedTuple):
    """The inverse of a matrix, with two by-products of its factorisation."""

    matrix: Array
    log_det: Array  # the log of the absolute determinant of the matrix that was inverted
    pivots: Array  # the pivots of the factorisation, whose derivative is taken as zero


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def invert(matrix: Array, definite: bool = True) -> Inverse:
    """Invert a symmetric matrix, for uses that need the whole inverse. `definite` says that it is positive definite."""
    if definite:
        factor = cholesky(matrix)
        inverse = _inverse(factor)
        pivots = jnp.diagonal(factor) ** 2
    else:
        inverse, pivots = solve_indefinite(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    return Inverse(inverse, jnp.log(jnp.abs(pivots)).sum(), pivots)


@invert.defjvp
@precise()
def _invert_jvp(definite: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Inverse, Inverse]:
    inverse, _, pivots = result = invert(primals[0], definite)
    return result, Inverse(-inverse @ tangents[0] @ inverse, (inverse * tangents[0]).sum(), jnp.zeros_like(pivots))


class Kronecker(Solver):
    """A solver for Σ = R ⊗ K + I ⊗ Ψ, the covariance of m variables that are listed site by site.

    A mixing matrix T makes both TKT′ and TΨT′ diagonal, and so makes the mixed variables independent. The cost is
    therefore that of m problems the size of R.

    Attributes:
        spatial: the (m, m) covariance K of the variables' spatial parts at one site.
        correlation: the correlation matrix R of the sites.
        noise: the (m, m) covariance Ψ of the nugget.
        mixing: the matrix T.
        blocks: a solver for each mixed variable.
        spare: how many of the last rows of R are padding. R must have the identity's entries there.
    """

    spatial: Array
    correlation: Array
    noise: Array
    mixing: Array
    blocks: tuple[Dense, ...]
    spare: Array | None

    def __init__(self, spatial: Array, correlation: Array, noise: Array, spare: Array | None = None):
        white = solve_triangular(cholesky(spatial + noise), jnp.eye(len(noise), dtype=noise.dtype), lower=True)
        self.mixing = jnp.linalg.eigh(white @ spatial @ white.T)[1].T @ white
        self.spatial = spatial
        self.correlation = correlation
        self.noise = noise
        self.spare = spare
        identity = jnp.eye(len(correlation), dtype=correlation.dtype)
        self.blocks = tuple(Dense((t @ spatial @ t) * correlation + (t @ noise @ t) * identity) for t in self.mixing)

    def _mixed(self, columns: Array) -> zip:
        """Pair each mixed variable's solver with that variable's part of the columns."""
        mixed = jnp.tensordot(self.mixing, columns.reshape(len(self.correlation), len(self.blocks), -1), (1, 1))
        return zip(self.blocks, mixed, strict=True)

    def whiten(self, columns: Array) -> Array:
        return jnp.concatenate([block.whiten(part) for block, part in self._mixed(columns)])

    def gram(self, columns: Array) -> tuple[Array, Array]:
        gram, log_det = _kronecker_gram(self, columns)
        if self.spare is not None:
            log_det -= self.spare * invert_small(self.spatial + self.noise)[1]
        return gram, log_det


@jax.custom_jvp
@precise()
def _kronecker_gram(solver: Kronecker, columns: Array) -> tuple[Array, Array]:
    white = solver.whiten(columns)
    log_det = sum(jnp.log(jnp.diagonal(block.factor)).sum() for block in solver.blocks)
    return white.T @ white, 2 * (log_det - len(solver.correlation) * jnp.linalg.slogdet(solver.mixing)[1])


@_kronecker_gram.defjvp
@precise()
def _kronecker_gram_jvp(primals: tuple, tangents: tuple) -> tuple:
    # The derivative is written in K, R and Ψ, since the eigenvectors in T have none where K is proportional to Ψ.
    solver, columns = primals
    change, d_columns = tangents
    terms = ((change.spatial, solver.correlation), (solver.spatial, change.correlation))
    mixed = jnp.stack([cholesky_solve(block.factor, part) for block, part in solver._mixed(columns)])
    solved = jnp.tensordot(solver.mixing.T, mixed, 1)
    moved = jnp.tensordot(change.noise, solved, 1) + sum(jnp.tensordot(k, r @ solved, 1) for k, r in terms)
    solved, moved = (x.swapaxes(0, 1).reshape(columns.shape) for x in (solved, moved))
    half = solved.T @ (d_columns - moved / 2)
    d_log_det = 0
    for t, block in zip(solver.mixing, solver.blocks, strict=True):
        inverse = block.inverse()
        d_log_det += (t @ change.noise @ t) * jnp.trace(inverse) + sum(
            (t @ k @ t) * (inverse * r).sum() for k, r in terms
        )
    return _kronecker_gram(solver, columns), (half + half.T, d_log_det)


def invert_small(matrices: Array) -> tuple[Array, Array]:
    """The inverses and log determinants of many positive definite (..., m, m) matrices, for a small m.

    Gauss–Jordan elimination across the batch avoids a LAPACK call per matrix.
    """
    log_det = jnp.zeros(matrices.shape[:-2], matrices.dtype)
    for k, unit in enumerate(jnp.eye(matrices.shape[-1], dtype=bool)):
        pivot = matrices[..., k, k]
        row = jnp.where(unit, 1, matrices[..., k, :]) / pivot[..., None]
        rest = jnp.where(unit, 0, matrices) - matrices[..., :, k, None] * row[..., None, :]
        matrices = jnp.where(unit[:, None], row[..., None, :], rest)
        log_det += jnp.log(pivot)
    return matrices, log_det


def square_root(matrix: Array) -> Array:
    """A matrix S for which SS′ is the given positive semi-definite matrix, with nothing added to its diagonal."""

    def by_eigenvalues() -> Array:
        values, vectors = in_turn(lambda own: jnp.linalg.eigh(own))(matrix)
        return vectors * jnp.sqrt(jnp.maximum(values, 0))

    factor = cholesky(matrix)
    return jax.lax.cond(jnp.isfinite(factor).all(), lambda: factor, by_eigenvalues)
