"""How a fitted regression predicts, simulates and validates from its posterior draws.

The public methods are in `jaxgeo.prediction`, and this module supplies the steps that they call. Predictions mix a few
representative draws, called nodes, which `predicting.reduce` chooses when they are first needed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import PyTree

from jaxgeo.core.compilation.parallel import ComputedOnce
from jaxgeo.core.linalg.gaussian import NormalPrior
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import lacks_nugget
from jaxgeo.covariance.metrics import Metric, metric_of
from jaxgeo.data import coincident
from jaxgeo.data.sample import Sample
from jaxgeo.data.stacking import (
    NEW_SPECIMEN,
    PredictionPoints,
    Stacked,
    by_response,
    unshared_specimens,
    with_response_coordinate,
)
from jaxgeo.inference.draws import Draws, evenly_spaced, picked
from jaxgeo.latent.model import LatentModel
from jaxgeo.prediction.areas.area_means import Part, supports
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.neighbourhoods import Neighbourhood
from jaxgeo.prediction.predictive import nodes
from jaxgeo.prediction.predictive.distributions import Columns, Distributions, mixtures
from jaxgeo.prediction.predictive.engine import Predictive
from jaxgeo.prediction.predictive.mixture import Query
from jaxgeo.prediction.predictor import Probabilistic
from jaxgeo.prediction.simulation.signal_draws import Signals, SimulationOptions
from jaxgeo.prediction.simulation.simulator import Scenario, Simulator, drawn_about
from jaxgeo.prediction.surface_methods import SurfaceMethods
from jaxgeo.prediction.term_methods import TermMethods
from jaxgeo.prediction.validation.reweighting import indispensable, reweighted
from jaxgeo.regression.covariance_model import numbered
from jaxgeo.regression.normal import composition, predicting

SCORE_DRAWS = 1000  # the number of draws that validation uses, each of which costs a factorisation


@dataclass(frozen=True, eq=False, repr=False)
class RegressionPredictor(TermMethods, Probabilistic, SurfaceMethods):
    """The state of a fitted regression, and the steps by which the shared prediction methods use it."""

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

    @property
    def _field_symbols(self) -> set[str]:
        """The names of the parameters, without those of a likelihood, such as the tau2 of a censored response."""
        own = self.sample.counting.family._parameters() if self.sample.counting else []
        return self.draws.keys() - {parameter.symbol for parameter in own}

    @cached_property
    def _model(self) -> LatentModel:
        form = self.covariance or numbered(self._field_symbols, self.correlation, len(self.sample.formulas))
        form = self.sample.frame.centred(self.sample.with_terms(form))
        return LatentModel.of(form, NormalPrior(*self.normal) if self.normal else None)

    @cached_property
    def _setting(self) -> composition.DrawContext:
        return composition.DrawContext.of(self.sample, self._model, self.neighbors)

    @cached_property
    def _metric(self) -> Metric:
        return metric_of(self._model.covariance, self.sample.sites)

    @cached_property
    def _around(self) -> Neighbourhood | None:
        """The neighbourhood that predictions use, or None if they use all the sites."""
        return Neighbourhood.beyond(self.sample.sites, self.neighbors, self._metric) if self.neighbors else None

    def _usual_covariance(self) -> Covariance:
        return self._model.at({name: np.median(x, axis=(0, 1)) for name, x in self.draws.items()}).covariance

    def _picks(self, count: int) -> np.ndarray:
        """The indices of `count` draws that are spread evenly over the joined chains."""
        return evenly_spaced(self.stats["lp"].size, count)

    def _spread(self, count: int, beta: bool = False) -> Draws:
        """Take `count` draws evenly from the chains. An integrated β is left out, unless `beta` is true."""
        wanted = {name: x for name, x in self.draws.items() if name != "beta" or beta or not self.integrated}
        return picked(wanted, self._picks(count))

    def _affordable(self, count: int, least: int = 8) -> int:
        """Reduce a number of draws if there are many sites, since each costs more and the posterior is narrower."""
        return count if self.neighbors is None else int(np.clip(count * 500 // len(self.sample), least, count))

    def _each(self, function: Callable, draws: Columns, *rest: PyTree, progress: bool = True, size: int = 25) -> PyTree:
        """Compute `function(context, *rest, draw)` for each draw."""
        return composition.each_draw(function, (self._setting, *rest), draws, self._affordable(size, least=1), progress)

    @cached_property
    def _predictors(self) -> ComputedOnce:
        """The cache of what predictions need, such as the nodes for each target."""
        return ComputedOnce()

    def _wanted(
        self, sites: np.ndarray, design: np.ndarray, samples: np.ndarray | int = NEW_SPECIMEN
    ) -> PredictionPoints:
        """The points and design of new measurements. With `samples`, they share the nuggets of those samples."""
        points = with_response_coordinate(sites, np.broadcast_to(samples, (len(sites), len(self.sample.formulas))))
        return PredictionPoints.of(sites, points, by_response(design, self.sample.membership))

    def _signal(self, sites: np.ndarray, design: np.ndarray) -> PredictionPoints:
        """The points and design of the signal, whose values share no nugget."""
        return self._wanted(sites, design, unshared_specimens(len(sites), len(self.sample.formulas)))

    def _places(self, wanted: PredictionPoints) -> tuple:
        """The arrays that the prediction engine takes, with the design padded as the data's is."""
        return wanted.sites, wanted.points, self._setting.widened(wanted.design)

    def _reduce(
        self, probes: predicting.Probes, progress: bool, rehearse: Callable | None = None
    ) -> predicting.ReducedPosterior:
        draws = self._spread(self.stats["lp"].size)
        is_numbered = self.covariance is None
        return predicting.reduce(
            self._setting, self.sample, self._around, draws, probes, is_numbered, progress, rehearse
        )

    def _reduced(self, target: str, progress: bool, rehearse: Callable | None = None) -> predicting.ReducedPosterior:
        """The cached nodes for a target: a new "measurement", the "signal", the spatial "effects" or random "terms"."""

        def reduce() -> predicting.ReducedPosterior:
            places = self._places(self._wanted(*nodes.probes(self.sample, target=target)))
            return self._reduce(predicting.Probes(places, target == "measurement"), progress, rehearse)

        return self._predictors.get(target, reduce)

    def _distributions(self, predictive: Predictive, wanted: PredictionPoints, progress: bool) -> Distributions:
        return Distributions(partial(predictive.ask, places=self._places(wanted), progress=progress))

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        def ask(query: Query, offset: np.ndarray | None = None) -> PyTree:
            reduced = self._reduced(target or "measurement", progress, lambda own: own.rehearse(query, places, offset))
            return reduced.predictive.ask(query, places, progress, offset=offset)

        places = self._places(self._wanted(sites, design))
        return Distributions(ask)

    def _apart(self, held: Sample, rest: Sample) -> Distributions:
        """Predict the held-out rows from the rest, with the nodes of the whole fit."""
        other = self._given(rest)
        predictive = self._reduced("measurement", False).given(other._setting, other._around)
        return self._distributions(predictive, self._wanted(held.sites, held.design), False)

    def _averages(self, cells: PredictionLocations, parts: list[Part], progress: bool) -> Distributions | None:
        if self.neighbors is not None:
            return None
        areas = supports(self._signal, cells, parts)[0]
        return predicting.over_areas(self._setting, self._reduced("signal", progress), areas, progress)

    def _data_at(self, sites: np.ndarray, design: np.ndarray, target: str | None) -> np.ndarray | None:
        return coincident.data_at(self.sample, sites, design) if lacks_nugget(self._model.covariance) else None

    def _scenarios(self, data: Stacked, sizes: Sequence[int], random: np.random.Generator) -> Iterator[Scenario]:
        """Yield a draw of the covariance for each group of realisations. Each realisation has its own β."""
        draws = self._spread(len(sizes), beta=max(sizes) == 1)
        terms = slice(self.sample.design.shape[1])
        trends = None if "beta" in draws else self._each(composition.trend, draws, progress=False, size=1)
        for index, size in enumerate(sizes):
            draw = {name: x[index] for name, x in draws.items()}
            if trends is None:
                betas = np.tile(draw.pop("beta"), (size, 1))
            else:
                betas = drawn_about(trends[0][index, terms], trends[1][index, terms, terms], size, random)
            yield Scenario(self._model.at(draw).covariance, betas, data.values - betas @ data.design.T)

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], drawing: SimulationOptions
    ) -> Iterator[Signals]:
        simulator = Simulator(Stacked.of(self.sample, by_row=True), self._metric, predecessors=self.neighbors)
        scenarios = self._scenarios(simulator.data, sizes, drawing.random)
        return simulator.signals(scenarios, self._signal(sites, design), drawing)

    def _of_coefficients(self, design: np.ndarray, level: float) -> Columns:
        betas = np.concatenate(self.draws["beta"])
        parts = []
        for some in np.array_split(design, 1 + design[..., 0].size * len(betas) // 2**23):
            values = some @ betas.T
            ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=-1)
            parts.append([values.mean(axis=-1), values.std(axis=-1), *ends])
        return dict(zip(("prediction", "sd", "lower", "upper"), np.concatenate(parts, axis=1), strict=True))

    def _require_field(self) -> None:
        if "phi" not in self.draws and self.covariance is None:
            raise ValueError("Model 1 has no spatial process. Fit one of the models 2 to 7.")

    def _deleted(self, count: int, progress: bool = True) -> tuple[np.ndarray, ...]:
        """The results of `composition.deleted_sites` for `count` draws, without the padding."""
        results = self._each(composition.deleted_sites, self._spread(count), progress=progress)
        return tuple(x[:, : len(self.sample)] for x in results)

    @property
    def _lost(self) -> np.ndarray:
        """A mask of the rows that cannot be left out, because a flat prior would then leave β undetermined."""
        return indispensable(self.sample) & (self.integrated and self.normal is None)

    def _left_out(self, progress: bool) -> Distributions:
        residual, variance, log_density = self._deleted(self._affordable(SCORE_DRAWS), progress)
        lost = self._lost
        weights = reweighted(self.sample, log_density, lost)
        means = np.nan_to_num(self.sample.values) - np.where(lost[:, None], 0, residual)
        unseen = lost[:, None] | np.isnan(self.sample.values)
        return mixtures(weights[..., None], means, np.where(unseen, 1, variance), lost)
