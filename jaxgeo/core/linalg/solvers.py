"""Factored covariance matrices behind one interface, so that a model never asks which it has."""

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

# Up to this size a matrix product is quicker than a triangular solve, though it does twice the arithmetic.
LARGEST_INVERTED = 768


def balanced(design: np.ndarray) -> np.ndarray:
    """The matrix that makes a design's columns orthonormal, so that local rank can be judged."""
    return np.linalg.inv(np.linalg.qr(design, mode="r"))


def plus_diagonal(matrices: Array, variances: AnyArray | None) -> Array:
    """(..., k, k) matrices with (..., k) variances added, if there are any."""
    if variances is None:
        return matrices
    return matrices + jnp.eye(matrices.shape[-1], dtype=matrices.dtype) * variances[..., None]


def outer_blocks(factors: Array) -> Array:
    """FF′ for each of many small (m, k) matrices F."""
    return (factors[:, :, None] * factors[:, None]).sum(axis=-1)


class Solver(eqx.Module):
    """A covariance Σ with some L for which Σ = LL′.

    Likelihoods, predictions and cross-validation need these operations and no other, so a sparse
    approximation of L⁻¹ is a solver too.
    """

    @abstractmethod
    def whiten(self, columns: Array) -> Array:
        """L⁻¹B for an (n, k) matrix B."""

    @abstractmethod
    def gram(self, columns: Array) -> tuple[Array, Array]:
        """B′Σ⁻¹B and log |Σ|."""

    def solve(self, columns: Array) -> Array:
        """Σ⁻¹B."""
        return jax.linear_transpose(self.whiten, columns)(self.whiten(columns))[0]

    def inverse_blocks(self, groups: Array, size: int) -> Array:
        """The diagonal blocks of the (size, size) matrix Σ⁻¹ for (g, m) row numbers, with zeros for a row of −1."""
        white = self.whiten(jax.nn.one_hot(groups.ravel(), size, axis=0, dtype=jax.tree.leaves(self)[0].dtype))
        return outer_blocks(white.T.reshape(*groups.shape, size))

    def for_many(self, size: int) -> "Solver":
        """A solver that is quick at whitening many columns."""
        if size > LARGEST_INVERTED:
            return self
        return Inverted(self.whiten(jnp.eye(size, dtype=jax.tree.leaves(self)[0].dtype)))


class Inverted(Solver):
    """L⁻¹ itself."""

    inverse: Array

    def whiten(self, columns: Array) -> Array:
        return self.inverse @ columns

    def gram(self, columns: Array) -> tuple[Array, Array]:
        white = self.whiten(columns)
        return white.T @ white, -2 * jnp.linalg.slogdet(self.inverse)[1]


class Dense(Solver):
    """Any positive definite matrix, by its Cholesky factor."""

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
    """(LL′)⁻¹. By halves it takes half the work of solving for the identity, which ignores the zeros and symmetry."""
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
    (solver, columns) = primals
    (change, d_columns) = tangents
    solved = cholesky_solve(solver.factor, columns)
    half = solved.T @ (d_columns - change.matrix @ solved / 2)
    return _dense_gram(solver, columns), (half + half.T, (solver.inverse() * change.matrix).sum())


def solve_indefinite(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The solution for a symmetric matrix, and the pivots. Factoring the right side with it spares the permutation."""
    upper = jax.lax.linalg.lu(jnp.concatenate([matrix, right.T]).T)[0]
    return solve_triangular(upper[:, : len(matrix)], upper[:, len(matrix) :]), jnp.diagonal(upper)


class Inverse(NamedTuple):
    matrix: Array
    log_det: Array  # of the matrix that was inverted, without its sign
    pivots: Array  # these have no derivative


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def invert(matrix: Array, definite: bool = True) -> Inverse:
    """Of a symmetric matrix, for uses that need all of the inverse."""
    if definite:
        inverse = _inverse(factor := cholesky(matrix))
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
    """Σ = R ⊗ K + I ⊗ Ψ for m variables at each site in turn, at the cost of m problems the size of R.

    A mixing matrix T makes both TKT′ and TΨT′ diagonal, and so the mixed variables independent. R must have the
    identity's entries in its last `spare` rows, which are padding.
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
    # In terms of K, R and Ψ, since the eigenvectors in T have no derivative where K is proportional to Ψ.
    (solver, columns) = primals
    (change, d_columns) = tangents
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
    """Inverses and log determinants of many positive definite (..., m, m) matrices with m of a few.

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
    """Some S with SS′ equal to a positive semi-definite matrix, with nothing added to its diagonal."""

    def by_eigenvalues() -> Array:
        values, vectors = in_turn(lambda own: jnp.linalg.eigh(own))(matrix)
        return vectors * jnp.sqrt(jnp.maximum(values, 0))

    factor = cholesky(matrix)
    return jax.lax.cond(jnp.isfinite(factor).all(), lambda: factor, by_eigenvalues)
