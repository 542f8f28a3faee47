"""Prediction on grids that do not fit in memory: lazily through dask, or into a file one slab of the grid at a time."""

import math
from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr

from jaxgeo.core.compilation.parallel import WithCallerSettings, double_precision
from jaxgeo.core.progress import each
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.coordinates import MAPPING
from jaxgeo.data.spatial.locations import Places
from jaxgeo.data.spatial.rasters import Raster
from jaxgeo.files import hdf5
from jaxgeo.files.atomic import PathLike, atomic
from jaxgeo.files.netcdf import conventional
from jaxgeo.prediction.locations import NothingInside, PredictionLocations, layers_for, open_locations

SLAB = 500_000  # about how many cells are predicted and written at a time
Compute = Callable[[PredictionLocations], xr.Dataset]


def _blank(target: PredictionLocations, like: xr.DataArray) -> xr.DataArray:
    """A result that is NaN everywhere in the layout of `target`, with the same further dimensions as `like`."""
    further = {str(dim): like[dim].values for dim in like.dims if dim not in ("site", "response")}
    return target.array(np.empty((0, len(target.responses), *map(len, further.values()))), **further)


def _blockwise(
    compute: Compute, sample: Sample, grid: Raster, responses: list[str] | None = None
) -> Callable[[xr.Dataset], xr.Dataset]:
    """Adapt `compute` to take a part of a grid, which may lie wholly outside the study area."""
    probe = compute(PredictionLocations.at(sample.table.iloc[:1], sample, responses=responses))
    form = grid.part(xr.Dataset())  # an empty part, so that dask's tasks do not carry the whole grid

    @double_precision()
    def block(part: xr.Dataset) -> xr.Dataset:
        try:
            return compute(PredictionLocations.at(form.part(part), sample, responses=responses))
        except NothingInside as outside:
            return xr.Dataset({name: _blank(outside.target, x) for name, x in probe.items()}, attrs=probe.attrs)

    return block


def _corner(grid: xr.Dataset, sizes: dict[Hashable, int]) -> xr.Dataset:
    """One cell of the grid, whose result shows the variables and dimensions of the whole result.

    The cell is marked as outside, so nothing is read or predicted.
    """
    corner = grid.isel(dict.fromkeys(sizes, slice(1)))
    blank = {name: (x.dims, np.zeros(x.shape, x.dtype)) for name, x in corner.data_vars.items()}
    return corner.assign(blank).assign_coords(inside=False)


def _labels(grid: xr.Dataset, form: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The coordinates of the whole result, from those of the grid and of `form`, the result for one cell."""
    return {
        name: xr.Variable(x.dims, grid[name].data, x.attrs)
        if x.ndim and name in grid.variables and grid[name].dims == x.dims
        else x.variable
        for name, x in form.coords.items()
    }


def lazily_or_now(compute: Compute, sample: Sample, new: Places, responses: list[str] | None = None) -> xr.Dataset:
    """Apply `compute` at the locations `new`. A grid backed by dask is computed on demand, chunk by chunk."""
    found = open_locations(new, sample)
    if not isinstance(found, Raster) or not any(x.chunks for x in found.cells.variables.values()):
        return compute(PredictionLocations.at(found, sample, responses=responses))
    import dask.array

    grid = found.cells.unify_chunks()
    block = _blockwise(compute, sample, found, responses)
    grid = grid.chunk({dim: grid.chunks.get(dim, -1) for dim in grid.dims})
    form = block(_corner(grid, found.sizes(layers_for(sample, found=found))))
    template = xr.Dataset(coords=_labels(grid, form), attrs=form.attrs)
    for name, x in form.items():
        chunks = [grid.chunks.get(dim, (size,)) for dim, size in x.sizes.items()]
        template[name] = (x.dims, dask.array.empty([sum(c) for c in chunks], chunks=tuple(chunks)), x.attrs)
    return xr.map_blocks(WithCallerSettings(block), grid, template=template)


def _links(form: xr.Dataset) -> dict[str, str]:
    """The attributes by which a variable names its CRS and its further coordinates."""
    further = " ".join(str(name) for name in form.coords if name not in form.dims and name != MAPPING)
    links = {"grid_mapping": MAPPING * (MAPPING in form.coords), "coordinates": further}
    return {key: names for key, names in links.items() if names}


def stream(
    compute: Compute, sample: Sample, raster: Raster, path: PathLike, progress: bool, responses: list[str]
) -> None:
    """Apply `compute` to one slab of the grid after another, and write the results to a NetCDF file."""
    import h5netcdf

    grid = raster.cells
    sizes = raster.sizes(layers_for(sample, found=raster))
    block = _blockwise(compute, sample, raster, responses)
    first, *others = sizes
    step = max(SLAB // math.prod(sizes[dim] for dim in others), 1)
    corner = block(_corner(grid, sizes))
    form = conventional(corner)
    with atomic(path) as scratch:
        hdf5.write(conventional(xr.Dataset(coords=_labels(grid, corner), attrs=form.attrs)), scratch)
        with hdf5.guarded(scratch, "r+") as disk, h5netcdf.File(disk, "r+") as file:
            file.dimensions.update({dim: size for dim, size in sizes.items() if dim not in file.dimensions})
            if "coordinates" in file.attrs:  # xarray wrote this, but each variable will list its own coordinates
                del file.attrs["coordinates"]
            for name, x in form.items():
                file.create_variable(name, x.dims, float, fillvalue=np.nan).attrs.update(x.attrs | _links(form))
            for start in each(progress, "slabs", range(0, sizes[first], step)):
                slab = slice(start, min(start + step, sizes[first]))
                for name, x in block(grid.isel({first: slab}).compute()).items():
                    dims = form[name].dims
                    file[name][tuple(slab if dim == first else slice(None) for dim in dims)] = x.transpose(*dims).values
                disk.check()
