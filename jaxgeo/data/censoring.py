"""Reading which values of a response are censored, and their limits.

A user may write the limits into the response's column ("<0.5"), flag the censored rows in another column, or give two
columns of bounds. A checked table holds the result in two further columns, `LIMITS`, in the response's own units. A
censored value lies above the first and at or below the second. Both are NaN for a value that was measured.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxgeo.data.columns import as_numbers, is_missing, numbers, require, rows
from jaxgeo.data.formulas.back_transform import Scale, scale_of
from jaxgeo.data.formulas.parsing import ParsedFormula
from jaxgeo.data.numerals import as_limits
from jaxgeo.likelihoods import Likelihood

Censored: TypeAlias = str | Sequence[str] | None
"""The name of a column that marks the censored rows, or the names of two that hold lower and upper limits."""

LIMITS = ["lower limit of censoring", "upper limit of censoring"]
# The sign that each flag of censoring stands for, with "" for a measured value.
_MARKS = {
    **dict.fromkeys(("true", "1", "1.0", "yes", "left", "below", "<", "nd"), "<"),
    **dict.fromkeys(("right", "above", ">"), ">"),
    **dict.fromkeys(("false", "0", "0.0", "no", "exact", "="), ""),
}


class _WrittenLimits(NamedTuple):
    """The limits of each row as the user wrote them. An end that has no limit is infinite."""

    signs: np.ndarray  # "<", "<=", ">" or ">="; "-" for a range, which includes both ends; "" for a measured value
    lower: np.ndarray
    upper: np.ndarray


def column_names(censored: Censored) -> tuple[str, ...]:
    """Check the argument `censored`, and return it as a tuple of up to two column names."""
    if censored is None:
        return ()
    names = tuple(censored) if isinstance(censored, list | tuple) else (censored,)
    if len(names) > 2 or not all(isinstance(name, str) for name in names):
        raise ValueError(
            "censored takes the name of a column that marks the censored rows, or the names of two columns with the "
            "lower and upper limits. Add the marks to the table, and give the column's name."
        )
    return names  # type: ignore[return-value]


def _from_text(column: pd.Series) -> _WrittenLimits:
    """Read the limits from entries of the response such as "<0.5" or "1-5"."""
    found = _WrittenLimits(np.full(len(column), "", "U2"), *np.full((2, len(column)), np.nan))
    for row in np.flatnonzero(np.isnan(as_numbers(column))):
        if isinstance(entry := column.iloc[row], str) and (limits := as_limits(entry)):
            found.signs[row], found.lower[row], found.upper[row] = limits
    return found


def _from_flags(table: pd.DataFrame, name: str, values: np.ndarray) -> _WrittenLimits:
    """Read the limits from a column that flags the censored rows, whose `values` are then their limits.

    A blank flag means "measured", since that is how laboratories write it. But if other rows say so explicitly, as with
    "false", a blank beside a value is taken as an omission and refused.
    """
    is_blank = is_missing(table[name])
    signs = table[name].astype(str).str.strip().str.lower().map(_MARKS).to_numpy(dtype=object)
    unknown = pd.isna(signs) & (~is_blank | ((signs == "").any() & ~np.isnan(values)))
    if unknown.any():
        raise ValueError(
            f"Column {name!r} holds {table[name].iloc[unknown.argmax()]!r} in {rows(table, unknown)}. Mark a value "
            "below its limit with true or 'left', one above it with 'right', and a measured one with false or 'exact'."
        )
    signs = np.where(is_blank | np.isnan(values), "", signs).astype("U2")
    return _WrittenLimits(signs, np.where(signs == ">", values, -np.inf), np.where(signs == "<", values, np.inf))


def _from_bounds(table: pd.DataFrame, names: Sequence[str]) -> _WrittenLimits:
    """Read the limits from two columns of lower and upper bounds. A blank or infinite bound means no limit."""
    finite = table[list(names)].replace([np.inf, -np.inf], np.nan)
    lower, upper = (numbers(finite, name, allow_missing=True) for name in names)
    has_lower = ~np.isnan(lower)
    has_upper = ~np.isnan(upper)
    signs = np.select([has_lower & has_upper, has_lower, has_upper], ["-", ">", "<"], "").astype("U2")
    return _WrittenLimits(signs, np.where(has_lower, lower, -np.inf), np.where(has_upper, upper, np.inf))


def _read(table: pd.DataFrame, response: str, names: Sequence[str]) -> _WrittenLimits:
    """Read the limits from the response's own text, and in the other rows from the columns `names`."""
    written = _from_text(table[response])
    if not names:
        return written
    require(names, table.columns)
    values = as_numbers(table[response])
    marked = _from_flags(table, names[0], values) if len(names) == 1 else _from_bounds(table, names)
    return _WrittenLimits._make(np.where(written.signs != "", *pair) for pair in zip(written, marked, strict=True))


def _half_open(read: _WrittenLimits, family: Likelihood) -> tuple[np.ndarray, np.ndarray]:
    """Convert written limits to intervals (lower, upper]. For a count, "<5" has the upper limit 4."""
    includes_lower = np.isin(read.signs, (">=", "-"))
    if family._is_continuous:
        return np.where(includes_lower, np.nextafter(read.lower, -np.inf), read.lower), read.upper
    lower = np.where(includes_lower, np.ceil(read.lower) - 1, np.floor(read.lower))
    return lower, np.where(read.signs == "<", np.ceil(read.upper) - 1, np.floor(read.upper))


def has_limits(table: pd.DataFrame) -> bool:
    return LIMITS[0] in table.columns


def with_limits(table: pd.DataFrame, formula: ParsedFormula, names: Sequence[str], family: Likelihood) -> pd.DataFrame:
    """Add the columns `LIMITS` to a table, if `names` are given or the response's text shows any censoring.

    The response of a censored row is replaced by a stand-in: its one limit, or the middle of its two.
    """
    response = formula.response_columns[0]
    if has_limits(table) or response not in table.columns or isinstance(table[response], pd.DataFrame):
        return table
    read = _read(table, response, names)
    if not names and (read.signs == "").all():
        return table
    if len(formula.response_columns) > 1:
        raise ValueError(f"A censored response must be a monotone function of one column, unlike {formula.response}.")
    lower, upper = _half_open(read, family)
    is_given = read.signs != ""
    if (empty := is_given & ((read.lower > read.upper) | (lower >= upper))).any():
        raise ValueError(f"No value of {response!r} lies between its limits in {rows(table, empty)}. Correct them.")
    with np.errstate(invalid="ignore"):
        inner = np.select([np.isinf(lower), np.isinf(upper)], [upper, read.lower], (read.lower + upper) / 2)
    inner = inner if family._is_continuous else np.ceil(inner)
    values = numbers(table.assign(**{response: table[response].mask(is_given)}), response, allow_missing=True)
    limits = np.where(is_given & (read.lower < read.upper), [lower, upper], np.nan)
    return table.assign(**{response: np.where(is_given, inner, values)}, **dict(zip(LIMITS, limits, strict=True)))


def modelled_limits(table: pd.DataFrame, formula: ParsedFormula, fitted: pd.DataFrame) -> np.ndarray | None:
    """The (n, 2) limits, transformed as the formula transforms the response; None if the table has none.

    `fitted` is the table that the formula was fitted to, which fixes any centring and scaling.
    """
    if not has_limits(table):
        return None
    try:
        scale = scale_of(formula, fitted)
    except ValueError:
        raise ValueError(
            f"The limits of censored values cannot be carried through {formula.response}. Use a monotone function of "
            "one column, built from logs, roots, powers, shifts and scalings."
        ) from None
    return _forward(table[LIMITS].to_numpy(dtype=float), scale)


def _forward(limits: np.ndarray, scale: Scale) -> np.ndarray:
    """Transform the limits. One at the end of the transformation's domain, such as 0 for a root, becomes infinite."""
    least, most = scale.ends
    is_open = np.column_stack([limits[:, 0] <= least, limits[:, 1] >= most])
    found = np.where(is_open, np.array([-np.inf, np.inf]) * (1 if scale.rises else -1), scale.forward(limits))
    return found if scale.rises else found[:, ::-1]


def kinds(table: pd.DataFrame) -> np.ndarray:
    """The kind of censoring in each row of a table that has limits: "exact", "left", "right" or "interval"."""
    lower, upper = table[LIMITS].to_numpy(dtype=float).T
    return np.select([np.isnan(lower), np.isinf(lower), np.isinf(upper)], ["exact", "left", "right"], "interval")


def in_words(table: pd.DataFrame) -> str:
    """A phrase that counts the censored values of each kind, for the description of a fit."""
    counts = pd.Series(kinds(table)).value_counts()
    words = {"left": "below a limit", "right": "above a limit", "interval": "between two limits"}
    parts = [f"{counts[kind]:,} {word}" for kind, word in words.items() if kind in counts]
    return f"censored values: {' and '.join(parts) or 'none'}"
