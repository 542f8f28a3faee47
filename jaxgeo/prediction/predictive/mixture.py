"""The predictive distribution of every method: a mixture of normal or t components, with any monotone transform."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.special import erfc, ndtri
from jaxtyping import PyTree

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.hardware.execution import Execution, with_execution_plan
from jaxgeo.core.hardware.loops import fold, map_items
from jaxgeo.core.numerics.roots import increasing_root
from jaxgeo.core.numerics.special import log
from jaxgeo.core.numerics.student_t import Student

# With a transformation, roots are sought in t = log z, or in t = asinh z if z may be negative. Beyond t = ±40, z counts
# as 0 or infinite.
_REACH = 40.0
_GROUP = 4  # the number of components that are summed at a time
# The values of t at which a transformation is tabulated. They are densest near 0.
_LADDER = np.sinh(np.linspace(-1, 1, 801) * np.arcsinh(_REACH / 1e-5)) * 1e-5


Components: TypeAlias = Any  # a number or an array, NumPy's or JAX's, that broadcasts to (..., c)


def _logit(probabilities: Array) -> Array:
    """The logit. On its scale a distribution function is nearly straight, so Newton's method needs fewer steps."""
    limits = jnp.finfo(probabilities.dtype)
    clipped = jnp.clip(probabilities, limits.tiny, 1 - limits.epsneg)
    return log(clipped / (1 - clipped))


class Transformation(eqx.Module):
    """A transformation g(z / unit, λ) of the response that increases with z, such as Box and Cox's.

    `positive` says whether it needs z > 0.
    """

    function: Callable = eqx.field(static=True)
    positive: bool = eqx.field(static=True)
    unit: float

    def __call__(self, z: Array, powers: Array) -> Array:
        """Evaluate g at a z that has been divided by the unit already. Outside its domain, g is infinite."""
        g = self.function(z, powers)
        return jnp.where(jnp.isnan(g), jnp.where(z < 1, -jnp.inf, jnp.inf), g)

    def z(self, t: Array) -> Array:
        """The z, divided by the unit, at the coordinate t in which roots are sought."""
        return jnp.exp(t) if self.positive else jnp.sinh(t)

    def inverse(self, values: Array, power: Array) -> Array:
        """Invert g for one λ, to about five digits. Values beyond its range go to the ends of its domain."""
        ladder = jnp.asarray(np.interp(np.arange(8001) / 10, np.arange(801), _LADDER), values.dtype)
        table = jnp.clip(self(self.z(ladder), power), -1e30, 1e30)
        return self.unit * self.z(jnp.interp(values, table, ladder))


class Mixture(eqx.Module):
    """The mixtures at c locations. Arrays broadcast to (..., c), with the components along the leading axes.

    A component is `location` + `scale` × a standard normal or `student` variable. It describes z itself, or the
    `transform` of z with the component's own λ from `powers`. If the components lie along a single axis and only the
    first `used` have weight, the rest cost nothing on a CPU, and one compilation serves any number.
    """

    weights: Components
    location: Components
    scale: Components
    student: Student | None = None
    transform: Transformation | None = None
    powers: Components = None
    used: Array | int | None = None

    def total(self, term: Callable[["Mixture"], AnyArray]) -> Array:
        """The weighted sum of a term over the components."""

        def at_once() -> Array:
            weighted = self.weights * term(self)
            return weighted.reshape(-1, weighted.shape[-1]).sum(axis=0)

        def group(index: Array | int) -> tuple:
            take = partial(jax.lax.dynamic_slice_in_dim, start_index=_GROUP * index, slice_size=_GROUP)
            return jax.tree.map(take, (self.weights, self.location, self.scale, self.powers))

        # A group's terms join the total one step later, since a kernel that overwrites what it reads is not vectorised.
        def add(state: tuple[Array, Array], group: tuple) -> tuple:
            weights, location, scale, powers = group
            part = Mixture(
                weights=weights,
                location=location,
                scale=scale,
                student=self.student,
                transform=self.transform,
                powers=powers,
            )
            return state[0] + state[1], sum(jnp.broadcast_to(weights * term(part), location.shape))

        def by(plan: Execution, used: Array | int) -> Array:
            zeros = jnp.zeros_like(self.location[0])
            return at_once() if plan.wide else jnp.add(*fold(add, (zeros, zeros), group, -(-used // _GROUP)))

        return at_once() if self.used is None else with_execution_plan(partial(by, used=self.used))

    def _share_below(self, z: Array) -> Array:
        """The probability up to a z that has been divided by the transformation's unit already."""
        return self.total(lambda part: part._below(z))

    @property
    def sound(self) -> Array:
        """A mask of the locations at which every component could be computed."""
        return jnp.isfinite(self.total(lambda part: part.location + part.scale))

    @property
    def _unit(self) -> float:
        return 1.0 if self.transform is None else self.transform.unit

    @property
    def _positive(self) -> bool:
        return self.transform is not None and self.transform.positive

    def _standardised(self, z: Array) -> Array:
        """The standard normal or t value of z in each component.

        Here and in `_below`, z has been divided by the transformation's unit already.
        """
        scale = jnp.maximum(self.scale, jnp.finfo(self.scale.dtype).tiny ** 0.25)
        return ((z if self.transform is None else self.transform(z, self.powers)) - self.location) * (1 / scale)

    def _below(self, z: Array) -> Array:
        t = self._standardised(z)
        return erfc(t * -(0.5**0.5)) / 2 if self.student is None else self.student.cdf(t)

    def cdfs(self, z: Array) -> Array:
        """The distribution function of each component, at one value or at one for each location."""
        z = z / self._unit
        if self._positive:
            return jnp.where(z >= 0, self._below(jnp.maximum(z, math.exp(-_REACH))), 0)
        return self._below(z)

    def cdf(self, z: Array) -> Array:
        return jnp.clip(self.total(lambda part: part.cdfs(z)), 0, 1)

    def densities(self, z: Array) -> Array:
        """The density of each component."""
        t, slope = jax.jvp(self._standardised, (z / self._unit,), (jnp.ones_like(z) / self._unit,))
        standard = jnp.exp(-t * t / 2) / math.sqrt(2 * math.pi) if self.student is None else self.student.density(t)
        return jnp.where(jnp.isfinite(t) & jnp.isfinite(slope) & ((z > 0) | (not self._positive)), standard * slope, 0)

    def density(self, z: Array) -> Array:
        return self.total(lambda part: part.densities(z))

    def moments(self) -> tuple[Array, Array]:
        """The mean and sd of a mixture of normal components with no transformation."""
        assert self.student is None and self.transform is None
        mean = self.total(lambda part: part.location)
        return mean, self.total(lambda part: part.scale**2 + (part.location - mean) ** 2) ** 0.5

    def _guesses(self, transform: Transformation, scores: Array) -> Array:
        """The (q, c) coordinates t (see `Transformation.z`) at which the average component has these normal scores."""
        location = self.total(lambda part: part.location)
        scale = self.total(lambda part: part.scale)
        power = jnp.sum(self.weights * self.powers) / self.weights.shape[-1]
        if self.student is not None:
            scores += (scores**3 + scores) / (4 * self.student.dof)
        ladder = jnp.asarray(_LADDER, location.dtype)
        table = jnp.clip(transform(transform.z(ladder), power), -1e30, 1e30)
        return jax.lax.stop_gradient(jnp.interp(location + scale * scores[:, None], table, ladder))

    def near(self, scores: Array) -> Array:
        """The (q, c) values that lie roughly at the quantiles with these normal scores."""
        if self.transform is not None:
            return self._unit * self.transform.z(self._guesses(self.transform, scores))
        mean, sd = self.moments()
        return mean + scores[:, None] * sd

    def ladder(self, scores: Array) -> Array:
        """A (2, q, c) outline of the distribution: the values of `near`, and the exact probability below each."""
        values = self.near(scores)
        return jnp.stack([values, map_items(self.cdf, values)])

    def _plain_quantile(self, probabilities: Array, mean: Array, sd: Array) -> Array:
        """The (q, c) quantiles of a mixture with no transformation, given its mean and sd."""
        wanted = probabilities[:, None]
        scores = ndtri(jax.lax.stop_gradient(probabilities))
        low, high = mean - sd / jnp.sqrt(wanted), mean + sd / jnp.sqrt(1 - wanted)  # by Chebyshev's inequality
        below = jax.vmap(self._share_below)
        start = mean + scores[:, None] * sd
        return increasing_root(lambda z: _logit(below(z)) - _logit(wanted), low, high, start, 1e-7 * sd)

    def quantile(self, probabilities: Array) -> Array:
        """The (q, c) quantiles at q probabilities.

        Probability beyond a transformation's range lies at the end of its domain, so quantiles can be 0 or infinite.
        """
        if (transform := self.transform) is None:
            return self._plain_quantile(probabilities, *self.moments())
        scores = ndtri(jax.lax.stop_gradient(probabilities))
        guesses = self._guesses(transform, jnp.append(scores, jnp.array([-0.5, 0.5], scores.dtype)))
        tolerance = 5e-4 * jnp.minimum(guesses[-1] - guesses[-2], 1)
        ends = jnp.full_like(guesses[0], _REACH)

        def below(t: Array) -> Array:
            return self._share_below(transform.z(t))

        def solve(wanted: Array, guess: Array) -> Array:
            inside = (wanted > least) & (wanted < most)

            def excess(t: Array) -> Array:
                return jnp.where(inside, _logit(below(t)) - _logit(wanted), t)

            root = increasing_root(excess, -ends, ends, jnp.where(inside, guess, 0), tolerance)
            outside = jnp.where(wanted <= least, 0 if transform.positive else -jnp.inf, jnp.inf)
            return jnp.where(inside, transform.unit * transform.z(root), outside)

        least, most = jax.lax.stop_gradient(jax.vmap(below)(jnp.array([-_REACH, _REACH], scores.dtype)))
        # A CPU solves for one probability at a time, since a quantile near the end of the domain takes more steps.
        return map_items(lambda pair: solve(*pair), (probabilities, guesses[:-2]))

    def summary(self, level: Numeric) -> dict[str, AnyArray]:
        """The mean, sd and equal-tailed interval.

        A single component needs no search for roots, so NumPy inputs then give NumPy results.
        """
        mean, sd = self.moments()
        if math.prod(self.location.shape[:-1]) == 1:
            radius = (ndtri if isinstance(level, Array) else scipy.special.ndtri)((1 + level) / 2) * sd
            lower, upper = mean - radius, mean + radius
        else:
            lower, upper = self._plain_quantile(0.5 + jnp.array([-0.5, 0.5], mean.dtype) * level, mean, sd)
        return {"prediction": mean, "sd": sd, "lower": lower, "upper": upper}

    def equal_tailed(self, level: Array) -> Array:
        """The lower end of the equal-tailed interval, the median and the upper end, as a (3, c) array."""
        return self.quantile(0.5 + jnp.array([-0.5, 0, 0.5], self.location.dtype) * level)

    def symmetric(self, level: Array) -> Array:
        """The lower end, the median and the upper end of the interval whose ends are equally far from the median."""
        lower, median, upper = self.equal_tailed(level)
        bounded = jnp.isfinite(median)
        centre = jnp.where(bounded, median, 0)
        # The radius lies between the two arms of the equal-tailed interval.
        arms = jax.lax.stop_gradient(jnp.stack([centre - lower, upper - centre]))
        short, long = jnp.sort(jnp.clip(jnp.log(jnp.abs(arms) / self._unit), -_REACH, _REACH), axis=0)

        def excess(t: Array) -> Array:
            return self.cdf(centre + self._unit * jnp.exp(t)) - self.cdf(centre - self._unit * jnp.exp(t)) - level

        start = jnp.minimum(jnp.logaddexp(short, long) - np.log(2), short + 2)
        root = increasing_root(excess, short, long, start, tolerance=jnp.asarray(2e-4))
        radius = jnp.where(root < _REACH - 1, self._unit * jnp.exp(root), jnp.inf)
        return jnp.where(
            bounded, jnp.stack([centre - radius, centre, centre + radius]), jnp.stack([lower, median, upper])
        )


# A function of a mixture whose results have the locations last, such as Partial(Mixture.quantile, probabilities=...).
Query = Callable[[Mixture], PyTree]


def at_each(function: Callable, values: Array, mixture: Mixture) -> Array:
    """Evaluate `function(mixture, value)` for each of a vector of values."""
    return map_items(lambda value: function(mixture, value), values)
