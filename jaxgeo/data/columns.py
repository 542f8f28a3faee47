"""Reading and checking the columns of a table, with messages that name the rows at fault."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from numbers import Number
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgeo.core.messages import check_choice, listing, suggestion, warn
from jaxgeo.data.numerals import as_limits, plain

Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]
"""A pandas or polars DataFrame, or a dictionary of columns."""

LARGEST = 1e100  # the largest magnitude accepted, since sums of squares of larger numbers overflow
DROP = "missing='drop' (--missing drop in the shell)"
_UNDETECTED = ("nd", "n.d.", "bdl", "bd", "<lod", "<loq", "<dl", "< lod", "< loq", "< dl")
_FOR_TEXT = "Replace such entries by numbers, or declare them missing with na_values (--na-values) when reading."
_FOR_LIMITS = (
    "That looks like a censored value, and dropping such values or putting numbers in their place biases a map. Write "
    "each with its limit, as in '<0.5', and use jg.regression.fit, which takes them as censored in a single response."
)
_FOR_UNDETECTED = (
    f"{_FOR_LIMITS} If nothing was measured there, declare it missing with na_values (--na-values) when reading."
)


def as_table(data: Table) -> pd.DataFrame:
    """Convert a DataFrame of any library, or a dictionary of columns, to a pandas DataFrame with some rows."""
    if isinstance(data, Mapping):
        data = pd.DataFrame(dict(data))
    elif hasattr(data, "to_dict") and hasattr(data, "columns") and not isinstance(data, pd.DataFrame):
        data = pd.DataFrame({name: np.asarray(data[name]) for name in data.columns})
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"Expected a table (a DataFrame, or a dictionary of columns), not {type(data).__name__}. "
            "jg.read_table(path) reads one from a file."
        )
    if len(data) == 0:
        raise ValueError("The table has no rows.")
    return data


def rows(table: pd.DataFrame | pd.Series, where: ArrayLike) -> str:
    """Name some rows for a message, by the table's own index: "row 3", "rows 3, 17", or for a raster "cell 3"."""
    labels = table.index[where]
    return f"{'cell' if labels.name == 'cell' else 'row'}{'s' * (len(labels) != 1)} {listing(labels)}"


def require(
    names: Iterable[Hashable], available: Iterable[Hashable], what: str = "The table", advice: str = ""
) -> None:
    """Raise an error unless each name is among the `available` columns exactly once. `what` names their owner."""
    present = list(available)
    for name in names:
        if name not in present:
            raise ValueError(
                f"{what} has no column {name!r}.{suggestion(name, present)} It has: {listing(present, 20)}.{advice}"
            )
        if present.count(name) > 1:
            raise ValueError(f"{what} has more than one column named {name!r}. Rename or drop one.")


def _holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def _by_entry(column: pd.Series | pd.Index, function: Callable[[object], object], if_missing: object) -> np.ndarray:
    """Apply `function` to each entry, calling it once for each distinct one. Missing entries give `if_missing`."""
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # some entries, such as lists, cannot be hashed
        codes = np.where(column.isna(), -1, np.arange(len(column)))
        distinct = column
    return np.array([*map(function, distinct.to_numpy(dtype=object)), if_missing])[codes]


def is_missing(column: pd.Series) -> np.ndarray:
    """Whether each entry is missing: NaN, None, NaT or blank text."""
    if _holds_numbers(column):
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    if column.dtype.kind in "Mmc":
        return column.isna().to_numpy(dtype=bool)
    return _by_entry(column, lambda entry: isinstance(entry, str) and not entry.strip(), True)


def check_present(table: pd.DataFrame, name: Hashable) -> None:
    if (missing := is_missing(table[name])).any():
        raise ValueError(
            f"Column {name!r} is missing (NaN) in {rows(table, missing)}. Fill the values in, or leave such rows "
            f"out by fitting with {DROP}."
        )


def _as_number(entry: object) -> float:
    if not isinstance(entry, str | Number | np.bool_) or isinstance(entry, complex) or "_" in str(entry)[:400]:
        return np.nan
    try:
        return float(plain(entry) if isinstance(entry, str) else entry)  # type: ignore[arg-type]
    except (ValueError, TypeError):
        return np.nan
    except OverflowError:
        return np.inf


def as_numbers(column: pd.Series | pd.Index) -> np.ndarray:
    """Convert a column to floats, with NaN for every entry that is not a number."""
    if column.dtype == np.float64:  # a shortcut, since pandas is slow to find that no conversion is needed
        return np.array(column.array)
    if _holds_numbers(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return _by_entry(column, _as_number, np.nan)


def _remedy(entry: object) -> str:
    """Advice on an entry that is not a number. "n.d." gets both kinds, as "not detected" and as "not determined"."""
    if not isinstance(entry, str):
        return _FOR_TEXT
    if as_limits(entry):
        return _FOR_LIMITS
    return _FOR_UNDETECTED if entry.strip().lower() in _UNDETECTED else _FOR_TEXT


def numbers(table: pd.DataFrame, name: Hashable, allow_missing: bool = False, advice: str = "") -> np.ndarray:
    """Read a column as finite float64 values, or raise an error that names the rows at fault.

    With `allow_missing`, missing entries become NaN. `advice` is added to the error about entries that are text.
    """
    column = table[name]
    if _holds_numbers(column) and (np.abs(values := as_numbers(column)) <= LARGEST).all():
        return values
    if not allow_missing:
        check_present(table, name)
    if column.dtype.kind in "Mmc":
        raise ValueError(f"Column {name!r} holds {column.dtype} values. Convert it to real numbers.")
    values = as_numbers(column)
    if np.isnan(values).any() and (text := np.isnan(values) & ~is_missing(column)).any():
        first = column[text].iloc[0]
        raise ValueError(
            f"Column {name!r} must hold numbers, but has {first!r} in {rows(table, text)}. {_remedy(first)}{advice}"
        )
    if np.isinf(values).any():
        raise ValueError(f"Column {name!r} is infinite in {rows(table, np.isinf(values))}. Correct or drop them.")
    if (huge := np.abs(values) > LARGEST).any():
        raise ValueError(
            f"Column {name!r} is {values[huge][0]:g} in {rows(table, huge)}, which is too large to compute with. "
            "If it marks a missing value, declare it with na_values (--na-values) when reading; if not, rescale it."
        )
    return values


def as_integers(values: np.ndarray) -> np.ndarray:
    """Convert whole-valued floats to integers, unless some are NaN or too large to be exact."""
    return values.astype(np.int64) if (np.abs(values) < 2**53).all() else values


def coordinates(table: pd.DataFrame, coords: Sequence[str], allow_missing: bool = False) -> np.ndarray:
    """The (n, d) coordinates of a table's rows, with NaN where they are missing if that is allowed."""
    require(coords, table.columns)
    return np.column_stack([numbers(table, name, allow_missing) for name in coords])


def lacking(table: pd.DataFrame, names: Iterable[str]) -> np.ndarray:
    """Whether each row has a missing value in any of these columns."""
    return np.any([np.zeros(len(table), bool), *(is_missing(table[name]) for name in names)], axis=0)


def complete_rows(
    table: pd.DataFrame, missing: str, names: Sequence[str], responses: Sequence[Sequence[str]] = ()
) -> pd.DataFrame:
    """Drop incomplete rows with a warning, if `missing` is "drop". Otherwise only check that the columns exist.

    A row is complete if it has all of `names`, and all the columns of at least one of the `responses`.
    """
    check_choice("value of missing", missing, ("raise", "drop"))
    used = dict.fromkeys([*names, *(name for columns in responses for name in columns)])
    require(used, table.columns)
    if missing == "raise":
        return table
    dropped = lacking(table, names)
    if responses:
        dropped |= np.all([lacking(table, columns) for columns in responses], axis=0)
    if not dropped.any():
        return table
    causes = listing(name for name in used if is_missing(table[name])[dropped].any())
    if dropped.all():
        raise ValueError(f"No row is complete: each lacks one of {causes}. Leave out the column that is emptiest.")
    warn(f"{dropped.sum():,} of {len(table):,} rows are left out because they lack {causes}: {rows(table, dropped)}.")
    return table[~dropped]


def check_finite(
    values: np.ndarray, name: str, table: pd.DataFrame, columns: list[str], wanted: ArrayLike = True
) -> None:
    """Raise an error if the expression `name`, computed from these `columns`, is not finite in a `wanted` row."""
    bad = ~(np.abs(values) <= LARGEST) & np.asarray(wanted)
    if bad.any():
        first = listing(f"{column} is {table[column].iloc[bad.argmax()]}" for column in columns)
        raise ValueError(
            f"{name} is not finite in {rows(table, bad)}: the transform overflows or does not take the values there "
            f"({first}). Shift the values or change the transform; if that value marks a missing one, declare it with "
            "na_values (--na-values) when reading."
        )
