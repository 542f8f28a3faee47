"""Reducing a user's table to the complete rows and the typed columns from which a `Sample` is built."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxgeo.data import covariates
from jaxgeo.data.censoring import LIMITS, has_limits
from jaxgeo.data.columns import as_integers, complete_rows, is_missing, lacking, numbers, require
from jaxgeo.data.formulas.parsing import ParsedFormula
from jaxgeo.data.responses import ResponseLikelihood
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.data.times import as_times


def as_list(formulas: str | Sequence[str]) -> list:
    """A list of formulas, from one formula or several."""
    return list(formulas) if isinstance(formulas, list | tuple) and formulas else [formulas]


def _require(formulas: Sequence[ParsedFormula], table: pd.DataFrame) -> None:
    """Raise an error if the table lacks a column of the formulas, with a hint if a name needs backticks."""
    for formula in formulas:
        odd = [name for name in table if isinstance(name, str) and not name.isidentifier() and name in formula.text]
        advice = f" Put an odd name in backticks: `{max(odd, key=len)}`." if odd else ""
        require([*formula.response_columns, *formula.covariates], table.columns, advice=advice)


def companion_columns(errors: Sequence[str | None], counting: ResponseLikelihood | None) -> Sequence[str | None]:
    """The names of the columns that accompany the responses, with None where a response has none.

    If there is a likelihood, the trials or exposure of every response come first. Any error variances follow.
    """
    return (*(own.column for own in counting.each), *errors) if counting else errors


def tidy(
    table: pd.DataFrame,
    coords: Coords,
    formulas: Sequence[ParsedFormula],
    errors: Sequence[str | None],
    packed: bool = True,
) -> pd.DataFrame:
    """Copy the columns in use, in standard types that say what each holds and that survive saving.

    `errors` names the columns that accompany the responses, as `companion_columns` gives them. If `packed`, a time such
    as 20050131 is read as a date.
    """
    responses = [name for formula in formulas for name in formula.response_columns]
    classes = {name for formula in formulas for name in formula.classes}
    named = [name for formula in formulas for name in (*formula.response_columns, *formula.covariates)]
    used = dict.fromkeys([*coords.with_time, *named, *filter(None, errors)])
    require(used, table.columns)
    columns: dict[str, covariates.Values] = {}
    for name in used:
        if name == coords.time:
            columns[name] = as_times(table, name, packed)
        elif name in errors and name not in named:
            columns[name] = numbers(table, name, allow_missing=True)
        elif name in coords or name in responses:
            values = numbers(table, name, allow_missing=len(formulas) > 1 and name not in coords)
            columns[name] = as_integers(values) if table[name].dtype.kind in "iu" else values
        else:
            columns[name] = covariates.tidy(table, name, name in classes)
    if has_limits(table):
        columns |= {name: table[name].to_numpy(dtype=float) for name in LIMITS}
    return pd.DataFrame(columns, copy=True).set_axis(table.index)


def _with_unknown_groups(table: pd.DataFrame, formulas: Sequence[ParsedFormula]) -> pd.DataFrame:
    """Fill in a missing group as "(unknown)" in rows that lack every response with an effect of that group.

    Such rows can then be kept for the other responses.
    """
    for name in {name for formula in formulas for term in formula.random if term.is_optional for name in term.by}:
        readers = [formula for formula in formulas if name in formula.covariates]
        is_idle = np.all([lacking(table, formula.response_columns) for formula in readers], axis=0)
        is_group = all(name in formula.classes and name not in formula.trend_covariates for formula in readers)
        if is_group and (unnamed := is_idle & np.asarray(is_missing(table[name]))).any():
            table = table.assign(**{name: table[name].astype(object).mask(unnamed, "(unknown)")})
    return table


def complete(
    table: pd.DataFrame, missing: str, coords: Coords, formulas: Sequence[ParsedFormula], errors: Sequence[str | None]
) -> pd.DataFrame:
    """Check that the table has the columns in use, and drop its incomplete rows if `missing` is "drop".

    `errors` names the columns that accompany the responses, as `companion_columns` gives them.
    """
    _require(formulas, table)
    table = _with_unknown_groups(table, formulas) if len(formulas) > 1 else table
    needed = [*coords.with_time, *(name for formula in formulas for name in formula.covariates)]
    measured = [[*f.response_columns, *filter(None, errors[i :: len(formulas)])] for i, f in enumerate(formulas)]
    return complete_rows(table, missing, needed, measured)
