"""The result of a deformation fit: the summary of its posterior, its checks, and resuming and saving it."""

import dataclasses
from functools import cached_property
from typing import Self

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.display import Displayed
from jaxgeo.core.messages import check_count, listing, warn
from jaxgeo.deformation import chains
from jaxgeo.deformation.validation import SiteValidation
from jaxgeo.files.atomic import PathLike
from jaxgeo.files.saved_fits import storage
from jaxgeo.inference.diagnostics import check_convergence, summarise
from jaxgeo.inference.idata import InferenceData, by_draw, inference_data
from jaxgeo.inference.mcmc.chains import join
from jaxgeo.inference.mcmc.running import Schedule
from jaxgeo.prediction.predictive.distributions import Columns


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DeformationFit(storage.Pickled, Displayed, SiteValidation):
    """A fitted spatial deformation, as `jg.deformation.fit` returns it.

    Positions in the deformed plane (the D-plane) have the units of the coordinates, or km for longitude and latitude.

    Examples:
        >>> series, sites = jg.datasets.irish_wind()
        >>> fit = jg.deformation.fit(series[::30] ** 0.5, sites, jg.lonlat("lon", "lat"), sampler="map")
        >>> day, new = "1961-01-31", [[-8.0, 53.0]]
    """

    @cached_property
    def parameters(self) -> Columns:
        """The draws of each parameter by name, as (chain, draw, ...) arrays in the user's units.

        A MAP fit has one chain of one draw.
        """
        return chains.in_user_units(self, self.draws)

    def summary(self) -> pd.DataFrame:
        """A table that summarises the posterior of the parameters, then of each site's variance ν and position ξ.

        Fixed values are left out. A MAP fit has a single column, of its estimates.

        Examples:
            >>> list(fit.summary().index[:3])
            ['theta1', 'theta2', 'nugget']
        """
        named = chains.scalars(self, self.draws)
        if self.sampler == "map":
            estimates = pd.Series({name: x.item() for name, x in named.items()}, name="MAP")
            return estimates.rename_axis("parameter").to_frame()
        return summarise(named)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        count, length = self.stats["lp"].shape
        how = "MAP estimate" if self.sampler == "map" else f"{count} chains of {length:,} by {self.sampler}"
        table = self.summary()
        times = self.moments[1] if self.moments else len(pd.DataFrame(self.series))
        heading = (
            f"Spatial deformation, {self.family} correlation, {self.variance_model} variance, tau {self.tau:g}; {how}\n"
            f"{len(self.sample)} sites, {times:,} times; {listing(self.sample.table.index[list(self.fixed)])} fixed; "
            f"probability of folding {self.fold_probability:.3f}"
        )
        is_of_one_site = table.index.str.contains("[", regex=False)
        return heading, table[~is_of_one_site]

    @cached_property
    def idata(self) -> InferenceData:
        """The draws as ArviZ takes them, in the user's units.

        For posterior predictive checks, the observed data are the sample variances of the sites' series, and each draw
        has a replicate of them.
        """
        dims = {"xi": ("site", "axis"), "nu": ("site",) * (self.variance_model == "field")}
        coords = {"site": list(self.sample.table.index), "axis": list(self.sample.coords)}
        shape = self.stats["lp"].shape
        series = self.series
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
        """Warn if the chains have not converged, or if the map folds over with a probability above 0.1.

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
        """Return a new fit in which each chain has `draws` more draws, exactly as one longer run would have given.

        `progress` says whether to show a progress bar.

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

    def _rehearse(self) -> None:
        """Use every field once, as cheaply as possible, so that `jg.load` can detect a damaged file."""
        self.variance()
        jax.tree.leaves((self._posterior, self.covariance))

    def save(self, path: PathLike) -> None:
        """Write the fit, with its data and the state of its chains, to a NetCDF file at `path` that `jg.load` opens.

        Examples:
            >>> fit.save("wind.nc")
            >>> jg.load("wind.nc").sampler
            'map'
        """
        storage.save(path, "deformation", self)
