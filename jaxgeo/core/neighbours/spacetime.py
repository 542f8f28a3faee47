"""Neighbours in space and time, where time is the last coordinate and counts as a distance.

A model's own metric can put all the nearest rows at one time, or all at one station. Those say nothing of how a site
differs from its neighbours from day to day, which the rows at the next times and the next sites do. So neighbours are
taken by turns in that metric, and in one in which the next time is a little farther than the next site.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxgeo.core.neighbours.ordering import predecessors
from jaxgeo.core.neighbours.search import Search, spacing, without_repeats

_FARTHER = 2.0


def usual_interval(sites: np.ndarray) -> float | None:
    """Between the times at a site, or else between times that many sites share; None if there are neither."""
    ordered = sites[np.lexsort(sites.T[::-1])]
    steps = np.diff(ordered[:, -1])[~np.diff(ordered[:, :-1], axis=0).any(axis=1)]
    if np.count_nonzero(steps) < len(sites) / 4:
        times = np.unique(sites[:, -1])
        steps = np.diff(times) if len(times) <= len(sites) / 3 else steps[:0]
    return float(np.median(steps[steps > 0])) if steps.any() else None


def evening(sites: np.ndarray) -> np.ndarray | None:
    """What to multiply the coordinates by for the second metric; None if the first will do."""
    if (interval := usual_interval(sites)) is None or not np.ptp(sites[:, :-1], axis=0).any():
        return None
    factor = _FARTHER * spacing(sites[:, :-1]) / interval
    return None if 2 / 3 < factor < 3 / 2 else np.append(np.ones(sites.shape[1] - 1), factor)


def by_turns(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As many distinct rows as each of two (c, k) lists has, from the heads of both."""
    both = without_repeats(np.dstack([first, second]).reshape(len(first), -1))
    return np.take_along_axis(both, np.argsort(both < 0, axis=1, kind="stable")[:, : first.shape[1]], axis=1)


def predecessors_in_time(sites: np.ndarray, count: int, start: int = 0) -> np.ndarray:
    """As `predecessors`."""
    found = predecessors(sites, count, start)
    factors = evening(sites[start:])
    return found if factors is None else by_turns(found, predecessors(sites * factors, count, start))


@dataclass(frozen=True, eq=False)
class Paced(Search):
    @cached_property
    def _even(self) -> tuple[np.ndarray, Search] | None:
        factors = evening(self.sites)
        return None if factors is None else (factors, Search(self.sites * factors, self.count))

    def near(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        found = super().near(points, without)
        return found if self._even is None else by_turns(found, self._even[1].near(points * self._even[0], without))
