"""Scores of predictions against observations."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from jaxgeo.core.problems import warn
from jaxgeo.data.columns import as_table, numbers, require, rows
from jaxgeo.data.rasters import decoded
from jaxgeo.data.screening import check_codes


def normal_crps(residual: np.ndarray, sd: np.ndarray) -> np.ndarray:
    z = residual / np.where(sd > 0, sd, 1)
    smooth = sd * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi))
    return np.where(sd > 0, smooth, np.abs(residual))


def _score(table: pd.DataFrame) -> pd.Series:
    observed, predicted = (numbers(table, name, allow_missing=True) for name in ("observed", "prediction"))
    absent = np.isnan(observed) | np.isnan(predicted)
    if absent.all():
        raise ValueError("No row has both an observation and a prediction, so there is nothing to score.")
    if absent.any():
        warn(f"The scores leave out {rows(table, absent)}, where the observation or the prediction is missing.")
        return _score(table[~absent])
    check_codes(table, "observed", observed)
    residual = observed - predicted
    with np.errstate(divide="ignore", invalid="ignore"):
        centred = predicted - predicted.mean()
        correlation = np.mean((observed - observed.mean()) * centred) / (observed.std() * predicted.std())
        result = {
            "mpe": residual.mean(),
            "rmspe": np.sqrt(np.mean(residual**2)),
            "mae": np.abs(residual).mean(),
            "mappe": np.abs(residual / observed).mean(),
            "ccpe": correlation,
            "r2": 1 - np.mean(residual**2) / observed.var(),
            "pseudo_r2": correlation**2,
        }
        if spread := next((name for name in ("sd", "uncertainty") if name in table), None):
            sd = table[spread].to_numpy(dtype=float)
            result |= {
                "asepe": sd.mean(),
                "mspe": np.mean(residual / sd),
                "rmsspe": np.sqrt(np.mean((residual / sd) ** 2)),
            }
        if spread == "sd":  # BTG's distributions need have no mean, and then have no CRPS
            result["crps"] = normal_crps(residual, sd).mean()
    if "lower" in table and "upper" in table:
        result["coverage"] = np.mean((table["lower"] <= observed) & (observed <= table["upper"]))
    # A statistic that does not exist, such as a relative error where an observation is zero, is left out.
    return pd.Series({name: value for name, value in result.items() if np.isfinite(value)}, dtype=float)


def scores(table: Any, observed: Any = None) -> pd.Series:
    """Summarise a `cross_validate` table, or a `predict` result together with the true values.

    With several responses the index has two levels, the response and the statistic.

    >>> float(scores({"observed": [1.0, 2.0, 4.0], "prediction": [1.0, 3.0, 2.0]})["mae"])
    1.0
    """
    if isinstance(table, xr.Dataset):
        if observed is not None:
            if isinstance(observed, pd.DataFrame) and "response" in table.dims:
                observed = observed.to_numpy().T
            if isinstance(observed, xr.DataArray) and observed.sizes.get("band") == 1:
                observed = observed.squeeze("band", drop=True)
            if np.shape(observed) != table["prediction"].shape:
                raise ValueError(
                    f"observed has shape {np.shape(observed)}, and the prediction {table['prediction'].shape}."
                )
            if isinstance(observed, xr.DataArray):
                table = table.assign(observed=observed.copy(data=decoded(observed)))
            else:
                table = table.assign(observed=(table["prediction"].dims, np.asarray(observed)))
        frame = table.to_dataframe().reset_index()
    else:
        frame = as_table(table) if observed is None else as_table(table).assign(observed=np.asarray(observed))
    require(["observed", "prediction"], frame.columns)
    if "response" not in frame:
        return _score(frame)
    parts = {name: _score(part) for name, part in frame.groupby("response", sort=False)}
    return pd.concat(parts, names=["response", "score"])
