"""The places to predict at: from a table or grid to arrays, and from arrays back to its shape."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.mapping import memory
from jaxgeo.core.problems import optional
from jaxgeo.data.columns import coordinates, require
from jaxgeo.data.frames import Coords, georeference, locate
from jaxgeo.data.sample import Sample

_BYTES_PER_CELL = 250


class NothingInside(ValueError):
    def __init__(self, target: "Target"):
        super().__init__("No cell of the grid can be predicted: each is outside the boundary or lacks a covariate.")
        self.target = target


def as_grid(new: Any) -> xr.Dataset | None:
    if isinstance(new, xr.DataArray):
        return new.to_dataset(name=new.name or "values")
    return new if isinstance(new, xr.Dataset) else None


def grid_sizes(grid: xr.Dataset, sample: Sample, trend: bool = True) -> dict[Any, int]:
    """The dimensions of a prediction on this grid, in order."""
    names = list(dict.fromkeys([*reversed(sample.coords), *(sample.covariates if trend else [])]))
    require(names, grid.variables, "The grid")
    return {dim: grid.sizes[dim] for name in names for dim in grid[name].dims}


def _system(grid: xr.Dataset, coords: Coords) -> Coords:
    """The fit's coordinates, with the grid's CRS if the fit has none."""
    wkt = grid["spatial_ref"].attrs.get("crs_wkt") if "spatial_ref" in grid.variables else None
    if wkt and coords.crs and wkt != coords.crs:
        theirs, ours = map(optional("pyproj", "geo").CRS, (wkt, coords.crs))
        if not theirs.equals(ours, ignore_axis_order=True):
            raise ValueError(f"The grid is in {theirs.name} and the sites in {ours.name}. Reproject one of them.")
    return Coords.of(coords, crs=coords.crs or wkt)


def _flatten(grid: xr.Dataset, sample: Sample, trend: bool) -> tuple[pd.DataFrame, xr.DataArray]:
    """The cells that can be predicted as a table, and a mask that says which they are."""
    sizes, covariates = grid_sizes(grid, sample, trend), sample.covariates if trend else []
    dims, names = list(sizes), dict.fromkeys([*sample.coords, *covariates])
    if _BYTES_PER_CELL * (count := math.prod(sizes.values())) > memory():
        raise ValueError(f"A map of {count:,} cells does not fit in memory. Write it with fit.predict_to(path, grid).")

    def cells(name: str) -> np.ndarray:
        return grid.variables[name].set_dims(sizes).transpose(*dims).values.ravel()

    table = pd.DataFrame({name: cells(name) for name in names})
    # In a raster, a missing covariate is how a cell is marked as lying outside the study area.
    inside = table[covariates].notna().all(axis=1).to_numpy()
    if "inside" in grid.variables:
        inside = inside & cells("inside").astype(bool)
    labels = {name: value.variable for name, value in grid.coords.items() if set(value.dims) <= set(dims)}
    labels |= {name: grid.variables[name] for name in sample.coords}
    labels.pop("inside", None)
    layout = xr.DataArray(inside.reshape(tuple(sizes.values())), labels, dims)
    return table[inside], georeference(layout, _system(grid, sample.coords))


@dataclass(frozen=True, eq=False)
class Target:
    sites: np.ndarray  # (c, d), as the sample's frame measures them
    design: np.ndarray  # (c, p)
    layout: xr.DataArray  # the shape and labels of the result; true where there is a site
    responses: list[str]

    @classmethod
    def of(cls, new: Any, sample: Sample, trend: bool = True, responses: list[str] | None = None) -> "Target":
        """Without `trend` no covariates are needed, and the design is zero. `responses` renames the results."""
        responses = responses or sample.responses
        if (grid := as_grid(new)) is not None:
            table, layout = _flatten(grid, sample, trend)
            if table.empty:
                raise NothingInside(cls(sample.sites[:0], sample.design[:0], layout, responses))
        else:
            table = locate(new, sample.coords)[0]
            points = coordinates(table, sample.coords)
            labels: dict[str, Any] = {name: ("site", points[:, i]) for i, name in enumerate(sample.coords)}
            if not isinstance(table.index, pd.MultiIndex):
                labels["site"] = table.index.to_numpy()
            layout = georeference(xr.DataArray(np.ones(len(table), bool), labels, "site"), sample.coords)
        if trend:
            design = np.column_stack([formula.design(table) for formula in sample.formulas])
        else:
            design = np.zeros((len(table), sample.design.shape[1]))
        return cls(sample.frame.sites(table), design, layout, responses)

    def array(self, values: np.ndarray, **extra: Any) -> xr.DataArray:
        """Label (c, m, ...) values; `extra` names and labels the axes after the response."""
        inside = self.layout.values.ravel()
        if not inside.all():
            values, known = np.full((inside.size, *values.shape[1:]), np.nan), values
            values[inside] = known
        result = xr.DataArray(
            values.reshape(*self.layout.shape, *values.shape[1:]),
            {**self.layout.coords, "response": self.responses, **extra},
            (*self.layout.dims, "response", *extra),
        )
        if len(self.responses) > 1:
            return result.transpose("response", ...)
        return result.squeeze("response", drop=True).assign_attrs(response=self.responses[0])

    def dataset(self, columns: Mapping[str, np.ndarray], **attrs: Any) -> xr.Dataset:
        """Label (c, m) results."""
        return xr.Dataset({name: self.array(values) for name, values in in_order(columns).items()}, attrs=attrs)


def in_order(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Results in their usual order, which JAX loses because it sorts dictionaries."""
    usual = ("prediction", "sd", "uncertainty", "lower", "upper")
    return {name: columns[name] for name in (*usual, *columns) if name in columns}


def check(formula: str | Sequence[str], data: Any, coords: str | Sequence[str] = ("x", "y"), new: Any = None) -> None:
    """Raise now what `fit` would raise about a table's columns, and `predict` about `new`."""
    sample = Sample.of(formula, data, coords)
    if new is not None:
        Target.of(new, sample)
