"""The saved-fit format: one NetCDF file, with arrays as variables and their arrangement as JSON."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import xarray as xr

from jaxgeo.data.encoding import decode, encode
from jaxgeo.data.replacing import PathLike, atomic

FORMAT = 1


def write(path: PathLike, kind: str, state: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}
    contents = json.dumps(encode(state, arrays))
    file = xr.Dataset(arrays, attrs={"jaxgeo_format": FORMAT, "kind": kind, "contents": contents})
    checksums = {name: {"fletcher32": True} for name, array in file.items() if array.ndim and array.size}
    with atomic(path) as scratch:
        file.to_netcdf(scratch, engine="h5netcdf", encoding=checksums)


def save(path: PathLike, kind: str, fit: Any) -> None:
    """Write the fields of a dataclass."""
    write(path, kind, {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)})


def read(path: PathLike) -> tuple[str, dict[str, Any]]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        file = xr.load_dataset(Path(path), engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is not a saved fit, or is truncated or damaged ({error}). Save it again.") from None
    if "jaxgeo_format" not in file.attrs:
        raise ValueError(f"{path} is a NetCDF file, but not a saved fit. Maps open with xarray.open_dataset.")
    if (version := file.attrs["jaxgeo_format"]) > FORMAT:
        raise ValueError(f"{path} has format {version}, and this jaxgeo reads up to {FORMAT}. Upgrade jaxgeo.")
    try:
        return file.attrs["kind"], decode(json.loads(file.attrs["contents"]), file)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged: its contents cannot be read ({error!r}). Save it again.") from None
