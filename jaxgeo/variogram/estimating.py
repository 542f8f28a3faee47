"""From a table to an experimental variogram, and from that to a covariance."""

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.messages import check_choice, check_count, check_positive, warn
from jaxgeo.core.progress import estimated_bar
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.nonstationary import is_unfitted, on_average
from jaxgeo.covariance.unbounded import lacks_sill
from jaxgeo.data.checks.adequacy import check_extent, check_trend, check_variation
from jaxgeo.data.checks.covariance_form import check_form
from jaxgeo.data.field_covariates import wants_surfaces
from jaxgeo.data.measurement_errors import ErrorColumns
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.opening import open_sample
from jaxgeo.inference.estimation.anisotropy import SHAPE, Anisotropy
from jaxgeo.inference.estimation.forms import Template, as_template
from jaxgeo.inference.estimation.likelihood_fitting import USUAL_STEPS, Candidate, approximation, fit_by_likelihood
from jaxgeo.inference.estimation.responses import detrended
from jaxgeo.inference.nonstationary.sample_fit import surfaces_about
from jaxgeo.variogram.least_squares import Criterion, fit_to_table
from jaxgeo.variogram.pairs import Bins, semivariances

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ESTIMATORS = ("classic", "robust", "median", "trimmed")
MOST_LAGS = 10_000
Columns = dict[str, np.ndarray]


def unit_vectors(azimuth: ArrayLike, dip: ArrayLike, dimension: int) -> np.ndarray:
    azimuth, dip = np.broadcast_arrays(np.deg2rad(azimuth), np.deg2rad(dip))
    axes = [np.sin(azimuth) * np.cos(dip), np.cos(azimuth) * np.cos(dip), np.sin(dip)]
    return np.stack(axes[:dimension], axis=-1)


@dataclass(frozen=True, eq=False, repr=False)
class Variogram:
    """The result of `estimate`.

    Attributes:
        table: a row for each lag that has pairs, with their mean `distance`, the number of `pairs` and each
            estimate of the semivariance γ. Directions add `azimuth` (and `dip`), and several formulas add
            `first` and `second`. Times add the mean `time_lag`, and a lag for the pairs at one site.
        edges: the boundaries of the lags.

    Examples:
        >>> variogram = jg.variogram.estimate("log(zinc) ~ 1", jg.datasets.meuse())
    """

    sample: Sample
    table: pd.DataFrame
    edges: np.ndarray

    def lags(self, table: pd.DataFrame) -> np.ndarray:
        """The lag vector of each row of `table`.

        Examples:
            >>> variogram.lags(variogram.table).shape
            (15, 2)
        """
        directions = unit_vectors(table.get("azimuth", 90.0), table.get("dip", 0.0), self.sample.places.shape[1])
        lags = table[["distance"]].to_numpy() * directions
        return np.column_stack([lags, table["time_lag"]]) if "time_lag" in table else lags

    def _check_sill(self, sill: float, template: Covariance, method: str, fixed: Collection[str]) -> None:
        check_positive("sill", sill)
        if method in ("ml", "reml") or "sill" in fixed or "nugget" in fixed:
            raise ValueError("A total sill needs a least-squares method, and no fixed sill or nugget.")
        if len(self.sample.formulas) > 1 or self.sample.times or lacks_sill(template):
            raise ValueError("A total sill needs a family with a sill, for one response in space. Leave it out.")

    @double_precision()
    def fit(
        self,
        model: Template = "spherical",
        method: str = "wls",
        *,
        estimator: str | None = None,
        nugget: bool = True,
        anisotropic: bool = False,
        fixed: Collection[str] = (),
        sill: float | None = None,
        neighbors: int | str | None = None,
    ) -> Covariance:
        """Fit a covariance model. No starting values are needed.

        Args:
            model: a family's name or class, a list of them for nested structures, or a covariance whose form
                is kept and whose values are one more starting point. Several responses get a positive definite
                `Coregional` matrix for each structure. With times, "separable", "product_sum" and "sum_metric" have
                exponential parts, and a family gives its own to a sum-metric model. "nonstationary" needs a
                likelihood, and least squares fit only the base of a `Nonstationary`.
            method: least squares on the table, as "ols", "wls" (gstat's weights N/h²) or "cressie" (N/γ²);
                or "ml" or "reml" on the data themselves.
            estimator: the column to fit by least squares; by default the first.
            nugget: whether to add a nugget to families given by name.
            anisotropic: whether to add geometric anisotropy. Least squares then needs three directions.
            fixed: parameters that keep their values in `model`, such as "nugget" or "smoothness".
            sill: for least squares, the total of all sills and the nugget, such as 1 for normal scores.
            neighbors: for "ml" and "reml", use Vecchia's likelihood with this many neighbours, or "all". By
                default it is dense up to 1,000 sites, and has 15 neighbours beyond.

        Examples:
            >>> structure, nugget = variogram.fit("spherical").parts
            >>> round(structure.sill, 2), round(structure.range), round(nugget.sill, 2)
            (0.59, 897, 0.05)
        """
        check_choice("method", method, ("ols", "wls", "cressie", "ml", "reml"))
        check_variation(self.sample)
        responses, timed = len(self.sample.formulas), bool(self.sample.times)
        template = as_template(model, nugget, anisotropic, responses, timed)
        if method not in ("ml", "reml"):
            if is_unfitted(template):
                raise ValueError(
                    "A variogram's table cannot show how a covariance varies with place. Use method='reml'."
                )
            template = on_average(template)
        check_form(template, self.sample)
        if sill is not None:
            self._check_sill(sill, template, method, fixed)
        if method in ("ml", "reml"):
            if neighbors is None and (used := approximation(self.sample)):
                warn(f"For {len(self.sample):,} sites the likelihood is {used}. Give neighbors to choose another.")
            if is_unfitted(template) and wants_surfaces(self.sample, template):
                base = fit_by_likelihood(self.sample, [Candidate(template.base, fixed)], method == "reml", neighbors)
                with estimated_bar(True, "fitting surfaces", USUAL_STEPS) as shown:
                    return surfaces_about(base, template, self.sample, shown).for_prediction
            plain = responses == 1 and not timed and not isinstance(model, Covariance)
            searched = anisotropic and plain and not set(fixed) & set(SHAPE)  # the shape has a search of its own
            candidates = [Candidate(as_template(model, nugget) if searched else template, fixed)]
            anisotropy: Anisotropy = "always" if searched else "never"
            return fit_by_likelihood(self.sample, candidates, method == "reml", neighbors, anisotropy=anisotropy)
        available = [name for name in ESTIMATORS if name in self.table]
        check_choice("estimator", estimator := estimator or available[0], available)
        table = self.table[self.lags(self.table).any(axis=1)]
        return fit_to_table(self.sample, table, self.lags(table), template, Criterion(method, estimator, sill), fixed)

    @double_precision()
    def plot(self, model: Covariance | None = None) -> "Figure":
        """Draw the estimates, a panel for each direction and pair of responses, with a model's curve.

        With times it draws the first estimator, against distance for each lag in time and the other way round.

        Examples:
            >>> figure = variogram.plot(variogram.fit("spherical"))
        """
        from jaxgeo.variogram.figures import space_time_figure, variogram_figure

        if model is not None:
            check_form(model, self.sample)
        draw = space_time_figure if self.sample.times else variogram_figure
        return draw(self, [name for name in ESTIMATORS if name in self.table], model)

    def __repr__(self) -> str:
        empty = 0 if self.sample.times else len(self.edges) - 1 - self.table.index.nunique()
        note = f"; {empty} lags have no pairs and are left out" if empty else ""
        return f"Variogram of {self.sample}{note}\n\n{self.table.to_string(float_format=lambda x: f'{x:.5g}')}"


def _check_lags(count: int) -> None:
    if count > MOST_LAGS:
        raise ValueError(f"There can be at most {MOST_LAGS:,} lags.")


def _bins(lags: ArrayLike, max_distance: float | None, diameter: float) -> Bins:
    if np.ndim(lags) == 0:
        check_count("lags", count := cast(int, lags))
        check_positive("max_distance", reach := diameter / 3 if max_distance is None else max_distance)
        _check_lags(count)
        return Bins(np.linspace(0, reach, count + 1), reach / count)
    _check_lags(len(edges := np.asarray(lags, dtype=float)))
    if max_distance is not None or len(edges) < 2 or not (edges[0] >= 0 and (np.diff(edges) > 0).all()):
        raise ValueError("Lag boundaries must be two or more rising distances, given without max_distance.")
    return Bins(edges, None)


def _in_time(bins: Bins, lags: int, step: float | None, sample: Sample) -> Bins:
    if not sample.times:
        return bins
    check_count("time_lags", lags, most=MOST_LAGS)
    check_positive("time_step", step := sample.times[0] if step is None else step)
    if (bins := bins._replace(times=step * np.arange(lags + 1.0))).count > MOST_LAGS:
        raise ValueError(f"There can be at most {MOST_LAGS:,} lags in space and time together.")
    return bins


def _cones(
    bins: Bins, directions: ArrayLike | None, tolerance: float, sample: Sample
) -> list[tuple[dict[str, float], Bins]]:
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
    """The direct or cross variogram of two responses. `measure` gives that of one set of values at its sites."""
    both = ~np.isnan(residuals[:, list(pair)]).any(axis=1)
    if both.sum() < 2:
        raise ValueError(
            f"{sample.responses[pair[0]]} and {sample.responses[pair[1]]} are not measured together at two sites, and "
            "so have no cross variogram. jg.kriging.fit needs none: it fits their model by REML."
        )
    sites, (a, b) = sample.sites[both], (residuals[both, index] for index in pair)
    if pair[0] == pair[1]:
        return measure(sites, a)
    # γ(a + b) − γ(a − b) = 4γ(a, b) holds exactly for the classic estimator, and extends the others.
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

    Args:
        formula: such as "log(zinc) ~ 1". A list of formulas gives the cross variograms too.
        data: a table with the coordinates, responses and covariates.
        coords: the names of one, two or three coordinate columns.
        lags: the number of equal lags, or their boundaries. Lags are closed on the right.
        max_distance: the end of the last lag; by default a third of the diagonal of the sites' extent.
        trim: the share that the trimmed mean cuts from each end.
        estimators: any of "classic", "robust", "median" and "trimmed". The last two hold all pairs in memory.
        directions: azimuths in degrees clockwise from north, or (azimuth, dip) pairs.
        tolerance: the greatest angle between a pair and its direction.
        time: the name of a column of dates, which count in days, or of numbers, for a space–time variogram.
        time_lags: the number of lags in time after that of zero.
        time_step: their width; by default the usual interval between the times.
        error_variance: a column of known variances. The table includes them, and a fitted model leaves them out.
        missing: "raise" to refuse incomplete rows, or "drop" to leave them out, with a warning that counts them.
        progress: show a progress bar.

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
