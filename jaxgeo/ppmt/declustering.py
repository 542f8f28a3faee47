"""Cell declustering (Deutsch 1989). Each occupied cell of a grid has the same weight, which its sites share equally."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from jaxgeo.core.messages import check_positive
from jaxgeo.core.neighbours import ordering
from jaxgeo.data.checks.distances import check_strays
from jaxgeo.data.columns import coordinates, numbers, require
from jaxgeo.data.spatial.coordinates import Frame
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.opening import locate

_ORIGINS = 16  # the number of shifted grids over which the weights are averaged


def _weights(sites: np.ndarray, cell: float) -> np.ndarray:
    """The weights for cells of this size, averaged over shifted grids and scaled to a mean of 1."""
    total = np.zeros(len(sites))
    corner = sites.min(axis=0)
    for shift in np.outer(np.arange(_ORIGINS) + 0.5, [1 / _ORIGINS, 0.618034, 0.754878]) % 1:
        occupied, which = ordering.distinct(np.floor((sites - corner) / cell + shift[: sites.shape[1]]))
        total += 1 / np.bincount(which)[which] / len(occupied)
    return total / total.mean()


def decluster(
    data: Places, coords: str | Sequence[str] = ("x", "y"), *, cell: float | None = None, value: str | None = None
) -> pd.Series:
    """Compute declustering weights, which make sites in dense clusters count for less.

    Each occupied cell of a grid has the same weight, which its sites share. The result has a weight for each row, with
    a mean of 1. Its `attrs["cell"]` is the size of cell that was used.

    Args:
        data: a table of sites.
        coords: the names of the coordinates.
        cell: the length of a cell's side. By default it is the spacing where the sites are sparse.
        value: a column whose high or low values were sampled on purpose. The default cell is then the one that changes
            this column's mean the most.

    Examples:
        >>> data = jg.datasets.walker_sample()  # rich places were sampled more densely
        >>> round(float(data["V"].mean())), round(float(np.average(data["V"], weights=jg.ppmt.decluster(data))))
        (435, 291)
    """
    table, names = locate(data, coords, [value] if value else [])
    sites = Frame.of(table, names).sites(table)
    check_strays(table, coordinates(table, names), names)
    distinct = np.unique(sites, axis=0)
    if cell is None:
        if len(distinct) < 6:
            raise ValueError(f"{len(distinct)} sites are too few to choose a cell from. Give cell.")
        to_fourth_neighbour = KDTree(distinct).query(distinct, 5)[0][:, -1]
        cell = float(np.quantile(to_fourth_neighbour, 0.9))
        if value is not None:
            require([value], table.columns)
            values = numbers(table, value)
            candidates = cell * np.geomspace(0.2, 3, 25)
            cell = max(candidates, key=lambda size: abs(np.mean((_weights(sites, size) - 1) * values)))
    check_positive("cell", cell)
    result = pd.Series(_weights(sites, cell), table.index, name="weight")
    result.attrs["cell"] = float(cell)
    return result
