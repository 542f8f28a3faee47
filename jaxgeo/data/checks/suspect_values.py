"""Warnings about values that can be computed with, but are probably not measurements."""

import re
import unicodedata
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from jaxgeo.core.messages import listing, warn
from jaxgeo.data.checks.distances import FEWEST
from jaxgeo.data.columns import DROP, as_numbers, rows
from jaxgeo.data.covariates import as_categories

# Numbers that often stand for a missing value, such as −9999 or 999.9.
_NINES = [sign * (10**digits - last) for sign in (1, -1) for digits in range(3, 10) for last in (1, 0.1, 0.01, 0.001)]
_LIMITS = [-32768, -32767, 32767, 65535, -(2**31), 2**31 - 1]  # the extremes of the integer types
_CODES = np.array([*_NINES, *_LIMITS, -999.25, -888, -8888, -7777, -9998], np.float32)
_SHORT_CODES = np.array([-9, -99, -99.9, -99.99, 99, 99.9, 99.99, 255], np.float32)  # these are often real values
_FLOAT_CODE = 1e20  # fill values of floats are at least this large
_SUMMARY = re.compile(
    r"(?i)\W*((grand|sub)\W?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|mittelwert|moyenne"
    r"|合計|合计|总计|平均|итого)\W*"
)
_LAST_ROWS = 20_000  # the number of rows at a table's end that are searched for labels such as "total"


def _codes(values: np.ndarray, others: np.ndarray, is_axis: bool) -> list[float]:
    """The usual codes for a missing value that occur in `values`, and lie well outside the ordinary `others`.

    A repeated extreme value is more suspect, unless the column `is_axis`: many sites may share their last coordinate.
    """

    def is_code(x: np.ndarray) -> np.ndarray:
        listed = np.isin(np.clip(x, -1e30, 1e30).astype(np.float32), [*_CODES, *_SHORT_CODES])
        return listed | (np.isfinite(x) & (abs(x) >= _FLOAT_CODE))

    if not len(values) or not is_code(np.array([np.fmin.reduce(values), np.fmax.reduce(values)])).any():
        return []
    suspects = values[is_code(values)]
    if not len(rest := others[~is_code(others) & np.isfinite(others)]):
        return []
    low = rest.min()
    high = rest.max()
    found = []
    for code, count in zip(*np.unique(suspects, return_counts=True), strict=True):
        gap = max(low - code, code - high)
        only_negative = code < 0 <= low
        if abs(code) >= _FLOAT_CODE:
            apart = abs(code) > 1e6 * max(abs(low), abs(high))
        elif np.float32(code) in _SHORT_CODES:
            apart = low < high and (
                gap > 2 * (high - low) or (only_negative and not is_axis and (code < -9 or count > 1))
            )
        else:
            apart = gap > (high - low) / 4 or only_negative or (gap > 0 and count > 2 and not is_axis)
        if apart:
            found.append(float(code))
    return found


def check_codes(
    table: pd.DataFrame, name: str, values: np.ndarray, others: np.ndarray | None = None, is_axis: bool = False
) -> None:
    """Warn of values that look like codes for a missing value, judged against `others` or else their own column."""
    if codes := _codes(values, values if others is None else others, is_axis):
        words = [f"{code:.9g}" for code in codes]
        warn(
            f"Column {name!r} holds {listing(words)} in {rows(table, np.isin(values, codes))}, which looks like a code "
            f"for a missing value but is taken as a number. If it is one, read the file with na_values=[{words[0]}] "
            f"(--na-values {words[0]}), or replace it by NaN; then fit with {DROP}."
        )


def _labelled_summaries(table: pd.DataFrame) -> np.ndarray:
    """Whether each row has a label such as "total" or "mean", in its index or in a column of text."""
    found = np.zeros(len(table), bool)
    tail = table.iloc[-_LAST_ROWS:]
    for column in [tail.index.to_flat_index(), *(column for _, column in tail.items())]:
        if column.dtype.kind in "OU" and column.dtype.name != "geometry":
            entries = column.to_numpy(dtype=object)
            labels = [x for x in {x for x in entries if isinstance(x, str)} if _SUMMARY.fullmatch(x)]
            named = np.array([isinstance(x, str) and x in labels for x in entries]) if labels else found[:0]
            if 0 < named.sum() <= max(len(tail) / 10, 1):  # a frequent "total" is a category
                found[-len(tail) :] |= named
    return found


def _computed_summaries(values: np.ndarray) -> np.ndarray:
    """Whether each row holds the sums or means of others. Only the first row and the last four are tried."""
    found = np.zeros(len(values), bool)
    count = len(values)
    for row, rest in [(0, values[1:]), *((row, values[:row]) for row in range(max(count - 4, 0), count))]:
        if len(rest) < 4:
            continue
        present = ~np.isnan(rest)
        varied = (np.abs(rest) > 0).sum(axis=0) >= 4
        sums = rest.sum(axis=0, where=present)
        largest = np.fmax.reduce(rest)
        summed = varied & (np.abs(values[row] - sums) < 1e-4 * np.abs(sums))
        outstanding = summed & (values[row] > 2 * largest)
        means = sums / np.maximum(present.sum(axis=0), 1)
        spread = largest - np.fmin.reduce(rest)
        averaged = (np.abs(values[row] - means) < 1e-4 * spread).sum() >= max(values.shape[1], 3)
        found[row] = summed.sum() >= 2 or outstanding.any() or averaged
    return found


def check_summaries(whole: pd.DataFrame, values: np.ndarray) -> None:
    """Warn of rows of totals or means, found by a label in the `whole` table or from the (n, k) values in use."""
    if (found := _labelled_summaries(whole) | _computed_summaries(values)).any():
        warn(
            f"What stands in {rows(whole, found)} looks like a total or mean of the other rows, and is taken as a "
            "measurement. Delete it from the table, or in a file begin its line with # and a space."
        )


def check_copies(whole: pd.DataFrame, table: pd.DataFrame, values: np.ndarray, repeated: np.ndarray) -> None:
    """Warn of rows that repeat another in every column but serial numbers, unless chance can explain them.

    `table` holds the columns in use of the `whole` table, and `repeated` says which rows share their site.
    """
    if not repeated.any() or not (twins := table.duplicated(keep=False).to_numpy()).any():
        return
    texts = whole[twins].astype(str)
    copies = np.zeros(len(table), bool)
    copies[twins] = texts.loc[:, [not column.is_unique for _, column in texts.items()]].duplicated()
    if not copies.any():
        return
    variety = len(np.unique(values[~copies], axis=0))
    mostly = copies.sum() >= repeated.sum() / 3 and variety > 10
    if mostly or variety > 0.9 * (~copies).sum():
        warn(
            f"Exact copies of earlier rows stand in {rows(table, copies)}. They drive a fitted nugget to zero, and "
            "make validation scores look too good. Unless they are true repeats, use drop_duplicates() first."
        )


def check_outliers(table: pd.DataFrame, response: str, present: np.ndarray, residuals: np.ndarray) -> None:
    """Warn if a few residuals stand well apart from all the others, and hold most of the variance."""
    if len(residuals) < 12:
        return
    sizes = np.abs(residuals - np.median(residuals))
    largest = np.sort(sizes)[::-1][: 2 + min(max(len(sizes) // 30, 1), 20)]
    shares = np.cumsum(largest**2) / (sizes**2).sum()
    apart = (largest[:-1] > 2.5 * largest[1:]) & (shares[:-1] > 0.5) & (largest[1:] > 0)
    if apart.any():
        gross = present.copy()
        last = apart.argmax()
        gross[present] = sizes >= largest[last]
        warn(
            f"Gross outliers in {response} hold {shares[last]:.0%} of its variance, and so decide the fit: "
            f"{rows(table, gross)}. Correct or drop them if they are errors; otherwise transform the response."
        )


def _folded(level: object) -> str:
    """A category's text in a standard form that ignores case, spaces and final punctuation."""
    return "".join(unicodedata.normalize("NFKC", str(level)).casefold().replace("\u200b", "").split()).rstrip(".,;")


def check_spellings(table: pd.DataFrame, name: str, known: Iterable[object] = ()) -> None:
    """Warn of categories that differ only in case or spaces from a commoner one, or from one that is `known`."""
    found = as_categories(table[name])
    usual = dict[str, str]()
    accepted = [str(level) for level in known]
    levels = found.categories.astype(str)
    for level in [*accepted, *levels[np.argsort(-np.bincount(found.codes), kind="stable")]]:
        usual.setdefault(_folded(level), level)
    if odd := [level for level in levels if usual[_folded(level)] != level and level not in accepted]:
        warn(
            f"Column {name!r} has categories that differ only in case or spaces, or a final stop, and are kept apart: "
            f"{listing(f'{level!r} beside {usual[_folded(level)]!r}' for level in odd)}, in "
            f"{rows(table, levels.isin(odd)[found.codes])}. Spell each in one way."
        )


def check_values(
    whole: pd.DataFrame, tidy: pd.DataFrame, classes: Collection[object] = (), axes: Collection[object] = ()
) -> None:
    """Warn of missing-value codes, rows of totals and misspelt categories in the data of a fit.

    Args:
        whole: the user's table.
        tidy: the columns in use, in their standard types.
        classes: the columns whose numbers are not checked, such as the labels of classes.
        axes: the columns that are coordinates.
    """
    numeric = {name: as_numbers(x) for name, x in tidy.items() if x.dtype.kind in "iuf" and name not in classes}
    for name, values in numeric.items():
        check_codes(tidy, name, values, is_axis=name in axes)
    check_summaries(whole, np.array(list(numeric.values())).T)  # the array is stored by columns, which sum faster
    for name in tidy.select_dtypes("category"):
        check_spellings(tidy, name)


def check_new_values(table: pd.DataFrame, fitted: pd.DataFrame, names: Iterable[str]) -> None:
    """Warn of missing-value codes and misspelt categories in new covariates, judged against the `fitted` table."""
    for name in names:
        if fitted[name].dtype.kind in "iuf":
            values = as_numbers(table[name])
            known = as_numbers(fitted[name])
            check_codes(table, name, np.where((values < known.min()) | (values > known.max()), values, np.nan), known)
        elif isinstance(fitted[name].dtype, pd.CategoricalDtype) and table[name].dtype.kind == "O":
            check_spellings(table.loc[table[name].notna(), [name]], name, fitted[name].cat.categories)


def check_overshoot(predictions: np.ndarray, values: np.ndarray, responses: list[str]) -> None:
    """Warn of (c, m) predictions that lie beyond the (n, m) values by more than their whole range."""
    for predicted, observed, response in zip(predictions.T, values.T, responses, strict=True):
        low = np.nanmin(observed)
        high = np.nanmax(observed)
        beyond = np.isfinite(predicted) & (np.abs(predicted - (low + high) / 2) > 1.5 * (high - low))
        if beyond.any() and low < high and len(observed) >= FEWEST:
            worst = predicted[beyond][np.abs(predicted[beyond] - low).argmax()]
            warn(
                f"At {beyond.sum():,} places the prediction of {response} is far outside the data's range ({low:.4g} "
                f"to {high:.4g}), and reaches {worst:.4g}. Either the trend is carried far beyond its covariates, or "
                "a smooth model overshoots between the sites: give it a nugget or smoothing, or take a rougher one."
            )
