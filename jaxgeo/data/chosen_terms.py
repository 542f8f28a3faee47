"""The sample behind `fit.term`, which predicts the contribution of some terms of a formula without the others."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgeo.core.messages import check_choice
from jaxgeo.data.formulas.parsing import ParsedFormula
from jaxgeo.data.formulas.random_layout import WITHOUT_FIELD, PlacedTerm
from jaxgeo.data.sample import Sample


class TrendTerm(NamedTuple):
    """A term of the trend, identified by the number of its response and by its label."""

    response: int
    label: str


def term_labels(sample: Sample) -> list[str]:
    """The labels of all the terms that can be predicted by themselves: the trend's, then the random ones."""
    trend = [label for formula in sample.formulas for label in formula.trend_terms]
    return list(dict.fromkeys([*trend, *(own.term.label for own in sample.random.effects)]))


def standard_labels(text: str, sample: Sample) -> list[str]:
    """The standard labels of the terms that a text names, whatever its spacing and its settings such as `k=`.

    A text that cannot be parsed is returned as it is, for the caller to refuse.
    """
    if text in term_labels(sample) or not isinstance(text, str):
        return [text]
    try:
        parsed = ParsedFormula.of(f"z ~ 0 + {text}", sample.table.columns)
    except ValueError:
        return [text]
    return [*map(str, parsed.terms), *(term.label for term in parsed.random)] or [text]


@dataclass(frozen=True, eq=False, kw_only=True)
class ChosenTerms(Sample):
    """A sample whose design and sites at prediction locations leave out the main field and all but some terms.

    Attributes:
        of_trend: the chosen terms of the trend.
        of_random: the chosen random terms.
        constant: the columns of the design that are set to one in every row. When the whole coefficient of a covariate
            is predicted, its column in the trend is one, which brings in the constant part of the coefficient.
    """

    of_trend: tuple[TrendTerm, ...]
    of_random: tuple[PlacedTerm, ...]
    constant: tuple[int, ...] = ()

    @classmethod
    def among(cls, sample: Sample, texts: Sequence[str], coefficient: bool) -> "ChosenTerms":
        """Choose the terms that `texts` name. With `coefficient`, they are not multiplied by their covariate."""
        labels = [label for text in texts for label in standard_labels(text, sample)]
        for label in labels or [None]:  # type: ignore[list-item]
            check_choice("term", label, term_labels(sample))
        random = [own for own in sample.random if own.term.label in labels]
        trend = [
            TrendTerm(index, label)
            for index, f in enumerate(sample.formulas)
            for label in f.trend_terms
            if label in labels
        ]
        constant = list[int]()
        if coefficient:
            slopes = {own.term.slope.label if own.term.slope else "Intercept" for own in random}
            if trend or len(slopes) > 1 or any(own.term.novel_marks == [] for own in random):
                raise ValueError(
                    "coefficient=True is for terms that multiply one covariate, such as spatial(x), (0 + x | g) or "
                    "walk(t, x). Leave it out, or name other terms."
                )
            for own in random:
                columns = np.flatnonzero(sample.membership[own.response])
                constant += columns[own.formula.trend_terms.get(next(iter(slopes)), [])[:1]].tolist()
            random = [own._replace(term=replace(own.term, slope=None)) for own in random]
        shared = {field.name: getattr(sample, field.name) for field in fields(Sample)}
        return cls(**shared, of_trend=tuple(trend), of_random=tuple(random), constant=tuple(constant))

    @property
    def covariates(self) -> list[str]:
        trend = [name for own in self.of_trend for name in self.formulas[own.response].covariates_of(own.label)]
        return list(dict.fromkeys([*trend, *(name for own in self.of_random for name in own.term.covariates)]))

    @property
    def optional(self) -> set[str]:
        return set()

    def design_at(self, table: pd.DataFrame) -> np.ndarray:
        table = self._in_own_longitudes(table)
        design = np.zeros((len(table), self.design.shape[1]))
        design[:, list(self.constant)] = 1
        for response, label in self.of_trend:
            formula = self.formulas[response]
            columns = np.flatnonzero(self.membership[response])
            others = [name for name in formula.parsed.covariates if name not in formula.covariates_of(label)]
            filled = table.assign(**{name: self.table[name].array.take([0] * len(table)) for name in others})
            design[:, columns[formula.trend_terms[label]]] = formula.design(filled)[:, formula.trend_terms[label]]
        for own in self.of_random:
            rows = own.formula.inputs(table)
            columns = np.flatnonzero(self.membership[own.response])
            design[:, own.columns] = own.term.columns(rows)
            for name, values in own.term.unpenalised(rows).items():
                design[:, columns[own.formula.terms.index(name)]] = values
        return design

    def sites_at(self, table: pd.DataFrame, with_terms: bool = True) -> np.ndarray:
        marks = np.zeros((len(table), self.mark_count))
        marks[:, :1] = WITHOUT_FIELD
        for own in self.of_random:
            marks[:, own.marks] = own.term.marks(own.formula.inputs(self._in_own_longitudes(table)))
        return self.frame.sites(table, marks)

    def offset_at(self, table: pd.DataFrame) -> None:
        return None

    def placed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Fill in any coordinates that a table lacks and that the chosen terms do not need.

        They are copied from a row of the data with the same level of a chosen group, or else from the first row. A
        prediction from neighbours then finds that level's rows, and the rows around them.
        """
        is_spatial = any(own.term.is_spatial for own in self.of_random)
        unneeded = [name for name in self.coords.with_time if name not in self.covariates and name not in table]
        unneeded = [name for name in unneeded if not (is_spatial and name in self.coords)]
        rows = np.zeros(len(table), int)
        for own in self.of_random:
            if own.term.is_optional and {*own.term.by} <= {*table}:
                grouping = own.term.grouping  # type: ignore[attr-defined]
                firsts = np.unique(grouping.numbers(self.table), return_index=True)[1]
                rows = firsts.take(grouping.numbers(table), mode="clip")
        return table.assign(**{name: self.table[name].array.take(rows) for name in unneeded})
