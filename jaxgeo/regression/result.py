"""A fitted regression, and everything that can be asked of it."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxgeo.core.compilation.parallel import Once, double_precision
from jaxgeo.core.hardware.machine import check_memory
from jaxgeo.core.linalg.gaussian import NormalPrior
from jaxgeo.core.messages import check_count, check_level
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import lacks_nugget
from jaxgeo.covariance.metrics import Metric, metric_of
from jaxgeo.covariance.nonstationary import on_average
from jaxgeo.covariance.place_dependent import is_local
from jaxgeo.covariance.terms import main_field
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.data.stacking import FRESH, Stacked, Wanted, apart, by_response, labelled
from jaxgeo.inference.diagnostics import summarise
from jaxgeo.inference.draws import Draws, evenly_spaced, picked
from jaxgeo.inference.idata import InferenceData, by_draw, by_site, inference_data, not_mcmc
from jaxgeo.latent.model import LatentModel
from jaxgeo.prediction.areas.area_means import Part, supports
from jaxgeo.prediction.neighbourhoods import Neighbourhood
from jaxgeo.prediction.predictive import nodes
from jaxgeo.prediction.predictive.distributions import Columns, Distributions, mixtures
from jaxgeo.prediction.predictive.engine import Predictive
from jaxgeo.prediction.predictive.mixture import Query
from jaxgeo.prediction.predictor import Probabilistic
from jaxgeo.prediction.simulation.signal_draws import Drawing, Signals
from jaxgeo.prediction.simulation.simulator import Scenario, Simulator, drawn_about
from jaxgeo.prediction.surface_methods import SurfaceVerbs
from jaxgeo.prediction.target import Target
from jaxgeo.prediction.term_methods import TermVerbs
from jaxgeo.prediction.validation.folds import indispensable, reweighted
from jaxgeo.regression import composition, predicting
from jaxgeo.regression.covariance_model import numbered
from jaxgeo.regression.priors import in_order

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCORE_DRAWS = 1000  # each costs a factorisation


def scalars(draws: Mapping[str, np.ndarray], masks: Mapping[str, np.ndarray], sample: Sample) -> Columns:
    """The chosen elements of each parameter as named (chain, draw) arrays."""
    named = {}
    for name in in_order(masks):
        size = max(np.shape(masks[name]), default=0)
        elements = sample.responses if size == len(sample.responses) else list(map(str, range(size)))
        labels = sample.terms if name == "beta" else elements
        for index in (tuple(index[::-1]) for index in np.argwhere(np.asarray(masks[name]).T)):
            label = f"{name}[{', '.join(labels[i] for i in index)}]" if index else name
            named[label] = draws[name][(slice(None), slice(None), *index)]
    return named


def dic_table(deviances: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    """A row for each pair of a mean deviance and the deviance at the posterior mean."""
    table = pd.DataFrame.from_dict(deviances, orient="index", columns=["mean_deviance", "deviance_at_mean"])
    table["pD"] = table["mean_deviance"] - table["deviance_at_mean"]
    return table.assign(DIC=table["mean_deviance"] + table["pD"])


@dataclass(frozen=True, eq=False, repr=False)
class RegressionFit(TermVerbs, Probabilistic, SurfaceVerbs):
    """The result of `jg.regression.fit`.

    Attributes:
        draws: each parameter as a (chain, draw, ...) array, fixed ones included. A diagonal K or Psi is
            held as its diagonal. After the trend's coefficients, beta holds any of smooths, walks and groups.
        neighbors: how many each term of Vecchia's likelihood has, or None if the likelihood is dense.
        mode: the MAP estimate, if the draws come from the Laplace approximation.
        covariance: the template of the process, given or found; None if it is `correlation` alone.
        source: what was added to the default model and why, in words.

    Examples:
        >>> data = jg.datasets.meuse()
        >>> fit = jg.regression.fit("log(zinc) ~ sqrt(dist)", data)
    """

    kind = "regression"
    correlation: str
    sampler: str
    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    free: dict[str, np.ndarray]  # which elements of each parameter were sampled
    integrated: bool  # whether β has a flat or normal prior, and so can be integrated out
    normal: tuple | None  # the fields of a NormalPrior
    neighbors: int | None
    mode: dict[str, np.ndarray] | None
    covariance: Covariance | None = None
    source: str = ""

    def _describe(self) -> str:
        chains, draws = self.stats["lp"].shape
        held = {name: np.tril(~mask) if mask.ndim == 2 else ~mask for name, mask in self.free.items()}
        fixed = scalars(self.draws, held, self.sample)
        form = f"{self.correlation if 'phi' in self.draws else 'no'} correlation{self.source}"
        form = form if self.covariance is None or self.source else f"with the form of {self.covariance}"
        return (
            f"Bayesian spatial regression, {form}; "
            f"{chains} {'sets' if self.mode else 'chains'} of {draws:,} by {self.sampler}"
            f"{f'; Vecchia likelihood with {self.neighbors} neighbors' if self.neighbors else ''}"
        ) + "".join(f"; {name} fixed at {value[0, 0]:.4g}" for name, value in fixed.items())

    @property
    def _field_symbols(self) -> set[str]:
        """The names of the parameters, without those of a likelihood. A censored response has tau2 among those."""
        own = self.sample.counting.family._parameters() if self.sample.counting else []
        return self.draws.keys() - {parameter.symbol for parameter in own}

    @cached_property
    def _model(self) -> LatentModel:
        form = self.covariance or numbered(self._field_symbols, self.correlation, len(self.sample.formulas))
        form = self.sample.frame.centred(self.sample.with_terms(form))
        return LatentModel.of(form, NormalPrior(*self.normal) if self.normal else None)

    @cached_property
    def _setting(self) -> composition.Setting:
        return composition.Setting.of(self.sample, self._model, self.neighbors)

    @cached_property
    def _metric(self) -> Metric:
        return metric_of(self._model.covariance, self.sample.sites)

    @cached_property
    def _around(self) -> Neighbourhood | None:
        return Neighbourhood.beyond(self.sample.sites, self.neighbors, self._metric) if self.neighbors else None

    def _usual_covariance(self) -> Covariance:
        return self._model.at({name: np.median(x, axis=(0, 1)) for name, x in self.draws.items()}).covariance

    def _picks(self, count: int) -> np.ndarray:
        return evenly_spaced(self.stats["lp"].size, count)

    def _spread(self, count: int, beta: bool = False) -> Draws:
        """`count` draws spread evenly over the chains, with β only if asked for or needed."""
        wanted = {name: x for name, x in self.draws.items() if name != "beta" or beta or not self.integrated}
        return picked(wanted, self._picks(count))

    def _affordable(self, count: int, least: int = 8) -> int:
        """Fewer draws for many sites, where each costs more and the posterior is narrower."""
        return count if self.neighbors is None else int(np.clip(count * 500 // len(self.sample), least, count))

    def _each(self, function: Callable, draws: Columns, *rest: PyTree, progress: bool = True, size: int = 25) -> PyTree:
        return composition.each_draw(function, (self._setting, *rest), draws, self._affordable(size, least=1), progress)

    @cached_property
    def _predictors(self) -> Once:
        return Once()

    def _wanted(self, sites: np.ndarray, design: np.ndarray, samples: np.ndarray | int = FRESH) -> Wanted:
        """New measurements, unless they belong to other `samples`."""
        points = labelled(sites, np.broadcast_to(samples, (len(sites), len(self.sample.formulas))))
        return Wanted.of(sites, points, by_response(design, self.sample.membership))

    def _signal(self, sites: np.ndarray, design: np.ndarray) -> Wanted:
        return self._wanted(sites, design, apart(len(sites), len(self.sample.formulas)))

    def _places(self, wanted: Wanted) -> tuple:
        return wanted.sites, wanted.points, self._setting.widened(wanted.design)

    def _reduce(
        self, probes: predicting.Probes, progress: bool, rehearse: Callable | None = None
    ) -> predicting.Reduced:
        draws, is_numbered = self._spread(self.stats["lp"].size), self.covariance is None
        return predicting.reduce(
            self._setting, self.sample, self._around, draws, probes, is_numbered, progress, rehearse
        )

    def _reduced(self, target: str, progress: bool, rehearse: Callable | None = None) -> predicting.Reduced:
        """For a new "measurement", the "signal", the spatial "effects" alone, or the random "terms" alone."""

        def reduce() -> predicting.Reduced:
            places = self._places(self._wanted(*nodes.probes(self.sample, target=target)))
            return self._reduce(predicting.Probes(places, target == "measurement"), progress, rehearse)

        return self._predictors.get(target, reduce)

    def _summarised(self, draws: Columns) -> pd.DataFrame:
        return summarise(draws, chained=self.mode is None)

    @property
    def _posterior_notes(self) -> dict[str, str]:
        return not_mcmc("independent, from a normal approximation") if self.mode is not None else {}

    def summary(self) -> pd.DataFrame:
        """Posterior mean, sd, quantiles, bulk effective sample size and R-hat of each sampled parameter.

        The last two judge Markov chains, and so are NaN for draws from the Laplace approximation.

        Examples:
            >>> list(fit.summary())
            ['mean', 'sd', 'q025', 'q500', 'q975', 'ess', 'rhat']
        """
        return self._summarised(scalars(self.draws, self.free, self.sample))

    def thin(self, step: int = 1, *, burn: int = 0) -> Self:
        """A fit without the first `burn` draws of each chain, and with only every `step`-th of the rest.

        Examples:
            >>> fit.thin(2).draws["phi"].shape[1] == (fit.draws["phi"].shape[1] + 1) // 2
            True
        """
        check_count("step", step)
        check_count("burn", burn, least=0)
        if len(range(burn, total := self.stats["lp"].shape[1], step)) < 4:
            raise ValueError(f"burn={burn} and step={step} leave fewer than 4 of each chain's {total} draws.")
        draws, stats = jax.tree.map(lambda x: x[:, burn::step], (self.draws, self.stats))
        return replace(self, draws=draws, stats=stats)

    def _distributions(self, predictive: Predictive, wanted: Wanted, progress: bool) -> Distributions:
        return Distributions(partial(predictive.ask, places=self._places(wanted), progress=progress))

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        def ask(query: Query, offset: np.ndarray | None = None) -> PyTree:
            reduced = self._reduced(target or "measurement", progress, lambda own: own.rehearse(query, places, offset))
            return reduced.predictive.ask(query, places, progress, offset=offset)

        places = self._places(self._wanted(sites, design))
        return Distributions(ask)

    def _apart(self, held: Sample, rest: Sample) -> Distributions:
        other = self._given(rest)
        predictive = self._reduced("measurement", False).given(other._setting, other._around)
        return self._distributions(predictive, self._wanted(held.sites, held.design), False)

    def _averages(self, cells: Target, parts: list[Part], progress: bool) -> Distributions | None:
        if self.neighbors is not None:
            return None
        areas = supports(self._signal, cells, parts)[0]
        return predicting.over_areas(self._setting, self._reduced("signal", progress), areas, progress)

    def _data_at(self, sites: np.ndarray, design: np.ndarray, target: str | None) -> np.ndarray | None:
        return self.sample.data_at(sites, design) if lacks_nugget(self._model.covariance) else None

    def _scenarios(self, data: Stacked, sizes: Sequence[int], random: np.random.Generator) -> Iterator[Scenario]:
        """Realisations that share a covariance each have their own β."""
        draws, terms = self._spread(len(sizes), beta=max(sizes) == 1), slice(self.sample.design.shape[1])
        trends = None if "beta" in draws else self._each(composition.trend, draws, progress=False, size=1)
        for index, size in enumerate(sizes):
            draw = {name: x[index] for name, x in draws.items()}
            if trends is None:
                betas = np.tile(draw.pop("beta"), (size, 1))
            else:
                betas = drawn_about(trends[0][index, terms], trends[1][index, terms, terms], size, random)
            yield Scenario(self._model.at(draw).covariance, betas, data.values - betas @ data.design.T)

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], drawing: Drawing
    ) -> Iterator[Signals]:
        simulator = Simulator(Stacked.of(self.sample, by_row=True), self._metric, predecessors=self.neighbors)
        scenarios = self._scenarios(simulator.data, sizes, drawing.random)
        return simulator.signals(scenarios, self._signal(sites, design), drawing)

    def _of_coefficients(self, design: np.ndarray, level: float) -> Columns:
        betas, parts = np.concatenate(self.draws["beta"]), []
        for some in np.array_split(design, 1 + design[..., 0].size * len(betas) // 2**23):
            values = some @ betas.T
            ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=-1)
            parts.append([values.mean(axis=-1), values.std(axis=-1), *ends])
        return dict(zip(("prediction", "sd", "lower", "upper"), np.concatenate(parts, axis=1), strict=True))

    def _require_field(self) -> None:
        if "phi" not in self.draws and self.covariance is None:
            raise ValueError("Model 1 has no spatial process. Fit one of the models 2 to 7.")

    @double_precision()
    def spatial_effects(self, new: Places | None = None, level: float = 0.95, *, progress: bool = True) -> xr.Dataset:
        """The posterior of W at the data's sites, or at new ones, in the form that `predict` gives.

        Examples:
            >>> list(fit.spatial_effects(jg.datasets.meuse_grid()))
            ['prediction', 'sd', 'lower', 'upper']
        """
        self._require_field()
        check_level(level)
        target = Target.of(self.sample.table if new is None else new, self.sample, trend=False)
        return target.dataset(self._at(target.sites, target.design, "effects", progress).summary(level), level=level)

    @double_precision()
    def impute(self, level: float = 0.95) -> xr.Dataset:
        """The responses in the data's own rows: as observed, or predicted where they are missing.

        Unlike `predict`, which is for new measurements, this uses the errors that a full Psi correlates
        within a row.

        Examples:
            >>> gappy = data[:40].assign(lead=data["lead"].where(data.index != 0))
            >>> both = jg.regression.fit(["log(zinc) ~ 1", "log(lead) ~ 1"], gappy, model=5, sampler="laplace")
            >>> (both.impute()["sd"].isel(site=0) > 0).values.tolist()  # zinc is known there, and lead is not
            [False, True]
        """
        check_level(level)
        target, values = Target.of(self.sample.table, self.sample), self.sample.measured
        known = {name: np.where(name == "sd", 0 * values, values) for name in ("prediction", "sd", "lower", "upper")}
        if len(gaps := np.flatnonzero(np.isnan(values).any(axis=1))):
            sites, design = self.sample.sites, self.sample.design
            some = np.resize(gaps[:: 1 + len(gaps) // 512], 512)
            places = self._places(self._wanted(sites[some], design[some], some[:, None]))
            predictive = self._reduce(predicting.Probes(places, True, np.isnan(values[some]).T), True).predictive
            found = self._distributions(predictive, self._wanted(sites[gaps], design[gaps], gaps[:, None]), True)
            found = found.shifted(self.sample.take(gaps).offset)
            for name, x in found.summary(level).items():
                known[name][gaps] = np.where(np.isnan(values[gaps]), x, known[name][gaps])
        return target.dataset(known, level=level)

    def _deleted(self, count: int, progress: bool = True) -> tuple[np.ndarray, ...]:
        results = self._each(composition.deleted_sites, self._spread(count), progress=progress)
        return tuple(x[:, : len(self.sample)] for x in results)

    @property
    def _lost(self) -> np.ndarray:
        """The rows without which a flat prior leaves β undetermined."""
        return indispensable(self.sample) & (self.integrated and self.normal is None)

    def _left_out(self, progress: bool) -> Distributions:
        residual, variance, log_density = self._deleted(self._affordable(SCORE_DRAWS), progress)
        lost = self._lost
        weights = reweighted(self.sample, log_density, lost)
        means = np.nan_to_num(self.sample.values) - np.where(lost[:, None], 0, residual)
        unseen = lost[:, None] | np.isnan(self.sample.values)
        return mixtures(weights[..., None], means, np.where(unseen, 1, variance), lost)

    @double_precision()
    def dic(self) -> pd.DataFrame:
        """The deviance information criterion with W integrated out, and with W among the parameters.

        As in the paper, deviances leave out N log 2π. The second row needs both a process and a nugget.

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
        """For each response, the posterior of the distance at which spatial correlation falls to 0.05.

        For a non-stationary covariance it is that of the base, which is the average over the sites.

        Examples:
            >>> bool(fit.effective_range()["q500"].iloc[0] > 50)  # metres
            True
        """
        self._require_field()
        own = None if self.covariance is None else on_average(self.covariance)
        if own is not None and (own.has_time or is_local(own) or "phi" not in self.draws):
            raise ValueError("This covariance has no single range. Read its parameters in summary().")
        shape = self.stats["lp"].shape
        origins = self._signal(0 * self.sample.positions[:1], self.sample.design[:1]).points[0]
        model = LatentModel.of(on_average(main_field(self._model.covariance)))
        draws = self._spread(self.stats["lp"].size)
        ranges = composition.each_draw(composition.effective_range, (model, origins), draws, 500)
        return self._summarised(dict(zip(self.sample.responses, ranges.T.reshape(-1, *shape), strict=True)))

    def cross_correlation(self) -> pd.DataFrame:
        """The posterior of the correlations between responses that a full K or Psi implies.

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
        """For every draw, the (n,) log densities of the rows, each given the others."""
        return self._all_deleted[2]

    @cached_property
    def _all_deleted(self) -> tuple[np.ndarray, ...]:
        return self._deleted(self.stats["lp"].size)

    def _replicates(self) -> np.ndarray:
        """For every draw, (n, m) values drawn anew, each row given the others."""
        residual, variance, _ = self._all_deleted
        return (
            self.sample.measured
            - residual
            + np.sqrt(variance) * np.random.default_rng(0).standard_normal(variance.shape)
        )

    def _observed_data(self) -> tuple[xr.DataArray, np.ndarray]:
        """The values that ArviZ is given, and which of the rows they are."""
        sample = self.sample
        scored = ~np.isnan(sample.values).all(axis=1) & ~self._lost
        observed = xr.DataArray(sample.measured[scored], {"site": np.flatnonzero(scored), "response": sample.responses})
        observed = observed.squeeze("response", drop=True) if len(sample.formulas) == 1 else observed
        return observed.astype(int) if sample.counting and sample.counting.family._is_discrete else observed, scored

    @cached_property
    def idata(self) -> InferenceData:
        """The draws for ArviZ. A site's log-likelihood is given all other sites.

        So is its replicate if the response is normal. Otherwise that is given the site's own η.
        """
        sample, shape = self.sample, self.stats["lp"].shape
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
        """Map the spatial effects and their uncertainty, by default on a grid over the sites.

        Examples:
            >>> figure = fit.plot_effects(jg.datasets.meuse_grid())
        """
        from jaxgeo.plot import maps

        effects = self.spatial_effects(self._default_places([]) if new is None else new)
        if len(self.sample.coords) > 1:
            effects = effects[["prediction", "sd"]].rename(prediction="spatial effect")
        return maps(effects, self.sample.table, self.sample.coords)

    def plot_trace(self) -> "Figure":
        """Draw each sampled parameter's chains.

        Examples:
            >>> figure = fit.plot_trace()
        """
        from jaxgeo.plot import traces

        return traces(scalars(self.draws, self.free, self.sample))
