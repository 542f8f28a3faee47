"""The division of a sample's rows into folds for cross-validation.

A "unit" is a set of rows that are always held out together, such as those of one site, one time or one square block.
"""

from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgeo.core.messages import check_choice, check_count, check_positive, warn
from jaxgeo.core.neighbours.ordering import distinct
from jaxgeo.data.columns import rows
from jaxgeo.data.replicates import site_numbers
from jaxgeo.data.sample import Sample

Folds: TypeAlias = int | ArrayLike | None
"""A number of random folds, a label for each row, or None to leave out each site in turn."""

MOST_FOLDS = 100  # the most folds that are made of sites or times, unless the user gives a number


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
