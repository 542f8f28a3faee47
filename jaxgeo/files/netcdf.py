"""The conversion of results to the form that the Climate and Forecast (CF) conventions ask of a NetCDF file."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.data.columns import as_numbers
from jaxgeo.data.spatial.coordinates import MAPPING
from jaxgeo.data.time_zones import LOCAL_ZONE, NO_ZONE, ZONE, implies_utc, zone_name, zoned

CONVENTIONS = "CF-1.9"  # the first version that allows 64-bit integers
_DESCRIPTION = {"title": "A result of jaxgeo", "history": "Written by jaxgeo"}


def _storable(variable: xr.Variable) -> xr.Variable:
    """Convert a variable to a type that NetCDF has: numbers, times in UTC, or text for any other type of pandas."""
    if variable.ndim != 1 or (isinstance(variable.dtype, np.dtype) and variable.dtype.kind != "O"):
        return variable.copy(deep=False)
    values = pd.Index(np.asarray(variable.values, dtype=object), tupleize_cols=False)
    attrs = dict(variable.attrs)
    values = values.infer_objects()
    if isinstance(values, pd.DatetimeIndex) and values.tz is not None:
        attrs[ZONE] = zone_name(values.tz)
        values = values.tz_convert(None)
    plain = values.to_numpy()
    if plain.dtype.kind == "O":
        plain = np.array(["" if absent else str(x) for x, absent in zip(plain, pd.isna(plain), strict=True)], object)
    return xr.Variable(variable.dims, plain, attrs)


def _with_zone(variable: xr.Variable) -> xr.Variable:
    """Convert times to UTC if their zone is known, and otherwise mark them as having no zone."""
    if variable.dtype.kind != "M" or implies_utc(variable):
        return variable
    attrs = {ZONE: NO_ZONE} | variable.attrs
    if LOCAL_ZONE not in attrs:
        return xr.Variable(variable.dims, variable.data, attrs, variable.encoding)
    attrs[ZONE] = attrs.pop(LOCAL_ZONE)
    times = zoned(variable.values.ravel(), variable).tz_convert(None)
    return xr.Variable(variable.dims, times.to_numpy().reshape(variable.shape), attrs)


def as_dataset(table: pd.DataFrame) -> xr.Dataset:
    """Convert a table to a dataset along a dimension `index`.

    The table's own index is kept as columns if it has names or holds times.
    """
    is_informative = any(table.index.names) or table.index.dtype.kind == "M"
    if is_informative and not set(table.index.names) & set(table.columns):
        table = table.rename_axis([name or "time" for name in table.index.names]).reset_index()
    columns = {
        str(name): ("index", as_numbers(x) if x.dtype.kind in "biuf" and x.hasnans else x.to_numpy())
        for name, x in table.items()
    }
    return xr.Dataset(columns, {"index": np.arange(len(table))} if "index" not in columns else None)


def conventional(result: xr.Dataset) -> xr.Dataset:
    """A copy of a result that follows the CF conventions when it is written."""
    axes = {result[dim].attrs.get("axis"): dim for dim in result.dims}
    result = result.transpose(..., *(axes[axis] for axis in "ZYX" if axis in axes))  # the order that GDAL expects
    variables = {}
    for name, original in result.variables.items():
        variables[name] = variable = _with_zone(_storable(original))
        response = variable.attrs.get("response")
        if name != MAPPING:
            variable.attrs = {"long_name": f"{name} of {response}" if response else str(name)} | variable.attrs
        if name in result.coords:
            variable.attrs.pop("_FillValue", None)
            variable.encoding["_FillValue"] = None
        elif MAPPING in result.coords:
            variable.attrs.pop("grid_mapping", None)
            variable.encoding["grid_mapping"] = MAPPING
    labels = {name: variables.pop(name) for name in result.coords}
    plain = xr.Dataset(variables, labels, _DESCRIPTION | result.attrs | {"Conventions": CONVENTIONS})
    return plain.rename({name: str(name).replace("/", "_") for name in plain.variables if "/" in str(name)})
