"""Change of support: the mean over a block of a variable that is Gaussian only once it has been transformed.

The block's points are kriged together. That gives the exact expectation of their mean in original units, and by a
Hermite expansion its variance. The rest of its distribution follows the discrete Gaussian model of mining
geostatistics, whose coefficient r is set to match that variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss, hermevander
from scipy.special import factorial, ndtr, ndtri

from jaxgeo.core.hardware.loops import map_items
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.core.linalg.local_kriging import joint_factors
from jaxgeo.covariance import Covariance
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.latent.observed import Observed
from jaxgeo.prediction.predictive.distributions import Distributions, stacked
from jaxgeo.prediction.predictive.mixture import Mixture
from jaxgeo.prediction.predictive.original_moments import MARGIN, OriginalMoments
from jaxgeo.prediction.scoring import RUNGS, along

_SCORES = np.linspace(-9, 9, 73)
_ORDERS = np.arange(1, 17)
# Values at the scores, times this matrix, are the coefficients of the normalised Hermite polynomials.
_HERMITE = hermevander(_SCORES, _ORDERS[-1])[:, 1:] / np.sqrt(factorial(_ORDERS))
_HERMITE *= (np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum())[:, None]
_NODES, _WEIGHTS = hermegauss(12)
_WEIGHTS /= _WEIGHTS.sum()
_HUGE = 1e30


class Summary(NamedTuple):
    """Of each block's mean in original units."""

    mean: Array
    variance: Array
    anamorphosis: Array  # the mean over its points of the quantile at each of the scores


class Support(eqx.Module):
    """The points of a block, and what is to be averaged over them."""

    model: Covariance  # without what averages away over a block
    whole: Covariance
    offsets: np.ndarray  # (b, d)
    weights: np.ndarray
    nugget: float  # 1 to include it, and 0 for the signal
    scale: Scale = eqx.field(static=True)

    def _quantiles(self, means: Array, sds: Array) -> Array:
        """(b, scores), kept short of any pole of the way back."""
        values = means[:, None] + sds[:, None] * _SCORES
        for side, end in zip((-1, 1), self.scale.range, strict=True):
            if np.isfinite(end) and np.isinf(self.scale.back(np.asarray(end))):
                values = side * jnp.minimum(side * values, side * end - MARGIN * sds[:, None])
        return self.scale.back(values, jnp)

    def summary(self, points: Array, means: Array, covariance: Array, linear: Array) -> Summary:
        """From the signal's joint distribution at the points.

        `linear` holds the block's mean and variance on the model's scale, from all its points if these are only some.
        """
        means = means + linear[0] - self.weights @ means
        averaged_away = self.whole.continuous(points, points) - self.model.continuous(points, points)
        averaged_away += self.nugget * self.whole.discrete(points, points, 1.0)
        sds = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance) + averaged_away, 1e-300))
        quantiles = self._quantiles(means, sds)
        correlations = (covariance / sds / sds[:, None]).clip(-1, 1)

        def add(power: Array, coefficients: Array) -> tuple[Array, Array]:
            return power * correlations, coefficients @ power @ coefficients

        variance = jax.lax.scan(add, correlations, (self.weights[:, None] * (quantiles @ _HERMITE)).T)[1].sum()
        variance *= linear[1] / jnp.maximum(self.weights @ covariance @ self.weights, 1e-300)
        mean = self.weights @ OriginalMoments(self.scale)(Mixture(1.0, means[None], sds[None]))[0]
        return Summary(mean, jnp.where(jnp.isinf(mean), jnp.inf, variance.clip(min=0)), self.weights @ quantiles)


def from_all(
    system: Conditioned, sites: Array, support: Support, centres: Array, design: Array, linear: Array
) -> Summary:
    def block(own: tuple[Array, Array, Array]) -> Summary:
        points = own[0] + support.offsets
        cross, prior = (support.model.continuous(points[:, None], other) for other in (sites, points))
        trend = jnp.broadcast_to(own[1], (len(points), len(own[1])))
        return support.summary(points, *system.predict_jointly(cross, prior, trend), own[2])

    return map_items(block, (centres, design, linear))


def from_neighbours(
    data: Observed, support: Support, neighbours: Array, centres: Array, design: Array, linear: Array
) -> Summary:
    """All the points of a block share the neighbours of its centre."""
    sites, columns, values, errors = data.take(neighbours)
    points = centres[:, None] + support.offsets
    cross = support.model.continuous(points[:, :, None], sites[:, None])
    around = support.whole.around(sites, neighbours >= 0, errors)

    def block(own: tuple[Array, ...]) -> Summary:
        points, means, explained, unknown, linear = own
        prior = support.model.continuous(points[:, None], points)
        return support.summary(points, means, prior - explained @ explained.T + unknown @ unknown.T, linear)

    return map_items(block, (points, *joint_factors(around, cross, columns.mT, design, values), linear))


def _coefficient(anamorphosis: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The r at which the discrete Gaussian model has this variance."""
    squares = (anamorphosis @ _HERMITE) ** 2
    low = np.zeros(len(variance))
    high = np.ones(len(variance))
    for _ in range(30):
        middle = (low + high) / 2
        below = np.polyval(squares.T[::-1], middle**2) * middle**2 < variance
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low


def _ladder(found: Summary, scale: Scale) -> np.ndarray:
    """The quantiles at the RUNGS. They are interpolated on the model's scale, where they lie almost on a line."""

    def modelled(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(scale.forward(values), posinf=_HUGE, neginf=-_HUGE)

    anamorphosis = np.asarray(found.anamorphosis)
    r = _coefficient(anamorphosis, np.asarray(found.variance))[:, None]
    table = modelled(anamorphosis)
    total = np.zeros((len(table), len(RUNGS)))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        places = (r * RUNGS + np.sqrt(1 - r**2) * node - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
        below, above = (np.take_along_axis(table, places.astype(int) + step, 1) for step in (0, 1))
        total += weight * scale.back(below + places % 1 * (above - below))
    return modelled(total)


@dataclass(frozen=True, eq=False, kw_only=True)
class Blocks(Distributions):
    """Distributions that are known by their moments in original units, and by (c, m, rungs) quantiles."""

    mean: np.ndarray
    sd: np.ndarray
    ladder: np.ndarray

    @classmethod
    def of(cls, found: Sequence[Summary], scales: Sequence[Scale], lost: np.ndarray) -> "Blocks":
        """From a summary for each response."""

        def unanswerable(query: object) -> None:
            raise NotImplementedError("A block's distribution is no mixture.")

        return cls(
            unanswerable,
            lost=lost,
            mean=stacked([np.asarray(own.mean) for own in found]),
            sd=stacked([np.sqrt(own.variance) for own in found]),
            ladder=stacked(list(map(_ladder, found, scales))),
        )

    def _between_rungs(self, x: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
        shape = self.ladder.shape[:2]
        flat = (np.broadcast_to(own, (*shape, own.shape[-1])).reshape(np.prod(shape), -1) for own in (x, known, values))
        with np.errstate(over="ignore", invalid="ignore"):
            return along(*flat).reshape(*shape, -1)

    def _quantile(self, probabilities: np.ndarray) -> np.ndarray:
        return self._between_rungs(ndtri(probabilities), RUNGS, self.ladder)

    def _below(self, z: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
        limits = np.array([own.forward(z) for own in scales]).clip(-2 * _HUGE, 2 * _HUGE)
        return ndtr(self._between_rungs(limits, self.ladder, RUNGS))

    def _judged_moments(self, scales: Sequence[Scale]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.settled(self.mean, np.asarray), self.settled(self.sd, np.asarray), np.zeros(self.sd.shape, bool)
