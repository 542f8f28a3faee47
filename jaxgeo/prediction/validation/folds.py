"""Cross-validation folds, and the table of held-out predictions that every fit reports.

A "unit" is a set of rows that are always held out together, such as those of one site, one time or one square block.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgeo.core.messages import check_choice, check_count, check_positive, warn
from jaxgeo.core.neighbours.ordering import distinct
from jaxgeo.data.censoring import kinds
from jaxgeo.data.columns import rows
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.data.replicates import site_numbers
from jaxgeo.data.sample import Sample
from jaxgeo.prediction.target import in_order

Folds: TypeAlias = int | ArrayLike | None
"""A number of random folds, a label for each row, or None to leave out each site in turn."""

MOST_FOLDS = 100  # the most folds that are made of sites or times, unless the user gives a number
_SCORES = ("crps", "pit", "log_score", "probability", "trials", "rate")  # columns that follow the residuals


def blocks(sites: np.ndarray, side: float) -> np.ndarray:
    """Number the squares or cubes of this side that hold sites, and return the number of each site's."""
    return np.unique(np.floor((sites - sites.min(axis=0)) / side), axis=0, return_inverse=True)[1].ravel()


def _sites(sample: Sample) -> np.ndarray:
    """The number of each row's site. A tiny cluster of locations counts as one site, with a warning."""
    numbers, near = site_numbers(sample.places)
    if near.any():
        warn(
            f"The places of {rows(sample.table, near)} lie in tiny clusters, as repeats of one site do. Each is held "
            "out whole, since rows that stayed in would make the scores look too good. For each row by itself, give "
            "leave_out='row'."
        )
    return numbers


def units_of(sample: Sample, leave_out: str | None) -> np.ndarray:
    """The number of each row's unit: its site by default, or its time or the row itself, as `leave_out` says."""
    check_choice("value of leave_out", leave_out, (None, "row", "value", "site", "time"))
    if leave_out == "time" and not sample.coords.time:
        raise ValueError(
            "leave_out='time' needs a fit that was given time=. For a column's values, give them as folds."
        )
    if leave_out in (None, "site"):
        return _sites(sample)
    return distinct(sample.sites[:, -1:])[1] if leave_out == "time" else np.arange(len(sample))


def _at_random(units: np.ndarray, folds: int, seed: int) -> np.ndarray:
    return (np.random.default_rng(seed).permutation(units.max() + 1) % folds)[units]


def deal_into_folds(units: np.ndarray, most: int, seed: int) -> np.ndarray:
    """The fold of each row. Each unit is a fold, but more than `most` units are dealt at random into `most` folds."""
    return units if units.max() < most else _at_random(units, most, seed)


def _blocks(sample: Sample, side: float) -> np.ndarray:
    """The number of each row's block, with a warning if the blocks are too small to group the sites."""
    check_positive("block", side)
    numbers = blocks(sample.places, side)
    if numbers.max() + 1 > 0.9 * len(np.unique(sample.places, axis=0)):
        unit = "km" if sample.coords.geographic else "the units of the coordinates"
        warn(
            f"Blocks of side {side:g} hold hardly more than one site each, so they leave the sites out one by one. The "
            f"side is in {unit}, in which the sites lie {sample.spacing:.3g} apart and span {sample.diameter:.3g}. "
            "Give a larger block."
        )
    return numbers


def _numbered(sample: Sample, labels: ArrayLike, block: float | None) -> np.ndarray:
    """Check the user's fold labels, and number them from 0."""
    if isinstance(labels, pd.Series) and len(labels) > len(sample) and labels.index.is_unique:
        labels = labels.reindex(sample.table.index)  # the labels may include rows that the fit dropped
    values = np.asarray(labels)
    if len(values) != len(sample) or block is not None or pd.isna(values).any():
        raise ValueError(f"Labels given as folds need one for each of the {len(sample)} rows, and no block.")
    return pd.factorize(values)[0]


def assign_folds(
    sample: Sample,
    folds: Folds,
    block: float | None,
    seed: int,
    leave_out: str | None = None,
    units: np.ndarray | None = None,
) -> np.ndarray:
    """The fold of each row. Rows, sites, times or square blocks are dealt at random, and labels are taken as given.

    A caller that has the result of `units_of` already can pass it as `units`.
    """
    labelled = folds is not None and np.ndim(folds) > 0
    if leave_out is not None and (labelled or block is not None):
        raise ValueError("leave_out cannot go with a block, or with labels as folds. Give one of them.")
    if folds is not None and np.ndim(folds) == 1:
        units = _numbered(sample, folds, block)
        folds = None
    elif block is not None:
        units = _blocks(sample, block)
    else:
        units = units_of(sample, leave_out) if units is None else units
        if folds is None and MOST_FOLDS <= units.max() < len(sample) - 1:
            folds = MOST_FOLDS
        beyond_sites = isinstance(folds, int | np.integer) and units.max() + 1 < folds <= len(sample)
        if beyond_sites and leave_out is None and not sample.coords.time:  # more folds than sites must mean rows
            units = np.arange(len(sample))
    count = units.max() + 1
    if folds is not None:
        check_count("folds", folds, least=2)
    if count < (folds or 2):
        raise ValueError(
            f"{folds or 2} folds cannot be made from {count} {'rows, sites or labels' if block is None else 'blocks'}. "
            "Ask for fewer folds, or smaller blocks."
        )
    return units if folds is None else _at_random(units, cast(int, folds), seed)


def indispensable(sample: Sample) -> np.ndarray:
    """A mask of the rows without which the trend cannot be estimated, such as the only site of a category."""
    result = np.zeros(len(sample), bool)
    for index in range(len(sample.formulas)):
        leverage = (np.linalg.qr(sample.observed(index)[0])[0] ** 2).sum(axis=1)
        result[~np.isnan(sample.values[:, index])] |= leverage > 1 - 1e-9
    return result


def check_reweighting(sample: Sample, weak: np.ndarray) -> None:
    """Warn of the `weak` rows, whose leave-one-out weights rest on too few draws."""
    if weak.any():
        warn(
            f"Leaving out {rows(sample.table, weak)} moves the posterior too far for reweighting, "
            "so their predictions are rough. Check them for outliers, or refit without them."
        )


def reweighted(sample: Sample, log_density: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The (draws, n) importance weights that take each row out of the posterior.

    `log_density` is that of each row given the others. The `lost` rows cannot be predicted, and get equal weights.
    """
    # Capping the weights at √S times their mean bounds their variance (Ionides 2008).
    weights = np.exp(np.where(lost, 0, log_density.min(axis=0) - log_density))
    weights = np.minimum(weights, weights.mean(axis=0) * np.sqrt(len(weights)))
    weights /= weights.sum(axis=0)
    check_reweighting(sample, 1 / (weights**2).sum(axis=0) < 0.02 * len(weights))
    return weights


def _residuals(observed: np.ndarray, predicted: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    with np.errstate(divide="ignore", invalid="ignore"):
        residual = observed - predicted["prediction"]
        return {"residual": residual, "zscore": residual / predicted.get("sd", predicted.get("uncertainty", np.nan))}


def validation_table(
    sample: Sample, columns: Mapping[str, np.ndarray], scales: Sequence[Scale], **per_row: np.ndarray
) -> pd.DataFrame:
    """Build the table with a row for each observation, from (n, m) held-out predictions.

    Several responses follow one another. `per_row` gives further columns, such as the fold.
    """
    parts = []
    places = {name: sample.table[name].array for name in sample.coords.with_time}
    for index, scale in enumerate(scales):
        label = {"response": scale.name} if len(sample.responses) > 1 else {}
        observed = sample.table[scale.name].to_numpy(dtype=float) if scale.steps else sample.measured[:, index]
        own = {name: array[:, index] for name, array in in_order(columns).items()}
        scores = {name: own.pop(name) for name in _SCORES if name in own}
        part = {**places, **label, "observed": observed, **own, **_residuals(observed, own), **scores, **per_row}
        if sample.limits is not None:  # a censored value has no residual
            part["censored"] = kinds(sample.table)
            part |= {name: np.where(part["censored"] == "exact", part[name], np.nan) for name in ("residual", "zscore")}
        parts.append(pd.DataFrame(part, sample.table.index)[~np.isnan(sample.values[:, index])])
    table = pd.concat(parts)
    if (missing := table["prediction"].isna().to_numpy()).any():
        warn(
            f"The other sites cannot predict {rows(table, missing)}, which hold NaN: they have no neighbours, "
            "or the trend cannot be estimated without them. Widen the neighbourhood or merge rare categories."
        )
    table.attrs = {**sample.table.attrs, "response": scales[0].name if len(scales) == 1 else ""}
    return table
