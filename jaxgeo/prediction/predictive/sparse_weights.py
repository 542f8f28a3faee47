"""A greedy search for sparse weights, positive and summing to one, under which the rows of a table of errors cancel.

The rows come in groups, and the aim is to use as few groups as possible. In `nodes`, a group is a posterior draw, which
costs a factorisation, and its rows are that draw's variants, which cost almost nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

_MOST_SWAPPED = 8  # up to this many groups, earlier choices are reconsidered after each addition
_MOST_GROUPS = 250  # the most groups that are used
_MOST_PRUNED = 40  # the most rows in a blend that is pruned


class _Blend(NamedTuple):
    """Some rows with their weights, and the mean square of their weighted error as the `loss`."""

    loss: float
    rows: np.ndarray
    weights: np.ndarray


class _Table:
    """A (groups, rows, features) table of errors, flattened to one row for each group and row.

    `short` has the same inner products between rows, divided by the number of features, in as few columns as possible.
    """

    def __init__(self, errors: np.ndarray):
        self.groups, self.size = errors.shape[:2]
        self.errors = errors.reshape(-1, errors.shape[2])
        gram = self.errors @ self.errors.T / self.errors.shape[1]
        root, order, rank, _ = dpstrf(gram, max(1e-7, 1e-13 * gram.diagonal().max()), lower=True)
        self.short = np.tril(root)[np.argsort(order), : max(rank, 1)] * (rank > 0)

    def blend(self, groups: Sequence[int]) -> _Blend:
        """The best blend of all the rows of these groups."""
        return self._of_rows((np.array(groups)[:, None] * self.size + np.arange(self.size)).ravel())

    def _of_rows(self, rows: np.ndarray) -> _Blend:
        """The best blend of these rows, by non-negative least squares."""
        from scipy.optimize import nnls  # slow to import

        # The loss is homogeneous, so a soft constraint on the sum gives the right proportions.
        # The faint ridge keeps rounding from deciding among rows that are all but equal.
        system = np.vstack([self.short[rows].T, 3e-3 * np.eye(len(rows)), np.full(len(rows), 10.0)])
        weights = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(rows))[0]
        rows = rows[weights > 0]
        weights = weights[weights > 0] / weights.sum()
        return _Blend(float(((weights @ self.short[rows]) ** 2).sum()), rows, weights)

    def worst(self, blend: _Blend) -> float:
        """The largest absolute error that the blend leaves in any feature."""
        return float(np.abs(blend.weights @ self.errors[blend.rows]).max())

    def pruned(self, blend: _Blend, allowed: float) -> _Blend:
        """Drop rows from the blend one at a time, for as long as its worst error stays within what is `allowed`."""
        while 1 < len(blend.rows) <= _MOST_PRUNED:
            # Without a row, the loss of a least-squares fit grows by its squared weight over this diagonal.
            own = self.short[blend.rows]
            diagonal = np.diagonal(np.linalg.pinv(own @ own.T + 100, 1e-14, hermitian=True))
            fewer = self._of_rows(np.delete(blend.rows, (blend.weights**2 / diagonal).argmin()))
            if self.worst(fewer) > allowed:
                break
            blend = fewer
        return blend

    def extended(self, groups: list[int], blend: _Blend | None, tries: int) -> tuple[list[int], _Blend]:
        """Add the best of the `tries` most promising groups, and return the new groups and their blend."""
        promise = -(self.short**2).sum(axis=1)
        if blend is not None:
            residual = blend.weights @ self.short[blend.rows]
            moves = self.short - residual
            basis = np.linalg.qr(moves[blend.rows[:-1]].T)[0]
            lengths = (moves**2).sum(axis=1)
            promise = -(moves @ residual) / np.sqrt(np.maximum(lengths - ((moves @ basis) ** 2).sum(axis=1), 1e-9))
        ranked = np.argsort(-promise.reshape(self.groups, self.size).max(axis=1), kind="stable")
        options = [[*groups, int(group)] for group in ranked[~np.isin(ranked, groups)][:tries]]
        return min(((option, self.blend(option)) for option in options), key=lambda tried: tried[1].loss)


def sparse_weights_for(errors: np.ndarray, given: np.ndarray, free: int, aim: float) -> tuple[np.ndarray, float]:
    """Find sparse (groups, rows) weights for (groups, rows, features) errors, and the largest error that is left.

    Groups are added until that error is below 1, if possible. The `given` groups cost nothing. While fewer than `free`
    groups are in use, more are added until the error is below `aim`.
    """
    table = _Table(errors)
    groups = given.tolist()
    blend = table.blend(groups) if groups else None
    while len(groups) < min(table.groups, _MOST_GROUPS):
        if blend is not None and table.worst(blend) < (aim if len(groups) < free else 1):
            break
        last = blend
        few = free <= len(groups) < _MOST_SWAPPED
        groups, blend = table.extended(groups, blend, 12 if few else 1)
        if last is not None and blend.loss > last.loss * (1 - 1e-6):
            break
        reconsidered = groups[len(given) :] if few and len(groups) > 1 else []  # early choices may no longer be best
        for group in reconsidered:
            others = [other for other in groups if other != group]
            swapped_groups, swapped_blend = table.extended(others, table.blend(others), 4)
            if swapped_blend.loss < 0.98 * blend.loss:
                groups, blend = swapped_groups, swapped_blend
        groups = [group for group in groups if group in given or group in blend.rows // table.size]
    assert blend is not None
    blend = blend if len(groups) <= free else table.pruned(blend, min(1.3 * table.worst(blend), 1.1))
    weights = np.zeros(errors.shape[:2])
    weights.flat[blend.rows] = blend.weights
    return weights, table.worst(blend)
