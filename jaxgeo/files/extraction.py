"""The look-up of covariates in rasters, at sites and at the cells of other grids.

A layer is one variable of a raster. Besides its rows and columns it may have further axes, such as time or depth, and
then holds a map for each of their levels. Locations are converted to fractional indices, which are whole numbers at
the centres of cells.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.hardware.shared_settings import filters_kept
from jaxgeo.core.messages import check_choice, listing, warn
from jaxgeo.data.columns import coordinates, require, rows
from jaxgeo.data.spatial import reference_systems
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.data.spatial.locations import Places, as_sites
from jaxgeo.data.spatial.raster_values import decoded
from jaxgeo.data.spatial.rasters import Raster, check_map_memory
from jaxgeo.data.time_zones import names_zone, zoned
from jaxgeo.data.times import in_words
from jaxgeo.files.opening import opened
from jaxgeo.files.raster_levels import Levels, is_monotone, positions

_WINDOW = 4_000_000  # about the most cells of a raster that are in memory at once


class CovariateRaster:
    """The layer of a raster that supplies the covariate `name`, with its rows and columns as its last axes."""

    def __init__(self, name: str, given: Places, coords: Coords):
        raster = opened(given, coords)
        if not isinstance(raster, Raster):
            raise ValueError(f"The raster of {name!r} is a table. Give a GeoTIFF, a NetCDF file or an xarray object.")
        layers = raster.layers
        if len(layers) != 1 and name not in layers:
            raise ValueError(f"The raster of {name!r} has the layers {listing(layers)}. Name the covariate after one.")
        layer = raster.cells[name if name in layers else layers[0]]
        dims = list(raster.sizes())
        self.affine = raster.affine
        axes = [raster.cells[axis] for axis in raster.axes]
        is_straight = len(dims) == 2 and all(axis.ndim == 1 and is_monotone(axis.values) for axis in axes)
        if not is_straight and self.affine is None:
            raise ValueError(
                f"The raster of {name!r} must have at least 2 × 2 cells along straight axes, and has the dimensions "
                f"{listing(layer.dims)}. Reproject it to a regular grid."
            )
        layer = layer.squeeze([dim for dim in layer.dims if dim not in dims and layer.sizes[dim] == 1])
        self.name = name
        self.raster = raster
        self.layer = layer.transpose(..., *dims)
        self.levels = {str(dim): Levels.of(raster.cells, str(dim)) for dim in self.layer.dims[:-2]}

    def _indices(self, points: np.ndarray, system: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The fractional row and column of each point, of which one is NaN if it lies off the raster."""
        raster = self.raster
        x, y = reference_systems.reproject(points[:, :2], system, raster.axes.system).T / (raster.unit if system else 1)
        across, along = (raster.cells[axis].values for axis in raster.axes)
        x = reference_systems.wrapped(x, across) if raster.axes.geographic else x
        if self.affine is None:
            return positions(along, y), positions(across, x)
        column, row = ((np.column_stack([x, y]) - self.affine[2]) @ np.linalg.inv(self.affine[:2])).T
        height, width = self.layer.shape[-2:]
        return positions(np.arange(height), row), positions(np.arange(width), column)

    def look_up(self, points: np.ndarray, system: str | None, levels: Sequence[np.ndarray], method: str) -> np.ndarray:
        """The layer's value at each point, or NaN where it has none.

        `system` is the CRS of the points. `levels` holds each point's fractional index along each further axis.
        """
        row, column = self._indices(points, system)
        within = ~np.isnan(sum(levels, row + column))
        values = np.where(within, 0.0, np.nan)
        # Along each further axis, a point lies between two levels, which are weighted linearly.
        for steps in itertools.product((0, 1), repeat=len(levels)):
            indices = [np.floor(own) + step for own, step in zip(levels, steps, strict=True)]
            shares = math.prod(
                (1 - np.abs(own - index) for own, index in zip(levels, indices, strict=True)), start=within
            )
            used = np.flatnonzero(shares > 0)
            for level, own in _groups([index[used].astype(int) for index in indices], used):
                values[own] += shares[own] * _on_map(self.layer[level], row[own], column[own], method)
        return values

    def check_overlap(self, values: np.ndarray, coords: Coords) -> None:
        """Refuse values that are all NaN, with a message that compares the two coordinate systems."""
        if not np.isnan(values).all():
            return
        own, theirs = (
            reference_systems.name(wkt) if wkt else "not known" for wkt in (self.raster.axes.system, coords.system)
        )
        spans = "".join(
            f" Its {dim!r} runs from {in_words(x.axis.values[0], x.axis)} to {in_words(x.axis.values[-1], x.axis)}."
            for dim, x in self.levels.items()
        )
        raise ValueError(
            f"The raster of {self.name!r} has no value at any of the places.{spans} Its CRS is {own}, and theirs is "
            f"{theirs}. Check both; sites get theirs from jg.planar(crs=...) or jg.lonlat "
            "(--crs or --lonlat in the shell)."
        )


def _groups(indices: list[np.ndarray], rows: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Yield each combination of indices that occurs, with the rows that have it."""
    if not indices:
        yield from [((), rows)] * bool(len(rows))
        return
    for members in pd.Series(rows).groupby(indices).indices.values():
        yield tuple(int(own[members[0]]) for own in indices), rows[members]


def _cells(layer: xr.DataArray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """A map's values at whole rows and columns, read a window at a time so that a large raster fits in memory."""
    row, column = (np.clip(x, 0, size - 1).astype(int) for x, size in zip((row, column), layer.shape, strict=True))
    values = np.empty(len(row))
    window = row // max(_WINDOW // (np.ptp(column) + 1), 1)
    for number in np.unique(window):
        own = window == number
        top = row[own].min()
        left = column[own].min()
        block = decoded(layer[top : row[own].max() + 1, left : column[own].max() + 1])
        values[own] = block[row[own] - top, column[own] - left]
    return values


def _on_map(layer: xr.DataArray, row: np.ndarray, column: np.ndarray, method: str) -> np.ndarray:
    """The values of one map at fractional indices that lie on it, by nearest cell or by bilinear interpolation.

    Interpolation ignores corners that have no value. The result is NaN if the nearest cell has none.
    """
    nearest = _cells(layer, np.floor(row + 0.5), np.floor(column + 0.5))
    if method == "nearest":
        return nearest
    total, weight = np.zeros((2, len(row)))
    for i, j in ((np.floor(row) + a, np.floor(column) + b) for a in (0, 1) for b in (0, 1)):
        corner = _cells(layer, i, j)
        share = np.where(np.isnan(corner), 0, (1 - np.abs(row - i)) * (1 - np.abs(column - j)))
        total = total + share * np.nan_to_num(corner)
        weight = weight + share
    return total / np.where(np.isnan(nearest), np.nan, weight)


def _column_for(source: CovariateRaster, dim: str, table: pd.DataFrame, time: str | None) -> str:
    """The name of the column that says where each site lies along the further axis `dim`."""
    is_time = dim == source.raster.time_axis
    if is_time and time is not None:
        require([time], table.columns)
        return time
    if dim in table:
        return dim
    dated = [name for name, x in table.items() if x.dtype.kind == "M" or str(name).lower() in ("time", "date")]
    if is_time and len(dated) == 1:
        return str(dated[0])
    remedy = "Name their column of times with time= (--time)" if is_time else f"Give them a column {dim!r}"
    raise ValueError(
        f"The raster of {source.name!r} has a map for each {dim!r}, and the sites do not say which is theirs. "
        f"{remedy}, or select one map of the raster."
    )


def _at_sites(
    source: CovariateRaster, table: pd.DataFrame, coords: Coords, method: str, time: str | None
) -> np.ndarray:
    """The covariate's value in each row of a table, with a warning for rows that get none."""
    points = coordinates(table, coords.horizontal, allow_missing=True)
    levels = [own.place(table, _column_for(source, dim, table, time), method) for dim, own in source.levels.items()]
    values = source.look_up(points, coords.system, levels, method)
    source.check_overlap(values, coords)
    if (gaps := np.isnan(values)).any():
        warn(f"The raster of {source.name!r} has no value in {rows(table, gaps)}, which lie off it or on nodata cells.")
    return values


def _grid_levels(source: CovariateRaster, dim: str, grid: Raster, method: str) -> xr.Variable:
    """The indices of a grid's cells along a further axis of the raster. A grid that lacks the axis gains it."""
    levels = source.levels[dim]
    own: str | None = None  # the grid's name for the axis
    if dim in grid.cells.variables:
        own = dim
    elif dim == source.raster.time_axis:
        own = grid.time_axis
    if own is None:
        return xr.Variable(dim, np.arange(levels.axis.size))
    variable = grid.cells.variables[own]
    values = variable.values.ravel()
    if values.dtype.kind == "M" and (names_zone(variable) or zoned(levels.axis.values[:0], levels.axis).tz):
        values = zoned(values, variable)  # type: ignore[assignment]
    return xr.Variable(variable.dims, levels.place(pd.DataFrame({own: values}), own, method).reshape(variable.shape))


def _on_grid(source: CovariateRaster, grid: Raster, method: str) -> xr.DataArray:
    """The covariate's value in each cell of a grid, computed a slab of cells at a time."""
    levels = [_grid_levels(source, dim, grid, method) for dim in source.levels]
    grid = grid.horizontal
    sizes = {dim: size for own in levels for dim, size in own.sizes.items() if dim not in grid.sizes()} | grid.sizes()
    check_map_memory(math.prod(sizes.values()), "Use a larger step.", bytes_per_cell=16)
    first, *others = sizes
    step = max(_WINDOW // 4 // math.prod(sizes[dim] for dim in others), 1)
    slabs = []
    for start in range(0, sizes[first], step):
        part = {first: slice(start, start + step)}
        shape = sizes | {first: min(step, sizes[first] - start)}
        points = grid.part(grid.cells.isel(part, missing_dims="ignore")).points(shape, grid.axes)
        indices = [own.isel(part, missing_dims="ignore").set_dims(shape).values.ravel() for own in levels]
        slabs.append(source.look_up(points, grid.axes.system, indices, method))
    values = np.concatenate(slabs)
    source.check_overlap(values, grid.axes)
    gained = {dim: source.levels[str(dim)].axis.variable for dim in sizes if dim not in grid.cells.dims}
    return xr.DataArray(values.reshape(tuple(sizes.values())), gained, list(sizes))


@filters_kept()
def extract(
    rasters: Mapping[str, Places],
    places: Places,
    coords: str | Sequence[str] = ("x", "y"),
    *,
    method: str = "nearest",
    time: str | None = None,
) -> pd.DataFrame | xr.Dataset:
    """Add a covariate from each raster to a table of sites or to a grid. They need not share a CRS or cells.

    If a raster has a further axis, such as time or depth, each location takes its value from the map of its own time
    or depth. A grid that lacks that axis gains it.

    Args:
        rasters: a dictionary from the name of each covariate to a GeoTIFF, ESRI ASCII or NetCDF file, or to an xarray
            object.
        places: the locations, as a table or a grid.
        coords: the names of their coordinates.
        method: "nearest" for the value of the cell that a location lies in, or "linear" to interpolate between cells.
        time: the table's column of times. It is needed only if that column neither has the name of the raster's time
            axis nor is the only column of dates.

    Returns:
        The table or grid with the new covariates. Where a raster has no value the covariate is NaN, and for a table
        there is a warning.

    Examples:
        >>> height = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], {"y": [0, 10], "x": [0, 10]})
        >>> jg.extract({"height": height}, {"x": [1, 9], "y": [8, 2]})["height"].tolist()
        [3.0, 2.0]
    """
    check_choice("method", method, ("nearest", "linear"))
    if not isinstance(rasters, Mapping) or isinstance(rasters, xr.Dataset):
        raise TypeError("rasters must be a dictionary of names and rasters, such as {'height': 'dem.tif'}.")
    names = Coords.of(coords)
    found = opened(places, names)
    if len(names) < 2 or set(rasters) & set(names):
        raise ValueError("Rasters need two or three coords, and names that differ from those.")
    if isinstance(found, Raster):
        for name, given in rasters.items():
            layer = _on_grid(CovariateRaster(name, given, found.axes.horizontal), found, method)
            found = found.part(found.cells.assign({name: layer}))
        return found.cells
    table, names = as_sites(found, names)
    sources = (CovariateRaster(name, given, names.horizontal) for name, given in rasters.items())
    return found.assign(**{source.name: _at_sites(source, table, names, method, time) for source in sources})
