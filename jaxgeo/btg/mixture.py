"""The predictive distribution at one site: a mixture of transformed t distributions."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxgeo.core import student
from jaxgeo.core.roots import increasing_root

# Roots are sought in t = log z, or asinh z if z may be negative. Beyond ±40, z counts as 0 or infinite.
_REACH = 40.0
_LADDER = np.sinh(np.linspace(-1, 1, 801) * np.arcsinh(_REACH / 1e-5)) * 1e-5


class Mixture(eqx.Module):
    """g(z/unit, λ) is t about `location`. Arrays are (values of λ, values of θ), or broadcast to that."""

    weights: Array
    location: Array
    scale: Array
    powers: Array
    unit: Array
    transform: Callable = eqx.field(static=True)
    positive: bool = eqx.field(static=True)
    dof: int = eqx.field(static=True)

    def _transformed(self, z: Array, powers: Array) -> Array:
        g = self.transform(z, powers)
        return jnp.where(jnp.isnan(g), jnp.where(z < 1, -jnp.inf, jnp.inf), g)  # outside the transform's domain

    def _standardised(self, z: Array) -> Array:
        return (self._transformed(z, self.powers) - self.location) * (1 / self.scale)

    def _below(self, z: Array) -> Array:
        return jnp.vdot(self.weights, student.cdf(self._standardised(z), self.dof))

    def _z(self, t: Array) -> Array:
        return jnp.exp(t) if self.positive else jnp.sinh(t)

    def cdf(self, z: Array) -> Array:
        if self.positive:
            z, possible = jnp.maximum(z, self.unit * np.exp(-_REACH)), z >= 0
            return jnp.where(possible, jnp.clip(self._below(z / self.unit), 0, 1), 0)
        return jnp.clip(self._below(z / self.unit), 0, 1)

    def densities(self, z: Array) -> Array:
        """Of each component."""
        t, slope = jax.jvp(self._standardised, (z / self.unit,), (jnp.ones_like(z) / self.unit,))
        inside = jnp.isfinite(t) & jnp.isfinite(slope) & ((z > 0) | (not self.positive))
        return jnp.where(inside, student.density(t, self.dof) * slope, 0)

    def density(self, z: Array) -> Array:
        return jnp.vdot(self.weights, self.densities(z))

    def density_error(self, z: Array) -> Array:
        """The standard error of `density`, if the values of θ are an importance sample."""
        return jnp.linalg.norm((self.weights * (self.densities(z) - self.density(z))).sum(axis=0))

    def quantile(self, probabilities: Array) -> Array:
        """Mass beyond the transform's range lies at the end of its domain, so a quantile can be 0 or infinite."""
        heaviest = jnp.unravel_index(self.weights.argmax(), self.weights.shape)
        power, location, scale = (
            jax.lax.stop_gradient(jnp.broadcast_to(x, self.weights.shape)[heaviest])
            for x in (self.powers, self.location, self.scale)
        )
        ladder = jnp.asarray(_LADDER, location.dtype)
        table = jnp.clip(self._transformed(self._z(ladder), power), -1e30, 1e30)
        scores = ndtri(jax.lax.stop_gradient(probabilities))
        scores = jnp.append(scores + (scores**3 + scores) / (4 * self.dof), jnp.array([-0.5, 0.5], ladder.dtype))
        guesses = jnp.interp(location + scale * scores, table, ladder)
        below = jax.vmap(lambda t: self._below(self._z(t)))
        least, most = jax.lax.stop_gradient(below(ladder[:: len(ladder) - 1]))
        inside = (probabilities > least) & (probabilities < most)
        ends = jnp.full_like(probabilities, _REACH)
        root = increasing_root(
            lambda t: jnp.where(inside, below(t) - probabilities, t),
            -ends,
            ends,
            jnp.where(inside, guesses[:-2], 0),
            tolerance=5e-4 * jnp.minimum(guesses[-1] - guesses[-2], 1),
        )
        outside = jnp.where(probabilities <= least, 0 if self.positive else -jnp.inf, jnp.inf)
        return jnp.where(inside, self.unit * self._z(root), outside)

    def equal_tailed(self, level: Array) -> Array:
        """The lower end, the median and the upper end."""
        return self.quantile(0.5 + jnp.array([-0.5, 0, 0.5], self.location.dtype) * level)

    def symmetric(self, level: Array) -> Array:
        """As `equal_tailed`, with both ends equally far from the median."""
        lower, median, upper = self.equal_tailed(level)
        bounded = jnp.isfinite(median)
        centre = jnp.where(bounded, median, 0)
        # The radius lies between the two arms of the equal-tailed interval.
        arms = jax.lax.stop_gradient(jnp.stack([centre - lower, upper - centre]))
        arms = jnp.clip(jnp.log(jnp.abs(arms) / self.unit), -_REACH, _REACH)

        def excess(t: Array) -> Array:
            return self.cdf(centre + self.unit * jnp.exp(t)) - self.cdf(centre - self.unit * jnp.exp(t)) - level

        start = jnp.minimum(jnp.logaddexp(*arms) - np.log(2), arms.min() + 2)
        root = increasing_root(excess, arms.min(), arms.max(), start, tolerance=jnp.asarray(2e-4))
        radius = jnp.where(root < _REACH - 1, self.unit * jnp.exp(root), jnp.inf)
        return jnp.where(
            bounded, jnp.stack([centre - radius, centre, centre + radius]), jnp.stack([lower, median, upper])
        )
