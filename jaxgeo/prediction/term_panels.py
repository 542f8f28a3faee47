"""What a plot of a fit's terms shows: for each term, where it is evaluated and in what kind of panel."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.data.formulas.random_terms import FormulaTerm
from jaxgeo.data.sample import Sample
from jaxgeo.files.opening import grid

Contribution = Callable[[str, pd.DataFrame, bool], xr.Dataset]  # from a label, places, and whether it is a coefficient

_CURVE, _MOST_LEVELS, _CELLS = 150, 300, 50  # points of a curve, levels of a group, and cells along a map
_MOST_MAPS = 3  # of one term


def _values_of(column: pd.Series, fine: bool) -> pd.Series:
    """A covariate's distinct values; or if it is continuous and is to be `fine`, even steps over its range."""
    values = column.drop_duplicates().sort_values()
    if column.dtype.kind == "M" and (fine or len(values) > _CURVE):
        return pd.Series(pd.date_range(values.iloc[0], values.iloc[-1], periods=_CURVE))
    if column.dtype.kind in "iuf" and (fine or len(values) > _CURVE):
        return pd.Series(np.linspace(values.iloc[0], values.iloc[-1], _CURVE))
    return values


def _spread(rows: pd.DataFrame, count: int) -> pd.DataFrame:
    return rows.iloc[np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int))]


def _cells(sample: Sample) -> pd.DataFrame:
    """A coarse grid over the sites; in one or three dimensions, some of the sites."""
    names = list(sample.coords)
    if len(names) != 2:
        return _spread(sample.table[names].drop_duplicates().sort_values(names), 1000)
    cells = grid(sample.table, np.ptp(sample.points, axis=0).max() / _CELLS, sample.coords)
    return pd.MultiIndex.from_product([cells[name].values for name in names], names=names).to_frame(index=False)


def _of_field(term: FormulaTerm, sample: Sample, answer: Contribution) -> Iterator[dict]:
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
    """The arguments of a `plot.terms.TermPanel` for every term that varies along one column, a group or the map."""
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
