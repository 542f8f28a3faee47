"""The places to predict at: from a table or grid to arrays, and from arrays back to its shape."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.data.columns import as_table, coordinates, require
from jaxgeo.data.sample import Sample


def _flatten(grid: xr.Dataset, sample: Sample, covariates: list[str]) -> tuple[pd.DataFrame, xr.DataArray]:
    """The cells that can be predicted as a table, and a mask that says which they are."""
    names = list(dict.fromkeys([*reversed(sample.coords), *covariates]))
    require(names, grid.variables, "The grid")
    dims = list(dict.fromkeys(dim for name in names for dim in grid[name].dims))
    sizes = {dim: grid.sizes[dim] for dim in dims}

    def cells(name: str) -> np.ndarray:
        return grid.variables[name].set_dims(sizes).transpose(*dims).values.ravel()

    table = pd.DataFrame({name: cells(name) for name in names})
    # In a raster, a missing covariate is how a cell is marked as lying outside the study area.
    inside = table[covariates].notna().all(axis=1).to_numpy()
    if "inside" in grid.variables:
        inside = inside & cells("inside").astype(bool)
    if not inside.any():
        raise ValueError("No cell of the grid can be predicted: each is outside the boundary or lacks a covariate.")
    labels = {name: value.variable for name, value in grid.coords.items() if set(value.dims) <= set(dims)}
    labels |= {name: grid.variables[name] for name in sample.coords}
    labels.pop("inside", None)
    return table[inside], xr.DataArray(inside.reshape(tuple(sizes.values())), labels, dims)


@dataclass(frozen=True, eq=False)
class Target:
    sites: np.ndarray  # (c, d), measured from the sample's origin
    design: np.ndarray  # (c, p)
    layout: xr.DataArray  # the shape and labels of the result; true where there is a site
    responses: list[str]

    @classmethod
    def of(cls, new: Any, sample: Sample, trend: bool = True) -> "Target":
        """Without `trend` no covariates are needed, and the design is zero."""
        layout = None
        if isinstance(new, xr.DataArray):
            new = new.to_dataset(name=new.name or "values")
        if isinstance(new, xr.Dataset):
            new, layout = _flatten(new, sample, sample.covariates if trend else [])
        table = as_table(new)
        sites = coordinates(table, sample.coords)
        if layout is None:
            labels: dict[str, Any] = {name: ("site", sites[:, i]) for i, name in enumerate(sample.coords)}
            if not isinstance(table.index, pd.MultiIndex):
                labels["site"] = table.index.to_numpy()
            layout = xr.DataArray(np.ones(len(table), bool), labels, "site")
        if trend:
            design = np.column_stack([formula.design(table) for formula in sample.formulas])
        else:
            design = np.zeros((len(table), sample.design.shape[1]))
        return cls(sites - sample.origin, design, layout, sample.responses)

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
