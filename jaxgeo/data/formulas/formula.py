"""A formula bound to the data of a fit, which gives the response, the offset and the design matrix in any table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.materializers.types import FactorValues
from formulaic.transforms import C

from jaxgeo.core.hardware.machine import memory
from jaxgeo.data import covariates
from jaxgeo.data.columns import check_finite, lacking, numbers, require
from jaxgeo.data.formulas.algebra import MOST_TERMS
from jaxgeo.data.formulas.evaluation import CategoricalFactor, Evaluator, States, Value
from jaxgeo.data.formulas.expressions import Call, LiteralValue, Node, columns_in, walk
from jaxgeo.data.formulas.functions import TRANSFORMS
from jaxgeo.data.formulas.parsing import ParsedFormula
from jaxgeo.data.formulas.random_terms import FormulaTerm, RandomWalk
from jaxgeo.data.formulas.term_inputs import TermInputs

_MOST_CROSSED = 6  # the most categories or splines in one term, since coding them takes exponential time


def _evaluator(parsed: ParsedFormula, table: pd.DataFrame, fitted: pd.DataFrame, states: States) -> Evaluator:
    """An evaluator for a table, whose covariates are converted to the types that they have in `fitted`."""
    require(parsed.trend_covariates, table.columns)
    columns = {name: covariates.as_fitted_type(table, name, fitted[name]) for name in parsed.trend_covariates}
    return Evaluator(table, columns, states, parsed.legacy)


def _factors(parsed: ParsedFormula, table: pd.DataFrame, fitted: pd.DataFrame, states: States) -> dict[str, Value]:
    """The values of the trend's factors in a table, by label."""
    evaluator = _evaluator(parsed, table, fitted, states)
    factors = {label: evaluator.factor(label, tree) for label, tree in parsed.factors.items()}
    for label in {term.factors[0].expr for term in parsed.terms if len(term.factors) == 1} & factors.keys():
        if _spans_constant(parsed.factors[label]) and not parsed.legacy:
            # formulaic then leaves out the first column wherever another term holds the constant.
            factors[label] = FactorValues(factors[label], spans_intercept=True, drop_field=1)
    return factors


def _spans_constant(tree: Node) -> bool:
    """Whether an expression is a natural spline with no constraints, whose columns sum to one."""
    if not isinstance(tree, Call) or tree.function != "cr":
        return False
    settings = dict(zip(("x", *TRANSFORMS["cr"]), tree.arguments, strict=False)) | dict(tree.keywords)
    return getattr(settings.get("constraints", LiteralValue(None)), "value", True) is None


def _width(factor: Value) -> int:
    """The number of columns that a factor can expand to."""
    if isinstance(factor, CategoricalFactor):
        contrasts = np.array(factor.settings.get("contrasts"), object, ndmin=1)
        return max(len(factor.values.categories), contrasts[:1].size)
    return len(factor) if isinstance(factor, dict) else math.prod(np.shape(factor)[1:])


def _check_size(parsed: ParsedFormula, factors: Mapping[str, Value], count: int) -> None:
    """Refuse a design that could never be estimated or would not fit in memory, before it is built."""
    terms = [[factors[f.expr] for f in term.factors if f.expr in factors] for term in parsed.terms]
    width = sum(math.prod(map(_width, term)) for term in terms)
    crossed = [sum(isinstance(factor, CategoricalFactor | dict) for factor in term) for term in terms]
    tangled = max(crossed, default=0) > _MOST_CROSSED or sum(2**k for k in crossed) > 4 * MOST_TERMS
    if tangled or width > max(4 * count, MOST_TERMS) or 24 * width * count > memory():
        raise ValueError(
            f"The trend of {parsed.text!r} is too large: it has about {width:,} columns for {count:,} rows. Use fewer "
            "categories or interactions."
        )


def _matrix(
    spec: formulaic.Formula | formulaic.ModelSpec, factors: Mapping[str, Value], count: int, text: str
) -> formulaic.ModelMatrix:
    """Build the design matrix from evaluated factors. formulaic only codes the contrasts and forms the products."""
    try:
        coded = {
            label: C(x.values, levels=list(x.values.categories), **x.settings)
            if isinstance(x, CategoricalFactor)
            else x
            for label, x in factors.items()
        }
        with np.errstate(all="ignore"):
            blank = pd.DataFrame(index=pd.RangeIndex(count))
            return spec.get_model_matrix(blank, context=coded, na_action="ignore", output="numpy")
    except (FormulaicError, ValueError, TypeError, LookupError, AttributeError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise ValueError(f"Cannot evaluate the formula {text!r}: {cause}. Correct its terms.") from None


def is_spanned(column: np.ndarray, design: np.ndarray) -> bool:
    """Whether a column is a linear combination of the columns of a design."""
    balanced = design / np.maximum(np.abs(design).max(axis=0), 1e-300)
    residual = column - balanced @ np.linalg.lstsq(balanced, column)[0]
    return bool(np.abs(residual).max() <= 1e-8 * np.abs(column).max())


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula bound to the table that it was fitted to, which fixes its categories and scalings."""

    parsed: ParsedFormula
    fitted: pd.DataFrame  # the fit's covariates with no rows, kept for their types and levels
    states: States  # what transforms such as center and bs have learnt from the fitted rows
    spec: formulaic.ModelSpec  # formulaic's recipe for the columns of the trend
    random: tuple[FormulaTerm, ...] = ()
    further: tuple[str, ...] = ()  # the names of the columns that the random terms add to the trend

    @classmethod
    def bind(cls, parsed: ParsedFormula, table: pd.DataFrame) -> "Formula":
        """Learn a formula's categories, scalings and random terms from a table that `tidy` has prepared."""
        fitted = table[parsed.covariates].iloc[:0]
        states = States()
        factors = _factors(parsed, table, fitted, states)
        _check_size(parsed, factors, len(table))
        trend = formulaic.Formula(parsed.terms)
        bound = cls(parsed, fitted, states, _matrix(trend, factors, len(table), parsed.text).model_spec)
        for term in parsed.random:
            bound = bound._adding(term, table)
        return bound

    def _adding(self, term: FormulaTerm, table: pd.DataFrame) -> "Formula":
        """A copy with one more random term, which learns from the rows that have the response."""
        rows = self.inputs(table[~lacking(table, self.parsed.response_columns)])
        term = term.learnt(rows)
        if isinstance(term, RandomWalk):
            (level,) = term.unpenalised(rows).values()
            term = replace(term, adds_level=not is_spanned(level, self.design(rows.table)))
        return replace(self, random=(*self.random, term), further=(*self.further, *term.unpenalised(rows)))

    def inputs(self, table: pd.DataFrame) -> TermInputs:
        """Wrap a table so that random terms can read it with the fit's types and scalings."""
        return TermInputs(table, self.fitted, self.states)

    @property
    def text(self) -> str:
        return self.parsed.text

    @property
    def response(self) -> str:
        return self.parsed.response

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the trend's columns."""
        return (*self.spec.column_names, *self.further)

    @cached_property
    def penalised(self) -> tuple[str, ...]:
        """The names of the penalised columns: those whose coefficients have the prior of a random term."""
        return tuple(name for term in self.random for name in term.column_names)

    @property
    def trend_terms(self) -> dict[str, list[int]]:
        """The numbers of the columns of each term of the trend, without those that random terms add."""
        found = {str(term): list(columns) for term, columns in self.spec.term_indices.items() if columns}
        return {"Intercept" if label == "1" else label: columns for label, columns in found.items()}

    def covariates_of(self, label: str) -> list[str]:
        """The columns of a table that a term of the trend reads."""
        factors = [f.expr for term in self.spec.term_indices if str(term) == label for f in term.factors]
        trees = [self.parsed.factors[name] for name in factors if name in self.parsed.factors]
        return list(dict.fromkeys(name for tree in trees for name in columns_in(tree)))

    @property
    def learns_left_side(self) -> bool:
        """Whether the response's transformation depends on the other rows, as with center and scale."""
        return any(isinstance(node, Call) and node.function in TRANSFORMS for node in walk(self.parsed.left))

    def values(self, table: pd.DataFrame, allow_missing: bool = False) -> np.ndarray:
        """The response in each row, transformed as the formula says."""
        names = self.parsed.response_columns
        inputs = {name: numbers(table, name, allow_missing) for name in names}
        present = ~np.isnan(list(inputs.values())).any(axis=0)
        if not present.any():
            raise ValueError(f"{self.response} is missing in every row. Leave its formula out.")
        known = {name: column[present] for name, column in inputs.items()}
        left = Evaluator(table[present], known, States(), self.parsed.legacy).factor(self.response, self.parsed.left)
        if isinstance(left, CategoricalFactor | dict) or np.size(left) != present.sum():
            raise ValueError(f"The left side of {self.text!r} must give one number a row.")
        values = np.full(len(table), np.nan)
        values[present] = np.ravel(left)
        check_finite(values, self.response, table, names, present)
        return values

    def offset(self, table: pd.DataFrame) -> np.ndarray:
        """The sum of the offsets in each row."""
        total = np.zeros(len(table))
        for label, tree in self.parsed.offsets.items():
            values = _evaluator(self.parsed, table, self.fitted, self.states).factor(label, tree)
            if isinstance(values, CategoricalFactor | dict) or np.size(values) != len(table):
                raise ValueError(f"{label} must give one number a row. Take categories and splines out of it.")
            check_finite(np.ravel(values), label, table, columns_in(tree))
            total += np.ravel(values)
        return total

    def design(self, table: pd.DataFrame) -> np.ndarray:
        """The (n, p) design matrix of the trend."""
        further = [column for term in self.random for column in term.unpenalised(self.inputs(table)).values()]
        return np.column_stack([self._written(table), *further]) if further else self._written(table)

    def _written(self, table: pd.DataFrame) -> np.ndarray:
        """The columns of the terms that are not random."""
        if not self.parsed.factors:
            return np.ones((len(table), len(self.spec.column_names)))
        factors = _factors(self.parsed, table, self.fitted, self.states)
        matrix = np.asarray(_matrix(self.spec, factors, len(table), self.text), dtype=float)
        for term, indices in self.spec.term_indices.items():
            names = self.covariates_of(str(term))
            for index in indices:
                check_finite(matrix[:, index], self.terms[index], table, names)
        return matrix
