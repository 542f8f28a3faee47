"""Formulas: a response on the left of `~`, and on the right a trend that can be rebuilt at new sites."""

import warnings
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from jaxgeo.core.problems import listing
from jaxgeo.data.columns import check_present, numbers, require, rows
from jaxgeo.data.expressions import CONTEXT, columns_in, quote_names


def _parse(text: str, whole: str) -> tuple[Any, dict[str, list[str]]]:
    """One side of a formula, and the columns that each of its factors reads."""
    try:
        parsed = formulaic.Formula(text)
        factors = [factor for term in parsed for factor in term.factors]
    except (FormulaicError, SyntaxError, AttributeError, TypeError) as error:
        raise ValueError(f"Cannot read the formula {whole!r}: {str(error).splitlines()[0]}") from None
    readers = {"lookup": lambda name: [name], "python": columns_in, "literal": lambda _: []}
    return parsed, {factor.expr: readers[factor.eval_method.value](factor.expr) for factor in factors}


def _evaluate(spec: Any, table: pd.DataFrame, whole: str) -> Any:
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            frame = table.reset_index(drop=True)
            return spec.get_model_matrix(frame, context=CONTEXT, na_action="ignore", output="numpy")
        except FormulaicError as error:
            raise ValueError(f"Cannot evaluate the formula {whole!r}: {error}") from None


def _check_finite(values: np.ndarray, name: str, table: pd.DataFrame, wanted: Any = True) -> None:
    bad = ~np.isfinite(values) & wanted
    if bad.any():
        raise ValueError(
            f"{name} is not finite in {rows(table, bad)}: the transform does not take the values there (the "
            "log of zero or of a negative number, say). Shift the values, change the transform or drop the rows."
        )


def _is_number(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _mostly_numbers(column: pd.Series) -> bool:
    """Whether a column is numeric, or text that is meant to be, such as assays with a '<0.5' among them."""
    if _is_number(column) or column.dtype.kind in "Mmc":
        return True
    if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_bool_dtype(column):
        return False
    return bool(pd.to_numeric(column, errors="coerce").notna().mean() > 0.5)


def _covariates(table: pd.DataFrame, numeric: dict[str, bool]) -> pd.DataFrame:
    require(numeric, table.columns)
    for name in numeric:
        check_present(table, name)
    # Floats, because the square of an integer northing can overflow.
    columns = {name: numbers(table, name) if is_number else table[name].array for name, is_number in numeric.items()}
    return pd.DataFrame(columns, index=table.index)


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula bound to the table it was fitted on, which settles its categories and scalings."""

    text: str
    response: str
    response_columns: tuple[str, ...]
    numeric: dict[str, bool]  # for each covariate, whether it is a number rather than a category
    seen: pd.DataFrame
    spec: Any

    @classmethod
    def bind(cls, text: str, table: pd.DataFrame) -> "Formula":
        if not isinstance(text, str) or text.count("~") != 1 or not all(map(str.strip, text.split("~"))):
            raise ValueError(f"A formula has a response, one '~' and a trend, as in 'zinc ~ 1', not {text!r}.")
        left, right = quote_names(text, table.columns).split("~")
        response_columns = columns_in(left)
        if not response_columns:
            raise ValueError(f"The left side of {text!r} names no column.")
        trend, factors = _parse(right, text)
        names = list(dict.fromkeys(name for used in factors.values() for name in used))
        require([*response_columns, *names], table.columns)
        labels = {name for factor, used in factors.items() if factor.startswith("C(") for name in used}
        numeric = {n: _is_number(table[n]) if n in labels else _mostly_numbers(table[n]) for n in names}
        seen = _covariates(table, numeric)
        for name in labels:
            if _is_number(table[name]) and (seen[name] % 1 == 0).all():
                seen[name] = seen[name].astype(np.int64)  # for labels such as soil[2] in place of soil[2.0]
        for name in seen.select_dtypes("category"):
            seen[name] = seen[name].cat.remove_unused_categories()
        spec = _evaluate(trend, seen, text).model_spec
        return cls(text, left.strip().replace("`", ""), tuple(response_columns), numeric, seen, spec)

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(self.spec.column_names)

    def values(self, table: pd.DataFrame, allow_missing: bool = False) -> np.ndarray:
        """The left side in each row."""
        inputs = pd.DataFrame({name: numbers(table, name, allow_missing) for name in self.response_columns})
        left = quote_names(self.text, self.response_columns).split("~")[0]
        matrix = np.asarray(_evaluate(_parse(f"0 + I({left})", self.text)[0], inputs, self.text), dtype=float)
        if matrix.shape[1] != 1:
            raise ValueError(f"The left side of {self.text!r} must give one number a row.")
        present = inputs.notna().all(axis=1).to_numpy()
        _check_finite(matrix[:, 0], self.response, table, present)
        return np.where(present, matrix[:, 0], np.nan)

    def design(self, table: pd.DataFrame) -> np.ndarray:
        """The (n, p) design matrix of the right side."""
        if not self.numeric:
            return np.ones((len(table), len(self.terms)))
        covariates = _covariates(table, self.numeric)
        for name in covariates.select_dtypes("category"):
            covariates[name] = np.asarray(covariates[name])  # a table's own list of levels must not count
        try:
            matrix = np.asarray(_evaluate(self.spec, covariates, self.text), dtype=float)
        except DataMismatchWarning as mismatch:
            raise ValueError(self._unseen(covariates) or str(mismatch)) from None
        for term, column in zip(self.terms, matrix.T, strict=True):
            _check_finite(column, term, table)
        return matrix

    def _unseen(self, table: pd.DataFrame) -> str | None:
        for factor in self.spec.factor_contrasts:
            for name in (str(v) for v in self.spec.factor_variables[factor] if v in self.numeric):
                new = ~table[name].isin(self.seen[name]).to_numpy()
                if new.any():
                    return (
                        f"Column {name!r} has categories that the fit has not seen: "
                        f"{listing(table[name][new].unique())} in {rows(table, new)}. "
                        f"Drop those rows, or use one of: {listing(self.seen[name].unique())}."
                    )
        return None
