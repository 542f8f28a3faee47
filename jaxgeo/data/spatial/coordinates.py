"""The coordinate columns of a table, and their conversion to points between which distances are Euclidean.

`Coords` names the columns and their coordinate reference system (CRS). A `Frame` converts them to a fit's sites.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import cosdg

from jaxgeo.core.geometry.sphere import EARTH_RADIUS, local_axes, to_degrees, unit_vectors
from jaxgeo.core.messages import warn
from jaxgeo.covariance.base import Covariance
from jaxgeo.covariance.spacetime import with_time_origin
from jaxgeo.data.columns import coordinates, rows
from jaxgeo.data.spatial import reference_systems
from jaxgeo.data.times import Clock

MAPPING = "spatial_ref"  # the variable that holds the CRS of a grid or a result
Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
_WIDEST_REGION = 25.0  # the radius in degrees within which the tangent plane shortens no distance by 10 %


class Coords(tuple):
    """The names of the coordinate columns, and what is known of their system."""

    geographic: bool | None = None  # whether they are longitude and latitude; None if nothing has said so
    crs: str | None = None  # the CRS as well-known text (WKT)
    time: str | None = None  # the column of times, in a space–time fit

    @classmethod
    def of(cls, coords: str | Sequence[str], **known: object) -> "Coords":
        """Check the names. They keep any attributes that `coords` has, except those that `known` overrides."""
        names = cls((coords,) if isinstance(coords, str) else coords)
        if not (1 <= len(names) <= 3 and all(isinstance(n, str) for n in names) and len(set(names)) == len(names)):
            raise ValueError(f"coords must name one, two or three different columns, as in ('x', 'y'), not {coords!r}.")
        vars(names).update(getattr(coords, "__dict__", {}) if isinstance(coords, Coords) else {}, **known)
        return names

    @property
    def system(self) -> str | None:
        """The CRS. Longitudes and latitudes that name none are taken as WGS 84."""
        return self.crs or (reference_systems.WGS84 if self.geographic else None)

    @property
    def with_time(self) -> list[str]:
        """The names of the coordinates, followed by that of any time."""
        return [*self, self.time] if self.time else [*self]

    @property
    def horizontal(self) -> "Coords":
        return Coords.of(self[:2], **vars(self))

    def within(self, wkt: str) -> "Coords":
        """The same names in the CRS `wkt`."""
        return Coords.of(self, geographic=reference_systems.is_geographic(wkt), crs=wkt)

    def adopting(self, wkt: str | None) -> "Coords":
        """The same names in the CRS `wkt`, such as a layer's, unless they have a CRS already."""
        if self.system or not wkt:
            return self
        return self.within(reference_systems.in_degrees(wkt) if reference_systems.is_geographic(wkt) else wkt)


def lonlat(longitude: str = "lon", latitude: str = "lat") -> Coords:
    """Declare that two columns hold longitude and latitude in degrees, and return a value for `coords=`.

    Distances are then straight lines (chords) through the Earth, in km.

    Args:
        longitude: the name of the column of longitudes.
        latitude: the name of the column of latitudes.

    Examples:
        >>> cells = jg.grid({"lon": [5.0, 6.0], "lat": [50.0, 51.0]}, 0.5, jg.lonlat("lon", "lat"))
        >>> cells["lon"].attrs["units"]
        'degrees_east'
    """
    return Coords.of((longitude, latitude), geographic=True)


def planar(*names: str, crs: "reference_systems.AnyCRS | None" = None) -> Coords:
    """Declare that columns hold planar (projected) coordinates, and return a value for `coords=`.

    Use this to give their coordinate reference system, or to stop the warning that they look like degrees.

    Args:
        *names: the names of one, two or three columns, in the order east, north, up.
        crs: their projected coordinate reference system, in any form that pyproj takes, such as "EPSG:28992".

    Examples:
        >>> cells = jg.grid(jg.datasets.meuse(), 500, jg.planar("x", "y", crs="EPSG:28992"))
        >>> cells["x"].attrs["units"]
        'm'
    """
    wkt = None if crs is None else reference_systems.as_wkt(crs)
    if wkt and reference_systems.is_geographic(wkt):
        raise ValueError(
            f"{reference_systems.name(wkt)} is in degrees. Name its columns with jg.lonlat (--lonlat in the shell)."
        )
    return Coords.of(names, geographic=False, crs=wkt)


def _looks_like_degrees(names: Sequence[str], points: np.ndarray) -> bool:
    names = names[:2]
    points = points[:, :2]
    if len(names) != 2 or np.abs(points[:, 0]).max() > 360 or np.abs(points[:, 1]).max() > 180:
        return False
    if any(re.match(r"(?i)(lon|long|lng|longitude|lat|latitude)(\b|_)", name) for name in names):
        return True
    # Local coordinates tend to begin near zero. Degrees have many decimals, and a span that is small beside their size.
    aloof = np.abs(points[:, 1]).min() > max(3 * np.ptp(points, axis=0).max(), 10)
    return bool(
        len(points) >= 10 and aloof and np.abs(points[:, 1]).max() <= 90 and (points.round(2) != points).mean() > 0.5
    )


def check_degrees(coords: Coords, points: np.ndarray, projected: bool = False, certain: bool = False) -> None:
    """Warn if coordinates of no declared kind look like degrees, or are `certain` to be.

    `projected` says that the method needs a plane, so that the advice is to project them.
    """
    if coords.geographic is None and (certain or _looks_like_degrees(coords, points)):
        advice = f"For distances in km, give coords=jg.lonlat{tuple(coords)!r} (--lonlat in the shell)"
        if projected or len(coords) == 3:
            advice = "Project them first" + f", into the units of {coords[-1]}" * (len(coords) == 3)
        warn(
            f"{coords[0]} and {coords[1]} look like degrees, but are taken as planar. {advice}; if they are planar, "
            f"give jg.planar{tuple(coords)!r}."
        )


@dataclass(frozen=True, eq=False)
class Frame:
    """The origin and the axes in which a fit measures its sites.

    Planar coordinates are measured from the middle of the sites. Longitude and latitude become three coordinates: km
    east, north and up from that middle. If there is a `clock`, the time follows as one more coordinate.
    """

    coords: Coords
    origin: np.ndarray  # the middle of the sites, in the table's own coordinates
    clock: Clock | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, coords: Coords) -> "Frame":
        """Centre a frame on a table's sites. Its times must have been parsed, since 20050131 is here only a number."""
        points = coordinates(table, coords)
        clock = Clock.of(table, coords.time, packed=False) if coords.time else None
        if coords.geographic:
            if len(coords) != 2:
                raise ValueError(
                    "Geographic coordinates are a longitude and a latitude. Give two coords, or project the sites."
                )
            return cls(coords, to_degrees(unit_vectors(points).mean(axis=0)).round(6), clock)
        check_degrees(coords, points)
        # A whole-numbered origin keeps the lags between sites on a lattice exact.
        return cls(Coords.of(coords, geographic=False), np.round((points.min(axis=0) + points.max(axis=0)) / 2), clock)

    def sites(self, table: pd.DataFrame, marks: np.ndarray | None = None) -> np.ndarray:
        """The sites of a table's rows: their coordinates, then any `marks` (inputs of random terms), then any time."""
        places = self.places(table) if marks is None or not marks.size else np.hstack([self.places(table), marks])
        return places if self.clock is None else np.column_stack([places, self.clock.count(table)])

    def timed(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with its times converted to the form that they have in the fit, since a trend may read them."""
        return table if self.clock is None else table.assign(**{self.clock.name: self.clock.read(table)})

    def places(self, table: pd.DataFrame) -> np.ndarray:
        """The spatial coordinates of a table's rows, measured in this frame."""
        points = coordinates(table, self.coords)
        if not self.coords.geographic:
            return points - self.origin
        if (outside := reference_systems.beyond_degrees(points)).any():
            raise ValueError(
                f"{self.coords[0]} and {self.coords[1]} are not a longitude and a latitude in degrees in "
                f"{rows(table, outside)}. Check their order, or give them as plain coords if they are projected."
            )
        # A matrix product is avoided, since its rounding could differ between two tables that hold the same location.
        return EARTH_RADIUS * ((unit_vectors(points)[:, None] * local_axes(self.origin)).sum(axis=-1) - [0, 0, 1])

    def moved(self, sites: np.ndarray, other: "Frame") -> np.ndarray:
        """Convert sites without marks from this frame to another frame of the same coordinates."""
        places = sites if self.clock is None else sites[:, :-1]
        if self.coords.geographic:
            up = np.array([0, 0, EARTH_RADIUS])
            places = (places + up) @ local_axes(self.origin) @ local_axes(other.origin).T - up
        else:
            places = places + (self.origin - other.origin)
        if self.clock is None or other.clock is None:
            return places
        return np.column_stack([places, sites[:, -1] + (self.clock.start - other.clock.start)])

    def centred(self, model: Covariance) -> Covariance:
        """Adapt a covariance that is written for the table's own coordinates to sites measured in this frame."""
        model = model.centred_on(self.origin, bool(self.coords.geographic))
        return model if self.clock is None else with_time_origin(model, self.clock.start)

    def is_regional(self, sites: np.ndarray) -> bool:
        """Whether the sites are planar, or lie close enough to the origin for its tangent plane to serve."""
        return not self.coords.geographic or sites[:, 2].min() >= EARTH_RADIUS * (cosdg(_WIDEST_REGION) - 1)

    def check_regional(self, sites: np.ndarray, what: str) -> None:
        """Refuse work that needs a plane, or one direction of north, where the Earth curves too much."""
        if not self.is_regional(sites):
            raise ValueError(
                f"{what} needs a plane, but some places lie more than {_WIDEST_REGION:g}° from the middle of the "
                "sites. Work on a smaller region, or project the coordinates first."
            )


def check_planar(coords: Coords, what: str) -> None:
    """Refuse longitude and latitude. `what` names the method that cannot take them."""
    if coords.geographic:
        raise ValueError(f"{what} does not take longitude and latitude. Project the coordinates first.")


def georeference(result: Labelled, coords: Coords, mapping: reference_systems.Attributes | None = None) -> Labelled:
    """Label the axes and the CRS by the Climate and Forecast (CF) conventions, so that a GIS can place a raster.

    An axis keeps any unit of length that it has, and the attributes of a grid's own `mapping` are kept too. The WKT is
    written twice, since CF reads `crs_wkt` and GDAL reads `spatial_ref`.
    """
    marks = [*reference_systems.axis_attributes(coords.system), {"axis": "Z", "positive": "up"}]
    labels = dict(result.coords.variables)  # assigning all the coordinates again keeps their order
    for name, mark in zip(coords, marks, strict=False):
        variable = (labels[name] if name in labels else result[name].variable).copy(deep=False)
        labels[name] = variable
        own = {key: value for key, value in variable.attrs.items() if key != "bounds"}
        kept = own.keys() & ({"positive"} if coords.geographic and mark["axis"] != "Z" else {"units", "positive"})
        variable.attrs = {"long_name": name} | own | mark | {key: own[key] for key in kept}
    if wkt := coords.system:
        own = dict(mapping) if mapping and "grid_mapping_name" in mapping else reference_systems.grid_mapping(wkt)
        labels[MAPPING] = xr.Variable((), np.int32(0), own | {"crs_wkt": wkt, "spatial_ref": wkt})
    return result.assign_coords(labels)
