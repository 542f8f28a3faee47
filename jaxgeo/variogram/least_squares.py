"""Fitting a covariance model to the table of a sample variogram, by weighted least squares."""

from collections.abc import Collection
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.parameters import parameters_of, rescaled
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import depends_on_place
from jaxgeo.covariance.place_dependent import varies_with_location
from jaxgeo.covariance.searching import Scales
from jaxgeo.data.sample import Sample
from jaxgeo.inference.estimation.covariance_fitting import CovarianceSearch, check_fitted
from jaxgeo.inference.estimation.responses import detrended, rough_covariance


class Criterion(NamedTuple):
    """The choices that define a least-squares fit."""

    method: str  # "ols", "wls" or "cressie"
    estimator: str  # the column of the table that is fitted
    sill: float | None  # the total sill to which the model is scaled, if any


class _Misfit(eqx.Module):
    """The objective: the log of the weighted mean square of the differences between the table and a model.

    Each difference is divided by its row's entry of `units`. If `relative`, it is divided instead by the spread that
    the model implies for the estimate, as in Cressie's criterion.
    """

    lags: AnyArray
    pairs: AnyArray  # (2, rows): the numbers of each row's two responses
    values: AnyArray
    weights: AnyArray
    units: AnyArray  # the typical size of each row's semivariance
    errors: AnyArray  # the mean variance of each response's known measurement errors
    sill: float | None
    relative: bool = eqx.field(static=True)

    def __call__(self, model: Covariance) -> Array:
        size = len(self.errors)
        first, second = self.pairs
        rows = np.arange(len(self.lags))
        matrices = model.variogram(lags := jnp.asarray(self.lags)).reshape(-1, size, size)
        if self.sill is not None:
            matrices *= self.sill / model(0 * lags[:1])[0, 0]
        matrices += jnp.diag(self.errors)
        fitted = matrices[rows, first, second]
        spread = self.units
        if self.relative:  # For one response, the spread is γ itself.
            spread = jnp.sqrt((matrices[rows, first, first] * matrices[rows, second, second] + fitted**2) / 2)
        return jnp.log(self.weights @ ((self.values - fitted) / spread) ** 2 / self.weights.sum() + 1e-20)


def _scales(sample: Sample, table: pd.DataFrame, values: np.ndarray) -> Scales:
    """The typical semivariance and the extreme lags of the table, which set the starts and limits of the search."""

    def ends(name: str) -> tuple[float, float]:
        if not (lags := table[name][table[name] > 0]).size:
            raise ValueError(f"The variogram has no pairs with a {name} above zero. Use longer lags, or method='reml'.")
        return float(lags.min()), float(lags.max())

    times = ends("time_lag") if sample.times else None
    matrix = rough_covariance(detrended(sample)) if len(sample.formulas) > 1 else None
    return Scales(np.quantile(values[values > 0], 0.75), *ends("distance"), len(sample.coords), times, matrix)


def _weights(method: str, table: pd.DataFrame, scales: Scales) -> np.ndarray:
    """The weight of each row. The division by γ² in Cressie's criterion is left to `_Misfit`."""
    pairs = table["pairs"].to_numpy(dtype=float)
    squares = table["distance"].to_numpy() ** 2
    if scales.times:  # Time is converted to distance, so that the longest lags of the two are equal.
        squares = squares + (table["time_lag"].to_numpy() * scales.longest / scales.times[1]) ** 2
    return {"ols": np.ones(len(table)), "wls": pairs / squares, "cressie": pairs}[method]


def _too_few(values: np.ndarray, parameters: int | str) -> ValueError:
    return ValueError(
        f"{np.count_nonzero(values)} lags with a semivariance cannot determine {parameters} parameters. "
        "Use more lags, a longer max_distance, or method='reml'."
    )


def fit_to_table(
    sample: Sample,
    table: pd.DataFrame,
    lags: np.ndarray,
    template: Covariance,
    criterion: Criterion,
    fixed: Collection[str],
) -> Covariance:
    """Fit the parameters of a `template`, a covariance that gives the form, apart from those named in `fixed`.

    `lags` holds the lag vector of each row of the table.
    """
    if varies_with_location(template) or (not template.responses and depends_on_place(template, lags.shape[1])):
        raise ValueError(
            f"{template} depends on where two sites lie, and not only on the lag between them. Use method='reml'."
        )
    values = table[criterion.estimator].to_numpy(dtype=float)
    size = len(sample.formulas)
    if not (values > 0).any():
        raise _too_few(values, "any")
    scales = _scales(sample, table, values)
    pairs = np.zeros((2, len(table)), int)
    units = np.asarray(values.max())
    if scales.matrix is not None:
        pairs = np.array([pd.Index(sample.responses).get_indexer(table[name]) for name in ("first", "second")])
        units = np.sqrt(np.diagonal(scales.matrix))[pairs].prod(axis=0)
    errors = np.array([0.0 if own.errors is None else own.errors.mean() for own in sample.by_response])
    weights = _weights(criterion.method, table, scales)
    loss = _Misfit(
        lags=lags,
        pairs=pairs,
        values=values,
        weights=weights,
        units=units,
        errors=errors,
        sill=criterion.sill,
        relative=criterion.method == "cressie",
    )
    problem = CovarianceSearch(template, loss, scales, fixed)
    angles = table[[name for name in ("azimuth", "dip") if name in table]]
    directions = len(angles.drop_duplicates()) if len(angles.columns) else 1
    if problem.turns and directions < 3:
        raise ValueError("Anisotropy needs three directions or more. Estimate with directions=[0, 45, 90, 135].")
    if len(table) < problem.starts.shape[1]:
        raise _too_few(values, problem.starts.shape[1])
    # With several responses or with times, the objective has ridges along which the fitted table hardly changes.
    # The search then gets more steps and a looser tolerance.
    plain = size == 1 and not scales.times
    problem.limits = problem.limits._replace(steps=400 if plain else 3000)
    fitted = problem.result(problem.search(1e-13 if plain else 1e-6))
    if criterion.sill is not None:
        fitted = rescaled(fitted, criterion.sill / sum(own.value for own in parameters_of(fitted) if own.is_variance))
    check_fitted(fitted, scales)
    return fitted
