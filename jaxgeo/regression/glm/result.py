"""A fitted model with a likelihood that cannot be integrated out, and everything that can be asked of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.compilation.programs import brief
from jaxgeo.core.declarations import own_code
from jaxgeo.core.neighbours.ordering import distinct, evenly
from jaxgeo.core.parameters import Parameters
from jaxgeo.covariance.base import lacks_nugget
from jaxgeo.covariance.metrics import Metric, metric_of_points
from jaxgeo.data.responses import Counting
from jaxgeo.data.sample import Sample
from jaxgeo.data.stacking import Stacked, Wanted
from jaxgeo.inference.diagnostics import check_convergence, summarise
from jaxgeo.inference.mcmc.running import Schedule
from jaxgeo.latent.site_effects import WithSiteEffects, marked
from jaxgeo.likelihoods import Likelihood
from jaxgeo.likelihoods.builtin import Builtin
from jaxgeo.prediction.areas.area_means import Part
from jaxgeo.prediction.distribution_methods import Asked
from jaxgeo.prediction.predictive import nodes
from jaxgeo.prediction.predictive.distributions import Columns, Distributions, Normals, mixtures
from jaxgeo.prediction.predictive.engine import Predictive
from jaxgeo.prediction.predictive.new_values import MeasuredValues, NewValues
from jaxgeo.prediction.simulation.signal_draws import Drawing, Signals
from jaxgeo.prediction.simulation.simulator import Scenario, Simulator
from jaxgeo.prediction.target import Target
from jaxgeo.prediction.validation import censored
from jaxgeo.prediction.validation.folds import reweighted
from jaxgeo.regression.glm import predicting, sampling
from jaxgeo.regression.glm.model import Cavity, Counts, measurements_of
from jaxgeo.regression.glm.posterior import LatentPosterior
from jaxgeo.regression.glm.predicting import ApproximationNodes, Fields, Simulated
from jaxgeo.regression.glm.trends import separated
from jaxgeo.regression.predictor import SCORE_DRAWS
from jaxgeo.regression.result import RegressionFit
from jaxgeo.regression.tables import dic_table, scalars

_VARIANTS = 4  # values of each parameter of the likelihood that stand for its posterior in a new value's distribution
_ALIKE = 32  # draws that share a covariance in a prediction from the draws themselves
_MOST_FIELDS = 500  # that are drawn from an approximation, each of which serves with both signs
_MANY_POINTS = 3000  # of an area, beyond which drawing them takes longer than the fields at the sites do
_GROUPS = 24  # of draws, each of which shares one normal approximation of the field
_log_probability = brief(lambda measured, etas: measured.log_probability(etas))


def variants_of(family: Likelihood, posterior: Parameters) -> list[Likelihood]:
    """A few equally likely values of a family that stand for the (chain, draw) posterior of its parameters."""
    draws = {own.symbol: np.concatenate(posterior[own.symbol]) for own in family._parameters()}
    varying = [x.reshape(len(x), -1)[:, 0] for x in draws.values() if np.ptp(x)]
    count = _VARIANTS * (1 if family._is_builtin else len(varying))
    groups = np.array_split(np.argsort(varying[0]), count) if varying else [[0]]
    found = [family._at({name: x[group].mean(axis=0) for name, x in draws.items()}) for group in groups]
    return [own._for_predicting() if isinstance(own, Builtin) else own for own in found]


@dataclass(frozen=True, eq=False, repr=False)
class CountFit(RegressionFit):
    """The result of `jg.regression.fit` with a `family`.

    Its verbs answer for the probability, rate or mean; with `scale="link"` for its logit or logarithm; and with
    `target="measurement"` for a new value, for which the places must hold any column of trials or exposures.
    `spatial_effects` are on the link's scale, with any nugget.

    Attributes:
        cavity: (2, n) means and variances of each row's linear predictor given the others, at the posterior's mode.
        sampled_effects: the `effects`, if the sampler drew them.
        draws_per_batch: with neighbours, the variances of predictions come from simulated fields, and this is how many
            are drawn at a time. None leaves it to the size of the data. A fit saved by version 0.2 holds that version's
            number, so that its predictions stay the same.

    Examples:
        >>> data, cells = jg.datasets.meuse()[::3], jg.datasets.meuse_grid()[:20]
        >>> fit = jg.regression.fit("I(zinc > 400) ~ dist", data, family="binomial", sampler="laplace")
        >>> fit.predict(cells).attrs["quantity"]
        'probability'
    """

    kind = "counts"
    cavity: np.ndarray = None  # type: ignore[assignment]
    sampled_effects: np.ndarray | None = None
    draws_per_batch: int | None = None

    @cached_property
    @double_precision()
    def effects(self) -> np.ndarray | None:
        """(chain, draw, site) draws of W at the distinct sites, in the order in which they first occur.

        A row with a known error counts as a site of its own. After interpolation they are drawn from the normal
        approximation when first read. They are None for a fit with neighbours, or by `sampler="laplace"`.
        """
        if self.sampled_effects is not None or self.mode is not None:
            return self.sampled_effects
        count = self.stats["lp"].size
        fields = Fields(self._spread(count), self._spread(count, beta=True)["beta"], np.zeros((count, 0)))
        effects = predicting.effects_of(self._counts, fields, self._alike(fields, min(_GROUPS, count)))
        return effects.reshape(*self.stats["lp"].shape, -1)

    @property
    def _counting(self) -> Counting:
        assert self.sample.counting is not None
        return self.sample.counting

    @property
    def _family(self) -> Likelihood:
        return self._counting.family

    def _describe(self) -> str:
        return super()._describe().replace("regression", f"{self._family._name} regression", 1)

    @cached_property
    def _counts(self) -> Counts:
        return Counts.of(self.sample, self._model, self.neighbors, Cavity(*self.cavity))

    def _positions(self, draws: Parameters) -> np.ndarray:
        return predicting.positions(self._counts, self.sample, draws, self.covariance is None)

    @property
    def _at_mode(self) -> Columns:
        assert self.mode is not None
        return {name: x for name, x in self.mode.items() if name != "beta" or not self.integrated}

    @property
    def _medians(self) -> Columns:
        return {name: np.median(x, axis=0) for name, x in self._spread(self.stats["lp"].size).items()}

    @cached_property
    def _families(self) -> list[Likelihood]:
        return variants_of(self._family, self.draws)

    def thin(self, step: int = 1, *, burn: int = 0) -> Self:
        """A fit without the first `burn` draws of each chain, and with only every `step`-th of the rest.

        Examples:
            >>> fit.thin(10).draws["phi"].shape
            (4, 100)
        """
        thinned = super().thin(step, burn=burn)
        effects = self.sampled_effects
        return thinned if effects is None else replace(thinned, sampled_effects=effects[:, burn::step])

    def _simulated(self, progress: bool) -> Simulated:
        return self._predictors.get("simulated", lambda: self._draw_fields(progress, predicting.DRAWS))

    def _draw_fields(self, progress: bool, count: int, seed: int = 0) -> Simulated:
        return Simulated.of(self._counts, self._at_mode, progress, count, seed, self.draws_per_batch)

    def _marked(self, sites: np.ndarray, target: str | None) -> np.ndarray:
        return marked(sites, nugget=target != "signal" or lacks_nugget(self._model.covariance))

    def _probes(self, target: str) -> tuple[np.ndarray, np.ndarray]:
        return nodes.probes(self.sample, target=target)

    @cached_property
    def _rows(self) -> np.ndarray:
        """The row of the table that each value is in."""
        return np.nonzero(~np.isnan(self.sample.values))[0]

    @cached_property
    def _metric(self) -> Metric:
        return metric_of_points(self._model.covariance, Stacked.of(self.sample).points)

    def _nodes(self, target: str, progress: bool) -> ApproximationNodes:
        def choose() -> ApproximationNodes:
            sites, design = self._probes(target)
            probes = self._marked(sites, target), design
            draws = self._spread(self.stats["lp"].size)
            return ApproximationNodes.of(self._counts, self._positions(draws), draws, probes, progress)

        return self._predictors.get(f"nodes of {target}", choose)

    @property
    def _rests_on_draws(self) -> bool:
        """Whether answers come from the draws of W. They do if those are exact, and may be far from normal."""
        return not self._family.log_concave and self.sampled_effects is not None

    def _from_draws(self) -> Predictive:
        sites = len(self._counts.real)
        groups = int(np.clip(2**27 // sites**2, 16, 64))
        fields = self._fields(groups * int(np.clip(2**22 // sites, 8, _ALIKE)), 0, False)
        return predicting.from_draws(self._counts, fields, np.array(self._alike(fields, groups)))

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        """Of the linear predictor."""
        points = self._marked(sites, target)
        places: tuple = (points, design)
        if self._rests_on_draws:
            predictive = self._predictors.get("draws", self._from_draws)
            places = (sites, *places) if self.neighbors else places
        elif self.neighbors:
            return self._simulated(progress).at(points, design, progress)
        else:
            own = target if target in ("effects", "terms") else "rate" if points[0, -2] else "signal"
            predictive = self._predictors.get(own, lambda: self._nodes(own, progress).predictive(self._counts))
        return Distributions(partial(predictive.ask, places=places, progress=progress))

    def _new_values(self, link: Distributions, sizes: np.ndarray) -> MeasuredValues:
        return NewValues(link.ask, lost=link.lost, families=self._families, link=self._counting.link(""), sizes=sizes)

    def _asked_at(self, places: Target, target: str | None, progress: bool) -> Distributions:
        link = super()._asked_at(places, target, progress)
        return self._new_values(link, self._sizes_at(places)) if target == "measurement" else link

    def _sizes_at(self, places: Target) -> np.ndarray:
        return np.full(len(places.sites), self._counting.size) if places.amounts is None else places.amounts

    def _scored(self, found: Distributions, held: Sample, asked: Asked) -> Columns:
        values, asked = self._new_values(found.shifted(held.offset), held.sizes), replace(asked, target="measurement")
        columns = super()._scored(values, replace(held, offset=None), asked)
        return censored.with_scores(columns, values, held.limits, self._scales(asked.scale, asked.target)[0])

    @double_precision()
    def impute(self, level: float = 0.95, *, scale: str = "model") -> xr.Dataset:
        """The response in the data's own rows: as measured, or where it is censored its posterior within its limits.

        With `scale="original"` the formula's left side is undone.

        Examples:
            >>> sheet = jg.datasets.meuse()[::3].astype({"cadmium": str}).replace({"cadmium": {"0.2": "<0.4"}})
            >>> imputed = jg.regression.fit("log(cadmium) ~ dist", sheet, sampler="laplace").impute(scale="original")
            >>> bool((imputed.to_dataframe()["upper"][sheet["cadmium"] == "<0.4"] < 0.4).all())
            True
        """
        return censored.imputed(self.sample, self._given_the_others, level, scale)

    def _given_the_others(self) -> MeasuredValues:
        return self._new_values(self._left_out(True).shifted(self.sample.offset), self.sample.sizes)

    def _resampled(self, rest: Sample, counts: Counts) -> "CountFit":
        """New draws of β and W given other data, with the other parameters held at their posterior medians."""

        def watched(draws: Parameters) -> Columns:
            return scalars(draws, {"beta": self.free["beta"]}, rest) | {"W at a site": draws["W"][..., 0]}

        schedule = Schedule(chains=2, warmup=None, draws=None, target_ess=500, thin=1, seed=0, progress=False)
        drawn, _, effects = sampling.exactly(LatentPosterior.held(counts, self._medians), False, schedule, watched)
        advice = "These are the chains of one fold. Use more folds, or leave each site out in turn."
        check_convergence(summarise(watched(drawn.draws | {"W": effects})), drawn.stats, advice)
        cavity = np.array(counts.cavity)[:, counts.rows]
        return replace(self, sample=rest, draws=drawn.draws, stats=drawn.stats, cavity=cavity, sampled_effects=effects)

    def _from(self, rest: Sample) -> Callable[[np.ndarray, np.ndarray], Distributions]:
        """The distribution of η at some points with their design, given other data."""
        is_flat = self.integrated and self.normal is None
        if terms := [term for own in rest.by_response if is_flat for term in separated(own)[0]]:
            raise ValueError(
                f"Without a fold's rows the trend separates the others perfectly, by {', '.join(terms)}. Use more "
                "folds, merge rare categories, or give the coefficients a prior."
            )
        trend = Stacked.of(rest).design @ self.draws["beta"].mean(axis=(0, 1))
        has_units = any(own.family.link == "identity" for own in self._counting.each)
        spread = np.median(self.cavity[1]) + (np.var(self.cavity[0]) if has_units else 1)
        counts = Counts.of(rest, self._model, self.neighbors, Cavity(trend, np.full(len(trend), spread)))
        if self.sampled_effects is not None and not self._family.log_concave and not self.neighbors:
            return partial(CountFit._at, self._resampled(rest, counts), target=None, progress=False)
        if self.neighbors:
            simulated = Simulated.of(predicting.settled(counts, self._at_mode), self._at_mode, False, 48)
            return lambda points, design: simulated.at(marked(points), design, False)
        predictive = self._nodes("rate", False).predictive(counts)
        return lambda points, design: Distributions(
            partial(predictive.ask, places=(marked(points), design), progress=False)
        )

    def _apart(self, held: Sample, rest: Sample) -> Distributions:
        return self._from(rest)(held.sites, held.design)

    @property
    def _affordable_draws(self) -> int:
        return int(np.clip(5e9 / len(self._counts.real) ** 3, 32, min(500, 2**24 / len(self.sample))))

    def _left_out(self, progress: bool) -> Distributions:
        lost = self._lost[self._rows]
        if self.neighbors and not self._rests_on_draws:
            simulated = self._simulated(progress)
            mean, variance = np.asarray(simulated.cavity.mean), np.asarray(simulated.cavity.variance) + simulated.nugget
            return Normals.of(np.where(lost, np.nan, mean[: len(lost)])[:, None], variance[: len(lost), None])
        count = self._affordable_draws
        draws = self._fields(min(8 * count, SCORE_DRAWS), 0, False) if self._rests_on_draws else self._spread(count)
        means, variances, levels = predicting.cavities(self._counts, draws, progress)
        weights = reweighted(self.sample.take(self._rows), levels, lost)
        return mixtures(weights[..., None], (means * ~lost)[..., None], np.where(lost, 1, variances)[..., None], lost)

    def _averages(self, cells: Target, parts: list[Part], progress: bool) -> None:
        return None

    def _fields(self, count: int, seed: int, progress: bool) -> Fields:
        """Beyond a few hundred, an approximation's draws repeat."""
        if self.effects is not None:
            effects = self.effects.reshape(-1, self.effects.shape[-1])[self._picks(count)]
            return Fields(self._spread(count), self._spread(count, beta=True)["beta"], effects)
        if seed or count > 2 * predicting.DRAWS:
            size = min(-(-count // 2), _MOST_FIELDS)
            draw = partial(self._draw_fields, progress, size, seed)
            found = draw() if seed else self._predictors.get(("simulated", size), draw)
        else:
            found = self._simulated(progress)
        # Each error serves twice, with both signs.
        columns, signs = np.divmod(np.arange(count) % (2 * (found.betas.shape[1] - 1)), 2)
        parts = found.betas, found.effects[self._counts.real]
        betas, effects = ((x[:, :1] + x[:, 1 + columns] * (1 - 2 * signs).astype(x.dtype)).T for x in parts)
        return Fields({name: np.repeat([x], count, 0) for name, x in self._at_mode.items()}, betas, effects)

    def _sets(self, draws: int, values: int) -> int:
        return 1 if self.mode is not None else super()._sets(draws, values)

    def _sizes_for_areas(self, points: int) -> list[int]:
        sizes = super()._sizes_for_areas(points)
        if self.mode is None or points < _MANY_POINTS:
            return sizes
        return sizes[: max(2 * _MOST_FIELDS // sizes[0], 1)]  # further realisations would repeat the fields

    def _data_at(self, sites: np.ndarray, design: np.ndarray, target: str | None) -> None:
        return None

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], drawing: Drawing
    ) -> Iterator[Signals]:
        def scenario(group: np.ndarray) -> Scenario:
            parameters, betas, effects = fields.take(group)
            return Scenario(shared or covariance_at(group[0]), betas, effects.astype(float), parameters=parameters)

        def covariance_at(draw: int) -> WithSiteEffects:
            return WithSiteEffects(self._model.at(fields.take(draw).parameters).covariance)

        fields = self._fields(sum(sizes), drawing.seed, drawing.progress)
        shared = None if self.mode is None else covariance_at(0)  # whose kriging weights then serve every draw
        known, points = np.asarray(self._counts.points)[self._counts.real], self._marked(sites, drawing.target)
        data = Stacked(known[:, :-2], np.arange(len(known))[:, None], known, known[:, :0], known[:, 0], None)
        simulator = Simulator(data, self._metric, predecessors=self.neighbors)
        scenarios = map(scenario, self._alike(fields, len(sizes)))
        found = simulator.signals(scenarios, Wanted.of(sites, points[:, None], design[:, None]), drawing)
        return map(Signals.without_nugget, found) if points[0, -2] else found

    def _measured(self, signals: Signals, places: Target, drawing: Drawing) -> Signals:
        if drawing.target != "measurement":
            return signals.without_nugget()
        family = self._family._at({name: x[:, None] for name, x in (signals.parameters or {}).items()})
        return Signals(family.draw(drawing.random, signals.values[..., 0], self._sizes_at(places))[..., None])

    def _alike(self, fields: Fields, count: int) -> list[np.ndarray]:
        """So many groups of draws, in each of which the process varies about as much between neighbouring sites."""
        roughness = self._positions(fields.parameters)[:, nodes.SPACING]
        groups = np.array_split(np.argsort(roughness, kind="stable"), count)
        return [np.roll(group, len(group) // 2) for group in groups]

    def _linear(self, count: int) -> tuple[np.ndarray, Parameters]:
        """(count, n) draws of the rows' linear predictor, and (count, 1) of the likelihood's parameters."""
        fields, counts = self._fields(count, 0, False), self._counts
        site = (np.cumsum(counts.real) - 1)[counts.site[counts.rows]]
        etas = fields.betas @ counts.design[counts.rows].T + fields.effects[:, site]
        parameters = {own.symbol: self._spread(count)[own.symbol][:, None] for own in self._family._parameters()}
        if self.sample.offset is not None:
            etas = etas + self.sample.offset[~np.isnan(self.sample.values)]
        return etas, parameters

    def _deviance(self, etas: np.ndarray, parameters: Parameters) -> float:
        measured = measurements_of(replace(self.sample, offset=None), self._family._at(parameters))
        levels = _log_probability(measured, etas)
        return -2 * float(np.asarray(levels).sum(axis=1).mean())

    @double_precision()
    def _examples(self) -> Columns:
        if not own_code(self._family):
            return super()._examples()
        levels = self._family.log_density(self.sample.values[:8, 0], self.cavity[0, :8], self.sample.sizes[:8])
        return super()._examples() | {"family": np.asarray(levels)}

    @double_precision()
    def _notice_edits(self) -> None:
        super()._notice_edits()
        self.sample._check_counts()

    @double_precision()
    def dic(self) -> pd.DataFrame:
        """The deviance information criterion with W among the parameters, and −2 log p(y | η) as the deviance.

        Examples:
            >>> list(fit.dic())
            ['mean_deviance', 'deviance_at_mean', 'pD', 'DIC']
        """
        drawn = self._linear(min(self.stats["lp"].size, max(2**24 // len(self.sample), 50)))
        means = jax.tree.map(lambda x: x.mean(axis=0, keepdims=True), drawn)
        return dic_table({"unmarginalised": [self._deviance(*drawn), self._deviance(*means)]})

    def _pointwise(self) -> np.ndarray:
        """(draws, n) log probabilities given the other rows, from those at some draws that cover the posterior evenly.

        They are linear in the parameters, apart from what is left at the nearest of those draws. With neighbours the
        posterior is narrow and a draw is costly, so a few suffice.
        """
        if self._rests_on_draws:
            return predicting.cavities(self._counts, self._fields(self.stats["lp"].size, 0, False), True)[2]
        draws = self._spread(self.stats["lp"].size)
        where = self._positions(draws)
        first, count = distinct(where)[0], 2 * where.shape[1] + 2 if self.neighbors else self._affordable_draws
        some = first[evenly(where[first], np.ones(len(first)), count)[0]]
        levels = predicting.levels(self._counts, {name: x[some] for name, x in draws.items()})
        slopes = np.linalg.lstsq(where[some] - where[some].mean(axis=0), levels - levels.mean(axis=0), rcond=1e-3)[0]
        nearest = KDTree(where[some]).query(where)[1]
        return levels[nearest] + (where - where[some][nearest]) @ slopes

    def _replicates(self) -> np.ndarray:
        """Each row's value drawn anew, given its η."""
        etas, parameters = self._linear(self.stats["lp"].size)
        return self._family._at(parameters).draw(np.random.default_rng(0), etas, self.sample.sizes)[..., None]
