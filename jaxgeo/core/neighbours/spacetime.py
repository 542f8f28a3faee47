"""Neighbours in space and time, where time is the last coordinate and has been converted to a distance.

A model's own metric can put all the nearest rows at one time, or all at one station. Such rows say nothing of how a
site differs from its neighbours from day to day, for which rows at the next times and at the next sites are both
needed. So neighbours are taken alternately in the model's metric and in a second, "evened" one, in which the next time
is twice as far as the next site.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxgeo.core.neighbours.ordering import predecessors
from jaxgeo.core.neighbours.search import Search, spacing, without_repeats

_FARTHER = 2.0  # the usual interval of time in the second metric, as a multiple of the spacing of the sites


def usual_interval(sites: np.ndarray) -> float | None:
    """The median interval between successive times at a site.

    If few sites are measured repeatedly, it is the interval between times that many sites share, or else None.
    """
    ordered = sites[np.lexsort(sites.T[::-1])]
    steps = np.diff(ordered[:, -1])[~np.diff(ordered[:, :-1], axis=0).any(axis=1)]
    if np.count_nonzero(steps) < len(sites) / 4:
        times = np.unique(sites[:, -1])
        steps = np.diff(times) if len(times) <= len(sites) / 3 else steps[:0]
    return float(np.median(steps[steps > 0])) if steps.any() else None


def time_rescaling(sites: np.ndarray) -> np.ndarray | None:
    """The factors by which to multiply the coordinates for the second metric; None if the model's own will do."""
    if (interval := usual_interval(sites)) is None or not np.ptp(sites[:, :-1], axis=0).any():
        return None
    factor = _FARTHER * spacing(sites[:, :-1]) / interval
    return None if 2 / 3 < factor < 3 / 2 else np.append(np.ones(sites.shape[1] - 1), factor)


def by_turns(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Merge two (c, k) lists of neighbours into one, by taking from each alternately and skipping repeats."""
    both = without_repeats(np.dstack([first, second]).reshape(len(first), -1))
    return np.take_along_axis(both, np.argsort(both < 0, axis=1, kind="stable")[:, : first.shape[1]], axis=1)


def predecessors_in_time(sites: np.ndarray, count: int, start: int = 0) -> np.ndarray:
    """The earlier neighbours of each site, like `predecessors`, but taken alternately in the two metrics."""
    found = predecessors(sites, count, start)
    factors = time_rescaling(sites[start:])
    return found if factors is None else by_turns(found, predecessors(sites * factors, count, start))


@dataclass(frozen=True, eq=False)
class SpaceTimeSearch(Search):
    """A search in space and time, which takes neighbours alternately in the two metrics."""

    @cached_property
    def _even(self) -> tuple[np.ndarray, Search] | None:
        """The factors of the second metric and a search in it, or None if it is not needed."""
        factors = time_rescaling(self.sites)
        return None if factors is None else (factors, Search(self.sites * factors, self.count))

    def near(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        found = super().near(points, without)
        if self._even is None:
            return found
        factors, search = self._even
        return by_turns(found, search.near(points * factors, without))
