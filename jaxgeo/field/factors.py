"""The prior of W at the distinct sites, dense or sparse, with the few operations that inference needs of it."""

from abc import abstractmethod
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxgeo.core import conjugate
from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.padding import isolated
from jaxgeo.core.solvers import Dense, cholesky, plus_diagonal
from jaxgeo.core.vecchia import Plan, Vecchia, inverse_factor, plus_errors
from jaxgeo.core.waves import Recursion
from jaxgeo.covariance import Covariance


class Noisy(eqx.Module):
    """Σ = K + D for a diagonal D."""

    @abstractmethod
    def solve(self, columns: Array, start: Array | None = None, tolerance: float = 1e-3) -> Array:
        """Σ⁻¹B. Only an iterative solver needs a start and a tolerance."""


class FieldPrior(eqx.Module):
    """W ~ N(0, K)."""

    @abstractmethod
    def times(self, columns: Array) -> Array:
        """KB."""

    @abstractmethod
    def colour(self, normals: Array) -> Array:
        """LB for a triangular L with K = LL′."""

    @abstractmethod
    def plus(self, noise: Array) -> Noisy: ...


class DenseNoisy(Noisy):
    dense: Dense

    def solve(self, columns: Array, start: Array | None = None, tolerance: float = 1e-3) -> Array:
        return cho_solve((self.dense.factor, True), columns)


class DenseField(FieldPrior):
    matrix: Array

    def __init__(self, covariance: Covariance, points: AnyArray, real: AnyArray):
        self.matrix = isolated(covariance(points), real)

    def times(self, columns: Array) -> Array:
        return self.matrix @ columns

    def colour(self, normals: Array) -> Array:
        return cholesky(self.matrix) @ normals

    def plus(self, noise: Array) -> DenseNoisy:
        return DenseNoisy(Dense(plus_diagonal(self.matrix, noise)))


class SparseField(FieldPrior):
    """Vecchia's approximation of K, whose plan has a term for each site, in waves of `width`."""

    covariance: Covariance
    points: AnyArray
    plan: Plan
    recursion: Recursion
    sd: Array  # of each site given its predecessors

    def __init__(self, covariance: Covariance, points: AnyArray, plan: Plan, width: int):
        factor = inverse_factor(partial(covariance.among, points), plan.rows)
        real = plan.rows[:, -1] >= 0
        self.covariance, self.points, self.plan = covariance, points, plan
        self.sd = jnp.divide(real, jnp.where(real, factor[:, -1], 1))
        parts = jnp.maximum(plan.rows[:, :-1], 0), -factor[:, :-1] * self.sd[:, None]
        self.recursion = Recursion(*(x.reshape(-1, width, x.shape[1]) for x in parts))

    def times(self, columns: Array) -> Array:
        return self.colour(self.sd[:, None] * self.recursion.solve_transposed(columns))

    def colour(self, normals: Array) -> Array:
        return self.recursion.solve(self.sd[:, None] * normals)

    def _precisions(self) -> Array:
        return (self.sd > 0) / jnp.where(self.sd > 0, self.sd, 1) ** 2

    def inverse_diagonal(self) -> Array:
        neighbours, weights = (x.reshape(len(self.sd), -1) for x in self.recursion)
        return self._precisions().at[neighbours].add(self._precisions()[:, None] * weights**2)

    def inverse_times(self, columns: Array) -> Array:
        """K⁻¹B."""
        neighbours, weights = (x.reshape(len(self.sd), -1) for x in self.recursion)
        terms = weights.T[..., None], neighbours.T
        near = jax.lax.scan(lambda total, term: (total + term[0] * columns[term[1]], None), 0 * columns, terms)[0]
        own = self._precisions()[:, None] * (columns - near)
        return jax.lax.scan(lambda total, term: (total.at[term[1]].add(-term[0] * own), None), own, terms)[0]

    def plus(self, noise: Array) -> "SparseNoisy":
        def matrices(rows: Array) -> Array:
            return plus_errors(self.covariance.among(self.points, rows), noise, rows)

        return SparseNoisy(self, noise, Vecchia(matrices, self.plan))


class SparseNoisy(Noisy):
    """Vecchia's approximation of the noisy process is poor for binary data, but it is a good preconditioner."""

    field: SparseField
    noise: Array
    rough: Vecchia

    def solve(self, columns: Array, start: Array | None = None, tolerance: float = 1e-3) -> Array:
        def times(columns: Array) -> Array:
            return self.field.times(columns) + self.noise[:, None] * columns

        start = jnp.zeros_like(columns) if start is None else start
        return conjugate.solve(times, self.rough.solve, columns, start, tolerance)
