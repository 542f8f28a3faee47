"""Results to files that other programs open."""

from pathlib import Path

import pandas as pd
import xarray as xr

from jaxgeo.core.problems import check_choice
from jaxgeo.data.storage import PathLike, atomic


def _as_rows(result: xr.Dataset) -> pd.DataFrame:
    table = result.to_dataframe(next(iter(result.values())).dims).reset_index()
    values = list(result.data_vars)
    labels = [name for name in table if name not in values and name != "site"]
    axes = [name for name in labels if name in result.dims and table[name].dtype.kind == "f"]
    return table[[name for name in labels if name not in axes] + axes[::-1] + values]


def _inert(text: object) -> object:
    """Text that a spreadsheet would run as a formula, behind the apostrophe that makes it text."""
    return f"'{text}" if isinstance(text, str) and text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def write(result: xr.Dataset | xr.DataArray | pd.DataFrame, path: PathLike) -> None:
    """Write a result or a table as NetCDF (.nc) or CSV (.csv), whole or not at all."""
    suffix = Path(path).suffix.lower()
    check_choice("file ending", suffix, (".nc", ".csv"))
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value")
    with atomic(path) as scratch:
        if suffix == ".nc":
            dataset = result if isinstance(result, xr.Dataset) else result.reset_index(drop=True).to_xarray()
            dataset.to_netcdf(scratch, engine="h5netcdf")
        else:
            table = _as_rows(result) if isinstance(result, xr.Dataset) else result.copy()
            for name in table.select_dtypes(exclude="number"):
                table[name] = table[name].map(_inert)
            table.rename(columns=_inert).to_csv(scratch, index=False)
