"""A fitted deformation: its posterior, and its predictions at one time."""

import dataclasses
from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from jaxgeo.core.compilation.parallel import Once, double_precision
from jaxgeo.core.compilation.programs import unoptimised
from jaxgeo.core.display import Displayed
from jaxgeo.core.messages import check_choice, check_count, check_level, listing, warn
from jaxgeo.data.spatial.boundaries import Areas
from jaxgeo.data.spatial.locations import Places
from jaxgeo.deformation import chains, time_slices
from jaxgeo.deformation.at_one_time import Moment
from jaxgeo.deformation.geometry import Geometry, Points
from jaxgeo.deformation.likelihood import mean_shift
from jaxgeo.deformation.means import Means
from jaxgeo.deformation.posterior import site_covariance
from jaxgeo.deformation.sampling import Posterior
from jaxgeo.deformation.time_slices import Slices
from jaxgeo.deformation.validation import held_out_anomalies
from jaxgeo.files import storage
from jaxgeo.files.atomic import PathLike
from jaxgeo.inference.diagnostics import check_convergence, summarise
from jaxgeo.inference.idata import InferenceData, by_draw, inference_data
from jaxgeo.inference.mcmc.chains import join
from jaxgeo.inference.mcmc.running import Schedule
from jaxgeo.prediction.areas.blocks import Block
from jaxgeo.prediction.distribution_methods import Asked
from jaxgeo.prediction.predictive.distributions import Columns
from jaxgeo.prediction.predictive.nodes import probes
from jaxgeo.prediction.scoring import normal_crps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_mean_shift = unoptimised(mean_shift)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DeformationFit(storage.Pickled, Displayed, Geometry):
    """The result of `jg.deformation.fit`. Positions in the D-plane have the units of the coordinates, or km.

    Examples:
        >>> series, sites = jg.datasets.irish_wind()
        >>> fit = jg.deformation.fit(series[::30] ** 0.5, sites, jg.lonlat("lon", "lat"), sampler="map")
        >>> day, new = "1961-01-31", [[-8.0, 53.0]]
    """

    @cached_property
    def parameters(self) -> Columns:
        """The (chain, draw, ...) draws in the user's units; a MAP fit has one."""
        return chains.in_user_units(self, self.draws)

    def summary(self) -> pd.DataFrame:
        """The posterior of the parameters, then of each site's variance ν and position ξ.

        Examples:
            >>> list(fit.summary().index[:3])
            ['theta1', 'theta2', 'nugget']
        """
        named = chains.scalars(self, self.draws)
        if self.sampler == "map":
            return (
                pd.Series({name: x.item() for name, x in named.items()}, name="MAP").rename_axis("parameter").to_frame()
            )
        return summarise(named)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        count, length = self.stats["lp"].shape
        how = "MAP estimate" if self.sampler == "map" else f"{count} chains of {length:,} by {self.sampler}"
        table = self.summary()
        times = self.moments[1] if self.moments else len(pd.DataFrame(self.series))
        return (
            f"Spatial deformation, {self.family} correlation, {self.variance_model} variance, tau {self.tau:g}; {how}\n"
            f"{len(self.sample)} sites, {times:,} times; {listing(self.sample.table.index[list(self.fixed)])} fixed; "
            f"probability of folding {self.fold_probability:.3f}"
        ), table[~table.index.str.contains("[", regex=False)]

    @cached_property
    def idata(self) -> InferenceData:
        """The draws for ArviZ, in the user's units. Each site's sample variance over the times is replicated."""
        dims = {"xi": ("site", "axis"), "nu": ("site",) * (self.variance_model == "field")}
        coords = {"site": list(self.sample.table.index), "axis": list(self.sample.coords)}
        shape, series = self.stats["lp"].shape, self.series
        dof = np.full(len(self.sample), self.moments[1] - 1) if series is None else series.count().to_numpy() - 1  # type: ignore[index]
        observed = np.diagonal(self.moments[0]) if series is None else series.var().to_numpy()  # type: ignore[index]
        expected = self.parameters["nu"].reshape(*shape, -1) + self.parameters["nugget"][..., None]
        replicated = expected * np.random.default_rng(0).chisquare(dof, (*shape, len(dof))) / dof
        return inference_data(
            posterior=by_draw(self.parameters, dims, coords),
            sample_stats=by_draw(self.stats, {}, {}),
            posterior_predictive=by_draw({"variance": replicated}, {"variance": ["site"]}, coords),
            observed_data=xr.Dataset({"variance": ("site", observed)}, {"site": coords["site"]}),
        )

    def check(self) -> None:
        """Warn of chains that have not converged, and of a map that is likely to fold.

        Examples:
            >>> fit.check()  # silent, since the map does not fold
        """
        if self.sampler != "map":
            check_convergence(self.summary(), self.stats, "Go on with fit.resume(draws), or lower tau.")
        if self.fold_probability > 0.1:
            warn(
                f"The map folds over with probability {self.fold_probability:.2f}, so some distant places share a "
                "position in the D-plane. Lower tau, which makes the map stiffer; jg.deformation.plot_prior shows how."
            )

    @double_precision()
    def resume(self, draws: int, *, progress: bool = True) -> Self:
        """A fit whose chains have gone on for `draws` more, exactly as one longer run would have.

        Examples:
            >>> few = series.iloc[::30, :5] ** 0.5
            >>> chains = jg.deformation.fit(few, sites, jg.lonlat("lon", "lat"), variance="constant", draws=500)
            >>> chains.resume(100).draws["theta1"].shape
            (4, 600)
        """
        if self.sampler == "map":
            raise ValueError("A MAP fit has no chains. Fit with sampler='nuts'.")
        check_count("draws", draws, least=4)
        schedule = Schedule(
            chains=len(self.stats["lp"]),
            warmup=self.warmup,
            draws=draws,
            target_ess=1,
            thin=self.thin,
            seed=0,
            progress=progress,
        )
        more = chains.sample(self, self.sampler, self.steps, self._posterior, schedule, None, self.states)
        result = dataclasses.replace(
            self, draws=join([self.draws, more["draw"]]), stats=join([self.stats, more["stats"]]), states=more["states"]
        )
        result.check()
        return result

    @property
    def _posterior(self) -> Posterior:
        return Posterior(self.network, self.all_priors, *self.chart)

    def _table(self) -> pd.DataFrame:
        if self.series is None:
            raise ValueError("This needs the series, and the fit had only their covariance. Krige with fit.covariance.")
        return self.series

    @cached_property
    def _site_means(self) -> np.ndarray:
        matrix = site_covariance(cdist(self._centre["xi"], self._centre["xi"]), self._centre)
        return self._table().mean().to_numpy() + np.sqrt(self.units[1]) * np.asarray(
            _mean_shift(matrix, self.network.series)
        )

    @cached_property
    def _means(self) -> Means:
        return Means(self.sample, self._site_means, self.units[1])

    @cached_property
    def _slices(self) -> Once:
        return Once()

    def _sliced(self, progress: bool) -> Slices:
        anomalies = (self._table().to_numpy() - self._site_means) / np.sqrt(self.units[1])
        places = probes(self.sample, time_slices.TIMES * time_slices.PROBES)[0][:, :2] / self.units[0]
        return Slices(self._spread(self.stats["lp"].size), self.network.sites, anomalies, places, progress)

    @double_precision()
    def _moment(self, time: Hashable, anomaly: bool, progress: bool) -> Moment:
        series = self._table()
        rows = pd.Series(range(len(series)), series.index)
        if time not in series.index or len(row := rows.loc[[time]]) != 1:
            raise ValueError(f"time must label one row of the series, such as {series.index[0]!r}, not {time!r}.")
        nodes = self._slices.get(None, lambda: self._sliced(progress))
        name, means = f"{'anomaly at ' * anomaly}{time}", None if anomaly else self._means
        return Moment(
            sample=self.sample,
            name=name,
            slices=nodes,
            time=row.item(),
            predictive=nodes.at(row.item()),
            means=means,
            units=self.units,
            draws=self._spread,
        )

    @double_precision()
    def predict(
        self,
        new: Points,
        level: float = 0.95,
        *,
        time: Hashable,
        anomaly: bool = False,
        block: Block | None = None,
        scale: str = "model",
        target: str | None = None,
        quantiles: Sequence[float] = (),
        exceed: Sequence[float] = (),
        progress: bool = True,
    ) -> xr.Dataset:
        """Predict the measurements at one `time`, a label of the series' rows, at new sites or on a grid.

        The long-run mean is kriged from the sites' means, with its error. With `anomaly` it is left out. With
        `target="signal"` the nuggets are filtered out. Both scales are the series' own; "original" adds the median.
        `block`, `quantiles` and `exceed` are as in kriging.

        Examples:
            >>> list(fit.predict(new, time=day, quantiles=[0.9], exceed=[4]))
            ['prediction', 'sd', 'lower', 'upper', 'quantile_0.9', 'exceedance_4']
        """
        asked = Asked(level, scale, target, progress, quantiles, exceed, block)
        moment = self._moment(time, anomaly, progress)
        return self._map(new, level, [moment.name], partial(moment._predict, asked=asked))

    def quantile(
        self,
        new: Points,
        probabilities: ArrayLike,
        *,
        time: Hashable,
        anomaly: bool = False,
        scale: str = "model",
        target: str | None = None,
        progress: bool = True,
    ) -> xr.DataArray:
        """Quantiles at one `time`, along a dimension `probability`. The options are those of `predict`.

        Examples:
            >>> fit.quantile(new, [0.1, 0.9], time=day).round(1).values.tolist()
            [[2.9, 3.7]]
        """
        return self._moment(time, anomaly, progress).quantile(
            self._target(new), probabilities, scale=scale, target=target, progress=progress
        )

    def cdf(
        self,
        new: Points,
        z: ArrayLike,
        *,
        time: Hashable,
        anomaly: bool = False,
        scale: str = "model",
        target: str | None = None,
        progress: bool = True,
    ) -> xr.DataArray:
        """The probability of a value up to each `z` at one `time`.

        Examples:
            >>> fit.cdf(new, 3.0, time=day).round(1).item()
            0.2
        """
        return self._moment(time, anomaly, progress).cdf(
            self._target(new), z, scale=scale, target=target, progress=progress
        )

    def exceedance(
        self,
        new: Points,
        z: ArrayLike,
        *,
        time: Hashable,
        anomaly: bool = False,
        scale: str = "model",
        target: str | None = None,
        progress: bool = True,
    ) -> xr.DataArray:
        """The probability of a value above each `z` at one `time`.

        Examples:
            >>> fit.exceedance(new, 3.0, time=day).round(1).item()
            0.8
        """
        return self._moment(time, anomaly, progress).exceedance(
            self._target(new), z, scale=scale, target=target, progress=progress
        )

    def simulate(
        self, new: Points, draws: int = 100, *, time: Hashable, anomaly: bool = False, **options: Any
    ) -> xr.DataArray:
        """Joint draws at one `time`, along a first dimension `draw`, with the `options` of kriging's `simulate`.

        Examples:
            >>> dict(fit.simulate(new, 10, time=day).sizes)
            {'draw': 10, 'site': 1}
        """
        moment = self._moment(time, anomaly or options.get("effects", False), options.get("progress", True))
        return moment.simulate(self._target(new), draws, **options)

    def aggregate(
        self,
        areas: Areas,
        over: Places | None = None,
        statistic: str = "mean",
        *,
        time: Hashable,
        anomaly: bool = False,
        **options: Any,
    ) -> xr.Dataset:
        """Summarise the map at one `time` over each polygon, with the `options` of kriging's `aggregate`.

        Examples:
            >>> cells = jg.grid(sites, 0.5, jg.lonlat("lon", "lat"))
            >>> fit.aggregate({"midlands": (-8.5, 52.5, -7, 54)}, cells, time=day)["prediction"].round().item()
            3.0
        """
        return self._moment(time, anomaly, options.get("progress", True)).aggregate(areas, over, statistic, **options)

    @double_precision()
    def cross_validate(
        self, *, level: float = 0.95, anomaly: bool = False, scale: str = "model", progress: bool = True
    ) -> pd.DataFrame:
        """Predict each site's series from a MAP fit without it: a row for each time and site.

        With `anomaly`, each site's own long-run mean is taken as known.

        Examples:
            >>> list(fit.cross_validate().index.names)
            ['time', 'site']
        """
        check_level(level)
        check_choice("scale", scale, ("model", "original"))  # both are the series' own
        series, sd = self._table(), np.sqrt(self.units[1])
        mean, variance = held_out_anomalies(self._posterior, (series.to_numpy() - self._site_means) / sd, progress)
        centre, doubt = (self._site_means, 0) if anomaly else self._means.left_out()
        index = pd.MultiIndex.from_product([series.index, series.columns], names=["time", "site"])
        table = pd.DataFrame(
            np.tile(self.sample.table[list(self.sample.coords)], (len(series), 1)), index, list(self.sample.coords)
        )
        mean, spread = (centre + sd * mean).ravel(), np.sqrt(doubt + sd**2 * variance).ravel()
        radius, observed = ndtri((1 + level) / 2) * spread, series.to_numpy().ravel()
        table = table.assign(observed=observed, prediction=mean, sd=spread, lower=mean - radius, upper=mean + radius)
        table = table.assign(residual=observed - mean, zscore=(observed - mean) / spread)
        table = table.assign(crps=normal_crps(observed - mean, spread), pit=ndtr(table["zscore"]))
        return table.dropna(subset="observed")

    def plot_diagnostics(self, *, anomaly: bool = False) -> "Figure":
        """Check the model on each site's series as `cross_validate` predicts it, and return the Matplotlib figure.

        Examples:
            >>> figure = fit.plot_diagnostics(anomaly=True)
        """
        from jaxgeo.plot.checking import diagnostics

        return diagnostics(self.cross_validate(anomaly=anomaly), self.sample.frame)

    def _rehearse(self) -> None:
        """The least use that touches every field."""
        self.variance()
        jax.tree.leaves((self._posterior, self.covariance))

    def save(self, path: PathLike) -> None:
        """Write the fit, with its data and the state of its chains, to one NetCDF file that `jg.load` opens.

        Examples:
            >>> fit.save("wind.nc")
            >>> jg.load("wind.nc").sampler
            'map'
        """
        storage.save(path, "deformation", self)
