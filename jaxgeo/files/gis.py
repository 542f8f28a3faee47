"""Recognising the format of a GIS file.

The format is recognised from a file's first bytes, and GDAL is restricted to that format. A file therefore cannot
redirect GDAL to other files or hosts.
"""

import re
import zipfile
from pathlib import Path

from jaxgeo.files.tables.decoding import check_file, marked_encoding

RASTERS = ("GTiff", "AAIGrid", "NetCDF")  # the raster formats; AAIGrid is GDAL's name for an ESRI ASCII grid
LAYERS = ("ESRI Shapefile", "GPKG")  # the formats that hold layers of points or polygons
SHAPEFILE = b"\x00\x00\x27\x0a"
# The format of a file, by the pattern of its first bytes.
_STARTS = {
    rb"II[*+]\x00|MM\x00[*+]": "GTiff",
    rb"(?i)\s*ncols\s+\d+\s+nrows": "AAIGrid",
    rb"\x89HDF|CDF[\x01\x02]": "NetCDF",
    SHAPEFILE: "ESRI Shapefile",
    rb"SQLite format 3": "GPKG",
}


def first_bytes(path: Path) -> bytes:
    with check_file(path).open("rb") as file:
        return file.read(400)


def format_of(start: bytes) -> str | None:
    """The format among `RASTERS` and `LAYERS` whose files begin with these bytes, or None."""
    if encoding := marked_encoding(start):
        start = start.decode(encoding, "ignore").encode()
    return next((name for pattern, name in _STARTS.items() if re.match(pattern, start)), None)


def driver(path: Path) -> str | None:
    """A file's format among `RASTERS` and `LAYERS`, or None for any other file. A shapefile may be zipped."""
    if (start := first_bytes(path)).startswith(b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(path) as archive:
                return "ESRI Shapefile" if any(n.lower().endswith(".shp") for n in archive.namelist()) else None
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            return None
    return format_of(start)


def damage_error(path: Path | str, error: Exception, advice: str = "Copy or export it again.") -> ValueError:
    return ValueError(f"{path} is damaged or incomplete ({str(error).rstrip('.')}). {advice}")
