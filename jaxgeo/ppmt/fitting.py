"""Fitting the transform to a table: the checks of the input, and the sequence of steps."""

import numbers
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial
from scipy.special import ndtri

from jaxgeo.core.compilation.parallel import double_precision, map_chunks, on_all_cores
from jaxgeo.core.hardware.machine import check_memory
from jaxgeo.core.messages import ConvergenceWarning, check_choice, check_count, check_positive, listing, warn
from jaxgeo.data import columns as checks
from jaxgeo.data.checks import suspect_values
from jaxgeo.data.checks.adequacy import dependent_columns
from jaxgeo.ppmt import kernel_sampling, pursuit
from jaxgeo.ppmt.marginals import NormalScoreTable, normal_scores
from jaxgeo.ppmt.result import PPMTFit
from jaxgeo.ppmt.variables import Names, Rows, Variables, Weights, as_frame, complete_rows


def _weights(table: pd.DataFrame, weights: Weights, kept: np.ndarray) -> np.ndarray:
    """The checked weights of the rows that are `kept`, scaled to a mean of 1."""
    if isinstance(weights, str):
        checks.require([weights], table.columns)
        weights = table[weights]
    elif isinstance(weights, pd.Series) and not weights.index.equals(table.index):
        weights = weights.reindex(table.index)
    array = np.ones(len(table)) if weights is None else np.asarray(weights, dtype=float)
    if array.shape != (len(table),):
        raise ValueError(f"weights must be a column's name, or a number for each of the {len(table)} rows.")
    if (bad := kept & ~(np.isfinite(array) & (array > 0))).any():
        raise ValueError(f"The weight is not a positive number in {checks.rows(table, bad)}. Correct it, or drop them.")
    return array[kept] / array[kept].mean()


def _check_variety(values: np.ndarray, names: list[Hashable]) -> None:
    """Raise an error if there are too few rows, or if a column is constant or determined by the others."""
    if len(values) < (least := 2 * len(names) + 5):
        raise ValueError(
            f"{len(values)} complete rows are too few for {listing(names)}: at least {least} are needed. Drop a column."
        )
    if (constant := np.ptp(values, axis=0) == 0).any():
        raise ValueError(f"{listing(np.array(names)[constant])} is constant, and so has no distribution. Drop it.")
    # The values reveal a column that is a linear function of others, and the ranks one that is monotone in another.
    subset = values[:: 1 + len(values) // 5000]
    ranks = ndtri((pd.DataFrame(subset).rank().to_numpy() - 0.5) / len(subset))
    for matrix in [values, ranks] if np.ptp(subset, axis=0).all() else [values]:
        if dependent := dependent_columns(matrix - matrix.mean(axis=0)):
            raise ValueError(
                f"{listing(names[i] for i in dependent)} are perfectly dependent. Drop one of them, or give total if "
                "they are the parts of a whole."
            )


def _marginals(
    values: np.ndarray,
    weights: np.ndarray,
    variables: Variables,
    limits: Mapping[Hashable, tuple[float | None, float | None]],
) -> tuple[NormalScoreTable, ...]:
    """Build the normal-score table of each variable, with its given or default limits."""
    for name in limits:
        check_choice("column to limit", name, [name for name in variables.factors if name not in variables.parts])
    ends = []
    for name, column in zip(variables.factors, values.T, strict=True):
        default_low = 0 if column.min() >= 0 and name not in variables.parts else None
        low, high = limits.get(name, (default_low, None))
        low = -np.inf if low is None else low
        high = np.inf if high is None else high
        if not (low <= column.min() and column.max() <= high):
            raise ValueError(
                f"The limits of {name} must enclose its values, which run from {column.min():g} to {column.max():g}."
            )
        ends.append((low, high))
    return tuple(
        on_all_cores(lambda index: NormalScoreTable.of(values[:, index], weights, ends[index]), range(len(ends)))
    )


def _to_values(marginals: tuple[NormalScoreTable, ...], scores: Array) -> list[Array]:
    return [marginal.to_values(column) for marginal, column in zip(marginals, scores.T, strict=True)]


def _check_options(order: int, seed: int, logratio: str, iterations: int | None, bandwidth: float | None) -> None:
    check_count("order", order, least=2, most=1000)
    check_count("seed", seed, least=0)
    check_choice("logratio", logratio, ("alr", "ilr"))
    if iterations is not None:
        check_count("iterations", iterations, least=0, most=10**6)
    if bandwidth is not None:
        check_positive("bandwidth", bandwidth)


def _names(table: pd.DataFrame, columns: Names | None, weights: Weights) -> tuple[Hashable, ...]:
    """The columns to transform. By default they are all but the weights and any geometry."""
    if columns is None:
        others = [weights if isinstance(weights, str) else None, getattr(table, "active_geometry_name", None)]
        return tuple(name for name in table if name not in others)
    return (columns,) if isinstance(columns, str) else tuple(columns)


def _extra_rows(
    extra: int | Rows,
    variables: Variables,
    marginals: tuple[NormalScoreTable, ...],
    draw: Callable[[int], np.ndarray],
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The values and normal scores of the extra observations.

    `extra` is either a table of them, or the number of rows of scores to get from `draw`.
    """
    if isinstance(extra, numbers.Number):
        check_count("extra", extra)
        check_memory(40 * len(marginals) * int(extra), f"{extra:,} extra rows do not fit in memory. Ask for fewer.")  # type: ignore[call-overload]
        scores = draw(int(extra))  # type: ignore[call-overload]
        return variables.close(np.column_stack(map_chunks(Partial(_to_values, marginals), (scores,), 4096))), scores
    table = as_frame(extra, variables.columns)  # type: ignore[arg-type]
    values, usable = complete_rows(table, variables.columns, variables.trim)
    return values, normal_scores(marginals, variables.open(values, table[usable]), seed)


def _check_finished(history: np.ndarray, level: float) -> None:
    """Warn if the iterations ran out while the index was still above its target `level`."""
    if history[-1] > level:
        warn(
            f"After {pursuit.MOST_ITERATIONS} iterations the projection index, which measures departure from "
            f"normality, is {history[-1]:.3g}, above the {level:.3g} of Gaussian samples. Look at plot_scatter(), and "
            "give iterations to go on or to accept this.",
            ConvergenceWarning,
        )


@double_precision()
def fit(
    table: Rows,
    columns: Names | None = None,
    *,
    weights: Weights = None,
    iterations: int | None = None,
    order: int = 8,
    limits: Mapping[Hashable, tuple[float | None, float | None]] | None = None,
    trim: tuple[float, float] | None = None,
    total: float | None = None,
    parts: Names | None = None,
    logratio: str = "alr",
    extra: int | Rows | None = None,
    bandwidth: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> PPMTFit:
    """Find a transform that makes several variables independent and standard normal, and return it as a `PPMTFit`.

    Args:
        table: the data, with a row for each observation.
        columns: the names of the variables. By default they are all the columns but the weights.
        weights: declustering weights, such as those of `decluster`, or their column's name.
        iterations: the number of projections to make normal. By default the fit goes on until the `index` is as low as
            in Gaussian samples.
        order: the highest order of the Legendre polynomials in the index.
        limits: the (low, high) within which each named column stays when it is transformed back. By default a variable
            with no negative value has 0 as its lower limit, and there are no other limits.
        trim: the trimming limits (tmin, tmax). As in GSLIB, a row is left out if it has a value below tmin, or at or
            above tmax.
        total: the whole, such as 100, of which the columns are parts. They are then transformed as log-ratios.
        parts: the columns that are parts of the `total`, if not all are.
        logratio: the kind of log-ratio. "alr" is additive, relative to the remainder or else to the last part, and
            "ilr" is isometric.
        extra: more observations to help define the transform. Give a table, or the number of rows to draw by a Gibbs
            sampler from a kernel density of the data.
        bandwidth: the width of those kernels, in normal scores. By default it is the most likely width under
            cross-validation.
        seed: the random seed for breaking ties, for the starting points of the search, and for the samplers.
        progress: whether to show a progress bar.

    Examples:
        >>> fit = jg.ppmt.fit(jg.datasets.meuse(), ["zinc", "lead"], iterations=5)
        >>> bool(fit.history.iloc[-1] < fit.history.iloc[0])
        True
    """
    _check_options(order, seed, logratio, iterations, bandwidth)
    if total is not None or parts is not None:
        check_positive("total", total)
    frame = as_frame(table)
    random = np.random.default_rng(seed)
    names = _names(frame, columns, weights)
    values, kept = complete_rows(frame, names, trim)
    suspect_values.check_values(frame[kept], pd.DataFrame(values, frame.index[kept], list(names)))
    variables = Variables.of(values, names, trim, total, parts, logratio)

    shares = _weights(frame, weights, kept)
    ratios = variables.open(values, frame[kept])
    observed = len(values)
    _check_variety(ratios, variables.factors)
    marginals = _marginals(ratios, shares, variables, limits or {})
    scores = normal_scores(marginals, ratios, seed)
    if extra is not None:
        draw = partial(kernel_sampling.sample, scores, shares, width=bandwidth, random=random)
        more, added = _extra_rows(extra, variables, marginals, draw, seed)
        values = np.vstack([values, more])
        scores = np.vstack([scores, added])
        shares = np.append(shares, np.ones(len(added)))

    mean, sphering = pursuit.sphere(scores, shares)
    level = pursuit.gaussian_level(shares, len(mean), order, random) if iterations is None else 0.0
    most = pursuit.MOST_ITERATIONS if iterations is None else iterations
    steps = pursuit.pursue(sphering @ (scores - mean).T, shares, most, level, order, random, progress)
    if iterations is None:
        _check_finished(steps.history, level)
    tables = (tuple(map(tuple, marginals)), mean, sphering, steps.directions, steps.quantiles, steps.ladder)
    return PPMTFit(
        **vars(variables), steps=tables, indices=steps.history, level=level, seed=seed, values=values, observed=observed
    )


def gibbs(table: Rows, count: int, columns: Names | None = None, **options: Any) -> pd.DataFrame:
    """Draw a table of new observations that resemble the data, by a Gibbs sampler from their kernel density.

    Args:
        table: the data, with a row for each observation.
        count: the number of rows to draw.
        columns: the names of the variables. By default they are all the columns but the weights.
        **options: other arguments of `fit`, such as `weights`, `bandwidth` and `seed`.

    Examples:
        >>> jg.ppmt.gibbs(jg.datasets.meuse(), 200, ["zinc", "lead"]).shape
        (200, 2)
    """
    result = fit(table, columns, extra=count, iterations=0, **options)
    return pd.DataFrame(result.values[result.observed :], columns=list(result.columns))
