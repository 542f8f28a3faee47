"""The positions of a sample's random terms among the columns of its design and the marks of its sites.

The design holds the trends of all the responses, and then the penalised columns of each term in turn. A site holds its
spatial coordinates, then the marks, and then any time. The first mark multiplies the main field, and those of each term
follow. `random_terms` explains penalised columns and marks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxgeo.core.parameters import parameters_of
from jaxgeo.covariance import Covariance, Exponential
from jaxgeo.covariance.base import is_builtin, nested_models
from jaxgeo.covariance.families import Isotropic
from jaxgeo.covariance.spacetime import SpaceTime
from jaxgeo.covariance.terms import WithTerms
from jaxgeo.data.formulas.formula import Formula
from jaxgeo.data.formulas.random_terms import FieldCovariate, FormulaTerm, FurtherField

# The first mark of a point that is predicted without the main field. Zero would leave some points with no variance.
WITHOUT_FIELD = 1e-9


class PlacedTerm(NamedTuple):
    """A random term, with its formula, the number of its response, and its slices of the design and of the marks."""

    term: FormulaTerm
    formula: Formula
    response: int
    columns: slice
    marks: slice

    def is_in(self, table: pd.DataFrame) -> bool:
        """Whether the term applies to a table. A group effect does not if the table lacks the group's columns."""
        return not self.term.is_optional or {*self.term.by} <= {*table.columns}


def _unit_field(main: Covariance, length: float) -> Covariance:
    """A covariance with a sill of one and the range `length`, of the main field's family or else exponential."""
    parts = list(nested_models(main))
    in_space = [own for part in parts if isinstance(part, SpaceTime) for own in nested_models(part.space)] or parts
    first = next((part for part in in_space if isinstance(part, Isotropic) and is_builtin(part)), Exponential(1.0, 1.0))
    shapes = {own.name: float(np.ravel(own.value)[0]) for own in parameters_of(first)}
    return replace(first, **shapes | {"sill": 1.0, "range": length})


@dataclass(frozen=True, eq=False)
class RandomLayout:
    """All the random terms of a sample's formulas, each with its position in the design and among the marks."""

    placed: tuple[PlacedTerm, ...]
    is_joint: bool  # whether there are several responses

    @classmethod
    def of(cls, formulas: Sequence[Formula]) -> Self:
        placed = []
        column = sum(len(formula.terms) for formula in formulas)
        mark = 1
        for response, formula in enumerate(formulas):
            for term in formula.random:
                columns = slice(column, column + len(term.column_names))
                marks = slice(mark, mark + len(term.novel_marks))
                placed.append(PlacedTerm(term, formula, response, columns, marks))
                column = columns.stop
                mark = marks.stop
        return cls(tuple(placed), len(formulas) > 1)

    def __bool__(self) -> bool:
        return bool(self.placed)

    def __iter__(self) -> Iterator[PlacedTerm]:
        return iter(self.placed)

    @property
    def modifiers(self) -> list[PlacedTerm]:
        """The terms nonstationary(x), which are covariates of the main field's covariance."""
        return [own for own in self if isinstance(own.term, FieldCovariate)]

    @property
    def effects(self) -> list[PlacedTerm]:
        """The terms that add to η and have a variance, which are all but the `modifiers`."""
        return [own for own in self if not isinstance(own.term, FieldCovariate)]

    @property
    def mark_count(self) -> int:
        """The number of marks of a site, including the main field's. It is zero if no term has marks."""
        count = self.placed[-1].marks.stop if self.placed else 0
        return count if count > 1 else 0

    def name(self, own: PlacedTerm) -> str:
        """The name in a term's parameters, as in sigma2[name]. It includes the response if there are several."""
        return f"{own.formula.response}: {own.term.name}" if self.is_joint else own.term.name

    def columns(self, table: pd.DataFrame) -> list[np.ndarray]:
        """The penalised columns of each term in a table. They are zero for a group that the table lacks."""
        return [
            own.term.columns(own.formula.inputs(table))
            if own.is_in(table)
            else np.zeros((len(table), own.columns.stop - own.columns.start))
            for own in self
        ]

    def marks(self, table: pd.DataFrame, with_terms: bool = True) -> np.ndarray:
        """The marks of a table's rows. Unless `with_terms`, those of the `effects` are left at zero."""
        marks = np.zeros((len(table), self.mark_count))
        marks[:, :1] = 1
        for own in self:
            if (with_terms or isinstance(own.term, FieldCovariate)) and own.is_in(table):
                marks[:, own.marks] = own.term.marks(own.formula.inputs(table))
        return marks

    def units(self, variances: Sequence[float] | np.ndarray) -> dict[str, float]:
        """The value of each term's sigma2 at which it would vary about as much as its response, by symbol."""
        return {f"sigma2[{self.name(own)}]": float(variances[own.response]) * own.term.unit for own in self.effects}

    def covariance(self, main: Covariance, dimension: int, variances: np.ndarray, length: float) -> Covariance:
        """Add the random terms to the `main` covariance, with starting values for their parameters.

        Args:
            main: the covariance of the main field.
            dimension: the number of spatial coordinates, which precede the marks.
            variances: the variance of each response. Each term starts at about a quarter of it.
            length: the starting range of any further field.
        """
        if not self:
            return main
        sharing = [own.term.label for own in self if isinstance(own.term, FurtherField) and own.term.shares_range]
        if sharing and not any(own.is_range for own in parameters_of(main)):
            raise ValueError(f"{sharing[0]} is to share the main field's range, and that has none. Leave range= out.")
        field = _unit_field(main, length)
        terms = []
        for own in self:
            unit = float(variances[own.response]) * own.term.unit
            columns = (own.columns.start, own.columns.stop) if own.columns.stop > own.columns.start else (0, 0)
            response = own.response if self.is_joint else None
            terms.append(
                replace(own.term.model(unit / 4, field), label=self.name(own), columns=columns, response=response)
            )
        return WithTerms(main, tuple(terms), dimension)
