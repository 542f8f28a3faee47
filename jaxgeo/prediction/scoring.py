"""`jg.scores`, which scores predictions against observations."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jaxgeo.core.hardware.shared_settings import filters_kept
from jaxgeo.core.messages import warn
from jaxgeo.data.checks.suspect_values import check_codes
from jaxgeo.data.columns import Table, as_table, numbers, require, rows
from jaxgeo.data.spatial.rasters import decoded
from jaxgeo.prediction.crps import (
    RUNGS,
    normal_crps,
    piecewise_crps,
)


def _skewed_crps(table: pd.DataFrame, observed: np.ndarray, level: float) -> np.ndarray:
    """The CRPS of the shifted lognormal distribution that has each prediction's median and interval."""
    lower, median, upper = (
        table[name].to_numpy() for name in ("lower", "median" if "median" in table else "prediction", "upper")
    )
    score = ndtri((1 + level) / 2)
    down, up = np.maximum([median - lower, upper - median], 1e-300)
    skew = np.clip(np.log(up / down) / score, -3, 3)[:, None] + 1e-9
    scores = np.linspace(RUNGS[0], RUNGS[-1], 129)
    z = median[:, None] + (up + down)[:, None] * np.expm1(skew * scores) / (2 * np.sinh(skew * score))
    return piecewise_crps(z, ndtr(scores)[None], observed)


def _binomial_scores(successes: np.ndarray, trials: np.ndarray, probability: np.ndarray) -> dict[str, float]:
    """The Brier score and the AUC over all the trials.

    The AUC is the chance that a success has a higher probability than a failure, with ties counted as a half.
    """
    failures = trials - successes
    rank = np.unique(probability, return_inverse=True)[1]
    brier = (successes @ (1 - probability) ** 2 + failures @ probability**2) / trials.sum()
    ups = np.bincount(rank, successes)
    downs = np.bincount(rank, failures)
    with np.errstate(invalid="ignore"):
        return {"brier": brier, "auc": ups @ (np.cumsum(downs) - downs / 2) / (ups.sum() * downs.sum())}


def _as_presences(table: pd.DataFrame) -> pd.DataFrame:
    """Give predicted probabilities the columns of a binomial validation table, if all observations are 0 or 1."""
    observed, probability = (numbers(table, name, allow_missing=True) for name in ("observed", "prediction"))
    if not np.isin(observed[~np.isnan(observed)], (0, 1)).all():
        return table
    with np.errstate(divide="ignore"):
        log_score = -np.log(np.where(observed == 1, probability, 1 - probability))
    return table[["observed", "prediction"]].assign(probability=probability, trials=1.0, log_score=log_score)


def _beside_counts(table: pd.DataFrame, attrs: Mapping) -> pd.DataFrame:
    """Keep the columns of a non-normal family's prediction that can be compared with the observations.

    Raise an error if there are none, as when a rate is compared with counts that have an exposure.
    """
    quantity = attrs["quantity"]
    observed = numbers(table, "observed", allow_missing=True)
    whole = not np.nan_to_num(observed % 1).any()
    if quantity.endswith("mean"):  # the sd of a mean is not that of a measurement
        return table[["observed", "prediction"]]
    if quantity in ("count", "measurement") or (quantity != "probability" and not whole):
        return table
    if quantity == "probability" and not (observed > 1).any():
        return _as_presences(table)
    if quantity == "rate" and "exposure" not in attrs:  # the expected count, whose sd is not that of a count
        return table[["observed", "prediction"]]
    raise ValueError(
        f"The prediction is a {quantity}, and observed holds counts. Use fit.validate(table), or predict with "
        "target='measurement'."
    )


def _point_scores(observed: np.ndarray, predicted: np.ndarray) -> dict[str, float]:
    """The scores that judge the predictions alone."""
    residual = observed - predicted
    centred = predicted - predicted.mean()
    correlation = np.mean((observed - observed.mean()) * centred) / (observed.std() * predicted.std())
    return {
        "mpe": residual.mean(),
        "rmspe": np.sqrt(np.mean(residual**2)),
        "mae": np.abs(residual).mean(),
        "mappe": np.abs(residual / observed).mean(),
        "ccpe": correlation,
        "r2": 1 - np.mean(residual**2) / observed.var(),
        "pseudo_r2": correlation**2,
    }


def _spread_scores(table: pd.DataFrame, observed: np.ndarray, residual: np.ndarray, level: float) -> dict[str, float]:
    """The scores that also judge the stated uncertainty."""
    result = {}
    if spread := next((name for name in ("sd", "uncertainty") if name in table), None):
        sd = table[spread].to_numpy(dtype=float)
        result = {"asepe": sd.mean(), "mspe": np.mean(residual / sd), "rmsspe": np.sqrt(np.mean((residual / sd) ** 2))}
    if "crps" in table:
        result["crps"] = table["crps"].mean()
    elif {"median", "uncertainty"} & {*table} and {"lower", "upper"} <= {*table}:
        result["crps"] = _skewed_crps(table, observed, level).mean()
    elif spread == "sd":
        result["crps"] = normal_crps(residual, sd).mean()
    return result


def _censored_scores(table: pd.DataFrame, level: float) -> pd.Series:
    """The scores of a table with censored rows.

    Errors at the measured rows alone would be biased, so every score here counts the censored rows too.
    """
    normal = ndtri(table["pit"].clip(1e-15, 1 - 1e-15))
    return pd.Series(
        {
            "mspe": normal.mean(),
            "rmsspe": np.sqrt(np.mean(normal**2)),
            "log_score": table["log_score"].mean(),
            "coverage": np.mean(np.abs(table["pit"] - 0.5) <= level / 2),
            "censored": np.mean(table["censored"] != "exact"),
        }
    )


def _score(table: pd.DataFrame, level: float) -> pd.Series:
    """All the scores that exist for the rows of one response."""
    observed, predicted = (numbers(table, name, allow_missing=True) for name in ("observed", "prediction"))
    absent = np.isnan(observed) | np.isnan(predicted)
    if absent.all():
        raise ValueError("No row has both an observation and a prediction, so there is nothing to score.")
    if absent.any():
        warn(f"The scores leave out {rows(table, absent)}, where the observation or the prediction is missing.")
        return _score(table[~absent], level)
    if {"censored", "pit", "log_score"} <= {*table} and (table["censored"] != "exact").any():
        return _censored_scores(table, level)
    check_codes(table, "observed", observed)
    with np.errstate(divide="ignore", invalid="ignore"):
        result = _point_scores(observed, predicted) | _spread_scores(table, observed, observed - predicted, level)
    if "log_score" in table:
        result["log_score"] = table["log_score"].mean()
    if {"log_score", "probability", "trials"} <= {*table} and table["trials"].notna().any():
        result |= _binomial_scores(observed, numbers(table, "trials"), numbers(table, "probability"))
    if "lower" in table and "upper" in table:
        result["coverage"] = np.mean((table["lower"] <= observed) & (observed <= table["upper"]))
    # A statistic that does not exist, such as a relative error where an observation is zero, is left out.
    return pd.Series({name: value for name, value in result.items() if np.isfinite(value)}, dtype=float)


def _beside(result: xr.Dataset, observed: ArrayLike) -> xr.Dataset:
    """The result of `predict`, with the true values as a further variable `observed`."""
    if isinstance(observed, pd.DataFrame) and "response" in result.dims:
        observed = observed.to_numpy().T
    if isinstance(observed, xr.DataArray) and observed.sizes.get("band") == 1:
        observed = observed.squeeze("band", drop=True)
    if np.shape(observed) != result["prediction"].shape:
        raise ValueError(f"observed has shape {np.shape(observed)}, and the prediction {result['prediction'].shape}.")
    if isinstance(observed, xr.DataArray):
        return result.assign(observed=observed.copy(data=decoded(observed)))
    return result.assign(observed=(result["prediction"].dims, np.asarray(observed)))


@filters_kept()
def scores(table: Table | xr.Dataset, observed: ArrayLike | None = None) -> pd.Series:
    """Score predictions against observations.

    A validation table holds each row's continuous ranked probability score (CRPS) under its own predictive
    distribution. A result of `predict` holds only a summary, so its distribution is taken to be normal. If it comes
    from BTG or is in original units, it is taken to be the shifted lognormal with the same median and interval.

    A fit with a `family` also gets `log_score`, the mean of minus the log probability or density of each value. A
    binomial fit gets `brier` and `auc` too. A censored value has no residual, so a table with such values gets only the
    log score and the scores that follow from the randomised `pit`: the coverage, and the mean and root mean square of
    its normal scores.

    Args:
        table: a table from `cross_validate` or `validate`, any other table with the columns `observed` and
            `prediction`, or a result of `predict`.
        observed: the true values, on the scale of the predictions, if `table` does not hold them.

    Returns:
        A Series of the scores by name, such as `rmspe`, `mae`, `crps` and `coverage`. A score that does not exist is
        left out. With several responses the index has two levels, the response and the score.

    Examples:
        >>> float(jg.scores({"observed": [1.0, 2.0, 4.0], "prediction": [1.0, 3.0, 2.0]})["mae"])
        1.0
    """
    level = float(getattr(table, "attrs", {}).get("level", 0.95))
    if isinstance(table, xr.Dataset):
        frame = (table if observed is None else _beside(table, observed)).to_dataframe().reset_index()
    else:
        frame = as_table(table) if observed is None else as_table(table).assign(observed=np.asarray(observed))
    require(["observed", "prediction"], frame.columns)
    if "quantity" in (attrs := getattr(table, "attrs", {})):
        frame = _beside_counts(frame, attrs).assign(**frame.filter(["response"]))
    if "response" not in frame:
        return _score(frame, level)
    parts = {name: _score(part, level) for name, part in frame.groupby("response", sort=False)}
    return pd.concat(parts, names=["response", "score"])
