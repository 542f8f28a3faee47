"""The saved-fit format: one NetCDF file, with arrays as variables and their arrangement as JSON.

Nothing is pickled, and reading builds only the classes listed here.
"""

import dataclasses
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo import covariance
from jaxgeo.data.frames import Coords
from jaxgeo.data.sample import Sample

FORMAT = 1
PathLike = str | os.PathLike[str]
_MODELS = {name: kind for name in covariance.__all__ if isinstance(kind := getattr(covariance, name), type)}
_PRIORS = {
    "Beta": ("concentration1", "concentration0"),
    "Exponential": ("rate",),
    "Uniform": ("low", "high"),
    **dict.fromkeys(("Gamma", "InverseGamma"), ("concentration", "rate")),
    **dict.fromkeys(("HalfCauchy", "HalfNormal"), ("scale",)),
    **dict.fromkeys(("LogNormal", "Normal"), ("loc", "scale")),
}


@dataclasses.dataclass(frozen=True)
class Absent:
    """In place of a user's own function or class, whose code is never saved."""

    name: str


def check_folder(path: PathLike) -> Path:
    file = Path(path)
    if not file.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {file}: the folder {file.parent} does not exist. Create it first.")
    return file


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A scratch path that replaces `path` once it is written whole, and is removed otherwise."""
    final = check_folder(path)
    scratch = final.with_name(f".{uuid.uuid4().hex[:8]}.{final.name}")
    try:
        yield scratch
        os.replace(scratch, final)
    finally:
        scratch.unlink(missing_ok=True)


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, Coords):
        return {"coords": [list(value), value.geographic, value.crs]}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, Sample):
        return {"sample": _encode([[f.text for f in value.formulas], value.table, value.coords], arrays)}
    if isinstance(value, pd.DataFrame):
        return {"table": _encode([value.index.to_series(), value.index.name, dict(value.items())], arrays)}
    if isinstance(value, pd.Series):
        if isinstance(value.dtype, pd.CategoricalDtype):
            return {"categories": _encode([value.cat.codes, value.cat.categories.to_series()], arrays)}
        if value.to_numpy().dtype.kind in "biuf":
            return _encode(value.to_numpy(), arrays)
        if value.dtype.kind == "M":
            times = pd.DatetimeIndex(value).as_unit("ns")
            return {"times": _encode([times.asi8, times.tz and str(times.tz)], arrays)}
        plain = value.astype(object).where(value.notna(), None)
        return {"text": [item if isinstance(item, int | float | None) else str(item) for item in plain]}
    if isinstance(value, covariance.Covariance):
        name = type(value).__name__
        if _MODELS.get(name) is not type(value):
            return {"function": name}
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"covariance": _encode([name, fields], arrays)}
    if type(value).__module__.startswith("numpyro.distributions") and type(value).__name__ in _PRIORS:
        return {
            "prior": _encode(
                [type(value).__name__, {name: getattr(value, name) for name in _PRIORS[type(value).__name__]}], arrays
            )
        }
    if callable(value):
        return {"function": getattr(value, "__name__", type(value).__name__)}
    array, name = np.asarray(value), f"array_{len(arrays)}"
    arrays[name] = ([f"{name}_{axis}" for axis in range(array.ndim)], array)
    return {"array": name}


def _decode(value: Any, file: xr.Dataset) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, file) for item in value)
    if not isinstance(value, dict):
        return value
    ((kind, body),) = value.items()
    match kind:
        case "dict":
            return {key: _decode(item, file) for key, item in body.items()}
        case "coords":
            return Coords.of(body[0], geographic=body[1], crs=body[2])
        case "prior":
            name, fields = _decode(body, file)
            return getattr(import_module("numpyro.distributions"), name)(*(fields[key] for key in _PRIORS[name]))
        case "times":
            ticks, zone = _decode(body, file)
            return pd.to_datetime(ticks, utc=True).tz_convert(zone)
        case "function":
            return Absent(body)
        case "array":
            return file[body].to_numpy()
        case "text":
            return body
        case "categories":
            return pd.Categorical.from_codes(*_decode(body, file))
        case "table":
            index, name, columns = _decode(body, file)
            return pd.DataFrame(columns, index=pd.Index(index, name=name))
        case "sample":
            return Sample.of(*_decode(body, file))
        case "covariance":
            name, fields = _decode(body, file)
            absent = [x for x in jax.tree.leaves(fields) if isinstance(x, Absent)]
            return absent[0] if absent else _MODELS[name](**fields)
    raise KeyError(kind)


def write(path: PathLike, kind: str, state: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}
    contents = json.dumps(_encode(state, arrays))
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
        return file.attrs["kind"], _decode(json.loads(file.attrs["contents"]), file)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged: its contents cannot be read ({error!r}). Save it again.") from None
