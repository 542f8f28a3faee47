"""The conversion of a fit's state to JSON and named arrays, and back.

Numbers, text and lists are stored as themselves. Other values become JSON objects with one key that names their kind,
such as {"table": ...}. An array is stored outside the JSON, which refers to it as {"array": "array_3"}. Nothing is
pickled, and decoding builds only the classes that are listed here.
"""

import dataclasses
from collections.abc import Callable, Hashable
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxgeo import covariance
from jaxgeo.core.declarations import Function
from jaxgeo.core.geometry.origin import Origin
from jaxgeo.covariance.families import HalfMatern
from jaxgeo.covariance.surfaces import Surfaces
from jaxgeo.data.columns import as_numbers
from jaxgeo.data.delta_sample import TwoPartSample
from jaxgeo.data.formulas.parsing import ParsedFormula
from jaxgeo.data.responses import ResponseLikelihood
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.data.tidying import companion_columns, tidy
from jaxgeo.data.time_zones import zone_name
from jaxgeo.files.saved_fits.schema import COVARIANCES, SURFACES
from jaxgeo.likelihoods import Likelihood
from jaxgeo.likelihoods.additive import NormalErrors
from jaxgeo.likelihoods.link_only import LinkOnly
from jaxgeo.likelihoods.multivariate import JointLikelihood
from jaxgeo.likelihoods.names import FAMILIES

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

JSON: TypeAlias = Any
Arrays = dict[str, tuple[list[str], np.ndarray]]  # the dimensions and the values of each array, by its name
State = dict[str, Any]  # the entries of a fit or of a checkpoint
_MODELS = {name: HalfMatern if name == "HalfMatern" else getattr(covariance, name) for name in COVARIANCES}
_FAMILIES = FAMILIES | {"censored_gaussian": NormalErrors}
# The NumPyro distributions that can be saved, with the arguments of each.
_PRIORS = {
    "Beta": ("concentration1", "concentration0"),
    "Exponential": ("rate",),
    "Uniform": ("low", "high"),
    **dict.fromkeys(("Gamma", "InverseGamma"), ("concentration", "rate")),
    **dict.fromkeys(("HalfCauchy", "HalfNormal"), ("scale",)),
    **dict.fromkeys(("LogNormal", "Normal"), ("loc", "scale")),
}


@dataclasses.dataclass(frozen=True)
class UnsavedCode:
    """A placeholder for a user's own function or class, whose code is never saved."""

    name: str
    values: State | None = None  # the values of its parameters, if it is a likelihood


def _encode_entry(entry: Any) -> JSON:
    """Encode an entry of a column of objects as a number, as None if it is missing, or else as text."""
    if isinstance(entry, int | float):
        return entry
    return None if pd.isna(entry) is True else str(entry)


def _encode_column(column: pd.Series | pd.Index, arrays: Arrays) -> JSON:
    """Encode a column or an index of pandas, in a form that keeps its type."""
    if isinstance(column, pd.MultiIndex):
        return {"levels": encode([column.get_level_values(level) for level in range(column.nlevels)], arrays)}
    values = column.array
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {"categories": encode([values.codes, dtype.categories, bool(dtype.ordered)], arrays)}
    if isinstance(dtype, pd.IntervalDtype):
        return {"intervals": encode([values.left, values.right, dtype.closed], arrays)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"periods": encode([values.asi8, values.freqstr], arrays)}
    if dtype.kind == "M":
        times = pd.DatetimeIndex(column)
        return {"times": encode([times.asi8, times.tz and zone_name(times.tz), times.unit], arrays)}
    if dtype.kind == "m":
        spans = pd.TimedeltaIndex(column)
        return {"durations": encode([spans.asi8, spans.unit], arrays)}
    if column.to_numpy().dtype.kind in "biuf":
        return encode(column.to_numpy(), arrays)
    entries = (x.item() if isinstance(x, np.number | np.bool_) else x for x in column.to_numpy(dtype=object))
    return {"text": [_encode_entry(x) for x in entries]}


def encode(value: object, arrays: Arrays) -> JSON:
    """Convert a value to JSON. Any arrays within it are added to `arrays`, and referred to by name."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, Coords):
        return {"coords": [list(value), value.geographic, value.crs, *filter(None, [value.time])]}
    if isinstance(value, list | tuple):
        return [encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, Sample):
        parts = [[formula.text for formula in value.formulas], value.table, value.coords, value.missing]
        further = [value.error_columns, value.counting, value.formulas[0].parsed.legacy]
        whole = {"sample": encode(parts + further, arrays)}
        return {"two_parts": [whole, list(value.texts)]} if isinstance(value, TwoPartSample) else whole
    if isinstance(value, pd.DataFrame):
        return {"table": encode([value.index, value.index.names, dict(value.items())], arrays)}
    if isinstance(value, pd.Series | pd.Index):
        return _encode_column(value, arrays)
    if isinstance(value, covariance.Covariance):
        name = type(value).__name__
        if _MODELS.get(name) is not type(value) or isinstance(getattr(value, "surfaces", None), Function):
            return {"function": name}
        fields = {field: getattr(value, field) for field in COVARIANCES[name]}
        return {"covariance": encode([name, fields], arrays)}
    if isinstance(value, Surfaces):
        fields = {field: getattr(value, field) for field in SURFACES}
        return {"surfaces": encode([fields, value.origin.place, value.origin.axes], arrays)}
    if isinstance(value, JointLikelihood):  # on loading, it is rebuilt from the family of each response
        return None
    if isinstance(value, LinkOnly):
        return {"link": [value.link]}
    if isinstance(value, Likelihood):
        names = {kind: name for name, kind in _FAMILIES.items()}
        values = {own.symbol: own.drawn for own in value._parameters()}
        return names.get(type(value)) or {"likelihood": encode([value._name, values], arrays)}
    if type(value).__module__.startswith("numpyro.distributions") and type(value).__name__ in _PRIORS:
        name = type(value).__name__
        return {"prior": encode([name, {key: getattr(value, key) for key in _PRIORS[name]}], arrays)}
    if callable(value):
        return {"function": getattr(value, "__name__", type(value).__name__)}
    array = np.asarray(value)
    name = f"array_{len(arrays)}"
    arrays[name] = ([f"{name}_{axis}" for axis in range(array.ndim)], array)
    return {"array": name}


def _counting(
    family: str | Likelihood, size: str | float = 1.0, labels: tuple = (), censored: tuple = (), parts: tuple = ()
) -> ResponseLikelihood:
    """Rebuild a `ResponseLikelihood` from its saved fields."""
    likelihood = _FAMILIES[family]() if isinstance(family, str) else family
    return ResponseLikelihood(likelihood, size, labels, censored, tuple(_counting(*own) for own in parts))


def _sample(
    texts: tuple[str, ...],
    table: pd.DataFrame,
    coords: Coords,
    missing: str | None = None,
    errors: tuple[str | None, ...] = (),
    counted: tuple | None = None,
    legacy: bool = True,
) -> Sample:
    """Rebuild a saved sample, without screening its data again.

    Files of format 1 lack `missing`, and those of formats 1 and 2 lack `legacy`.
    """
    formulas = [ParsedFormula.of(text, table.columns, legacy) for text in texts]
    if missing is None:
        # Format 1 held a table as it was given, and took digit strings outside C(...) as numbers.
        for name in {name for formula in formulas for name in set(formula.covariates) - formula.classes} & {*table}:
            if table[name].dtype.kind == "O" and not isinstance(table[name].dtype, pd.CategoricalDtype):
                values = as_numbers(table[name])
                table[name] = table[name] if np.isnan(values).any() else values
    counting = _counting(*counted).for_responses([formula.response for formula in formulas]) if counted else None
    table = tidy(table, coords, formulas, companion_columns(errors, counting), packed=False)
    return Sample.build(formulas, table, coords, missing or "raise", errors, counting)


def _table(index: pd.Index | ArrayLike, names: tuple | Hashable, columns: State) -> pd.DataFrame:
    index = index if isinstance(index, pd.Index) else pd.Index(index)
    return pd.DataFrame(columns, index.set_names(list(names) if isinstance(names, tuple) else [names]))


def _times(ticks: np.ndarray, zone: str | None, unit: str = "ns") -> pd.DatetimeIndex:
    return pd.DatetimeIndex(ticks.view(f"M8[{unit}]"), tz="UTC").tz_convert(zone)


def _prior(name: str, fields: State) -> "Distribution":
    arguments = [fields[key] for key in _PRIORS[name]]
    return getattr(import_module("numpyro.distributions"), name)(*arguments)


def _covariance(name: str, fields: State) -> covariance.Covariance | UnsavedCode:
    """Rebuild a saved covariance. If any part of it was the user's own code, the whole is `UnsavedCode`."""
    absent = [x for x in jax.tree.leaves(fields) if isinstance(x, UnsavedCode)]
    return absent[0] if absent else _MODELS[name](**fields)


# The function that rebuilds each kind of value from its decoded parts.
_BUILDERS: dict[str, Callable] = {
    "coords": lambda names, geographic, crs, time=None: Coords.of(names, geographic=geographic, crs=crs, time=time),
    "sample": _sample,
    "two_parts": TwoPartSample.split,
    "table": _table,
    "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "categories": pd.Categorical.from_codes,
    "intervals": pd.IntervalIndex.from_arrays,
    "periods": lambda ordinals, frequency: pd.PeriodIndex.from_ordinals(ordinals, freq=frequency),
    "times": _times,
    "durations": lambda ticks, unit: pd.TimedeltaIndex(ticks.view(f"m8[{unit}]")),
    "prior": _prior,
    "covariance": _covariance,
    "surfaces": lambda fields, place, axes: Surfaces(**fields, origin=Origin(place, axes)),
    "likelihood": UnsavedCode,
    "link": LinkOnly,
}


def decode(value: JSON, arrays: dict[str, np.ndarray]) -> PyTree:
    """Rebuild a value from the JSON that `encode` gave. Every list comes back as a tuple.

    Each array is removed from `arrays` as it is used, so that a damaged name cannot silently use an array twice.
    """
    if isinstance(value, list):
        return tuple(decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    ((kind, body),) = value.items()
    match kind:
        case "dict":
            return {key: decode(item, arrays) for key, item in body.items()}
        case "function":
            return UnsavedCode(body)
        case "array":
            return arrays.pop(body)
        case "text":
            return body
    return _BUILDERS[kind](*decode(body, arrays))
