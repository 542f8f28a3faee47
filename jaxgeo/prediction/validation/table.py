"""The table of held-out predictions that `cross_validate` and `validate` return."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxgeo.core.messages import warn
from jaxgeo.data.censoring import kinds
from jaxgeo.data.columns import rows
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.data.sample import Sample
from jaxgeo.prediction.locations import in_order

_SCORES = ("crps", "pit", "log_score", "probability", "trials", "rate")  # columns that follow the residuals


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
