"""Time zones, which NumPy, xarray and NetCDF lack.

A coordinate of zoned times holds them in UTC, and names their zone in its attribute `time_zone`. A result on a grid
whose times had no zone keeps the grid's own labels, and names the zone in which the fit took them in `local_time_zone`.
"""

import re
import zoneinfo
from contextlib import suppress
from datetime import timezone, tzinfo
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.messages import warn
from jaxgeo.data.columns import rows

ZONE = "time_zone"
LOCAL_ZONE = "local_time_zone"
NO_ZONE = "none"  # marks times that have no zone in a NetCDF file, where they would otherwise be read as UTC
_known_zones = cache(zoneinfo.available_timezones)


def zone_name(zone: tzinfo) -> str:
    """A name by which pandas finds the time zone again; UTC if it has none."""
    # dateutil names a zone by the path of its file.
    parts = re.split(r"[/\\]", getattr(zone, "_filename", None) or str(zone))
    for name in ("/".join(parts[start:]) for start in range(len(parts))):
        if name in _known_zones():
            return name
    offset = zone.utcoffset(None)
    return "UTC" if offset is None else str(timezone(offset))


def in_zone(times: pd.DatetimeIndex, zone: tzinfo | None, table: pd.DataFrame, name: str) -> pd.DatetimeIndex:
    """The `times` of a table's column, in the `zone` that the column had in the fit. Those with none take it."""
    if times.tz is not None and zone is None:
        warn(
            f"{name!r} had no time zone in the fit, so the zone {zone_name(times.tz)} of these times is dropped, and "
            "they are read as their clocks show them. Give the fit's times their zone with column.dt.tz_localize, or "
            "give these without one."
        )
        return times.tz_localize(None)
    if times.tz is not None:
        return times.tz_convert(zone)
    local = times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if local.hasnans:
        raise ValueError(
            f"The times in {rows(table, local.isna())} fall in a change of the clocks in {zone}, and so "
            "are ambiguous. Give them with their offsets, or in UTC."
        )
    return local


def names_zone(times: xr.Variable | xr.DataArray) -> bool:
    return times.dtype.kind == "M" and (LOCAL_ZONE in times.attrs or times.attrs.get(ZONE, NO_ZONE) != NO_ZONE)


def implies_utc(times: xr.Variable | xr.DataArray) -> bool:
    """Whether they come from a NetCDF file that says nothing of their zone."""
    return times.dtype.kind == "M" and "units" in times.encoding and not times.attrs.keys() & {ZONE, LOCAL_ZONE}


def zoned(values: np.ndarray | pd.Series, like: xr.Variable | xr.DataArray) -> pd.DatetimeIndex:
    """Some values of a coordinate, in the zone that it names or implies, if there is one."""
    times = pd.DatetimeIndex(values)
    if LOCAL_ZONE in like.attrs:
        return times.tz_localize(like.attrs[LOCAL_ZONE])
    if not names_zone(like) and not implies_utc(like):
        return times
    times = times.tz_localize("UTC")
    with suppress(KeyError, ValueError, TypeError):  # another program's attribute may hold any text
        times = times.tz_convert(like.attrs.get(ZONE, "UTC"))
    return times


def marked_for(times: xr.Variable, zone: tzinfo | None) -> xr.Variable:
    """A grid's times, with the attributes that say how a fit in this `zone` takes them."""
    if times.dtype.kind != "M" or names_zone(times):
        return times
    marked = times.copy(deep=False)
    if zone is None:
        marked.encoding.pop("units", None)
    else:
        marked.attrs.pop(ZONE, None)
        marked.attrs[ZONE if implies_utc(times) else LOCAL_ZONE] = zone_name(zone)
    return marked
