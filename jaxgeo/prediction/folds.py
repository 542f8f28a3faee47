"""Cross-validation folds, and the table that every predictor reports."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxgeo.core.problems import check_count, check_positive, warn
from jaxgeo.data.columns import rows
from jaxgeo.data.sample import Sample
from jaxgeo.data.scales import Scale
from jaxgeo.prediction.target import in_order


def blocks(sites: np.ndarray, side: float) -> np.ndarray:
    """The number of each site's square."""
    return np.unique(np.floor((sites - sites.min(axis=0)) / side), axis=0, return_inverse=True)[1].ravel()


def assign_folds(sample: Sample, folds: Any, block: float | None, seed: int) -> np.ndarray:
    """Each row's fold. Rows, or square blocks of rows, are dealt at random; labels are taken as given."""
    units = np.arange(len(sample))
    if np.ndim(folds) == 1:
        if isinstance(folds, pd.Series) and len(folds) > len(sample) and folds.index.is_unique:
            folds = folds.reindex(sample.table.index)  # a column of the table from which rows were dropped
        if len(folds) != len(sample) or block is not None or pd.isna(np.asarray(folds)).any():
            raise ValueError(f"Labels given as folds need one for each of the {len(sample)} rows, and no block.")
        units, folds = pd.factorize(np.asarray(folds))[0], None
    elif block is not None:
        check_positive("block", block)
        units = blocks(sample.sites, block)
    count = units.max() + 1
    if folds is not None:
        check_count("folds", folds, least=2)
    if count < (folds or 2):
        raise ValueError(
            f"{folds or 2} folds cannot be made from {count} {'rows or labels' if block is None else 'blocks'}. "
            "Ask for fewer folds, or smaller blocks."
        )
    return units if folds is None else (np.random.default_rng(seed).permutation(count) % folds)[units]


def indispensable(sample: Sample) -> np.ndarray:
    """The rows without which the trend cannot be estimated, such as the only site of a category."""
    result = np.zeros(len(sample), bool)
    for index in range(len(sample.formulas)):
        leverage = (np.linalg.qr(sample.observed(index)[0])[0] ** 2).sum(axis=1)
        result[~np.isnan(sample.values[:, index])] |= leverage > 1 - 1e-9
    return result


def validation_table(
    sample: Sample, columns: Mapping[str, np.ndarray], scales: Sequence[Scale], **per_row: np.ndarray
) -> pd.DataFrame:
    """A row per observation from (n, m) held-out predictions; several responses follow one another."""
    parts = []
    scores = {name: columns[name] for name in ("crps", "pit") if name in columns}
    for index, scale in enumerate(scales):
        part = sample.table[list(sample.coords)].copy()
        if len(sample.responses) > 1:
            part["response"] = scale.name
        part = part.assign(
            observed=sample.table[scale.name].to_numpy(dtype=float) if scale.steps else sample.values[:, index],
            **{name: array[:, index] for name, array in in_order(columns).items() if name not in scores},
        )
        part["residual"] = part["observed"] - part["prediction"]
        part["zscore"] = part["residual"] / part.get("sd", part.get("uncertainty", np.nan))
        part = part.assign(**{name: array[:, index] for name, array in scores.items()})
        parts.append(part.assign(**per_row)[~np.isnan(sample.values[:, index])])
    table = pd.concat(parts)
    if (missing := table["prediction"].isna().to_numpy()).any():
        warn(
            f"The other sites cannot predict {rows(table, missing)}, which hold NaN: they have no neighbours, "
            "or the trend cannot be estimated without them. Widen the neighbourhood or merge rare categories."
        )
    table.attrs["response"] = scales[0].name if len(scales) == 1 else ""
    return table
