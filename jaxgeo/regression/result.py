"""The result of a regression: its summaries, spatial effects, imputed values, DIC and ArviZ data."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.hardware.machine import check_memory
from jaxgeo.core.messages import check_count, check_level
from jaxgeo.covariance.nonstationary import on_average
from jaxgeo.covariance.place_dependent import varies_with_location
from jaxgeo.covariance.terms import main_field
from jaxgeo.data.spatial.locations import Places
from jaxgeo.inference.diagnostics import summarise
from jaxgeo.inference.idata import InferenceData, by_draw, by_site, inference_data, not_mcmc
from jaxgeo.latent.model import LatentModel
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.predictive.distributions import Columns
from jaxgeo.regression.normal import composition, predicting
from jaxgeo.regression.predictor import SCORE_DRAWS, RegressionPredictor
from jaxgeo.regression.priors import in_order
from jaxgeo.regression.tables import dic_table, scalars

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class RegressionFit(RegressionPredictor):
    """The result of `jg.regression.fit` for a normal response, and the base of most other regression results.

    Attributes:
        draws: each parameter as a (chain, draw, ...) array, fixed ones included. A diagonal K or Psi is stored as its
            diagonal. In beta, the trend's coefficients are followed by those of any smooths, walks and groups.
        neighbors: the number of neighbours in Vecchia's likelihood, or None if the likelihood is dense.
        mode: the posterior mode, if the draws come from the Laplace approximation.
        covariance: the form of the covariance, given or chosen from the data; or None if `correlation` describes it.
        source: what was added to the default model and why, in words.

    Examples:
        >>> data = jg.datasets.meuse()
        >>> fit = jg.regression.fit("log(zinc) ~ sqrt(dist)", data)
    """

    kind = "regression"

    def _describe(self) -> str:
        chains, draws = self.stats["lp"].shape
        is_fixed = {name: np.tril(~mask) if mask.ndim == 2 else ~mask for name, mask in self.free.items()}
        fixed = scalars(self.draws, is_fixed, self.sample)
        form = f"{self.correlation if 'phi' in self.draws else 'no'} correlation{self.source}"
        form = form if self.covariance is None or self.source else f"started from {self.covariance}"
        return (
            f"Bayesian spatial regression, {form}; "
            f"{chains} {'sets' if self.mode else 'chains'} of {draws:,} by {self.sampler}"
            f"{f'; Vecchia likelihood with {self.neighbors} neighbors' if self.neighbors else ''}"
        ) + "".join(f"; {name} fixed at {value[0, 0]:.4g}" for name, value in fixed.items())

    def _summarised(self, draws: Columns) -> pd.DataFrame:
        return summarise(draws, chained=self.mode is None)

    @property
    def _posterior_notes(self) -> dict[str, str]:
        """The attributes that tell ArviZ users when the draws are not those of Markov chains."""
        return not_mcmc("independent, from a normal approximation") if self.mode is not None else {}

    def summary(self) -> pd.DataFrame:
        """A table of each sampled parameter's posterior mean, sd, quantiles, bulk effective sample size and R-hat.

        The last two judge Markov chains, and so are NaN for draws from the Laplace approximation.

        Examples:
            >>> list(fit.summary())
            ['mean', 'sd', 'q025', 'q500', 'q975', 'ess', 'rhat']
        """
        return self._summarised(scalars(self.draws, self.free, self.sample))

    def thin(self, step: int = 1, *, burn: int = 0) -> Self:
        """A copy of the fit without the first `burn` draws of each chain, and with only every `step`-th of the rest.

        Examples:
            >>> fit.thin(2).draws["phi"].shape[1] == (fit.draws["phi"].shape[1] + 1) // 2
            True
        """
        check_count("step", step)
        check_count("burn", burn, least=0)
        total = self.stats["lp"].shape[1]
        if len(range(burn, total, step)) < 4:
            raise ValueError(f"burn={burn} and step={step} leave fewer than 4 of each chain's {total} draws.")
        draws, stats = jax.tree.map(lambda x: x[:, burn::step], (self.draws, self.stats))
        return replace(self, draws=draws, stats=stats)

    @double_precision()
    def spatial_effects(self, new: Places | None = None, level: float = 0.95, *, progress: bool = True) -> xr.Dataset:
        """The posterior of the spatial field W, without the trend, in the form that `predict` gives.

        Args:
            new: the prediction locations. By default they are the data's sites.
            level: the probability between `lower` and `upper`.
            progress: show a progress bar.

        Examples:
            >>> list(fit.spatial_effects(jg.datasets.meuse_grid()))
            ['prediction', 'sd', 'lower', 'upper']
        """
        self._require_field()
        check_level(level)
        target = PredictionLocations.of(self.sample.table if new is None else new, self.sample, trend=False)
        return target.dataset(self._at(target.sites, target.design, "effects", progress).summary(level), level=level)

    @double_precision()
    def impute(self, level: float = 0.95) -> xr.Dataset:
        """The responses in the data's own rows, as observed or, where they are missing, as predicted.

        `lower` and `upper` enclose the probability `level`. A full Psi correlates the errors within a row, and this
        method uses that correlation. `predict` does not, since it is for new measurements.

        Examples:
            >>> gappy = data[:40].assign(lead=data["lead"].where(data.index != 0))
            >>> both = jg.regression.fit(["log(zinc) ~ 1", "log(lead) ~ 1"], gappy, model=5, sampler="laplace")
            >>> (both.impute()["sd"].isel(site=0) > 0).values.tolist()  # zinc is known there, and lead is not
            [False, True]
        """
        check_level(level)
        target = PredictionLocations.of(self.sample.table, self.sample)
        values = self.sample.measured
        known = {name: np.where(name == "sd", 0 * values, values) for name in ("prediction", "sd", "lower", "upper")}
        gaps = np.flatnonzero(np.isnan(values).any(axis=1))
        if len(gaps):
            sites = self.sample.sites
            design = self.sample.design
            some = np.resize(gaps[:: 1 + len(gaps) // 512], 512)  # the rows at which the nodes are tested
            places = self._places(self._wanted(sites[some], design[some], some[:, None]))
            predictive = self._reduce(predicting.Probes(places, True, np.isnan(values[some]).T), True).predictive
            found = self._distributions(predictive, self._wanted(sites[gaps], design[gaps], gaps[:, None]), True)
            found = found.shifted(self.sample.take(gaps).offset)
            for name, x in found.summary(level).items():
                known[name][gaps] = np.where(np.isnan(values[gaps]), x, known[name][gaps])
        return target.dataset(known, level=level)

    @double_precision()
    def dic(self) -> pd.DataFrame:
        """A table of the deviance information criterion, with a row for each of two ways of treating the field W.

        In the row "marginalised" W is integrated out. In "unmarginalised", which needs both a field and a nugget, W
        counts among the parameters. As in Finley, Banerjee and Carlin (2007), the deviance of N values omits N log 2π.

        Examples:
            >>> list(fit.dic().index)
            ['marginalised', 'unmarginalised']
        """
        means = {name: values.mean(axis=(0, 1))[None] for name, values in self.draws.items()}
        draws = self._spread(min(self._affordable(4 * SCORE_DRAWS, 100), self.stats["lp"].size), beta=True)
        pairs = {"marginalised": [self._each(composition.marginal_deviance, x).mean() for x in (draws, means)]}
        noise = means.get("Psi", means.get("tau2", np.zeros(1)))[0]
        if "phi" in means and (np.diagonal(noise) if noise.ndim == 2 else noise).all():
            fewer = self._spread(self._affordable(SCORE_DRAWS, 25))
            deviances, errors = self._each(composition.expected_noise_deviance, fewer)
            at_mean = self._each(composition.noise_deviance, means, errors.mean(axis=0))[0]
            pairs["unmarginalised"] = [deviances.mean(), at_mean]
        return dic_table(pairs)

    @double_precision()
    def effective_range(self) -> pd.DataFrame:
        """A posterior summary of the distance at which the spatial correlation falls to 0.05, for each response.

        For a non-stationary covariance it is the distance of the stationary base, which is the average over the sites.

        Examples:
            >>> bool(fit.effective_range()["q500"].iloc[0] > 50)  # metres
            True
        """
        self._require_field()
        own = None if self.covariance is None else on_average(self.covariance)
        if own is not None and (own.has_time or varies_with_location(own) or "phi" not in self.draws):
            raise ValueError("This covariance has no single range. Read its parameters in summary().")
        shape = self.stats["lp"].shape
        origins = self._signal(0 * self.sample.positions[:1], self.sample.design[:1]).points[0]
        model = LatentModel.of(on_average(main_field(self._model.covariance)))
        draws = self._spread(self.stats["lp"].size)
        ranges = composition.each_draw(composition.effective_range, (model, origins), draws, 500)
        return self._summarised(dict(zip(self.sample.responses, ranges.T.reshape(-1, *shape), strict=True)))

    def cross_correlation(self) -> pd.DataFrame:
        """A posterior summary of the correlations between responses that a full K or Psi implies.

        Examples:
            >>> gappy = data[:40].assign(lead=data["lead"].where(data.index != 0))
            >>> both = jg.regression.fit(["log(zinc) ~ 1", "log(lead) ~ 1"], gappy, model=5, sampler="laplace")
            >>> both.cross_correlation()["q500"].gt(0.9).to_dict()
            {'K[log(lead), log(zinc)]': True}
        """
        full = {name: values for name, values in self.draws.items() if values.ndim == 4}
        if not full:
            raise ValueError("Cross-correlations need several responses and a full K or Psi: models 5 to 7.")
        sds = {name: np.sqrt(np.diagonal(values, axis1=2, axis2=3)) for name, values in full.items()}
        correlations = {name: full[name] / sd[..., None] / sd[..., None, :] for name, sd in sds.items()}
        below = np.tri(len(self.sample.formulas), k=-1, dtype=bool)
        return self._summarised(scalars(correlations, dict.fromkeys(full, below), self.sample))

    def _pointwise(self) -> np.ndarray:
        """The (draws, n) log density of each row, given the other rows."""
        return self._all_deleted[2]

    @cached_property
    def _all_deleted(self) -> tuple[np.ndarray, ...]:
        return self._deleted(self.stats["lp"].size)

    def _replicates(self) -> np.ndarray:
        """Draw (draws, n, m) replicates of the data, each row given the other rows."""
        residual, variance, _ = self._all_deleted
        return (
            self.sample.measured
            - residual
            + np.sqrt(variance) * np.random.default_rng(0).standard_normal(variance.shape)
        )

    def _observed_data(self) -> tuple[xr.DataArray, np.ndarray]:
        """The observed values that ArviZ is given, and a mask of the rows that they come from."""
        sample = self.sample
        scored = ~np.isnan(sample.values).all(axis=1) & ~self._lost
        observed = xr.DataArray(sample.measured[scored], {"site": np.flatnonzero(scored), "response": sample.responses})
        observed = observed.squeeze("response", drop=True) if len(sample.formulas) == 1 else observed
        return observed.astype(int) if sample.counting and sample.counting.family._is_discrete else observed, scored

    @cached_property
    def idata(self) -> InferenceData:
        """The draws as ArviZ data, with pointwise log-likelihoods and posterior predictive replicates.

        The log-likelihood of a row is conditional on all other rows. So is its replicate, if the response is normal.
        Otherwise the replicate is conditional on the site's own linear predictor η.
        """
        sample = self.sample
        shape = self.stats["lp"].shape
        observed, scored = self._observed_data()

        def lazily(compute: Callable[[], np.ndarray], axes: Sequence[Hashable]) -> xr.Dataset:
            @double_precision()
            def values() -> np.ndarray:
                check_memory(
                    48 * self.stats["lp"].size * sample.values.size,
                    "A value for every draw and site does not fit in memory. Use fit.thin first.",
                )
                return compute()[:, scored].reshape(*shape, *observed.shape[: len(axes)])

            return by_site(values, shape, {str(axis): observed[axis].values for axis in axes})

        posterior = {name: self.draws[name] for name in in_order(self.free) if self.free[name].any()}
        dims = {
            name: ("response", "other_response")[: x.ndim - 2]
            if x.shape[-1] == len(sample.formulas)
            else (f"{name}_element",) * (x.ndim - 2)
            for name, x in posterior.items()
        }
        coords: dict[str, ArrayLike] = {"term": sample.column_names}
        coords |= dict.fromkeys(("response", "other_response"), sample.responses)
        return inference_data(
            posterior=by_draw(posterior, dims | {"beta": ("term",)}, coords).assign_attrs(self._posterior_notes),
            sample_stats=by_draw(self.stats, {}, {}),
            log_likelihood=lazily(self._pointwise, observed.dims[:1]),
            posterior_predictive=lazily(self._replicates, observed.dims),
            observed_data=xr.Dataset({"y": observed}),
        )

    def plot_effects(self, new: Places | None = None) -> "Figure":
        """Map the spatial effects and their uncertainty at `new`, and return the Matplotlib figure.

        By default the map covers the sites with a grid.

        Examples:
            >>> figure = fit.plot_effects(jg.datasets.meuse_grid())
        """
        from jaxgeo.plot import maps

        effects = self.spatial_effects(self._default_places([]) if new is None else new)
        if len(self.sample.coords) > 1:
            effects = effects[["prediction", "sd"]].rename(prediction="spatial effect")
        return maps(effects, self.sample.table, self.sample.coords)

    def plot_trace(self) -> "Figure":
        """Plot the chains of each sampled parameter, and return the Matplotlib figure.

        Examples:
            >>> figure = fit.plot_trace()
        """
        from jaxgeo.plot import traces

        return traces(scalars(self.draws, self.free, self.sample))
