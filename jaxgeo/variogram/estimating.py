"""The entry point `estimate`, which computes a sample variogram from a table."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.messages import check_choice, check_count, check_positive
from jaxgeo.data.checks.adequacy import check_extent, check_trend
from jaxgeo.data.measurement_errors import ErrorColumns
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.opening import open_sample
from jaxgeo.inference.estimation.responses import detrended
from jaxgeo.variogram.pairs import Bins, semivariances
from jaxgeo.variogram.result import ESTIMATORS, Variogram, unit_vectors

MOST_LAGS = 10_000
Columns = dict[str, np.ndarray]


def _check_lags(count: int) -> None:
    if count > MOST_LAGS:
        raise ValueError(f"There can be at most {MOST_LAGS:,} lags.")


def _bins(lags: ArrayLike, max_distance: float | None, diameter: float) -> Bins:
    """The lags in space, from the user's number of equal lags or their boundaries."""
    if np.ndim(lags) == 0:
        count = cast(int, lags)
        check_count("lags", count)
        reach = diameter / 3 if max_distance is None else max_distance
        check_positive("max_distance", reach)
        _check_lags(count)
        return Bins(np.linspace(0, reach, count + 1), reach / count)
    edges = np.asarray(lags, dtype=float)
    _check_lags(len(edges))
    if max_distance is not None or len(edges) < 2 or not (edges[0] >= 0 and (np.diff(edges) > 0).all()):
        raise ValueError("Lag boundaries must be two or more rising distances, given without max_distance.")
    return Bins(edges, None)


def _in_time(bins: Bins, lags: int, step: float | None, sample: Sample) -> Bins:
    """Add the lags in time to those in space, if the sample has times."""
    if not sample.times:
        return bins
    check_count("time_lags", lags, most=MOST_LAGS)
    step = sample.times[0] if step is None else step
    check_positive("time_step", step)
    bins = bins._replace(times=step * np.arange(lags + 1.0))
    if bins.count > MOST_LAGS:
        raise ValueError(f"There can be at most {MOST_LAGS:,} lags in space and time together.")
    return bins


def _cones(
    bins: Bins, directions: ArrayLike | None, tolerance: float, sample: Sample
) -> list[tuple[dict[str, float], Bins]]:
    """The angles of each direction, as columns for the table, and the lags restricted to a cone about it."""
    if directions is None:
        return [({}, bins)]
    sample.frame.check_regional(sample.sites, "A directional variogram")
    angles = np.atleast_1d(np.asarray(directions, dtype=float))
    angles = angles.reshape(len(angles), -1)
    if not 0 < angles.shape[1] < len(sample.coords) or not np.isfinite(angles).all() or not 0 < tolerance <= 90:
        raise ValueError(
            "directions are azimuths in degrees, or (azimuth, dip) pairs in three dimensions, with a tolerance in "
            "(0, 90]. A transect has none."
        )
    labels = [dict(zip(("azimuth", "dip"), row, strict=False)) for row in angles]
    cosine = np.sin(np.deg2rad(90 - tolerance))
    return [
        (x, bins._replace(direction=unit_vectors(x["azimuth"], x.get("dip", 0), sample.places.shape[1]), cosine=cosine))
        for x in labels
    ]


def _between(
    sample: Sample, residuals: np.ndarray, pair: tuple[int, int], measure: Callable[[np.ndarray, np.ndarray], Columns]
) -> Columns:
    """The direct or cross variogram of a `pair` of responses, from the sites that have both.

    `measure` computes the variogram of one set of values at some sites.
    """
    both = ~np.isnan(residuals[:, list(pair)]).any(axis=1)
    if both.sum() < 2:
        raise ValueError(
            f"{sample.responses[pair[0]]} and {sample.responses[pair[1]]} are not measured together at two sites, and "
            "so have no cross variogram. jg.kriging.fit needs none: it fits their model by REML."
        )
    sites = sample.sites[both]
    a, b = (residuals[both, index] for index in pair)
    if pair[0] == pair[1]:
        return measure(sites, a)
    # γ(a + b) − γ(a − b) = 4γ(a, b) holds exactly for the classic estimator, and defines the cross variogram for the
    # others. The second response is first scaled to the spread of the first.
    ratio = (a.std() or 1) / (b.std() or 1)
    plus, minus = (measure(sites, a + sign * ratio * b) for sign in (1, -1))
    return plus | {name: (plus[name] - minus[name]) / (4 * ratio) for name in ESTIMATORS if name in plus}


@double_precision()
def estimate(
    formula: str | Sequence[str],
    data: Places,
    coords: str | Sequence[str] = ("x", "y"),
    *,
    lags: ArrayLike = 15,
    max_distance: float | None = None,
    trim: float = 0.1,
    estimators: str | Sequence[str] = ESTIMATORS,
    directions: ArrayLike | None = None,
    tolerance: float = 22.5,
    time: str | None = None,
    time_lags: int = 6,
    time_step: float | None = None,
    error_variance: ErrorColumns = None,
    missing: str = "raise",
    progress: bool = True,
) -> Variogram:
    """Estimate the semivariance of a response, or of its residuals from a least-squares trend.

    The result is a `Variogram`, which holds the table of estimates, and can fit a model to it or plot it.

    Args:
        formula: the response and the trend, such as "log(zinc) ~ 1". A list of formulas gives the cross variograms too.
        data: a table with the coordinates, responses and covariates.
        coords: the names of one, two or three coordinate columns.
        lags: the number of lags (classes of distance) of equal width, or their boundaries. A lag includes its upper
            boundary.
        max_distance: the end of the last lag; by default a third of the diagonal of the sites' bounding box.
        trim: the share of the pairs that the "trimmed" estimator cuts from each end.
        estimators: any of "classic", "robust", "median" and "trimmed". The last two hold all pairs in memory.
        directions: azimuths in degrees clockwise from north, or (azimuth, dip) pairs. Each gets its own variogram.
        tolerance: the greatest angle, in degrees, between a pair of sites and a direction that it counts towards.
        time: the name of the column of times, for a space–time variogram. It holds numbers, or dates, which count
            in days.
        time_lags: the number of lags in time, not counting the lag of zero.
        time_step: the width of a lag in time; by default the usual interval between the times.
        error_variance: the name of a column of known measurement variances. The estimates include these errors, and a
            model that is fitted to them does not.
        missing: "raise" to refuse incomplete rows, or "drop" to leave them out, with a warning that counts them.
        progress: whether to show a progress bar.

    Examples:
        >>> variogram = jg.variogram.estimate("log(zinc) ~ 1", jg.datasets.meuse())
        >>> variogram.table["pairs"].tolist()[:4]
        [57, 299, 419, 457]
    """
    chosen = (estimators,) if isinstance(estimators, str) else tuple(estimators)
    for name in chosen or [None]:
        check_choice("estimator", name, ESTIMATORS)
    if not 0 <= trim <= 0.5:
        raise ValueError(f"trim is the share cut from each end, between 0 and 0.5, not {trim!r}.")
    sample = open_sample(formula, data, coords, missing, time, error_variance)
    check_trend(sample, spare=1)
    check_extent(sample)
    bins = _in_time(_bins(lags, max_distance, sample.diameter), time_lags, time_step, sample)
    residuals = detrended(sample).values
    several = len(sample.formulas) > 1
    parts = []
    for (i, j), (direction, cone) in itertools.product(
        itertools.combinations_with_replacement(range(len(sample.formulas)), 2),
        _cones(bins, directions, tolerance, sample),
    ):
        measure = partial(semivariances, bins=cone, estimators=chosen, trim=trim, progress=progress)
        columns = _between(sample, residuals, (i, j), measure)
        names = {"first": sample.responses[i], "second": sample.responses[j]} if several else {}
        parts.append(pd.DataFrame(names | direction | columns).rename_axis("lag").query("pairs > 0"))
    table = pd.concat(parts)
    if table.empty:
        raise ValueError(
            f"No two sites lie within {bins.edges[-1]:g} of each other in the lags asked for; their usual spacing is "
            f"{sample.spacing:g}. Raise max_distance."
        )
    return Variogram(sample, table, bins.edges)
