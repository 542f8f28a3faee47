"""Regular grids of prediction locations, as `jg.grid` makes them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxgeo.core.geometry.polygons import Region
from jaxgeo.core.messages import check_positive, warn
from jaxgeo.data.columns import coordinates, lacking
from jaxgeo.data.spatial import globe, reference_systems
from jaxgeo.data.spatial.boundaries import Boundary, as_region, outline
from jaxgeo.data.spatial.coordinates import Coords, georeference
from jaxgeo.data.spatial.locations import as_sites
from jaxgeo.data.spatial.rasters import Raster
from jaxgeo.data.times import as_times, time_axis

MOST_CELLS = 10**10
_WIDEST_STEP = 10  # a step of more than this many times the area's longest side is probably in the wrong units


def _study_area(boundary: Boundary, coords: Coords, sites: np.ndarray | None) -> tuple[Region, Coords]:
    """The region within a boundary, and the coords, which may adopt the boundary's CRS if they have none."""
    if len(coords) < 2:
        raise ValueError("A boundary needs two or three coords.")
    found = outline(boundary, coords)
    degrees = found.crs is not None and reference_systems.is_geographic(found.crs)
    if degrees and sites is not None and not coords.system and not reference_systems.could_be_degrees(sites):
        raise ValueError(
            "The boundary is in degrees, and the sites are not, and have no CRS to convert it to. Give theirs with "
            "coords=jg.planar('x', 'y', crs=...), or --crs in the shell."
        )
    if not degrees or (sites is None and coords.geographic is None):
        coords = coords.adopting(found.crs)
    return as_region(found, coords, sites), coords


def _cut(raster: Raster, region: Region) -> xr.Dataset:
    """The raster's cells, with a horizontal mask `inside` that says which centres lie in the region."""
    flat = raster.horizontal
    sizes = flat.sizes()
    points = flat.points(sizes, flat.axes)
    inside = globe.contains(region, points) if flat.axes.geographic else region.contains(points)
    return raster.cells.assign_coords(inside=(list(sizes), inside.reshape(tuple(sizes.values()))))


def _spacing(step: float | Sequence[float] | None, sides: np.ndarray, names: Coords) -> np.ndarray:
    """The checked step along each axis. By default the longest of the `sides` has 100 steps."""
    steps = np.ravel(float(sides.max()) / 100 or 1.0 if step is None else step).tolist()
    if len(steps) not in (1, len(names)):
        raise ValueError(f"step must be one number, or one for each of {names}, not {step!r}.")
    for value in steps:
        check_positive("step", value)
    return np.broadcast_to(np.array(steps, dtype=float), len(names))


def _spanning(points: np.ndarray, step: float | Sequence[float] | None, names: Coords, margin: float) -> xr.Dataset:
    """An empty grid that covers the points and a margin around them."""
    if margin != 0:
        check_positive("margin", margin)
    low = points.min(axis=0) - margin
    high = points.max(axis=0) + margin
    spacing = _spacing(step, high - low, names)
    if 0 < _WIDEST_STEP * (high - low).max() < spacing.min():
        units = ", which are degrees" if names.geographic else ""
        warn(
            f"A step of {step} is far wider than the whole area, which spans {(high - low).max():g}. The step is in "
            f"the units of the coordinates{units}: choose a smaller one."
        )
    counts = np.ceil((high - low) / spacing - 1e-9) + 1
    if counts.prod() > MOST_CELLS:
        raise ValueError(
            f"A step of {step} gives {counts.prod():.3g} cells, and the limit is {MOST_CELLS:,}. The step is in "
            f"the units of the coordinates, which span {(high - low).max():g}: choose a larger one."
        )
    axes = {name: low[i] + spacing[i] * np.arange(counts[i]) for i, name in enumerate(names)}
    if names.geographic:
        longitudes = axes[names[0]][axes[names[0]] <= low[0] + 360 + 1e-9]
        axes[names[0]] = longitudes - 360 * (longitudes[-1] > 360)
        axes[names[1]] = axes[names[1]][np.abs(axes[names[1]]) <= 90]
    return georeference(xr.Dataset(coords=dict(reversed(axes.items()))), names)


def covering(
    found: pd.DataFrame | Raster | None,
    step: float | Sequence[float] | None,
    names: Coords,
    boundary: Boundary | None,
    margin: float,
) -> xr.Dataset:
    """Make the grid that `jg.grid` describes, from data and a boundary whose files have been read already."""
    sites = None
    if found is not None:
        if isinstance(found, Raster) and step is None and margin == 0:
            if boundary is None:
                return found.cells
            return _cut(found, _study_area(boundary, found.axes, found.spanning(found.axes))[0])
        table, names = as_sites(found, names)
        sites = coordinates(table[~lacking(table, set(names) & set(table))], names)
        if not len(sites):
            raise ValueError(f"No row has all of {', '.join(names)}. Check the columns.")
    region = None
    if boundary is not None:
        region, names = _study_area(boundary, names, sites)
    points = region.starts if region and len(names) == 2 else sites
    if points is None:
        raise ValueError("A boundary has no height. For a grid of three coords, give the data too.")
    if names.geographic and region is None:
        points[:, 0] = globe.unwrapped(points[:, 0])
    result = _spanning(points, step, names, margin)
    return result if region is None else _cut(Raster(result, names), region)


def at_times(cells: xr.Dataset, times: ArrayLike) -> xr.Dataset:
    """Add a dimension `time` to a grid, with the distinct `times` in order."""
    if "time" in cells.variables:
        raise ValueError("The raster has times of its own. Leave times out, and choose among them with .sel(time=...).")
    table = pd.DataFrame({"times": times if np.ndim(times) else [times]})
    if not len(table):
        raise ValueError("times is empty. Give at least one date or number.")
    values, attrs = time_axis(as_times(table, "times"))
    return cells.assign_coords(time=("time", np.unique(values), attrs))


def lattice(values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """An evenly spaced axis through the values, and the index of each value on it.

    The result is None if there is no such axis, or if it would need more than about four steps for each distinct value.
    """
    distinct = np.unique(values)
    if len(distinct) < 2:
        return None
    place = (values - distinct[0]) / np.diff(distinct).min()
    if place.max() > 4 * len(distinct) or np.abs(place - place.round()).max() > 0.02:
        return None
    return np.linspace(distinct[0], distinct[-1], round(place.max()) + 1), place.round().astype(int)
