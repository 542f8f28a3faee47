"""Decoding a raster's stored numbers: finding those that are missing, and scaling the others.

xarray may have applied a file's fill value, scale and offset already, and has then moved them from the layer's `attrs`
to its `encoding`. It never applies the valid range or NetCDF's default fill value.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.messages import warn
from jaxgeo.data.columns import as_numbers

Layer = xr.Variable | xr.DataArray
# The default fill values, which NetCDF leaves in cells that were never written. Bytes have no such value.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {"int16": -32767, "uint16": 65535, "int32": -2147483647, "uint32": 4294967295}
_VALID = ("valid_min", "valid_max", "valid_range")


def _attribute(layer: Layer, *keys: str) -> np.ndarray:
    """The numbers in some attributes, in the layer's own precision, since −3.4e38 differs between 32 and 64 bits."""
    if not layer.attrs.keys() & set(keys):
        return np.zeros(0)
    found = as_numbers(pd.Index([x for key in keys for x in np.ravel(layer.attrs.get(key, []))], dtype=object))
    with np.errstate(over="ignore"):
        return found[~np.isnan(found)].astype(layer.dtype if layer.dtype.kind == "f" else float)


def _factor(source: Mapping, keys: tuple[str, str], default: float) -> float:
    """The scale or offset under the first of these keys that is present. All bands must share it."""
    factors = set(np.ravel(next((source[key] for key in keys if key in source), default)).astype(float))
    if len(factors) > 1:
        raise ValueError("The raster's bands are scaled differently. Open it with band_as_variable=True.")
    return factors.pop()


def _scaling(source: Mapping) -> tuple[float, float]:
    """The scale and offset in a layer's attributes, which are yet to be applied, or in its encoding."""
    return _factor(source, ("scale_factor", "scales"), 1), _factor(source, ("add_offset", "offsets"), 0)


def _is_unsigned(layer: Layer) -> bool:
    """Whether the integers are marked to be read as unsigned, since classic NetCDF stores only signed ones."""
    return str((layer.encoding | layer.attrs).get("_Unsigned")).lower() == "true"


def _is_from_netcdf(layer: Layer) -> bool:
    return "dtype" in layer.encoding and "rasterio_dtype" not in layer.encoding


def _stored_type(layer: Layer) -> np.dtype:
    stored = np.dtype(layer.encoding.get("dtype", layer.dtype))
    return np.dtype(f"u{stored.itemsize}") if _is_unsigned(layer) and stored.kind == "i" else stored


def _as_stored(layer: Layer, values: np.ndarray) -> np.ndarray:
    """The values as the file stores them, with any scaling by xarray undone."""
    scale, offset = _scaling(layer.encoding)
    if (scale, offset) == (1, 0):
        return values
    stored = (values.astype(float) - offset) / scale
    return stored.round() if _stored_type(layer).kind in "iu" else stored


def _has_whole_limits(layer: Layer) -> bool:
    """Whether any limit of the valid range is stored as an integer."""
    return any(np.asarray(layer.attrs[key]).dtype.kind in "iu" for key in _VALID if key in layer.attrs)


def _valid_range(layer: Layer) -> np.ndarray:
    """The least and the greatest stored number that is a measurement."""
    stored = _stored_type(layer)
    lows, highs, both = (_attribute(layer, key) for key in _VALID)
    if _is_unsigned(layer) and _has_whole_limits(layer):
        lows, highs, both = (own.astype(float) % 2 ** (8 * stored.itemsize) for own in (lows, highs, both))
    limits = np.array([np.max([*lows, *both[:1], -np.inf]), np.min([*highs, *both[1:], np.inf])])
    scale, offset = _scaling({**layer.encoding, **layer.attrs})
    if (scale, offset) == (1, 0) or stored.kind not in "iu" or _has_whole_limits(layer) or not _is_from_netcdf(layer):
        return limits
    # CF asks for limits of the stored type. Float limits are taken as already scaled if, unscaled, they fit that type.
    packed = np.sort((limits - offset) / scale).round()
    reach = np.iinfo(stored)
    given = packed[np.isfinite(packed)]
    return packed if ((given >= reach.min - 2) & (given <= reach.max + 2)).all() else limits


def _is_invalid(layer: Layer, values: np.ndarray) -> np.ndarray:
    """Whether each value lies outside the valid range."""
    # Arithmetic keeps the attributes, and drops the encoding that would lead back to the stored numbers.
    is_computed = _has_whole_limits(layer) and layer.dtype.kind == "f" and not layer.encoding
    if is_computed or not layer.attrs.keys() & set(_VALID):
        return np.zeros(values.shape, bool)
    low, high = _valid_range(layer)
    stored = _as_stored(layer, values)
    return (stored < low) | (stored > high)


def _is_unwritten(layer: Layer, values: np.ndarray) -> np.ndarray | bool:
    """Whether each value is NetCDF's default fill value, in a layer that declares no fill value of its own."""
    if not _is_from_netcdf(layer) or (layer.encoding | layer.attrs).get("_FillValue") is not None:
        return False
    stored = _stored_type(layer)
    if stored.kind == "f":
        return np.abs(_as_stored(layer, values)) > 0.999 * _FLOAT_FILL
    return stored.name in _INTEGER_FILLS and _as_stored(layer, values) == _INTEGER_FILLS[stored.name]


def decoded(layer: Layer) -> np.ndarray:
    """The values of a layer, scaled, and with NaN where they are missing."""
    values = np.asarray(layer.values)
    if values.dtype.kind not in "iuf":
        return values
    absent = np.isin(values, _attribute(layer, "_FillValue", "missing_value", "nodata", "nodatavals"))
    if _is_unsigned(layer) and values.dtype.kind == "i":
        values = values.view(f"u{values.itemsize}")
    absent |= _is_invalid(layer, values) | _is_unwritten(layer, values)
    scale, offset = _scaling(layer.attrs)
    if (scale, offset) != (1, 0):
        if not layer.encoding and (values[~absent] % 1 > 0).any():
            warn(
                f"A raster's scale ({scale:g}) and offset ({offset:g}) are applied to values that are no longer whole "
                "numbers. If you have applied them already, remove them with raster.drop_attrs(deep=False)."
            )
        values = values.astype(float) * scale + offset
    return np.where(absent, np.nan, values) if absent.any() else values
