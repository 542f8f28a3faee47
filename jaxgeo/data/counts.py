"""Responses that are counts or presences, and the trials or exposure of each row."""

from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxgeo.core.counts import FAMILIES
from jaxgeo.core.problems import check_choice, listing, warn
from jaxgeo.data.columns import DROP, as_numbers, is_missing, numbers, require, rows
from jaxgeo.data.expressions import Column
from jaxgeo.data.terms import Parsed

Size: TypeAlias = str | float | None
"""The name of a column of trials or exposures, or one number for all rows."""

_BINOMIAL = "jg.regression.fit(..., family='binomial'), or --family binomial"


def _labels(column: pd.Series) -> list[str]:
    """The distinct entries in order, if none is a number."""
    if column.dtype.kind in "biufMmc" or not np.isnan(as_numbers(column)).all():
        return []
    present = column[~is_missing(column)]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [str(label) for label in present.cat.remove_unused_categories().cat.categories]
    return sorted(set(present.astype(str)), key=lambda label: (label.casefold(), label))


def as_whole(values: np.ndarray) -> np.ndarray:
    """Round values such as 14.000000000000002, which a share times its trials gives, even in single precision."""
    nearest = values.round()
    return np.where(np.abs(values - nearest) <= np.minimum(2e-7 * np.abs(nearest) + 1e-12, 0.01), nearest + 0.0, values)


class Counting(NamedTuple):
    """How a response was counted.

    Attributes:
        size: the column of trials or exposures, or one number for all rows.
        labels: those of failure and success, if the response is written in words.
    """

    family: str
    size: str | float = 1.0
    labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, family: str, trials: Size, exposure: Size) -> "Counting | None":
        check_choice("family", family, ("gaussian", *FAMILIES))
        if trials is not None and family != "binomial":
            raise ValueError("trials goes with family='binomial'. For counts that have no limit, use exposure.")
        if exposure is not None and family not in FAMILIES[1:]:
            raise ValueError("exposure goes with family='poisson' or 'negative_binomial'. A binomial takes trials.")
        size = next((given for given in (trials, exposure) if given is not None), 1.0)
        if not isinstance(size, str) and not (isinstance(size, Real) and 0 < size < np.inf):
            raise ValueError("trials and exposure take the name of a column, or one positive number for all rows.")
        return None if family == "gaussian" else cls(family, size if isinstance(size, str) else float(size))

    @property
    def column(self) -> str | None:
        return self.size if isinstance(self.size, str) else None

    @property
    def name(self) -> str:
        return "Poisson" if self.family == "poisson" else self.family.replace("_", " ")

    @property
    def word(self) -> str:
        return "trials" if self.family == "binomial" else "exposure"

    def labelled(self, table: pd.DataFrame, formula: Parsed) -> "Counting":
        """With the two labels that a binomial response may have. As in R, the later one is success."""
        if self.family != "binomial" or not isinstance(formula.left, Column):
            return self
        labels = _labels(table[name := formula.response_columns[0]])
        if labels and (len(labels) != 2 or self.size != 1):
            raise ValueError(
                f"Column {name!r} holds the labels {listing(map(repr, labels))}. A binomial response in words needs "
                "exactly two, with one trial a row. Merge or correct the labels, or count the successes."
            )
        return self._replace(labels=tuple(labels))

    def coded(self, table: pd.DataFrame, formula: Parsed) -> pd.DataFrame:
        """With 0 and 1 for the labels."""
        if not self.labels or not _labels(column := table[name := formula.response_columns[0]]):
            return table
        codes = column.astype(str).map({label: float(code) for code, label in enumerate(self.labels)}).astype(float)
        if (unknown := codes.isna().to_numpy() & ~is_missing(column)).any():
            raise ValueError(
                f"Column {name!r} holds {column[unknown].iloc[0]!r} in {rows(table, unknown)}, and the fit knows only "
                f"{listing(map(repr, self.labels))}. Correct it."
            )
        return table.assign(**{name: codes})

    def sizes(self, table: pd.DataFrame) -> np.ndarray:
        if isinstance(self.size, str):
            require([self.size], table.columns)
        sizes = numbers(table, self.size) if isinstance(self.size, str) else np.full(len(table), self.size)
        if self.family != "binomial":
            return sizes
        if (broken := as_whole(sizes) != sizes.round()).any():
            raise ValueError(f"The trials, {self.size!r}, are no whole number in {rows(table, broken)}. Correct them.")
        return sizes.round()

    def check(self, table: pd.DataFrame, response: str, values: np.ndarray) -> None:
        """Refuse values that the family cannot give."""
        sizes = self.sizes(table)
        if (empty := sizes <= 0).any():
            raise ValueError(
                f"Column {self.size!r}, the {self.word}, is zero or negative in {rows(table, empty)}, so nothing can "
                f"have been counted there. Correct it, or set it to NaN and fit with {DROP}."
            )
        if (negative := values < 0).any():
            raise ValueError(
                f"The count {response} is negative in {rows(table, negative)}. Correct it; if it marks a missing "
                "value, declare it with na_values (--na-values) when reading."
            )
        if (broken := values != values.round()).any():
            raise ValueError(
                f"The count {response} is no whole number in {rows(table, broken)} ({values[broken][0]:g}). Give the "
                f"counts themselves, not shares or rates, and name what they are out of with {self.word}=. From a "
                "rounded share p of n, write round(p * n)."
            )
        if self.family == "binomial" and (beyond := values > sizes).any():
            remedy = "Correct it" if self.size != 1 else "Name the column of trials with trials=, or recode it as 0/1"
            raise ValueError(
                f"{response} has more successes than trials in {rows(table, beyond)} ({values[beyond][0]:g} of "
                f"{sizes[beyond][0]:g}). {remedy}."
            )

    def __str__(self) -> str:
        size = f" with {self.word} {self.size if self.column else f'{self.size:g}'}" * (self.size != 1)
        success = f" for {self.labels[1]!r} against {self.labels[0]!r}" if self.labels else ""
        return f"{self.name}{size}{success}"


def check_not_labelled(table: pd.DataFrame, formula: Parsed) -> None:
    """For a model of a normal response."""
    if isinstance(formula.left, Column) and len(labels := _labels(table[name := formula.response_columns[0]])) == 2:
        raise ValueError(
            f"Column {name!r} must hold numbers, but holds only {labels[0]!r} and {labels[1]!r}. For the probability "
            f"of {labels[1]!r}, use {_BINOMIAL}."
        )


def check_not_binary(response: str, values: np.ndarray) -> None:
    """For a model of a normal response."""
    if values.min() == 0 and values.max() == 1 and np.isin(values, (0, 1)).all():
        warn(
            f"{response} holds only 0 and 1, and is modelled as a normal variable, so predictions can leave [0, 1]. "
            f"For a probability, use {_BINOMIAL}."
        )
