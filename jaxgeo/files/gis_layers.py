"""Readers of vector layers: shapefiles, GeoPackages and GeoJSON."""

import json
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from jaxgeo.core.messages import check_choice, listing, optional
from jaxgeo.data.spatial import reference_systems
from jaxgeo.data.spatial.boundaries import GeoJSON, named_crs
from jaxgeo.files.gis import SHAPEFILE, damage_error


def _zipped_shapefiles(path: Path) -> list[str]:
    """The names of the shapefiles in a zip archive, each checked to be what its ending says."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.lower().endswith(".shp") and "__MACOSX" not in name]
            starts = {archive.open(name).read(len(SHAPEFILE)) for name in names}
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise damage_error(path, error) from None
    if starts != {SHAPEFILE}:
        raise ValueError(f"{path} holds a .shp file that is no shapefile. Export it again.")
    return names


def read_layer(path: Path, layer: str | None, merit: Callable[[list[str], str], tuple[int, ...]]) -> pd.DataFrame:
    """Read one layer of a shapefile or a GeoPackage as a GeoDataFrame.

    Of several layers, the one named `layer` is read. With no name, `merit` scores each layer from its column names and
    its kind of geometry, and the best is read. A tie is refused.
    """
    geopandas = optional("geopandas", "geo")
    pyogrio = optional("pyogrio", "geo")
    source = str(path.resolve())
    sources: dict[str, tuple[str, str | None]] = {}  # the file of each layer, and the layer's name within it
    if zipfile.is_zipfile(path):
        sources = {Path(name).stem: (f"/vsizip/{{{source}}}/{name}", None) for name in _zipped_shapefiles(path)}
    try:
        sources = sources or {name: (source, name) for name, _ in pyogrio.list_layers(source)}
        if layer is not None and len(sources) > 1:
            check_choice("layer", layer, sources)
            sources = {layer: sources[layer]}
        infos = {name: pyogrio.read_info(file, layer=own) for name, (file, own) in sources.items()}
        merits = {name: merit(list(info["fields"]), info["geometry_type"] or "") for name, info in infos.items()}
        found = [name for name, own in merits.items() if own == max(merits.values())]
        if len(found) != 1:
            raise ValueError(
                f"{path} has {len(found)} layers that could be meant, among: {listing(infos)}. Set sheet to the one "
                "that you mean; or open it with geopandas.read_file(path, layer=...), and pass that."
            )
        file, own = sources[found[0]]
        return geopandas.read_file(file, layer=own, engine="pyogrio")
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, pyogrio.errors.CRSError) as error:
        raise damage_error(path, error, "A shapefile needs its .shx, .dbf and .prj files beside it.") from None


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*\{\s*"', text))


def parse_geojson(text: str, path: Path) -> GeoJSON:
    try:
        parsed = json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not GeoJSON ({error}). Export it again.") from None
    if not isinstance(parsed, dict) or "type" not in parsed:
        raise ValueError(f"{path} is JSON, but not GeoJSON. Export it as GeoJSON or CSV.")
    return parsed


def geojson_table(geojson: GeoJSON, path: Path | str) -> pd.DataFrame:
    """Convert GeoJSON to a GeoDataFrame.

    If it names no CRS, it gets WGS 84 provided that its coordinates could be degrees.
    """
    geopandas = optional("geopandas", "geo")
    shapely = optional("shapely", "geo")
    features = geojson.get("features", [geojson if "geometry" in geojson else {"geometry": geojson}])
    try:
        table = geopandas.GeoDataFrame.from_features([{"properties": None} | feature for feature in features])
        points = table.get_coordinates().to_numpy()
    except (shapely.errors.ShapelyError, AttributeError, KeyError, TypeError, ValueError, IndexError) as error:
        raise damage_error(path, error) from None
    return table.set_crs(
        named_crs(geojson) or (reference_systems.WGS84 if reference_systems.could_be_degrees(points) else None),
        allow_override=True,
    )
