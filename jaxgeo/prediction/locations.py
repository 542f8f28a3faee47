"""Prediction locations: from a table or grid to arrays, and from arrays of results back to the same shape."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxgeo.core.messages import listing, warn
from jaxgeo.data import coincident
from jaxgeo.data.checks import suspect_values
from jaxgeo.data.checks.distances import check_near, check_times_near
from jaxgeo.data.columns import as_numbers, is_missing, lacking, numbers, require, rows
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial import reference_systems
from jaxgeo.data.spatial.coordinates import Coords, georeference
from jaxgeo.data.spatial.locations import Places, as_sites, own_points
from jaxgeo.data.spatial.rasters import THINNED_SIDE, Raster, check_map_memory
from jaxgeo.data.times import time_axis
from jaxgeo.files.opening import opened


class NothingInside(ValueError):
    """The error for a grid with no cell that can be predicted. Its `target` has the layout for a result of NaN."""

    def __init__(self, target: "PredictionLocations"):
        super().__init__("No cell of the grid can be predicted: each is outside the boundary or lacks a covariate.")
        self.target = target


def open_locations(new: Places, sample: Sample, further: Sequence[str] = ()) -> pd.DataFrame | Raster:
    """Open the prediction locations, with the columns that the fit needs and any `further` ones.

    A grid is compared with the sites here, as a whole, before it is cut into parts.
    """
    needs = [*layers_for(sample), *further]
    found = opened(new, sample.coords, needs)
    if isinstance(found, Raster):
        found = found.timed(sample.frame.clock) if sample.frame.clock else found
        points = found.spanning(sample.coords)
        thinned = max(found.sizes().values(), default=1) > THINNED_SIDE
        check_near(points, sample.outermost, sample.coords, gaps=THINNED_SIDE - 1 if thinned else None)
    return found


def layers_for(sample: Sample, trend: bool = True, found: pd.DataFrame | Raster | None = None) -> list[str]:
    """The names of the layers or columns that prediction locations must hold, apart from their spatial coordinates.

    Columns that only group effects read are optional, and are listed only if the locations that were `found` hold them.
    Without `trend`, the only covariates are those on which the main field's covariance depends.
    """
    absent = sample.optional
    if found is not None:
        absent = absent - set(found.cells.variables if isinstance(found, Raster) else found.columns)
    of_field = [name for own in sample.random.modifiers for name in own.term.covariates]
    names = dict.fromkeys([*sample.coords.with_time, *(sample.covariates if trend else of_field), *sample.carried])
    return [name for name in names if name not in sample.coords and (name not in absent or name in sample.carried)]


def _cells(grid: Raster, sample: Sample, trend: bool) -> tuple[pd.DataFrame, xr.DataArray]:
    """A table with a row for every cell of a grid, and a mask in the grid's shape of those that can be predicted."""
    sizes = grid.sizes(layers := layers_for(sample, trend, grid))
    check_map_memory(math.prod(sizes.values()), "Write it with fit.predict_to(path, grid).")
    table = grid.table(sample.coords, layers)
    # In a raster, a missing covariate is how a cell is marked as lying outside the study area.
    inside = ~lacking(table, layers)
    if "inside" in grid.cells.variables:
        inside &= grid.flat("inside", sizes).astype(bool)
    if (nowhere := inside & lacking(table, sample.coords)).any():
        warn(f"{nowhere.sum():,} cells have no position in the sites' system of coordinates, and are NaN.")
    layout = xr.DataArray((inside & ~nowhere).reshape(tuple(sizes.values())), grid.labels(sizes), list(sizes))
    return table, layout


def _plain(dims: tuple, values: np.ndarray, **attrs: str) -> xr.Variable:
    """Build a Variable without checking its values, since xarray would import dask to check them."""
    return xr.Variable(dims, values, attrs, fastpath=True)


def _site_labels(found: pd.DataFrame, table: pd.DataFrame, coords: Coords) -> xr.DataArray:
    """A mask of all the rows, labelled with the table's index and coordinates.

    Points in another CRS than the fit's are labelled with their own coordinates, as x and y.
    """
    labels: dict = {name: _plain(("site",), as_numbers(table[name])) for name in coords}
    if not isinstance(table.index, pd.MultiIndex):
        labels["site"] = pd.Index(table.index.to_numpy())
    if (own := own_points(found, coords)) is not None and own[1] and len(coords) > 1:
        if reference_systems.differ(own[1], coords.system):
            coords = Coords.of(("x", "y", *coords[2:]))
            labels |= {"x": ("site", own[0][:, 0]), "y": ("site", own[0][:, 1])}
        coords = coords if coords.system else coords.within(own[1])
    return georeference(xr.DataArray(_plain(("site",), np.ones(len(table), bool)), labels), coords)


def _rows(found: pd.DataFrame, sample: Sample, trend: bool) -> tuple[pd.DataFrame, xr.DataArray]:
    """A table of locations in the fit's coordinates, and a mask of the rows that can be predicted.

    Incomplete rows are masked only if the fit was told to drop such rows too.
    """
    needed = [*sample.coords, *layers_for(sample, trend, found)]
    table = as_sites(found, sample.coords, needed[len(sample.coords) :])[0]
    require(needed, table.columns)
    layout = _site_labels(found, table, sample.coords)
    if sample.missing == "drop" and (gaps := lacking(table, needed)).any():
        causes = listing(name for name in needed if is_missing(table[name]).any())
        if gaps.all():
            raise ValueError(f"No place can be predicted: each lacks one of {causes}. Fill them in.")
        warn(f"{gaps.sum():,} of {len(gaps):,} places lack {causes}, and are NaN: {rows(table, gaps)}.")
        layout = layout.copy(data=~gaps)
    points = np.column_stack([as_numbers(table[name]) for name in sample.coords])
    check_near(points, sample.outermost, sample.coords)
    if clock := sample.frame.clock:
        known = ~is_missing(table[clock.name]) | (sample.missing != "drop")
        values, attrs = time_axis(clock.read(table[known]))
        values = pd.Series(values, np.flatnonzero(known)).reindex(range(len(table))).to_numpy()
        layout = layout.assign_coords({clock.name: ("site", values, attrs)})
    return table, layout


def _design(table: pd.DataFrame, sample: Sample) -> np.ndarray:
    """The design matrix at the locations, after a check of their covariates against those of the data."""
    suspect_values.check_new_values(
        table, sample.table, [name for name in layers_for(sample, found=table) if name in sample.table]
    )
    return sample.design_at(table)


def _given_responses(found: pd.DataFrame | Raster, sample: Sample, layout: xr.DataArray) -> np.ndarray:
    """An (m, c) array that says whether each location that can be predicted holds a value of each response."""
    inside = layout.values.ravel()
    sizes = dict(layout.sizes)

    def holds(name: str) -> np.ndarray:
        if not isinstance(found, Raster):
            return ~np.asarray(is_missing(found[name]))[inside] if name in found.columns else ~inside[inside]
        if name not in found.cells.variables or not set(found.cells.variables[name].dims) <= sizes.keys():
            return ~inside[inside]
        return ~pd.isna(found.flat(name, sizes)[inside])

    return np.array([np.all(list(map(holds, own.parsed.response_columns)), axis=0) for own in sample.formulas])


def _check_secondaries(given: np.ndarray, sites: np.ndarray, sample: Sample) -> None:
    """Warn if the locations hold values of a secondary response, which a prediction would ignore.

    A value counts only where another response is missing, and not if the fit has those values already. The response
    with the fewest data is never secondary, since locations hold it only in order to be scored.
    """
    counts = np.array([len(own) for own in sample.by_response])
    for own, known in zip(sample.by_response, given & ~given.all(axis=0), strict=True):
        if (counts <= len(own)).sum() == 1:
            continue
        columns = [name for name in own.formulas[0].parsed.response_columns if name not in sample.covariates]
        some = sites[known][:: 1 + known.sum() // 1000]
        if columns and len(some) and (coincident.any_row_at(own, some) < 0).mean() > 0.5:
            warn(
                f"The places hold values of {listing(columns)}, which a prediction does not use. To have them inform "
                "the other responses, add those rows to the data of the fit, with NaN for what they lack."
            )


def _amounts(table: pd.DataFrame, sample: Sample) -> np.ndarray | None:
    """The trials, exposures or weights that the locations hold, or None if the sample asks for none."""
    if not sample.carried:
        return None
    for name in sample.carried:
        if (negative := numbers(table, name) < 0).any():
            raise ValueError(f"{name!r} is negative in {rows(table, negative)}. Set it to zero, or to NaN.")
    return (
        sample.counting.sizes(table) if sample.counting and sample.counts_wanted else numbers(table, sample.carried[0])
    )


@dataclass(frozen=True, eq=False)
class PredictionLocations:
    """The c locations that can be predicted, as arrays, with the layout by which their results are labelled."""

    sites: np.ndarray  # (c, d) coordinates, in the same form as `Sample.sites`
    design: np.ndarray  # (c, p)
    layout: xr.DataArray  # the shape and labels of the result; true at the c locations
    responses: list[str]
    amounts: np.ndarray | None = None  # (c,) trials, exposures or weights; or (c, m), for several responses
    offset: np.ndarray | None = None  # (c, m), if a formula has one

    @classmethod
    def of(
        cls, new: Places, sample: Sample, trend: bool = True, responses: list[str] | None = None
    ) -> "PredictionLocations":
        """Open and check the prediction locations `new`.

        Without `trend`, the trend's covariates are not needed, and the design is zero. `responses` renames the results.
        """
        return cls.at(open_locations(new, sample), sample, trend, responses)

    @classmethod
    def at(
        cls, found: pd.DataFrame | Raster, sample: Sample, trend: bool = True, responses: list[str] | None = None
    ) -> "PredictionLocations":
        """Do the same as `of`, for a table or grid that `open_locations` has opened already, or for a part of one."""
        responses = responses or sample.responses
        table, layout = _cells(found, sample, trend) if isinstance(found, Raster) else _rows(found, sample, trend)
        inside = layout.values.ravel()
        if not inside.any():
            raise NothingInside(cls(sample.sites[:0], sample.design[:0], layout, responses))
        table = sample.frame.timed(table if inside.all() else table[inside])
        sites = sample.sites_at(table, with_terms=trend)
        if sample.times:
            check_times_near(sites[:, -1], sample.times[1], sample.times[0], str(sample.coords.time))
        if trend and len(sample.formulas) > 1:
            _check_secondaries(_given_responses(found, sample, layout), sites, sample)
        design = _design(table, sample) if trend else np.zeros((len(table), sample.design.shape[1]))
        return cls(
            sites, design, layout, responses, _amounts(table, sample), sample.offset_at(table) if trend else None
        )

    def with_offset(self, values: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Add any offset of the formulas to (..., c, m) values, which are at all the locations or at some `rows`."""
        return values if self.offset is None else values + self.offset[rows]

    def _variable(self, values: np.ndarray, extra: Sequence[str] = ()) -> xr.Variable:
        """Put (c, m, ...) values into the layout's shape, with NaN wherever there is no prediction."""
        inside = self.layout.values.ravel()
        if not inside.all():
            known = values
            values = np.full((inside.size, *known.shape[1:]), np.nan)
            values[inside] = known
        dims = (*self.layout.dims, *extra)
        values = np.moveaxis(values, 1, 0)
        values = values.reshape(len(values), *self.layout.shape, *values.shape[2:])
        if len(self.responses) > 1:
            return _plain(("response", *dims), values)
        return _plain(dims, values[0], response=self.responses[0])

    def _labels(self, **extra: ArrayLike) -> xr.Coordinates:
        named = ({"response": self.responses} if len(self.responses) > 1 else {}) | extra
        return self.layout.coords.assign(named) if named else self.layout.coords

    def array(self, values: np.ndarray, **extra: ArrayLike) -> xr.DataArray:
        """Label (c, m, ...) values; `extra` names and labels the axes after the response."""
        return xr.DataArray(self._variable(values, list(extra)), self._labels(**extra))

    def realisations(self, values: np.ndarray) -> xr.DataArray:
        """Label (draws, c, m) simulated values."""
        labelled = self.array(np.moveaxis(values, 0, -1), draw=np.arange(len(values)))
        return labelled.transpose("draw", ...).rename("simulation")

    def by_group(self, columns: Mapping[str, np.ndarray], keys: pd.Index, **attrs: object) -> xr.Dataset:
        """Label (G, c) results of one response, with the groups along a first dimension."""
        name = str(keys.name)
        variables = {key: self._variable(x.T[:, None], [name]) for key, x in in_order(columns).items()}
        return xr.Dataset(variables, self._labels(**{name: keys}), attrs).transpose(name, ...)

    def dataset(self, columns: Mapping[str, np.ndarray], **attrs: object) -> xr.Dataset:
        """Label (c, m) results."""
        variables = {name: self._variable(values) for name, values in in_order(columns).items()}
        return xr.Dataset(variables, self._labels(), attrs)


def in_order(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The results in their usual order, which JAX loses because it sorts dictionaries."""
    usual = ("prediction", "median", "sd", "uncertainty", "lower", "upper")
    return {name: columns[name] for name in (*usual, *columns) if name in columns}
