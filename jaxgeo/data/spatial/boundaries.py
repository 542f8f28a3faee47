"""Reading the boundaries of study areas, and converting them to the coordinates of a fit.

A *ring* is a (v, 2) array of vertices. A polygon is a list of rings: its outline, and then its holes.
"""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, cast

import numpy as np
import pandas as pd

from jaxgeo.core.geometry.polygons import Polygon, Region
from jaxgeo.core.messages import optional
from jaxgeo.data.columns import Table, as_table, coordinates
from jaxgeo.data.spatial import globe, reference_systems
from jaxgeo.data.spatial.coordinates import Coords

GeoJSON: TypeAlias = Mapping[str, Any]


class Shape(Protocol):
    """Any object that can describe itself as GeoJSON, such as the polygons of Shapely and GeoPandas."""

    @property
    def __geo_interface__(self) -> GeoJSON: ...


Boundary: TypeAlias = Sequence | np.ndarray | Table | GeoJSON | Shape | str | os.PathLike
"""A rectangle (xmin, ymin, xmax, ymax), vertices, Shapely or GeoPandas polygons, GeoJSON, or a file of polygons."""

Areas: TypeAlias = Boundary | Mapping[Hashable, Boundary]
"""Several boundaries, each an area of its own: a GeoDataFrame, a file, a list or a dictionary."""

FORMS = (
    "Give a rectangle (xmin, ymin, xmax, ymax), a table or array of at least three vertices, a Shapely or "
    "GeoPandas polygon, or a GeoJSON, shapefile or GeoPackage of polygons."
)
# A straight edge bends when it is reprojected, so edges are first cut to at most 1/200 of the boundary's extent.
_PIECES = 200


class BoundaryPolygons(NamedTuple):
    """The polygons of a boundary in their own coordinates, with their CRS if it is known."""

    polygons: list[Polygon]
    crs: str | None
    presumed: bool = False  # whether the CRS was not stated, and is only GeoJSON's default


def _parts(shape: GeoJSON | None) -> tuple[list[Sequence], list[Sequence]]:
    """The polygons and the points of a GeoJSON object."""
    if shape is None or shape["type"] is None:
        return [], []
    match shape["type"]:
        case "Polygon" | "MultiPolygon" as kind:
            return [p for p in ([shape["coordinates"]] if kind == "Polygon" else shape["coordinates"]) if len(p)], []
        case "Point" | "MultiPoint" as kind:
            return [], [shape["coordinates"]] if kind == "Point" else list(shape["coordinates"])
        case "Feature":
            return _parts(shape["geometry"])
        case "FeatureCollection" | "GeometryCollection":
            found = [_parts(part) for part in shape.get("features", shape.get("geometries"))]
            return [p for polygons, _ in found for p in polygons], [p for _, points in found for p in points]
    raise ValueError(f"The boundary holds something other than polygons: a {shape['type']}. {FORMS}")


def _from_geojson(shape: GeoJSON) -> list[Sequence]:
    """The polygons of a GeoJSON object. Points alone are taken as the vertices of one outline, in order."""
    try:
        polygons, points = _parts(shape)
    except (KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"The boundary is not sound GeoJSON ({error!r}). {FORMS}") from None
    if points and (polygons or len(points) < 3 or not optional("shapely", "geo").LinearRing(points).is_simple):
        raise ValueError(
            "The boundary holds something other than polygons: points that are not the vertices of an outline, in "
            f"order. For the area that they span, give points.union_all().convex_hull. {FORMS}"
        )
    return polygons or [[points]]


def named_crs(geojson: GeoJSON) -> str | None:
    """The CRS that the older form of GeoJSON can name, or None.

    GeoJSON that names none is taken to be in degrees (RFC 7946), if its numbers allow that.
    """
    if not (member := geojson.get("crs")):
        return None
    properties = member.get("properties") if isinstance(member, Mapping) else None
    return reference_systems.as_wkt(
        str(properties.get("name", properties.get("code")) if isinstance(properties, Mapping) else member)
    )


def _rings(polygons: list[Sequence]) -> list[Polygon]:
    """Convert nested lists of vertices to polygons of checked (v, 2) arrays."""
    try:
        found = [[np.array([vertex[:2] for vertex in ring], dtype=float) for ring in polygon] for polygon in polygons]
    except (TypeError, ValueError, IndexError, KeyError):
        found = []
    rings = [ring for polygon in found for ring in polygon]
    if not rings or any(r.ndim != 2 or len(r) < 3 or r.shape[1] < 2 or not np.isfinite(r).all() for r in rings):
        raise ValueError(f"The boundary is not a polygon with finite vertices. {FORMS}")
    return found


def _corners(sides: Sequence[float], geographic: bool) -> list[tuple[float, float]]:
    """The vertices of a rectangle. On the globe it runs east from its first longitude, even across the date line."""
    left, bottom, right, top = sides
    if geographic and right < left:
        right += 360
    if not (left < right and bottom < top):
        raise ValueError(f"The rectangle {tuple(sides)} is empty. {FORMS}")
    # An edge longer than 180° could be taken to go the other way round the globe, so it is divided.
    along = np.linspace(left, right, 5 if geographic and right - left > 180 else 2)
    return [*((x, bottom) for x in along), *((x, top) for x in along[::-1])]


def outline(boundary: Boundary, coords: Coords) -> BoundaryPolygons:
    """Read one boundary, in any of the forms of `Boundary` but a file's name."""
    if hasattr(boundary, "__geo_interface__"):
        own = getattr(boundary, "crs", None)
        shapes = getattr(boundary, "geometry", boundary)
        return BoundaryPolygons(_rings(_from_geojson(shapes.__geo_interface__)), own and own.to_wkt())
    if isinstance(boundary, Mapping) and "type" in boundary:
        polygons = _rings(_from_geojson(boundary))
        named = named_crs(boundary)
        standard = not named and all(reference_systems.could_be_degrees(polygon[0]) for polygon in polygons)
        return BoundaryPolygons(polygons, reference_systems.WGS84 if standard else named, standard)
    if isinstance(boundary, Mapping) or hasattr(boundary, "columns"):
        boundary = coordinates(as_table(boundary), coords[:2])
    elif np.shape(cast(Sequence, boundary)) == (4,):
        boundary = _corners(cast(Sequence, boundary), bool(coords.geographic))
    return BoundaryPolygons(_rings([[boundary]]), None)


def _apart(areas: Any, coords: Coords) -> tuple[str | None, pd.Index, list[Boundary]]:
    """Split `Areas` of any form into their common CRS, their labels, and the boundary of each."""
    if hasattr(areas, "geometry") and hasattr(areas, "index"):
        crs = areas.crs and areas.crs.to_wkt()
        labels = areas.index
        shapes = list(areas.geometry)
    elif isinstance(areas, Mapping) and areas.get("type") == "FeatureCollection":
        crs = outline(areas, coords).crs
        shapes = list(areas["features"])
        labels = pd.Index([shape.get("id", index) for index, shape in enumerate(shapes)])
    elif isinstance(areas, Mapping) and "type" not in areas and coords[0] not in areas:
        crs = None
        labels = pd.Index(list(areas), tupleize_cols=False)
        shapes = list(areas.values())
    else:
        several = isinstance(areas, list | tuple | np.ndarray | pd.Series) and not _is_one(areas)
        crs = None
        shapes = list(areas) if several else [areas]
        labels = areas.index if isinstance(areas, pd.Series) else pd.RangeIndex(len(shapes))
    return crs, labels, shapes


def outlines(areas: Areas, coords: Coords) -> tuple[list[BoundaryPolygons], pd.Index]:
    """Read several areas, and return the polygons of each and their labels. A row or an entry is one area."""
    crs, labels, shapes = _apart(areas, coords)
    if not shapes:
        raise ValueError(f"There are no areas. {FORMS}")
    found = []
    for label, shape in zip(labels, shapes, strict=True):
        try:
            found.append(outline(shape, coords))
        except ValueError as error:
            raise ValueError(f"Area {label!r} cannot be used. {error}") from None
    # A small area near the origin may look like degrees. That guess is dropped unless every area has a CRS.
    in_degrees = all(own.crs for own in found)
    return [own._replace(crs=crs or (own.crs if in_degrees or not own.presumed else None)) for own in found], labels


def _is_one(entries: Sequence | np.ndarray) -> bool:
    """Whether these are the four numbers of a rectangle, or the vertices of one polygon."""
    first = next(iter(entries), None)
    if isinstance(first, list | tuple | np.ndarray):
        return len(first) in (2, 3) and np.isscalar(first[0])
    return np.isscalar(first)


def _divided(ring: np.ndarray, longest: float) -> np.ndarray:
    """Add vertices to a ring, so that no edge is longer than `longest`."""
    closed = np.vstack([ring, ring[:1]])
    counts = np.maximum(np.ceil(np.linalg.norm(np.diff(closed, axis=0), axis=1) / longest), 1)
    vertices = np.append(0, np.cumsum(counts))
    return np.column_stack([np.interp(np.arange(vertices[-1]), vertices, axis) for axis in closed.T])


def _continuous(polygons: list[Polygon], sites: np.ndarray | None, fine: bool = False) -> list[Polygon]:
    """Lay out polygons in degrees unbroken and side by side, even if they cross the date line or hold a pole.

    `fine` says that every edge is known to be short.
    """
    vertices = np.vstack([polygon[0] for polygon in polygons])
    if not reference_systems.could_be_degrees(vertices / 2):
        raise ValueError(
            f"The boundary is taken to be in degrees, but has a coordinate of {np.abs(vertices).max():g}. Give it "
            "its CRS, or convert it to longitude and latitude."
        )
    longitudes = None if sites is None else sites[np.isfinite(sites[:, 0]), 0]
    return globe.gathered([[globe.continuous(ring, longitudes, fine) for ring in polygon] for polygon in polygons])


def converted(found: BoundaryPolygons, coords: Coords, sites: np.ndarray | None = None) -> list[Polygon]:
    """Convert the polygons to the CRS of `coords`, if both systems are known.

    Any `sites`, in that CRS, decide which way round the globe an ambiguous edge goes.
    """
    polygons = found.polygons
    if not reference_systems.differ(found.crs, coords.system):
        return _continuous(polygons, sites) if coords.geographic else polygons
    if reference_systems.is_geographic(str(found.crs)) and reference_systems.in_degrees(str(found.crs)) == found.crs:
        polygons = _continuous(
            polygons, None if sites is None else reference_systems.reproject(sites, coords.system, found.crs)
        )
    longest = np.ptp(np.vstack([polygon[0] for polygon in polygons]), axis=0).max() / _PIECES or 1.0
    polygons = [
        [reference_systems.reproject(_divided(r, longest), found.crs, coords.system) for r in p] for p in polygons
    ]
    if any(np.isnan(ring).any() for polygon in polygons for ring in polygon):
        raise ValueError(
            f"The boundary cannot be converted from {reference_systems.name(str(found.crs))} to "
            f"{reference_systems.name(str(coords.system))}. Check that the first is really its CRS."
        )
    return _continuous(polygons, None, fine=True) if coords.geographic else polygons


def as_region(found: BoundaryPolygons, coords: Coords, sites: np.ndarray | None = None) -> Region:
    """The union of the polygons, in the CRS of `coords`."""
    region = Region.of(converted(found, coords, sites))
    if not len(region.starts):
        raise ValueError(f"The boundary is a single point. {FORMS}")
    return region


def as_text(polygons: list[Polygon]) -> str:
    """Write polygons as well-known text (WKT), which files can hold and GIS programs can read."""

    def ring(vertices: np.ndarray) -> str:
        closed = vertices if (vertices[0] == vertices[-1]).all() else np.vstack([vertices, vertices[:1]])
        return "(" + ", ".join(f"{x:.10g} {y:.10g}" for x, y in closed.tolist()) + ")"

    return "MULTIPOLYGON (" + ", ".join(f"({', '.join(map(ring, polygon))})" for polygon in polygons) + ")"


def from_text(text: str) -> list[Polygon]:
    """The inverse of `as_text`."""
    return [
        [np.array(ring.replace(",", " ").split(), float).reshape(-1, 2) for ring in polygon.split("), (")]
        for polygon in text.removeprefix("MULTIPOLYGON (((").removesuffix(")))").split(")), ((")
    ]
