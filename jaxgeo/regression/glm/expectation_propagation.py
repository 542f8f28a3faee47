"""The normal approximation: each count is replaced by a noisy observation of its η, which makes the model Gaussian.

The pseudo-observation is that of the Laplace approximation, corrected so that it gives η the same mean and variance as
the count does. That is expectation propagation (Minka 2001); it removes most of Laplace's bias on binary data.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.core.linalg.lapack import cholesky, cholesky_solve, solve_triangular
from jaxgeo.field.factors import DenseNoisy, FieldPrior, Noisy, SparseField
from jaxgeo.regression.glm.model import Cavity, LinkedModel

_LEAST_PRECISION = 1e-8  # as a share of the cavity's
_LEAST_SLACK = 1e-9  # the share of a row's precision that other rows give it, if the trend needs that row
_DAMPING = 0.85
_MOST_WHOLE = 30
_MOST_SWEEPS = 200
_SHORTENED = 0.3
SETTLED = 0.01  # how far a sweep may move the means and sds, in sds


class Pseudo(NamedTuple):
    values: Array
    precision: Array

    @classmethod
    def of(cls, model: LinkedModel, cavity: Cavity) -> "Pseudo":
        tilted = model.measured.tilted(*map(jnp.asarray, cavity))
        real = model.counts.rows
        # Unless the likelihood is log-concave a row can widen its cavity, which no observation does.
        least = (_LEAST_PRECISION if model.measured.likelihood.log_concave else 0.02) / cavity.variance
        precision = jnp.maximum(1 / tilted.variance - 1 / cavity.variance, least)
        values = tilted.mean + (tilted.mean - cavity.mean) / (cavity.variance * precision)
        return cls(values * real, precision * real)

    def cavity(self, mean: Array, variance: Array, slack: Array) -> Cavity:
        """From each η's posterior. `slack` is 1 − variance · precision."""
        variance = variance / slack.clip(_LEAST_SLACK)
        return Cavity(mean - variance * self.precision * (self.values - mean), variance)


class Estimate(NamedTuple):
    """For k sets of pseudo-observations. W is estimated by K · weights."""

    coefficients: Array  # (p, k): γ
    weights: Array  # (s, k)
    factor: Array  # the Cholesky factor of γ's precision
    solved: Array  # Σ⁻¹ times each site's mean basis, and then its mean values

    @property
    def solved_basis(self) -> Array:
        return self.solved[:, : len(self.factor)]


class Smoother(eqx.Module):
    """The Gaussian model. A site's rows tell of its W by their weighted mean, and of γ by their differences too."""

    model: LinkedModel
    field: FieldPrior
    pseudo: Pseudo
    noise: Array  # (s,): the variance of that mean
    noisy: Noisy

    def __init__(self, model: LinkedModel, field: FieldPrior, pseudo: Pseudo):
        self.model = model
        self.field = field
        self.pseudo = pseudo
        self.noise = 1 / (model.counts.by_site(pseudo.precision) + ~model.counts.real)
        self.noisy = field.plus(self.noise)

    @property
    def observed(self) -> tuple[Array, Array]:
        """The values and the prior's target, as one data set."""
        return (self.pseudo.values - self.model.offset)[:, None], self.model.target[:, None]

    def pooled(self, columns: Array) -> Array:
        return self.noise[:, None] * self.model.counts.by_site(self.pseudo.precision[:, None] * columns)

    def within(self, columns: Array) -> Array:
        return columns - self.pooled(columns)[self.model.counts.site]

    def estimate(
        self, values: Array, targets: Array, start: Array | None = None, tolerance: Numeric = 1e-3
    ) -> Estimate:
        """From (n, k) values, and (p, k) targets of the prior. `start` is an earlier `solved`."""
        basis = self.model.basis
        root = self.model.root
        size = basis.shape[1]
        columns = jnp.hstack([basis, values])
        means = self.pooled(columns)
        solved = self.noisy.solve(means, start, tolerance)
        within = (self.within(basis).T * self.pseudo.precision) @ columns
        gram = means[:, :size].T @ solved + within + root.T @ jnp.hstack([root, targets])
        factor = cholesky((gram[:, :size] + gram[:, :size].T) / 2)
        coefficients = cholesky_solve(factor, gram[:, size:])
        return Estimate(coefficients, solved[:, size:] - solved[:, :size] @ coefficients, factor, solved)

    def fitted(self, coefficients: Array, effects: Array) -> Array:
        """η less the offset."""
        return self.model.basis @ coefficients + effects[self.model.counts.site]

    def log_evidence(self, estimate: Estimate) -> Array:
        """log ∫ p(γ, W) exp(−Σ precision · (value − η)² / 2), up to a constant. It needs a dense field."""
        assert isinstance(self.noisy, DenseNoisy)
        (values, targets) = self.observed
        (coefficients, weights) = estimate[:2]
        residual = values - self.model.basis @ coefficients
        misfit = (self.pooled(residual) * weights).sum() + self.pseudo.precision @ self.within(residual)[:, 0] ** 2
        misfit += ((self.model.root @ coefficients - targets) ** 2).sum()
        if self.model.is_penalised:
            misfit -= 2 * self.model.log_pivots.sum()
        pivots = jnp.diagonal(self.noisy.dense.factor) / jnp.sqrt(self.noise)
        return -misfit / 2 - jnp.log(pivots).sum() - jnp.log(jnp.diagonal(estimate.factor)).sum()

    def conditioned(self, estimate: Estimate) -> Conditioned:
        """The dense model as that of normal values, one for each site. Its coefficients are γ."""
        assert isinstance(self.noisy, DenseNoisy)
        residual = self.pooled(self.observed[0] - self.model.basis @ estimate.coefficients)[:, 0]
        unused = jnp.zeros((), residual.dtype)
        return Conditioned(
            solver=self.noisy.dense,
            basis=self.pooled(self.model.basis),
            triangle=jnp.eye(len(estimate.factor), dtype=residual.dtype),
            factor=estimate.factor,
            coefficients=estimate.coefficients[:, 0],
            residual=residual,
            misfit=unused,
            log_det=unused,
            dof=0,
            rows=self.model.counts.real,
        )

    def exact_variances(self, estimate: Estimate) -> Array:
        """Of each row's η. It needs a dense field."""
        assert isinstance(self.noisy, DenseNoisy)
        site = self.model.counts.site
        noise = self.noise
        # (KΣ⁻¹)ᵢᵢ Dᵢ equals D − DΣ⁻¹D, which would cancel where the noise is large.
        known = noise * (self.field.matrix * self.noisy.dense.inverse()).sum(axis=1)  # type: ignore[attr-defined]
        gaps = self.within(self.model.basis) + (noise[:, None] * estimate.solved_basis)[site]
        return known[site] + (solve_triangular(estimate.factor, gaps.T, lower=True) ** 2).sum(axis=0)


class Replicated(NamedTuple):
    """The estimate from the pseudo-observations, beside its errors on k data sets drawn from the Gaussian model.

    Those errors are draws from the posterior, less its mean.
    """

    estimate: Estimate  # of 1 + k sets
    coefficients: Array  # (p, 1 + k): the mean, and then the errors
    effects: Array  # (s, 1 + k), likewise
    noise: Array  # (n, k): what was added to η, in sds
    fields: Array  # (s, 1 + k): the estimate of W from each set

    @classmethod
    def of(cls, smoother: Smoother, normals: Array, start: Array, tolerance: Numeric) -> "Replicated":
        """From (s + n + p, k) standard normals."""
        (values, targets) = smoother.observed
        site = smoother.model.counts.site
        white, noise, prior = jnp.split(normals, [len(smoother.noise), len(smoother.noise) + len(site)])
        truth = smoother.field.colour(white)
        precision = smoother.pseudo.precision
        drawn = truth[site] + noise * jax.lax.rsqrt(jnp.where(precision > 0, precision, 1))[:, None]
        estimate = smoother.estimate(jnp.hstack([values, drawn]), jnp.hstack([targets, prior]), start, tolerance)
        fields = smoother.field.times(estimate.weights)
        return cls(estimate, estimate.coefficients, fields - jnp.pad(truth, ((0, 0), (1, 0))), noise, fields)

    def moments(self, smoother: Smoother) -> tuple[Array, Array, Array]:
        """The mean, variance and slack of each row's η."""
        fitted = smoother.fitted(self.coefficients, self.effects)
        precision = smoother.pseudo.precision
        mean = fitted[:, 0] + smoother.model.offset
        errors = fitted[:, 1:]
        if not isinstance(field := smoother.field, SparseField):
            variance = smoother.exact_variances(self.estimate)
            return mean, variance, 1 - variance * precision
        # The variance of a site's W given all the others is known, so only the rest is left to the draws.
        counts = smoother.model.counts
        own = 1 / (field.inverse_diagonal() + 1 / smoother.noise)
        pulls = field.inverse_times(self.effects[:, 1:]) + counts.by_site(precision[:, None] * errors)
        rest = ((errors - (own[:, None] * pulls)[counts.site]) ** 2).mean(axis=1)
        variance = own[counts.site] + rest
        # The slack is also the variance of the scaled residuals. The two estimates are weighted by their precision.
        direct = ((self.noise - jnp.sqrt(precision)[:, None] * errors) ** 2).mean(axis=1)
        share = direct**2 / (direct**2 + (precision * rest) ** 2)
        return mean, variance, jnp.maximum(share * (1 - variance * precision) + (1 - share) * direct, direct / 4)


def towards(old: Pseudo, new: Pseudo, damping: Numeric = _DAMPING) -> Pseudo:
    """Most of the way, since all rows move at once and would otherwise overshoot together."""
    precision = old.precision + damping * (new.precision - old.precision)
    share = damping * new.precision / jnp.where(precision > 0, precision, 1)
    return Pseudo(old.values + share * (new.values - old.values), precision)


def movement(old: tuple[AnyArray, AnyArray], new: tuple[Array, Array], real: AnyArray) -> Array:
    """How far the means and sds of η have moved, in sds: the root mean square, or a twentieth of the most."""
    squares = jnp.where(real, (new[0] - old[0]) ** 2 / new[1] + (old[1] / new[1] - 1) ** 2 / 4, 0)
    return jnp.sqrt(jnp.maximum(squares.sum() / real.sum(), squares.max() / 400))


def settle(model: LinkedModel) -> tuple[Smoother, Estimate, Cavity]:
    """The approximation of a dense model, by sweeps from the cavity of its counts. It is NaN if they do not settle."""
    field = model.field()
    real = model.counts.rows

    def sweep(state: tuple) -> tuple:
        _, pseudo, _, before, _, count = state
        smoother = Smoother(model, field, pseudo)
        estimate = smoother.estimate(*smoother.observed)
        mean = smoother.fitted(estimate.coefficients, field.times(estimate.weights))[:, 0] + model.offset
        now = mean, smoother.exact_variances(estimate)
        cavity = pseudo.cavity(*now, 1 - now[1] * pseudo.precision)
        # Heavy tails can keep the sweeps swinging, so late ones take shorter steps, which count as whole ones.
        shortening = jnp.where(count < _MOST_WHOLE, 1, _SHORTENED).astype(mean.dtype)
        onward = towards(pseudo, Pseudo.of(model, cavity), _DAMPING * shortening)
        return pseudo, onward, cavity, now, movement(before, now, real) / shortening, count + 1

    cavity = Cavity(*map(jnp.asarray, model.counts.cavity))
    pseudo = Pseudo.of(model, cavity)
    first = pseudo, pseudo, cavity, (cavity.mean + 1, 2 * cavity.variance), jnp.ones((), cavity.mean.dtype), 0
    pseudo, _, cavity, _, moved, _ = jax.lax.while_loop(
        lambda x: (x[4] > SETTLED) & (x[5] < _MOST_SWEEPS), sweep, first
    )
    smoother = Smoother(model, field, pseudo._replace(values=jnp.where(moved > SETTLED, jnp.nan, pseudo.values)))
    return smoother, smoother.estimate(*smoother.observed), cavity
