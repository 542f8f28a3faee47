"""The distribution of a new measurement that is not normal, from that of its linear predictor η.

A count is at most k exactly when η is below a variable T: the logit of a beta variable, or the log of a gamma one or of
a ratio of two. So P(Y ≤ k) is the mean of either's distribution function over the other, and quadrature is accurate
over whichever is narrower. A likelihood with no such form is summed up from draws.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp, ndtr, ndtri

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.compiling import brief
from jaxgeo.core.mapping import apply_briefly, map_chunks, on_all_cores
from jaxgeo.core.padding import with_copies
from jaxgeo.data.scales import Scale
from jaxgeo.likelihoods import Likelihood
from jaxgeo.likelihoods.counts import Threshold
from jaxgeo.likelihoods.measurements import Measurements
from jaxgeo.prediction.distributions import Columns, Distributions
from jaxgeo.prediction.scoring import RUNGS, along, finer

_NODES, _WEIGHTS = hermegauss(24)
_WEIGHTS /= _WEIGHTS.sum()
_STEPS = np.linspace(-14, 14, 57)  # of T, in its own sds; its tails are only exponential
_SUMMED, _CHUNK = 48, 1024  # counts at which a CRPS is evaluated, and places at a time
_DRAWS, _DRAWN_CHUNK = 4096, 32  # draws for each place, and places at a time
_MOST_KEPT = 4096  # places
_LARGEST = 2.0**52


class _Outline(NamedTuple):
    """The distributions of η at some places, with equally likely values of the likelihood's parameters."""

    families: list
    sizes: np.ndarray  # (c, 1)
    etas: np.ndarray  # (c, q)
    scores: np.ndarray  # (c, q): the normal score of each η

    def at(self, scores: np.ndarray) -> np.ndarray:
        """(c, j) values of η at these normal scores."""
        return along(np.tile(scores, (len(self.etas), 1)), self.scores, self.etas)


class _Counts(NamedTuple):
    """New counts at some places."""

    outline: _Outline
    nodes: np.ndarray  # (c, j): η at the scores _NODES

    @classmethod
    def of(cls, outline: _Outline) -> "_Counts":
        return cls(outline, outline.at(_NODES).clip(-600, 600))

    def take(self, rows: np.ndarray) -> "_Counts":
        families, *arrays = self.outline
        return _Counts(_Outline(families, *(x[rows] for x in arrays)), self.nodes[rows])

    def _over_threshold(self, threshold: Threshold) -> np.ndarray:
        first, second, shift = threshold
        gaps = _STEPS * np.sqrt(1 / first + 1 / second)
        density = np.exp(first * gaps - (first + second) * np.log1p(np.expm1(gaps) * first / (first + second)))
        return (density * ndtr(along(shift + gaps, *self.outline[2:]))).sum(axis=1) / density.sum(axis=1)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        """At a value for each place."""
        families, sizes, counts = self.outline.families, self.outline.sizes[:, 0], np.floor(values)
        open_ = (counts >= 0) & (sizes > 0) & (counts < families[0]._greatest(sizes))
        own, k, sizes = self.take(open_), counts[open_, None], sizes[open_, None]
        below, middle = np.zeros(open_.sum()), len(_NODES) // 2
        spread = (own.nodes[:, middle] - own.nodes[:, middle - 1]) / (_NODES[middle] - _NODES[middle - 1])
        for family in families:
            threshold = family._threshold(k, sizes)
            narrow = spread**2 < 0.5 * (1 / threshold.first + 1 / threshold.second)[:, 0]
            below[narrow] += family._below(k[narrow], own.nodes[narrow], sizes[narrow]) @ _WEIGHTS
            below[~narrow] += own.take(~narrow)._over_threshold(Threshold._make(x[~narrow] for x in threshold))
        result = 1.0 * (counts >= 0)
        result[open_] = below / len(families)
        return result

    def quantile(self, probability: float, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The least count with this probability up to it, by bisection within Cantelli's bounds."""
        mean, sd = np.minimum(mean, _LARGEST), np.minimum(sd, _LARGEST)
        low = np.maximum(np.floor(mean - sd * np.sqrt(1 / probability - 1)) - 1, -1)
        high = np.minimum(np.ceil(mean + sd / np.sqrt(1 / probability - 1)), _LARGEST)
        while (wide := high - low > 1).any():
            middle = np.floor((low[wide] + high[wide]) / 2)
            enough = self.take(wide).cdf(middle) >= probability
            low[wide], high[wide] = np.where(enough, low[wide], middle), np.where(enough, middle, high[wide])
        return high

    def crps(self, observed: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Σ (F(k) − 1{k ≥ observed})². Where the k are many, F is taken as linear between some of them."""
        low, high = self.quantile(1e-4, mean, sd), self.quantile(1 - 1e-4, mean, sd) + 1
        steps, span = np.arange(int(min((high - low).max(), _SUMMED)) + 1), (high - low)[:, None]
        extra = np.maximum(span - _SUMMED, 0) / (low[:, None] + _SUMMED)
        knots = (
            low[:, None] + np.minimum(steps, span) + (low[:, None] + _SUMMED) * ((1 + extra) ** (steps / _SUMMED) - 1)
        )
        knots = np.sort(np.column_stack([knots.round(), np.clip(observed, low, high)]), axis=1)
        gaps = np.column_stack([self.cdf(k) for k in knots.T])
        passed, count = knots[:, :-1] >= observed[:, None], np.diff(knots, axis=1)
        first, slope = gaps[:, :-1] - passed, np.diff(gaps, axis=1) / np.maximum(count, 1)
        squares = count * (first**2 + first * slope * (count - 1) + slope**2 * (count - 1) * (2 * count - 1) / 6)
        return squares.sum(axis=1) + np.abs(observed - np.clip(observed, low, high))


@brief
def _drawn(family: Likelihood, etas: Array, sizes: Array) -> Array:
    """All places have the same random numbers, so that none depends on which others are asked for."""
    return jax.vmap(lambda eta, size: family.distribution(eta, size).sample(jax.random.key(0)))(etas, sizes)


class _Draws(NamedTuple):
    """New values at some places, as (c, draws) sorted draws. It answers as `_Counts` does."""

    values: np.ndarray

    @classmethod
    def of(cls, outline: _Outline) -> "_Draws":
        count, scores = len(outline.etas), ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
        etas, sizes = (with_copies(x, _DRAWN_CHUNK) for x in (outline.at(scores), outline.sizes))
        turn = np.arange(_DRAWS) % len(outline.families)
        family = jax.tree.map(lambda *values: np.array(values)[turn], *outline.families)
        return cls(np.sort(np.asarray(_drawn(family, etas, sizes), float)[:count], axis=1))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return (self.values <= values[:, None]).mean(axis=1)

    def quantile(self, probability: float, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self.values[:, int(np.ceil(probability * _DRAWS)) - 1]

    def moments(self) -> np.ndarray:
        """The (c, 2) mean and sd. They are NaN where one draw of a continuous variable has much of the variance."""
        squares = (self.values - self.values.mean(axis=1, keepdims=True)) ** 2
        has_ties = (np.diff(self.values) == 0).any(axis=1)
        is_sound = has_ties | (squares.max(axis=1) < 0.05 * squares.sum(axis=1))
        return np.where(is_sound, [self.values.mean(axis=1), self.values.std(axis=1)], np.nan).T

    def crps(self, observed: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        ranks = (2 * np.arange(_DRAWS) + 1 - _DRAWS) / _DRAWS**2
        return np.abs(self.values - observed[:, None]).mean(axis=1) - self.values @ ranks


def _under_mixture(family: Likelihood, values: Array, sizes: Array, weights: Array, means: Array, sds: Array) -> Array:
    """The log densities of (c,) values under (c, k) normal components of η."""
    tilted = Measurements(family, values[:, None], sizes[:, None]).tilted(means, sds**2 + 1e-20)
    return jax.nn.logsumexp(tilted.log_probability, axis=1, b=weights)


class _OfScore(Likelihood):
    """A likelihood as a function of η's normal score, so that one quadrature serves a mixture of any size."""

    family: Likelihood
    etas: Array
    scores: Array

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        return self.family.log_density(
            values, jnp.interp(eta, self.scores, self.etas, "extrapolate", "extrapolate"), size
        )


def _under_outline(family: Likelihood, values: Array, sizes: Array, etas: Array, scores: Array) -> Array:
    def one(value: Array, size: Array, etas: Array, scores: Array) -> Array:
        return (
            Measurements(_OfScore(family, etas, scores), value, size).tilted(0 * value, 1 + 0 * value).log_probability
        )

    return jax.vmap(one)(values, sizes, etas, scores)


_moments = brief(lambda family, etas, sizes: family.moments(etas, sizes))


@dataclass(frozen=True, eq=False, kw_only=True)
class NewValues(Distributions):
    """Of one response. The `families` have equally likely values of their parameters, taken as independent of η."""

    families: list
    link: Scale
    sizes: np.ndarray
    _kept: dict = field(default_factory=dict, init=False)  # the first chunks, which serve one question after another

    @cached_property
    def _of_eta(self) -> Distributions:
        return Distributions(self.ask)

    @cached_property
    def _rates(self) -> list[np.ndarray]:
        """The (c,) mean and sd of the probability or rate, and whether they are unstable."""
        return [x[:, 0] for x in self._of_eta._judged_moments([self.link])]

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The (c,) mean and sd, which are NaN or infinite where there are none."""
        if self.families[0]._is_count:
            parts = [own._mixed_moments(*self._rates[:2], self.sizes) for own in self.families]
            return parts[0][0], np.sqrt(np.mean([variance for _, variance in parts], axis=0))
        etas = self._outline(slice(None)).at(_NODES)
        means, variances = np.swapaxes([_moments(own, etas, self.sizes[:, None]) for own in self.families], 0, 1)
        if np.isnan(variances).any():  # the distribution does not know them
            return tuple(self._by_chunk(_Draws.moments)[:, 0].T)
        mean = means.mean(axis=0) @ _WEIGHTS
        with np.errstate(all="ignore"):
            return mean, np.sqrt((variances + (means - mean[:, None]) ** 2).mean(axis=0) @ _WEIGHTS)

    @cached_property
    def _rungs(self) -> np.ndarray:
        return self._of_eta._ladder()[:, 0]

    def _outline(self, rows: slice) -> _Outline:
        etas, below = self._rungs[rows].swapaxes(0, 1)
        # The faint slope keeps the scores rising where a probability has rounded to 0 or 1.
        scores = finer(ndtri(below.clip(1e-13, 1 - 1e-13)) + 1e-7 * RUNGS)
        return _Outline(self.families, self.sizes[rows, None], finer(etas), scores)

    def _by_chunk(self, answer: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        """(c, 1, ...) results of `answer(values, *arrays)`, where the `values` are `_Counts` or `_Draws`."""
        make, size = (_Counts.of, _CHUNK) if self.families[0]._is_count else (_Draws.of, _DRAWN_CHUNK)

        def chunk(start: int) -> np.ndarray:
            rows = slice(start, start + size)
            values = self._kept.get(start) or make(self._outline(rows))
            if start < _MOST_KEPT:
                self._kept[start] = values
            return answer(values, *(x[rows] for x in arrays))

        parts = on_all_cores(chunk, range(0, len(self._rungs), size))
        return self.settled(np.concatenate(list(parts))[:, None], np.asarray)

    def _judged_moments(self, scales: Sequence[Scale]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        doubtful = (self._rates[2] > 0) | ~np.isfinite(sum(self._moments))
        mean, sd, unstable = (self.settled(x[:, None], np.asarray) for x in (*self._moments, doubtful))
        return mean, sd, unstable > 0

    def quantile(self, probabilities: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
        def answer(values: _Counts | _Draws, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
            return np.column_stack([values.quantile(p, mean, sd) for p in probabilities])

        return self._by_chunk(answer, *self._moments)

    def cdf(self, z: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
        def answer(values: _Counts | _Draws, sizes: np.ndarray) -> np.ndarray:
            return np.column_stack([values.cdf(np.full(len(sizes), own)) for own in z])

        return self._by_chunk(answer, self.sizes)

    def summary(self, level: float) -> Columns:
        return self.original(level, [])

    def log_probabilities(self, observed: np.ndarray) -> np.ndarray:
        if self.families[0]._is_count:
            weights, *normals = (x[:, 0] for x in self.components())
            used, size = weights.any(axis=0), int(np.clip(2**15 // weights.shape[1], 8, 1024))
            function, parts = _under_mixture, (weights, *(np.where(used, x, x[:, used][:, :1]) for x in normals))
        else:
            function, parts, size = _under_outline, self._outline(slice(None))[2:], 256  # type: ignore[assignment]
        rows = observed, self.sizes, *parts
        levels = [map_chunks(Partial(function, own), rows, size, run=apply_briefly) for own in self.families]
        return logsumexp(levels, axis=0) - np.log(len(levels))

    def scores(self, observed: np.ndarray, scales: Sequence[Scale]) -> Columns:
        """`pit` is drawn between the probabilities below a value and up to it, and so is uniform for a true model."""

        def answer(values: _Counts | _Draws, seen: np.ndarray, *moments: np.ndarray) -> np.ndarray:
            return np.column_stack(
                [values.crps(seen, *moments), values.cdf(np.nextafter(seen, -np.inf)), values.cdf(seen)]
            )

        crps, below, up_to = np.moveaxis(self._by_chunk(answer, observed[:, 0], *self._moments), -1, 0)
        pit = below + np.random.default_rng(0).uniform(size=below.shape) * (up_to - below)
        further = {"log_score": -self.log_probabilities(observed[:, 0])}
        if self.families[0].takes == "trials":
            further |= {"probability": self._rates[0], "trials": self.sizes}
        elif self.families[0].takes:
            further |= {"rate": self._rates[0]}
        return {"crps": crps, "pit": pit} | {name: self.settled(x[:, None], np.asarray) for name, x in further.items()}
