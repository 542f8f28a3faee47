"""The writer of results as GeoTIFF files."""

import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.messages import optional
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.data.spatial.raster_values import decoded
from jaxgeo.data.spatial.rasters import Raster
from jaxgeo.data.times import in_words

_NO_GRID = "A GeoTIFF holds values on a grid of at least 2 × 2 cells, with straight axes. Write others as .csv or .nc."


def _bands(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """The two-dimensional maps of a result, each named by its variable and its labels along any further dimensions."""
    bands = {}
    for name, array in result.items():
        for index in np.ndindex(array.shape[:-2]):
            labels = [in_words(array[dim].values[i], array[dim]) for dim, i in zip(array.dims, index, strict=False)]
            bands[" ".join([str(name), *labels])] = array[index]
    return bands


def _placed(raster: Raster) -> tuple[xr.Dataset, np.ndarray]:
    """The layers with rows and columns last, and the matrix that takes [column, row, 1] to a cell's centre."""
    east, north = raster.axes
    layers = raster.cells[raster.layers]
    if raster.layers and (affine := raster.affine) is not None:
        return layers.transpose(..., *raster.cells[east].dims), affine
    if min(raster.cells.sizes.get(axis, 0) for axis in raster.axes) < 2 or not raster.layers:
        raise ValueError(_NO_GRID)
    layers = layers.sortby(east).sortby(north, ascending=False).transpose(..., north, east)
    x, y = (layers[axis].to_numpy().astype(float) for axis in raster.axes)
    dx, dy = ((axis[-1] - axis[0]) / (len(axis) - 1) for axis in (x, y))
    if not (np.allclose(np.diff(x), dx, rtol=1e-2) and np.allclose(np.diff(y), dy, rtol=1e-2)):
        raise ValueError("A GeoTIFF needs evenly spaced cells. Write this grid as .nc.")
    return layers, np.array([[dx, 0], [0, dy], [x[0], y[0]]])


def write(result: xr.Dataset | pd.DataFrame, path: Path) -> None:
    """Write a gridded result with a band for each map in it. North is at the top, unless the grid is rotated."""
    rasterio = optional("rasterio", "geo")
    if not isinstance(result, xr.Dataset) or len(result.sizes) < 2:
        raise ValueError(_NO_GRID)
    raster = Raster.of(result, Coords.of(("x", "y")))
    layers, affine = _placed(raster)
    bands = _bands(layers)
    height, width = next(iter(bands.values())).shape
    corner = affine[2] - affine[:2].sum(axis=0) / 2
    place = rasterio.Affine(*raster.unit * np.vstack([affine[:2], corner]).T.ravel())
    crs = raster.axes.system
    # GDAL prints a failure to write and raises nothing, so it writes to memory and Python writes the file. A CRS that
    # GeoTIFF cannot hold goes into a sidecar file.
    folder = str(uuid.uuid4())
    with (
        rasterio.MemoryFile(dirname=folder, filename="map.tif") as image,
        rasterio.MemoryFile(dirname=folder, filename="map.tif.aux.xml") as sidecar,
    ):
        with rasterio.open(image.name, "w", "GTiff", width, height, len(bands), crs, place, "float64", np.nan) as file:
            for number, (name, band) in enumerate(bands.items(), start=1):
                file.write(decoded(band).astype(float), number)
                file.set_band_description(number, name)
        path.write_bytes(image.getbuffer())
        if sidecar.exists() and len(sidecar):
            Path(f"{path}.aux.xml").write_bytes(sidecar.getbuffer())
