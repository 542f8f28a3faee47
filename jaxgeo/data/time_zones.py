"""Keeping track of time zones, which NumPy, xarray and NetCDF cannot store.

An xarray coordinate of times that have a zone holds them in UTC, and names the zone in its attribute `time_zone`. If a
grid's times had no zone, a result on that grid keeps them as they are. Its attribute `local_time_zone` then names the
zone in which the fit read them.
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
    """A name by which pandas can find the time zone again, or else its fixed offset, or else "UTC"."""
    # dateutil names a zone by the path of its file.
    parts = re.split(r"[/\\]", getattr(zone, "_filename", None) or str(zone))
    for name in ("/".join(parts[start:]) for start in range(len(parts))):
        if name in _known_zones():
            return name
    offset = zone.utcoffset(None)
    return "UTC" if offset is None else str(timezone(offset))


def in_zone(times: pd.DatetimeIndex, zone: tzinfo | None, table: pd.DataFrame, name: str) -> pd.DatetimeIndex:
    """Convert the `times` of a table's column to the `zone` that the column had in the fit.

    Times without a zone are taken to be in that one. If the fit had no zone, theirs is dropped with a warning.
    """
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
    """Whether a coordinate holds times, and names their zone in its attributes."""
    return times.dtype.kind == "M" and (LOCAL_ZONE in times.attrs or times.attrs.get(ZONE, NO_ZONE) != NO_ZONE)


def implies_utc(times: xr.Variable | xr.DataArray) -> bool:
    """Whether the times come from a NetCDF file that says nothing of their zone, and so are in UTC."""
    return times.dtype.kind == "M" and "units" in times.encoding and not times.attrs.keys() & {ZONE, LOCAL_ZONE}


def zoned(values: np.ndarray | pd.Series, like: xr.Variable | xr.DataArray) -> pd.DatetimeIndex:
    """Give some values of the coordinate `like` the time zone that it names or implies, if there is one."""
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
    """A grid's times, with the attributes that record how a fit in this `zone` reads them."""
    if times.dtype.kind != "M" or names_zone(times):
        return times
    marked = times.copy(deep=False)
    if zone is None:
        marked.encoding.pop("units", None)
    else:
        marked.attrs.pop(ZONE, None)
        marked.attrs[ZONE if implies_utc(times) else LOCAL_ZONE] = zone_name(zone)
    return marked
