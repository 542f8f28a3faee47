"""Expectation propagation (Minka 2001), which approximates the model of any family by a Gaussian one.

Each value is replaced by a pseudo-observation: a normal measurement of its linear predictor η. The cavity of a row is
the distribution of its η given all other rows. The pseudo-observation is chosen so that, combined with the cavity, it
gives η the same mean and variance as the true value does. This removes most of the Laplace approximation's bias on
binary data. A sweep updates all pseudo-observations at once, and sweeps are repeated until they settle.

There are n rows, s sites and p coefficients γ (see `LinkedModel`). K is the covariance of the field W at the sites, D
holds the noise variance of each site's pooled pseudo-observations, and Σ = K + D.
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

_LEAST_PRECISION = 1e-8  # the least precision of a pseudo-observation, as a share of its cavity's
_LEAST_SLACK = 1e-9  # the floor on the slack, which a row reaches if the trend cannot be estimated without it
_DAMPING = 0.85
_MOST_WHOLE = 30  # the number of sweeps after which the steps are shortened
_MOST_SWEEPS = 200
_SHORTENED = 0.3  # the factor that shortens the steps of late sweeps
SETTLED = 0.01  # the sweeps have settled when one moves the means and sds of η by less than this, in sds


class PseudoData(NamedTuple):
    """The pseudo-observation of each row's η, as a value and a precision. Both are zero in a row of padding."""

    values: Array
    precision: Array

    @classmethod
    def of(cls, model: LinkedModel, cavity: Cavity) -> "PseudoData":
        """The pseudo-observations that match the mean and variance of the likelihood times the cavity."""
        tilted = model.measured.tilted(*map(jnp.asarray, cavity))
        real = model.counts.rows
        # Unless the likelihood is log-concave a row can widen its cavity, which no normal observation does.
        least = (_LEAST_PRECISION if model.measured.likelihood.log_concave else 0.02) / cavity.variance
        precision = jnp.maximum(1 / tilted.variance - 1 / cavity.variance, least)
        values = tilted.mean + (tilted.mean - cavity.mean) / (cavity.variance * precision)
        return cls(values * real, precision * real)

    def cavity(self, mean: Array, variance: Array, slack: Array) -> Cavity:
        """Remove each pseudo-observation from the posterior of its η, which has this mean and variance.

        `slack` is 1 − variance · precision: the share of the posterior precision that is not the row's own.
        """
        variance = variance / slack.clip(_LEAST_SLACK)
        return Cavity(mean - variance * self.precision * (self.values - mean), variance)


class Estimate(NamedTuple):
    """The posterior means of γ and W, for each of k sets of pseudo-observations. That of W is K · weights."""

    coefficients: Array  # (p, k): γ
    weights: Array  # (s, k)
    factor: Array  # the Cholesky factor of γ's precision
    solved: Array  # (s, p + k): Σ⁻¹ times the pooled basis, and then times the pooled values

    @property
    def solved_basis(self) -> Array:
        return self.solved[:, : len(self.factor)]


class Smoother(eqx.Module):
    """The Gaussian model that the pseudo-observations define.

    The rows at a site inform its W through their weighted mean. Their differences from that mean inform only γ.
    """

    model: LinkedModel
    field: FieldPrior
    pseudo: PseudoData
    noise: Array  # (s,): the variance of each site's weighted mean, which is the diagonal of D
    noisy: Noisy  # a solver for Σ

    def __init__(self, model: LinkedModel, field: FieldPrior, pseudo: PseudoData):
        self.model = model
        self.field = field
        self.pseudo = pseudo
        self.noise = 1 / (model.counts.by_site(pseudo.precision) + ~model.counts.real)
        self.noisy = field.plus(self.noise)

    @property
    def observed(self) -> tuple[Array, Array]:
        """The pseudo-observations less the offset, and the target of the prior of γ, as one data set for `estimate`."""
        return (self.pseudo.values - self.model.offset)[:, None], self.model.target[:, None]

    def pooled(self, columns: Array) -> Array:
        """The precision-weighted mean of the rows at each site."""
        return self.noise[:, None] * self.model.counts.by_site(self.pseudo.precision[:, None] * columns)

    def within(self, columns: Array) -> Array:
        """Each row's difference from the weighted mean at its site."""
        return columns - self.pooled(columns)[self.model.counts.site]

    def estimate(
        self, values: Array, targets: Array, start: Array | None = None, tolerance: Numeric = 1e-3
    ) -> Estimate:
        """Estimate γ and W from (n, k) values and (p, k) targets of the prior. `start` is an earlier `solved`."""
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
        """Each row's η, less the offset."""
        return self.model.basis @ coefficients + effects[self.model.counts.site]

    def log_evidence(self, estimate: Estimate) -> Array:
        """The value of log ∫ p(γ, W) exp(−Σᵢ precisionᵢ (valueᵢ − ηᵢ)² / 2), up to a constant, for a dense field."""
        assert isinstance(self.noisy, DenseNoisy)
        values, targets = self.observed
        coefficients, weights = estimate[:2]
        residual = values - self.model.basis @ coefficients
        misfit = (self.pooled(residual) * weights).sum() + self.pseudo.precision @ self.within(residual)[:, 0] ** 2
        misfit += ((self.model.root @ coefficients - targets) ** 2).sum()
        if self.model.is_penalised:
            misfit -= 2 * self.model.log_pivots.sum()
        pivots = jnp.diagonal(self.noisy.dense.factor) / jnp.sqrt(self.noise)
        return -misfit / 2 - jnp.log(pivots).sum() - jnp.log(jnp.diagonal(estimate.factor)).sum()

    def conditioned(self, estimate: Estimate) -> Conditioned:
        """The dense model as a kriging system, with one pooled value at each site. Its coefficients are γ."""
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
        """The posterior variance of each row's η. It needs a dense field."""
        assert isinstance(self.noisy, DenseNoisy)
        site = self.model.counts.site
        noise = self.noise
        # (KΣ⁻¹)ᵢᵢ Dᵢ equals D − DΣ⁻¹D, which would cancel where the noise is large.
        known = noise * (self.field.matrix * self.noisy.dense.inverse()).sum(axis=1)  # type: ignore[attr-defined]
        gaps = self.within(self.model.basis) + (noise[:, None] * estimate.solved_basis)[site]
        return known[site] + (solve_triangular(estimate.factor, gaps.T, lower=True) ** 2).sum(axis=0)


class ReplicatedEstimate(NamedTuple):
    """The estimate from the pseudo-observations, and its errors on k data sets drawn from the Gaussian model.

    Those errors are draws from the posterior, less its mean.
    """

    estimate: Estimate  # the estimate from the real data set, and then from the k simulated ones
    coefficients: Array  # (p, 1 + k): the mean of γ, and then its errors
    effects: Array  # (s, 1 + k): the mean of W, and then its errors
    noise: Array  # (n, k): what was added to η, in sds
    fields: Array  # (s, 1 + k): the estimate of W from each set

    @classmethod
    def of(cls, smoother: Smoother, normals: Array, start: Array, tolerance: Numeric) -> "ReplicatedEstimate":
        """Simulate k data sets from (s + n + p, k) standard normals, and solve them together with the real one."""
        values, targets = smoother.observed
        site = smoother.model.counts.site
        white, noise, prior = jnp.split(normals, [len(smoother.noise), len(smoother.noise) + len(site)])
        truth = smoother.field.colour(white)
        precision = smoother.pseudo.precision
        drawn = truth[site] + noise * jax.lax.rsqrt(jnp.where(precision > 0, precision, 1))[:, None]
        estimate = smoother.estimate(jnp.hstack([values, drawn]), jnp.hstack([targets, prior]), start, tolerance)
        fields = smoother.field.times(estimate.weights)
        return cls(estimate, estimate.coefficients, fields - jnp.pad(truth, ((0, 0), (1, 0))), noise, fields)

    def moments(self, smoother: Smoother) -> tuple[Array, Array, Array]:
        """The posterior mean and variance of each row's η, and its slack (see `PseudoData.cavity`)."""
        fitted = smoother.fitted(self.coefficients, self.effects)
        precision = smoother.pseudo.precision
        mean = fitted[:, 0] + smoother.model.offset
        errors = fitted[:, 1:]
        field = smoother.field
        if not isinstance(field, SparseField):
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


def damped_update(old: PseudoData, new: PseudoData, damping: Numeric = _DAMPING) -> PseudoData:
    """Move most of the way from the old pseudo-observations to the new. With whole steps, all rows would overshoot."""
    precision = old.precision + damping * (new.precision - old.precision)
    share = damping * new.precision / jnp.where(precision > 0, precision, 1)
    return PseudoData(old.values + share * (new.values - old.values), precision)


def movement(old: tuple[AnyArray, AnyArray], new: tuple[Array, Array], real: AnyArray) -> Array:
    """How far the means and sds of η have moved, in sds.

    This is the root mean square over the rows, or a twentieth of the largest move if that is more.
    """
    squares = jnp.where(real, (new[0] - old[0]) ** 2 / new[1] + (old[1] / new[1] - 1) ** 2 / 4, 0)
    return jnp.sqrt(jnp.maximum(squares.sum() / real.sum(), squares.max() / 400))


def settle(model: LinkedModel) -> tuple[Smoother, Estimate, Cavity]:
    """Sweep a dense model until it settles, starting from `Counts.cavity`.

    If the sweeps do not settle, the pseudo-observations and the estimate are NaN.
    """
    field = model.field()
    real = model.counts.rows

    def is_unsettled(state: tuple) -> Array:
        *_, moved, count = state
        return (moved > SETTLED) & (count < _MOST_SWEEPS)

    def sweep(state: tuple) -> tuple:
        # The state holds the last and the next pseudo-observations, the cavity, the moments of η, how far those moved,
        # and the number of sweeps.
        _, pseudo, _, before, _, count = state
        smoother = Smoother(model, field, pseudo)
        estimate = smoother.estimate(*smoother.observed)
        mean = smoother.fitted(estimate.coefficients, field.times(estimate.weights))[:, 0] + model.offset
        now = mean, smoother.exact_variances(estimate)
        cavity = pseudo.cavity(*now, 1 - now[1] * pseudo.precision)
        # Heavy tails can keep the sweeps swinging, so late ones take shorter steps. Their movement is scaled back up.
        shortening = jnp.where(count < _MOST_WHOLE, 1, _SHORTENED).astype(mean.dtype)
        onward = damped_update(pseudo, PseudoData.of(model, cavity), _DAMPING * shortening)
        return pseudo, onward, cavity, now, movement(before, now, real) / shortening, count + 1

    cavity = Cavity(*map(jnp.asarray, model.counts.cavity))
    pseudo = PseudoData.of(model, cavity)
    first = pseudo, pseudo, cavity, (cavity.mean + 1, 2 * cavity.variance), jnp.ones((), cavity.mean.dtype), 0
    pseudo, _, cavity, _, moved, _ = jax.lax.while_loop(is_unsettled, sweep, first)
    smoother = Smoother(model, field, pseudo._replace(values=jnp.where(moved > SETTLED, jnp.nan, pseudo.values)))
    return smoother, smoother.estimate(*smoother.observed), cavity
