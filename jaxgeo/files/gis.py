"""Readers of GIS files: shapefiles, GeoPackages and GeoJSON, and GeoTIFF, ESRI ASCII and NetCDF rasters.

The format is recognised from a file's first bytes, and GDAL is restricted to that format. A file therefore cannot
redirect GDAL to other files or hosts.
"""

import json
import re
import shutil
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.messages import check_choice, listing, optional, warn
from jaxgeo.data.spatial import reference_systems
from jaxgeo.data.spatial.boundaries import GeoJSON, named_crs
from jaxgeo.files.decoding import LARGEST_FILE, check_file, decode, marked_encoding, read_bytes
from jaxgeo.files.hdf5 import check_structure

RASTERS = ("GTiff", "AAIGrid", "NetCDF")  # the raster formats; AAIGrid is GDAL's name for an ESRI ASCII grid
LAYERS = ("ESRI Shapefile", "GPKG")  # the formats that hold layers of points or polygons
_SHAPEFILE = b"\x00\x00\x27\x0a"
# The format of a file, by the pattern of its first bytes.
_STARTS = {
    rb"II[*+]\x00|MM\x00[*+]": "GTiff",
    rb"(?i)\s*ncols\s+\d+\s+nrows": "AAIGrid",
    rb"\x89HDF|CDF[\x01\x02]": "NetCDF",
    _SHAPEFILE: "ESRI Shapefile",
    rb"SQLite format 3": "GPKG",
}


def _start(path: Path) -> bytes:
    with check_file(path).open("rb") as file:
        return file.read(400)


def format_of(start: bytes) -> str | None:
    """The format among `RASTERS` and `LAYERS` whose files begin with these bytes, or None."""
    if encoding := marked_encoding(start):
        start = start.decode(encoding, "ignore").encode()
    return next((name for pattern, name in _STARTS.items() if re.match(pattern, start)), None)


def driver(path: Path) -> str | None:
    """A file's format among `RASTERS` and `LAYERS`, or None for any other file. A shapefile may be zipped."""
    if (start := _start(path)).startswith(b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(path) as archive:
                return "ESRI Shapefile" if any(n.lower().endswith(".shp") for n in archive.namelist()) else None
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            return None
    return format_of(start)


def _damaged(path: Path | str, error: Exception, advice: str = "Copy or export it again.") -> ValueError:
    return ValueError(f"{path} is damaged or incomplete ({str(error).rstrip('.')}). {advice}")


def _with_dates(cells: xr.Dataset, path: Path) -> xr.Dataset:
    """Decode the times of a NetCDF file, which are stored as numbers since a date. If that fails, warn and keep them.

    A time in a climate model's calendar becomes the real date with the same year, month and day.
    """
    counted = {name: x for name, x in cells.variables.items() if " since " in str(x.attrs.get("units"))}
    for name, variable in counted.items():
        group = [own for own in (name, variable.attrs.get("bounds")) if own in cells.variables]
        try:
            with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
                read = xr.decode_cf(xr.Dataset({own: cells.variables[own] for own in group}), mask_and_scale=False)
                dates = {own: _in_our_calendar(read.variables[own]) for own in group}
        except (ValueError, OverflowError, ImportError):
            calendar = variable.attrs.get("calendar", "standard")
            cause = "some are no real dates" if find_spec("cftime") else "that needs cftime (pip install cftime)"
            warn(
                f"The times in {name!r} of {path} are left as numbers of {variable.attrs['units']!r}. They have the "
                f"calendar {calendar!r} and cannot be read as dates: {cause}. Use them as numbers, or open the file "
                "with xarray and give them dates, as by convert_calendar."
            )
            continue
        cells = cells.assign(dates)
    return cells


def _in_our_calendar(times: xr.Variable) -> xr.Variable:
    """Convert the dates of another calendar to the real dates with the same year, month and day."""
    if times.dtype.kind != "O" and times.values.dtype.kind != "O":
        return times
    dates = pd.to_datetime([date.isoformat() for date in times.values.ravel()], format="ISO8601")
    return xr.Variable(
        times.dims, dates.to_numpy().reshape(times.shape), times.attrs, {"units": times.encoding["units"]}
    )


def _open_netcdf(path: Path) -> xr.Dataset:
    classic = _start(path).startswith(b"CDF")
    try:
        if not classic and path.stat().st_size <= LARGEST_FILE:
            check_structure(path)
        cells = xr.open_dataset(path, engine="scipy" if classic else "h5netcdf", decode_times=False)
    except (OSError, ValueError, KeyError, IndexError, RuntimeError) as error:
        raise _damaged(path, error) from None
    return _with_dates(cells, path)


def _open_image(path: Path, kind: str | None, named: Path) -> xr.Dataset:
    """Open a GeoTIFF or an ESRI ASCII grid through GDAL, with a variable for each band.

    `named` is the user's file, which messages name. `path` may be a copy of it.
    """
    rioxarray = optional("rioxarray", "geo")
    rasterio = optional("rasterio", "geo")
    options = {"driver": kind} | ({"DATATYPE": "Float64"} if kind == "AAIGrid" else {})
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path.resolve(), **options) as file:
                if (place := file.transform).is_identity:
                    raise ValueError(f"{named} is an image that does not say where it lies. Georeference it first.")
                bands = list(zip(file.descriptions, file.scales, file.offsets, strict=True))
                # Reading the last cell fails if the file is cut short.
                file.read(window=((file.height - 1, file.height), (file.width - 1, file.width)))
        is_rotated = bool(place.b or place.d)
        whole = rioxarray.open_rasterio(
            path.resolve(), masked=True, cache=False, parse_coordinates=not is_rotated, **options
        )
    except (rasterio.errors.RasterioError, OSError) as error:
        raise _damaged(named, error) from None
    if is_rotated:
        row, column = np.indices(file.shape) + 0.5
        x, y = (own[0] * column + own[1] * row + own[2] for own in np.reshape(place[:6], (2, 3)))
        whole = whole.assign_coords(xc=(("y", "x"), x), yc=(("y", "x"), y))
    layers: dict[str, xr.DataArray] = {}
    for index, (name, scale, offset) in enumerate(bands):
        if not name or name in (*layers, "x", "y"):
            name = f"{path.stem}_{index + 1}" if len(bands) > 1 else path.stem
        layers[name] = whole.isel(band=index, drop=True)
        layers[name].attrs = {"scale_factor": scale, "add_offset": offset} if (scale, offset) != (1, 0) else {}
    return xr.Dataset(layers)


def open_raster(path: Path) -> xr.Dataset:
    """Open a raster file, whose values stay on disk until they are used.

    A band is named by its description, or else after the file.
    """
    if (kind := driver(path)) == "NetCDF":
        return _open_netcdf(path)
    if not marked_encoding(_start(path)):
        return _open_image(path, kind, path)
    # GDAL does not know an ASCII grid that begins with a byte-order mark, so it gets a copy that has none.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_text(decode(read_bytes(path), None, path), "utf-8")
        for beside in (path.with_suffix(".prj"), path.with_suffix(".PRJ"), Path(f"{path}.aux.xml")):
            if beside.is_file():
                shutil.copyfile(beside, Path(folder, beside.name))
        with _open_image(copy, kind, path) as cells:
            return cells.load()


def _zipped_shapefiles(path: Path) -> list[str]:
    """The names of the shapefiles in a zip archive, each checked to be what its ending says."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.lower().endswith(".shp") and "__MACOSX" not in name]
            starts = {archive.open(name).read(len(_SHAPEFILE)) for name in names}
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise _damaged(path, error) from None
    if starts != {_SHAPEFILE}:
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
        raise _damaged(path, error, "A shapefile needs its .shx, .dbf and .prj files beside it.") from None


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
        raise _damaged(path, error) from None
    return table.set_crs(
        named_crs(geojson) or (reference_systems.WGS84 if reference_systems.could_be_degrees(points) else None),
        allow_override=True,
    )
