"""Coordinate systems: from the columns of a table to points whose straight-line distances mean something."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import cosdg

from jaxgeo.core.problems import optional, warn
from jaxgeo.core.sphere import EARTH_RADIUS, local_axes, to_degrees, unit_vectors
from jaxgeo.data.columns import as_table, coordinates, rows

_WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)
_WIDEST_REGION = 25.0  # degrees from the centre, within which the tangent plane shortens no distance by 10 %


class Coords(tuple):
    """The names of the coordinate columns, and what is known of their system."""

    geographic: bool | None = None
    crs: str | None = None  # as WKT

    @classmethod
    def of(cls, coords: str | Sequence[str], **known: Any) -> "Coords":
        names = cls((coords,) if isinstance(coords, str) else coords)
        if not (1 <= len(names) <= 3 and all(isinstance(n, str) for n in names) and len(set(names)) == len(names)):
            raise ValueError(f"coords must name one, two or three different columns, as in ('x', 'y'), not {coords!r}.")
        vars(names).update(getattr(coords, "__dict__", {}) if isinstance(coords, Coords) else {}, **known)
        return names


def lonlat(longitude: str = "lon", latitude: str = "lat") -> Coords:
    """Name columns of degrees, for `coords=`. Distances are then chords through the Earth, in km."""
    return Coords.of((longitude, latitude), geographic=True)


def planar(*names: str, crs: Any = None) -> Coords:
    """Name projected columns, for `coords=`: to give their `crs`, or because they look like degrees."""
    if crs is not None:
        crs = optional("pyproj", "geo").CRS(crs)
        if crs.is_geographic:
            raise ValueError(f"{crs.name} is in degrees. Name its columns with jg.lonlat.")
    return Coords.of(names, geographic=False, crs=crs and crs.to_wkt())


def locate(data: Any, coords: str | Sequence[str]) -> tuple[pd.DataFrame, Coords]:
    """A table that has its coordinate columns. The points of a GeoDataFrame fill them, in the CRS of `coords`."""
    table, names = as_table(data), Coords.of(coords)
    if getattr(table, "active_geometry_name", None) is None:
        return table, names
    shapes, plain = table.geometry, pd.DataFrame(table).drop(columns=table.active_geometry_name)
    given = set(names) <= set(plain.columns)
    if (other := ((shapes.geom_type != "Point") | shapes.is_empty).to_numpy()).any():
        if given:
            return plain, names
        raise ValueError(f"The geometry is not a point in {rows(table, other)}. Drop them, or use their centroids.")
    if shapes.crs is not None and (target := names.crs or (_WGS84 if names.geographic else None)):
        shapes = shapes.to_crs(target)
    points = shapes.get_coordinates(include_z=len(names) == 3).to_numpy()[:, : len(names)]
    # Columns x and y go stale when a table is reprojected. Other names are the user's own choice.
    if given and names[:2] != ("x", "y") and not np.allclose(coordinates(plain, names), points, rtol=1e-9):
        return plain, names
    if shapes.crs is not None:
        names = Coords.of(names, geographic=shapes.crs.is_geographic, crs=shapes.crs.to_wkt())
    return plain.assign(**dict(zip(names, points.T, strict=True))), names


def _looks_like_degrees(names: Sequence[str], points: np.ndarray) -> bool:
    if len(names) != 2 or np.abs(points[:, 0]).max() > 360 or np.abs(points[:, 1]).max() > 180:
        return False
    if any(re.match(r"(?i)(lon|long|lng|longitude|lat|latitude)(\b|_)", name) for name in names):
        return True
    # Local coordinates begin near zero; degrees are small, precise and far from it.
    aloof = np.abs(points[:, 1]).min() > max(3 * np.ptp(points, axis=0).max(), 10)
    return bool(
        len(points) >= 10 and aloof and np.abs(points[:, 1]).max() <= 90 and (points.round(2) != points).mean() > 0.5
    )


@dataclass(frozen=True, eq=False)
class Frame:
    """Planar sites are measured from their middle. Geographic ones are km east, north and up from theirs."""

    coords: Coords
    origin: np.ndarray  # in the table's own coordinates

    @classmethod
    def of(cls, table: pd.DataFrame, coords: Coords) -> "Frame":
        points = coordinates(table, coords)
        if coords.geographic:
            if len(coords) != 2:
                raise ValueError("Geographic coordinates are a longitude and a latitude. Give two coords.")
            return cls(coords, to_degrees(unit_vectors(points).mean(axis=0)).round(6))
        if coords.geographic is None and _looks_like_degrees(coords, points):
            warn(
                f"{coords[0]} and {coords[1]} look like degrees, but are taken as planar. For distances in km, give "
                f"coords=jg.lonlat{tuple(coords)!r} (--lonlat in the shell); "
                f"if they are planar, jg.planar{tuple(coords)!r}."
            )
        # A whole-numbered origin keeps the lags between sites on a lattice exact.
        return cls(Coords.of(coords, geographic=False), np.round((points.min(axis=0) + points.max(axis=0)) / 2))

    def sites(self, table: pd.DataFrame) -> np.ndarray:
        points = coordinates(table, self.coords)
        if not self.coords.geographic:
            return points - self.origin
        if (outside := (np.abs(points) > [360, 90]).any(axis=1)).any():
            raise ValueError(
                f"{self.coords[0]} and {self.coords[1]} are not a longitude and a latitude in degrees in "
                f"{rows(table, outside)}. Check their order, or give them as plain coords if they are projected."
            )
        # Not a matrix product, whose rounding could differ between two tables that hold the same place.
        return EARTH_RADIUS * ((unit_vectors(points)[:, None] * local_axes(self.origin)).sum(axis=-1) - [0, 0, 1])

    def is_regional(self, sites: np.ndarray) -> bool:
        return not self.coords.geographic or sites[:, 2].min() >= EARTH_RADIUS * (cosdg(_WIDEST_REGION) - 1)

    def check_regional(self, sites: np.ndarray, what: str) -> None:
        """Refuse work that needs a plane, or one direction of north, where the Earth curves too much."""
        if not self.is_regional(sites):
            raise ValueError(
                f"{what} needs a plane, but some places lie more than {_WIDEST_REGION:g}° from the middle of the "
                "sites. Work on a smaller region, or project the coordinates first."
            )


def check_planar(coords: Coords, what: str) -> None:
    if coords.geographic:
        raise ValueError(f"{what} does not take longitude and latitude. Project the coordinates first.")


def georeference(result: xr.DataArray, coords: Coords) -> xr.DataArray:
    """Mark the axes and the CRS as the CF conventions ask, which is how GIS programs place a raster."""
    kinds = ("longitude", "latitude") if coords.geographic else ("projection_x_coordinate", "projection_y_coordinate")
    for name, axis, kind, towards in zip(coords, "XY", kinds, ("east", "north"), strict=False):
        units = {"units": f"degrees_{towards}"} if coords.geographic else {}
        result = result.assign_coords(
            {name: result[name].assign_attrs(axis=axis, long_name=name, standard_name=kind, **units).variable}
        )
    if crs := coords.crs or (_WGS84 if coords.geographic else None):
        result = result.assign_coords(spatial_ref=xr.Variable((), 0, {"crs_wkt": crs, "spatial_ref": crs}))
    return result
