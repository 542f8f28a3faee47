"""The cells of `aggregate`, split into one group for each time and for each value of a column.

A "footprint" is the patch of ground that a cell covers. Several rows, such as those of different years, can share one.
"""

from collections.abc import Hashable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.messages import listing
from jaxgeo.core.neighbours.ordering import distinct
from jaxgeo.data.columns import as_numbers, is_missing, require, rows
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial import cell_areas, globe
from jaxgeo.data.spatial.cell_areas import Footprints
from jaxgeo.data.spatial.locations import as_sites
from jaxgeo.data.spatial.rasters import Raster
from jaxgeo.data.times import time_axis
from jaxgeo.prediction.locations import layers_for


class CellGroup(NamedTuple):
    """The cells of one group, such as one time or one value of the column `by`."""

    cells: pd.DataFrame | Raster
    places: np.ndarray  # the number of each row's footprint, or −1 if the row has no position
    times: int = 1  # the number of distinct times that the group pools

    def within(self, wanted: np.ndarray) -> "CellGroup":
        """The group without the cells whose footprints are not `wanted`, so that their covariates need not be valid."""
        if not isinstance(self.cells, Raster):
            kept = wanted[self.places] | (self.places < 0)
            return CellGroup(self.cells[kept], self.places[kept], self.times)
        cells = self.cells.cells
        space = self.cells.sizes()
        inside = cells["inside"].variable & xr.Variable(tuple(space), wanted.reshape(tuple(space.values())))
        return self._replace(cells=self.cells.part(cells.assign_coords(inside=inside)))


class Key(NamedTuple):
    """A variable by which the cells are grouped: the time, or the column `by`."""

    labels: xr.Variable  # the distinct values, along a dimension of the result
    codes: xr.Variable  # the number of each cell's value, along the cells' own dimensions; −1 where it has none

    @classmethod
    def of(cls, name: Hashable, values: xr.Variable, attrs: dict | None = None, sort: bool = True) -> "Key":
        codes, labels = pd.factorize(values.values.ravel(), sort=sort)
        return cls(xr.Variable(name, labels, attrs), xr.Variable(values.dims, codes.reshape(values.shape)))

    def follows(self, other: "Key") -> bool:
        """Whether the other key determines this one, as a date determines its year."""
        if not set(self.codes.dims) <= set(other.codes.dims):
            return False
        own = self.codes.set_dims(other.codes.sizes).values.ravel()
        theirs = other.codes.values.ravel()
        return bool((pd.Series(own).groupby(theirs).nunique() == 1).all())


def _table_footprints(table: pd.DataFrame, sample: Sample) -> tuple[Footprints, np.ndarray]:
    """The footprints of a table's distinct cells, and the number of each row's, which is −1 if it has no position."""
    sites = as_sites(table, sample.coords)[0]
    require(sample.coords, sites.columns)
    points = np.column_stack([as_numbers(sites[name]) for name in sample.coords])
    placed = np.isfinite(points).all(axis=1)
    geographic = bool(sample.coords.geographic)
    if not placed.any():
        raise ValueError(f"No row of over has numbers for {listing(sample.coords)}. Check those columns.")
    points = points[placed]
    if geographic:
        points[:, 0] = globe.unwrapped(points[:, 0]).round(10)
    first, place = distinct(points)
    places = np.full(len(table), -1)
    places[placed] = place
    return cell_areas.of_table(points[first], geographic), places


def _time_key(found: pd.DataFrame | Raster, sample: Sample) -> Key | None:
    if (clock := sample.frame.clock) is None:
        return None
    if not isinstance(found, Raster):
        values, attrs = time_axis(clock.read(found))
        return Key.of(clock.name, xr.Variable("row", values), attrs)
    times = found.cells.variables[clock.name].to_base_variable()
    if times.ndim > 1:
        raise ValueError(f"Each map of over must have one time, and {clock.name!r} varies along {listing(times.dims)}.")
    if not times.ndim:
        return Key.of(clock.name, times, {"axis": "T"})
    labels = found.cells.variables.get(times.dims[0], times).to_base_variable()
    return Key.of(times.dims[0], labels, labels.attrs, sort=False)


def _column_key(found: pd.DataFrame | Raster, by: str) -> Key:
    if isinstance(found, Raster):
        require([by], found.cells.variables, "over")
        sizes = dict(found.cells.variables[by].sizes)
        values = found.flat(by, sizes).reshape(tuple(sizes.values()))
        return Key.of(by, xr.Variable(tuple(sizes), values))
    require([by], found.columns, "over")
    if (absent := np.asarray(is_missing(found[by]))).any():
        raise ValueError(f"{by!r} is missing in {rows(found, absent)} of over. Fill it in, or leave those rows out.")
    codes, labels = pd.factorize(found[by], sort=True)
    return Key(xr.Variable(by, np.asarray(labels)), xr.Variable("row", codes))


class Grouping:
    """The groups of cells, one for each combination of the values of the `keys`. Iteration gives each `CellGroup`.

    A space–time fit has a group for each time. If the time determines `by`, as it does a year, a group pools all the
    times that have one value of `by`.
    """

    def __init__(self, found: pd.DataFrame | Raster, sample: Sample, by: str | None):
        self._found = found
        self._sample = sample
        self._time = _time_key(found, sample)
        self.keys = [] if self._time is None else [self._time]
        if self._time is not None and by is not None and by in (sample.coords.time, *self._time.labels.dims):
            self.keys = [self._time._replace(labels=xr.Variable(by, self._time.labels.values, self._time.labels.attrs))]
        elif by is not None:
            key = _column_key(found, by)
            if not key.labels.size:
                raise ValueError(f"{by!r} is missing in every cell of over. Group by another layer.")
            self.keys = [key] if self._time is None or key.follows(self._time) else [self._time, key]
        if isinstance(found, Raster):
            self.footprints = self._raster_footprints(found)
        else:
            self.footprints, self._places = _table_footprints(found, sample)

    def _raster_footprints(self, raster: Raster) -> Footprints:
        sizes = raster.sizes()
        grouped = {dim for key in self.keys for dim in key.codes.dims}
        further = [
            dim
            for dim in raster.sizes(layers_for(self._sample, found=raster))
            if dim not in sizes and dim not in grouped
        ]
        if len(sizes) != 2 or further:
            raise ValueError(
                f"over must be one map, and has the dimensions {listing([*further, *sizes])}. Select one layer of it, "
                "or name the further dimension with by=."
            )
        mesh = raster.points(sizes, self._sample.coords).reshape(*sizes.values(), 2)
        return cell_areas.of_raster(mesh, bool(self._sample.coords.geographic))

    def __len__(self) -> int:
        return int(np.prod([key.labels.size for key in self.keys]))

    def _of_table(self, table: pd.DataFrame, numbers: tuple[int, ...]) -> CellGroup:
        """The group of a table in which each key has the value with the given number."""
        kept = np.ones(len(table), bool)
        for key, number in zip(self.keys, numbers, strict=True):
            kept &= key.codes.values == number
        times = 1 if self._time is None else len(np.unique(self._time.codes.values[kept]))
        return CellGroup(table[kept], self._places[kept], times)

    def _of_raster(self, raster: Raster, numbers: tuple[int, ...]) -> CellGroup:
        """The group of a raster in which each key has the value with the given number."""
        cells = raster.cells
        space = raster.sizes()
        kept = cells.variables.get("inside", xr.Variable((), True)).astype(bool)
        for key, number in zip(self.keys, numbers, strict=True):
            kept = kept & (key.codes == number)
        picks = {dim: np.flatnonzero(kept.any(set(kept.dims) - {dim})) for dim in kept.dims if dim not in space}
        cells = cells.assign_coords(inside=kept).isel(picks)
        # A dimension that the fit does not use would otherwise have no place among the cells.
        unused = set(picks) - set(raster.sizes(layers_for(self._sample, found=raster)))
        part = raster.part(cells.assign_coords(inside=cells["inside"].variable.any(unused)))
        layers = int(np.prod([len(own) for dim, own in picks.items() if dim not in unused]))
        return CellGroup(part, np.tile(np.arange(len(self.footprints.sizes)), layers), layers)

    def __iter__(self) -> Iterator[CellGroup]:
        for numbers in product(*(range(key.labels.size) for key in self.keys)):
            if isinstance(self._found, Raster):
                yield self._of_raster(self._found, numbers)
            else:
                yield self._of_table(self._found, numbers)
