"""Grids and rasters as xarray holds them, and the conversion of their cells to the rows of a table.

A *layer* is a variable that has a value in each cell, such as a covariate. `Sizes` gives the lengths of some
dimensions, in the order in which their cells are flattened into rows.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.hardware.machine import check_memory
from jaxgeo.core.messages import listing, warn
from jaxgeo.data.columns import require
from jaxgeo.data.formulas.parsing import ParsedFormula, columns_for
from jaxgeo.data.spatial import reference_systems
from jaxgeo.data.spatial.coordinates import MAPPING, Coords, georeference
from jaxgeo.data.spatial.raster_axes import check_unrotated, declared_crs, horizontal_axes, mapping_name, unit_in_crs
from jaxgeo.data.spatial.raster_values import decoded
from jaxgeo.data.time_zones import implies_utc, marked_for, names_zone, zoned
from jaxgeo.data.times import Clock

Sizes = dict[Hashable, int]
THINNED_SIDE = 33  # the number of cells along each dimension to which `Raster.spanning` thins a grid
_ALIAS = "alias_of"  # the attribute of a variable that is only a second name for a layer
_NAMING = " A raster of one covariate needs its name: raster.rename(name), or --raster name=FILE in the shell."


def _split_bands(array: xr.DataArray) -> xr.Dataset:
    """Convert an array to a dataset, with a variable for each band if the bands have names, as a GeoTIFF's may."""
    names = array.attrs.get("long_name")
    if array.name or "band" not in array.dims or np.shape(names or "") != (array.sizes["band"],):
        if array.name or not isinstance(names, str) or names == "values":
            return array.to_dataset(name=array.name or "values")
        # An array with no name can always be referred to as "values".
        return xr.Dataset({names: array, "values": array.assign_attrs({_ALIAS: names})})
    bands = {}
    for index, name in enumerate(names):  # type: ignore[arg-type]
        own = {key: value[index] for key, value in array.attrs.items() if isinstance(value, tuple | list)}
        bands[name or f"band_{index + 1}"] = array.isel(band=index, drop=True).assign_attrs(own)
    return xr.Dataset(bands)


def _flat(variable: xr.Variable, sizes: Sizes) -> np.ndarray:
    """Decode a variable, broadcast it over the dimensions `sizes`, and flatten it."""
    ordered = np.asarray(decoded(variable)).transpose(
        [variable.dims.index(dim) for dim in sizes if dim in variable.dims]
    )
    shape = [size if dim in variable.dims else 1 for dim, size in sizes.items()]
    return np.broadcast_to(ordered.reshape(shape), tuple(sizes.values())).flatten()


@dataclass(frozen=True, eq=False)
class Raster:
    """A grid whose axes and CRS have been identified. Its values are read and decoded only when they are needed."""

    cells: xr.Dataset
    axes: Coords  # the grid's own names for its axes, in the order of the fit's coords, and their CRS
    unit: float = 1.0  # the factor that converts the horizontal axes to the unit of the CRS

    @classmethod
    def of(cls, source: xr.Dataset | xr.DataArray, coords: Coords) -> Self:
        """Identify the axes and the CRS of a grid. One that declares no CRS is taken to have that of `coords`."""
        cells = _split_bands(source) if isinstance(source, xr.DataArray) else source
        if 0 in cells.sizes.values():
            raise ValueError("The grid has no cells. If it is a selection, check the direction of its slices.")
        if cells.sizes.get("band") == 1:
            cells = cells.squeeze("band", drop=True)
        if len(coords) == 1:
            require(coords, cells.variables, "The grid")
            return cls(georeference(cells, coords), coords)
        holder = mapping_name(cells)
        mapping = {} if holder is None else cells.variables[holder].attrs
        declared = declared_crs(cells, mapping)
        names, wkt = horizontal_axes(cells, coords, declared)
        require([*(names or coords[:2]), *coords[2:]], cells.variables, "The grid")
        axes = Coords.of((*names, *coords[2:])).within(wkt) if wkt else Coords.of((*names, *coords[2:]), **vars(coords))
        check_unrotated(cells, names, mapping)
        unit = unit_in_crs(cells.variables[names[0]], mapping, wkt) if wkt and not axes.geographic else 1.0
        kept = {k: v for k, v in mapping.items() if k != "GeoTransform"} if wkt == declared else {}
        cells = georeference(cells.drop_vars([holder or MAPPING, MAPPING], errors="ignore"), axes, kept)
        return cls(cells, axes, unit)

    def part(self, cells: xr.Dataset) -> Self:
        """A raster with the same axes and CRS but other `cells`, such as a tile of this one."""
        return replace(self, cells=cells)

    @property
    def time_axis(self) -> str | None:
        """The name of the coordinate of times, if the grid has exactly one."""
        labels = self.cells.coords.items()
        found = [own for own, x in labels if own == "time" or x.attrs.get("axis") == "T" or x.dtype.kind == "M"]
        found = [own for own in found if own in self.cells.dims] or found
        return str(found[0]) if len(found) == 1 else None

    def timed(self, clock: Clock) -> Self:
        """A copy whose times are available under the clock's name, and marked with the zone that it reads them in."""
        name = clock.name if clock.name in self.cells.variables else self.time_axis
        if name is None:
            raise ValueError(
                f"A space–time fit needs a grid with one axis of times, such as {clock.name!r}. Make it with "
                "jg.grid(data, step, times=...), or give --times in the shell."
            )
        times = marked_for(self.cells.variables[name].to_base_variable(), clock.zone)
        cells = (self.cells.assign_coords if name in self.cells.coords else self.cells.assign)({name: times})
        if name == clock.name:
            return self.part(cells)
        alias = times.copy(deep=False)
        alias.attrs[_ALIAS] = name
        return self.part(cells.assign({clock.name: alias}))

    @property
    def affine(self) -> np.ndarray | None:
        """The (3, 2) matrix that takes [column, row, 1] to a cell's centre, if the grid is rotated or sheared.

        It is None if the axes are one-dimensional, or if no such matrix fits the centres.
        """
        east, north = (self.cells.variables[name] for name in self.axes[:2])
        if east.ndim != 2 or east.dims != north.dims or min(east.shape) < 2:
            return None
        centres = np.stack([east.values, north.values], axis=-1).astype(float)
        last_row, last_column = np.subtract(east.shape, 1)
        steps = np.array([(centres[0, -1] - centres[0, 0]) / last_column, (centres[-1, 0] - centres[0, 0]) / last_row])
        rows, columns = np.ogrid[: last_row + 1, : last_column + 1]
        misfit = np.abs(centres[0, 0] + columns[..., None] * steps[0] + rows[..., None] * steps[1] - centres).max()
        return np.vstack([steps, centres[0, 0]]) if misfit < 0.01 * np.linalg.svd(steps)[1][-1] else None

    @property
    def horizontal(self) -> Self:
        return replace(self, axes=self.axes.horizontal)

    def spanning(self, coords: Coords) -> np.ndarray:
        """The centres of a few cells that span the grid, as `points` gives them. They are cheap for any grid."""
        picks = {
            dim: np.unique(np.linspace(0, n - 1, THINNED_SIDE).round().astype(int)) for dim, n in self.sizes().items()
        }
        few = [self.cells.variables[name].isel(picks, missing_dims="ignore") for name in self.axes]
        return self._placed(few, {dim: len(own) for dim, own in picks.items()}, coords)

    @property
    def layers(self) -> list[str]:
        """The variables that hold a value in each cell."""
        across = {dim for name in self.axes for dim in self.cells[name].dims}
        filled = {str(name): x for name, x in self.cells.data_vars.items() if across <= set(x.dims)}
        return [name for name, x in filled.items() if name not in self.axes and _ALIAS not in x.attrs]

    def sizes(self, layers: Iterable[str] = ()) -> Sizes:
        """The dimensions that the axes and these layers span. The axes come last, as GIS programs expect."""
        require(layers, self.cells.variables, "The grid", _NAMING)
        space = dict.fromkeys(dim for name in reversed(self.axes) for dim in self.cells.variables[name].dims)
        others = dict.fromkeys(dim for name in layers for dim in self.cells.variables[name].dims if dim not in space)
        return {dim: self.cells.sizes[dim] for dim in (*others, *space)}

    def flat(self, name: str, sizes: Sizes) -> np.ndarray:
        """The decoded value of a variable in each cell, as a flat array."""
        return _flat(self.cells.variables[name], sizes)

    def points(self, sizes: Sizes, coords: Coords) -> np.ndarray:
        """The centre of each cell, converted to the CRS of `coords` if both systems are known."""
        return self._placed([self.cells.variables[name] for name in self.axes], sizes, coords)

    def _placed(self, axes: list[xr.Variable], sizes: Sizes, coords: Coords) -> np.ndarray:
        points = np.column_stack([_flat(axis, sizes) for axis in axes])
        if points.dtype.kind not in "iuf":
            raise ValueError(f"The grid's axes {listing(self.axes)} must hold numbers. Convert them.")
        points = points * np.where(np.arange(len(self.axes)) < 2, self.unit if coords.system else 1.0, 1.0)
        return reference_systems.reproject(points, self.axes.system, coords.system)

    def table(self, coords: Coords, layers: Sequence[str]) -> pd.DataFrame:
        """A table with a row for each cell, numbered as they are stored, and the columns `coords` and `layers`."""
        layers = [name for name in layers if name not in coords]
        sizes = self.sizes(layers)
        columns = dict(zip(coords, self.points(sizes, coords).T, strict=True))
        for name in layers:
            variable = self.cells.variables[name]
            columns[name] = self.flat(name, sizes)
            if names_zone(variable) or (name == coords.time and implies_utc(variable)):
                columns[name] = zoned(columns[name], variable)
        return pd.DataFrame(columns, pd.RangeIndex(math.prod(sizes.values()), name="cell"), copy=False)

    def labels(self, sizes: Sizes) -> dict[Hashable, xr.Variable]:
        """The xarray coordinates for a result on these cells."""
        names = [name for name, x in self.cells.coords.items() if set(x.dims) <= set(sizes) and name != "inside"]
        kept = dict.fromkeys([*names, *self.axes, *[MAPPING] * (MAPPING in self.cells.variables)])
        return {name: self.cells.variables[name] for name in kept}


def _further(raster: Raster, layers: Sequence[str]) -> dict[Hashable, int]:
    """The sizes of the dimensions, such as depth, that these layers have beyond those of the axes."""
    return {dim: size for dim, size in raster.sizes(layers).items() if dim not in raster.sizes()}


def _check_further(raster: Raster, layers: Sequence[str]) -> None:
    """Warn of a further dimension, such as depth, whose levels would be taken as repeats at the same sites."""
    variables = raster.cells.variables
    told_apart = {dim for name in layers if name not in raster.layers for dim in variables[name].dims}
    for dim, size in _further(raster, layers).items():
        if size > 1 and dim not in told_apart:
            warn(
                f"The raster has {size:,} levels of {dim!r}, which are taken as repeated measurements at the same "
                f"places. Select one level, or name {dim!r} as a third coordinate, as the time or in the formula."
            )


def measurements(raster: Raster, coords: Coords, needs: Sequence[str], labelled: bool = False) -> pd.DataFrame:
    """A table of the cells that hold a response. A raster's only layer is the response, whatever it is called.

    `needs` lists the column names and formulas that will be read. If `labelled`, each row also has all the layers, and
    the further coordinates of its cell, such as its depth.
    """
    known = [*coords, *raster.cells.variables]
    formulas = [ParsedFormula.of(need, known) for need in needs if "~" in str(need) and need not in known]
    responses = [name for formula in formulas for name in formula.response_columns]
    layers = [name for name in columns_for(needs, known) if name not in (*coords, *raster.axes)]
    distinct = raster.layers
    spare = not set(distinct) & {name for formula in formulas for name in formula.covariates}
    if len(distinct) == len(set(responses)) == 1 and responses[0] not in known and spare:
        raster = raster.part(raster.cells.assign({responses[0]: raster.cells[distinct[0]]}))
    layers = layers or distinct
    if formulas:
        _check_further(raster, layers)
    further = []
    if labelled:
        layers = list(dict.fromkeys([*layers, *distinct]))
        unlabelled = {dim: np.arange(size) for dim, size in _further(raster, layers).items() if dim not in known}
        raster = raster.part(raster.cells.assign_coords(unlabelled))
        further = [str(name) for name in raster.labels(raster.sizes(layers)) if name not in (MAPPING, "site", "index")]
    sizes = raster.sizes(layers)
    check_map_memory(math.prod(sizes.values()), "Coarsen it, or cut out a part.")
    table = raster.table(coords, list(dict.fromkeys([*further, *layers])))
    layers = [name for name in layers if name in distinct or name in responses]
    deciding = [name for name in responses if name in layers] or layers
    has_data = table[deciding].notna().any(axis=1) | (not layers)
    if "inside" in raster.cells.variables:
        has_data &= raster.flat("inside", sizes).astype(bool)
    if not has_data.any():
        raise ValueError("Every cell of the raster is nodata. Check the file, and its nodata value.")
    return table[has_data]


def check_map_memory(cells: int, advice: str, bytes_per_cell: int = 250) -> None:
    """Refuse a map of this many cells if it would not fit in memory."""
    check_memory(bytes_per_cell * cells, f"A map of {cells:,} cells does not fit in memory. {advice}")
