"""The normal-score transform of single variables, and its inverse.

The transform is a table of *knots*, which are pairs of a value and its score. A value that occurs once has one knot. A
tied value has two, and spans the interval of scores between them.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pandas as pd
import scipy.special
from jax import Array
from jaxtyping import Float

from jaxgeo.core.arrays import AnyArray, Numeric, SameArray
from jaxgeo.core.compilation.parallel import on_all_cores


class NormalScoreTable(NamedTuple):
    """The normal-score transform of one variable, which is linear between its knots.

    Attributes:
        values: the values at the knots, in increasing order.
        scores: the normal scores at the knots.
        slopes: the slope of value against score at which the lower and the upper tail begin, beyond the outer knots.
        limits: the lower and upper limits, which the tails approach exponentially. Without a finite limit, a tail is
            linear.
    """

    values: Float[np.ndarray, " knots"]
    scores: Float[np.ndarray, " knots"]
    slopes: Float[np.ndarray, " 2"]  # of value against score where each tail begins
    limits: Float[np.ndarray, " 2"]  # which the tails approach exponentially; they may be infinite

    @classmethod
    def of(cls, column: np.ndarray, weights: np.ndarray, limits: tuple[float, float]) -> "NormalScoreTable":
        """Build the table from the values of one variable and their declustering weights."""
        distinct, which, counts = np.unique(column, return_inverse=True, return_counts=True)
        masses = np.bincount(which, weights) / weights.sum()
        upper = np.cumsum(masses)
        margin = masses / (2 * counts)
        kept = np.column_stack([np.ones(len(counts), bool), counts > 1])
        scores = scipy.special.ndtri(
            np.clip(np.column_stack([upper - masses + margin, upper - margin])[kept], 1e-15, 1 - 1e-15)
        )
        values = np.repeat(distinct, kept.sum(axis=1))
        inner = np.interp([scores[0] + 1, scores[-1] - 1], scores, values)
        # Many tied values at an end would give a slope of zero, so the slopes have a floor.
        slopes = np.maximum(np.abs(inner - values[[0, -1]]), 0.01 * np.ptp(values) / np.ptp(scores))
        return cls(values, scores, slopes, np.array(limits, dtype=float))

    def without_ties(self) -> "NormalScoreTable":
        """The table with a single knot for each tied value, at the middle of its interval of probability."""
        values, first, counts = np.unique(self.values, return_index=True, return_counts=True)
        middles = self._between(first, first + counts - 1, 0.5, np)
        return self._replace(values=values, scores=np.where(counts > 1, middles, self.scores[first]))

    def _room(self, xp: ModuleType) -> tuple[AnyArray, AnyArray]:
        """Whether each tail has a finite limit, and the distance from the outer knot to that limit (or else 1)."""
        room = xp.abs(self.limits - self.values[:: len(self.values) - 1])
        return xp.isfinite(room), xp.where(xp.isfinite(room), xp.maximum(room, 1e-12 * self.slopes), 1)

    def to_values(self, scores: Array) -> Array:
        bounded, room = self._room(jnp)
        values = jnp.interp(scores, self.scores, self.values)
        for end, sign in ((0, -1), (-1, 1)):
            reach = self.slopes[end] * jnp.maximum(sign * (scores - self.scores[end]), 0)
            values += sign * jnp.where(bounded[end], -room[end] * jnp.expm1(-reach / room[end]), reach)
        return jnp.clip(values, *self.limits)

    def _between(self, first: AnyArray, last: AnyArray, shares: Numeric, xp: ModuleType) -> AnyArray:
        """The scores that lie these shares of the way, in probability, from the `first` knots to the `last`."""
        special: ModuleType = scipy.special if xp is np else jax.scipy.special
        low, high = (special.ndtr(self.scores[xp.clip(i, 0, len(self.scores) - 1)]) for i in (first, last))
        return special.ndtri(low + shares * (high - low))

    def to_scores(self, values: SameArray, shares: Numeric = 0.5, xp: ModuleType = jnp) -> SameArray:
        """The normal scores of some values. `shares` places each tied value within its interval of probability."""
        bounded, room = self._room(xp)
        scores = xp.interp(values, self.values, self.scores)
        if xp is not np or not np.diff(self.values).all():  # in NumPy, this is skipped if there are no ties
            first, last = (xp.searchsorted(self.values, values, side) for side in ("left", "right"))
            scores = xp.where(last - first > 1, self._between(first, last - 1, shares, xp), scores)
        for end, sign in ((0, -1), (-1, 1)):
            reach = xp.maximum(sign * (values - self.values[end]), 0)
            reach = xp.where(bounded[end], -room[end] * xp.log1p(-xp.minimum(reach / room[end], 1 - 1e-12)), reach)
            scores = scores + sign * reach / self.slopes[end]
        return scores


def normal_scores(marginals: tuple[NormalScoreTable, ...], values: np.ndarray, seed: int) -> np.ndarray:
    """The (n, k) normal scores of n rows of k variables.

    Ties are broken by a hash of each row's ranks, so a row gets the same scores in any table and in any units.
    """
    orders = list(on_all_cores(np.argsort, values.T))  # sorted values are looked up several times as fast

    def in_order(function: Callable[..., np.ndarray], order: np.ndarray, *columns: np.ndarray) -> np.ndarray:
        """Apply a function to columns that are sorted by `order`, and return the results in the original order."""
        found = function(*(column[order] for column in columns))
        result = np.empty_like(found)
        result[order] = found
        return result

    each = list(zip(marginals, orders, values.T, strict=True))
    ranks = pd.DataFrame({i: in_order(m.values.searchsorted, order, x) for i, (m, order, x) in enumerate(each)})
    rows = pd.util.hash_pandas_object(ranks, index=False)
    # Rows with identical ranks are told apart by counting their repeats.
    keys = pd.util.hash_array(rows.to_numpy() + rows.groupby(rows).cumcount().to_numpy(np.uint64))
    salts = np.random.SeedSequence(seed).generate_state(len(marginals), np.uint64)
    shares = (pd.util.hash_array(keys ^ salt) / 2.0**64 for salt in salts)
    tasks = [partial(in_order, partial(m.to_scores, xp=np), *own, x) for (m, *own), x in zip(each, shares, strict=True)]
    return np.column_stack(list(on_all_cores(lambda task: task(), tasks)))
