"""Neighbours among rows that are tied by more than their place: by a level of a group, a year, or a response.

Each tie is one more coordinate, which is so short that it only decides among rows at one place. A *view* stretches one
of them again, and neighbours are taken by turns from the plain coordinates and from each view.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgeo.core.neighbours.ordering import coarse_to_fine, distinct, predecessors
from jaxgeo.core.neighbours.search import Layers, Search, without_repeats

_BESIDE = 2  # rows that come with each member of a group
_PLAIN_TURNS = 0.5  # how many neighbours the plain coordinates give for each that a view gives


class View(NamedTuple):
    """What to multiply the coordinates by, and the column whose value neighbours must share, if there is one."""

    factors: np.ndarray
    level: int | None = None
    is_group: bool = False

    def sifted(self, rows: np.ndarray, sites: np.ndarray, points: np.ndarray, beside: np.ndarray | None) -> np.ndarray:
        """Of (c, k) rows of the sites, those whose level is their point's, and −1 for the others.

        A far row tells of its group's effect only by how it differs from the rows `beside` it, so those follow it.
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
    if not any(view.is_group for view in views) or len(sites) <= _BESIDE:
        return None
    return Search(sites, _BESIDE).near(sites, np.arange(len(sites)))


def _by_turns(plain: np.ndarray, viewed: Sequence[np.ndarray]) -> np.ndarray:
    """As many distinct rows as the first of some (c, k) lists has, from the heads of them all."""
    ranks = np.arange(plain.shape[1])
    turns = np.argsort(np.concatenate([ranks / _PLAIN_TURNS, *[ranks] * len(viewed)]), kind="stable")
    rows = without_repeats(np.hstack([plain, *viewed])[:, turns])
    return np.take_along_axis(rows, np.argsort(rows < 0, axis=1, kind="stable")[:, : len(ranks)], axis=1)


def place_by_place(sites: np.ndarray, ties: int) -> np.ndarray:
    """An order that takes the places from coarse to fine, and all the rows of a place together, by their last `ties`.

    The earlier stations then have their whole series known. So a row finds them both at its own time and at the one
    before, which it needs in order to tell a change over time from a difference between stations.
    """
    places, marks = np.hsplit(sites, [sites.shape[1] - ties])
    first, place = distinct(places)
    rank = np.argsort(coarse_to_fine(places[first]))
    return np.lexsort((*marks.T, rank[place]))


def predecessors_in_views(views: Sequence[View], sites: np.ndarray, count: int, start: int = 0) -> np.ndarray:
    """For each site from `start` on, `count` earlier ones, padded with −1."""
    beside = _beside(sites, views)
    own = np.arange(start, len(sites))[:, None]
    viewed = [
        view.sifted(predecessors(sites * view.factors, count, start), sites, sites[start:], beside) for view in views
    ]
    return _by_turns(predecessors(sites, count, start), [np.where(rows < own, rows, -1) for rows in viewed])


class TiedSearch:
    """The `count` sites that are nearest by turns. With `layers`, those of a layered search come beside them."""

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
