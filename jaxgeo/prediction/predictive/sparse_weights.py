"""Weights that are positive, sum to one, and cancel a table of errors with as few groups of its rows as will do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

_MOST_SWAPPED, _MOST = 8, 250  # groups
_MOST_PRUNED = 40  # rows


class _Blend(NamedTuple):
    loss: float
    rows: np.ndarray
    weights: np.ndarray


class _Table:
    """The errors, turned to as few columns as keep their products."""

    def __init__(self, errors: np.ndarray):
        self.groups, self.size = errors.shape[:2]
        self.errors = errors.reshape(-1, errors.shape[2])
        gram = self.errors @ self.errors.T / self.errors.shape[1]
        root, order, rank, _ = dpstrf(gram, max(1e-7, 1e-13 * gram.diagonal().max()), lower=True)
        self.short = np.tril(root)[np.argsort(order), : max(rank, 1)] * (rank > 0)

    def blend(self, groups: Sequence[int]) -> _Blend:
        return self._of_rows((np.array(groups)[:, None] * self.size + np.arange(self.size)).ravel())

    def _of_rows(self, rows: np.ndarray) -> _Blend:
        """The best, by least squares."""
        from scipy.optimize import nnls  # slow to import

        # The loss is homogeneous, so a soft constraint on the sum gives the right proportions.
        # The faint ridge keeps rounding from deciding among rows that are all but equal.
        system = np.vstack([self.short[rows].T, 3e-3 * np.eye(len(rows)), np.full(len(rows), 10.0)])
        weights = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(rows))[0]
        rows = rows[weights > 0]
        weights = weights[weights > 0] / weights.sum()
        return _Blend(float(((weights @ self.short[rows]) ** 2).sum()), rows, weights)

    def worst(self, blend: _Blend) -> float:
        return float(np.abs(blend.weights @ self.errors[blend.rows]).max())

    def pruned(self, blend: _Blend, allowed: float) -> _Blend:
        """Without the rows that the others can stand in for."""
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
        """With one more group: the best of those whose rows promise most."""
        promise = -(self.short**2).sum(axis=1)
        if blend is not None:
            residual = blend.weights @ self.short[blend.rows]
            moves = self.short - residual
            held = np.linalg.qr(moves[blend.rows[:-1]].T)[0]
            lengths = (moves**2).sum(axis=1)
            promise = -(moves @ residual) / np.sqrt(np.maximum(lengths - ((moves @ held) ** 2).sum(axis=1), 1e-9))
        ranked = np.argsort(-promise.reshape(self.groups, self.size).max(axis=1), kind="stable")
        options = [[*groups, int(group)] for group in ranked[~np.isin(ranked, groups)][:tries]]
        return min(((option, self.blend(option)) for option in options), key=lambda tried: tried[1].loss)


def fewest(errors: np.ndarray, given: np.ndarray, free: int, aim: float) -> tuple[np.ndarray, float]:
    """(groups, rows) weights on (groups, rows, features) errors, and the largest error left, which should be below 1.

    The `given` groups cost nothing. Up to `free` groups are used for as long as the error is above `aim`.
    """
    table = _Table(errors)
    groups = given.tolist()
    blend = table.blend(groups) if groups else None
    while len(groups) < min(table.groups, _MOST):
        if blend is not None and table.worst(blend) < (aim if len(groups) < free else 1):
            break
        last = blend
        few = free <= len(groups) < _MOST_SWAPPED
        groups, blend = table.extended(groups, blend, 12 if few else 1)
        if last is not None and blend.loss > last.loss * (1 - 1e-6):
            break
        for group in groups[len(given) :] if few and len(groups) > 1 else ():  # an early choice may no longer be best
            others = [other for other in groups if other != group]
            if (swap := table.extended(others, table.blend(others), 4))[1].loss < 0.98 * blend.loss:
                groups, blend = swap
        groups = [group for group in groups if group in given or group in blend.rows // table.size]
    assert blend is not None
    blend = blend if len(groups) <= free else table.pruned(blend, min(1.3 * table.worst(blend), 1.1))
    weights = np.zeros(errors.shape[:2])
    weights.flat[blend.rows] = blend.weights
    return weights, table.worst(blend)
