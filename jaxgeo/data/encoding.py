"""The state of a fit as JSON and named arrays. Nothing is pickled, and decoding builds only the classes listed here."""

import dataclasses
from importlib import import_module
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo import covariance
from jaxgeo.data.frames import Coords
from jaxgeo.data.sample import Sample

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


def encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, Coords):
        return {"coords": [list(value), value.geographic, value.crs]}
    if isinstance(value, list | tuple):
        return [encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, Sample):
        return {"sample": encode([[f.text for f in value.formulas], value.table, value.coords], arrays)}
    if isinstance(value, pd.DataFrame):
        return {"table": encode([value.index.to_series(), value.index.name, dict(value.items())], arrays)}
    if isinstance(value, pd.Series):
        if isinstance(value.dtype, pd.CategoricalDtype):
            return {"categories": encode([value.cat.codes, value.cat.categories.to_series()], arrays)}
        if value.to_numpy().dtype.kind in "biuf":
            return encode(value.to_numpy(), arrays)
        if value.dtype.kind == "M":
            times = pd.DatetimeIndex(value).as_unit("ns")
            return {"times": encode([times.asi8, times.tz and str(times.tz)], arrays)}
        plain = value.astype(object).where(value.notna(), None)
        return {"text": [item if isinstance(item, int | float | None) else str(item) for item in plain]}
    if isinstance(value, covariance.Covariance):
        name = type(value).__name__
        if _MODELS.get(name) is not type(value):
            return {"function": name}
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"covariance": encode([name, fields], arrays)}
    if type(value).__module__.startswith("numpyro.distributions") and type(value).__name__ in _PRIORS:
        return {
            "prior": encode(
                [type(value).__name__, {name: getattr(value, name) for name in _PRIORS[type(value).__name__]}], arrays
            )
        }
    if callable(value):
        return {"function": getattr(value, "__name__", type(value).__name__)}
    array, name = np.asarray(value), f"array_{len(arrays)}"
    arrays[name] = ([f"{name}_{axis}" for axis in range(array.ndim)], array)
    return {"array": name}


def decode(value: Any, file: xr.Dataset) -> Any:
    if isinstance(value, list):
        return tuple(decode(item, file) for item in value)
    if not isinstance(value, dict):
        return value
    ((kind, body),) = value.items()
    match kind:
        case "dict":
            return {key: decode(item, file) for key, item in body.items()}
        case "coords":
            return Coords.of(body[0], geographic=body[1], crs=body[2])
        case "prior":
            name, fields = decode(body, file)
            return getattr(import_module("numpyro.distributions"), name)(*(fields[key] for key in _PRIORS[name]))
        case "times":
            ticks, zone = decode(body, file)
            return pd.to_datetime(ticks, utc=True).tz_convert(zone)
        case "function":
            return Absent(body)
        case "array":
            return file[body].to_numpy()
        case "text":
            return body
        case "categories":
            return pd.Categorical.from_codes(*decode(body, file))
        case "table":
            index, name, columns = decode(body, file)
            return pd.DataFrame(columns, index=pd.Index(index, name=name))
        case "sample":
            return Sample.of(*decode(body, file))
        case "covariance":
            name, fields = decode(body, file)
            absent = [x for x in jax.tree.leaves(fields) if isinstance(x, Absent)]
            return absent[0] if absent else _MODELS[name](**fields)
    raise KeyError(kind)
