"""Converting covariates of any pandas type to one of five: numbers, booleans, dates, durations and categories.

`tidy` chooses the type from the data of a fit. `as_fitted_type` converts the same column of another table to that type.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxgeo.core.messages import listing, suggestion, warn
from jaxgeo.data.columns import as_integers, as_numbers, check_present, numbers, rows
from jaxgeo.data.time_zones import in_zone
from jaxgeo.data.times import as_times, looks_like_date

Level: TypeAlias = str | int | float | bool
Values: TypeAlias = np.ndarray | pd.Categorical | pd.DatetimeIndex | pd.TimedeltaIndex  # a column, with one entry a row
_CLASSES = " If the entries are classes, write C({})."


def _level(entry: object) -> Level:
    """Convert a category to a value that can be saved and compared. Intervals, dates and the like become text."""
    entry = entry.item() if isinstance(entry, np.number | np.bool_ | np.str_) else entry
    return entry if isinstance(entry, Level) and not (isinstance(entry, int) and abs(entry) >= 2**63) else str(entry)


def as_categories(values: Values | pd.Series) -> pd.Categorical:
    """Convert values to a categorical with only the levels that occur, sorted unless they have an order already."""
    if not isinstance(values.dtype, pd.CategoricalDtype | pd.StringDtype):
        values = np.asarray(values.astype(object)) if values.dtype.kind not in "biuf" else np.asarray(values)
    try:
        found = pd.Categorical(values).remove_unused_categories()
    except (TypeError, OverflowError):  # the entries include lists, or integers too large for a float, say
        found = pd.Categorical([str(entry) for entry in values])
    levels = [_level(entry) for entry in found.categories]
    if len({type(level) for level in levels}) > 1:  # a spreadsheet may hold both 1 and "1"
        levels = [str(level).removesuffix(".0") if isinstance(level, float) else str(level) for level in levels]
    codes, distinct = pd.factorize(pd.Series(levels))
    return pd.Categorical.from_codes(np.append(codes, -1)[found.codes], distinct, found.ordered)


def _dates(column: pd.Series) -> pd.DatetimeIndex:
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(column).to_timestamp()
    if isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) and column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    return pd.DatetimeIndex(pd.to_datetime(column.astype(str), format="ISO8601", errors="coerce"))


def _is_quantity(column: pd.Series) -> bool:
    """Whether a column of text or objects is meant as numbers, as are assays with a "<0.5" among them.

    Most entries must be numbers. Text made only of digits is taken as codes of classes, unless most entries differ.
    """
    if np.mean(~np.isnan(as_numbers(column))) <= 0.5:
        return False
    if not all(isinstance(entry, str) and entry.strip().isdecimal() for entry in column.to_numpy(dtype=object)):
        return True
    if (count := column.nunique()) > max(len(column) / 2, 10):
        warn(
            f"Column {column.name!r} holds digits as text, with {count:,} different values: too many to be categories, "
            f"so they are taken as numbers. Convert it with pandas.to_numeric, or write C({column.name})."
        )
        return True
    return False


def check_not_dates(values: object, name: str) -> None:
    """Warn if a covariate that enters the trend as categories holds dates, for which one slope may be meant."""
    if (
        isinstance(values, pd.Categorical)
        and len(values.categories) > 1
        and all(map(looks_like_date, values.categories))
    ):
        warn(
            f"Column {name!r} holds dates as text or objects, which are taken as {len(values.categories):,} "
            f"categories. For a trend in time write days({name}), and to keep the categories write C({name})."
        )


def tidy(table: pd.DataFrame, name: str, classes: bool) -> Values:
    """Convert a covariate of the fitted rows to one of the five types.

    `classes` says whether the formula reads the column as categories, as in C(...) or as the group of a random term.
    """
    check_present(table, name)
    column = table[name]
    if column.dtype.kind == "b":
        return column.to_numpy(dtype=bool)
    if column.dtype.kind in "iufc":
        values = numbers(table, name)
        # Whole-valued classes become integers, so that a level is labelled soil[2] and not soil[2.0].
        whole = column.dtype.kind in "iu" or (classes and (values % 1 == 0).all())
        return as_integers(values) if whole else values
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return _dates(column)
    if column.dtype.kind == "m":
        return pd.TimedeltaIndex(column.astype(object))
    if not (classes or isinstance(column.dtype, pd.CategoricalDtype)) and _is_quantity(column):
        return numbers(table, name, advice=_CLASSES.format(name))
    return as_categories(column)


def _without_midnight(level: Level) -> str:
    """A level as text without a time of 00:00:00, so that a date given as text matches its timestamp."""
    return str(level).removesuffix(" 00:00:00")


def _match(found: Sequence[Level], known: Sequence[Level]) -> list[Level]:
    """Spell each level as the fit does. A file or a raster may give 1.0 for what the fit knows as "1" or "01"."""
    by_text = {_without_midnight(level): level for level in known}
    values = pd.Series(as_numbers(pd.Index(known, dtype=object)))
    by_value = {values[i]: known[i] for i in values.dropna().drop_duplicates(keep=False).index}
    pairs = zip(found, as_numbers(pd.Index(found, dtype=object)), strict=True)
    return [by_text.get(_without_midnight(level), by_value.get(value, level)) for level, value in pairs]


class UnseenCategories(ValueError):
    """The error raised when a table has categories that the fit has not seen. It pickles as a ValueError."""

    def __init__(self, subject: str, table: pd.DataFrame, found: pd.Categorical, where: np.ndarray, known: pd.Index):
        names = list(found[where].unique())
        super().__init__(
            f"{subject} has categories that the fit has not seen: {listing(names)} in {rows(table, where)}."
            f"{suggestion(names[0], known) if isinstance(names[0], str) else ''} "
            f"Drop those rows, or use one of: {listing(known)}."
        )

    def __reduce__(self) -> tuple:
        return ValueError, self.args


def _like_categories(table: pd.DataFrame, name: str, fitted: pd.CategoricalDtype) -> pd.Categorical:
    """Convert a column to the fit's categories, followed by any new ones.

    New levels are kept because a comparison can use them. Ordered categories refuse them, since their rank is unknown.
    """
    found = as_categories(table[name])
    known = list(fitted.categories)
    spelled = _match(list(found.categories), known)
    levels = pd.Index(list(dict.fromkeys([*known, *spelled])), dtype=object)
    codes = levels.get_indexer(spelled)[found.codes]
    if fitted.ordered and len(levels) > len(known):
        raise UnseenCategories(f"Column {name!r}", table, found, codes >= len(known), fitted.categories)
    return pd.Categorical.from_codes(codes, levels, bool(fitted.ordered))


def _like_dates(table: pd.DataFrame, name: str, fitted: pd.Series) -> pd.DatetimeIndex:
    """Convert a column to dates in the fit's time zone. A column of numbers gives NaT."""
    times = as_times(table, name, packed=False)
    if not isinstance(times, pd.DatetimeIndex):
        return pd.DatetimeIndex([pd.NaT] * len(table))
    return in_zone(times, fitted.dt.tz, table, name)


def as_fitted_type(table: pd.DataFrame, name: str, fitted: pd.Series) -> Values:
    """Convert a covariate of any table to the type that `tidy` gave it in the fit, which is that of `fitted`."""
    check_present(table, name)
    column = table[name]
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        return _like_categories(table, name, fitted.dtype)
    if fitted.dtype.kind in "Mm":
        if fitted.dtype.kind == "M":
            times = _like_dates(table, name, fitted)
            form = "dates, such as 2024-05-31"
        else:
            entries = column.astype(object) if column.dtype.kind not in "biuf" else column.map(lambda _: "")
            times = pd.TimedeltaIndex(pd.to_timedelta(entries, errors="coerce"))
            form = "durations, such as '3 days'"
        if times.hasnans:
            raise ValueError(
                f"Column {name!r} must hold {form}, as it did in the fit, but has {column[times.isna()].iloc[0]!r} in "
                f"{rows(table, times.isna())}. Convert it."
            )
        return times
    if fitted.dtype.kind == "b" and column.dtype.kind == "O":
        table = table.assign(**{name: [{"true": 1, "false": 0}.get(str(x).lower(), x) for x in column]})
    values = numbers(table, name)
    # Integers and booleans keep the fit's type only if that changes no value.
    exact = fitted.dtype.kind == "f" or (np.abs(values).max() < 2**53 and (values.astype(fitted.dtype) == values).all())
    return values.astype(fitted.dtype) if exact else values
