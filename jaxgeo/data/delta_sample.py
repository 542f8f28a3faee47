"""The data of a delta model, split into its two parts.

The *presence* part is a binomial model of whether each amount is above zero, and uses all the rows. The *positive* part
models the amounts in the rows where they are. Each part has a `Sample` of its own.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from jaxgeo.data.censoring import LIMITS
from jaxgeo.data.columns import rows
from jaxgeo.data.formulas.formula import Formula
from jaxgeo.data.formulas.parsing import ParsedFormula
from jaxgeo.data.responses import ResponseLikelihood
from jaxgeo.data.sample import Sample
from jaxgeo.data.tidying import tidy
from jaxgeo.likelihoods import Binomial
from jaxgeo.likelihoods.delta import Delta


def joined_formula(formulas: Sequence[str]) -> str:
    """One formula that names every column of the two parts, so that the table can be checked once for both."""
    sides = [str(text).partition("~") for text in formulas]
    if len(sides) > 2 or len({"".join(left.split()) for left, _, _ in sides}) > 1:
        raise ValueError(
            "A delta model takes one formula, or two with the same left side: the first for presence, and the second "
            "for the positive amounts."
        )
    return formulas[0] + "".join(f" + {right}" for _, _, right in sides[1:])


def _without_offsets(trend: str) -> str:
    """The right side of a formula with its offset(...) terms cut out, or "1" if nothing else is left."""
    while found := re.search(r"\+?\s*\boffset\s*\(", trend):
        depths = np.cumsum([(letter == "(") - (letter == ")") for letter in trend[found.end() :]])
        trend = trend[: found.start()].rstrip() + trend[found.end() + int((depths < 0).argmax()) + 1 :]
    return trend.strip().removeprefix("+").strip() or "1"


def _sites(presence: Sample, positive: Sample, table: pd.DataFrame, with_terms: bool = True) -> np.ndarray:
    """The sites of a table's rows, with the marks (the inputs of random terms) of both parts."""
    marks = [own.sites_at(table, with_terms)[:, own.marks] for own in (presence, positive) if own.mark_count]
    return presence.frame.sites(table, np.hstack(marks) if marks else None)


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoPartSample(Sample):
    """The sample of a delta model, which holds all the rows and the samples of the two parts.

    Its design and its marks are those of the presence part, followed by those of the positive part. Its coordinates are
    measured in the presence part's frame.

    Attributes:
        texts: the one or two formulas that were given.
        presence: the sample of whether each amount is positive.
        positive: the sample of the positive amounts.
    """

    texts: tuple[str, ...]
    presence: Sample
    positive: Sample

    @classmethod
    def split(cls, whole: Sample, texts: Sequence[str]) -> "TwoPartSample":
        """Split the sample of the `joined_formula`. With one formula, only the positive part has its offset."""
        assert whole.counting is not None and isinstance(whole.counting.family, Delta)
        _check(whole, family := whole.counting.family)
        table = whole.table
        coords = whole.coords
        left, _, trend = texts[0].partition("~")
        trend = _without_offsets(trend) if len(texts) == 1 else trend.strip()
        first, second = (
            ParsedFormula.of(text, table.columns) for text in (f"I({left.strip()} > 0) ~ {trend}", texts[-1])
        )
        if first.offsets:
            raise ValueError(
                "An offset belongs to the positive part of a delta model. Make it a covariate of presence."
            )
        everywhere = tidy(table.drop(columns=LIMITS, errors="ignore"), coords, [first], (), packed=False)
        presence = Sample.build([first], everywhere, coords, whole.missing, counting=ResponseLikelihood(Binomial()))
        found = tidy(table[whole.values[:, 0] > 0], coords, [second], (), packed=False)
        counting = whole.counting._replace(family=family._positive)
        positive = Sample.build([second], found, coords, whole.missing, counting=counting)
        try:
            design = np.hstack([presence.design, positive.design_at(table)])
        except ValueError as error:
            raise ValueError(
                f"The trend of the positive amounts cannot be estimated from the rows that are positive. {error}"
            ) from None
        own = {field.name: getattr(whole, field.name) for field in fields(whole)}
        own |= {"design": design, "offset": positive.offset_at(table), "sites": _sites(presence, positive, table)}
        own["mark_count"] = presence.mark_count + positive.mark_count
        return cls(**own, texts=tuple(texts), presence=presence, positive=positive)

    def design_at(self, table: pd.DataFrame) -> np.ndarray:
        return np.hstack([self.presence.design_at(table), self.positive.design_at(table)])

    def sites_at(self, table: pd.DataFrame, with_terms: bool = True) -> np.ndarray:
        return _sites(self.presence, self.positive, table, with_terms)

    def offset_at(self, table: pd.DataFrame) -> np.ndarray | None:
        return self.positive.offset_at(table)

    def in_parts(self, sites: np.ndarray, design: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Split the sites and design of some locations into a (sites, design) pair for each part."""
        first, second = np.hsplit(design, [self.presence.design.shape[1]])
        positions = self.unmarked(sites)
        start = self.marks.start
        marks = np.hsplit(sites[:, self.marks], [self.presence.mark_count])
        both = positions, self.frame.moved(positions, self.positive.frame)
        marked = [np.hstack([own[:, :start], mark, own[:, start:]]) for own, mark in zip(both, marks, strict=True)]
        return list(zip(marked, (first, second), strict=True))

    def parts_of(self, other: Sample) -> tuple[Sample, Sample]:
        """Split another sample, such as a training set, into its presence and positive parts."""
        table = other.table
        presence = self.presence.like(table.drop(columns=LIMITS, errors="ignore"))
        return presence, self.positive.like(table[other.values[:, 0] > 0])

    def like(self, table: pd.DataFrame) -> Sample:
        _check_limits(other := super().like(table))
        return other

    def trends(self) -> list[tuple[Formula, np.ndarray]]:
        (_, first), (_, second) = self.in_parts(self.sites, self.design)
        designs = first[:, : len(self.presence.terms)], second[self.values[:, 0] > 0, : len(self.positive.terms)]
        return list(zip((self.presence.formulas[0], self.positive.formulas[0]), designs, strict=True))

    @property
    def _in_words(self) -> str:
        return "; ".join(self.texts)


def _check_limits(sample: Sample) -> None:
    """Refuse censored values whose limits leave open whether the amount is zero."""
    if sample.limits is not None and (unsure := sample.limits[:, 0] < 0).any():
        raise ValueError(
            f"A delta model must know which amounts are zero, and the limits in {rows(sample.table, unsure)} leave "
            "that open. Use family='tweedie', which takes values below a limit."
        )


def _check(whole: Sample, family: Delta) -> None:
    """Refuse data that a delta model cannot fit."""
    _check_limits(whole)
    if whole.errors is not None:
        raise ValueError("A delta model has two linear predictors, and takes no error_variance. Use family='tweedie'.")
    if (whole.values > 0).all():
        raise ValueError(f"{whole.responses[0]} is never zero. Use family={family._positive._name!r}.")
    if not whole.values.any():
        raise ValueError(f"{whole.responses[0]} is zero in every row, so there are no amounts to model.")
