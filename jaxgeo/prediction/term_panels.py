"""The panels of `plot_terms`: where each term is evaluated, and whether it is a curve, a set of levels or a map."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.data.formulas.random_terms import FormulaTerm
from jaxgeo.data.sample import Sample
from jaxgeo.files.opening import grid

# A function that evaluates a term, given its label, the locations, and whether it is wanted as a coefficient.
Contribution = Callable[[str, pd.DataFrame, bool], xr.Dataset]

_CURVE_POINTS = 150  # the number of points along a curve
_MOST_LEVELS = 300  # the most levels of a group that are drawn
_MAP_CELLS = 50  # the number of cells along the longer side of a map
_MOST_MAPS = 3  # the most maps that are drawn of one term


def _values_of(column: pd.Series, fine: bool) -> pd.Series:
    """The values of a covariate at which to draw a curve.

    They are its distinct values. Numbers and dates get even steps over their range instead, if the curve is to be
    `fine` or the distinct values are many.
    """
    values = column.drop_duplicates().sort_values()
    if column.dtype.kind == "M" and (fine or len(values) > _CURVE_POINTS):
        return pd.Series(pd.date_range(values.iloc[0], values.iloc[-1], periods=_CURVE_POINTS))
    if column.dtype.kind in "iuf" and (fine or len(values) > _CURVE_POINTS):
        return pd.Series(np.linspace(values.iloc[0], values.iloc[-1], _CURVE_POINTS))
    return values


def _spread(rows: pd.DataFrame, count: int) -> pd.DataFrame:
    """Pick at most `count` evenly spaced rows of a table."""
    return rows.iloc[np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int))]


def _cells(sample: Sample) -> pd.DataFrame:
    """The locations of a map: a coarse grid over the sites, or in one or three dimensions some of the sites."""
    names = list(sample.coords)
    if len(names) != 2:
        return _spread(sample.table[names].drop_duplicates().sort_values(names), 1000)
    cells = grid(sample.table, np.ptp(sample.points, axis=0).max() / _MAP_CELLS, sample.coords)
    return pd.MultiIndex.from_product([cells[name].values for name in names], names=names).to_frame(index=False)


def _of_field(term: FormulaTerm, sample: Sample, answer: Contribution) -> Iterator[dict]:
    """Yield the panels of a `spatial(...)` term: one, or one for each of a few of its levels or times."""
    keys = [name for name in term.covariates if term.slope is None or name in term.by or name in term.along_columns]
    levels = _spread(sample.table[keys].drop_duplicates().sort_values(keys), _MOST_MAPS) if keys else pd.DataFrame([{}])
    title = f"{term.label}: coefficient of {term.slope.label}" if term.slope else term.label
    for _, level in levels.astype(object).iterrows():
        cells = _cells(sample).assign(**level)
        result = answer(term.label, cells, term.slope is not None)
        words = "".join(f", {name} {str(value).removesuffix(' 00:00:00')}" for name, value in level.items())
        kind = "curve" if len(sample.coords) == 1 else "map"
        yield {"kind": kind, "title": title + words, "result": result, "along": cells[list(sample.coords)]}


def _of_columns(label: str, names: list[str], kind: str, sample: Sample, answer: Contribution, slope: str) -> dict:
    """The panel of a term that varies with the columns `names`. Its `kind` is "levels", "smooth" or "walk".

    `slope` names the covariate whose coefficient the term is, and is empty if there is none.
    """
    if kind == "levels":
        places = _spread(sample.table[names].drop_duplicates().sort_values(names), _MOST_LEVELS)
    else:
        places = _values_of(sample.table[names[0]], fine=kind == "smooth").to_frame(names[0])
    return {
        "kind": "levels" if kind == "levels" else "curve",
        "title": f"{label}: coefficient of {slope}" if slope else label,
        "result": answer(label, places, bool(slope)),
        "along": places,
        "rug": sample.table[names[0]] if kind == "smooth" else None,
    }


def panels_of(sample: Sample, answer: Contribution) -> Iterator[dict]:
    """Yield the arguments of a `plot.terms.TermPanel` for each term that varies by one column, group or location."""
    for formula in sample.formulas:
        found = list[dict]()
        for label in formula.trend_terms:
            if len(names := formula.covariates_of(label)) == 1:
                is_class = names[0] in formula.parsed.classes or sample.table[names[0]].dtype.kind not in "iufM"
                found.append(_of_columns(label, names, "levels" if is_class else "smooth", sample, answer, ""))
        for term in (own.term for own in sample.random.effects if own.formula is formula):
            slope = term.slope.label if term.slope else ""
            if term.is_spatial:
                found += _of_field(term, sample, answer)
            elif term.by:
                found.append(_of_columns(term.label, list(term.by), "levels", sample, answer, slope))
            elif len(term.along_columns) == 1:
                kind = "walk" if term.novel_marks else "smooth"
                found.append(_of_columns(term.label, term.along_columns, kind, sample, answer, slope))
        for panel in found:
            if len(sample.formulas) > 1:
                panel["result"] = panel["result"].sel(response=formula.response)
                panel["title"] = f"{formula.response}: {panel['title']}"
            yield panel
