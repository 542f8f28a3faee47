"""The distribution of a new count, from that of its linear predictor η.

A count is at most k exactly when η is below a variable T: the logit of a beta variable, or the log of a gamma one or of
a ratio of two. So P(Y ≤ k) is the mean of either's distribution function over the other, and quadrature is accurate
over whichever is narrower.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import betainc, expit, ndtr, ndtri, pdtr

from jaxgeo.core.counts import LEAST_DISPERSION, Counted
from jaxgeo.core.loops import map_items
from jaxgeo.core.mapping import apply_briefly, map_chunks, on_all_cores
from jaxgeo.data.scales import Scale, link_of
from jaxgeo.prediction.distributions import Columns, Distributions
from jaxgeo.prediction.scoring import RUNGS, along, finer

_NODES, _WEIGHTS = hermegauss(24)
_WEIGHTS /= _WEIGHTS.sum()
_STEPS = np.linspace(-14, 14, 57)  # of T, in its own sds; its tails are only exponential
_SUMMED, _CHUNK = 48, 1024  # counts at which a CRPS is evaluated, and places at a time
_LARGEST = 2.0**52


class _Outline(NamedTuple):
    """Of some places."""

    family: str
    dispersions: np.ndarray
    sizes: np.ndarray  # (c, 1)
    etas: np.ndarray  # (c, q)
    scores: np.ndarray  # (c, q): the normal score of each η
    nodes: np.ndarray  # (c, j): η at the scores _NODES

    def take(self, rows: np.ndarray) -> "_Outline":
        return self._replace(
            sizes=self.sizes[rows], etas=self.etas[rows], scores=self.scores[rows], nodes=self.nodes[rows]
        )

    def _shapes(self, k: np.ndarray, dispersion: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """T is shift + log(A / B) for gamma variables A and B of mean 1. These are their shapes, and the shift."""
        if self.family == "binomial":
            return k + 1, self.sizes - k, np.log((k + 1) / (self.sizes - k))
        return k + 1, np.full(k.shape, 1 / max(dispersion, LEAST_DISPERSION)), np.log((k + 1) / self.sizes)

    def _over_eta(self, k: np.ndarray, dispersion: float) -> np.ndarray:
        first, second, shift = self._shapes(k, dispersion)
        if self.family == "poisson":
            return pdtr(k, self.sizes * np.exp(np.minimum(self.nodes, 600))) @ _WEIGHTS
        return betainc(second, first, expit(shift - self.nodes + np.log(second / first))) @ _WEIGHTS

    def _over_threshold(self, k: np.ndarray, dispersion: float) -> np.ndarray:
        first, second, shift = self._shapes(k, dispersion)
        gaps = _STEPS * np.sqrt(1 / first + 1 / second)
        density = np.exp(first * gaps - (first + second) * np.log1p(np.expm1(gaps) * first / (first + second)))
        return (density * ndtr(along(shift + gaps, self.etas, self.scores))).sum(axis=1) / density.sum(axis=1)

    def cdf(self, counts: np.ndarray) -> np.ndarray:
        """At a whole number for each place."""
        sizes, middle = self.sizes[:, 0], len(_NODES) // 2
        open_ = (counts >= 0) & (sizes > 0) & ((counts < sizes) | (self.family != "binomial"))
        own = self.take(open_)
        k = counts[open_, None]
        below = np.zeros(open_.sum())
        spread = (own.nodes[:, middle] - own.nodes[:, middle - 1]) / (_NODES[middle] - _NODES[middle - 1])
        for dispersion in self.dispersions:
            first, second, _ = own._shapes(k, dispersion)
            narrow = spread**2 < 0.5 * (1 / first + 1 / second)[:, 0]
            below[narrow] += own.take(narrow)._over_eta(k[narrow], dispersion)
            below[~narrow] += own.take(~narrow)._over_threshold(k[~narrow], dispersion)
        result = 1.0 * (counts >= 0)
        result[open_] = below / len(self.dispersions)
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


def _log_probabilities(
    counted: Counted, values: Array, sizes: Array, weights: Array, means: Array, sds: Array
) -> Array:
    """Of (c,) counts under (c, k) components of η, averaged over the dispersions."""

    def given(dispersion: Array) -> Array:
        own = Counted(counted.family, values[:, None], sizes[:, None], dispersion)
        return jax.nn.logsumexp(own.tilted(means, sds**2 + 1e-20).log_probability, axis=1, b=weights)

    return jax.nn.logsumexp(map_items(given, counted.dispersion), axis=0) - np.log(np.size(counted.dispersion))


@dataclass(frozen=True, eq=False)
class NewCounts(Distributions):
    """Of one response. `dispersions` are equally likely values, taken as independent of η."""

    link: Distributions = None  # type: ignore[assignment]
    family: str = ""
    sizes: np.ndarray = None  # type: ignore[assignment]
    dispersions: np.ndarray = None  # type: ignore[assignment]

    @classmethod
    def of(cls, link: Distributions, family: str, sizes: np.ndarray, dispersions: np.ndarray) -> "NewCounts":
        return cls(
            ask=link.ask, data=None, lost=link.lost, link=link, family=family, sizes=sizes, dispersions=dispersions
        )

    @cached_property
    def _plain_link(self) -> Distributions:
        return Distributions(self.link.ask)

    @cached_property
    def _judged_rates(self) -> list[np.ndarray]:
        return [x[:, 0] for x in self._plain_link._judged_moments([link_of(self.family, "")])]

    @property
    def rates(self) -> tuple[np.ndarray, np.ndarray]:
        """The (c,) mean and sd of the probability or rate."""
        return self._judged_rates[0], self._judged_rates[1]

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        (mean, sd), sizes = self.rates, self.sizes
        if self.family == "binomial":
            return sizes * mean, np.sqrt(sizes * mean * (1 - mean) + sizes * np.maximum(sizes - 1, 0) * sd**2)
        return sizes * mean, np.sqrt(sizes * mean + sizes**2 * (sd**2 + self.dispersions.mean() * (mean**2 + sd**2)))

    @cached_property
    def _rungs(self) -> np.ndarray:
        return self._plain_link._ladder()[:, 0]

    def _outline(self, rows: slice) -> _Outline:
        etas, below = self._rungs[rows].swapaxes(0, 1)
        # The faint slope keeps the scores rising where a probability has rounded to 0 or 1.
        etas, scores = finer(etas), finer(ndtri(below.clip(1e-13, 1 - 1e-13)) + 1e-7 * RUNGS)
        nodes = along(np.tile(_NODES, (len(etas), 1)), scores, etas).clip(-600, 600)
        return _Outline(
            family=self.family,
            dispersions=self.dispersions,
            sizes=self.sizes[rows, None],
            etas=etas,
            scores=scores,
            nodes=nodes,
        )

    def _by_chunk(self, answer: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        """(c, 1, ...) results of `answer(outline, *arrays)`."""
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(self._rungs), _CHUNK)]
        parts = on_all_cores(lambda rows: answer(self._outline(rows), *(x[rows] for x in arrays)), chunks)
        return self.settled(np.concatenate(list(parts))[:, None], np.asarray)

    def _judged_moments(self, scales: Sequence[Scale]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean, sd, unstable = (self.settled(x[:, None], np.asarray) for x in (*self._moments, self._judged_rates[2]))
        return mean, sd, unstable > 0

    def quantile(self, probabilities: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
        def answer(outline: _Outline, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
            return np.column_stack([outline.quantile(p, mean, sd) for p in probabilities])

        return self._by_chunk(answer, *self._moments)

    def cdf(self, z: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
        def answer(outline: _Outline) -> np.ndarray:
            return np.column_stack([outline.cdf(np.full(len(outline.sizes), k)) for k in np.floor(z)])

        return self._by_chunk(answer)

    def summary(self, level: float) -> Columns:
        return self.original(level, [])

    def log_probabilities(self, observed: np.ndarray) -> np.ndarray:
        parts = [x[:, 0] for x in self.components()]
        used, size = parts[0].any(axis=0), int(np.clip(2**15 // parts[0].shape[1], 8, 1024))
        task = Partial(_log_probabilities, Counted(self.family, observed[:0], observed[:0], self.dispersions))
        filled = [np.where(used, x, x[:, used][:, :1]) for x in parts[1:]]
        return map_chunks(task, (observed, self.sizes, parts[0], *filled), size, run=apply_briefly)

    def scores(self, observed: np.ndarray, scales: Sequence[Scale]) -> Columns:
        """`pit` is drawn between the probabilities below a count and up to it, and so is uniform for a true model."""

        def answer(outline: _Outline, counts: np.ndarray, *moments: np.ndarray) -> np.ndarray:
            return np.column_stack([outline.crps(counts, *moments), outline.cdf(counts - 1), outline.cdf(counts)])

        crps, below, up_to = np.moveaxis(self._by_chunk(answer, observed[:, 0], *self._moments), -1, 0)
        pit = below + np.random.default_rng(0).uniform(size=below.shape) * (up_to - below)
        rate = (
            {"probability": self.rates[0], "trials": self.sizes}
            if self.family == "binomial"
            else {"rate": self.rates[0]}
        )
        further = {"log_score": -self.log_probabilities(observed[:, 0])} | rate
        return {"crps": crps, "pit": pit} | {name: self.settled(x[:, None], np.asarray) for name, x in further.items()}
