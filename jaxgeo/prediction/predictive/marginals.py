"""The distribution of a new value at each of some places, with η integrated out.

Each class gives a distribution function, quantiles and the CRPS. They differ in how they integrate.

- A binomial, Poisson or negative binomial count is at most k exactly when η is below a variable T: the logit of a beta
  variable, or the log of a gamma one or of a ratio of two. So P(Y ≤ k) is the mean of either's distribution function
  over the other, and quadrature is accurate over whichever is narrower.
- Any other built-in likelihood has its distribution function averaged by the trapezoidal rule.
- A likelihood of the user's own is summed up from draws.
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
from jaxgeo.core.compilation.programs import brief
from jaxgeo.core.hardware.padding import with_copies
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.likelihoods import Likelihood
from jaxgeo.likelihoods.builtin import Builtin
from jaxgeo.likelihoods.counts import Threshold
from jaxgeo.prediction.scoring import along, piecewise_crps

NODES, WEIGHTS = hermegauss(24)
WEIGHTS /= WEIGHTS.sum()
DRAWN_CHUNK = 32  # places at a time
_STEPS = np.linspace(-14, 14, 57)  # of T, in its own sds; its tails are only exponential
_SUMMED = 48  # counts at which a CRPS is evaluated
_DRAWS = 4096  # for each place
_LARGEST = 2.0**52
_SPACING, _BATCH = 1 / 3, 256  # of the trapezoidal rule, in normal scores of η; and its places at a time
_CRPS_SCORES = np.arange(-3.0, 4.0)  # of the quantiles that outline a continuous distribution


class LinkDistributions(NamedTuple):
    """The distributions of η at some places, with equally likely values of the likelihood's parameters."""

    families: list
    sizes: np.ndarray  # (c, 1)
    etas: np.ndarray  # (c, q)
    scores: np.ndarray  # (c, q): the normal score of each η
    present: np.ndarray  # (c,) the chance that the value comes from the likelihood, and is not a zero instead

    def at(self, scores: np.ndarray) -> np.ndarray:
        """(c, j) values of η at these (j,) or (c, j) normal scores."""
        return along(np.broadcast_to(scores, (len(self.etas), scores.shape[-1])), self.scores, self.etas)

    def take(self, rows: np.ndarray) -> "LinkDistributions":
        return LinkDistributions(self.families, *(np.asarray(x)[rows] for x in self[1:]))

    def coarser(self) -> "LinkDistributions":
        return self._replace(etas=self.etas[:, ::8], scores=self.scores[:, ::8])

    def cdf(self, values: np.ndarray) -> np.ndarray:
        """The probability up to a value for each place, by the trapezoidal rule."""
        arrays = (values, self.sizes[:, 0], self.etas, self.scores)
        total = np.zeros(len(values))
        for start in range(0, len(values), _BATCH):
            rows = slice(start, start + _BATCH)
            batch = [with_copies(x[rows], _BATCH) for x in arrays]
            total[rows] = np.mean([_averaged(family, *batch) for family in self.families], axis=0)[: len(values[rows])]
        return (1 - self.present) * (values >= 0) + self.present * total


@brief
@partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def _averaged(family: Builtin, value: Array, size: Array, etas: Array, scores: Array) -> Array:
    """If errors are small the integrand is a step, and the nodes are placed with that midway between two."""
    step = jnp.interp(jnp.nan_to_num(family._peak(value + family._is_discrete / 2, size)), etas, scores)
    nodes = _SPACING * (jnp.arange(-15.0, 15.0) + (step / _SPACING + 0.5) % 1)
    at_nodes = jnp.interp(nodes, scores, etas, "extrapolate", "extrapolate")
    return jax.nn.softmax(-(nodes**2) / 2) @ jnp.exp(family._log_tails(value, at_nodes, size)[0])


class _ValueDistribution(ABC):
    @abstractmethod
    def take(self, rows: np.ndarray) -> Self: ...

    @abstractmethod
    def cdf(self, values: np.ndarray) -> np.ndarray:
        """The probability up to a value for each place."""


class _Discrete(_ValueDistribution):
    def quantile(self, probability: Numeric, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The least count with this probability up to it, by bisection within Cantelli's bounds."""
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
        """Σ (F(k) − 1{k ≥ observed})². Where the k are many, F is taken as linear between some of them."""
        low, high = self.quantile(1e-4, mean, sd), self.quantile(1 - 1e-4, mean, sd) + 1
        steps = np.arange(int(min((high - low).max(), _SUMMED)) + 1)
        span = (high - low)[:, None]
        extra = np.maximum(span - _SUMMED, 0) / (low[:, None] + _SUMMED)
        knots = (
            low[:, None] + np.minimum(steps, span) + (low[:, None] + _SUMMED) * ((1 + extra) ** (steps / _SUMMED) - 1)
        )
        knots = np.sort(np.column_stack([knots.round(), np.clip(observed, low, high)]), axis=1)
        gaps = np.column_stack([self.cdf(k) for k in knots.T])
        passed = knots[:, :-1] >= observed[:, None]
        count = np.diff(knots, axis=1)
        first = gaps[:, :-1] - passed
        slope = np.diff(gaps, axis=1) / np.maximum(count, 1)
        squares = count * (first**2 + first * slope * (count - 1) + slope**2 * (count - 1) * (2 * count - 1) / 6)
        return squares.sum(axis=1) + np.abs(observed - np.clip(observed, low, high))


@dataclass(frozen=True, eq=False)
class CountValues(_Discrete):
    """New counts under a likelihood that has a `Threshold`."""

    outline: LinkDistributions
    nodes: np.ndarray  # (c, j): η at the scores NODES

    @classmethod
    def of(cls, outline: LinkDistributions) -> "CountValues":
        return cls(outline, outline.at(NODES).clip(-600, 600))

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, outline=self.outline.take(rows), nodes=self.nodes[rows])

    def _over_threshold(self, threshold: Threshold) -> np.ndarray:
        first, second, shift = threshold
        gaps = _STEPS * np.sqrt(1 / first + 1 / second)
        density = np.exp(first * gaps - (first + second) * np.log1p(np.expm1(gaps) * first / (first + second)))
        return (density * ndtr(along(shift + gaps, self.outline.etas, self.outline.scores))).sum(axis=1) / density.sum(
            axis=1
        )

    def cdf(self, values: np.ndarray) -> np.ndarray:
        families = self.outline.families
        sizes = self.outline.sizes[:, 0]
        counts = np.floor(values)
        open_ = (counts >= 0) & (sizes > 0) & (counts < families[0]._greatest(sizes))
        own = self.take(open_)
        k = counts[open_, None]
        sizes = sizes[open_, None]
        below = np.zeros(open_.sum())
        middle = len(NODES) // 2
        spread = (own.nodes[:, middle] - own.nodes[:, middle - 1]) / (NODES[middle] - NODES[middle - 1])
        for family in families:
            threshold = family._threshold(k, sizes)
            narrow = spread**2 < 0.5 * (1 / threshold.first + 1 / threshold.second)[:, 0]
            below[narrow] += family._below(k[narrow], own.nodes[narrow], sizes[narrow]) @ WEIGHTS
            below[~narrow] += own.take(~narrow)._over_threshold(Threshold._make(x[~narrow] for x in threshold))
        result = 1.0 * (counts >= 0)
        result[open_] = below / len(families)
        return result


@dataclass(frozen=True, eq=False)
class DiscreteValues(_Discrete):
    """New counts under a built-in likelihood that has no `Threshold`."""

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
    """Where each rising function `below(rows, x)` has a normal score, from a rough `start` and `sd` of its variable.

    Normal scores are nearly linear in x, so secant steps suit. One that leaves the known bracket becomes a bisection.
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

    link: Scale  # to a scale on which the other values are roughly normal

    @abstractmethod
    def _rough(self) -> tuple[np.ndarray, np.ndarray]:
        """A centre and an sd on that scale."""

    def _zeros(self) -> np.ndarray | float:
        return 0.0

    def _linked_quantile(self, scores: np.ndarray, zeros: np.ndarray) -> np.ndarray:
        """The quantile of the values that are not zero, on the link's scale, at a normal score for each place."""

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
    """New values under a built-in likelihood that has a density."""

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
    """A mixture of k normal distributions at each of c places."""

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


@brief
def _drawn(family: Likelihood, etas: Array, sizes: Array) -> Array:
    """All places have the same random numbers, so that none depends on which others are asked for."""
    return jax.vmap(lambda eta, size: family.distribution(eta, size).sample(jax.random.key(0)))(etas, sizes)


class DrawnValues(NamedTuple):
    """New values at some places, as (c, draws) sorted draws."""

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
