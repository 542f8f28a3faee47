"""The likelihood of a count given its linear predictor η, alone and under a normal distribution of η."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy
from numpy.polynomial.hermite_e import hermegauss

from jaxgeo.core.arrays import AnyArray

FAMILIES = ("binomial", "poisson", "negative_binomial")
LEAST_DISPERSION = 1e-8  # below it log Γ loses its digits, and the count is as good as Poisson
_NODES, _WEIGHTS = hermegauss(32)


class Tilted(NamedTuple):
    """Of p(y | η) N(η): the log of its integral, and its first three cumulants."""

    log_probability: Array
    mean: Array
    variance: Array
    third: Array


class Counted(eqx.Module):
    """Counts out of `sizes` trials with log-odds η, or with mean μ = size · exp η and variance μ + dispersion · μ².

    A row of size zero says nothing. Any `offset` is added to η here, and so is no part of the latent model.
    """

    family: str = eqx.field(static=True)
    values: AnyArray
    sizes: AnyArray
    dispersion: AnyArray | float = 0.0
    offset: AnyArray | None = None

    def _with_offset(self, eta: Array) -> Array:
        return eta if self.offset is None else eta + self.offset

    def _as_logistic(self) -> tuple[AnyArray | float, AnyArray]:
        """The shift c and the weight m in y (η + c) − m log(1 + exp(η + c)), a form that two families share."""
        if self.family == "binomial":
            return 0.0, self.sizes
        dispersion, real = jnp.maximum(self.dispersion, LEAST_DISPERSION), self.sizes > 0
        return jnp.log(jnp.where(real, self.sizes, 1) * dispersion), real * (self.values + 1 / dispersion)

    def kernel(self, eta: Array) -> Array:
        """The terms of log p(y | η) that hold η."""
        eta = self._with_offset(eta)
        if self.family == "poisson":
            return self.values * eta - self.sizes * jnp.exp(eta)
        shift, weight = self._as_logistic()
        return self.values * (eta + shift) - weight * jax.nn.softplus(eta + shift)

    def constant(self) -> Array:
        """The other terms."""
        y = self.values
        if self.family == "poisson":
            return xlogy(y, self.sizes) - gammaln(y + 1)
        if self.family == "binomial":
            return gammaln(self.sizes + 1) - gammaln(self.sizes - y + 1) - gammaln(y + 1)
        return self.of_dispersion() - gammaln(y + 1)

    def of_dispersion(self) -> Array:
        """Those of the other terms that hold the dispersion."""
        if self.family != "negative_binomial":
            return jnp.zeros_like(self.values)
        shape = 1 / jnp.maximum(self.dispersion, LEAST_DISPERSION)
        return gammaln(self.values + shape) - gammaln(shape)

    def log_probability(self, eta: Array) -> Array:
        return self.kernel(eta) + self.constant()

    def slopes(self, eta: Array) -> tuple[AnyArray, AnyArray]:
        """The first derivative of the log-likelihood in η, and minus the second."""
        eta = self._with_offset(eta)
        if self.family == "poisson":
            mean = self.sizes * jnp.exp(jnp.minimum(eta, 300))
            return self.values - mean, mean
        shift, weight = self._as_logistic()
        share = jax.nn.sigmoid(eta + shift)
        return self.values - weight * share, weight * share * jax.nn.sigmoid(-eta - shift)

    def _mode(self, mean: AnyArray, variance: AnyArray) -> Array:
        """By Newton's method. A step of s is cut to log(1 + s), which cannot overshoot, because |ℓ‴| ≤ |ℓ″|."""

        def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            eta, _, count = state
            slope, bend = self.slopes(eta)
            full = (variance * slope - (eta - mean)) / (variance * bend + 1)
            return eta + jnp.sign(full) * jnp.log1p(jnp.abs(full)), jnp.abs(full).max(), count + 1

        start = jnp.broadcast_to(mean, jnp.broadcast_shapes(mean.shape, jnp.shape(self.values)))
        first = start, jnp.ones((), mean.dtype), 0
        return jax.lax.while_loop(lambda state: (state[1] > 1e-5) & (state[2] < 200), step, first)[0]

    def tilted(self, mean: AnyArray, variance: AnyArray) -> Tilted:
        """By Gauss–Hermite quadrature about the Laplace approximation, so it holds however narrow either factor is."""
        held, *normal = jax.lax.stop_gradient((self, mean, variance))
        mode = held._mode(*normal)
        sd = jax.lax.rsqrt(held.slopes(mode)[1] + 1 / normal[1])
        nodes, weights = (jnp.asarray(x, mode.dtype).reshape(-1, *[1] * mode.ndim) for x in (_NODES, _WEIGHTS))
        gaps, peak = sd * nodes, held.kernel(mode) - (mode - normal[0]) ** 2 / (2 * normal[1])
        terms = weights * jnp.exp(
            self.kernel(mode + gaps) - (mode + gaps - mean) ** 2 / (2 * variance) - peak + nodes**2 / 2
        )
        total = terms.sum(axis=0)
        shift = (terms * gaps).sum(axis=0) / total
        second, third = ((terms * (gaps - shift) ** power).sum(axis=0) / total for power in (2, 3))
        log_probability = jnp.log(total * sd / jnp.sqrt(2 * np.pi * variance)) + peak + self.constant()
        return Tilted(log_probability, mode + shift, second, third)
