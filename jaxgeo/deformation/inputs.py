"""The checking and scaling of a deformation's inputs: the series or their sample covariance, the sites and the priors.

The model works in internal units, in which the longer side of the sites' bounding box has length 2 and the mean of
the sample variances is 1. Priors and stored draws are in these units, and results are converted back to the user's.
"""

import dataclasses
import numbers
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist, squareform

from jaxgeo.core.messages import check_choice, check_count, check_positive, listing
from jaxgeo.data import columns
from jaxgeo.data.checks import suspect_values
from jaxgeo.data.columns import Table
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.deformation.likelihood import Series
from jaxgeo.deformation.posterior import AllPriors, SiteNetwork
from jaxgeo.files.opening import locate, open_sample
from jaxgeo.inference.priors import Prior, PriorsByName, notice_edited_priors

TimeSeries: TypeAlias = Table | xr.DataArray | ArrayLike
"""A table with a row for each time and a column for each site, or the sample covariance of such a table."""

Site: TypeAlias = Hashable
"""A site's name, or its position from 0."""

MOST_SITES = 1000


def _as_frame(series: Any) -> pd.DataFrame:
    if isinstance(series, np.ndarray | list) or hasattr(series, "dims"):
        if np.ndim(series) != 2:
            raise ValueError(f"The series must be a time × site table, not of shape {np.shape(series)}.")
        series = series.to_pandas() if hasattr(series, "dims") else pd.DataFrame(series)
    return columns.as_table(series)


def match(series: TimeSeries, sites: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Convert the series to numbers, and put the sites in the same order. Return both tables.

    A first column of dates or text becomes the index. The series are matched to the sites by name if a column or the
    index of `sites` holds most of their names, and otherwise by position.
    """
    table = _as_frame(series)
    first = table.columns[0]
    timed = str(first).lower() in ("date", "time", "day", "month", "year", "datetime") or table[first].dtype.kind == "M"
    if timed or (pd.to_numeric(table[first], errors="coerce").isna().all() and table[first].notna().any()):
        table = table.set_index(first)
    named = not isinstance(table.columns, pd.RangeIndex)
    table = table.rename(columns=str)
    columns.require(table.columns, table.columns, "The series")
    # The sites' names are in whichever column, or index, holds the most names of series.
    keys = [sites[name] for name in sites if sites[name].dtype.kind != "f"]
    keys += [] if isinstance(sites.index, pd.RangeIndex) else [sites.index]
    texts = (pd.Index(key.astype(str)) for key in keys)
    labels = max(texts, key=lambda own: table.columns.isin(own).sum(), default=pd.Index([]))
    if named and table.columns.isin(labels).mean() > 0.5:
        if len(unknown := table.columns[~table.columns.isin(labels)]) or labels.has_duplicates:
            raise ValueError(
                "The sites must have exactly one row for each series, but not for "
                f"{listing([*unknown, *labels[labels.duplicated()]])}."
            )
        sites = sites.iloc[labels.get_indexer(table.columns)]
    elif len(sites) != table.shape[1]:
        raise ValueError(
            f"There are {table.shape[1]} series (columns) and {len(sites)} sites (rows). Give a site for each."
        )
    values = {name: columns.numbers(table, name, allow_missing=True) for name in table}
    return pd.DataFrame(values, index=table.index), sites.set_axis(table.columns)


def check_covariance(matrix: np.ndarray, labels: Sequence[Hashable], what: str = "The covariance") -> None:
    """Refuse a matrix that is no covariance of the sites with these `labels`. Messages call it `what`."""
    if matrix.shape != (len(labels),) * 2 or not np.isfinite(matrix).all():
        raise ValueError(
            f"{what} must be {len(labels)} × {len(labels)} finite numbers, one for each pair of sites, not of shape "
            f"{matrix.shape}."
        )
    if (flat := np.diagonal(matrix) <= 0).any():
        raise ValueError(
            f"{what} has no positive variance at site {listing(np.array(labels)[flat])}. Drop constant series."
        )
    scaled = matrix / np.sqrt(np.outer(*[np.diagonal(matrix)] * 2))
    i, j = np.unravel_index(np.abs(scaled - scaled.T).argmax(), scaled.shape)
    if abs(scaled[i, j] - scaled[j, i]) > 1e-5:
        raise ValueError(
            f"{what} is not symmetric: sites {labels[i]} and {labels[j]} have {matrix[i, j]:g} and {matrix[j, i]:g}. "
            "Correct one."
        )
    values, vectors = np.linalg.eigh(scaled)
    if values[0] < -1e-5 * len(labels) ** 0.5:  # more than the rounding of a printed matrix explains
        raise ValueError(
            f"{what} is not positive semi-definite, above all at sites "
            f"{listing(np.array(labels)[np.argsort(-abs(vectors[:, 0]))[:3]])}. "
            "Pairwise covariances of series with gaps do this: give the series themselves."
        )


def checked_sites(sites: pd.DataFrame, coords: Sequence[str]) -> Sample:
    """The sites as a `Sample`, checked for what a thin-plate spline needs: distinct points, not all on a line."""
    sample = open_sample("site_mean ~ 1", sites.assign(site_mean=0.0), coords)
    if len(sample.coords) != 2 or not 4 <= len(sample) <= MOST_SITES:
        raise ValueError(
            f"A deformation needs two coords and from 4 to {MOST_SITES:,} sites, not {len(sample.coords)} and "
            f"{len(sample):,}."
        )
    sample.frame.check_regional(sample.sites, "A deformation")
    flat = sample.sites[:, :2]
    close = (squareform(pdist(flat)) <= 1e-7 * sample.diameter).sum(axis=1) > 1
    if close.any():
        raise ValueError(
            f"The sites {listing(sites.index[close])} coincide. Keep one of each, or average their series."
        )
    spreads = np.linalg.svd(flat - flat.mean(axis=0), compute_uv=False)
    if spreads[1] < 1e-6 * spreads[0]:
        raise ValueError(
            f"The sites {listing(sites.index)} are collinear, so they determine no map of the plane. Add one off the "
            "line."
        )
    return sample


def fixed_pair(sample: Sample, fixed: Sequence[Site] | None) -> tuple[int, int]:
    """The row numbers of the two fixed sites, given by name or number. By default they are the two farthest apart."""
    if fixed is None:
        first, second = np.unravel_index(squareform(pdist(sample.sites)).round(9).argmax(), (len(sample),) * 2)
        return int(first), int(second)
    pair = [site_position(sample, site) for site in np.atleast_1d(np.array(fixed, dtype=object))]
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ValueError(f"fixed must name two different sites, not {fixed!r}.")
    return pair[0], pair[1]


def site_position(sample: Sample, site: Site) -> int:
    """The row number of a site that is given by name or by number."""
    labels = [str(label) for label in sample.table.index]
    if isinstance(site, numbers.Integral) and 0 <= int(site) < len(labels):
        return int(site)
    check_choice("site", str(site), labels)
    return labels.index(str(site))


def _checked_prior(name: str, prior: Prior, default: dist.Distribution) -> dist.Distribution | np.ndarray:
    """A user's distribution or fixed value, checked against the default's shape, and a value against its support."""
    if (prior.shape() if isinstance(prior, dist.Distribution) else np.shape(prior)) != default.shape():
        raise ValueError(f"The prior of {name} must be a NumPyro distribution or a value of shape {default.shape()}.")
    if isinstance(prior, dist.Distribution):
        return prior
    if not np.all(default.support(np.asarray(prior) + 1e-300)):
        raise ValueError(f"{name} cannot be {prior!r}: it must lie in {default.support}.")
    return np.asarray(prior, dtype=float)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Setup:
    """The checked data and the form of the model, with what is derived from them: the units and the priors."""

    sample: Sample  # the sites
    series: pd.DataFrame | None
    moments: tuple[np.ndarray, int] | None  # a sample covariance and T, in place of the series
    fixed: tuple[int, int]  # the row numbers of the two sites that the map leaves in place
    family: str  # the correlation function
    variance_model: str  # "constant" or "field"
    tau: float  # the prior variance of the bending
    priors: dict[str, Prior]  # the priors that the user gave
    literal: bool  # whether to follow the C program, which scales nothing and uses T in place of T − 1

    @cached_property
    def variances(self) -> np.ndarray:
        return np.diagonal(self.moments[0]) if self.moments else pd.DataFrame(self.series).var().to_numpy()

    @cached_property
    def units(self) -> tuple[float, float]:
        # The model divides distances by the first of these, and variances by the second.
        if self.literal:
            return 1.0, 1.0
        return float(np.ptp(self.sample.sites[:, :2], axis=0).max() / 2), float(self.variances.mean())

    @property
    def shift(self) -> np.ndarray:
        """The offset that takes positions measured from the middle of the sites to the user's coordinates.

        It is zero for longitude and latitude, where positions stay in kilometres from the middle.
        """
        return np.zeros(2) if self.sample.coords.geographic else self.sample.frame.origin

    @cached_property
    def network(self) -> SiteNetwork:
        if self.moments:
            count = self.moments[1] - (0.0 if self.literal else 1.0)
            series = Series(count * self.moments[0] / self.units[1], count)
        else:
            series = Series.of(pd.DataFrame(self.series).dropna(how="all").to_numpy() / np.sqrt(self.units[1]))
        return SiteNetwork.of(self.sample.sites[:, :2] / self.units[0], self.fixed, series)

    @cached_property
    def moment_estimates(self) -> tuple[float, float]:
        """Moment estimates of the mean μ and the variance σ̃² of log ν, from the spread of the sample variances.

        They are equations 1.30 and 1.31 of the C program's manual, and are in the model's internal units.
        """
        scaled = self.variances / self.units[1]
        spread = np.log1p(scaled.var() / scaled.mean() ** 2)
        return float(np.log(scaled.mean()) - spread / 2), float(max(spread, 1e-3))

    @cached_property
    def all_priors(self) -> AllPriors:
        # The user's priors are checked, and completed with the defaults and tau.
        mu, spread = self.moment_estimates
        defaults: dict[str, dist.Distribution] = {
            "linear": dist.Normal(self.network.axis, np.sqrt(10.0)),
            "theta1": dist.Exponential(0.1),
            "nugget": dist.Exponential(1.0),
        }
        if self.family == "powered_exponential":
            defaults["theta2"] = dist.Uniform(0.0, 2.0)
        if self.variance_model == "constant":
            defaults["log_nu"] = dist.Normal(mu, 2.0)
        else:
            defaults |= {
                "mu": dist.Normal(mu, 2.0),
                "precision": dist.Gamma(2.0, 2 * spread),
                "thetat": dist.Exponential(1.0),
            }
        for name in self.priors:
            check_choice("parameter", name, defaults)
        notice_edited_priors(self.priors)
        given = {name: _checked_prior(name, prior, defaults[name]) for name, prior in self.priors.items()}
        return defaults | given | {"tau": self.tau}


def _check_series(values: pd.DataFrame) -> None:
    """Check the series for suspect values, constant columns, and a covariance matrix given by mistake."""
    suspect_values.check_values(values, values)
    if (flat := ~(values.max() > values.min())).any():
        raise ValueError(
            f"The series of {listing(values.columns[flat])} is constant or has fewer than two values. Drop it."
        )
    if values.shape[0] == values.shape[1] and np.allclose(values, values.T):
        raise ValueError(
            "The series is a symmetric matrix. If it is a sample covariance, give times, its number of replicates."
        )


def _moments(covariance: pd.DataFrame, times: int) -> tuple[np.ndarray, int]:
    """A sample covariance, checked and made exactly symmetric, and its number of replicates."""
    check_count("times", times, least=2)
    check_covariance(matrix := covariance.to_numpy(), list(covariance.columns))
    return (matrix + matrix.T) / 2, int(times)


def setup(
    series: TimeSeries,
    sites: Places,
    coords: Sequence[str],
    times: int | None,
    fixed: Sequence[Site] | None,
    correlation: str,
    variance: str,
    tau: float,
    priors: PriorsByName | None,
    missing: str = "raise",
) -> Setup:
    """Check the arguments of `fit` that describe the data and the model, and collect them."""
    check_choice("correlation", correlation, ("exponential", "powered_exponential"))
    check_choice("variance", variance, ("constant", "field"))
    check_positive("tau", tau)
    table, coords = locate(sites, coords)
    values, table = match(series, table)
    table = columns.complete_rows(table, missing, coords)
    kept = values.columns.isin(table.index)
    is_covariance = times is not None and len(values) == len(kept)
    values = values.loc[kept, kept] if is_covariance else values.loc[:, kept]
    sample = checked_sites(table, coords)
    if times is None:
        _check_series(values)
    return Setup(
        sample=sample,
        series=values if times is None else None,
        moments=None if times is None else _moments(values, times),
        fixed=fixed_pair(sample, fixed),
        family=correlation,
        variance_model=variance,
        tau=float(tau),
        priors=dict(priors or {}),
        literal=False,
    )
