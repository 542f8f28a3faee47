"""The scoring and imputation of censored values, from each one's distribution given the other rows."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr

from jaxgeo.core.messages import check_level, hushed, warn
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.data.response_scales import scales_of
from jaxgeo.data.sample import Sample
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.predictive.distributions import Columns
from jaxgeo.prediction.predictive.new_values import MeasuredValues

_SCORES, _WEIGHTS = hermegauss(11)
_WEIGHTS /= _WEIGHTS.sum()
_LEAST_CHANCE = 1e-14  # a smaller difference of two probabilities is lost in rounding


def _up_to_limits(values: MeasuredValues, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities up to the lower and up to the upper of (c, 2) limits. Absent limits give 0 and 1."""

    def up_to(limit: np.ndarray, otherwise: float) -> np.ndarray:
        is_finite = np.isfinite(limit)
        if not is_finite.any():
            return np.full(len(limit), otherwise)
        return np.where(is_finite, values.below(np.where(is_finite, limit, limit[is_finite][0])), otherwise)

    return up_to(limits[:, 0], 0.0), up_to(limits[:, 1], 1.0)


def with_scores(columns: Columns, values: MeasuredValues, limits: np.ndarray | None, scale: Scale) -> Columns:
    """Replace the scores of the censored rows among these columns.

    A censored row is scored by the probability of its interval, within which its `pit` is drawn. It has no CRPS.
    """
    if limits is None:
        return columns
    low, high = _up_to_limits(values, limits)
    pit = low + np.random.default_rng(0).uniform(size=len(low)) * (high - low)
    own = {
        "crps": np.full(len(low), np.nan),
        "pit": pit if scale.rises else 1 - pit,
        "log_score": -np.log(np.maximum(high - low, _LEAST_CHANCE)),
    }
    is_censored = ~np.isnan(limits[:, :1])
    return columns | {
        name: values.settled(np.where(is_censored, x[:, None], columns[name]), np.asarray) for name, x in own.items()
    }


def _within_limits(
    values: MeasuredValues, measured: np.ndarray, limits: np.ndarray, level: float, scale: Scale
) -> Columns:
    """The (n, 1) summaries of each row's value.

    A censored value has its distribution truncated to its limits. Any other is known to be the one `measured`.
    """
    low, high = _up_to_limits(values, limits)
    undetermined = np.isnan(low + high) & ~np.isnan(limits[:, 0])
    if undetermined.any():
        warn(
            f"{undetermined.sum():,} censored values cannot be imputed, because each has a coefficient of the trend "
            "that no other row determines."
        )
    shares = np.append(0.5 + np.array([-0.5, 0, 0.5]) * level * (1 if scale.rises else -1), ndtr(_SCORES))
    probabilities = (low[:, None] + (high - low)[:, None] * shares).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
    is_censored = ~np.isnan(limits[:, :1])
    found = values.quantiles_of_each(np.where(is_censored, np.nan_to_num(probabilities, nan=0.5), 0.5))
    found = np.where(undetermined[:, None], np.nan, found)
    found = scale.back(np.where(is_censored, found.clip(limits[:, :1], limits[:, 1:]), measured))
    lower, median, upper = found[:, :3].T
    nodes = found[:, 3:]
    mean = np.where(is_censored[:, 0], nodes @ _WEIGHTS, median)
    sd = np.sqrt((nodes - mean[:, None]) ** 2 @ _WEIGHTS)
    columns = {"prediction": mean, "median": median, "sd": sd, "lower": lower, "upper": upper}
    return {name: x[:, None] for name, x in columns.items()}


def imputed(sample: Sample, given_others: Callable[[], MeasuredValues], level: float, scale: str) -> xr.Dataset:
    """Summarise each row's value, imputing the censored ones from the distributions `given_others()`."""
    check_level(level)
    (own,) = scales_of(sample.asking("measurement"), scale)
    if sample.limits is None:
        known = own.back(sample.measured)
        columns = {"prediction": known, "median": known, "sd": 0 * known, "lower": known, "upper": known}
    else:
        with hushed("too far for reweighting"):  # truncating a value to its limits undoes the reweighting
            columns = _within_limits(given_others(), sample.measured, sample.limits, level, own)
    return PredictionLocations.of(sample.table, sample, responses=[own.name]).dataset(columns, level=level)
