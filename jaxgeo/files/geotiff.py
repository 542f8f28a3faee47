"""Results as GeoTIFF files."""

import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.problems import optional
from jaxgeo.data.frames import Coords
from jaxgeo.data.packing import decoded
from jaxgeo.data.rasters import Raster
from jaxgeo.data.times import in_words


def _bands(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """Each map by its variable's name, and its labels along any further dimensions."""
    bands = {}
    for name, array in result.items():
        for index in np.ndindex(array.shape[:-2]):
            labels = [array[dim].values[place] for dim, place in zip(array.dims, index, strict=False)]
            bands[" ".join(map(in_words, [name, *labels]))] = array[index]
    return bands


def write(result: xr.Dataset | pd.DataFrame, path: Path) -> None:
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
    # GDAL only prints a failure to write, so it writes to memory. A CRS that GeoTIFF cannot hold goes to a sidecar.
    folder = str(uuid.uuid4())
    with (
        rasterio.MemoryFile(dirname=folder, filename="map.tif") as image,
        rasterio.MemoryFile(dirname=folder, filename="map.tif.aux.xml") as sidecar,
    ):
        with rasterio.open(image.name, "w", "GTiff", len(x), len(y), len(bands), crs, place, "float64", np.nan) as file:
            for number, (name, band) in enumerate(bands.items(), start=1):
                file.write(decoded(band).astype(float), number)
                file.set_band_description(number, name)
        path.write_bytes(image.getbuffer())
        if sidecar.exists() and len(sidecar):
            Path(f"{path}.aux.xml").write_bytes(sidecar.getbuffer())
