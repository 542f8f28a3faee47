"""The terms of Vecchia's likelihood, as the pilot fit and the fit of non-stationary surfaces take them.

Each term is the density of one value given a few earlier ones nearby, so it tells of the covariance at one place. The
terms' scores are uncorrelated with each other, and so any subset of them is a valid likelihood too.
"""

from typing import NamedTuple

import numpy as np

from jaxgeo.core.linalg.vecchia import Plan

_COARSE = 0.2  # the share of a subset that the first terms take, since only they span long distances


class LocalTerms(NamedTuple):
    """Values at (n, d) points, and the terms that read them.

    Attributes:
        rows: for each term, the rows that it is conditioned on, nearest first and padded with −1, and then its own.
        residuals: the values less the latest estimate of their trend.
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
        """The same values, with the terms of a plan."""
        return self._replace(rows=np.asarray(plan.rows))

    def some_rows(self, count: int) -> np.ndarray:
        """The rows of at most so many terms: the first few, and others at random."""
        first = round(_COARSE * count)
        later = first + np.random.default_rng(0).permutation(max(len(self.rows) - first, 0))[: count - first]
        return np.vstack([self.rows[:first], self.rows[np.sort(later)]])

    def at_most(self, count: int) -> "LocalTerms":
        """So many of the terms, with only the values that they read."""
        return self if len(self.rows) <= count else self.only(self.some_rows(count))

    def only(self, rows: np.ndarray) -> "LocalTerms":
        """The terms with these rows, and only the values that they read."""
        used = np.flatnonzero(np.bincount(rows[rows >= 0]))
        numbers = np.full(len(self.points) + 1, -1, np.int32)
        numbers[used] = np.arange(len(used))
        return LocalTerms(*(None if own is None else own[used] for own in self[:-1]), numbers[rows])  # type: ignore[arg-type, call-arg]

    def detrended(self, weights: np.ndarray) -> "LocalTerms":
        """The terms with a generalised least-squares trend, given the (T, k) weights that make the innovations."""
        if not self.design.shape[1]:
            return self
        columns = np.column_stack([self.design, self.residuals])
        white = np.sum([own[:, None] * columns[rows] for own, rows in zip(weights.T, self.rows.T, strict=True)], axis=0)
        return self._replace(residuals=self.residuals - self.design @ np.linalg.lstsq(white[:, :-1], white[:, -1])[0])


def dispersion(innovations: np.ndarray) -> float:
    """How many times the variance of a score exceeds its value for normal innovations. Outliers raise it."""
    squares = innovations**2
    return max(float(squares.var() / squares.mean() ** 2 / 2), 1.0)
