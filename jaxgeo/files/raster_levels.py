"""The conversion of coordinates to indices along one axis of a raster, whether of space, depth or time."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.data.columns import as_numbers, is_missing
from jaxgeo.data.time_zones import in_zone, zoned
from jaxgeo.data.times import as_times, days_from_1970


def positions(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The fractional index of each value along an axis, or NaN beyond the outer edges of its cells.

    Indices are whole at the centres of cells. On an axis with centres 10 and 30, the value 15 has the index 0.25.
    """
    centres = axis.astype(float)
    ends = np.concatenate([1.5 * centres[:1] - centres[1] / 2, centres, 1.5 * centres[-1:] - centres[-2] / 2])
    indices = np.concatenate([[-0.5], np.arange(len(axis)), [len(axis) - 0.5]])
    sign = np.sign(ends[-1] - ends[0])
    return np.interp(sign * values, sign * ends, indices, left=np.nan, right=np.nan)


def is_monotone(axis: np.ndarray) -> bool:
    return set(np.sign(np.diff(axis.astype(float)))) in ({1}, {-1})


class Levels(NamedTuple):
    """An axis of a raster other than its rows and columns, such as time or depth."""

    axis: xr.DataArray
    bounds: np.ndarray | None  # the (levels, 2) ends of each level's span, if the file gives them

    @classmethod
    def of(cls, cells: xr.Dataset, dim: str) -> "Levels":
        axis = cells[dim]
        name = axis.attrs.get("bounds", axis.encoding.get("bounds"))
        return cls(axis, cells[name].values if name in cells.variables else None)

    def _numbers(self, values: np.ndarray) -> np.ndarray:
        """Values of the axis or of its bounds as floats. Dates become days since 1970."""
        if values.dtype.kind != "M":
            return values.astype(float)
        return days_from_1970(zoned(values.ravel(), self.axis)).reshape(values.shape)

    def _given(self, table: pd.DataFrame, column: str) -> np.ndarray:
        """A table's column on the scale of `_numbers`. Times that have no zone take that of the axis."""
        if self.axis.dtype.kind != "M":
            if table[column].dtype.kind == "M":
                raise ValueError(f"Column {column!r} holds dates, and the raster's {self.axis.name!r} holds numbers.")
            return as_numbers(table[column])
        present = ~is_missing(table[column])
        known = table[present]
        times = as_times(known, column)
        if not isinstance(times, pd.DatetimeIndex):
            raise ValueError(
                f"The raster's {self.axis.name!r} holds dates, and column {column!r} does not. Give dates."
            )
        zone = zoned(self.axis.values, self.axis).tz
        if zone is None and times.tz is not None:
            raise ValueError(
                f"Column {column!r} has a time zone, and the raster's {self.axis.name!r} has none. Say which it is in, "
                f"as by raster[{self.axis.name!r}].attrs['local_time_zone'] = 'UTC'."
            )
        days = np.full(len(table), np.nan)
        days[present] = days_from_1970(in_zone(times, zone, known, column))
        return days

    def place(self, table: pd.DataFrame, column: str, method: str) -> np.ndarray:
        """Each row's index along the axis, or NaN where it lies off the axis. The index is fractional for "linear".

        A level reaches halfway to the next, unless the file gives its bounds. An axis of labels is matched as text.
        """
        if self.axis.dtype.kind not in "iufM":
            found = pd.Index(self.axis.values.astype(str)).get_indexer(table[column].astype(str))
            return np.where(found < 0, np.nan, found)
        centres = self._numbers(self.axis.values)
        values = self._given(table, column)
        if not is_monotone(centres):
            raise ValueError(f"The raster's {self.axis.name!r} is not in order. Sort it, and drop any repeats.")
        if self.bounds is None:
            found = positions(centres, values)
            return (found if method == "linear" else np.floor(found + 0.5)).clip(0, len(centres) - 1)
        order = np.argsort(centres)
        starts, ends = np.sort(self._numbers(self.bounds), axis=1)[order].T
        within = np.searchsorted(starts, values, side="right") - 1
        found = np.interp(values, centres[order], order) if method == "linear" else order[within]
        return np.where((within >= 0) & (values <= ends[within]), found, np.nan)
