"""Factorisations and triangular solves that are safe under a user's `vmap`.

On a CPU, a batched LAPACK call divides its matrices among XLA's threads and waits for them. If independent batched
calls hold all the threads at once, none is left to do the work, and the program hangs. So under `vmap` these functions
take one matrix at a time on a CPU, and a whole batch on any other device.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from jaxgeo.core.arrays import AnyArray, precise
from jaxgeo.core.hardware.sharding import varying_like

# Table-level calls arrange their own batches safely. They set this flag to get JAX's plain functions, which are quicker
# to trace.
laid_out = jax.make_user_context(False)


def in_turn(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Wrap a function of a matrix and further arrays, so that on a CPU `vmap` applies it to one matrix at a time.

    The wrapped function has no derivative.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[PyTree, PyTree]:
        axes = [0 if own else None for own in batched]

        def looped(*arrays: Array) -> PyTree:
            def one(items: list[Array | None]) -> PyTree:
                return wrapped(*(shared if own is None else own for own, shared in zip(items, arrays, strict=True)))

            return jax.lax.map(one, [x if own else None for x, own in zip(arrays, batched, strict=True)])

        if batched[0]:
            found = jax.lax.platform_dependent(*arrays, cpu=looped, default=jax.vmap(function, axes))
        else:  # many right-hand sides of one matrix need only one call
            found = in_turn(jax.vmap(function, axes))(*arrays)
        return found, jax.tree.map(lambda _: True, found)

    return wrapped


def _plain_cholesky(matrix: Array) -> Array:
    # LAPACK wants columns contiguous. The transpose is the same matrix in that order, at no cost.
    return jax.lax.linalg.cholesky(matrix.mT, symmetrize_input=False)


@jax.custom_jvp
def _cholesky(matrix: Array) -> Array:
    return in_turn(_plain_cholesky)(matrix)


@_cholesky.defjvp
@precise()
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = _cholesky(primals[0])
    white = solve_triangular(factor, solve_triangular(factor, tangents[0], lower=True).T, lower=True)
    halves = jnp.tril(jnp.ones_like(factor)) - jnp.eye(len(factor), dtype=factor.dtype) / 2
    return factor, factor @ (white * halves)


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor of a symmetric matrix; NaN if it is not positive definite."""
    return _plain_cholesky(matrix) if laid_out.value or matrix.ndim > 2 else _cholesky(jnp.asarray(matrix))


def solve_triangular(matrix: AnyArray, right: AnyArray, trans: int = 0, lower: bool = False) -> Array:
    """Solve a triangular system, with the arguments of SciPy's function of this name."""
    if laid_out.value or matrix.ndim > 2 or not right.size:
        return jax.scipy.linalg.solve_triangular(matrix, right, trans=trans, lower=lower)
    dtype = jnp.result_type(matrix, right, float)
    return _solve_triangular(jnp.asarray(matrix, dtype), jnp.asarray(right, dtype), trans, lower)


@partial(jax.jit, static_argnums=(2, 3))
@precise()
def _solve_triangular(matrix: Array, right: Array, trans: int, lower: bool) -> Array:
    matrix, right = varying_like((matrix, right))

    def times(columns: Array) -> Array:
        triangle = jnp.tril(matrix) if lower else jnp.triu(matrix)
        return (triangle.T if trans else triangle) @ columns

    def solved(trans: int, _: object, right: Array) -> Array:
        plain = partial(jax.scipy.linalg.solve_triangular, trans=trans, lower=lower)
        return in_turn(plain)(jax.lax.stop_gradient(matrix), right)

    return jax.lax.custom_linear_solve(times, right, partial(solved, trans), partial(solved, 1 - trans))


def cholesky_solve(factor: AnyArray, right: AnyArray) -> Array:
    """The solution (LL′)⁻¹B, for a lower triangular `factor` L and the right-hand side B."""
    if laid_out.value:
        return jax.scipy.linalg.cho_solve((factor, True), right)
    return solve_triangular(factor, solve_triangular(factor, right, lower=True), trans=1, lower=True)


def _plain_qr(matrix: Array) -> tuple[Array, Array]:
    return jax.lax.linalg.qr(matrix, full_matrices=False)


@jax.custom_jvp
def qr(matrix: Array) -> tuple[Array, Array]:
    """The orthonormal Q and the upper triangular R of a tall matrix QR."""
    return _plain_qr(matrix) if laid_out.value or not matrix.size else in_turn(_plain_qr)(matrix)


@qr.defjvp
@precise()
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    basis, triangle = qr(primals[0])
    moved = solve_triangular(triangle, tangents[0].T, trans=1).T
    inside = basis.T @ moved
    below = inside * jnp.tril(jnp.ones_like(triangle), -1)
    upper = inside - below + below.T
    return (basis, triangle), (moved - basis @ upper, upper @ triangle)
