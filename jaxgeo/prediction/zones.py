"""Which cells lie in each of several polygons, and how much of it each stands for."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from jaxgeo.core.problems import listing, warn
from jaxgeo.core.regions import Region
from jaxgeo.core.sphere import EARTH_RADIUS
from jaxgeo.data import systems
from jaxgeo.data.boundaries import Areas, Polygon, converted, outlines
from jaxgeo.data.columns import coordinates
from jaxgeo.data.frames import Coords
from jaxgeo.data.grids import lattice
from jaxgeo.data.places import Places, as_sites
from jaxgeo.data.rasters import Raster
from jaxgeo.data.sample import Sample
from jaxgeo.data.times import time_axis
from jaxgeo.files.opening import grid, open_boundary
from jaxgeo.prediction.target import Target, admit, layers_for

_DEFAULT_CELLS = 100_000


class Zones(NamedTuple):
    labels: pd.Index
    polygons: list[list[Polygon]]  # in the sites' own coordinates
    cells: Target
    rows: list[np.ndarray]  # the cells of each area
    sizes: list[np.ndarray]  # the part of the area that each stands for
    weights: list[np.ndarray]  # the same, or that part's share of the amount that the cells carry


def _stretch(points: np.ndarray, coords: Coords) -> np.ndarray:
    """The area of a unit square of the coordinates at each point."""
    if not coords.geographic:
        return np.ones(len(points))
    return np.deg2rad(EARTH_RADIUS) ** 2 * np.cos(np.deg2rad(points[:, 1]))


def _measure(region: Region, coords: Coords) -> tuple[float, np.ndarray]:
    """The area and the centroid."""
    origin = region.starts[0]
    starts, ends = region.starts - origin, region.ends - origin
    wedges = (starts[:, 0] * ends[:, 1] - starts[:, 1] * ends[:, 0]) / 2
    centre = origin + wedges @ (starts + ends) / (3 * wedges.sum() or np.inf)
    return float(wedges.sum() * _stretch(centre[None], coords)[0]), centre


def _cells(found: pd.DataFrame | Raster, sample: Sample, cells: Target) -> tuple[np.ndarray, np.ndarray | None]:
    """The centres of the cells that can be predicted; and their sizes, unless they are scattered."""
    inside = cells.layout.values.ravel()
    if not isinstance(found, Raster):
        points = coordinates(as_sites(found, sample.coords)[0][inside], sample.coords)
        across, up = map(lattice, points.T)
        size = across and up and np.diff(across[0])[0] * np.diff(up[0])[0]
        return points, size * _stretch(points, sample.coords) if size else None
    if len(sizes := found.sizes(layers_for(sample))) != 2:
        raise ValueError(f"over must be one map, and has the dimensions {listing(sizes)}. Select one layer of it.")
    mesh = found.points(sizes, sample.coords).reshape(*sizes.values(), 2)
    points = mesh.reshape(-1, 2)[inside]
    if min(sizes.values()) < 2:
        return points, None
    if sample.coords.geographic:
        mesh = np.dstack([np.unwrap(np.unwrap(mesh[..., 0], period=360), axis=0, period=360), mesh[..., 1]])
    first, second = (np.gradient(mesh, axis=axis).reshape(-1, 2)[inside] for axis in (0, 1))
    return points, np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) * _stretch(points, sample.coords)


def _default_grid(regions: list[Region], sample: Sample) -> Places:
    if needed := layers_for(sample):
        raise ValueError(f"Each cell needs {listing(needed)}. Give over= a grid that holds them.")
    corners = np.vstack([region.bounds for region in regions])
    step = float(np.sqrt(np.prod(np.ptp(corners, axis=0)) / _DEFAULT_CELLS))
    return grid(pd.DataFrame(corners + step / 2, columns=list(sample.coords)), step, sample.coords)


def _polygons(areas: Areas, sample: Sample) -> tuple[list[list[Polygon]], pd.Index]:
    if len(sample.coords) != 2:
        raise ValueError("Areas need a fit with two coordinates. In kriging, predict(block=...) takes any number.")
    found, labels = outlines(open_boundary(areas), sample.coords)
    polygons = [converted(own, sample.coords) for own in found]
    if sample.coords.geographic:  # each polygon moves whole to the sites' side of the date line
        for polygon in (polygon for own in polygons for polygon in own):
            shift = systems.wrapped(polygon[0][:1, 0], sample.points[:, 0]) - polygon[0][0, 0]
            polygon[:] = [ring + np.append(shift, 0) for ring in polygon]
    return polygons, labels


def each_time(over: Places | None, sample: Sample) -> tuple[xr.Variable, list[Places]]:
    """The times of some cells, and the cells of each."""
    clock = sample.frame.clock
    if over is None or clock is None:
        raise ValueError("In space and time, say when: give over=jg.grid(data, step, times=...).")
    found = admit(over, sample)
    if not isinstance(found, Raster):
        values, attrs = time_axis(clock.read(found))
        return xr.Variable(clock.name, np.unique(values), attrs), [found[values == time] for time in np.unique(values)]
    times = found.cells.variables[clock.name]
    if times.ndim > 1:
        raise ValueError(f"Each map of over must have one time, and {clock.name!r} varies along {listing(times.dims)}.")
    if not times.ndim:
        return xr.Variable(clock.name, times.values[None], {"axis": "T"}), [found.cells]
    labels = found.cells.variables.get(dim := times.dims[0], times)
    return labels.to_base_variable(), [found.cells.isel({dim: index}) for index in range(times.size)]


def _cells_in(region: Region, tree: KDTree, sizes: np.ndarray | None, coords: Coords) -> tuple[np.ndarray, np.ndarray]:
    """The cells of one area, and the part of it that each stands for."""
    points = tree.data
    (area, centre) = _measure(region, coords)
    (low, high) = region.bounds
    near = np.array(tree.query_ball_point((low + high) / 2, 0.51 * (high - low).max(), p=np.inf), int)
    own = np.sort(near[region.contains(points[near])])
    if not len(own) and len(points) > 1:
        distance, nearest = tree.query(centre)
        step = tree.query(points[nearest], 2)[0][1]
        if sizes is not None:  # the longer side of the cell
            step = max(step, sizes[nearest] / _stretch(centre[None], coords)[0] / step)
        if distance <= 0.75 * step:
            return np.array([nearest]), np.array([area])
    return own, sizes[own] if sizes is not None else np.full(len(own), area / max(len(own), 1))


def zones(areas: Areas, over: Places | None, sample: Sample) -> Zones:
    """A cell belongs to an area that holds its centre. An area that holds none takes the cell in which it lies."""
    polygons, labels = _polygons(areas, sample)
    regions = [Region.of(own) for own in polygons]
    if flat := [label for label, region in zip(labels, regions, strict=True) if not len(region.starts)]:
        raise ValueError(f"Areas {listing(flat)} are single points. Use predict for points.")
    cells = Target.at(found := admit(_default_grid(regions, sample) if over is None else over, sample), sample)
    points, sizes = _cells(found, sample, cells)
    if sample.coords.geographic:
        points = np.column_stack([systems.wrapped(points[:, 0], sample.points[:, 0]), points[:, 1]])
    tree = KDTree(points, balanced_tree=False)
    rows = []
    parts = []
    partial = []
    for label, region in zip(labels, regions, strict=True):
        own, part = _cells_in(region, tree, sizes, sample.coords)
        partial += [label] * bool(len(own) > 10 and part.sum() < 0.75 * _measure(region, sample.coords)[0])
        rows.append(own)
        parts.append(part)
    _report(labels[[not len(own) for own in rows]], partial, len(rows))
    weights = parts
    if cells.amounts is not None:
        shares = (1 if sizes is None else part / sizes[own] for own, part in zip(rows, parts, strict=True))
        weights = [cells.amounts[own] * share for own, share in zip(rows, shares, strict=True)]
    return Zones(labels=labels, polygons=polygons, cells=cells, rows=rows, sizes=parts, weights=weights)


def _report(empty: pd.Index, partial: list, count: int) -> None:
    advice = "Give a grid that covers them, and check that the areas have the sites' CRS and units."
    if len(empty) == count:
        raise ValueError(f"No area holds a cell that can be predicted. {advice}")
    if len(empty):
        warn(f"Areas {listing(empty)} hold no cell that can be predicted, and are NaN. {advice}")
    if partial:
        warn(f"The cells cover less than three quarters of areas {listing(partial)}, whose results are for that part.")
