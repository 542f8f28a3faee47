"""The inputs that a random term reads from a table: numbers, the levels of a group, or times."""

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
    """An argument of a random term, as its label and its tree."""

    label: str
    tree: Node


@dataclass(frozen=True, eq=False)
class TermInputs:
    """A table, to be read with the types, levels and scalings of a fit.

    `fitted` has no rows, and only keeps the types and levels of the fit's columns. `states` holds what transforms such
    as center have learnt.
    """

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
        columns = {name: covariates.as_fitted_type(self.table, name, self.fitted[name]) for name in names}
        values = Evaluator(self.table, columns, self.states).quantity(term, expression.tree)
        check_finite(values, expression.label, self.table, names)
        return values


class GroupLevels(NamedTuple):
    """The levels of a column, or the combinations of several, that occur in the fitted rows."""

    categories: dict[str, pd.Index]  # the categories of each column
    known: np.ndarray  # (levels, columns): each level's index among the categories of each column

    @classmethod
    def of(cls, table: pd.DataFrame, names: tuple[str, ...]) -> Self:
        found = {name: covariates.as_categories(table[name]) for name in names}
        codes = np.column_stack([own.codes for own in found.values()])
        return cls({name: own.categories for name, own in found.items()}, np.unique(codes, axis=0))

    @property
    def levels(self) -> list[str]:
        """The label of each level, such as "north:2" for a combination of two columns."""
        return [
            ":".join(str(own[code]) for own, code in zip(self.categories.values(), row, strict=True))
            for row in self.known
        ]

    def numbers(self, table: pd.DataFrame) -> np.ndarray:
        """The number of each row's level. Levels that the fit has not seen are numbered after the known ones."""
        require(self.categories, table.columns)
        kinds = {name: pd.Series(pd.Categorical([], own)) for name, own in self.categories.items()}
        codes = [pd.Categorical(covariates.as_fitted_type(table, name, kind)).codes for name, kind in kinds.items()]
        return distinct(np.vstack([self.known, np.column_stack(codes)]))[1][len(self.known) :]


class TimeSteps(NamedTuple):
    """A conversion from times to numbers of steps since the fit's first time."""

    first: float
    step: float

    @classmethod
    def of(cls, times: np.ndarray) -> Self:
        """Choose the step: the shortest gap between the times if they are regular, or else the median gap.

        Times are regular if every gap is a whole multiple of the shortest, and the median gap is at most four times it.
        """
        gaps = np.diff(np.unique(times))
        multiples = gaps / gaps.min()
        is_regular = np.allclose(multiples, multiples.round(), rtol=0, atol=1e-6) and np.median(multiples) <= 4
        return cls(float(times.min()), float(gaps.min() if is_regular else np.median(gaps)))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return ((times - self.first) / self.step).round(9)
