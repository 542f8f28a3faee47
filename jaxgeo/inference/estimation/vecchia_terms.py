"""The terms of Vecchia's likelihood, in the form that the quick pilot fit and the non-stationary fit use.

Each term is the density of one value given a few earlier ones nearby, so it informs on the covariance at one location.
The terms' scores are uncorrelated with each other, and so any subset of them is a valid likelihood too. A term's
*innovation* is the error of predicting its value from its neighbours, divided by the sd of that error.
"""

from typing import NamedTuple

import numpy as np

from jaxgeo.core.linalg.vecchia import Plan

_COARSE = 0.2  # the share of a subset that the first terms take, since only they span long distances


class LocalTerms(NamedTuple):
    """Values at (n, d) points, and the terms of Vecchia's likelihood that use them.

    Attributes:
        residuals: the values less the latest estimate of their trend.
        errors: the known variances of the measurement errors, if there are any.
        rows: for each term, the rows that it is conditioned on, nearest first and padded with −1, and then its own.
    """

    points: np.ndarray
    design: np.ndarray
    values: np.ndarray
    residuals: np.ndarray
    errors: np.ndarray | None
    rows: np.ndarray

    @property
    def own(self) -> np.ndarray:
        """The row of each term's own value."""
        return self.rows[:, -1]

    def planned(self, plan: Plan) -> "LocalTerms":
        """The same values, with the terms of a plan, which lists each value's neighbours."""
        return self._replace(rows=np.asarray(plan.rows))

    def some_rows(self, count: int) -> np.ndarray:
        """The rows of at most `count` terms: the first few, and others at random."""
        first = round(_COARSE * count)
        later = first + np.random.default_rng(0).permutation(max(len(self.rows) - first, 0))[: count - first]
        return np.vstack([self.rows[:first], self.rows[np.sort(later)]])

    def at_most(self, count: int) -> "LocalTerms":
        """At most `count` of the terms, with only the values that they use."""
        return self if len(self.rows) <= count else self.only(self.some_rows(count))

    def only(self, rows: np.ndarray) -> "LocalTerms":
        """The terms with these rows, and only the values that they use, which are renumbered."""
        used = np.flatnonzero(np.bincount(rows[rows >= 0]))
        numbers = np.full(len(self.points) + 1, -1, np.int32)
        numbers[used] = np.arange(len(used))
        return LocalTerms(*(None if own is None else own[used] for own in self[:-1]), numbers[rows])  # type: ignore[arg-type, call-arg]

    def detrended(self, weights: np.ndarray) -> "LocalTerms":
        """Re-estimate the trend by generalised least squares, given the (T, k) weights that make the innovations."""
        if not self.design.shape[1]:
            return self
        columns = np.column_stack([self.design, self.residuals])
        white = np.sum([own[:, None] * columns[rows] for own, rows in zip(weights.T, self.rows.T, strict=True)], axis=0)
        return self._replace(residuals=self.residuals - self.design @ np.linalg.lstsq(white[:, :-1], white[:, -1])[0])


def dispersion(innovations: np.ndarray) -> float:
    """The factor, at least 1, by which heavy tails inflate the variance of a score.

    It is half the variance of the squared innovations, once their mean is scaled to 1. Normal innovations give 1.
    """
    squares = innovations**2
    return max(float(squares.var() / squares.mean() ** 2 / 2), 1.0)
