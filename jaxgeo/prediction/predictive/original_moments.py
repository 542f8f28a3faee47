"""The mean and variance of a mixture of normals in original units, with the response's transformation undone."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from numpy.polynomial.legendre import leggauss

from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.prediction.predictive.mixture import Mixture

_RULE = np.array(leggauss(48)).T
_REACH = 9.0  # the number of sds on each side of the mean that the quadrature covers
# If the back-transformation has a pole, as for 1 / z, no moment strictly exists. The pole is ignored if the probability
# of coming within MARGIN sds of it is at most NEGLIGIBLE.
MARGIN = 0.5
NEGLIGIBLE = 1e-5
# A stable mean differs from a single normal's by at most this share of that normal's spread plus |mean − median|.
_LEEWAY = 0.5


def _lognormal(scale: Scale, part: Mixture) -> tuple[Array, Array]:
    """The mean and variance of each component, in closed form, for a transformation that is a logarithm.

    Linear steps may come before and after the logarithm.
    """
    index = [step.kind for step in scale.steps].index("log")
    inner = Scale("", scale.steps[:index])
    outer = Scale("", scale.steps[index + 1 :])
    location = outer.back(part.location, jnp)
    spread = (part.scale * outer.slope) ** 2
    mean = jnp.exp(location + spread / 2)
    return inner.back(mean, jnp), jnp.expm1(spread) * (mean * inner.slope) ** 2


def _by_quadrature(scale: Scale, part: Mixture) -> tuple[Array, Array, Array]:
    """The mean and variance of each component, and its probability of lying near or beyond a pole.

    Gauss–Legendre quadrature covers the transformation's range. Any probability beyond the range is put at its ends.
    """
    sd = jnp.maximum(part.scale, 1e-150)
    centre = scale.back(part.location, jnp)
    centre = jnp.where(jnp.isfinite(centre), centre, 0)
    first = 0 * centre
    second = 0 * centre
    lost = 0 * centre
    limits = []
    for side, end in zip((-1, 1), scale.range, strict=True):
        value = float(scale.back(np.asarray(end)))
        distance = side * (end - part.location) / sd
        if np.isfinite(end) and np.isfinite(value):
            first = first + ndtr(-distance) * (value - centre)
            second = second + ndtr(-distance) * (value - centre) ** 2
        elif np.isfinite(end):
            distance = distance - MARGIN
            lost += ndtr(-distance)
        limits.append(side * jnp.clip(distance, -_REACH, _REACH))
    middle = (limits[0] + limits[1]) / 2
    half = (limits[1] - limits[0]) / 2

    def add(totals: tuple[Array, Array], node: Array) -> tuple[tuple[Array, Array], None]:
        score = middle + half * node[0]
        gap = jnp.where(half > 0, scale.back(part.location + sd * score, jnp) - centre, 0)
        weight = half * node[1] * jnp.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
        return (totals[0] + weight * gap, totals[1] + weight * gap**2), None

    first, second = jax.lax.scan(add, (first, second), jnp.asarray(_RULE, centre.dtype))[0]
    return centre + first, jnp.maximum(second - first**2, 0), lost


class OriginalMoments(eqx.Module):
    """The query that gives a (3, c) array: the mean and sd in original units, and whether that mean is unstable.

    The moments are infinite where they do not exist.
    """

    scale: Scale = eqx.field(static=True)

    def _each(self, part: Mixture) -> tuple[Array, Array, Array]:
        """The mean and variance of each component, and its probability of lying near or beyond a pole."""
        if self.scale.curves == ["log"]:
            return *_lognormal(self.scale, part), 0 * part.location
        return _by_quadrature(self.scale, part)

    def _unstable(self, mixture: Mixture, mean: Array) -> Array:
        """Whether the mean is far from the one that a single normal would give, with the mixture's mean and variance.

        Only the few components with the largest variances can move it so far, and their weights are a matter of chance.
        """
        bounded = np.isfinite(self.scale.ends).all()
        if bounded or math.prod(mixture.location.shape[:-1]) == 1:
            return jnp.zeros_like(mean)
        centre, sd = mixture.moments()
        usual = self._each(Mixture(1.0, centre, sd))[0]
        below, median, above = (self.scale.back(centre + side * sd, jnp) for side in (-1, 0, 1))
        return jnp.abs(mean - usual) > _LEEWAY * (jnp.abs(usual - median) + jnp.abs(above - below) / 2)

    def __call__(self, mixture: Mixture) -> Array:
        mean = mixture.total(lambda part: self._each(part)[0])

        def spread(part: Mixture) -> Array:
            own, variance, _ = self._each(part)
            return variance + (own - mean) ** 2

        moments = jnp.stack([mean, jnp.sqrt(mixture.total(spread)), self._unstable(mixture, mean)])
        if self.scale.curves == ["log"]:
            return moments
        infinite = jnp.array([[jnp.inf], [jnp.inf], [0]], moments.dtype)
        return jnp.where(mixture.total(lambda part: self._each(part)[2]) > NEGLIGIBLE, infinite, moments)
