"""How a fit whose response is not normal predicts and simulates.

Predictions of the linear predictor η take one of three routes. If exact draws of the field may be far from normal,
those draws are kriged. Otherwise a fit with neighbours uses fields that are simulated from the normal approximation at
the mode. A dense fit kriges that approximation itself, at a few representative draws of the parameters, called nodes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.parameters import Parameters
from jaxgeo.covariance.base import lacks_nugget
from jaxgeo.covariance.metrics import Metric, metric_of_points
from jaxgeo.data.responses import ResponseLikelihood
from jaxgeo.data.stacking import PredictionPoints, Stacked
from jaxgeo.latent.site_effects import WithSiteEffects, with_site_columns
from jaxgeo.likelihoods import Likelihood
from jaxgeo.likelihoods.builtin import Builtin
from jaxgeo.prediction.areas.area_means import Part
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.predictive import nodes
from jaxgeo.prediction.predictive.distributions import Columns, Distributions
from jaxgeo.prediction.predictive.engine import Predictive
from jaxgeo.prediction.predictive.new_values import MeasuredValues, NewValues
from jaxgeo.prediction.simulation.signal_draws import Signals, SimulationOptions
from jaxgeo.prediction.simulation.simulator import Scenario, Simulator
from jaxgeo.regression.glm import predicting, simulated_fields
from jaxgeo.regression.glm.model import Cavity, Counts
from jaxgeo.regression.glm.predicting import ApproximationNodes, FieldDraws
from jaxgeo.regression.glm.simulated_fields import SimulatedFields
from jaxgeo.regression.result import RegressionFit

_VARIANTS = 4  # the number of values that stand for the posterior of a family's parameter, in predicting a new value
_ALIKE = 32  # the most draws that share a covariance, in a prediction from the draws of W
_MOST_FIELDS = 500  # the most fields that are drawn from an approximation; each serves with both signs
_MANY_POINTS = 3000  # with more points in an area, drawing them takes longer than drawing the fields at the sites
_GROUPS = 24  # the number of groups of draws in `effects`, each of which shares one normal approximation


def variants_of(family: Likelihood, posterior: Parameters) -> list[Likelihood]:
    """A few equally likely versions of a family, which stand for the (chain, draw) posterior of its parameters."""
    draws = {own.symbol: np.concatenate(posterior[own.symbol]) for own in family._parameters()}
    varying = [x.reshape(len(x), -1)[:, 0] for x in draws.values() if np.ptp(x)]
    count = _VARIANTS * (1 if family._is_builtin else len(varying))
    groups = np.array_split(np.argsort(varying[0]), count) if varying else [[0]]
    found = [family._at({name: x[group].mean(axis=0) for name, x in draws.items()}) for group in groups]
    return [own._for_predicting() if isinstance(own, Builtin) else own for own in found]


@dataclass(frozen=True, eq=False, repr=False)
class CountPredictor(RegressionFit):
    """The state of a fit with a `family`, and the steps by which the shared prediction methods use it."""

    cavity: np.ndarray = None  # type: ignore[assignment]
    sampled_effects: np.ndarray | None = None
    draws_per_batch: int | None = None

    @cached_property
    @double_precision()
    def effects(self) -> np.ndarray | None:
        """The (chain, draw, site) draws of the field W at the distinct sites, in the order in which they first occur.

        A row with a known error counts as a site of its own. After the interpolated sampler, they are drawn from the
        normal approximation when first read. They are None for a fit with neighbours, or by `sampler="laplace"`.
        """
        if self.sampled_effects is not None or self.mode is not None:
            return self.sampled_effects
        count = self.stats["lp"].size
        fields = FieldDraws(self._spread(count), self._spread(count, beta=True)["beta"], np.zeros((count, 0)))
        effects = predicting.effects_of(self._counts, fields, self._alike(fields, min(_GROUPS, count)))
        return effects.reshape(*self.stats["lp"].shape, -1)

    @property
    def _counting(self) -> ResponseLikelihood:
        assert self.sample.counting is not None
        return self.sample.counting

    @property
    def _family(self) -> Likelihood:
        return self._counting.family

    @cached_property
    def _counts(self) -> Counts:
        return Counts.of(self.sample, self._model, self.neighbors, Cavity(*self.cavity))

    def _positions(self, draws: Parameters) -> np.ndarray:
        return predicting.positions(self._counts, self.sample, draws, self.covariance is None)

    @property
    def _at_mode(self) -> Columns:
        """The parameters at the posterior mode, without an integrated β."""
        assert self.mode is not None
        return {name: x for name, x in self.mode.items() if name != "beta" or not self.integrated}

    @property
    def _medians(self) -> Columns:
        return {name: np.median(x, axis=0) for name, x in self._spread(self.stats["lp"].size).items()}

    @cached_property
    def _families(self) -> list[Likelihood]:
        return variants_of(self._family, self.draws)

    def _simulated(self, progress: bool) -> SimulatedFields:
        """The cached fields that are drawn from the normal approximation at the mode."""
        return self._predictors.get("simulated", lambda: self._draw_fields(progress, simulated_fields.DRAWS))

    def _draw_fields(self, progress: bool, count: int, seed: int = 0) -> SimulatedFields:
        return SimulatedFields.of(self._counts, self._at_mode, progress, count, seed, self.draws_per_batch)

    def _marked(self, sites: np.ndarray, target: str | None) -> np.ndarray:
        """The sites as marked points, which say whether the target includes the nugget."""
        return with_site_columns(sites, nugget=target != "signal" or lacks_nugget(self._model.covariance))

    def _probes(self, target: str) -> tuple[np.ndarray, np.ndarray]:
        """The test locations, and their design, at which the nodes must match the whole posterior."""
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
        """Whether predictions come from the draws of W. They do if those are exact and may be far from normal."""
        return not self._family.log_concave and self.sampled_effects is not None

    def _from_draws(self) -> Predictive:
        """The predictive mixture of the draws of W, in groups that each share a covariance."""
        sites = len(self._counts.real)
        groups = int(np.clip(2**27 // sites**2, 16, 64))
        fields = self._fields(groups * int(np.clip(2**22 // sites, 8, _ALIKE)), 0, False)
        return predicting.from_draws(self._counts, fields, np.array(self._alike(fields, groups)))

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        """The distributions of the linear predictor at some sites."""
        points = self._marked(sites, target)
        places: tuple = (points, design)
        if self._rests_on_draws:
            predictive = self._predictors.get("draws", self._from_draws)
            places = (sites, *places) if self.neighbors else places
        elif self.neighbors:
            return self._simulated(progress).at(points, design, progress)
        else:
            # A "rate" includes the site's nugget, and a "signal" does not.
            own = target if target in ("effects", "terms") else ("rate" if points[0, -2] else "signal")
            predictive = self._predictors.get(own, lambda: self._nodes(own, progress).predictive(self._counts))
        return Distributions(partial(predictive.ask, places=places, progress=progress))

    def _new_values(self, link: Distributions, sizes: np.ndarray) -> MeasuredValues:
        """The distributions of new measurements, from those of η and the trials or exposures in `sizes`."""
        return NewValues(link.ask, lost=link.lost, families=self._families, link=self._counting.link(""), sizes=sizes)

    def _asked_at(self, places: PredictionLocations, target: str | None, progress: bool) -> Distributions:
        link = super()._asked_at(places, target, progress)
        return self._new_values(link, self._sizes_at(places)) if target == "measurement" else link

    def _sizes_at(self, places: PredictionLocations) -> np.ndarray:
        """The trials or the exposure at each prediction location."""
        return np.full(len(places.sites), self._counting.size) if places.amounts is None else places.amounts

    def _averages(self, cells: PredictionLocations, parts: list[Part], progress: bool) -> None:
        return None

    def _fields(self, count: int, seed: int, progress: bool) -> FieldDraws:
        """Take `count` joint draws of the parameters, β and W.

        A Laplace fit simulates them at the mode. It makes about `2 * _MOST_FIELDS` at most, and then repeats them.
        """
        if self.effects is not None:
            effects = self.effects.reshape(-1, self.effects.shape[-1])[self._picks(count)]
            return FieldDraws(self._spread(count), self._spread(count, beta=True)["beta"], effects)
        if seed or count > 2 * simulated_fields.DRAWS:
            size = min(-(-count // 2), _MOST_FIELDS)
            draw = partial(self._draw_fields, progress, size, seed)
            found = draw() if seed else self._predictors.get(("simulated", size), draw)
        else:
            found = self._simulated(progress)
        # Each error serves twice, with both signs.
        columns, signs = np.divmod(np.arange(count) % (2 * (found.betas.shape[1] - 1)), 2)
        parts = found.betas, found.effects[self._counts.real]
        betas, effects = ((x[:, :1] + x[:, 1 + columns] * (1 - 2 * signs).astype(x.dtype)).T for x in parts)
        return FieldDraws({name: np.repeat([x], count, 0) for name, x in self._at_mode.items()}, betas, effects)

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
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], drawing: SimulationOptions
    ) -> Iterator[Signals]:
        def scenario(group: np.ndarray) -> Scenario:
            parameters, betas, effects = fields.take(group)
            return Scenario(shared or covariance_at(group[0]), betas, effects.astype(float), parameters=parameters)

        def covariance_at(draw: int) -> WithSiteEffects:
            return WithSiteEffects(self._model.at(fields.take(draw).parameters).covariance)

        fields = self._fields(sum(sizes), drawing.seed, drawing.progress)
        shared = None if self.mode is None else covariance_at(0)  # one set of kriging weights then serves every draw
        known = np.asarray(self._counts.points)[self._counts.real]
        points = self._marked(sites, drawing.target)
        data = Stacked(known[:, :-2], np.arange(len(known))[:, None], known, known[:, :0], known[:, 0], None)
        simulator = Simulator(data, self._metric, predecessors=self.neighbors)
        scenarios = map(scenario, self._alike(fields, len(sizes)))
        found = simulator.signals(scenarios, PredictionPoints.of(sites, points[:, None], design[:, None]), drawing)
        return map(Signals.without_nugget, found) if points[0, -2] else found

    def _measured(self, signals: Signals, places: PredictionLocations, drawing: SimulationOptions) -> Signals:
        if drawing.target != "measurement":
            return signals.without_nugget()
        family = self._family._at({name: x[:, None] for name, x in (signals.parameters or {}).items()})
        return Signals(family.draw(drawing.random, signals.values[..., 0], self._sizes_at(places))[..., None])

    def _alike(self, fields: FieldDraws, count: int) -> list[np.ndarray]:
        """Split the draws into `count` groups, by their semivariance at the spacing of the sites.

        Each group begins with a middling draw, whose covariance can serve the whole group.
        """
        roughness = self._positions(fields.parameters)[:, nodes.SPACING]
        groups = np.array_split(np.argsort(roughness, kind="stable"), count)
        return [np.roll(group, len(group) // 2) for group in groups]
