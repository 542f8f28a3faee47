"""The covariance K of a field W at its sites, dense or sparse, with the few operations that inference needs of it.

In the formulas, B is the (n, r) argument `columns`, and L is the triangular factor for which K = LL′.
"""

from abc import abstractmethod
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.hardware.padding import isolate_spare_rows
from jaxgeo.core.linalg import conjugate_gradients
from jaxgeo.core.linalg.lapack import cholesky, cholesky_solve, solve_triangular
from jaxgeo.core.linalg.solvers import Dense, plus_diagonal
from jaxgeo.core.linalg.sparse_recursion import Recursion
from jaxgeo.core.linalg.vecchia import Plan, Vecchia, kriging_weights, plus_errors
from jaxgeo.covariance import Covariance


class Noisy(eqx.Module):
    """The covariance Σ = K + D of a field plus independent noise, whose variances make the diagonal matrix D."""

    @abstractmethod
    def solve(self, columns: Array, start: Array | None = None, tolerance: Numeric = 1e-3) -> Array:
        """The solution Σ⁻¹B. Only an iterative solver uses the start and the tolerance."""


class FieldPrior(eqx.Module):
    """The prior W ~ N(0, K) of a field at its sites."""

    @abstractmethod
    def times(self, columns: Array) -> Array:
        """The product KB."""

    @abstractmethod
    def colour(self, normals: Array) -> Array:
        """The product of L and the normals, which turns independent standard normals into draws of the field."""

    @abstractmethod
    def squares(self, columns: Array, product: Array) -> Array:
        """The diagonal of B′KB, given the `product` KB.

        Its derivative with respect to K is exact even when `product` is treated as a constant.
        """

    @abstractmethod
    def plus(self, noise: Array) -> Noisy:
        """The covariance K with these variances added to its diagonal."""

    @abstractmethod
    def from_mixed(self, columns: Array, share: Numeric) -> tuple[Array, Array]:
        """The W for which share · W + (1 − share) · L⁻¹W is B, and the diagonal of the triangular Jacobian ∂W/∂B."""


class DenseNoisy(Noisy):
    """A dense K + D, which is solved by its Cholesky factor."""

    dense: Dense

    def solve(self, columns: Array, start: Array | None = None, tolerance: Numeric = 1e-3) -> Array:
        return cholesky_solve(self.dense.factor, columns)


class DenseField(FieldPrior):
    """The exact prior, with K as a dense matrix. Any rows that are not `real` are padding, and are made independent."""

    matrix: Array

    def __init__(self, covariance: Covariance, points: AnyArray, real: AnyArray | None = None):
        self.matrix = isolate_spare_rows(covariance(points), real)

    def times(self, columns: Array) -> Array:
        return self.matrix @ columns

    def colour(self, normals: Array) -> Array:
        return cholesky(self.matrix) @ normals

    def squares(self, columns: Array, product: Array) -> Array:
        return (columns * self.times(columns)).sum(axis=0)

    def from_mixed(self, columns: Array, share: Numeric) -> tuple[Array, Array]:
        factor = cholesky(self.matrix)
        mixed = share * factor + (1 - share) * jnp.eye(len(factor), dtype=factor.dtype)
        return factor @ solve_triangular(mixed, columns, lower=True), jnp.diagonal(factor) / jnp.diagonal(mixed)

    def plus(self, noise: Array) -> DenseNoisy:
        return DenseNoisy(Dense(plus_diagonal(self.matrix, noise)))


class SparseField(FieldPrior):
    """The prior under Vecchia's approximation, in which each site is a regression on a few earlier ones.

    The plan must have a term for each site, arranged in waves: groups of `width` terms that do not depend on each
    other.
    """

    covariance: Covariance
    points: AnyArray
    plan: Plan
    recursion: Recursion  # each site's earlier neighbours, and its regression weights on them
    sd: Array  # the standard deviation of each site given those neighbours; 0 for padding

    def __init__(self, covariance: Covariance, points: AnyArray, plan: Plan, width: int):
        self.covariance = covariance
        self.points = points
        self.plan = plan
        weights, self.sd = kriging_weights(partial(covariance.among, points), plan.rows)
        parts = jnp.maximum(plan.rows[:, :-1], 0), weights
        self.recursion = Recursion(*(x.reshape(-1, width, x.shape[1]) for x in parts))

    def times(self, columns: Array) -> Array:
        return self.colour(self.sd[:, None] * self.recursion.solve_transposed(columns))

    def colour(self, normals: Array) -> Array:
        return self.recursion.inverse_times(self.sd[:, None] * normals)

    def from_mixed(self, columns: Array, share: Numeric) -> tuple[Array, Array]:
        divisors = jnp.where(self.sd > 0, share * self.sd + 1 - share, 1)
        neighbours, weights = self.recursion
        shrunk = Recursion(neighbours, weights * ((1 - share) / divisors).reshape(*weights.shape[:2], 1))
        slopes = self.sd / divisors
        return shrunk.inverse_times(slopes[:, None] * columns), slopes

    def _precisions(self) -> Array:
        """The precision of each site given its earlier neighbours; 0 for padding."""
        return (self.sd > 0) / jnp.where(self.sd > 0, self.sd, 1) ** 2

    def squares(self, columns: Array, product: Array) -> Array:
        # b′Kb is the maximum of 2b′v − v′K⁻¹v, at v = Kb. That form takes no recursion.
        innovations = product - self.recursion.near(product)
        return 2 * (columns * product).sum(axis=0) - self._precisions() @ innovations**2

    def inverse_diagonal(self) -> Array:
        """The diagonal of K⁻¹."""
        neighbours, weights = (x.reshape(len(self.sd), -1) for x in self.recursion)
        return self._precisions().at[neighbours].add(self._precisions()[:, None] * weights**2)

    def inverse_times(self, columns: Array) -> Array:
        """The product K⁻¹B."""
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
    """A sparse K plus noise, which is solved by conjugate gradients.

    `rough` is Vecchia's approximation of K + D itself. That is too poor to use directly for binary data, but it is a
    good preconditioner.
    """

    field: SparseField
    noise: Array
    rough: Vecchia

    def solve(self, columns: Array, start: Array | None = None, tolerance: Numeric = 1e-3) -> Array:
        def times(columns: Array) -> Array:
            return self.field.times(columns) + self.noise[:, None] * columns

        start = jnp.zeros_like(columns) if start is None else start
        return conjugate_gradients.solve(times, self.rough.solve, columns, start, tolerance)
