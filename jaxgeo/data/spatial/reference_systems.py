"""Coordinate reference systems (CRS), which are kept as well-known text (WKT).

pyproj is optional, and is imported only when a CRS must be parsed, as when two different ones meet. CF stands for the
Climate and Forecast conventions, by which a NetCDF file describes its CRS in the attributes of a *grid mapping*.
"""

import re
from functools import lru_cache
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxgeo.core.messages import optional

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

AnyCRS: TypeAlias = "str | int | dict | CRS"
"""A coordinate reference system in any form that pyproj takes, such as "EPSG:28992"."""

Attributes = dict[str, Any]  # the attributes of a NetCDF variable
WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)
_WGS84_MAPPING = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
}
# Projections that pyproj does not translate to CF, each with CF's name for it and for its parameters, by EPSG code.
# CF has no stereographic projection by way of a sphere, so for that one only the WKT is exact.
_OFFSETS = {"8802": "longitude_of_projection_origin", "8806": "false_easting", "8807": "false_northing"}
_UNTRANSLATED = {
    "Oblique Stereographic": (
        "stereographic",
        _OFFSETS | {"8801": "latitude_of_projection_origin", "8805": "scale_factor_at_projection_origin"},
    ),
    "Popular Visualisation Pseudo Mercator": ("mercator", _OFFSETS | {"8801": "standard_parallel"}),
}


@lru_cache(maxsize=64)
def _parsed(crs: AnyCRS) -> "CRS":
    pyproj = optional("pyproj", "geo")
    try:
        return pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"{str(crs)[:80]!r} is not a known CRS. Give one such as 'EPSG:28992'.") from None


def as_wkt(crs: AnyCRS) -> str:
    """Convert a CRS in any form that pyproj takes to WKT."""
    return _parsed(optional("pyproj", "geo").CRS(crs) if isinstance(crs, dict) else crs).to_wkt()


def from_mapping(attributes: Attributes) -> str:
    """Convert the parameters of a CF grid mapping to WKT."""
    pyproj = optional("pyproj", "geo")
    try:
        return pyproj.CRS.from_cf(attributes).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError, TypeError) as error:
        raise ValueError(
            f"The grid's mapping {attributes['grid_mapping_name']!r} cannot be read ({error}). Give the grid its CRS "
            "with rio.write_crs."
        ) from None


def name(wkt: str) -> str:
    """The name of a CRS, for messages."""
    found = re.search(r'"([^"]*)"', wkt)
    return found[1] if found else wkt


def is_geographic(wkt: str) -> bool:
    return bool(re.search(r"GEO(GCS|GCRS|DCRS)", wkt)) and not re.search(r"PROJ(CS|CRS)", wkt)


def metres_per_unit(wkt: str) -> float:
    return float(_parsed(wkt).axis_info[0].unit_conversion_factor)


def in_degrees(wkt: str) -> str:
    """A geographic CRS as it is, or WGS 84 in its place if it measures angles in grads."""
    return WGS84 if re.search(r'UNIT\["grad"', wkt) else wkt


def differ(first: str | None, second: str | None) -> bool:
    """Whether both systems are known and differ, so that points must be reprojected between them."""
    if not first or not second or first == second:
        return False
    return not _parsed(first).equals(_parsed(second), ignore_axis_order=True)


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> "Transformer":
    pyproj = optional("pyproj", "geo")
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(
            f"Places cannot be converted from {name(source)} to {name(target)}. Give all of them the same CRS."
        ) from None


def reproject(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Reproject (n, d) points, if the systems differ. Any third coordinate is kept, and failures become NaN."""
    if not differ(source, target):
        return points
    moved = np.column_stack([*_transformer(source, target).transform(points[:, 0], points[:, 1]), points[:, 2:]])
    return np.where(np.isfinite(moved), moved, np.nan)


def beyond_degrees(points: np.ndarray) -> np.ndarray:
    """Whether each point is too large to be a longitude and a latitude."""
    return (np.abs(points[:, :2]) > [360, 90]).any(axis=1)


def could_be_degrees(points: np.ndarray) -> bool:
    return not beyond_degrees(points).any()


def wrapped(longitudes: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Shift longitudes to the convention of those in `like`: from −180°, from 0°, or running on past the date line."""
    turns = np.round((longitudes - (like.min() + like.max()) / 2) / 360)
    return longitudes - 360 * turns


@lru_cache(maxsize=16)
def grid_mapping(wkt: str) -> Attributes:
    """The attributes of a CF grid mapping, to which `georeference` adds the WKT."""
    if wkt == WGS84:
        return _WGS84_MAPPING
    try:
        crs = _parsed(wkt)
    except ImportError:
        return {}
    attributes = crs.to_cf()
    flat = crs.to_2d()
    operation = ((flat.is_bound and flat.source_crs) or flat).coordinate_operation
    if "grid_mapping_name" not in attributes and operation is not None and (ellipsoid := crs.ellipsoid):
        method, codes = _UNTRANSLATED.get(operation.method_name, (operation.method_name, {}))
        attributes["grid_mapping_name"] = re.sub(r"\W+", "_", method.lower()).strip("_")
        attributes |= {codes[p.code]: p.value for p in operation.params if p.code in codes}
        attributes["semi_major_axis"] = ellipsoid.semi_major_metre
        attributes["semi_minor_axis"] = (
            ellipsoid.semi_major_metre if method == "mercator" else ellipsoid.semi_minor_metre
        )
        attributes.pop("inverse_flattening", None)
    return {key: value for key, value in attributes.items() if value is not None}


def is_rotated(wkt: str) -> bool:
    """Whether longitudes and latitudes are about another pole, as in regional climate models."""
    return grid_mapping(wkt).get("grid_mapping_name") == "rotated_latitude_longitude"


def axis_attributes(wkt: str | None) -> list[dict[str, str]]:
    """The CF attributes of the east and north axes. Without a CRS their units are unknown."""
    if wkt is None:
        return [{"axis": axis, "standard_name": f"projection_{axis.lower()}_coordinate"} for axis in "XY"]
    if is_geographic(wkt):
        rotated = is_rotated(wkt)
        kinds = ["grid_longitude", "grid_latitude"] if rotated else ["longitude", "latitude"]
        units = ["degrees"] * 2 if rotated else ["degrees_east", "degrees_north"]
    else:
        kinds = ["projection_x_coordinate", "projection_y_coordinate"]
        try:
            metres = metres_per_unit(wkt)
        except ImportError:
            return axis_attributes(None)
        known = {1.0: "m", 1000.0: "km", 0.3048: "ft", 0.3048006096: "US_survey_foot"}
        units = [known.get(round(metres, 10), f"{metres:.15g} m")] * 2
    return [{"axis": a, "standard_name": k, "units": u} for a, k, u in zip("XY", kinds, units, strict=True)]
