"""The splitting of any result into layers, each of which is one panel of a figure of maps.

A layer has one value at each location: one variable of one response, at one draw, time or threshold.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.data.columns import require
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.data.times import in_words

Result: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame
_MOST_DRAWS = 6  # the most draws, times or other positions that are shown along one dimension
MOST_PANELS = 12
_BESIDE_A_PREDICTION = ("median", "lower", "upper", "zscore", "crps", "pit", "fold")  # variables that are not drawn


class Layer(NamedTuple):
    """The values and the title of one panel."""

    title: str
    name: str  # the name of the variable, which decides the kind of colour scale
    values: xr.DataArray
    group: tuple  # the response and the variable; layers of one group share a colour scale


def _from_table(table: pd.DataFrame, coords: Coords) -> xr.Dataset:
    """Convert a table to a dataset along `site`. Several rows at a site, such as those of its times, are averaged."""
    require(coords, table.columns)
    numeric = [name for name in table.select_dtypes("number") if name not in coords]
    keys = ["response"] * ("response" in table) + list(coords)
    means = table.groupby(keys, sort=False)[numeric].mean()
    if "response" in table:
        means = means.unstack("response")
    places = {name: ("site", means.index.get_level_values(name).to_numpy(dtype=float)) for name in coords}
    if "response" not in table:
        attrs = {"response": table.attrs.get("response", "")}
        return xr.Dataset({name: ("site", means[name].to_numpy(), attrs) for name in numeric}, places)
    variables = {name: (("response", "site"), means[name].to_numpy().T) for name in numeric}
    return xr.Dataset(variables, places | {"response": list(means[numeric[0]].columns)})


def as_dataset(result: Result, coords: Coords) -> xr.Dataset:
    """Convert any result that can be mapped to a dataset."""
    if isinstance(result, pd.DataFrame):
        return _from_table(result, coords)
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name=result.name or "value")
    if not isinstance(result, xr.Dataset):
        raise ValueError(f"maps draws a result such as that of predict, not a {type(result).__name__}.")
    times = [name for name, x in result.coords.items() if x.dims == ("site",) and x.attrs.get("axis") == "T"]
    return _by_time(result, str(times[0])) if times else result


def _by_time(result: xr.Dataset, time: str) -> xr.Dataset:
    """Give a result whose rows have different times a dimension for the first six times, with NaN at other rows."""
    first = np.unique(result[time].dropna("site"))[:_MOST_DRAWS]
    part = result.isel(site=np.isin(result[time], first))
    return part.drop_vars(time).where(xr.DataArray(first[:, None] == part[time].values, {time: first}, (time, "site")))


def _shown(result: xr.Dataset, space: set) -> list[str]:
    """The names of the variables to draw, among those that span the dimensions in `space`."""
    names = [str(name) for name, x in result.items() if space <= set(x.dims) and x.dtype.kind in "fiub"]
    if "residual" in names:
        return [name for name in ("observed", "prediction", "residual") if name in names]
    if "prediction" in names:
        hidden = (*_BESIDE_A_PREDICTION, *["uncertainty"] * ("sd" in names))
        return [name for name in names if name not in hidden]
    return names


def _words(name: str, array: xr.DataArray, attrs: dict) -> str:
    """The words that say what a layer shows, such as "probability above 500"."""
    value = next((array[axis].item() for axis in ("z", "value") if axis in array.coords and not array[axis].ndim), None)
    if name in ("exceedance", "cdf") and value is not None:
        return f"probability {'above' if name == 'exceedance' else 'up to'} {value:g}"
    if name == "quantile" and "probability" in array.coords:
        return f"{array['probability'].item():g} quantile"
    if name == "prediction" and "statistic" in attrs:
        return f"share above {attrs['threshold']:g}" if "threshold" in attrs else attrs["statistic"]
    return name.replace("exceedance_", "probability above ").replace("quantile_", "quantile ")


def _place(label: xr.DataArray) -> str:
    """The words for a position along a dimension, such as "draw 3" or a date."""
    words = in_words(label.values[()], label)
    return words if label.dtype.kind == "M" else f"{label.name} {words}"


def _slices(array: xr.DataArray, space: set) -> Iterator[tuple[xr.DataArray, list[str]]]:
    """Yield the maps at the first few positions along the dimensions beyond `space`, with words for each position."""
    further = [str(dim) for dim in array.dims if dim not in space]
    for places in itertools.product(*(range(min(array.sizes[dim], _MOST_DRAWS)) for dim in further)):
        part = array.isel(dict(zip(further, places, strict=True)))
        yield part, [_place(part[dim]) for dim in further if dim not in ("probability", "z", "value")]


def layers(result: xr.Dataset, axes: Sequence[str]) -> list[Layer]:
    """The layers of a result, ordered by response and then by variable. Only the first six draws or times are used."""
    space = {dim for name in axes for dim in result[name].dims}
    found = []
    parts = [result.sel(response=name) for name in result["response"].values] if "response" in result.dims else [result]
    for part in parts:
        for name in _shown(part, space):
            response = str(
                part["response"].item() if "response" in part.coords else part[name].attrs.get("response", "")
            )
            response = " in ".join(filter(None, [result.attrs.get("term"), response]))
            for array, positions in _slices(part[name], space):
                words = _words(name, array, result.attrs)
                title = ", ".join(positions if name == "simulation" and positions else [words, *positions])
                title = f"{response}: {title}" if response else title
                is_share = "threshold" in result.attrs and name == "prediction"  # it is coloured like a probability
                group = (response, "prediction" if name == "observed" else name)
                found.append(Layer(title, "exceedance" if is_share else name, array, group))
    if not found:
        raise ValueError("The result has no variable with a value at each place, such as a prediction.")
    return found[:MOST_PANELS]
