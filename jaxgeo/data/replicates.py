"""Which rows are of one site: those at the same place, and those so near it that they are all but copies."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxgeo.core.neighbours.ordering import distinct

_NEAR = 0.01  # of the spacing that the places would have if they were evenly spread
_APART = 30  # times its own width, by which a cluster must stand apart from all other places to be one site
_LEAST_SHARE = 0.1  # of the places, that must lie in such clusters; a few close pairs arise by chance
_LINKS = 8  # nearest places through which a cluster is followed


def _clusters(places: np.ndarray, reach: float) -> np.ndarray | None:
    """The number of each place's cluster, within which steps of at most `reach` lead everywhere."""
    tree = KDTree(places, balanced_tree=False)
    some = places[:: 1 + len(places) // 2000]
    if np.isfinite(tree.query(some, [2], distance_upper_bound=reach)[0]).mean() < _LEAST_SHARE:
        return None
    near = tree.query(places, _LINKS + 1, distance_upper_bound=reach)[1]
    rows, columns = np.nonzero(near < len(places))
    links = coo_array((np.ones(len(rows), bool), (rows, near[rows, columns])), (len(places),) * 2)
    return connected_components(links, directed=False)[1]


def _isolated(places: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Whether each cluster is tiny beside the distance to the next."""
    centres = np.column_stack([np.bincount(clusters, axis) for axis in places.T]) / np.bincount(clusters)[:, None]
    widths = np.zeros(len(centres))
    np.maximum.at(widths, clusters, 2 * np.linalg.norm(places - centres[clusters], axis=1))
    return (widths > 0) & (KDTree(centres).query(centres, [2])[0][:, 0] > _APART * widths)


def site_numbers(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (n, d) places, the number of each row's site, and whether that site has places that differ a little."""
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
