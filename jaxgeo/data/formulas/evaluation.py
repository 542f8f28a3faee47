"""The interpreter that computes a formula's checked expressions in the rows of a table.

All arithmetic is in floats, so each step has a bounded cost. A *transform* is a function such as `center`, `bs` or `C`
that learns something from the fitted rows: a mean, knots or levels. That *state* is kept, and is used again in other
tables.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS as FORMULAIC

from jaxgeo.core.hardware.machine import memory
from jaxgeo.core.messages import listing, warn
from jaxgeo.data.columns import as_integers, as_numbers, rows
from jaxgeo.data.covariates import UnseenCategories, Values, as_categories
from jaxgeo.data.formulas.expressions import Call, Column, LiteralValue, Node
from jaxgeo.data.formulas.functions import CONTRASTS, NUMERIC, TRANSFORMS
from jaxgeo.data.times import as_times, days_from_1970, looks_like_date

_ARITHMETIC: dict[str, Callable] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "//": np.floor_divide, "%": np.mod},
    **{"**": np.power, "negative": np.negative, "positive": np.positive},
}
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_LOGIC = {"&": np.bitwise_and, "|": np.bitwise_or, "^": np.bitwise_xor}
# The operations that give integers if their arguments are integers and their results are whole.
_KEEP_WHOLE = (*"+-*%", "//", "**", "negative", "positive", "abs", "square", "power", "minimum", "maximum", "clip")
_HIGHEST_DEGREE = 50
_WIDEST_BASIS = 1000
Settings = dict[str, Any]  # a transform's arguments by name
States = dict[Node, Settings]  # what each transform has learnt from the fitted rows
# What an expression gives: numbers, text, categories, dates, a list, `CategoricalFactor`, or one of formulaic's bases.
Value: TypeAlias = Any


class _Unsuitable(ValueError):
    """The error raised when an operation is given values that it cannot take."""


@dataclass(frozen=True)
class CategoricalFactor:
    """A categorical factor: its values, with the levels of the fit, and any settings of C, such as contrasts."""

    values: pd.Categorical
    settings: Settings


def _is_text(value: object) -> bool:
    return isinstance(value, str | pd.Categorical)


def _numeric(value: Value) -> np.ndarray:
    """Convert a value to numbers. Dates become days since 1970, and durations become days.

    Categories are accepted only if their levels are numbers.
    """
    if isinstance(value, pd.DatetimeIndex):
        return days_from_1970(value)
    if isinstance(value, pd.TimedeltaIndex):
        return (value / pd.Timedelta(days=1)).to_numpy()
    if isinstance(value, pd.Categorical):
        levels = as_numbers(value.categories)
        if np.isnan(levels).any():
            raise _Unsuitable(f"it needs numbers, and has the category {value.categories[np.isnan(levels)][0]!r}")
        return levels[value.codes]
    array = np.asarray(getattr(value, "__wrapped__", value))
    if array.dtype.kind not in "biuf":
        raise _Unsuitable("it needs numbers, and has text, categories or a spline")
    return array


def _numeric_all(values: list[Value]) -> list[np.ndarray]:
    arrays = [_numeric(value) for value in values]
    if len({array.shape for array in arrays if array.ndim}) > 1:
        raise _Unsuitable("it mixes terms that have different numbers of columns; for products of terms, use ':'")
    return arrays


def _compute(name: str, values: list[Value]) -> np.ndarray:
    """Apply the arithmetic operator or NumPy function `name`."""
    arrays = _numeric_all(values)
    function = _ARITHMETIC.get(name) or NUMERIC[name]
    if name == "*" and all(array.dtype == bool for array in arrays):
        return function(*arrays)  # a product of conditions is itself a condition
    result = function(*(array.astype(float) for array in arrays))
    whole = name in _KEEP_WHOLE and all(array.dtype.kind in "biu" for array in arrays)
    return as_integers(result) if whole and (result % 1 == 0).all() else result


def _texts(value: Value) -> np.ndarray:
    return np.asarray(value, dtype=object)


def _add(first: Value, second: Value) -> Value:
    """Add two values. Two texts are concatenated, unless both can be read as numbers."""
    try:
        return _compute("+", [first, second])
    except _Unsuitable:
        if not (_is_text(first) and _is_text(second)):
            raise
    joined = _texts(first) + _texts(second)
    return joined if isinstance(joined, str) else as_categories(joined)


def _compare(name: str, first: Value, second: Value) -> np.ndarray:
    compare = _COMPARISONS[name]
    pair = (first, second)
    literal = any(isinstance(value, str) for value in pair)
    if literal and any(isinstance(value, pd.Index) or getattr(value, "ordered", False) for value in pair):
        return np.asarray(compare(first, second))  # pandas reads the text as a date or an ordered level
    if all(map(_is_text, pair)):
        return np.asarray(compare(_texts(first), _texts(second)), dtype=bool)
    return compare(*_numeric_all([first, second]))


def _among(value: Value, members: Value) -> np.ndarray:
    """Whether each value is one of the `members`, as R's %in% says."""
    matches = [_compare("==", value, member) for member in (members if isinstance(members, list) else [members])]
    return np.any([np.zeros(np.shape(value), bool), *matches], axis=0)


def _days(value: Value) -> np.ndarray:
    """The number of days since 1970 of each date, whether it is a timestamp, text or a number such as 20050131."""
    if not isinstance(value, pd.Index):
        value = as_times(pd.DataFrame({"the dates": np.atleast_1d(_texts(value))}), "the dates")
    if not isinstance(value, pd.Index):
        raise _Unsuitable("it needs dates, and has numbers. A spreadsheet's serial dates count in days as they are")
    return _numeric(value)


def _join(name: str, values: list[Value]) -> np.ndarray:
    """Combine two conditions with the operator &, | or ^."""
    arrays = _numeric_all(values)
    if any(array.dtype != bool for array in arrays):
        raise _Unsuitable(f"{name} joins comparisons in brackets, as in (a > 0) {name} (b < 1), and a power is **")
    return _LOGIC[name](*arrays)


def _where(condition: Value, first: Value, second: Value) -> Value:
    if not (_is_text(first) and _is_text(second)):
        return np.where(*_numeric_all([condition, first, second]))
    return as_categories(np.ravel(np.where(_numeric(condition), _texts(first), _texts(second))))


def _clip(value: Value, low: Value = None, high: Value = None, **named: Value) -> np.ndarray:
    low = named.get("a_min", named.get("min", low))
    high = named.get("a_max", named.get("max", high))
    for bound, keep in ((low, "maximum"), (high, "minimum")):
        value = value if bound is None else _compute(keep, [value, bound])
    return _numeric(value)


class Evaluator:
    """An interpreter of expression trees, for the rows of one table.

    A transform that has no entry in `states` learns one from these rows, and stores it there.
    """

    def __init__(self, table: pd.DataFrame, columns: Mapping[str, Values], states: States, legacy: bool = False):
        self.legacy = legacy  # whether the formula keeps its meaning from an old saved fit; see `Parsed`
        self.table = table
        self.columns = columns
        self.states = states
        self.width = 0  # the number of columns in the polynomial and spline bases so far

    def factor(self, label: str, tree: Node) -> Value:
        """Evaluate a factor, to an array, a `CategoricalFactor`, or one of formulaic's polynomial or spline bases."""
        try:
            with np.errstate(all="ignore"):
                value = self._value(tree)
                if isinstance(value, pd.Categorical):
                    return self._classes(tree, tree, value, {})
                return (
                    value
                    if isinstance(value, CategoricalFactor) or hasattr(value, "__wrapped__")
                    else _numeric(value) * 1.0
                )
        except UnseenCategories:
            raise
        except (ValueError, TypeError, ArithmeticError, LookupError, FormulaicError) as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            raise ValueError(f"Cannot evaluate the formula's term {label!r}: {cause}. Correct its arguments.") from None

    def quantity(self, term: str, tree: Node) -> np.ndarray:
        """Evaluate a random term's argument, to one number a row. Dates count in days, even if written as text."""
        if isinstance(tree, Column) and isinstance(values := self.columns[tree.name], pd.Categorical):
            is_dated = all(map(looks_like_date, values.categories))
            tree = Call("days" if is_dated else "positive", (tree,))
        found = self.factor(term, tree)
        if isinstance(found, CategoricalFactor | dict) or np.size(found) != len(self.table):
            raise ValueError(f"{term} needs one number a row. For the categories of a column c, write (1 | g:c).")
        return np.ravel(found).astype(float)

    def _value(self, node: Node) -> Value:
        if isinstance(node, Column):
            return self.columns[node.name]
        if isinstance(node, LiteralValue):
            return node.value
        name = node.function
        values = [self._value(part) for part in node.arguments]
        named = {word: self._value(part) for word, part in node.keywords}
        if name in TRANSFORMS or name in CONTRASTS:
            return self._transform(node, values, named)
        if name in _COMPARISONS:
            return _compare(name, *values)
        if name in _LOGIC:
            return _join(name, values)
        special: dict[str, Callable] = {"+": _add, "%in%": _among, "where": _where, "clip": _clip, "days": _days}
        if name in ("I", "offset"):
            return values[0]
        if name == "+" and self.legacy and all(getattr(value, "dtype", None) == np.bool_ for value in values):
            return _join("|", values)
        if name in special:
            return special[name](*values, **named)
        return values if name == "list" else _compute(name, values)

    def _transform(self, node: Call, values: list[Value], named: Settings) -> Value:
        """Evaluate a call of a transform, or of a contrast such as Treatment."""
        name = node.function
        by_row = node.function in TRANSFORMS
        given = dict(zip((TRANSFORMS | CONTRASTS)[name], values[by_row:], strict=False))
        if twice := given.keys() & named.keys():
            raise _Unsuitable(f"it gives {listing(twice)} twice")
        settings = {word: x.item() if isinstance(x, np.generic) else x for word, x in (given | named).items()}
        if not by_row:
            return FORMULAIC[name](**settings)
        if name == "C":
            return self._classes(node, node.arguments[0], values[0], settings)
        x = _numeric(values[0]).astype(float)
        if name in ("poly", "bs", "cr"):
            return self._basis(node, x, settings)
        if x.ndim == 0 or any(np.ndim(setting) or isinstance(setting, str | None) for setting in settings.values()):
            raise _Unsuitable("it needs a column, and a number or True or False for each setting")
        return FORMULAIC[name](x, **settings, _state=self.states.setdefault(node, {}))

    def _basis(self, node: Call, x: np.ndarray, settings: Settings) -> Value:
        """Evaluate a polynomial or spline basis, within the limits on its degree and its size."""
        degree = settings.get("degree", 3)
        width = max(degree + np.size(settings.get("knots", 0)), settings.get("df") or 0)
        self.width += width
        if x.ndim != 1 or not 0 <= degree <= _HIGHEST_DEGREE or self.width > _WIDEST_BASIS:
            raise _Unsuitable(
                f"a basis takes one column and a degree up to {_HIGHEST_DEGREE}, and all together may have "
                f"{_WIDEST_BASIS:,} columns"
            )
        if 40 * len(x) * self.width > memory():
            raise _Unsuitable(f"{self.width:,} columns of {len(x):,} rows do not fit in memory")
        if not np.isfinite(x).all():
            raise _Unsuitable(f"its argument is not finite in {rows(self.table, ~np.isfinite(x))}")
        state = self.states.setdefault(node, {})
        function = FORMULAIC[node.function]
        if node.function != "bs" or "extrapolation" in settings:
            return function(x, **settings, _state=state)
        # Only the rows beyond the knots are extrapolated, so that their presence does not change the other rows.
        basis = function(x, **settings, extrapolation="clip", _state=state)
        if (beyond := (x < state["lower_bound"]) | (x > state["upper_bound"])).any():
            warn(
                f"{_subject(node.arguments[0], 'The argument of bs')} lies beyond the spline's knots "
                f"({state['lower_bound']:g} to {state['upper_bound']:g}) in {rows(self.table, beyond)}. The end "
                "pieces are extended, and can stray far. Use cr, which continues in a straight line, or bs(..., "
                "extrapolation='clip')."
            )
            for key, column in function(x[beyond], **settings, extrapolation="extend", _state=state).items():
                basis[key][beyond] = column
        return basis

    def _classes(self, node: Node, argument: Node, values: Value, settings: Settings) -> CategoricalFactor:
        """Code values as categories. The first call for a `node` fixes its levels, and others are then refused."""
        if isinstance(values, CategoricalFactor) or np.shape(values) != (len(self.table),):
            raise _Unsuitable("C takes one column")
        found = values if isinstance(values, pd.Categorical) else as_categories(values)
        if found.isna().any():
            raise _Unsuitable(f"it is not a number in {rows(self.table, found.isna())}")
        state = self.states.setdefault(node, {})
        given = settings.pop("levels", None)
        if "levels" not in state:
            state["levels"] = pd.Index(found.remove_unused_categories().categories if given is None else given)
        levels = state["levels"]
        codes = levels.astype(object).get_indexer(found.categories.astype(object))[found.codes]
        if (unseen := codes < 0).any():
            raise UnseenCategories(_subject(argument, "A term"), self.table, found, unseen, levels)
        return CategoricalFactor(pd.Categorical.from_codes(codes, levels), settings)


def _subject(node: Node, otherwise: str) -> str:
    """The words by which a message refers to a node: its column's name if it is a column, or else `otherwise`."""
    return f"Column {node.name!r}" if isinstance(node, Column) else otherwise
