"""Finding the rows that repeat one site, so that cross-validation can hold them out together.

Rows belong to one site if they have the same coordinates, or if they form a cluster that is tiny beside the distance to
the next site.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxgeo.core.neighbours.ordering import distinct

_NEAR = 0.01  # the longest link within a cluster, as a share of the spacing that evenly spread points would have
_APART = 30  # a cluster is one site only if the next lies more than this many times its width away
_LEAST_SHARE = 0.1  # the share of the points that must lie in such clusters, since a few close pairs arise by chance
_LINKS = 8  # the number of nearest neighbours to which each point may be linked


def _clusters(places: np.ndarray, reach: float) -> np.ndarray | None:
    """The number of each point's cluster, where points within `reach` of each other are linked.

    The result is None if too few points have a neighbour that close.
    """
    tree = KDTree(places, balanced_tree=False)
    some = places[:: 1 + len(places) // 2000]
    if np.isfinite(tree.query(some, [2], distance_upper_bound=reach)[0]).mean() < _LEAST_SHARE:
        return None
    near = tree.query(places, _LINKS + 1, distance_upper_bound=reach)[1]
    rows, columns = np.nonzero(near < len(places))
    links = coo_array((np.ones(len(rows), bool), (rows, near[rows, columns])), (len(places),) * 2)
    return connected_components(links, directed=False)[1]


def _isolated(places: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Whether each cluster has several points, and is tiny beside the distance to the next."""
    centres = np.column_stack([np.bincount(clusters, axis) for axis in places.T]) / np.bincount(clusters)[:, None]
    widths = np.zeros(len(centres))
    np.maximum.at(widths, clusters, 2 * np.linalg.norm(places - centres[clusters], axis=1))
    return (widths > 0) & (KDTree(centres).query(centres, [2])[0][:, 0] > _APART * widths)


def site_numbers(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of the site of each of (n, d) points, and whether that site is a cluster of differing points."""
    first, exact = distinct(places)
    places = places[first]
    none = np.zeros(len(exact), bool)
    sides = np.ptp(places, axis=0)
    dimension = min(max((sides > 0).sum(), 1), 2)
    reach = _NEAR * np.linalg.norm(sides) / len(places) ** (1 / dimension)
    if len(places) < 3 or (clusters := _clusters(places, reach)) is None:
        return exact, none
    merged = _isolated(places, clusters)[clusters]
    if merged.mean() < _LEAST_SHARE:
        return exact, none
    labels = np.where(merged, clusters, len(places) + np.arange(len(places)))
    return distinct(labels[exact, None])[1], merged[exact]
