"""Covariates from rasters, at sites and at the cells of other grids."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.problems import check_choice, listing, warn
from jaxgeo.core.process import filters_kept
from jaxgeo.data import systems
from jaxgeo.data.columns import numbers, require, rows
from jaxgeo.data.frames import Coords
from jaxgeo.data.packing import decoded
from jaxgeo.data.places import Places, as_sites
from jaxgeo.data.rasters import Raster, check_room
from jaxgeo.files.opening import opened

_WINDOW = 4_000_000  # cells that are held at once


def _layer(name: str, source: Places, coords: Coords) -> tuple[Raster, xr.DataArray]:
    raster = opened(source, coords)
    if not isinstance(raster, Raster):
        raise ValueError(f"The raster of {name!r} is a table. Give a GeoTIFF, a NetCDF file or an xarray object.")
    layers = raster.layers
    if len(layers) != 1 and name not in layers:
        raise ValueError(f"The raster of {name!r} has the layers {listing(layers)}. Name the covariate after one.")
    layer, axes = raster.cells[name if name in layers else layers[0]], [raster.cells[axis] for axis in raster.axes]
    dims = [dim for axis in reversed(axes) for dim in axis.dims]
    layer = layer.squeeze([dim for dim in layer.dims if dim not in dims and layer.sizes[dim] == 1])
    straight = len(dims) == len(set(dims)) == layer.ndim == 2
    if not (straight and all(len(set(np.sign(np.diff(axis.values)))) == 1 for axis in axes)):
        raise ValueError(
            f"The raster of {name!r} must be one layer of at least 2 × 2 cells along straight axes, and has the "
            f"dimensions {listing(layer.dims)}. Select one band or time, or reproject it to a regular grid."
        )
    return raster, layer.transpose(*dims)


def _positions(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fractional indices, with whole numbers at the cells' centres; NaN beyond the outer edges."""
    centres = axis.astype(float)
    ends = np.concatenate([1.5 * centres[:1] - centres[1] / 2, centres, 1.5 * centres[-1:] - centres[-2] / 2])
    indices, sign = np.concatenate([[-0.5], np.arange(len(axis)), [len(axis) - 0.5]]), np.sign(ends[-1] - ends[0])
    return np.interp(sign * values, sign * ends, indices, left=np.nan, right=np.nan)


def _cells(layer: xr.DataArray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The values at these indices, read window by window."""
    row, column = (np.clip(x, 0, size - 1).astype(int) for x, size in zip((row, column), layer.shape, strict=True))
    values, window = np.empty(len(row)), row // max(_WINDOW // (np.ptp(column) + 1), 1)
    for number in np.unique(window):
        own = window == number
        top, left = row[own].min(), column[own].min()
        block = decoded(layer[top : row[own].max() + 1, left : column[own].max() + 1])
        values[own] = block[row[own] - top, column[own] - left]
    return values


def _look_up(raster: Raster, layer: xr.DataArray, points: np.ndarray, system: str | None, method: str) -> np.ndarray:
    x, y = systems.reproject(points[:, :2], system, raster.axes.system).T / (raster.unit if system else 1)
    across, along = (raster.cells[axis].values for axis in raster.axes)
    column, row = _positions(across, systems.wrapped(x, across) if raster.axes.geographic else x), _positions(along, y)
    values, within = np.full(len(points), np.nan), ~np.isnan(column + row)
    if not within.any():
        return values
    row, column = row[within], column[within]
    values[within] = own = _cells(layer, np.floor(row + 0.5), np.floor(column + 0.5))
    if method == "linear":
        total, weight = np.zeros((2, len(row)))
        for i, j in ((np.floor(row) + a, np.floor(column) + b) for a in (0, 1) for b in (0, 1)):
            corner = _cells(layer, i, j)
            share = np.where(np.isnan(corner), 0, (1 - np.abs(row - i)) * (1 - np.abs(column - j)))
            total, weight = total + share * np.nan_to_num(corner), weight + share
        values[within] = total / np.where(np.isnan(own), np.nan, weight)
    return values


def _check_overlap(name: str, values: np.ndarray, raster: Raster, coords: Coords) -> None:
    if np.isnan(values).all():
        own, theirs = (systems.name(wkt) if wkt else "not known" for wkt in (raster.axes.system, coords.system))
        raise ValueError(
            f"The raster of {name!r} has no value at any of the places. Its CRS is {own}, and theirs is {theirs}. "
            "Check both; sites get theirs from jg.planar(crs=...) or jg.lonlat (--crs or --lonlat in the shell)."
        )


def _at_sites(name: str, source: Places, table: pd.DataFrame, coords: Coords, method: str) -> np.ndarray:
    raster, layer = _layer(name, source, coords.horizontal)
    require(coords.horizontal, table.columns)
    points = np.column_stack([numbers(table, axis, allow_missing=True) for axis in coords.horizontal])
    values = _look_up(raster, layer, points, coords.system, method)
    _check_overlap(name, values, raster, coords)
    if (gaps := np.isnan(values)).any():
        warn(f"The raster of {name!r} has no value in {rows(table, gaps)}, which lie off it or on nodata cells.")
    return values


def _on_grid(name: str, source: Places, grid: Raster, method: str) -> xr.Variable:
    grid = grid.horizontal
    (raster, layer), sizes = _layer(name, source, grid.axes), grid.sizes()
    check_room(math.prod(sizes.values()), "Use a larger step.", bytes_per_cell=16)
    first, *others = sizes
    step, slabs = max(_WINDOW // 4 // math.prod(sizes[dim] for dim in others), 1), []
    for start in range(0, sizes[first], step):
        slab = grid.part(grid.cells.isel({first: slice(start, start + step)}))
        slabs.append(_look_up(raster, layer, slab.points(slab.sizes(), grid.axes), grid.axes.system, method))
    values = np.concatenate(slabs)
    _check_overlap(name, values, raster, grid.axes)
    return xr.Variable(list(sizes), values.reshape(tuple(sizes.values())))


@filters_kept()
def extract(
    rasters: Mapping[str, Places], places: Places, coords: str | Sequence[str] = ("x", "y"), *, method: str = "nearest"
) -> pd.DataFrame | xr.Dataset:
    """A table of sites, or a grid, with a new covariate from each raster. They need not share a CRS or cells.

    Args:
        rasters: by the covariate's name, a GeoTIFF, ESRI ASCII or NetCDF file, or an xarray object.
        places: a table or a grid. Where a raster has no value the covariate is NaN, and a table gets a warning.
        coords: the names of the coordinates.
        method: "nearest" for the value of the cell that a place lies in, or "linear" to interpolate between cells.

    Examples:
        >>> height = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], {"y": [0, 10], "x": [0, 10]})
        >>> jg.extract({"height": height}, {"x": [1, 9], "y": [8, 2]})["height"].tolist()
        [3.0, 2.0]
    """
    check_choice("method", method, ("nearest", "linear"))
    if not isinstance(rasters, Mapping) or isinstance(rasters, xr.Dataset):
        raise TypeError("rasters must be a dictionary of names and rasters, such as {'height': 'dem.tif'}.")
    found = opened(places, names := Coords.of(coords))
    if len(names) < 2 or set(rasters) & set(names):
        raise ValueError("Rasters need two or three coords, and names that differ from those.")
    if isinstance(found, Raster):
        return found.cells.assign({name: _on_grid(name, source, found, method) for name, source in rasters.items()})
    table, names = as_sites(found, names)
    return found.assign(**{name: _at_sites(name, source, table, names, method) for name, source in rasters.items()})
