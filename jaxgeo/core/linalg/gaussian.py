"""The Gaussian linear model y ~ N(Xβ, Σ) with β integrated out: its likelihood, prediction and cross-validation.

In shapes, n counts the observations, p the columns of the design X, and c the new values. The argument `cross` is
always the (c, n) covariance of the new values with y.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.hardware.padding import Padding
from jaxgeo.core.linalg.lapack import cholesky, cholesky_solve, qr, solve_triangular
from jaxgeo.core.linalg.solvers import Solver, invert_small, outer_blocks

LOG_2PI = math.log(2 * math.pi)


class NormalPrior(NamedTuple):
    """The prior β ~ N(mean, (root′ root)⁻¹), with a triangular `root`.

    A coefficient whose row of `root` is zero has a flat prior.
    """

    mean: Float[AnyArray, " p"]
    root: Float[AnyArray, "p p"]

    @classmethod
    def flat(cls, count: int, dtype: DTypeLike = float) -> "NormalPrior":
        return cls(np.zeros(count, dtype), np.zeros((count, count), dtype))


class LeftOutPrediction(NamedTuple):
    """The prediction of each of g groups of m observations from all the other observations."""

    residual: Array  # (g, m) observed minus predicted values
    covariance: Array  # (g, m, m) covariances of those residuals
    log_density: Array  # (g,) log predictive densities of the groups


class Conditioned(eqx.Module):
    """The model given its data; `condition` makes one.

    The trend is stored in an orthonormal basis Q of the design, X = QR, because raw designs (powers of UTM coordinates,
    say) lose all their digits in X′Σ⁻¹X.
    """

    solver: Solver
    basis: Float[Array, "n p"]  # Q
    triangle: Float[Array, "p p"]  # R
    factor: Float[Array, "p p"]  # Cholesky factor of the posterior precision of Rβ
    coefficients: Float[Array, " p *sets"]  # posterior mean of β
    residual: Float[Array, " n *sets"]  # y − Xβ̂
    misfit: Array  # (y − Xβ̂)′Σ⁻¹(y − Xβ̂), plus the prior's corresponding term
    log_det: Array  # log |Σ| + log |X′Σ⁻¹X + prior precision| − log |prior precision|
    dof: int | Array  # n, less the number of coefficients with a flat prior
    rows: Bool[AnyArray, " n"] | None = None  # a mask of the real rows, if there is padding

    @property
    def log_likelihood(self) -> Array:
        """The log likelihood log p(y | Σ). It is the restricted one under a flat prior, and the plain one if p = 0."""
        return -(self.dof * LOG_2PI + self.log_det + self.misfit) / 2

    @property
    def coefficient_root(self) -> Array:
        """The upper triangular U for which U′U is the posterior precision of β."""
        return self.factor.T @ self.triangle

    def for_many(self) -> "Conditioned":
        """The same model, with the solver that is quickest for many predictions."""
        return dataclasses.replace(self, solver=self.solver.for_many(len(self.residual)))

    def from_products(self, products: Array, design: AnyArray) -> tuple[Array, Array]:
        """The predictive means, and a (p, c) matrix F such that the uncertainty of β adds F′F to their covariance.

        `products` is [Q, y − Xβ̂]′Σ⁻¹ times the (n, c) covariance of y with the new values.
        """
        size = self.basis.shape[1]
        # Products with the small inverses avoid LAPACK's copies of the large right-hand sides.
        identity = jnp.eye(size, dtype=products.dtype)
        gap = solve_triangular(self.triangle, identity, trans=1) @ design.T - products[:size]
        mean = design @ self.coefficients + products[size:].T.reshape(-1, *self.residual.shape[1:])
        return mean, solve_triangular(self.factor, identity, lower=True) @ gap

    def _project(self, cross: Array, design: AnyArray) -> tuple[Array, Array, Array]:
        """The predictive means, and E and F such that the data remove the covariance E′E and β adds back F′F."""
        white = self.solver.whiten(cross.T if self.rows is None else cross.T * self.rows[:, None])
        known = self.solver.whiten(jnp.column_stack([self.basis, self.residual]))
        mean, trend = self.from_products(known.T @ white, design)
        return mean, white, trend

    def predict(
        self, cross: Float[Array, "c n"], variance: Array, design: Float[AnyArray, "c p"]
    ) -> tuple[Array, Array]:
        """The means and variances of c new values, from their covariance with y, own variance and design."""
        mean, white, trend = self._project(cross, design)
        # Where the data fix the value, rounding can leave the difference just below zero.
        return mean, jnp.maximum(variance - (white**2).sum(axis=0) + (trend**2).sum(axis=0), 0)

    def weights(self, cross: Array, design: AnyArray) -> Array:
        """The (c, n) kriging weights: what each value adds to the means that `predict` gives."""
        _, white, trend = self._project(cross, design)
        white += self.solver.whiten(self.basis) @ solve_triangular(self.factor, trend, trans=1, lower=True)
        return jax.linear_transpose(self.solver.whiten, white)(white)[0].T

    def predict_jointly(self, cross: Array, covariance: Array, design: AnyArray) -> tuple[Array, Array]:
        """The means and the full (c, c) covariance of c new values, whose own `covariance` is given."""
        mean, white, trend = self._project(cross, design)
        return mean, covariance - white.T @ white + trend.T @ trend

    def precision_blocks(self, groups: Array) -> tuple[Array, Array]:
        """The entries of Py and the diagonal blocks of P for each group. P is y's precision with β integrated out.

        `groups` is a (g, m) array of row numbers, padded with −1 where a group has fewer than m.
        """
        size = self.basis.shape[1]
        solved = self.solver.solve(jnp.column_stack([self.basis, self.residual]))
        solved = solved.at[:, :size].set(solve_triangular(self.factor, solved[:, :size].T, lower=True).T)
        solved = jnp.where(groups[..., None] < 0, 0, solved[groups])
        blocks = self.solver.inverse_blocks(groups, len(self.residual)) - outer_blocks(solved[..., :size])
        return solved[..., size:].reshape(*groups.shape, *self.residual.shape[1:]), blocks

    def delete(self, groups: Array) -> LeftOutPrediction:
        """Predict each group of rows from all other rows, with β estimated anew but with no new factorisation."""
        score, precision = self.precision_blocks(groups)
        absent = groups < 0
        covariance, log_det = invert_small(precision + absent[..., None] * jnp.eye(groups.shape[1], dtype=bool))
        residual = (covariance * score[:, None]).sum(axis=-1)
        misfit = (residual * score).sum(axis=-1)
        return LeftOutPrediction(residual, covariance, (log_det - misfit - (~absent).sum(axis=-1) * LOG_2PI) / 2)


def condition(
    solver: Solver,
    design: Float[AnyArray, "n p"],
    values: Float[AnyArray, " n *sets"],
    prior: NormalPrior | None = None,
    padding: Padding | None = None,
    least_squares: bool = False,
) -> Conditioned:
    """Condition the model on `values`, which are (n,), or (n, k) for k data sets that share Σ and the design.

    Args:
        design: the (n, p) trend columns. For a known mean, subtract it and pass a design with p = 0.
        prior: the prior of β, which is flat by default.
        padding: which rows and terms are real. The solver must keep the spare rows independent of the others, and a
            prior must be flat for the spare terms.
        least_squares: whether to fix β at its ordinary least-squares estimate, as if it were known.
    """
    count, size = design.shape
    columns = values.reshape(count, -1)
    unit: float | Array = 1.0
    rows, terms = (count, size) if padding is None else (padding.rows.sum(), padding.terms.sum())
    if prior is not None:
        flat = jnp.diagonal(prior.root) == 0
        spare = flat & ~design.any(axis=0)
        prior = prior._replace(root=prior.root + jnp.diag(spare))
        terms = jnp.sum(flat & ~spare)
        # A normal prior is p more observations. In the units of y they keep the QR factors balanced.
        unit = jax.lax.stop_gradient(columns.std())
        unit = jnp.where(unit > 0, unit, 1)
        design = jnp.concatenate([design, unit * prior.root])
        targets = jnp.broadcast_to(unit * (prior.root @ prior.mean)[:, None], (size, columns.shape[1]))
        columns = jnp.concatenate([columns, targets])
    elif padding is not None:  # each spare term has one observation of its own, which is zero
        design = jnp.concatenate([design, jnp.eye(size, dtype=design.dtype) * ~padding.terms])
        columns = jnp.pad(columns, ((0, size), (0, 0)))
    basis, triangle = qr(design)
    # Removing the least-squares fit first keeps a large mean from cancelling in the misfit.
    first = basis.T @ columns
    stacked = jnp.concatenate([basis, columns - basis @ first], axis=1)
    gram, log_det = solver.gram(stacked[:count])
    gram += stacked[count:].T @ stacked[count:] / unit**2
    if prior is not None:
        log_det -= 2 * jnp.log(jnp.abs(jnp.diagonal(prior.root)) + (flat & ~spare)).sum()
    factor = cholesky(gram[:size, :size])
    second = cholesky_solve(factor, gram[:size, size:])
    if least_squares:  # β gets a precision so high that it adds nothing to any variance
        second = 0 * second
        factor = factor / jnp.finfo(factor.dtype).eps ** 0.5
    else:
        log_det += 2 * jnp.log(jnp.abs(jnp.diagonal(factor) * jnp.diagonal(triangle))).sum()
    trailing = values.shape[1:]
    return Conditioned(
        solver=solver,
        basis=basis[:count],
        triangle=triangle,
        factor=factor,
        coefficients=solve_triangular(triangle, first + second).reshape(size, *trailing),
        residual=(stacked[:count, size:] - basis[:count] @ second).reshape(values.shape),
        misfit=(jnp.diagonal(gram)[size:] - (gram[:size, size:] * second).sum(axis=0)).reshape(trailing),
        log_det=log_det,
        dof=rows - terms,
        rows=padding and padding.rows,
    )
