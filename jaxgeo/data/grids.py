"""Regular grids to predict on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxgeo.core.problems import check_positive
from jaxgeo.data.boundaries import as_region
from jaxgeo.data.columns import coordinates
from jaxgeo.data.frames import Coords, locate

MOST_CELLS = 10**10


def _unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Longitudes that run on past 180° if the sites straddle the date line."""
    ordered = np.sort(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if np.ptp(longitudes) <= 360 - gaps.max() + 1e-6 or gaps.max() < 90:
        return longitudes
    west = (ordered[(gaps.argmax() + 1) % len(gaps)] + 180) % 360 - 180
    return west + (longitudes - west + 1e-9) % 360 - 1e-9


def grid(
    data: Any = None,
    step: float | Sequence[float] | None = None,
    coords: str | Sequence[str] = ("x", "y"),
    *,
    boundary: Any = None,
    margin: float = 0.0,
) -> xr.Dataset:
    """A regular grid that covers the sites of a table, starting from their lowest coordinates.

    Args:
        data: a table of sites.
        step: the spacing, or one spacing per coordinate. By default the longest side has 100 steps.
        coords: the names of the coordinates.
        boundary: a polygon to cut the grid to: a rectangle (xmin, ymin, xmax, ymax), vertices, a Shapely or
            GeoPandas polygon, or GeoJSON. The grid then covers it, and cells outside it are not predicted.
        margin: how far to reach beyond the sites on every side.

    >>> dict(grid({"x": [0, 30], "y": [0, 10]}, step=10).sizes)
    {'y': 2, 'x': 4}
    """
    table, names = (None, Coords.of(coords)) if data is None and boundary is not None else locate(data, coords)
    region = None if boundary is None else as_region(boundary, names)
    if region is not None and len(names) < 2:
        raise ValueError("A boundary needs two or three coords.")
    points = region.starts if region and len(names) == 2 else coordinates(locate(table, names)[0], names)
    if names.geographic and region is None:
        points[:, 0] = _unwrapped(points[:, 0])
    if margin != 0:
        check_positive("margin", margin)
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    steps = np.ravel(float((high - low).max()) / 100 or 1.0 if step is None else step).tolist()
    if len(steps) not in (1, len(names)):
        raise ValueError(f"step must be one number, or one for each of {names}, not {step!r}.")
    for value in steps:
        check_positive("step", value)
    spacing = np.broadcast_to(np.array(steps, dtype=float), len(names))
    counts = np.ceil((high - low) / spacing - 1e-9) + 1
    if counts.prod() > MOST_CELLS:
        raise ValueError(
            f"A step of {step} gives {counts.prod():.3g} cells, and the limit is {MOST_CELLS:,}. The step is in "
            f"the units of the coordinates, which span {(high - low).max():g}: choose a larger one."
        )
    axes = {name: low[i] + spacing[i] * np.arange(counts[i]) for i, name in enumerate(names)}
    if names.geographic:
        axes[names[1]] = axes[names[1]][np.abs(axes[names[1]]) <= 90]
    result = xr.Dataset(coords=dict(reversed(axes.items())))
    if region is None:
        return result
    x, y = np.meshgrid(axes[names[0]], axes[names[1]])
    inside = region.contains(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    return result.assign_coords(inside=((names[1], names[0]), inside))


def lattice(values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A regular axis through the values and the place of each on it, if there is a compact one."""
    distinct = np.unique(values)
    if len(distinct) < 2:
        return None
    place = (values - distinct[0]) / np.diff(distinct).min()
    if place.max() > 4 * len(distinct) or np.abs(place - place.round()).max() > 0.02:
        return None
    return np.linspace(distinct[0], distinct[-1], round(place.max()) + 1), place.round().astype(int)
