"""The distribution of a new value at each of some locations, with the linear predictor η integrated out.

Each class gives a distribution function, quantiles and the CRPS. They differ in how they integrate.

- A binomial, Poisson or negative binomial count is at most k exactly when η is below a "threshold" variable T: the
  logit of a beta variable, or the log of a gamma one or of a ratio of two. So P(Y ≤ k) = P(η < T), which is an integral
  over either η or T. Quadrature is accurate over whichever is narrower.
- Any other built-in likelihood has its distribution function averaged over η by the trapezoidal rule.
- A user-defined likelihood is summarised from draws.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.hardware.padding import with_copies
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.likelihoods import Likelihood
from jaxgeo.likelihoods.builtin import Builtin
from jaxgeo.likelihoods.counts import Threshold
from jaxgeo.prediction.crps import interpolate_rows, piecewise_crps

NODES, WEIGHTS = hermegauss(24)
WEIGHTS /= WEIGHTS.sum()
DRAWN_CHUNK = 32  # the number of locations at which values are drawn at a time
_STEPS = np.linspace(-14, 14, 57)  # quadrature points of T in its own sds; its tails decay only exponentially
_SUMMED = 48  # about the most counts at which F is evaluated for a CRPS
_DRAWS = 4096  # the number of draws at each location
_LARGEST = 2.0**52  # the largest count that a quantile can be
_SPACING = 1 / 3  # the step of the trapezoidal rule, in normal scores of η
_BATCH = 256  # the number of locations to which that rule is applied at a time
_CRPS_SCORES = np.arange(-3.0, 4.0)  # the normal scores of the quantiles that outline a continuous distribution


class LinkDistributions(NamedTuple):
    """The distributions of η at c locations, each outlined by q values, and the likelihood of a new value given η."""

    families: list  # the likelihood, at equally likely values of its parameters
    sizes: np.ndarray  # (c, 1) trials or exposures
    etas: np.ndarray  # (c, q)
    scores: np.ndarray  # (c, q): the normal score of each η
    present: np.ndarray  # (c,) the chance that the value comes from the likelihood, and is not a zero instead

    def at(self, scores: np.ndarray) -> np.ndarray:
        """The (c, j) values of η at these (j,) or (c, j) normal scores."""
        return interpolate_rows(np.broadcast_to(scores, (len(self.etas), scores.shape[-1])), self.scores, self.etas)

    def take(self, rows: np.ndarray) -> "LinkDistributions":
        return LinkDistributions(self.families, *(np.asarray(x)[rows] for x in self[1:]))

    def coarser(self) -> "LinkDistributions":
        """The same distributions, outlined by every eighth value."""
        return self._replace(etas=self.etas[:, ::8], scores=self.scores[:, ::8])

    def cdf(self, values: np.ndarray) -> np.ndarray:
        """The probability that a new value is at most the given one at each location, by the trapezoidal rule."""
        arrays = (values, self.sizes[:, 0], self.etas, self.scores)
        total = np.zeros(len(values))
        for start in range(0, len(values), _BATCH):
            rows = slice(start, start + _BATCH)
            batch = [with_copies(x[rows], _BATCH) for x in arrays]
            total[rows] = np.mean([_averaged(family, *batch) for family in self.families], axis=0)[: len(values[rows])]
        return (1 - self.present) * (values >= 0) + self.present * total


@quickly_compiled
@partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def _averaged(family: Builtin, value: Array, size: Array, etas: Array, scores: Array) -> Array:
    """The likelihood's distribution function at a value, averaged over η by the trapezoidal rule.

    If the errors are small the integrand is nearly a step, so the points are shifted to put that midway between two.
    """
    step = jnp.interp(jnp.nan_to_num(family._peak(value + family._is_discrete / 2, size)), etas, scores)
    nodes = _SPACING * (jnp.arange(-15.0, 15.0) + (step / _SPACING + 0.5) % 1)
    at_nodes = jnp.interp(nodes, scores, etas, "extrapolate", "extrapolate")
    return jax.nn.softmax(-(nodes**2) / 2) @ jnp.exp(family._log_tails(value, at_nodes, size)[0])


class _ValueDistribution(ABC):
    """The distribution of a new value at each of c locations."""

    @abstractmethod
    def take(self, rows: np.ndarray) -> Self: ...

    @abstractmethod
    def cdf(self, values: np.ndarray) -> np.ndarray:
        """The probability that a new value is at most the given one at each location."""


class _Discrete(_ValueDistribution):
    """A distribution of counts, whose quantiles and CRPS are found from its distribution function."""

    def quantile(self, probability: Numeric, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The least count with at least this probability up to it, found by bisection within Cantelli's bounds."""
        probability = np.broadcast_to(probability, mean.shape)
        mean = np.minimum(mean, _LARGEST)
        sd = np.minimum(sd, _LARGEST)
        low = np.maximum(np.floor(mean - sd * np.sqrt(1 / probability - 1)) - 1, -1)
        high = np.minimum(np.ceil(mean + sd / np.sqrt(1 / probability - 1)), _LARGEST)
        while (wide := high - low > 1).any():
            middle = np.floor((low[wide] + high[wide]) / 2)
            enough = self.take(wide).cdf(middle) >= probability[wide]
            low[wide] = np.where(enough, low[wide], middle)
            high[wide] = np.where(enough, middle, high[wide])
        return high

    def crps(self, observed: np.ndarray, mean: np.ndarray, sd: np.ndarray, scale: Scale) -> np.ndarray:
        """The CRPS, Σ (F(k) − 1{k ≥ observed})². If the k are many, F is taken as linear between some of them."""
        low, high = self.quantile(1e-4, mean, sd), self.quantile(1 - 1e-4, mean, sd) + 1
        steps = np.arange(int(min((high - low).max(), _SUMMED)) + 1)
        span = (high - low)[:, None]
        # The knots are consecutive counts, or spread out geometrically if the span has too many for that.
        base = low[:, None] + _SUMMED
        extra = np.maximum(span - _SUMMED, 0) / base
        knots = low[:, None] + np.minimum(steps, span) + base * ((1 + extra) ** (steps / _SUMMED) - 1)
        knots = np.sort(np.column_stack([knots.round(), np.clip(observed, low, high)]), axis=1)
        below = np.column_stack([self.cdf(k) for k in knots.T])
        passed = knots[:, :-1] >= observed[:, None]
        count = np.diff(knots, axis=1)
        first = below[:, :-1] - passed
        slope = np.diff(below, axis=1) / np.maximum(count, 1)
        squares = count * (first**2 + first * slope * (count - 1) + slope**2 * (count - 1) * (2 * count - 1) / 6)
        return squares.sum(axis=1) + np.abs(observed - np.clip(observed, low, high))


@dataclass(frozen=True, eq=False)
class CountValues(_Discrete):
    """The distributions of new counts under a likelihood that has a `Threshold`."""

    outline: LinkDistributions
    nodes: np.ndarray  # (c, j): η at the scores NODES

    @classmethod
    def of(cls, outline: LinkDistributions) -> "CountValues":
        return cls(outline, outline.at(NODES).clip(-600, 600))

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, outline=self.outline.take(rows), nodes=self.nodes[rows])

    def _over_threshold(self, threshold: Threshold) -> np.ndarray:
        """The probability that η is below the threshold variable T, by quadrature over T."""
        first, second, shift = threshold
        gaps = _STEPS * np.sqrt(1 / first + 1 / second)
        density = np.exp(first * gaps - (first + second) * np.log1p(np.expm1(gaps) * first / (first + second)))
        eta_below = ndtr(interpolate_rows(shift + gaps, self.outline.etas, self.outline.scores))
        return (density * eta_below).sum(axis=1) / density.sum(axis=1)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        families = self.outline.families
        sizes = self.outline.sizes[:, 0]
        counts = np.floor(values)
        uncertain = (counts >= 0) & (sizes > 0) & (counts < families[0]._greatest(sizes))
        own = self.take(uncertain)
        k = counts[uncertain, None]
        sizes = sizes[uncertain, None]
        below = np.zeros(uncertain.sum())
        middle = len(NODES) // 2
        spread = (own.nodes[:, middle] - own.nodes[:, middle - 1]) / (NODES[middle] - NODES[middle - 1])
        for family in families:
            threshold = family._threshold(k, sizes)
            narrow = spread**2 < 0.5 * (1 / threshold.first + 1 / threshold.second)[:, 0]
            below[narrow] += family._below(k[narrow], own.nodes[narrow], sizes[narrow]) @ WEIGHTS
            below[~narrow] += own.take(~narrow)._over_threshold(Threshold._make(x[~narrow] for x in threshold))
        result = 1.0 * (counts >= 0)
        result[uncertain] = below / len(families)
        return result


@dataclass(frozen=True, eq=False)
class DiscreteValues(_Discrete):
    """The distributions of new counts under a built-in likelihood that has no `Threshold`."""

    outline: LinkDistributions

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, outline=self.outline.take(rows))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        sizes = self.outline.sizes[:, 0]
        below = self.outline._replace(sizes=np.where(sizes > 0, sizes, 1)[:, None]).cdf(np.floor(values))
        return np.where(sizes > 0, below, values >= 0)


def _solved(
    below: Callable[[np.ndarray, np.ndarray], np.ndarray], scores: np.ndarray, start: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """Find the x at which each distribution function `below(rows, x)` reaches its normal score.

    `start` is a rough solution, and `sd` a rough sd of the variable. Normal scores are nearly linear in x, so secant
    steps converge quickly. A step that leaves the known bracket is replaced by a bisection.
    """
    x = start.copy()
    rows = np.arange(len(start))
    slope = 1 / sd
    low, high = np.full((2, len(x)), [[-np.inf], [np.inf]])
    last_x, last_gap = np.full((2, len(x)), np.nan)
    for count in range(100):
        here = x[rows]
        gap = ndtri(below(rows, here).clip(1e-16, 1 - 1e-16)) - scores[rows]
        low[rows] = np.where(gap < 0, here, low[rows])
        high[rows] = np.where(gap < 0, high[rows], here)
        with np.errstate(all="ignore"):
            secant = (gap - last_gap[rows]) / (here - last_x[rows])
            slope[rows] = np.fmax(secant, slope[rows] / (8 if count else 1))
            onward = here - gap / slope[rows]
            middle = (low[rows] + high[rows]) / 2
        is_stray = (onward < low[rows]) | (onward > high[rows]) | (count > 6 and count % 2 == 1)
        last_x[rows] = here
        last_gap[rows] = gap
        x[rows] = np.where(is_stray & np.isfinite(middle), middle, onward)
        rows = rows[(np.abs(gap) > 1e-3) & (high[rows] - low[rows] > 1e-9 * sd[rows])]
        if not len(rows):
            break
    return x


class _Continuous(_ValueDistribution):
    """A variable with a density, which may also have a probability at zero."""

    link: Scale  # the transformation that makes the non-zero values roughly normal

    @abstractmethod
    def _rough(self) -> tuple[np.ndarray, np.ndarray]:
        """A rough centre and sd of the non-zero values on the scale of `link`."""

    def _zeros(self) -> np.ndarray | float:
        """The probability of exactly zero."""
        return 0.0

    def _linked_quantile(self, scores: np.ndarray, zeros: np.ndarray) -> np.ndarray:
        """The quantile of the non-zero values, on the link's scale, at a normal score for each location."""

        def below(rows: np.ndarray, linked: np.ndarray) -> np.ndarray:
            values = self.link.back(linked.clip(-700, 700) if self.link.steps else linked)
            return (self.take(rows).cdf(values) - zeros[rows]) / np.maximum(1 - zeros[rows], 1e-300)

        centre, sd = self._rough()
        return _solved(below, scores, centre + sd * scores, sd)

    def quantile(self, probability: Numeric, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        zeros = self._zeros() + np.zeros(len(mean))
        result = np.zeros(len(mean))
        shares = np.asarray(probability - zeros) / np.maximum(1 - zeros, 1e-300)
        if len(rows := np.flatnonzero((shares > 0) | (zeros == 0))):
            scores = ndtri(shares[rows].clip(1e-14, 1 - 1e-14))
            result[rows] = self.link.back(self.take(rows)._linked_quantile(scores, zeros[rows]))
        return result

    def crps(self, observed: np.ndarray, mean: np.ndarray, sd: np.ndarray, scale: Scale) -> np.ndarray:
        """The CRPS on this scale, from a distribution function that is interpolated between a few quantiles."""
        from scipy.interpolate import PchipInterpolator  # slow to import

        zeros = self._zeros() + np.zeros(len(mean))
        linked = np.column_stack([self._linked_quantile(score + 0 * zeros, zeros) for score in _CRPS_SCORES])
        scores = np.linspace(_CRPS_SCORES[0], _CRPS_SCORES[-1], 97)
        values = self.link.back(PchipInterpolator(_CRPS_SCORES, linked.clip(-1e99, 1e99), axis=1)(scores))
        values = np.column_stack([values[:, 0] * (zeros == 0), values])
        below = zeros[:, None] + (1 - zeros[:, None]) * np.append(0, ndtr(scores))
        sign = 1 if scale.rises else -1
        return piecewise_crps(sign * scale.back(values).clip(-1e150, 1e150), below, sign * scale.back(observed))


@dataclass(frozen=True, eq=False)
class ContinuousValues(_Continuous):
    """The distributions of new values under a built-in likelihood that has a density."""

    outline: LinkDistributions
    link: Scale

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, outline=self.outline.take(rows))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return self.outline.cdf(values)

    def _rough(self) -> tuple[np.ndarray, np.ndarray]:
        low, centre, high = self.outline.at(np.arange(-1.0, 2.0)).T
        return centre, np.maximum(high - low, 0.3 if self.link.steps else 1e-12 * np.abs(centre) + 1e-150)

    def _zeros(self) -> np.ndarray:
        return self.cdf(0 * self.outline.present) if self.outline.families[0]._has_zeros else 1 - self.outline.present


@dataclass(frozen=True, eq=False)
class NormalMixtures(_Continuous):
    """A mixture of k normal distributions at each of c locations, as (c, k) arrays."""

    weights: np.ndarray
    means: np.ndarray
    sds: np.ndarray
    link = Scale("")

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, weights=self.weights[rows], means=self.means[rows], sds=self.sds[rows])

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return (self.weights * ndtr((values[:, None] - self.means) / self.sds)).sum(axis=1)

    def _rough(self) -> tuple[np.ndarray, np.ndarray]:
        return (self.weights * self.means).sum(axis=1), (self.weights * self.sds).sum(axis=1)


@quickly_compiled
def _drawn(family: Likelihood, etas: Array, sizes: Array) -> Array:
    """Draw a new value for each η.

    All locations use the same random numbers, so that no result depends on which other locations are asked for.
    """
    return jax.vmap(lambda eta, size: family.distribution(eta, size).sample(jax.random.key(0)))(etas, sizes)


class DrawnValues(NamedTuple):
    """The distributions of new values under a user-defined likelihood, as (c, draws) sorted draws."""

    values: np.ndarray

    @classmethod
    def of(cls, outline: LinkDistributions) -> "DrawnValues":
        count = len(outline.etas)
        scores = ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
        etas, sizes = (with_copies(x, DRAWN_CHUNK) for x in (outline.at(scores), outline.sizes))
        turn = np.arange(_DRAWS) % len(outline.families)
        family = jax.tree.map(lambda *values: np.array(values)[turn], *outline.families)
        return cls(np.sort(np.asarray(_drawn(family, etas, sizes), float)[:count], axis=1))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return (self.values <= values[:, None]).mean(axis=1)

    def quantile(self, probability: Numeric, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        ranks = np.ceil(np.asarray(probability) * _DRAWS).astype(int).clip(1, _DRAWS) - 1
        return self.values[np.arange(len(self.values)), ranks]

    def moments(self) -> np.ndarray:
        """The (c, 2) mean and sd. They are NaN where one draw of a continuous variable has much of the variance."""
        squares = (self.values - self.values.mean(axis=1, keepdims=True)) ** 2
        has_ties = (np.diff(self.values) == 0).any(axis=1)
        is_sound = has_ties | (squares.max(axis=1) < 0.05 * squares.sum(axis=1))
        return np.where(is_sound, [self.values.mean(axis=1), self.values.std(axis=1)], np.nan).T

    def crps(self, observed: np.ndarray, mean: np.ndarray, sd: np.ndarray, scale: Scale) -> np.ndarray:
        ranks = (2 * np.arange(_DRAWS) + 1 - _DRAWS) / _DRAWS**2 * (1 if scale.rises else -1)
        values = scale.back(self.values)
        return np.abs(values - scale.back(observed)[:, None]).mean(axis=1) - values @ ranks


Marginals = CountValues | DiscreteValues | ContinuousValues | DrawnValues
