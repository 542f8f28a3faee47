"""What a raster's stored numbers mean: which are missing, and how the others are scaled."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.problems import warn
from jaxgeo.data.columns import as_numbers

Layer = xr.Variable | xr.DataArray


def _stored(layer: Layer, *keys: str) -> np.ndarray:
    """Attributes in the values' own precision, since −3.4e38 is two different numbers in 32 and 64 bits."""
    if not layer.attrs.keys() & set(keys):
        return np.zeros(0)
    found = as_numbers(pd.Index([x for key in keys for x in np.ravel(layer.attrs.get(key, []))], dtype=object))
    with np.errstate(over="ignore"):
        return found[~np.isnan(found)].astype(layer.dtype if layer.dtype.kind == "f" else float)


def _factor(layer: Layer, keys: tuple[str, str], default: float) -> float:
    factors = set(np.ravel(next((layer.attrs[key] for key in keys if key in layer.attrs), default)).astype(float))
    if len(factors) > 1:
        raise ValueError("The raster's bands are scaled differently. Open it with band_as_variable=True.")
    return factors.pop()


def _out_of_range(layer: Layer, values: np.ndarray) -> np.ndarray:
    """The limits are those of the stored numbers, so they say nothing of values that have been unpacked."""
    whole = any(np.asarray(x).dtype.kind in "iu" for key, x in layer.attrs.items() if key.startswith("valid_"))
    if {"scale_factor", "add_offset"} & layer.encoding.keys() or (
        whole and layer.dtype.kind == "f" and not layer.encoding
    ):
        return np.zeros(values.shape, bool)
    low = np.max([*_stored(layer, "valid_min"), *_stored(layer, "valid_range")[:1], -np.inf])
    high = np.min([*_stored(layer, "valid_max"), *_stored(layer, "valid_range")[1:], np.inf])
    return (values < low) | (values > high)


def decoded(layer: Layer) -> np.ndarray:
    """The values, with NaN for nodata, and scaled. xarray drops these attributes once it has applied them."""
    values = np.asarray(layer.values)
    if values.dtype.kind not in "iuf":
        return values
    absent = np.isin(values, _stored(layer, "_FillValue", "missing_value", "nodata", "nodatavals"))
    if str(layer.attrs.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
        values = values.view(f"u{values.itemsize}")
    absent |= _out_of_range(layer, values)
    scale, offset = _factor(layer, ("scale_factor", "scales"), 1), _factor(layer, ("add_offset", "offsets"), 0)
    if (scale, offset) != (1, 0):
        # Arithmetic keeps the attributes, and drops the encoding that a file gave.
        if not layer.encoding and (values[~absent] % 1 > 0).any():
            warn(
                f"A raster's scale ({scale:g}) and offset ({offset:g}) are applied to values that are no longer whole "
                "numbers. If you have applied them already, remove them with raster.drop_attrs(deep=False)."
            )
        values = values.astype(float) * scale + offset
    return np.where(absent, np.nan, values) if absent.any() else values
