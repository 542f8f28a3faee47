"""Anderson's (1965) acceleration of the sweeps of expectation propagation.

A sweep updates every pseudo-observation once, and with binary data it removes only about half of the error. The last
few sweeps show in which directions the error lasts. The next starts from the combination of them that leaves the least.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from jaxgeo.core.arrays import AnyArray
from jaxgeo.regression.glm.ep_sweep import SweepStart
from jaxgeo.regression.glm.expectation_propagation import PseudoData

_MEMORY = 4  # the number of sweeps that are combined
_RIDGE = 1e-3  # the ridge penalty on their weights, as a share of the last sweep's squared change


class _PastSweep(NamedTuple):
    """A sweep's pseudo-observations before it ran, its result, and the score of the parameters that it gave."""

    before: PseudoData
    after: SweepStart
    score: AnyArray


def _natural(pseudo: PseudoData, mean: AnyArray) -> np.ndarray:
    """The slope of each pseudo-observation's log density at the mean, and its precision."""
    return np.array([pseudo.precision * (pseudo.values - mean), pseudo.precision])


class Anderson:
    """The history of the last few sweeps at one value of the parameters."""

    def __init__(self) -> None:
        self._steps: deque[_PastSweep] = deque(maxlen=_MEMORY)

    def next(self, before: SweepStart, after: SweepStart, score: AnyArray) -> tuple[SweepStart, np.ndarray]:
        """Record a sweep. Return the start of the next, and an estimate of the score to which the sweeps converge."""
        self._steps.append(_PastSweep(before.pseudo, after, score))
        mean, variance = after.moments
        ends = np.array([_natural(step.after.pseudo, mean) for step in self._steps])
        changes = ends - [_natural(step.before, mean) for step in self._steps]
        # After this scaling they are roughly the changes in the mean and sd of each row's η, in sds.
        changes = (changes * [np.sqrt(variance), variance / 2]).reshape(len(ends), -1)
        gram = changes @ changes.T
        weights = np.linalg.solve(gram + (_RIDGE * gram[-1, -1] + 1e-300) * np.eye(len(gram)), np.ones(len(gram)))
        weights /= weights.sum()
        slope, precision = np.tensordot(weights, ends, 1)
        precision = np.clip(precision, after.pseudo.precision / 2, 2 * after.pseudo.precision)
        real = precision > 0
        pseudo = PseudoData((mean + slope / np.where(real, precision, 1)) * real, precision)
        solved = np.tensordot(weights, [step.after.solved for step in self._steps], 1)
        return SweepStart(pseudo, solved, after.moments), weights @ np.array([step.score for step in self._steps])
