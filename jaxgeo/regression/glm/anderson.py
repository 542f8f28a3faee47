"""Anderson's (1965) acceleration of the sweeps of expectation propagation.

With binary data a sweep removes only about half of the error. The last few sweeps show in which directions the error
lasts, and the next one starts from the combination of them that leaves the least.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from jaxgeo.core.arrays import AnyArray
from jaxgeo.regression.glm.ep_sweep import SweepStart
from jaxgeo.regression.glm.expectation_propagation import Pseudo

_MEMORY = 4  # sweeps
_RIDGE = 1e-3  # on the weights, as a share of the last sweep's squared change


class _PastSweep(NamedTuple):
    before: Pseudo
    after: SweepStart
    score: AnyArray


def _natural(pseudo: Pseudo, mean: AnyArray) -> np.ndarray:
    """The slope of each pseudo-observation's log density at the mean, and its precision."""
    return np.array([pseudo.precision * (pseudo.values - mean), pseudo.precision])


class Anderson:
    """The last few sweeps at one position of the parameters."""

    def __init__(self) -> None:
        self._steps: deque[_PastSweep] = deque(maxlen=_MEMORY)

    def next(self, before: SweepStart, after: SweepStart, score: AnyArray) -> tuple[SweepStart, np.ndarray]:
        """Record a sweep. Return the start of the next, and an estimate of the score at which they will settle."""
        self._steps.append(_PastSweep(before.pseudo, after, score))
        mean, variance = after.moments
        ends = np.array([_natural(step.after.pseudo, mean) for step in self._steps])
        changes = ends - [_natural(step.before, mean) for step in self._steps]
        # These are about the changes in each row's mean and sd, in sds.
        changes = (changes * [np.sqrt(variance), variance / 2]).reshape(len(ends), -1)
        gram = changes @ changes.T
        weights = np.linalg.solve(gram + (_RIDGE * gram[-1, -1] + 1e-300) * np.eye(len(gram)), np.ones(len(gram)))
        weights /= weights.sum()
        slope, precision = np.tensordot(weights, ends, 1)
        precision = np.clip(precision, after.pseudo.precision / 2, 2 * after.pseudo.precision)
        real = precision > 0
        pseudo = Pseudo((mean + slope / np.where(real, precision, 1)) * real, precision)
        solved = np.tensordot(weights, [step.after.solved for step in self._steps], 1)
        return SweepStart(pseudo, solved, after.moments), weights @ np.array([step.score for step in self._steps])
