"""What a random term reads from a table: numbers, the levels of a group, or times."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxgeo.core.neighbours.ordering import distinct
from jaxgeo.data import covariates
from jaxgeo.data.columns import check_finite, require
from jaxgeo.data.formulas.evaluation import Evaluator, States
from jaxgeo.data.formulas.expressions import Node, columns_in


class Expression(NamedTuple):
    label: str
    tree: Node


@dataclass(frozen=True, eq=False)
class Inputs:
    """A table, read as the `fitted` one was. That has no rows, and only keeps the columns' types and levels."""

    table: pd.DataFrame
    fitted: pd.DataFrame
    states: States

    def __len__(self) -> int:
        return len(self.table)

    def numbers(self, expression: Expression | None, term: str) -> np.ndarray:
        """The values of an expression within a term, or ones if there is none. Dates count in days."""
        if expression is None:
            return np.ones(len(self))
        names = columns_in(expression.tree)
        require(names, self.table.columns)
        columns = {name: covariates.like(self.table, name, self.fitted[name]) for name in names}
        values = Evaluator(self.table, columns, self.states).quantity(term, expression.tree)
        check_finite(values, expression.label, self.table, names)
        return values


class GroupLevels(NamedTuple):
    """The levels of a column, or the combinations of several, that occur in the fitted rows."""

    categories: dict[str, pd.Index]  # by column
    known: np.ndarray  # (levels, columns): each level's place among those categories

    @classmethod
    def of(cls, table: pd.DataFrame, names: tuple[str, ...]) -> Self:
        found = {name: covariates.as_categories(table[name]) for name in names}
        codes = np.column_stack([own.codes for own in found.values()])
        return cls({name: own.categories for name, own in found.items()}, np.unique(codes, axis=0))

    @property
    def levels(self) -> list[str]:
        return [
            ":".join(str(own[code]) for own, code in zip(self.categories.values(), row, strict=True))
            for row in self.known
        ]

    def numbers(self, table: pd.DataFrame) -> np.ndarray:
        """The number of each row's level. Levels that the fit has not seen follow those that it has."""
        require(self.categories, table.columns)
        kinds = {name: pd.Series(pd.Categorical([], own)) for name, own in self.categories.items()}
        codes = [pd.Categorical(covariates.like(table, name, kind)).codes for name, kind in kinds.items()]
        return distinct(np.vstack([self.known, np.column_stack(codes)]))[1][len(self.known) :]


class TimeSteps(NamedTuple):
    """Times, counted in steps from the first that the fit has."""

    first: float
    step: float

    @classmethod
    def of(cls, times: np.ndarray) -> Self:
        """A step is the shortest gap between the times, if all gaps are whole multiples of it, or else their median."""
        gaps = np.diff(np.unique(times))
        multiples = gaps / gaps.min()
        is_regular = np.allclose(multiples, multiples.round(), rtol=0, atol=1e-6) and np.median(multiples) <= 4
        return cls(float(times.min()), float(gaps.min() if is_regular else np.median(gaps)))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return ((times - self.first) / self.step).round(9)
