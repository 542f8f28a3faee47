"""Change of support: the mean over a block of a variable that is Gaussian only once it has been transformed.

The block's points are kriged together. That gives the exact expectation of their mean in original units, and a Hermite
expansion gives its variance. The rest of its distribution follows the discrete Gaussian model of mining geostatistics,
whose change-of-support coefficient r is set to match that variance.

An anamorphosis is the function that turns a standard normal score into a value in original units. Here it is tabulated
at fixed scores.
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
from jaxgeo.prediction.crps import RUNGS, interpolate_rows
from jaxgeo.prediction.predictive.distributions import Distributions, stacked
from jaxgeo.prediction.predictive.mixture import Mixture
from jaxgeo.prediction.predictive.original_moments import MARGIN, OriginalMoments

_SCORES = np.linspace(-9, 9, 73)  # the normal scores at which an anamorphosis is tabulated
_ORDERS = np.arange(1, 17)  # the degrees of the Hermite polynomials
# Values at the scores, times this matrix, are the coefficients of the normalised Hermite polynomials.
_HERMITE = hermevander(_SCORES, _ORDERS[-1])[:, 1:] / np.sqrt(factorial(_ORDERS))
_HERMITE *= (np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum())[:, None]
_NODES, _WEIGHTS = hermegauss(12)  # Gauss–Hermite quadrature, for an expectation over a standard normal
_WEIGHTS /= _WEIGHTS.sum()
_HUGE = 1e30  # a finite stand-in for infinity, which interpolation could not use


class BlockMoments(NamedTuple):
    """The moments of each block's mean in original units, and the anamorphosis of the block's points."""

    mean: Array
    variance: Array
    anamorphosis: Array  # the points' quantiles at each of the scores, averaged over the block


class BlockSupport(eqx.Module):
    """The b points that represent a block, and the variable that is averaged over them."""

    model: Covariance  # the covariance without the parts that average away over a block
    whole: Covariance  # the covariance with those parts
    offsets: np.ndarray  # (b, d): the points, relative to the block's centre
    weights: np.ndarray  # (b,): the share of the block that each point represents
    nugget: float  # 1 to include the nugget in the variable, or 0 to average the signal
    scale: Scale = eqx.field(static=True)

    def _quantiles(self, means: Array, sds: Array) -> Array:
        """The (b, scores) quantiles of the points in original units.

        They stop short of any pole of the back-transformation, such as the one that 1 / z has at zero.
        """
        values = means[:, None] + sds[:, None] * _SCORES
        for side, end in zip((-1, 1), self.scale.range, strict=True):
            if np.isfinite(end) and np.isinf(self.scale.back(np.asarray(end))):
                values = side * jnp.minimum(side * values, side * end - MARGIN * sds[:, None])
        return self.scale.back(values, jnp)

    def summary(self, points: Array, means: Array, covariance: Array, linear: Array) -> BlockMoments:
        """Summarise one block, from the joint distribution of the signal at its points.

        `linear` holds the block's mean and variance on the model's scale. These come from all of the block's points,
        even if `points` holds only some of them, and the result is adjusted to agree with them.
        """
        means = means + linear[0] - self.weights @ means
        averaged_away = self.whole.continuous(points, points) - self.model.continuous(points, points)
        averaged_away += self.nugget * self.whole.discrete(points, points, 1.0)
        sds = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance) + averaged_away, 1e-300))
        quantiles = self._quantiles(means, sds)
        correlations = (covariance / sds / sds[:, None]).clip(-1, 1)

        def add(power: Array, coefficients: Array) -> tuple[Array, Array]:
            return power * correlations, coefficients @ power @ coefficients

        # Hermite polynomials of degree k, at two points with the correlation ρ, have the covariance ρᵏ.
        by_degree = (self.weights[:, None] * (quantiles @ _HERMITE)).T
        variance = jax.lax.scan(add, correlations, by_degree)[1].sum()
        variance *= linear[1] / jnp.maximum(self.weights @ covariance @ self.weights, 1e-300)
        mean = self.weights @ OriginalMoments(self.scale)(Mixture(1.0, means[None], sds[None]))[0]
        return BlockMoments(mean, jnp.where(jnp.isinf(mean), jnp.inf, variance.clip(min=0)), self.weights @ quantiles)


def from_all(
    system: Conditioned, sites: Array, support: BlockSupport, centres: Array, design: Array, linear: Array
) -> BlockMoments:
    """Summarise the blocks about some centres, by kriging from all sites."""

    def block(own: tuple[Array, Array, Array]) -> BlockMoments:
        centre, columns, moments = own
        points = centre + support.offsets
        cross, prior = (support.model.continuous(points[:, None], other) for other in (sites, points))
        trend = jnp.broadcast_to(columns, (len(points), len(columns)))
        return support.summary(points, *system.predict_jointly(cross, prior, trend), moments)

    return map_items(block, (centres, design, linear))


def from_neighbours(
    data: Observed, support: BlockSupport, neighbours: Array, centres: Array, design: Array, linear: Array
) -> BlockMoments:
    """Summarise the blocks about some centres. All of a block's points use the neighbours of its centre."""
    sites, columns, values, errors = data.take(neighbours)
    points = centres[:, None] + support.offsets
    cross = support.model.continuous(points[:, :, None], sites[:, None])
    around = support.whole.around(sites, neighbours >= 0, errors)

    def block(own: tuple[Array, ...]) -> BlockMoments:
        points, means, explained, unknown, linear = own
        prior = support.model.continuous(points[:, None], points)
        return support.summary(points, means, prior - explained @ explained.T + unknown @ unknown.T, linear)

    return map_items(block, (points, *joint_factors(around, cross, columns.mT, design, values), linear))


def _coefficient(anamorphosis: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Find by bisection each block's coefficient r, at which the discrete Gaussian model has this variance."""
    squares = (anamorphosis @ _HERMITE) ** 2
    low = np.zeros(len(variance))
    high = np.ones(len(variance))
    for _ in range(30):
        middle = (low + high) / 2
        below = np.polyval(squares.T[::-1], middle**2) * middle**2 < variance
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low


def _ladder(found: BlockMoments, scale: Scale) -> np.ndarray:
    """The quantiles of each block's mean at the normal scores `RUNGS`, on the model's scale.

    The anamorphosis is interpolated on that scale, where it is almost a straight line.
    """

    def modelled(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(scale.forward(values), posinf=_HUGE, neginf=-_HUGE)

    anamorphosis = np.asarray(found.anamorphosis)
    r = _coefficient(anamorphosis, np.asarray(found.variance))[:, None]
    table = modelled(anamorphosis)
    total = np.zeros((len(table), len(RUNGS)))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        scores = r * RUNGS + np.sqrt(1 - r**2) * node
        positions = (scores - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
        below, above = (np.take_along_axis(table, positions.astype(int) + step, 1) for step in (0, 1))
        total += weight * scale.back(below + positions % 1 * (above - below))
    return modelled(total)


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockDistributions(Distributions):
    """The predictive distributions of the means of m responses over c blocks.

    Attributes:
        mean: the (c, m) expectations, in original units.
        sd: the (c, m) standard deviations, in original units.
        ladder: the (c, m, rungs) quantiles at the normal scores `RUNGS`, on the model's scale.
    """

    mean: np.ndarray
    sd: np.ndarray
    ladder: np.ndarray

    @classmethod
    def of(cls, found: Sequence[BlockMoments], scales: Sequence[Scale], lost: np.ndarray) -> "BlockDistributions":
        """Build the distributions from a `BlockMoments` for each response. `lost` marks what cannot be predicted."""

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
        """Interpolate at `x` between the pairs of `known` and `values`, for each block and response."""
        shape = self.ladder.shape[:2]
        flat = (np.broadcast_to(own, (*shape, own.shape[-1])).reshape(np.prod(shape), -1) for own in (x, known, values))
        with np.errstate(over="ignore", invalid="ignore"):
            return interpolate_rows(*flat).reshape(*shape, -1)

    def _quantile(self, probabilities: np.ndarray) -> np.ndarray:
        return self._between_rungs(ndtri(probabilities), RUNGS, self.ladder)

    def _below(self, z: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
        limits = np.array([own.forward(z) for own in scales]).clip(-2 * _HUGE, 2 * _HUGE)
        return ndtr(self._between_rungs(limits, self.ladder, RUNGS))

    def _judged_moments(self, scales: Sequence[Scale]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.settled(self.mean, np.asarray), self.settled(self.sd, np.asarray), np.zeros(self.sd.shape, bool)
