"""Neighbours among rows that are related by more than location: by a level of a group, a year, or a response.

Each such relation, or *tie*, is one more coordinate. It is scaled down so far that it only decides among rows at one
location. A *view* stretches one tie again, so that rows of the same group, say, become the nearest. Neighbours are
taken in turn from the plain coordinates and from each view.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgeo.core.neighbours.ordering import coarse_to_fine, distinct, predecessors
from jaxgeo.core.neighbours.search import Layers, Search, without_repeats

_BESIDE = 2  # how many of its own nearest rows come with each neighbour from the same group
_PLAIN_TURNS = 0.5  # how many neighbours the plain coordinates give for each that a view gives


class View(NamedTuple):
    """A rescaling of the coordinates under which further neighbours are sought.

    Attributes:
        factors: what to multiply the coordinates by.
        level: the column whose value a neighbour must share with its point, if there is one.
        is_group: whether that column holds the levels of a group effect.
    """

    factors: np.ndarray
    level: int | None = None
    is_group: bool = False

    def sifted(self, rows: np.ndarray, sites: np.ndarray, points: np.ndarray, beside: np.ndarray | None) -> np.ndarray:
        """The (c, k) neighbours `rows`, with −1 in place of those whose level is not their point's.

        A distant row shows its group's effect only by how it differs from the rows `beside` it. So for a group, each
        neighbour is followed by those rows, and the list is cut back to k.
        """
        if self.level is None:
            return rows
        rows = np.where(sites[rows, self.level] == points[:, self.level, None], rows, -1)
        if beside is None or not self.is_group:
            return rows
        first = rows[:, : -(-rows.shape[1] // (1 + _BESIDE))]
        both = np.where(first[..., None] < 0, -1, np.dstack([first, beside[first]]))
        return both.reshape(len(rows), -1)[:, : rows.shape[1]]


def _beside(sites: np.ndarray, views: Sequence[View]) -> np.ndarray | None:
    """The nearest few other rows of each site, or None if no view is of a group or there are too few sites."""
    if not any(view.is_group for view in views) or len(sites) <= _BESIDE:
        return None
    return Search(sites, _BESIDE).near(sites, np.arange(len(sites)))


def _by_turns(plain: np.ndarray, viewed: Sequence[np.ndarray]) -> np.ndarray:
    """Merge (c, k) lists of neighbours, skipping repeats. Each view gives two for each that the plain list gives."""
    ranks = np.arange(plain.shape[1])
    turns = np.argsort(np.concatenate([ranks / _PLAIN_TURNS, *[ranks] * len(viewed)]), kind="stable")
    rows = without_repeats(np.hstack([plain, *viewed])[:, turns])
    return np.take_along_axis(rows, np.argsort(rows < 0, axis=1, kind="stable")[:, : len(ranks)], axis=1)


def place_by_place(sites: np.ndarray, ties: int) -> np.ndarray:
    """An order that takes the locations from coarse to fine, and keeps all the rows of a location together.

    Those rows are sorted by their last `ties` columns. The whole series of each earlier station then precedes a row. So
    the row finds those stations both at its own time and at the one before, which it needs in order to tell a change
    over time from a difference between stations.
    """
    places, marks = np.hsplit(sites, [sites.shape[1] - ties])
    first, place = distinct(places)
    rank = np.argsort(coarse_to_fine(places[first]))
    return np.lexsort((*marks.T, rank[place]))


def predecessors_in_views(views: Sequence[View], sites: np.ndarray, count: int, start: int = 0) -> np.ndarray:
    """The `count` earlier neighbours of each site from `start` on, from all the views in turn, padded with −1."""
    beside = _beside(sites, views)
    own = np.arange(start, len(sites))[:, None]
    viewed = [
        view.sifted(predecessors(sites * view.factors, count, start), sites, sites[start:], beside) for view in views
    ]
    return _by_turns(predecessors(sites, count, start), [np.where(rows < own, rows, -1) for rows in viewed])


class TiedSearch:
    """A search for `count` sites, taken in turn from the plain coordinates and from each view.

    With `layers`, the neighbours that this layered search finds by location alone are added.
    """

    def __init__(self, sites: np.ndarray, views: Sequence[View], count: int, layers: Layers | None = None):
        self.sites = sites
        self.views = views
        self.layers = layers
        self.beside = _beside(sites, views)
        self.plain = Search(sites, min(count, len(sites)))
        self.searches = [Search(sites * view.factors, self.plain.count) for view in views]
        self.count = self.plain.count + (layers.count if layers else 0)

    def near(self, points: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        viewed = [
            view.sifted(search.near(points * view.factors, without), self.sites, points, self.beside)
            for view, search in zip(self.views, self.searches, strict=True)
        ]
        if without is not None:
            viewed = [np.where(rows == without[:, None], -1, rows) for rows in viewed]
        found = _by_turns(self.plain.near(points, without), viewed)
        if self.layers is None:
            return found
        places = points[:, : self.layers.sites.shape[1]]
        return without_repeats(np.hstack([found, self.layers.near(places, without)]))
