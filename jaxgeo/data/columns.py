"""Checks on the columns of a table, with messages that name the rows at fault."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxgeo.core.problems import listing, suggestion


def as_table(data: Any) -> pd.DataFrame:
    """A DataFrame from a DataFrame of any library, or from a dictionary of columns."""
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


def rows(table: pd.DataFrame, where: Any) -> str:
    """'row 3' or 'rows 3, 17', by the table's own index."""
    labels = table.index[where]
    return f"row{'s' * (len(labels) != 1)} {listing(labels)}"


def require(names: Iterable[str], available: Iterable[Any], what: str = "The table") -> None:
    present = list(available)
    for name in names:
        if name not in present:
            raise ValueError(
                f"{what} has no column {name!r}.{suggestion(name, present)} It has: {listing(present, 20)}."
            )
        if present.count(name) > 1:
            raise ValueError(f"{what} has more than one column named {name!r}. Rename or drop one.")


def check_present(table: pd.DataFrame, name: str) -> None:
    missing = table[name].isna().to_numpy()
    if missing.any():
        raise ValueError(
            f"Column {name!r} is missing (NaN) in {rows(table, missing)}. Fill the values in, or drop the "
            f"rows with data.dropna(subset=[{name!r}])."
        )


def numbers(table: pd.DataFrame, name: str, allow_missing: bool = False) -> np.ndarray:
    """A column as finite float64 values, with NaN where it is missing if that is allowed."""
    column = table[name]
    if not allow_missing:
        check_present(table, name)
    if column.dtype.kind in "Mmc":
        raise ValueError(f"Column {name!r} holds {column.dtype} values. Convert it to real numbers.")
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    text = np.isnan(values) & column.notna().to_numpy()
    if text.any():
        raise ValueError(
            f"Column {name!r} must hold numbers, but has {column[text].iloc[0]!r} in {rows(table, text)}. "
            "Replace such entries by numbers, or drop the rows."
        )
    if np.isinf(values).any():
        raise ValueError(f"Column {name!r} is infinite in {rows(table, np.isinf(values))}. Correct or drop them.")
    return values


def coordinates(table: pd.DataFrame, coords: Sequence[str]) -> np.ndarray:
    """The (n, d) coordinates of a table's rows."""
    require(coords, table.columns)
    return np.column_stack([numbers(table, name) for name in coords])
