"""The time of each row: numbers as they are, or dates, which count in days."""

import re
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxgeo.core.problems import warn
from jaxgeo.data.columns import as_numbers, check_present, numbers, require, rows

Times: TypeAlias = np.ndarray | pd.DatetimeIndex
_DAY = pd.Timedelta(days=1)
_OFFSET = r":\d\d(?:\.\d+)?\s*(Z|[+-]\d\d(?::?\d\d)?)$"
_YEAR_LAST = r"^(\d\d?)[./-](\d\d?)[./-](\d{4})(?!\d)"
_WAY_OUT = "Write them as 2005-01-31, or convert the column with pandas.to_datetime and its format."


def _from_iso(texts: pd.Index) -> pd.DatetimeIndex:
    """Offsets that differ, as they do between summer and winter, give UTC."""
    offsets = texts.str.extract(_OFFSET, expand=False)
    return pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=offsets.nunique() > 1))


def _readings(texts: pd.Index) -> list[pd.DatetimeIndex]:
    """Each way in which the texts may be meant."""
    if texts.str.contains(r"[A-Za-z]{3}").all() and texts.str.contains(r"(?<!\d)\d{4}(?!\d)").all():  # a month's name
        return [pd.DatetimeIndex(pd.to_datetime(texts, format="mixed", errors="coerce", utc=False))]
    orders = [r"\3-\2-\1"] + [r"\3-\1-\2"] * (not re.match(r"\d+\.", texts[0]))  # with dots the day is first
    return [_from_iso(texts.str.replace(_YEAR_LAST, order, regex=True)) for order in orders]


def _from_text(table: pd.DataFrame, name: str) -> pd.DatetimeIndex:
    codes, texts = pd.factorize(table[name].astype(str).str.strip().str.replace(r"\s*(UTC|GMT)$", "Z", regex=True))
    zoned = texts.str.extract(_OFFSET, expand=False).notna()
    if zoned.any() and not zoned.all():
        odd = (zoned != (zoned.mean() > 0.5))[codes]
        raise ValueError(
            f"Column {name!r} has times with a time zone and times without, as in {rows(table, odd)}. Give all or none."
        )
    readings = sorted(_readings(texts), key=lambda dates: dates.isna().sum())
    if (unread := readings[0].isna()).any():
        raise ValueError(
            f"Column {name!r} must hold dates or numbers, but has {texts[unread][0]!r} in "
            f"{rows(table, unread[codes])}. {_WAY_OUT}"
        )
    if not readings[-1].hasnans and (differ := readings[0] != readings[-1]).any():
        one, other = (f"{dates[differ][0].day} {dates[differ][0].month_name()}" for dates in readings)
        raise ValueError(
            f"The dates in column {name!r} are ambiguous: {texts[differ][0]!r} in "
            f"{rows(table, codes == differ.argmax())} may be {one} or {other}. {_WAY_OUT}"
        )
    return readings[0][codes]


def _unpacked(values: np.ndarray) -> Times:
    """Numbers such as 20050131 or 200501 are dates. As numbers they would jump at the end of a month or year."""
    for digits, form in ((4, "%Y%m%d"), (2, "%Y%m")):
        if values.min() / 10**digits >= 1800 and values.max() / 10**digits < 2200 and not (values % 1).any():
            dates = pd.DatetimeIndex(pd.to_datetime(values.astype(int).astype(str), format=form, errors="coerce"))
            return values if dates.hasnans else dates
    return values


def check_century(values: np.ndarray, name: str) -> None:
    """Few numbers are of the form yymmdd by chance."""
    distinct = np.unique(values)
    if len(distinct) >= 5 and distinct[0] > 10_000 and distinct[-1] < 10**6 and not (distinct % 1).any():
        texts = np.char.zfill(distinct.astype(int).astype(str), 6)
        if not pd.to_datetime(texts, format="%y%m%d", errors="coerce").hasnans:
            warn(
                f"Column {name!r} looks like dates with no century, such as {texts[0]}, but is taken as numbers, which "
                "jump at the end of each month. Convert it with pandas.to_datetime(column, format='%y%m%d')."
            )


def as_times(table: pd.DataFrame, name: str, packed: bool = True) -> Times:
    """A column as dates or as numbers. Durations become days."""
    require([name], table.columns)
    check_present(table, name)
    column = table[name]
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(column).to_timestamp()
    if column.dtype.kind == "M" and isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype):
        return pd.DatetimeIndex(column)
    if column.dtype.kind == "m":
        return (pd.TimedeltaIndex(column) / _DAY).to_numpy()
    if column.dtype.kind in "biuf" or np.mean(~np.isnan(as_numbers(column))) > 0.5:
        values = numbers(table, name)
        return _unpacked(values) if packed else values
    return _from_text(table, name)


@dataclass(frozen=True)
class Clock:
    """Times are measured from the first."""

    name: str
    origin: pd.Timestamp | float

    @classmethod
    def of(cls, table: pd.DataFrame, name: str) -> "Clock":
        return cls(name, as_times(table, name).min())

    @property
    def is_dated(self) -> bool:
        return isinstance(self.origin, pd.Timestamp)

    def read(self, table: pd.DataFrame) -> Times:
        """The times of other rows. Dates with no time zone take that of the first; if it has none, any is ignored."""
        times = as_times(table, self.name, packed=self.is_dated)
        if isinstance(times, pd.DatetimeIndex) != self.is_dated:
            kinds = ("dates", "numbers")[:: 1 if self.is_dated else -1]
            raise ValueError(f"{self.name!r} held {kinds[0]} in the fit, and holds {kinds[1]} here. Give {kinds[0]}.")
        if not isinstance(times, pd.DatetimeIndex) or not isinstance(self.origin, pd.Timestamp):
            return times
        if times.tz is not None:
            return times.tz_localize(None) if self.origin.tz is None else times.tz_convert(self.origin.tz)
        local = times.tz_localize(self.origin.tz, ambiguous="NaT", nonexistent="NaT")
        if local.hasnans:
            raise ValueError(
                f"The times in {rows(table, local.isna())} fall in a change of the clocks in {self.origin.tz}, and so "
                "are ambiguous. Give them with their offsets, or in UTC."
            )
        return local

    def count(self, table: pd.DataFrame) -> np.ndarray:
        elapsed = self.read(table) - self.origin
        return np.asarray(elapsed.as_unit("us") / _DAY if isinstance(elapsed, pd.TimedeltaIndex) else elapsed)


def time_axis(times: Times) -> tuple[np.ndarray, dict[str, str]]:
    """The values and attributes of a coordinate that holds them. As in NetCDF, zoned times are held in UTC."""
    if not isinstance(times, pd.DatetimeIndex):
        return times, {"axis": "T"}
    attrs = {"axis": "T", "standard_name": "time"}
    if times.tz is None:
        return times.to_numpy(), attrs
    return times.tz_convert(None).to_numpy(), attrs | {"time_zone": str(times.tz)}


def in_words(time: object) -> str:
    """With no more digits than it needs."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, "auto")).replace("T", " ")
    return f"{time:.10g}" if isinstance(time, float) else str(time)
