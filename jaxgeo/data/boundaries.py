"""Study areas, from the forms in which people have them."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxgeo.core.regions import Region
from jaxgeo.data.columns import as_table, coordinates

_FORMS = (
    "Give a rectangle (xmin, ymin, xmax, ymax), a table or array of at least three vertices, a Shapely or "
    "GeoPandas polygon, or GeoJSON as a dictionary or file."
)


def _rings(shape: Any) -> list[Any]:
    match shape.get("type") if isinstance(shape, Mapping) else None:
        case "Polygon":
            return list(shape["coordinates"])
        case "MultiPolygon":
            return [ring for polygon in shape["coordinates"] for ring in polygon]
        case "Feature":
            return _rings(shape["geometry"])
        case "FeatureCollection" | "GeometryCollection":
            return [ring for part in shape.get("features", shape.get("geometries")) for ring in _rings(part)]
    raise ValueError(f"The boundary holds something other than polygons. {_FORMS}")


def as_region(boundary: Any, coords: Sequence[str] = ("x", "y")) -> Region:
    if isinstance(boundary, str | os.PathLike):
        try:
            boundary = json.loads(Path(boundary).read_bytes())
        except (json.JSONDecodeError, UnicodeDecodeError) as error:
            raise ValueError(f"{boundary} is not GeoJSON ({error}). {_FORMS}") from None
    if getattr(boundary, "crs", None) and (crs := getattr(coords, "crs", None)):
        boundary = boundary.to_crs(crs)
    boundary = getattr(boundary, "__geo_interface__", boundary)
    if isinstance(boundary, Mapping) and "type" in boundary:
        rings = _rings(boundary)
    elif isinstance(boundary, Mapping) or hasattr(boundary, "columns"):
        rings = [coordinates(as_table(boundary), coords[:2])]
    elif np.shape(boundary) == (4,):
        left, bottom, right, top = boundary
        if not (left < right and bottom < top):
            raise ValueError(f"The rectangle {tuple(boundary)} is empty. {_FORMS}")
        rings = [[(left, bottom), (right, bottom), (right, top), (left, top)]]
    else:
        rings = [boundary]
    rings = [np.asarray(ring, dtype=float) for ring in rings]
    if not rings or any(r.ndim != 2 or len(r) < 3 or r.shape[1] < 2 or not np.isfinite(r).all() for r in rings):
        raise ValueError(f"The boundary is not a polygon with finite vertices. {_FORMS}")
    starts, ends = (np.concatenate([np.roll(ring[:, :2], -shift, axis=0) for ring in rings]) for shift in (0, 1))
    real = (starts != ends).any(axis=1)
    return Region(starts[real], ends[real])
