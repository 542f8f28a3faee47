"""Results to files that other programs open."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.problems import check_choice, optional
from jaxgeo.data import geoeas
from jaxgeo.data.replacing import PathLike, atomic


def _as_rows(result: xr.Dataset) -> pd.DataFrame:
    result = result.drop_vars("spatial_ref", errors="ignore")
    table = result.to_dataframe(next(iter(result.values())).dims).reset_index()
    values = list(result.data_vars)
    labels = [name for name in table if name not in values and name != "site"]
    axes = [name for name in labels if name in result.dims and table[name].dtype.kind == "f"]
    return table[[name for name in labels if name not in axes] + axes[::-1] + values]


def _inert(text: object) -> object:
    """Text that a spreadsheet would run as a formula, behind the apostrophe that makes it text."""
    return f"'{text}" if isinstance(text, str) and text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def conventional(result: xr.Dataset) -> xr.Dataset:
    """A copy that follows the CF conventions when it is written."""
    result = result.copy().assign_attrs(Conventions="CF-1.8")
    for name, variable in result.variables.items():
        if name in result.coords:
            variable.encoding["_FillValue"] = None
        elif "spatial_ref" in result.coords:
            variable.encoding["grid_mapping"] = "spatial_ref"
    return result


def _write_geotiff(result: xr.Dataset | pd.DataFrame, path: Path) -> None:
    """A band for each variable and response, with north at the top."""
    rasterio = optional("rasterio", "geo")
    axes = {result[dim].attrs.get("axis"): dim for dim in result.dims} if isinstance(result, xr.Dataset) else {}
    if not {"X", "Y"} <= axes.keys() or min(result[axes[axis]].size for axis in "XY") < 2:
        raise ValueError("A GeoTIFF holds a prediction on a grid of at least 2 × 2 cells. Write others as .csv or .nc.")
    result = result.sortby(axes["X"]).sortby(axes["Y"], ascending=False).transpose(..., axes["Y"], axes["X"])
    x, y = (result[axes[axis]].to_numpy().astype(float) for axis in "XY")
    dx, dy = ((axis[-1] - axis[0]) / (len(axis) - 1) for axis in (x, y))
    if not (np.allclose(np.diff(x), dx, rtol=1e-2) and np.allclose(np.diff(y), dy, rtol=1e-2)):
        raise ValueError("A GeoTIFF needs evenly spaced cells. Write this grid as .nc.")
    bands = {
        " ".join(map(str, [name, *(array[d].values[i] for d, i in zip(array.dims, index, strict=False))])): array[index]
        for name, array in result.items()
        for index in np.ndindex(array.shape[:-2])
    }
    place = rasterio.Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2)
    crs = result["spatial_ref"].attrs.get("crs_wkt") if "spatial_ref" in result.coords else None
    with rasterio.open(path, "w", "GTiff", len(x), len(y), len(bands), crs, place, "float64", np.nan) as file:
        for number, (name, band) in enumerate(bands.items(), start=1):
            file.write(band.to_numpy(), number)
            file.set_band_description(number, name)


def write(result: Any, path: PathLike) -> None:
    """Write a result, a table or a figure, whole or not at all, in the format that the file's name ends in.

    The formats are CF NetCDF (.nc), GeoTIFF (.tif), CSV (.csv) and Geo-EAS (.dat, .out, .gslib).
    """
    suffix = Path(path).suffix.lower()
    if hasattr(result, "savefig"):
        check_choice("file ending", suffix, (".png", ".pdf", ".svg"))
        with atomic(path) as scratch:
            return result.savefig(scratch, dpi=150)
    check_choice("file ending", suffix, (".nc", ".tif", ".tiff", ".csv", *geoeas.SUFFIXES))
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value")
    with atomic(path) as scratch:
        if suffix == ".nc":
            dataset = result if isinstance(result, xr.Dataset) else result.reset_index(drop=True).to_xarray()
            conventional(dataset).to_netcdf(scratch, engine="h5netcdf")
        elif suffix in (".tif", ".tiff"):
            _write_geotiff(result, scratch)
        elif suffix in geoeas.SUFFIXES:
            geoeas.write(result, scratch)
        else:
            table = _as_rows(result) if isinstance(result, xr.Dataset) else result.copy()
            for name in table.select_dtypes(exclude="number"):
                table[name] = table[name].map(_inert)
            table.rename(columns=_inert).to_csv(scratch, index=False)
