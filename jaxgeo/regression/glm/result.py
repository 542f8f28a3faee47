"""A fitted model of counts, and everything that can be asked of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from jaxgeo.core.compiling import brief
from jaxgeo.core.counts import Counted
from jaxgeo.core.gaussian import NormalPrior
from jaxgeo.core.machine import check_memory
from jaxgeo.core.mapping import double_precision
from jaxgeo.core.neighbours import AUTOMATIC_NEIGHBOURS
from jaxgeo.core.ordering import distinct, evenly
from jaxgeo.core.problems import check_choice, check_count
from jaxgeo.data.counts import Counting
from jaxgeo.data.places import Places
from jaxgeo.data.sample import Sample
from jaxgeo.inference.draws import Draws
from jaxgeo.inference.idata import InferenceData, Labels, by_draw, by_site, inference_data
from jaxgeo.prediction import nodes, simulation
from jaxgeo.prediction.averaging import Supports
from jaxgeo.prediction.counts import NewCounts
from jaxgeo.prediction.distributions import Columns, Distributions, Normals, mixtures
from jaxgeo.prediction.folds import reweighted
from jaxgeo.prediction.signals import Signals
from jaxgeo.prediction.target import Target
from jaxgeo.prediction.verbs import TARGETS, Asked
from jaxgeo.regression import composition
from jaxgeo.regression.glm import predicting
from jaxgeo.regression.glm.counts import Cavity, Counts
from jaxgeo.regression.glm.predicting import Data, Nodes, Simulated
from jaxgeo.regression.glm.simulating import Fields, Job, new_counts
from jaxgeo.regression.glm.trends import separated
from jaxgeo.regression.priors import in_order
from jaxgeo.regression.result import RegressionFit, dic_table

_DISPERSIONS = 4  # values that stand for the posterior in a new count's distribution
_log_probability = brief(Counted.log_probability)


@dataclass(frozen=True, eq=False, repr=False)
class CountFit(RegressionFit):
    """The result of `jg.regression.fit` with a `family`.

    Its verbs answer for the probability or rate; with `scale="link"` for its logit or logarithm; and with
    `target="measurement"` for a new count, for which the places must hold any column of trials or exposures.
    `spatial_effects` are on the link's scale, with any nugget.

    Attributes:
        cavity: (2, n) means and variances of each row's linear predictor given the others, at the posterior's mode.
        effects: (chain, draw, site) exact draws of W at the distinct sites, in the order in which they first occur.
            None for an approximation.

    Examples:
        >>> data, cells = jg.datasets.meuse()[::3], jg.datasets.meuse_grid()[:20]
        >>> fit = jg.regression.fit("I(zinc > 400) ~ dist", data, family="binomial", sampler="laplace")
        >>> fit.predict(cells).attrs["quantity"]
        'probability'
    """

    kind = "counts"
    cavity: np.ndarray = None  # type: ignore[assignment]
    effects: np.ndarray | None = None

    @property
    def _counting(self) -> Counting:
        assert self.sample.counting is not None
        return self.sample.counting

    def _describe(self) -> str:
        return super()._describe().replace("regression", f"{self._counting.name} regression", 1)

    def _data_for(self, sample: Sample, cavity: Cavity) -> Data:
        counts = Counts.of(sample, self.neighbors, self.covariance, cavity)
        return Data(counts, NormalPrior(*self.normal) if self.normal else None, self.correlation)

    @cached_property
    def _data(self) -> Data:
        return self._data_for(self.sample, Cavity(*self.cavity))

    @cached_property
    def _setting(self) -> composition.Setting:
        return self._data.setting

    def _spread(self, count: int, beta: bool = False) -> Draws:
        return self._picked(count, beta)

    @property
    def _at_mode(self) -> Columns:
        assert self.mode is not None
        return {name: x for name, x in self.mode.items() if name != "beta" or not self.integrated}

    @cached_property
    def _dispersions(self) -> np.ndarray:
        if "dispersion" not in self.draws:
            return np.zeros(1)
        return np.unique(
            [part.mean() for part in np.array_split(np.sort(self.draws["dispersion"], None), _DISPERSIONS)]
        )

    def thin(self, step: int = 1, *, burn: int = 0) -> Self:
        """A fit without the first `burn` draws of each chain, and with only every `step`-th of the rest.

        Examples:
            >>> fit.thin(10).draws["phi"].shape
            (4, 100)
        """
        thinned = super().thin(step, burn=burn)
        return thinned if self.effects is None else replace(thinned, effects=self.effects[:, burn::step])

    def _simulated(self, progress: bool) -> Simulated:
        return self._predictors.get("simulated", lambda: Simulated.of(self._data, self._at_mode, progress))

    def _nodes(self, target: str, progress: bool) -> Nodes:
        def choose() -> Nodes:
            places, design = nodes.probes(self.sample)
            probes, draws = (places, design * (target != "effects")), self._spread(self.stats["lp"].size)
            return Nodes.of(self._data, self.sample, draws, probes, target != "signal", progress)

        return self._predictors.get(f"nodes of {target}", choose)

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        """Of the linear predictor."""
        target = target if target == "effects" or (target == "signal" and "tau2" in self.draws) else "rate"
        if self.neighbors:
            return self._simulated(progress).at(sites, design, target != "signal", progress)
        predictive = self._predictors.get(target, lambda: self._nodes(target, progress).predictive(self._data))
        return Distributions(partial(predictive.ask, places=(sites, design), progress=progress))

    def _counts(self, link: Distributions, sizes: np.ndarray) -> NewCounts:
        return NewCounts.of(link, self._counting.family, sizes, self._dispersions)

    def _asked_at(self, places: Target, target: str | None, progress: bool) -> Distributions:
        link = super()._asked_at(places, target, progress)
        return self._counts(link, self._sizes_at(places)) if target == "measurement" else link

    def _sizes_at(self, places: Target) -> np.ndarray:
        return np.full(len(places.sites), self._counting.size) if places.amounts is None else places.amounts

    def _scored(self, found: Distributions, held: Sample, asked: Asked) -> Columns:
        counts = self._counts(found.shifted(held.offset), held.sizes)
        return super()._scored(counts, replace(held, offset=None), replace(asked, target="measurement"))

    def _apart(self, held: Sample, rest: Sample) -> Distributions:
        if self.integrated and self.normal is None and (terms := separated(rest)[0]):
            raise ValueError(
                f"Without a fold's rows the trend separates the others perfectly, by {', '.join(terms)}. Use more "
                "folds, merge rare categories, or give the coefficients a prior."
            )
        trend = rest.design @ self.draws["beta"].mean(axis=(0, 1))
        data = self._data_for(rest, Cavity(trend, np.full(len(rest), 1 + np.median(self.cavity[1]))))
        if self.neighbors:
            simulated = Simulated.of(predicting.settled(data, self._at_mode), self._at_mode, False, 48)
            return simulated.at(held.sites, held.design, True, False)
        predictive = self._nodes("rate", False).predictive(data)
        return Distributions(partial(predictive.ask, places=(held.sites, held.design), progress=False))

    @property
    def _affordable_draws(self) -> int:
        return int(np.clip(5e9 / len(self._data.counts.real) ** 3, 32, min(500, 2**24 / len(self.sample))))

    def _left_out(self, progress: bool) -> Distributions:
        lost = self._lost
        if self.neighbors:
            mean, variance = map(np.asarray, self._simulated(progress).cavity)
            return Normals.of(np.where(lost, np.nan, mean[: len(lost)])[:, None], variance[: len(lost), None])
        found = predicting.cavities(self._data, self._spread(self._affordable_draws), len(lost), progress)
        weights = reweighted(self.sample, found[2], lost)
        return mixtures(weights[..., None], (found[0] * ~lost)[..., None], np.where(lost, 1, found[1])[..., None], lost)

    def _averages(self, supports: Supports, progress: bool) -> None:
        return None

    def _fields(self, count: int, seed: int, progress: bool) -> Fields:
        """Beyond a few hundred, an approximation's draws repeat."""
        if self.effects is not None:
            effects = self.effects.reshape(-1, self.effects.shape[-1])[self._picks(count)]
            return Fields(self._spread(count), self._spread(count, beta=True)["beta"], effects)
        if seed or count > 2 * predicting.DRAWS:
            found = Simulated.of(self._data, self._at_mode, progress, min(-(-count // 2), 500), seed)
        else:
            found = self._simulated(progress)
        # Each error serves twice, with both signs.
        columns, signs = np.divmod(np.arange(count) % (2 * (found.betas.shape[1] - 1)), 2)
        parts = found.betas, found.effects[self._data.counts.real]
        betas, effects = ((x[:, :1] + x[:, 1 + columns] * (1 - 2 * signs).astype(x.dtype)).T for x in parts)
        return Fields({name: np.repeat(x[None], count, 0) for name, x in self._at_mode.items()}, betas, effects)

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], random: np.random.Generator
    ) -> Iterator[Signals]:
        job = Job(data=self._data, sites=sites, design=design, nugget=False, random=random, progress=False)
        fields = self._fields(sum(sizes), 0, False)
        groups = self._alike(fields, len(sizes))
        nuggets = np.sqrt(fields.parameters.get("tau2", np.zeros(sum(sizes))))
        for group, values in zip(groups, job.in_sets(fields, groups, AUTOMATIC_NEIGHBOURS, 0), strict=True):
            yield Signals(values[..., None], nuggets[group].reshape(-1, 1))

    def _alike(self, fields: Fields, count: int) -> list[np.ndarray]:
        """So many groups of draws, in each of which the process varies about as much between neighbouring sites."""
        roughness = predicting.positions(self._data, self.sample, fields.parameters)[:, nodes.SPACING]
        groups = np.array_split(np.argsort(roughness, kind="stable"), count)
        return [np.roll(group, len(group) // 2) for group in groups]

    def impute(self, level: float = 0.95) -> xr.Dataset:
        """Not for counts, which have one response.

        Examples:
            >>> fit.impute()
            Traceback (most recent call last):
            ValueError: impute is for several normal responses. Use predict(rows, target='measurement').
        """
        raise ValueError("impute is for several normal responses. Use predict(rows, target='measurement').")

    def _etas(self, job: Job, fields: Fields, neighbors: int | str | None, seed: int) -> np.ndarray:
        """(draws, c) values of the linear predictor at the job's places."""
        count = simulation.neighbours_for(neighbors, len(job.sites), fields.effects.shape[1])
        if count or (self.neighbors and neighbors is None):
            sets = 1 if self.effects is None else simulation.sets_for(len(fields.betas), len(job.sites))
            groups = self._alike(fields, sets)
            values = np.concatenate(list(job.in_sets(fields, groups, count or AUTOMATIC_NEIGHBOURS, seed)))
            values = values[np.argsort(np.concatenate(groups))]
        else:
            values = job.exactly(fields)
        if np.isnan(values.sum()):
            raise ValueError("The covariance is too near singular to simulate at these places. Use a rougher one.")
        return values

    @double_precision()
    def simulate(
        self,
        new: Places,
        draws: int = 100,
        *,
        seed: int = 0,
        effects: bool = False,
        neighbors: int | str | None = None,
        progress: bool = True,
        scale: str = "model",
        target: str | None = None,
    ) -> xr.DataArray:
        """Joint draws of what `predict` summarises, or with `effects` of W, along a first dimension `draw`.

        Up to 3,000 places are drawn exactly, unless the fit has neighbours; otherwise sequentially from the 32 nearest
        sites and earlier places. `neighbors` gives another number, or "all".

        Examples:
            >>> np.unique(fit.simulate(cells, draws=50, target="measurement")).tolist()
            [0.0, 1.0]
        """
        check_count("draws", draws)
        check_count("seed", seed, least=0)
        check_choice("target", target, (None, "signal") if effects else TARGETS)
        sample, random = self.sample.asking(target), np.random.default_rng(seed)
        (own,) = sample.scales("link" if effects else scale)
        places = Target.of(new, sample, trend=not effects, responses=[own.name])
        simulation.check_room(draws, places.layout.size)
        fields = self._fields(draws, seed, progress)
        job = Job(
            data=self._data,
            sites=places.sites,
            design=places.design,
            nugget=target != "signal",
            random=random,
            progress=progress,
        )
        values = places.with_offset(self._etas(job, fields, neighbors, seed)[..., None])[..., 0]
        if target == "measurement":
            rates = self.sample.scales("model")[0].back(values)
            dispersions = np.reshape(fields.parameters.get("dispersion", 0.0), (-1, 1))
            values = new_counts(self._counting.family, rates, self._sizes_at(places), dispersions, random)
        return places.realisations(own.back(values)[..., None])

    def _linear(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """(count, n) draws of the rows' linear predictor, and (count, 1) of the dispersion."""
        fields, counts = self._fields(count, 0, False), self._data.counts
        site = (np.cumsum(counts.real) - 1)[counts.site[: len(self.sample)]]
        spread = self._spread(count).get("dispersion", np.zeros(count))
        etas = fields.betas @ self.sample.design.T + fields.effects[:, site]
        return etas if self.sample.offset is None else etas + self.sample.offset[:, 0], spread[:, None]

    def _conditional(self, etas: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
        counted = Counted(self._counting.family, self.sample.values[:, 0], self.sample.sizes, dispersions)
        return np.asarray(_log_probability(counted, etas))

    @double_precision()
    def dic(self) -> pd.DataFrame:
        """The deviance information criterion with W among the parameters, and −2 log p(y | η) as the deviance.

        Examples:
            >>> list(fit.dic())
            ['mean_deviance', 'deviance_at_mean', 'pD', 'DIC']
        """
        drawn = self._linear(min(self.stats["lp"].size, max(2**24 // len(self.sample), 50)))
        means = [x.mean(axis=0, keepdims=True) for x in drawn]
        return dic_table(
            {"unmarginalised": [-2 * self._conditional(*own).sum(axis=1).mean() for own in (drawn, means)]}
        )

    def _pointwise(self) -> np.ndarray:
        """(draws, n) log probabilities given the other rows, from those at some draws that cover the posterior evenly.

        They are linear in the parameters, apart from what is left at the nearest of those draws. With neighbours the
        posterior is narrow and a draw is costly, so a few suffice.
        """
        draws = self._spread(self.stats["lp"].size)
        where = predicting.positions(self._data, self.sample, draws)
        first, count = distinct(where)[0], 2 * where.shape[1] + 2 if self.neighbors else self._affordable_draws
        some = first[evenly(where[first], np.ones(len(first)), count)[0]]
        levels = predicting.levels(self._data, {name: x[some] for name, x in draws.items()}, len(self.sample))
        slopes = np.linalg.lstsq(where[some] - where[some].mean(axis=0), levels - levels.mean(axis=0), rcond=1e-3)[0]
        nearest = KDTree(where[some]).query(where)[1]
        return levels[nearest] + (where - where[some][nearest]) @ slopes

    @cached_property
    def idata(self) -> InferenceData:
        """The draws for ArviZ. A row's log-likelihood is given all other rows, and its replicate given its η."""
        sample = self.sample
        shape = self.stats["lp"].shape
        scored = ~self._lost

        def lazily(compute: Callable[[], np.ndarray]) -> xr.Dataset:
            @cache
            @double_precision()
            def values() -> np.ndarray:
                check_memory(
                    48 * self.stats["lp"].size * len(sample),
                    "A value for every draw and row does not fit in memory. Use fit.thin first.",
                )
                return compute()[:, scored].reshape(*shape, -1)

            return by_site(values, shape, {"site": coords["site"]})

        def replicates() -> np.ndarray:
            etas, spread = self._linear(self.stats["lp"].size)
            rates = sample.scales("model")[0].back(etas)
            return new_counts(self._counting.family, rates, sample.sizes, spread, np.random.default_rng(0))

        coords: Labels = {"term": sample.terms, "site": np.flatnonzero(scored)}
        posterior = {name: self.draws[name] for name in in_order(self.free) if self.free[name].any()}
        return inference_data(
            posterior=by_draw(posterior, {"beta": ("term",)}, coords).assign_attrs(self._posterior_notes),
            sample_stats=by_draw(self.stats, {}, {}),
            log_likelihood=lazily(self._pointwise),
            posterior_predictive=lazily(replicates),
            observed_data=xr.Dataset({"y": ("site", sample.values[scored, 0].astype(int))}, {"site": coords["site"]}),
        )
