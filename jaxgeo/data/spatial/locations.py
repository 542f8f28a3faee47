"""The entry point for locations, which turns tables, GeoDataFrames and rasters into plain coordinate columns."""

import os
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.messages import listing, warn
from jaxgeo.data.columns import Table, as_numbers, rows
from jaxgeo.data.formulas.parsing import columns_for
from jaxgeo.data.spatial import reference_systems
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.data.spatial.rasters import Raster, measurements

Places: TypeAlias = Table | pd.Series | xr.Dataset | xr.DataArray | str | os.PathLike
"""A table, a GeoDataFrame or GeoSeries, a grid or raster, or the name of a file that holds one of these."""


def _points(table: pd.DataFrame, size: int) -> np.ndarray:
    """The first `size` coordinates of a GeoDataFrame's points, with NaN where the geometry is missing."""
    found = table.geometry.reset_index(drop=True).get_coordinates(include_z=size == 3).iloc[:, :size]
    return found.reindex(range(len(table))).to_numpy()


def own_points(table: pd.DataFrame, coords: Coords) -> tuple[np.ndarray, str | None] | None:
    """The points of a GeoDataFrame and their CRS, or None if the table's columns give the coordinates instead."""
    if getattr(table, "active_geometry_name", None) is None:
        return None
    shapes = table.geometry
    given = set(coords) <= set(table.columns)
    single = shapes.geom_type.isin(["Point", "MultiPoint"]) & (shapes.count_coordinates() == 1)
    if (other := ~(single | shapes.isna() | shapes.is_empty).to_numpy()).any() or not single.any():
        if given:
            return None
        kinds = listing(shapes.geom_type[other].unique()) or "empty"
        raise ValueError(
            f"The geometry is not a point in {rows(table, other | ~single.any())}, but {kinds}. Drop them, or use "
            "their centroids: layer.set_geometry(layer.centroid) in GeoPandas."
        )
    points = _points(table, len(coords))
    wkt = shapes.crs and shapes.crs.to_wkt()
    if len(coords) == 3 and coords[2] in table and (given or np.isnan(points[:, 2]).all()):
        points = np.column_stack([points[:, :2], as_numbers(table[coords[2]])])  # a depth is seldom the points' z
    # Columns x and y go stale when a table is reprojected. Other names are the user's own choice.
    if given and coords[:2] != ("x", "y"):
        columns = np.column_stack([as_numbers(table[name]) for name in coords])
        if not np.allclose(columns, reference_systems.reproject(points, wkt, coords.system), rtol=1e-9, equal_nan=True):
            return None
    return points, wkt


def _with_heights(plain: pd.DataFrame, found: pd.DataFrame, coords: Coords, needs: Sequence[str]) -> pd.DataFrame:
    """Add the points' Z as a column z if that is needed. Otherwise warn if some points differ only in Z."""
    if len(coords) != 2 or not needs or not found.geometry.has_z.any():
        return plain
    points = _points(found, 3)
    if "z" not in plain and "z" in columns_for(needs, plain.columns):
        return plain.assign(z=points[:, 2])
    stacked = pd.DataFrame(points).drop_duplicates().duplicated([0, 1], keep=False)
    if stacked.any() and any("~" in need for need in needs):
        warn(
            f"The points in {rows(found, stacked.index[stacked])} differ only in their Z, which is not used, so they "
            "are taken as repeats at one site. For three dimensions give coords=('x', 'y', 'z') (--coords x y z), in "
            "a projected CRS."
        )
    return plain


def as_sites(found: pd.DataFrame | Raster, coords: Coords, needs: Sequence[str] = ()) -> tuple[pd.DataFrame, Coords]:
    """Convert a table, GeoDataFrame or raster to a plain table with the columns `coords`, reprojected if need be.

    The coords are returned too, with the data's CRS if they had none. `needs` lists the column names and formulas that
    will be read from the table.
    """
    if isinstance(found, Raster):
        coords = coords.adopting(found.axes.system)
        return measurements(found, coords, needs), coords
    plain = pd.DataFrame(found).drop(columns=getattr(found, "active_geometry_name", None) or [])
    if (own := own_points(found, coords)) is None:
        return plain, coords
    points, wkt = own
    coords = coords.adopting(wkt)
    moved = reference_systems.reproject(points, wkt, coords.system)
    if (lost := np.isnan(moved).any(axis=1) & ~np.isnan(points).any(axis=1)).any():
        raise ValueError(
            f"The points in {rows(found, lost)} cannot be converted from {reference_systems.name(str(wkt))} to "
            f"{reference_systems.name(str(coords.system))}. Check that the first is really their CRS."
        )
    return _with_heights(plain, found, coords, needs).assign(**dict(zip(coords, moved.T, strict=True))), coords
