"""Finding which variables of a grid are its horizontal axes, and their CRS and units.

Much of this follows the Climate and Forecast (CF) conventions for NetCDF. There the *grid mapping* is a variable whose
attributes describe the CRS. An argument called `mapping` holds those attributes.
"""

import re
from collections.abc import Hashable, Iterable, Sequence

import pandas as pd
import xarray as xr

from jaxgeo.core.messages import listing, warn
from jaxgeo.data.columns import as_numbers
from jaxgeo.data.spatial import reference_systems
from jaxgeo.data.spatial.coordinates import Coords

_DEGREE_NAMES = (("lon", "lat"), ("longitude", "latitude"), ("long", "lat"), ("lng", "lat"))
_METRES = {
    r"m|met(re|er)s?": 1.0,
    r"km|kilomet(re|er)s?": 1000.0,
    r"cm|centimet(re|er)s?": 0.01,
    r"(international[ _])?(ft|f(oo|ee)t)": 0.3048,
    r"us[ _-]?(survey[ _])?(ft|f(oo|ee)t)|ftus|f(oo|ee)t_us": 1200 / 3937,
    r"yd|yards?": 0.9144,
    r"mi|miles?": 1609.344,
    r"nmile|nautical[ _]miles?": 1852.0,
}
_PLANE_NAMES = (("x", "y"), ("easting", "northing"), ("xc", "yc"))


def mapping_name(cells: xr.Dataset) -> Hashable | None:
    """The name of the variable that CF's `grid_mapping` points to, or else of one that holds a CRS, or None."""
    pointers = [x.attrs.get("grid_mapping", x.encoding.get("grid_mapping")) for x in cells.data_vars.values()]
    named = dict.fromkeys(re.split(r"[:\s]", p.strip())[0] for p in pointers if isinstance(p, str))
    keys = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    holders = [name for name, x in cells.variables.items() if x.size == 1 and keys & x.attrs.keys()]
    found = [name for name in named if name in holders] or holders
    if any(reference_systems.differ(*(cells[n].attrs.get("crs_wkt") for n in (found[0], name))) for name in found[1:]):
        raise ValueError(f"The grid has several different CRS: {listing(found)}. Keep the variables of one.")
    return found[0] if found else None


def _metres_per_unit(axis: xr.Variable, mapping: reference_systems.Attributes) -> float | None:
    """The unit of a projected axis in metres, if it states one. CF lets it differ from the unit of the CRS."""
    units = str(axis.attrs.get("units", "")).strip().lower()
    if re.fullmatch(r"rad(ians?)?", units) and "perspective_point_height" in mapping:  # a satellite's scan angle
        return float(mapping["perspective_point_height"])
    factor, word = re.fullmatch(r"(\d+\.?\d*(?:e[+-]?\d+)?)?\s*(.*)", units, re.DOTALL).groups()  # type: ignore[union-attr]
    return next((float(factor or 1) * x for pattern, x in _METRES.items() if re.fullmatch(pattern, word)), None)


def unit_in_crs(axis: xr.Variable, mapping: reference_systems.Attributes, wkt: str) -> float:
    """The factor that converts the numbers of a projected axis to the unit of its CRS."""
    if (metres := _metres_per_unit(axis, mapping)) is None:
        if not re.fullmatch(r"(?i)|1|unknown|degrees?.*", units := str(axis.attrs.get("units", ""))):
            warn(
                f"The grid's axes have the units {units!r}, which jaxgeo does not know, and are taken to be in those "
                "of its CRS. If they are not, convert them to metres and set their attribute units to 'm'."
            )
        return 1.0
    ratio = metres / reference_systems.metres_per_unit(wkt)
    return 1.0 if abs(ratio - 1) < 1e-5 else ratio  # "feet" are whichever feet the CRS has


def check_unrotated(cells: xr.Dataset, names: Sequence[str], mapping: reference_systems.Attributes) -> None:
    """Refuse a rotated or sheared raster that rioxarray has given straight axes, which misplace its cells."""
    terms = str(mapping.get("GeoTransform", "")).split()
    is_turned = len(terms) == 6 and any(as_numbers(pd.Index(terms[2::2], object)))
    if is_turned and cells.variables[names[0]].ndim == 1:
        raise ValueError(
            "The raster is rotated or sheared, and its coordinates x and y do not say so. Give the name of its file, "
            "or turn it upright with raster.rio.reproject(raster.rio.crs)."
        )


def declared_crs(cells: xr.Dataset, mapping: reference_systems.Attributes) -> str | None:
    """The CRS that a grid declares in its grid mapping or in an attribute `crs`, as WKT; or None."""
    if wkt := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
        return str(wkt)
    if "grid_mapping_name" in mapping:  # the false easting and northing are in the units of the axes
        axes = _by_attribute(cells, "standard_name", "projection_x_coordinate", "projection_y_coordinate")
        unit = (_metres_per_unit(cells.variables[axes[0]], mapping) if axes else None) or 1
        return reference_systems.from_mapping(
            {k: v * unit if k.startswith("false_") else v for k, v in mapping.items()}
        )
    given = [x.attrs["crs"] for x in (cells, *cells.data_vars.values()) if "crs" in x.attrs]
    try:
        return reference_systems.as_wkt(given[0]) if given else None
    except ValueError:  # the attribute may be free text, which no convention forbids
        return None


def _by_attribute(cells: xr.Dataset, key: str, *patterns: str) -> tuple[str, ...]:
    """The first variable whose attribute `key` matches each pattern; empty unless every pattern has one."""
    found = [[str(n) for n, x in cells.variables.items() if re.fullmatch(p, str(x.attrs.get(key)))] for p in patterns]
    return tuple(names[0] for names in found) if all(found) else ()


def _by_name(cells: xr.Dataset, pairs: Iterable[Sequence[str]]) -> tuple[str, ...]:
    """The first pair of names that the grid has, in any case; empty if it has none of the pairs."""
    known = {str(name).lower(): str(name) for name in cells.variables}
    return next((tuple(known[name] for name in pair) for pair in pairs if set(pair) <= known.keys()), ())


def _marked_degrees(cells: xr.Dataset) -> tuple[str, ...]:
    """The variables whose attributes declare them to be longitude and latitude; empty if there are none."""
    by_units = _by_attribute(cells, "units", "degrees?_?(east|E)", "degrees?_?(north|N)")
    return by_units or _by_attribute(cells, "standard_name", "longitude", "latitude")


def _plane(cells: xr.Dataset) -> tuple[str, ...]:
    """The grid's own x and y axes, found by their attributes or else by their names; empty if there are none."""
    kinds = ("projection_x_coordinate|grid_longitude", "projection_y_coordinate|grid_latitude")
    marked = _by_attribute(cells, "standard_name", *kinds) or _by_attribute(cells, "axis", "X", "Y")
    return marked or _by_name(cells, _PLANE_NAMES)


def horizontal_axes(cells: xr.Dataset, coords: Coords, wkt: str | None) -> tuple[tuple[str, ...], str | None]:
    """The names of the two horizontal axes, and their CRS.

    A grid may have both its own axes and the longitude and latitude of each cell, and its CRS is that of only one
    pair. So the names of `coords` are followed only where they cannot mean the other pair.
    """
    named = coords[:2] if set(coords[:2]) <= cells.variables.keys() else ()
    marked = _marked_degrees(cells)
    plane = _plane(cells)
    degrees = marked or _by_name(cells, _DEGREE_NAMES)
    if wkt and reference_systems.is_geographic(wkt):
        if plane and reference_systems.is_rotated(wkt):
            return plane, wkt
        return (degrees or named or plane) if coords.system else (named or degrees or plane), wkt
    projected = plane if coords.geographic else named or plane
    if wkt and projected and projected != marked:
        return projected, wkt
    if named and named != marked and not (coords.geographic and marked):
        return named, None
    return (degrees, reference_systems.WGS84) if degrees else (plane, None)
