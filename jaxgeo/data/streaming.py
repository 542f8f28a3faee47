"""Predicting on grids that do not fit in memory: lazily through dask, or slab by slab into a file."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from jaxgeo.core.mapping import double_precision
from jaxgeo.data.replacing import PathLike, atomic
from jaxgeo.data.sample import Sample
from jaxgeo.data.target import NothingInside, Target, as_grid, grid_sizes
from jaxgeo.data.writing import conventional

SLAB = 500_000  # cells
Compute = Callable[[Target], xr.Dataset]


def _blockwise(
    compute: Compute, sample: Sample, responses: list[str] | None = None
) -> Callable[[xr.Dataset], xr.Dataset]:
    """`compute` for a part of a grid, which may lie wholly outside the study area."""
    probe = compute(Target.of(sample.table.iloc[:1], sample, responses=responses))

    @double_precision()
    def block(part: xr.Dataset) -> xr.Dataset:
        try:
            return compute(Target.of(part, sample, responses=responses))
        except NothingInside as outside:
            return outside.target.dataset(
                {str(name): np.empty((0, len(outside.target.responses))) for name in probe}, **probe.attrs
            )

    return block


def _corner(grid: xr.Dataset, sizes: dict[Any, int]) -> xr.Dataset:
    """One cell that stands for the grid's form. It is marked as outside, so nothing is read or predicted."""
    corner = grid.isel(dict.fromkeys(sizes, slice(1)))
    blank = {name: (x.dims, np.zeros(x.shape, x.dtype)) for name, x in corner.data_vars.items()}
    return corner.assign(blank).assign_coords(inside=False)


def _labels(grid: xr.Dataset, form: xr.Dataset) -> dict[Any, Any]:
    return {
        name: xr.Variable(x.dims, grid[name].data, x.attrs) if x.ndim and name in grid.variables else x.variable
        for name, x in form.coords.items()
    }


def lazily_or_now(compute: Compute, sample: Sample, new: Any, responses: list[str] | None = None) -> xr.Dataset:
    """The result at `new`. If that is a grid backed by dask, it is computed on demand, chunk by chunk."""
    if (grid := as_grid(new)) is None or not any(x.chunks for x in grid.variables.values()):
        return compute(Target.of(new, sample, responses=responses))
    import dask.array

    grid, block = grid.unify_chunks(), _blockwise(compute, sample, responses)
    grid = grid.chunk({dim: -1 for dim in grid.dims if dim not in grid.chunks})
    form = block(_corner(grid, grid_sizes(grid, sample)))
    template = xr.Dataset(coords=_labels(grid, form), attrs=form.attrs)
    for name, x in form.items():
        chunks = [grid.chunks.get(dim, (size,)) for dim, size in x.sizes.items()]
        template[name] = (x.dims, dask.array.empty([sum(c) for c in chunks], chunks=tuple(chunks)), x.attrs)
    return xr.map_blocks(block, grid, template=template)


def stream(compute: Compute, sample: Sample, grid: xr.Dataset, path: PathLike, progress: bool) -> None:
    import h5netcdf

    sizes, block = grid_sizes(grid, sample), _blockwise(compute, sample)
    first, *others = sizes
    step, form = max(SLAB // math.prod(sizes[dim] for dim in others), 1), conventional(block(_corner(grid, sizes)))
    with atomic(path) as scratch:
        xr.Dataset(coords=_labels(grid, form), attrs=form.attrs).to_netcdf(scratch, engine="h5netcdf")
        with h5netcdf.File(scratch, "a") as file:
            file.dimensions.update({dim: size for dim, size in sizes.items() if dim not in file.dimensions})
            for name, x in form.items():
                mapping = {"grid_mapping": "spatial_ref"} if "spatial_ref" in form.coords else {}
                file.create_variable(name, x.dims, float, fillvalue=np.nan).attrs.update(x.attrs | mapping)
            for start in tqdm(range(0, sizes[first], step), disable=not progress, leave=False):
                slab = slice(start, min(start + step, sizes[first]))
                for name, x in block(grid.isel({first: slab}).compute()).items():
                    file[name][tuple(slab if dim == first else slice(None) for dim in x.dims)] = x.values
