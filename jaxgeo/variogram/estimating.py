"""From a table to an experimental variogram, and from that to a covariance."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxgeo.core.mapping import double_precision
from jaxgeo.core.problems import check_choice, check_count, check_positive, warn
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.parameters import parameters, with_total_sill
from jaxgeo.data.sample import Sample
from jaxgeo.files.opening import open_sample
from jaxgeo.inference import covariance_fitting as fitting
from jaxgeo.inference.anisotropy import SHAPE
from jaxgeo.inference.likelihood_fitting import Candidate, approximation, fit_by_likelihood
from jaxgeo.variogram.pairs import Bins, semivariances

ESTIMATORS = ("classic", "robust", "median", "trimmed")
MOST_LAGS = 10_000


def unit_vectors(azimuth: Any, dip: Any, dimension: int) -> np.ndarray:
    azimuth, dip = np.broadcast_arrays(np.deg2rad(azimuth), np.deg2rad(dip))
    axes = [np.sin(azimuth) * np.cos(dip), np.cos(azimuth) * np.cos(dip), np.sin(dip)]
    return np.stack(axes[:dimension], axis=-1)


class _Misfit(eqx.Module):
    """The log of a weighted sum of squares; if `relative`, of the differences divided by the model."""

    lags: Any
    values: Any
    weights: Any
    sill: Any  # the total to which the model is scaled, if any
    relative: bool = eqx.field(static=True)

    def __call__(self, model: Covariance) -> Array:
        fitted = model.variogram(self.lags)
        if self.sill is not None:
            fitted *= self.sill / model(0 * self.lags[:1])[0, 0]
        errors = (self.values - fitted) / (fitted if self.relative else self.values.max())
        return jnp.log(self.weights @ errors**2 / self.weights.sum() + 1e-20)


@dataclass(frozen=True, eq=False, repr=False)
class Variogram:
    """The result of `estimate`.

    Attributes:
        table: a row for each lag that has pairs, with their mean `distance`, the number of `pairs` and each
            estimate of the semivariance γ. Directions add `azimuth` (and `dip`), and several formulas add
            `first` and `second`.
        edges: the boundaries of the lags.
    """

    sample: Sample
    table: pd.DataFrame
    edges: np.ndarray

    def lags(self, table: pd.DataFrame) -> np.ndarray:
        """The lag vector of each row of `table`."""
        directions = unit_vectors(table.get("azimuth", 90.0), table.get("dip", 0.0), self.sample.sites.shape[1])
        return table[["distance"]].to_numpy() * directions

    @double_precision()
    def fit(
        self,
        model: Any = "spherical",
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
                is kept and whose values are one more starting point.
            method: least squares on the table, as "ols", "wls" (gstat's weights N/h²) or "cressie" (N/γ²);
                or "ml" or "reml" on the data themselves.
            estimator: the column to fit by least squares; by default the first.
            nugget: whether to add a nugget to families given by name.
            anisotropic: whether to add geometric anisotropy. Least squares then needs three directions.
            fixed: parameters that keep their values in `model`, such as "nugget" or "smoothness".
            sill: for least squares, the total of all sills and the nugget, such as 1 for normal scores.
            neighbors: for "ml" and "reml", use Vecchia's likelihood with this many neighbours, or "all". By
                default it is dense up to 1,000 sites, and has 15 neighbours beyond.
        """
        check_choice("method", method, ("ols", "wls", "cressie", "ml", "reml"))
        if len(self.sample.formulas) > 1:
            raise ValueError("A model is fitted to one response. Estimate its variogram from one formula.")
        self.sample.check_variation()
        template = fitting.as_template(model, nugget, anisotropic)
        if sill is not None:
            check_positive("sill", sill)
            if method in ("ml", "reml") or "sill" in fixed or "nugget" in fixed:
                raise ValueError("A total sill needs a least-squares method, and no fixed sill or nugget.")
        if method in ("ml", "reml"):
            if neighbors is None and (used := approximation(self.sample)):
                warn(f"For {len(self.sample):,} sites the likelihood is {used}. Give neighbors to choose another.")
            if anisotropic and not isinstance(model, Covariance) and not set(fixed) & set(SHAPE):
                candidate = Candidate(fitting.as_template(model, nugget), fixed)
                return fit_by_likelihood(self.sample, [candidate], method == "reml", neighbors, anisotropy="always")
            return fit_by_likelihood(self.sample, [Candidate(template, fixed)], method == "reml", neighbors)
        available = [name for name in ESTIMATORS if name in self.table]
        check_choice("estimator", estimator := estimator or available[0], available)
        table, dimension = self.table[self.table["distance"] > 0], len(self.sample.coords)
        free = [name for name, _ in parameters(template, dimension) if name not in fixed]
        if "azimuth" in free and len(np.unique(self.lags(table.assign(distance=1.0)).round(9), axis=0)) < 3:
            raise ValueError("Anisotropy needs three directions or more. Estimate with directions=[0, 45, 90, 135].")
        values, pairs, distances = (table[name].to_numpy(dtype=float) for name in (estimator, "pairs", "distance"))
        if len(table) < len(free) or not values.any():
            raise ValueError(
                f"{np.count_nonzero(values)} lags with a semivariance cannot determine {len(free)} parameters. "
                "Use more lags, a longer max_distance, or method='reml'."
            )
        weights = {"ols": np.ones(len(table)), "wls": pairs / distances**2, "cressie": pairs}[method]
        scales = fitting.Scales(np.quantile(values[values > 0], 0.75), distances.min(), distances.max(), dimension)
        loss = _Misfit(self.lags(table), values, weights, sill, method == "cressie")
        problem = fitting.Problem(template, loss, scales, fixed)
        fitted = problem.result(problem.search())
        fitted = fitted if sill is None else with_total_sill(fitted, sill)
        fitting.check_fitted(fitted, scales)
        return fitted

    @double_precision()
    def plot(self, model: Covariance | None = None) -> Any:
        """Draw the estimates, a panel for each direction and pair of responses, with a model's curve."""
        from jaxgeo.variogram.figures import variogram_figure

        return variogram_figure(self, [name for name in ESTIMATORS if name in self.table], model)

    def __repr__(self) -> str:
        empty = len(self.edges) - 1 - self.table.index.nunique()
        note = f"; {empty} lags have no pairs and are left out" if empty else ""
        return f"Variogram of {self.sample}{note}\n\n{self.table.to_string(float_format=lambda x: f'{x:.5g}')}"


def _bins(lags: Any, max_distance: float | None, diameter: float) -> Bins:
    if np.ndim(lags) == 0:
        check_count("lags", lags)
        check_positive("max_distance", reach := diameter / 3 if max_distance is None else max_distance)
    if (lags if np.ndim(lags) == 0 else len(lags)) > MOST_LAGS:
        raise ValueError(f"There can be at most {MOST_LAGS:,} lags.")
    if np.ndim(lags) == 0:
        return Bins(np.linspace(0, reach, lags + 1), reach / lags)
    edges = np.asarray(lags, dtype=float)
    if max_distance is not None or len(edges) < 2 or not (edges[0] >= 0 and (np.diff(edges) > 0).all()):
        raise ValueError("Lag boundaries must be two or more rising distances, given without max_distance.")
    return Bins(edges, None)


def _cones(bins: Bins, directions: Any, tolerance: float, sample: Sample) -> list[tuple[dict[str, float], Bins]]:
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
        (x, bins._replace(direction=unit_vectors(x["azimuth"], x.get("dip", 0), sample.sites.shape[1]), cosine=cosine))
        for x in labels
    ]


@double_precision()
def estimate(
    formula: str | Sequence[str],
    data: Any,
    coords: str | Sequence[str] = ("x", "y"),
    *,
    lags: Any = 15,
    max_distance: float | None = None,
    trim: float = 0.1,
    estimators: str | Sequence[str] = ESTIMATORS,
    directions: Any = None,
    tolerance: float = 22.5,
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
        missing: "raise" to refuse incomplete rows, or "drop" to leave them out, with a warning that counts them.
        progress: show a progress bar.
    """
    chosen = (estimators,) if isinstance(estimators, str) else tuple(estimators)
    for name in chosen or [None]:
        check_choice("estimator", name, ESTIMATORS)
    if not 0 <= trim <= 0.5:
        raise ValueError(f"trim is the share cut from each end, between 0 and 0.5, not {trim!r}.")
    sample = open_sample(formula, data, coords, missing)
    sample.check_trend(spare=1)
    sample.check_extent()
    bins, several = _bins(lags, max_distance, sample.diameter), len(sample.formulas) > 1
    residuals = sample.values.copy()
    for index, column in enumerate(residuals.T):
        column[~np.isnan(column)] = sample.least_squares(index)[1]
    parts = []
    for (i, j), (direction, cone) in itertools.product(
        itertools.combinations_with_replacement(range(len(sample.formulas)), 2),
        _cones(bins, directions, tolerance, sample),
    ):
        both = ~np.isnan(residuals[:, [i, j]]).any(axis=1)
        if both.sum() < 2:
            raise ValueError(f"{sample.responses[i]} and {sample.responses[j]} are not measured together at two sites.")
        sites, a, b = sample.sites[both], residuals[both, i], residuals[both, j]
        if i == j:
            columns = semivariances(sites, a, cone, chosen, trim, progress)
        else:
            # γ(a + b) − γ(a − b) = 4γ(a, b) holds exactly for the classic estimator, and extends the others.
            ratio = (a.std() or 1) / (b.std() or 1)
            plus, minus = (semivariances(sites, a + sign * ratio * b, cone, chosen, trim, progress) for sign in (1, -1))
            columns = plus | {name: (plus[name] - minus[name]) / (4 * ratio) for name in chosen}
        names = {"first": sample.responses[i], "second": sample.responses[j]} if several else {}
        parts.append(pd.DataFrame(names | direction | columns).rename_axis("lag").query("pairs > 0"))
    table = pd.concat(parts)
    if table.empty:
        raise ValueError(
            f"No two sites lie within {bins.edges[-1]:g} of each other in the lags asked for; their usual spacing is "
            f"{sample.spacing:g}. Raise max_distance."
        )
    return Variogram(sample, table, bins.edges)
