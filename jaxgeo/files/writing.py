"""`write`, which saves results, tables and figures in formats that other programs open."""

import csv
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from jaxgeo.core.hardware.shared_settings import filters_kept
from jaxgeo.core.messages import check_choice
from jaxgeo.data.spatial.coordinates import MAPPING, Coords, georeference
from jaxgeo.data.time_zones import names_zone, zoned
from jaxgeo.files import geotiff, hdf5
from jaxgeo.files.atomic import PathLike, atomic
from jaxgeo.files.netcdf import as_dataset, conventional
from jaxgeo.files.opening import locate
from jaxgeo.files.tables import geoeas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _as_rows(result: xr.Dataset) -> pd.DataFrame:
    """Flatten a result to a table, whose columns are the labels, then the axes of any grid, then the values."""
    result = result.drop_vars(MAPPING, errors="ignore")
    table = result.to_dataframe(next(iter(result.values())).dims).reset_index()
    for name, times in result.variables.items():
        if names_zone(times):
            table[name] = zoned(table[name], times)
    values = list(result.data_vars)
    values += ["geometry"] * ("geometry" in result.coords)  # its text is long, so it goes last
    labels = [name for name in table if name not in values and name != "site"]
    axes = [name for name in labels if name in result.dims and table[name].dtype.kind == "f"]
    return table[[name for name in labels if name not in axes] + axes[::-1] + values]


def _inert(text: object) -> object:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    return f"'{text}" if isinstance(text, str) and text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    texts = list(table.select_dtypes(exclude="number"))
    for name in texts:
        table[name] = table[name].map(_inert)
    # A line that begins with # could be read back as a comment, unless its text is in quotation marks.
    starts = [entry for name in table.columns[:1] for entry in (name, *(table[name] if name in texts else ()))]
    quoting = csv.QUOTE_NONNUMERIC if any(str(entry).startswith("#") for entry in starts) else csv.QUOTE_MINIMAL
    table.rename(columns=_inert).to_csv(path, index=False, quoting=quoting)  # type: ignore[call-overload]


def _without_geometry(table: pd.DataFrame) -> tuple[pd.DataFrame, Coords | None]:
    """Turn the points of a GeoDataFrame into columns x and y, for the formats that hold no geometry.

    Return the table and those coordinates, or any other table unchanged and None.
    """
    if getattr(table, "active_geometry_name", None) is None:
        return table, None
    return locate(table, ("x", "y"))


def _as_netcdf(result: xr.Dataset | pd.DataFrame) -> xr.Dataset:
    if isinstance(result, xr.Dataset):
        return conventional(result)
    table, coords = _without_geometry(result)
    return conventional(as_dataset(table) if coords is None else georeference(as_dataset(table), coords))


@filters_kept()
def write(result: "xr.Dataset | xr.DataArray | pd.DataFrame | Figure", path: PathLike) -> None:
    """Write a result, a table or a figure to a file, in the format that the ending of its name gives.

    The file appears complete or not at all. A file that is replaced keeps its permissions, and loses the statistics
    and overviews that GDAL kept beside it.

    Args:
        result: an xarray Dataset or DataArray, a pandas DataFrame, or a Matplotlib figure.
        path: the file. Data are written as CF NetCDF (.nc), GeoTIFF (.tif), CSV (.csv) or Geo-EAS (.dat, .out, .gslib),
            and a figure as .png, .pdf or .svg.

    Examples:
        >>> jg.write(jg.datasets.meuse(), "meuse.dat")  # Geo-EAS
        >>> jg.read_table("meuse.dat").shape
        (155, 10)
    """
    suffix = Path(path).suffix.lower()
    if hasattr(result, "savefig"):
        check_choice("file ending", suffix, (".png", ".pdf", ".svg"))
        with atomic(path) as scratch:
            result.savefig(scratch, dpi=150, bbox_inches="tight")
        return
    check_choice("file ending", suffix, (".nc", ".tif", ".tiff", ".csv", *geoeas.SUFFIXES))
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value")
    with atomic(path) as scratch:
        if suffix == ".nc":
            hdf5.write(_as_netcdf(result), scratch)
        elif suffix in (".tif", ".tiff"):
            geotiff.write(result, scratch)
        elif suffix in geoeas.SUFFIXES:
            geoeas.write(result if isinstance(result, xr.Dataset) else _without_geometry(result)[0], scratch)
        else:
            _write_csv(_as_rows(result) if isinstance(result, xr.Dataset) else pd.DataFrame(result).copy(), scratch)
