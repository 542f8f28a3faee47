"""Ordering sites from coarse to fine, and finding each one's nearest predecessors, in about n log n steps.

A site's predecessors are the sites that come before it in the order. The module also thins and groups sets of points.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

Predecessors = Callable[[np.ndarray, int, int], np.ndarray]


def coarse_to_fine(sites: np.ndarray, seed: int = 0) -> np.ndarray:
    """An order in which the first k sites cover the area evenly for any k, like the max–min order of Guinness (2018).

    Each round halves the cells of a lattice. From every cell in which no site has been taken yet, it takes the one
    nearest the centre. Ties are broken at random, and so is the order within a round.
    """
    random = np.random.default_rng(seed)
    shuffled = random.permutation(len(sites))
    unit = (sites[shuffled] - sites.min(axis=0)) / (np.ptp(sites, axis=0).max() * (1 + 1e-9) or 1)
    last = 62 // max(sites.shape[1], 2)  # so that a cell's number fits into an int64
    rounds = np.full(len(sites), last)
    for level in range(last):
        whole, part = np.divmod(unit * 2**level, 1)
        cells = pd.factorize(whole.astype(np.int64) @ (2**level) ** np.arange(sites.shape[1]))[0]
        offsets = np.where(rounds < level, -1, ((part - 0.5) ** 2).sum(axis=1).round(9))
        least = np.full(cells.max() + 1, np.inf)
        np.minimum.at(least, cells, offsets)
        best = np.flatnonzero((offsets == least[cells]) & (offsets >= 0))
        rounds[best[~pd.Index(cells[best]).duplicated()]] = level
        if (rounds == last).sum() <= len(sites) // 50:
            break
    return shuffled[np.argsort(rounds, kind="stable")]


def predecessors(sites: np.ndarray, count: int, start: int = 0) -> np.ndarray:
    """The `count` nearest earlier sites of each site from `start` on, nearest first and padded with −1."""
    found = np.full((len(sites) - start, count), -1, np.int32)
    first = start
    while first < len(sites):
        # Most sites in a tree that ends soon after a row precede that row, so a few extra neighbours suffice.
        end = min(max(first + first // 3, 2 * count + 2), len(sites))
        tree = KDTree(sites[:end], balanced_tree=False)
        pending = tree.indices[tree.indices >= first]
        size = count + count // 2 + 4
        while len(pending):
            size = min(size, end)
            short = []
            for rows in np.array_split(pending, 1 + len(pending) * size // 4_000_000):
                near = tree.query(sites[rows], size, workers=-1)[1].reshape(len(rows), size)
                earlier = near < rows[:, None]
                rank = np.cumsum(earlier, axis=1)
                row, column = np.nonzero(earlier & (rank <= count))
                found[rows[row] - start, rank[row, column] - 1] = near[row, column]
                short.append(rows[rank[:, -1] < np.minimum(count, rows)])
            pending = np.concatenate(short)
            size = 2 * size
        first = end
    return found


def thin_evenly(points: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose at most `count` rows that cover the points evenly. Return them and the total weight that each stands for.

    The points are halved along their longest side again and again, and each group keeps the one nearest its middle.
    """
    if len(points) <= count:
        return np.arange(len(points)), weights

    def groups(rows: np.ndarray, count: int) -> list[np.ndarray]:
        if count == 1:
            return [rows]
        own = points[rows]
        cut = len(rows) * (count // 2) // count
        longest = np.ptp(own, axis=0).argmax()
        rows = rows[np.lexsort((own[:, longest - 1], own[:, longest]))]
        return groups(rows[:cut], count // 2) + groups(rows[cut:], count - count // 2)

    found = groups(np.arange(len(points)), count)
    random = np.random.default_rng(0)
    starts = np.cumsum([0, *map(len, found[:-1])])
    order = np.concatenate(found)
    group = np.repeat(np.arange(count), list(map(len, found)))
    middles = np.add.reduceat(points[order], starts) / np.bincount(group)[:, None]
    # Ties are broken at random, so that the rows do not all lean one way.
    distances = ((points[order] - middles[group]) ** 2).sum(axis=1) * random.uniform(1, 1.001, len(order))
    return order[np.lexsort((distances, group))[starts]], np.add.reduceat(weights[order], starts)


def distinct(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row at each distinct location, and for each row the index of its location."""
    place = pd.DataFrame(places).groupby(list(range(places.shape[1])), sort=False).ngroup().to_numpy()
    return np.unique(place, return_index=True)[1], place
