"""A score test of stationarity, which takes one pass over a few thousand terms of a stationary fit.

If the model holds everywhere, the terms' scores are uncorrelated and have a mean of zero. So their sums over compact
groups of sites are compared with χ², for groups of several sizes.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from jaxgeo.inference.estimation.innovations import PilotModel, innovations
from jaxgeo.inference.estimation.pilot import stretchings
from jaxgeo.inference.estimation.vecchia_terms import LocalTerms

_LEAST_SHARE = 0.01  # the share of a score's variance that the groups must explain for the difference to matter
_SMALLEST_GROUP = 12  # the fewest terms in a group
_CLASSES = 6  # the number of classes of terms, by their geometry
_FARTHEST = 3.0  # the number of standard deviations at which scores are clipped


def _standardised(scores: np.ndarray, geometry: np.ndarray) -> np.ndarray:
    """Standardise the (T, J) scores within classes of terms of similar `geometry`, and clip their outliers.

    Terms whose neighbours lie close differ from the others wherever the variogram's form is wrong. They gather where
    the sites are dense, and so would be mistaken for a change with location.
    """
    found = np.empty(scores.shape)
    for rows in np.array_split(np.argsort(geometry), _CLASSES):
        own = scores[rows] - scores[rows].mean(axis=0)
        own = own.clip(-_FARTHEST * own.std(axis=0), _FARTHEST * own.std(axis=0))
        found[rows] = (own - own.mean(axis=0)) / np.maximum(own.std(axis=0), 1e-300)
    return found


def _groupings(places: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Split the rows into 4, 16, 64 and more compact groups of equal size, by halving each along its longest side."""
    groups = [np.arange(len(places))]
    while len(groups[-1]) >= 4 * _SMALLEST_GROUP:
        for _ in range(2):
            ordered = (rows[np.argsort(places[rows, np.ptp(places[rows], axis=0).argmax()])] for rows in groups)
            groups = [half for rows in ordered for half in np.array_split(rows, 2)]
        yield groups


def p_value(terms: LocalTerms, model: PilotModel, has_directions: bool) -> float:
    """The p-value for the hypothesis that the model holds everywhere.

    The tests compare the size of the standardised errors, the score of the nugget and, if `has_directions`, the scores
    of the anisotropy in the plane. The result is Bonferroni's bound over all the tests. A test whose differences are
    too small to matter cannot give the result.
    """
    groups = ("range", "plane")[: 1 + has_directions]
    found = innovations(terms, model, stretchings(groups, len(model.matrix)))
    if not np.isfinite(found.loss):
        return 1.0
    # The nugget's score is taken for a given size of the innovations, which has a test of its own.
    scores = np.column_stack([np.abs(found.values), found.values * found.by_mean[:, 1], found.scores[:, 3:]])
    scores = _standardised(scores, found.weights[:, -1])
    tests = []
    for grouping in _groupings(terms.points[terms.own] @ model.matrix):
        squares = np.sum([scores[rows].sum(axis=0) ** 2 / len(rows) for rows in grouping], axis=0)
        tests += [(squares[0], len(grouping) - 1), (squares[1], len(grouping) - 1)]
        tests += [(squares[2:].sum(), 2 * len(grouping) - 2)] * has_directions
    statistics, freedoms = np.reshape(tests, (-1, 2)).T
    matters = statistics - freedoms > _LEAST_SHARE * len(scores)
    return float((len(tests) * chdtrc(freedoms, statistics)).min(initial=1.0, where=matters))
