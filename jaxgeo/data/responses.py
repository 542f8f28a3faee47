"""Responses that have a likelihood of their own, such as counts or presences.

A row's *size* is its number of trials if the response is binomial, or its exposure if the response is a count.
"""

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from jaxgeo.core.compilation.code_changes import drop_stale_programs
from jaxgeo.core.declarations import own_code
from jaxgeo.core.messages import listing
from jaxgeo.data.columns import DROP, as_numbers, is_missing, numbers, require, rows
from jaxgeo.data.formulas.back_transform import Scale, TransformStep
from jaxgeo.data.formulas.expressions import Column
from jaxgeo.data.formulas.parsing import ParsedFormula
from jaxgeo.likelihoods import Likelihood
from jaxgeo.likelihoods.additive import NormalErrors
from jaxgeo.likelihoods.builtin import Builtin
from jaxgeo.likelihoods.delta import Delta
from jaxgeo.likelihoods.multivariate import JointLikelihood, OfResponse
from jaxgeo.likelihoods.names import as_likelihood

Size: TypeAlias = str | float | None
"""The name of a column of trials or exposures, or one number for all rows."""

Family: TypeAlias = str | Likelihood
"""The name of a built-in likelihood, or an object of `jg.likelihoods`."""


def two_labels(column: pd.Series) -> list[str]:
    """The distinct entries of a column of words, in order. The list is empty if any entry is a number."""
    if column.dtype.kind in "biufMmc" or not np.isnan(as_numbers(column)).all():
        return []
    present = column[~is_missing(column)]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [str(label) for label in present.cat.remove_unused_categories().cat.categories]
    return sorted(set(present.astype(str)), key=lambda label: (label.casefold(), label))


def as_whole(values: np.ndarray) -> np.ndarray:
    """Round the values that are whole but for rounding error, even that of single precision.

    A proportion times its number of trials may give 14.000000000000002, for example.
    """
    nearest = values.round()
    return np.where(np.abs(values - nearest) <= np.minimum(2e-7 * np.abs(nearest) + 1e-12, 0.01), nearest + 0.0, values)


class ResponseLikelihood(NamedTuple):
    """The likelihood of a response that is not normal or is censored, and the columns that it reads.

    Attributes:
        family: the likelihood. If there are several responses, it combines theirs.
        size: the column of trials or exposures, or one number for all rows.
        labels: the words for failure and success, if the response is written in words.
        censored: the columns that say which values are censored, if the response does not say so itself.
        parts: the `ResponseLikelihood` of each response, if there are several.
    """

    family: Likelihood
    size: str | float = 1.0
    labels: tuple[str, ...] = ()
    censored: tuple[str, ...] = ()
    parts: tuple["ResponseLikelihood", ...] = ()

    @classmethod
    def of(
        cls, family: Family | Sequence[Family], trials: Size | Sequence[Size], exposure: Size | Sequence[Size]
    ) -> "ResponseLikelihood | None":
        """Check and combine these arguments of a fit. The result is None if every response is normal.

        Each argument may be a list, with an entry for each response.
        """
        lengths = {len(own) for own in (family, trials, exposure) if isinstance(own, list | tuple)}
        if len(lengths) > 1 or 0 in lengths:
            raise ValueError("As lists, family, trials and exposure each need one entry for each formula.")
        each = family if isinstance(family, list | tuple) else [cast(Family, family)] * max(lengths, default=1)
        families = list(map(as_likelihood, each))

        def by_response(given: Size | Sequence[Size], word: str) -> list[Size]:
            """The trials or exposure of each response. A single value goes to all that take this `word`."""
            if isinstance(given, Sequence) and not isinstance(given, str):
                return list(given)
            is_taken = any(own.takes == word for own in families)
            return [given if own.takes == word or not is_taken else None for own in families]

        parts = list(map(cls._single, families, by_response(trials, "trials"), by_response(exposure, "exposure")))
        if len(parts) == 1 or not any(parts):
            return parts[0]
        return cls(JointLikelihood(()), parts=tuple(own or cls(NormalErrors()) for own in parts))

    def for_responses(self, responses: Sequence[str]) -> "ResponseLikelihood":
        """Match the likelihoods to these responses. If only one was given, it serves them all."""
        if len(responses) == 1 and not self.parts:
            return self
        parts = self.parts or (self,) * len(responses)
        if len(parts) != len(responses):
            raise ValueError(f"There are {len(parts)} families, and {len(responses)} formulas. Give one for each.")
        for own in parts:
            if not isinstance(own.family, Builtin) or isinstance(own.family, Delta):
                raise ValueError(f"A {own.family._name} response is fitted alone. Give one formula.")
        members = tuple(OfResponse(own.family, name) for own, name in zip(parts, responses, strict=True))
        return ResponseLikelihood(JointLikelihood(members), parts=parts)

    @property
    def each(self) -> tuple["ResponseLikelihood", ...]:
        """The `ResponseLikelihood` of each response, whether there is one or several."""
        return self.parts or (self,)

    @classmethod
    def _single(cls, likelihood: Likelihood, trials: Size, exposure: Size) -> "ResponseLikelihood | None":
        """The `ResponseLikelihood` of one response, or None if it is normal."""
        if trials is not None and likelihood.takes != "trials":
            raise ValueError(
                "trials goes with family='binomial' or 'beta_binomial'. For counts that have no limit, use exposure."
            )
        if exposure is not None and likelihood.takes != "exposure":
            raise ValueError(
                "exposure goes with family='poisson' or 'negative_binomial', or their zero-inflated forms. A binomial "
                "takes trials. For the effort behind an amount, put offset(log(effort)) into the formula."
            )
        size = next((given for given in (trials, exposure) if given is not None), 1.0)
        if not isinstance(size, str) and not (isinstance(size, Real) and 0 < size < np.inf):
            raise ValueError("trials and exposure take the name of a column, or one positive number for all rows.")
        return None if likelihood._is_conjugate else cls(likelihood, size if isinstance(size, str) else float(size))

    @property
    def column(self) -> str | None:
        """The name of the column of sizes, or None if one number serves all rows."""
        return self.size if isinstance(self.size, str) else None

    @property
    def word(self) -> str | None:
        """The kind of size that the likelihood takes: "trials", "exposure" or None."""
        return self.family.takes

    def link(self, response: str) -> Scale:
        """The link function, named after what a fit predicts by default, such as "rate of cases"."""
        link = self.family.link
        response = self.labels[1] if self.labels else response
        quantity = {"logit": "probability", "log": "rate" if self.word else "level"}.get(link, "linear predictor")
        quantity = self.family._quantity or quantity
        return Scale(f"{quantity} of {response}", () if link == "identity" else (TransformStep(link),))

    def labelled(self, table: pd.DataFrame, formulas: Sequence[ParsedFormula]) -> "ResponseLikelihood":
        """A copy with the two labels of a binomial response in words. As in R, the later one is success."""
        if self.parts:
            return self._replace(
                parts=tuple(own.labelled(table, [f]) for own, f in zip(self.parts, formulas, strict=True))
            )
        (formula,) = formulas
        if self.word != "trials" or not isinstance(formula.left, Column):
            return self
        name = formula.response_columns[0]
        labels = two_labels(table[name])
        if labels and (len(labels) != 2 or self.size != 1):
            raise ValueError(
                f"Column {name!r} holds the labels {listing(map(repr, labels))}. A binomial response in words needs "
                "exactly two, with one trial a row. Merge or correct the labels, or count the successes."
            )
        return self._replace(labels=tuple(labels))

    def coded(self, table: pd.DataFrame, formulas: Sequence[ParsedFormula]) -> pd.DataFrame:
        """The table with 0 and 1 in place of the labels of failure and success."""
        for own, formula in zip(self.each, formulas, strict=True):
            table = own._coded(table, formula)
        return table

    def _coded(self, table: pd.DataFrame, formula: ParsedFormula) -> pd.DataFrame:
        if not self.labels:
            return table
        name = formula.response_columns[0]
        column = table[name]
        if not two_labels(column):
            return table
        codes = column.astype(str).map({label: float(code) for code, label in enumerate(self.labels)}).astype(float)
        if (unknown := codes.isna().to_numpy() & ~is_missing(column)).any():
            raise ValueError(
                f"Column {name!r} holds {column[unknown].iloc[0]!r} in {rows(table, unknown)}, and the fit knows only "
                f"{listing(map(repr, self.labels))}. Correct it."
            )
        return table.assign(**{name: codes})

    def sizes(self, table: pd.DataFrame) -> np.ndarray:
        """The trials or exposure of each row. Several responses have a column each."""
        if self.parts:
            return np.column_stack([own.sizes(table) for own in self.parts])
        if isinstance(self.size, str):
            require([self.size], table.columns)
        sizes = numbers(table, self.size) if isinstance(self.size, str) else np.full(len(table), self.size)
        if self.word != "trials":
            return sizes
        if (broken := as_whole(sizes) != sizes.round()).any():
            raise ValueError(
                f"The trials, {self.size!r}, are not whole numbers in {rows(table, broken)}. Correct them."
            )
        return sizes.round()

    def check(self, table: pd.DataFrame, response: str, values: np.ndarray, limits: np.ndarray | None = None) -> None:
        """Refuse values, sizes and censoring limits that are impossible under the likelihood.

        Compiled code is also dropped if the likelihood is the user's own and has been edited.
        """
        drop_stale_programs(own_code(self.family), type(self.family).log_density, self.family, values[:2], np.zeros(1))
        sizes = self.sizes(table)
        if (empty := sizes <= 0).any():
            raise ValueError(
                f"Column {self.size!r}, the {self.word}, is zero or negative in {rows(table, empty)}, so nothing can "
                f"have been counted there. Correct it, or set it to NaN and fit with {DROP}."
            )
        for faulty, message in self.family._faults(as_whole(values) if self.family._is_discrete else values, sizes):
            if faulty.any():
                raise ValueError(message.format(response=response, rows=rows(table, faulty)))
        if limits is not None:
            self._check_limits(table, response, limits, sizes)

    def _check_limits(self, table: pd.DataFrame, response: str, limits: np.ndarray, sizes: np.ndarray) -> None:
        family = self.family
        if isinstance(family, Builtin):
            if (beyond := limits[:, 0] >= family._greatest(sizes)).any():
                raise ValueError(f"{response} is said to exceed its greatest possible value in {rows(table, beyond)}.")
            return
        try:
            family._log_tails(np.ones(1), np.zeros(1), 1.0)
        except NotImplementedError:
            raise ValueError(
                f"Censored values need a distribution function, and that of the {family._name} likelihood has no cdf. "
                "Choose a NumPyro distribution that has one."
            ) from None

    def __str__(self) -> str:
        if self.parts:
            return " and ".join(map(str, self.parts))
        size = f" with {self.word} {self.size if self.column else f'{self.size:g}'}" * (self.size != 1)
        success = f" for {self.labels[1]!r} against {self.labels[0]!r}" if self.labels else ""
        return f"{self.family._name}{size}{success}"
