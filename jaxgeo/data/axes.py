"""Which variables of a grid are its horizontal axes, and in what CRS and units."""

import re
from collections.abc import Hashable, Iterable, Sequence

import xarray as xr

from jaxgeo.core.problems import listing
from jaxgeo.data import systems
from jaxgeo.data.frames import Coords

_DEGREE_NAMES = (("lon", "lat"), ("longitude", "latitude"), ("long", "lat"), ("lng", "lat"))
_PLANE_NAMES = (("x", "y"), ("easting", "northing"), ("xc", "yc"))


def mapping_name(cells: xr.Dataset) -> Hashable | None:
    """The variable that CF's `grid_mapping` points to, or else one that holds a CRS."""
    pointers = [x.attrs.get("grid_mapping", x.encoding.get("grid_mapping")) for x in cells.data_vars.values()]
    named = dict.fromkeys(re.split(r"[:\s]", p.strip())[0] for p in pointers if isinstance(p, str))
    keys = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    holders = [name for name, x in cells.variables.items() if x.size == 1 and keys & x.attrs.keys()]
    found = [name for name in named if name in holders] or holders
    if any(systems.differ(*(cells[n].attrs.get("crs_wkt") for n in (found[0], name))) for name in found[1:]):
        raise ValueError(f"The grid has several different CRS: {listing(found)}. Keep the variables of one.")
    return found[0] if found else None


def in_km(axis: xr.Variable) -> bool:
    """CF lets the axes count in km under a CRS of metres."""
    return bool(re.fullmatch(r"(?i)km|kilomet(re|er)s?", str(axis.attrs.get("units"))))


def declared_crs(cells: xr.Dataset, mapping: systems.Attributes) -> str | None:
    if wkt := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
        return str(wkt)
    if "grid_mapping_name" in mapping:  # its false origin has the units of the axes
        axes = _by_attribute(cells, "standard_name", "projection_x_coordinate", "projection_y_coordinate")
        unit = 1e3 if axes and in_km(cells.variables[axes[0]]) else 1
        return systems.from_mapping({k: v * unit if k.startswith("false_") else v for k, v in mapping.items()})
    given = [x.attrs["crs"] for x in (cells, *cells.data_vars.values()) if "crs" in x.attrs]
    try:
        return systems.as_wkt(given[0]) if given else None
    except ValueError:  # free text, which no convention forbids
        return None


def _by_attribute(cells: xr.Dataset, key: str, *patterns: str) -> tuple[str, ...]:
    found = [[str(n) for n, x in cells.variables.items() if re.fullmatch(p, str(x.attrs.get(key)))] for p in patterns]
    return tuple(names[0] for names in found) if all(found) else ()


def _by_name(cells: xr.Dataset, pairs: Iterable[Sequence[str]]) -> tuple[str, ...]:
    known = {str(name).lower(): str(name) for name in cells.variables}
    return next((tuple(known[name] for name in pair) for pair in pairs if set(pair) <= known.keys()), ())


def _marked_degrees(cells: xr.Dataset) -> tuple[str, ...]:
    by_units = _by_attribute(cells, "units", "degrees?_?(east|E)", "degrees?_?(north|N)")
    return by_units or _by_attribute(cells, "standard_name", "longitude", "latitude")


def _plane(cells: xr.Dataset) -> tuple[str, ...]:
    kinds = ("projection_x_coordinate|grid_longitude", "projection_y_coordinate|grid_latitude")
    marked = _by_attribute(cells, "standard_name", *kinds) or _by_attribute(cells, "axis", "X", "Y")
    return marked or _by_name(cells, _PLANE_NAMES)


def horizontal_axes(cells: xr.Dataset, coords: Coords, wkt: str | None) -> tuple[tuple[str, ...], str | None]:
    """The names of the two horizontal axes, and their CRS.

    A grid may have both its own axes and the longitude and latitude of each cell, and its CRS is that of only one
    pair. So the names of `coords` are followed only where they cannot mean the other pair.
    """
    named = coords[:2] if set(coords[:2]) <= cells.variables.keys() else ()
    marked, plane = _marked_degrees(cells), _plane(cells)
    degrees = marked or _by_name(cells, _DEGREE_NAMES)
    if wkt and systems.is_geographic(wkt):
        if plane and systems.is_rotated(wkt):
            return plane, wkt
        return (degrees or named or plane) if coords.system else (named or degrees or plane), wkt
    projected = plane if coords.geographic else named or plane
    if wkt and projected and projected != marked:
        return projected, wkt
    if named and named != marked and not (coords.geographic and marked):
        return named, None
    return (degrees, systems.WGS84) if degrees else (plane, None)
