"""Coordinate systems: from the columns of a table to points whose straight-line distances mean something."""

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
from jaxgeo.covariance.spacetime import started_at
from jaxgeo.data.columns import coordinates, rows
from jaxgeo.data.spatial import reference_systems
from jaxgeo.data.times import Clock

MAPPING = "spatial_ref"  # the variable that holds the CRS of a grid or a result
Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
_WIDEST_REGION = 25.0  # degrees from the centre, within which the tangent plane shortens no distance by 10 %


class Coords(tuple):
    """The names of the coordinate columns, and what is known of their system."""

    geographic: bool | None = None
    crs: str | None = None  # as WKT
    time: str | None = None  # the column of times, in a space–time fit

    @classmethod
    def of(cls, coords: str | Sequence[str], **known: object) -> "Coords":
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
        return [*self, self.time] if self.time else [*self]

    @property
    def horizontal(self) -> "Coords":
        return Coords.of(self[:2], **vars(self))

    def within(self, wkt: str) -> "Coords":
        return Coords.of(self, geographic=reference_systems.is_geographic(wkt), crs=wkt)

    def adopting(self, wkt: str | None) -> "Coords":
        """These names in their own system, or if they have none in that of the places that fill them."""
        if self.system or not wkt:
            return self
        return self.within(reference_systems.in_degrees(wkt) if reference_systems.is_geographic(wkt) else wkt)


def lonlat(longitude: str = "lon", latitude: str = "lat") -> Coords:
    """Name columns of degrees, for `coords=`. Distances are then chords through the Earth, in km.

    Examples:
        >>> cells = jg.grid({"lon": [5.0, 6.0], "lat": [50.0, 51.0]}, 0.5, jg.lonlat("lon", "lat"))
        >>> cells["lon"].attrs["units"]
        'degrees_east'
    """
    return Coords.of((longitude, latitude), geographic=True)


def planar(*names: str, crs: "reference_systems.AnyCRS | None" = None) -> Coords:
    """Name projected columns, for `coords=`: to give their `crs`, or because they look like degrees.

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
    # Local coordinates begin near zero; degrees are small, precise and far from it.
    aloof = np.abs(points[:, 1]).min() > max(3 * np.ptp(points, axis=0).max(), 10)
    return bool(
        len(points) >= 10 and aloof and np.abs(points[:, 1]).max() <= 90 and (points.round(2) != points).mean() > 0.5
    )


def check_degrees(coords: Coords, points: np.ndarray, projected: bool = False, certain: bool = False) -> None:
    """Warn if bare coordinates look like degrees, or are `certain` to be. `projected` work needs a plane."""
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
    """Planar sites are measured from their middle. Geographic ones are km east, north and up from theirs.

    If there is a `clock`, the time follows as one more coordinate.
    """

    coords: Coords
    origin: np.ndarray  # in the table's own coordinates
    clock: Clock | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, coords: Coords) -> "Frame":
        """For a table whose times have been read already, so that any numbers among them are only numbers."""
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
        """The places, then the marks of any random terms, and then any times."""
        places = self.places(table) if marks is None or not marks.size else np.hstack([self.places(table), marks])
        return places if self.clock is None else np.column_stack([places, self.clock.count(table)])

    def timed(self, table: pd.DataFrame) -> pd.DataFrame:
        """With its times in the form of the fit's own, which a trend may use."""
        return table if self.clock is None else table.assign(**{self.clock.name: self.clock.read(table)})

    def places(self, table: pd.DataFrame) -> np.ndarray:
        points = coordinates(table, self.coords)
        if not self.coords.geographic:
            return points - self.origin
        if (outside := reference_systems.beyond_degrees(points)).any():
            raise ValueError(
                f"{self.coords[0]} and {self.coords[1]} are not a longitude and a latitude in degrees in "
                f"{rows(table, outside)}. Check their order, or give them as plain coords if they are projected."
            )
        # Not a matrix product, whose rounding could differ between two tables that hold the same place.
        return EARTH_RADIUS * ((unit_vectors(points)[:, None] * local_axes(self.origin)).sum(axis=-1) - [0, 0, 1])

    def moved(self, sites: np.ndarray, other: "Frame") -> np.ndarray:
        """Sites of this frame, as another frame of the same coordinates measures them."""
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
        """A model of the table's own coordinates, for sites as they are measured here."""
        model = model.centred_on(self.origin, bool(self.coords.geographic))
        return model if self.clock is None else started_at(model, self.clock.start)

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


def georeference(result: Labelled, coords: Coords, mapping: reference_systems.Attributes | None = None) -> Labelled:
    """Mark the axes and the CRS as the CF conventions ask, which is how GIS programs place a raster.

    A length that an axis has as its units stays, and so do the attributes of its own grid `mapping`. The WKT is
    written twice, since CF reads `crs_wkt` and GDAL reads `spatial_ref`.
    """
    marks = [*reference_systems.axis_attributes(coords.system), {"axis": "Z", "positive": "up"}]
    labels = dict(result.coords.variables)  # all of them, which keeps their order
    for name, mark in zip(coords, marks, strict=False):
        labels[name] = variable = (labels[name] if name in labels else result[name].variable).copy(deep=False)
        own = {key: value for key, value in variable.attrs.items() if key != "bounds"}
        kept = own.keys() & ({"positive"} if coords.geographic and mark["axis"] != "Z" else {"units", "positive"})
        variable.attrs = {"long_name": name} | own | mark | {key: own[key] for key in kept}
    if wkt := coords.system:
        own = dict(mapping) if mapping and "grid_mapping_name" in mapping else reference_systems.grid_mapping(wkt)
        labels[MAPPING] = xr.Variable((), np.int32(0), own | {"crs_wkt": wkt, "spatial_ref": wkt})
    return result.assign_coords(labels)
