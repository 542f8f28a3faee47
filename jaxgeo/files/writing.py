"""Results to files that other programs open."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.problems import check_choice, optional
from jaxgeo.core.process import filters_kept
from jaxgeo.data.frames import MAPPING, Coords, georeference
from jaxgeo.data.rasters import Raster, decoded
from jaxgeo.data.times import in_words
from jaxgeo.files import geoeas
from jaxgeo.files.netcdf import as_dataset, conventional
from jaxgeo.files.opening import locate
from jaxgeo.files.replacing import PathLike, atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _as_rows(result: xr.Dataset) -> pd.DataFrame:
    result = result.drop_vars(MAPPING, errors="ignore")
    table = result.to_dataframe(next(iter(result.values())).dims).reset_index()
    values = list(result.data_vars)
    values += ["geometry"] * ("geometry" in result.coords)  # long, and so best last
    labels = [name for name in table if name not in values and name != "site"]
    axes = [name for name in labels if name in result.dims and table[name].dtype.kind == "f"]
    return table[[name for name in labels if name not in axes] + axes[::-1] + values]


def _inert(text: object) -> object:
    """Text that a spreadsheet would run as a formula, behind the apostrophe that makes it text."""
    return f"'{text}" if isinstance(text, str) and text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def _without_geometry(table: pd.DataFrame) -> tuple[pd.DataFrame, Coords | None]:
    """For the formats that hold only numbers, the points of a GeoDataFrame become columns x and y."""
    if getattr(table, "active_geometry_name", None) is None:
        return table, None
    return locate(table, ("x", "y"))


def _as_netcdf(result: xr.Dataset | pd.DataFrame) -> xr.Dataset:
    if isinstance(result, xr.Dataset):
        return conventional(result)
    table, coords = _without_geometry(result)
    return conventional(as_dataset(table) if coords is None else georeference(as_dataset(table), coords))


def _bands(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """Each map by its variable's name, and its labels along any further dimensions."""
    bands = {}
    for name, array in result.items():
        for index in np.ndindex(array.shape[:-2]):
            labels = [array[dim].values[place] for dim, place in zip(array.dims, index, strict=False)]
            bands[" ".join(map(in_words, [name, *labels]))] = array[index]
    return bands


def _write_geotiff(result: xr.Dataset | pd.DataFrame, path: Path) -> None:
    """A band for each variable and response, with north at the top."""
    rasterio = optional("rasterio", "geo")
    raster = (
        Raster.of(result, Coords.of(("x", "y"))) if isinstance(result, xr.Dataset) and len(result.sizes) > 1 else None
    )
    if raster is None or min(raster.cells.sizes.get(axis, 0) for axis in raster.axes) < 2 or not raster.layers:
        raise ValueError(
            "A GeoTIFF holds values on a grid of at least 2 × 2 cells, with straight axes. Write others as .csv or .nc."
        )
    east, north = raster.axes
    result = raster.cells[raster.layers].sortby(east).sortby(north, ascending=False).transpose(..., north, east)
    x, y = (raster.unit * result[axis].to_numpy().astype(float) for axis in raster.axes)
    dx, dy = ((axis[-1] - axis[0]) / (len(axis) - 1) for axis in (x, y))
    if not (np.allclose(np.diff(x), dx, rtol=1e-2) and np.allclose(np.diff(y), dy, rtol=1e-2)):
        raise ValueError("A GeoTIFF needs evenly spaced cells. Write this grid as .nc.")
    bands = _bands(result)
    place = rasterio.Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2)
    crs = raster.axes.system
    with rasterio.open(path, "w", "GTiff", len(x), len(y), len(bands), crs, place, "float64", np.nan) as file:
        for number, (name, band) in enumerate(bands.items(), start=1):
            file.write(decoded(band).astype(float), number)
            file.set_band_description(number, name)


@filters_kept()
def write(result: "xr.Dataset | xr.DataArray | pd.DataFrame | Figure", path: PathLike) -> None:
    """Write a result, a table or a figure, whole or not at all, in the format that the file's name ends in.

    The formats are CF NetCDF (.nc), GeoTIFF (.tif), CSV (.csv) and Geo-EAS (.dat, .out, .gslib). A file that is
    replaced keeps its permissions, and loses the statistics and overviews that GDAL kept beside it.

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
            _as_netcdf(result).to_netcdf(scratch, engine="h5netcdf")
        elif suffix in (".tif", ".tiff"):
            _write_geotiff(result, scratch)
        elif suffix in geoeas.SUFFIXES:
            geoeas.write(result if isinstance(result, xr.Dataset) else _without_geometry(result)[0], scratch)
        else:
            table = _as_rows(result) if isinstance(result, xr.Dataset) else pd.DataFrame(result).copy()
            for name in table.select_dtypes(exclude="number"):
                table[name] = table[name].map(_inert)
            table.rename(columns=_inert).to_csv(scratch, index=False)
