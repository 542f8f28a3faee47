"""Readers of raster files: GeoTIFF, ESRI ASCII and NetCDF."""

import shutil
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.messages import optional, warn
from jaxgeo.files.gis import damage_error, driver, first_bytes
from jaxgeo.files.hdf5 import check_structure
from jaxgeo.files.tables.decoding import LARGEST_FILE, decode, marked_encoding, read_bytes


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
    classic = first_bytes(path).startswith(b"CDF")
    try:
        if not classic and path.stat().st_size <= LARGEST_FILE:
            check_structure(path)
        cells = xr.open_dataset(path, engine="scipy" if classic else "h5netcdf", decode_times=False)
    except (OSError, ValueError, KeyError, IndexError, RuntimeError) as error:
        raise damage_error(path, error) from None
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
        raise damage_error(named, error) from None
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
    if not marked_encoding(first_bytes(path)):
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
