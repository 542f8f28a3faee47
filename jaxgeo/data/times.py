"""Reading the time of each row. Numbers are used as they are, and dates are counted in days."""

import re
from dataclasses import dataclass
from datetime import tzinfo
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.messages import warn
from jaxgeo.data.columns import as_numbers, check_present, numbers, require, rows
from jaxgeo.data.time_zones import ZONE, in_zone, names_zone, zone_name, zoned

Times: TypeAlias = np.ndarray | pd.DatetimeIndex
_DAY = pd.Timedelta(days=1)
_OFFSET = r":\d\d(?:\.\d+)?\s*(Z|[+-]\d\d(?::?\d\d)?)$"
_YEAR_LAST = r"^(\d\d?)[./-](\d\d?)[./-](\d{4})(?!\d)"
_TWELVE_HOURS = r"(?i)(?<![\d:.])(1[0-2]|0?[1-9])((?::\d\d){0,2}(?:\.\d+)?)\s*([AP])\.?\s?M\b\.?"
_DATE = re.compile(r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[- ][A-Za-z]{3,9}[- ]\d{4})([ T].*)?")
_WAY_OUT = "Write them as 2005-01-31, or convert the column with pandas.to_datetime and its format."


def days_from_1970(times: pd.DatetimeIndex) -> np.ndarray:
    """The number of days since the start of 1970. Times that have a zone count from midnight in UTC."""
    return ((times - pd.Timestamp(0, unit="s", tz=times.tz and "UTC")) / _DAY).to_numpy()


def looks_like_date(entry: object) -> bool:
    """Whether text has a day, a month and a year in one of the usual forms."""
    return isinstance(entry, str) and bool(_DATE.fullmatch(entry))


def _in_24_hours(time: re.Match) -> str:
    """Rewrite a matched time such as "3:30 PM" as "15:30"."""
    hour = int(time[1]) % 12 + 12 * (time[3] in "Pp")
    return f"{hour:02}{time[2] or ':00'}"


def _from_iso(texts: pd.Index) -> pd.DatetimeIndex:
    """Parse ISO 8601 texts, with NaT for any others. If their offsets differ, as with summer time, they become UTC."""
    offsets = texts.str.extract(_OFFSET, expand=False)
    return pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=offsets.nunique() > 1))


def _readings(texts: pd.Index) -> list[pd.DatetimeIndex]:
    """The dates that the texts may mean: one reading, or two if either the day or the month may come first."""
    # Dates with a month's name and a four-digit year can be read in only one way.
    if texts.str.contains(r"[A-Za-z]{3}").all() and texts.str.contains(r"(?<!\d)\d{4}(?!\d)").all():
        return [pd.DatetimeIndex(pd.to_datetime(texts, format="mixed", errors="coerce", utc=False))]
    orders = [r"\3-\2-\1"]  # the day first
    if not re.match(r"\d+\.", texts[0]):  # dates written with dots never have the month first
        orders.append(r"\3-\1-\2")
    return [_from_iso(texts.str.replace(_YEAR_LAST, order, regex=True)) for order in orders]


def _from_text(table: pd.DataFrame, name: str) -> pd.DatetimeIndex:
    """Parse a column of dates as people write them. It is refused if day and month could be swapped throughout."""
    codes, texts = pd.factorize(table[name].astype(str).str.strip().str.replace(r"\s*(UTC|GMT)$", "Z", regex=True))
    plain = texts.str.replace(_TWELVE_HOURS, _in_24_hours, regex=True)
    has_zone = plain.str.extract(_OFFSET, expand=False).notna()
    if has_zone.any() and not has_zone.all():
        odd = (has_zone != (has_zone.mean() > 0.5))[codes]
        raise ValueError(
            f"Column {name!r} has times with a time zone and times without, as in {rows(table, odd)}. Give all or none."
        )
    readings = sorted(_readings(plain), key=lambda dates: dates.isna().sum())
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


def _from_digits(values: np.ndarray, length: int, century: int = 0) -> pd.DatetimeIndex | None:
    """Read whole numbers as yyyymm, yyyymmdd, and so on to the second. Return None if any is not a valid time.

    `length` is the number of digits, including the two of any `century` that is to be put in front.
    """
    distinct, codes = np.unique(values.astype(np.int64), return_inverse=True)
    # Each number is extended to yyyymmddHHMMSS. A month without a day begins on its first.
    full = (distinct + century * 10 ** (length - 2)) * 10 ** (14 - length) + 10**6 * (length == 6)
    days = pd.to_datetime((full // 10**6).astype(str), format="%Y%m%d", errors="coerce")
    hours, minutes, seconds = (full // 10**power % 100 for power in (4, 2, 0))
    # Weather services often number the hours from 1 to 24.
    if days.hasnans or (full % 10**6 > 240_000).any() or max(minutes.max(), seconds.max()) > 59:
        return None
    return pd.DatetimeIndex(days + pd.to_timedelta(3600 * hours + 60 * minutes + seconds, "s"))[codes]


def _unpacked(values: np.ndarray) -> Times:
    """Convert numbers such as 200501, 20050131 or 2005013123 to dates, and leave any others as they are.

    Taken as numbers, such times would jump at midnight or at New Year.
    """
    for length in (6, 8, 10, 12, 14):
        years = values // 10 ** (length - 4)
        if years.min() >= 1800 and years.max() < 2200 and not (values % 1).any():
            dates = _from_digits(values, length)
            return values if dates is None else dates
    return values


def check_century(values: np.ndarray, name: str) -> None:
    """Warn if times look like dates without a century: yymmdd, perhaps with a time of day.

    Few columns of numbers have that form by chance.
    """
    distinct = np.unique(values)
    if len(distinct) < 5 or (distinct % 1).any():
        return
    for length, form in ((6, "%y%m%d"), (8, "%y%m%d%H"), (10, "%y%m%d%H%M")):
        has_length = distinct[0] > 10 ** (length - 2) and distinct[-1] < 10**length
        if has_length and _from_digits(distinct, length + 2, century=20) is not None:
            warn(
                f"Column {name!r} looks like dates with no century, such as {distinct[0]:0{length}.0f}, but is taken "
                f"as numbers, which jump at the end of each month. Convert it with pandas.to_datetime(column, "
                f"format={form!r})."
            )


def as_times(table: pd.DataFrame, name: str, packed: bool = True) -> Times:
    """Read a column as dates or as numbers. Durations become days. If `packed`, a number like 20050131 is a date."""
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
    """The name of a fit's column of times, and its earliest time, from which all times are measured."""

    name: str
    origin: pd.Timestamp | float

    @classmethod
    def of(cls, table: pd.DataFrame, name: str, packed: bool = True) -> "Clock":
        return cls(name, as_times(table, name, packed).min())

    @property
    def zone(self) -> tzinfo | None:
        return getattr(self.origin, "tz", None)

    @property
    def is_dated(self) -> bool:
        return isinstance(self.origin, pd.Timestamp)

    @property
    def start(self) -> float:
        """The first time as a number. Dates count in days from the start of 1970, in UTC if they have a zone."""
        if isinstance(self.origin, pd.Timestamp):
            return self.origin.timestamp() / _DAY.total_seconds()
        return float(self.origin)

    def read(self, table: pd.DataFrame) -> Times:
        """Read the times of any table in the fit's form. Dates without a time zone take that of the fit."""
        times = as_times(table, self.name, packed=self.is_dated)
        if isinstance(times, pd.DatetimeIndex) != self.is_dated:
            kinds = ("dates", "numbers") if self.is_dated else ("numbers", "dates")
            raise ValueError(f"{self.name!r} held {kinds[0]} in the fit, and holds {kinds[1]} here. Give {kinds[0]}.")
        return in_zone(times, self.zone, table, self.name) if isinstance(times, pd.DatetimeIndex) else times

    def count(self, table: pd.DataFrame) -> np.ndarray:
        """The time from the origin to each row of a table, in days if the times are dates."""
        elapsed = self.read(table) - self.origin
        return np.asarray(elapsed.as_unit("us") / _DAY if isinstance(elapsed, pd.TimedeltaIndex) else elapsed)


def time_axis(times: Times) -> tuple[np.ndarray, dict[str, str]]:
    """The values and attributes of an xarray coordinate for these times. As in NetCDF, zoned times become UTC."""
    if not isinstance(times, pd.DatetimeIndex):
        return times, {"axis": "T"}
    attrs = {"axis": "T", "standard_name": "time"}
    if times.tz is None:
        return times.to_numpy(), attrs
    return times.tz_convert(None).to_numpy(), attrs | {ZONE: zone_name(times.tz)}


def in_words(time: object, axis: xr.Variable | xr.DataArray | None = None) -> str:
    """A time as text, with no more digits than it needs, and in the time zone of its `axis`."""
    if axis is not None and names_zone(axis):
        return zoned(np.array([time]), axis)[0].isoformat(" ", "minutes" if pd.Timestamp(time).second == 0 else "auto")
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, "auto")).replace("T", " ")
    return f"{time:.10g}" if isinstance(time, float) else str(time)
