"""Known measurement errors, which the user gives as a column of variances for a response."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxgeo.core.messages import warn
from jaxgeo.data.columns import DROP, numbers, require, rows

ErrorColumns: TypeAlias = str | Sequence[str | None] | None
"""The name of a column of error variances. Several responses take a list of names, with None for any that has none."""


def error_names(given: ErrorColumns, responses: int) -> tuple[str | None, ...]:
    """The name of each response's column of error variances, or None. The tuple is empty if no response has one."""
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if all(name is None for name in names):
        return ()
    if len(names) != responses or not all(isinstance(name, str | None) for name in names):
        form = "the name of a column" if responses == 1 else "a list with a column's name, or None, for each formula"
        raise ValueError(f"error_variance must be {form}. A variance that all rows share is a Nugget.")
    return names  # type: ignore[return-value]


def error_variances(table: pd.DataFrame, names: Sequence[str | None], values: np.ndarray) -> np.ndarray | None:
    """The (n, m) error variances of the values, or None if no column is named.

    The variance is zero where a value is missing, or where its response has no column.
    """
    if not names:
        return None
    require(filter(None, names), table.columns)
    variances = np.zeros(values.shape)
    for index, name in enumerate(names):
        if not name:
            continue
        own = np.where(np.isnan(values[:, index]), 0, numbers(table, name, allow_missing=True))
        if np.isnan(own).any():
            raise ValueError(
                f"The error variance {name!r} is missing in {rows(table, np.isnan(own))}. Fill it in, with 0 where a "
                f"value is exact, or leave such rows out by fitting with {DROP}."
            )
        if (own < 0).any():
            raise ValueError(f"The error variance {name!r} is negative in {rows(table, own < 0)}. Correct it.")
        variances[:, index] = own
    return variances


def check_size(name: str, response: str, variances: np.ndarray, residuals: np.ndarray) -> None:
    """Warn if the error variances far exceed the response's variance, as when only the response was transformed."""
    if len(residuals) >= 12 and np.mean(residuals**2) > 0 and np.median(variances) > 3 * np.mean(residuals**2):
        warn(
            f"The error variances in {name!r} (median {np.median(variances):.3g}) exceed the whole variance of "
            f"{response} ({np.mean(residuals**2):.3g}). They must be variances of {response} itself: for a logarithm, "
            "that is about (sd / value)²."
        )
