"""The base class through which a BTG fit predicts, simulates and validates from its weighted sample of θ and λ."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import jax
import numpy as np
from jax.tree_util import Partial
from scipy.special import logsumexp, softmax

from jaxgeo.btg import equations, predicting, simulating
from jaxgeo.btg.anisotropy import to_isotropic
from jaxgeo.btg.distributions import BTGDistributions
from jaxgeo.btg.equations import Model, Nodes
from jaxgeo.btg.families import CORRELATIONS, TRANSFORMS, Function, by_rate
from jaxgeo.core.compilation.parallel import apply_briefly, map_chunks
from jaxgeo.core.hardware.padding import with_copies
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.data.sample import Sample
from jaxgeo.data.stacking import PredictionPoints, Stacked
from jaxgeo.inference.mcmc.proposal import effective_size
from jaxgeo.prediction.predictive.distributions import Ask, Distributions
from jaxgeo.prediction.predictive.engine import Engine, Predictive, ask_of
from jaxgeo.prediction.predictive.mixture import Query
from jaxgeo.prediction.predictive.nodes import systematic
from jaxgeo.prediction.predictor import Probabilistic
from jaxgeo.prediction.simulation.signal_draws import Signals, SimulationOptions
from jaxgeo.prediction.simulation.simulator import Simulator
from jaxgeo.prediction.validation.reweighting import check_reweighting, indispensable


def model_of(
    sample: Sample,
    transform: Function,
    correlation: Function,
    units: tuple[float, float],
    positive: bool,
    neighbors: int | None,
    rated: bool,
    least_squares: bool,
) -> Model:
    """Make the `Model` of a sample. The other arguments are the fields of `BTGPredictor` with the same names."""
    return Model(
        sites=sample.sites,
        design=sample.design,
        values=sample.values[:, 0],
        distance_unit=units[0],
        value_unit=units[1],
        transform=transform if callable(transform) else TRANSFORMS[transform],
        correlation=by_rate if rated else correlation if callable(correlation) else CORRELATIONS[correlation],
        positive=positive,
        plan=Plan.of(sample.sites, neighbors) if neighbors else None,
        least_squares=least_squares,
    )


@dataclass(frozen=True, eq=False, repr=False)
class BTGPredictor(Probabilistic):
    """The state of a BTG fit, and the steps by which the shared prediction methods use it."""

    transform: str | Callable
    correlation: str | Callable
    units: tuple[float, float]  # the numbers by which distances and values are divided
    positive: bool  # whether the transform needs positive values
    rated: bool  # whether the nodes hold −log θ₁ in place of θ₁
    neighbors: int | None
    interval: str
    z_range: tuple[float, float] | None
    mesh: int
    method: str
    free: dict[str, bool]  # whether each parameter is estimated, in the order θ, nugget, λ
    mode: np.ndarray  # the MAP values of those parameters
    mode_found: bool  # whether the search for them converged
    sampled: tuple  # the Nodes of the whole sample, with its `positions` and `log_posterior`
    positions: np.ndarray
    log_posterior: np.ndarray
    rule: tuple  # the Nodes that predictions use
    least_squares: bool = False  # whether the trend is that of least squares, for the sake of wide gaps
    anisotropy: tuple | None = None  # the arguments of `Covariance.anisotropic`, which are fixed at their estimates

    @cached_property
    def _even(self) -> Sample:
        """The sample, with its sites mapped to coordinates in which the correlation is isotropic."""
        return replace(self.sample, sites=to_isotropic(self.sample.sites, self.anisotropy))

    @cached_property
    def model(self) -> Model:
        """The data and the model, as `jg.btg.log_likelihood`, `jg.btg.quantile` and `jg.btg.cdf` take them.

        Its sites are measured from `fit.sample.frame.origin`, and then mapped to remove any anisotropy.
        """
        options = self.units, self.positive, self.neighbors, self.rated, self.least_squares
        return model_of(self._even, self.transform, self.correlation, *options)

    @property
    def nodes(self) -> Nodes:
        """The few values of θ and λ that stand for the whole sample in predictions.

        Under the default correlation and prior, the first column of θ holds −log θ₁.
        """
        return Nodes(*self.rule)

    @property
    def effective_size(self) -> float:
        """The effective size of the weighted sample of θ: the number of independent draws that it is worth."""
        return effective_size(logsumexp(self.log_posterior, axis=1))

    @cached_property
    def _padded(self) -> Model:
        return self.model.padded()

    @cached_property
    def _engine(self) -> Engine:
        return predicting.engine_of(self._padded, self._even, self.neighbors)

    def _with_rule(self, progress: bool) -> Self:
        """A copy of the fit whose `rule` is newly reduced from the whole sample."""
        posterior = (Nodes(*self.sampled), self.log_posterior)
        return replace(
            self, rule=tuple(predicting.reduced(self._engine, self._padded, self._even, *posterior, progress))
        )

    @cached_property
    def _predictive(self) -> Predictive:
        # The values of λ are padded to as many as the fit had, so that the code that it compiled serves here.
        nodes = self.nodes
        room = max(Nodes(*self.sampled).powers.shape[1], self.nodes.powers.shape[1])
        padded = Nodes(nodes.thetas, with_copies(nodes.powers.T, room).T, np.zeros((len(nodes.thetas), room)))
        log_likelihood = equations.evaluate(self._padded, padded)[:, : nodes.powers.shape[1]]
        return predicting.predictive(self._engine, nodes, log_likelihood)

    def _places(self, sites: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return predicting.places(self._padded, to_isotropic(sites, self.anisotropy), design)

    def _ask(
        self, query: Query, sites: np.ndarray, design: np.ndarray, progress: bool = True, target: str | None = None
    ) -> np.ndarray:
        """Evaluate a query, such as a quantile or a density, on the predictive mixture at each location."""
        # A few locations with a whole mesh of values get small chunks, although that costs a second compilation.
        meshed = len(sites) <= 64 and any(np.size(leaf) > 50 for leaf in jax.tree.leaves(query))
        predictive = self._predictive.in_chunks_of(16) if meshed else self._predictive
        predictive = predictive.of_signal() if target == "signal" else predictive
        return predictive.ask(query, self._places(sites, design), progress)

    @property
    def _far(self) -> tuple[float, float]:
        """The limits to which distributions are cut for scores and areas, as some probability can lie at infinity."""
        values = self.sample.values
        low, high = self.z_range or (-np.inf, np.inf)
        return max(low, values.min() - 100 * np.ptp(values)), min(high, values.max() + 100 * np.ptp(values))

    def _skewed(self, ask: Ask, data: np.ndarray | None = None, lost: np.ndarray | None = None) -> BTGDistributions:
        ends = self.z_range or (0 if self.positive else -np.inf, np.inf)
        return BTGDistributions(
            ask, data, lost, interval=self.interval, ends=ends, far=self._far, ranged=self.z_range is not None
        )

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        ask = partial(self._ask, sites=sites, design=design, progress=progress, target=target)
        return self._skewed(ask, self._data_at(sites, design, target))

    def _require_field(self) -> None:
        raise ValueError(
            "BTG's spatial effects are on another scale for each λ. Draw the signal, with target='signal'."
        )

    def _resampled(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw `count` pairs of θ and λ from the whole sample, by systematic resampling."""
        thetas, powers = Nodes(*self.sampled).rows
        weights = softmax(self.log_posterior)
        column, row = np.divmod(systematic(weights.T.ravel(), count), len(weights))
        return thetas[row], powers[row, column]

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], drawing: SimulationOptions
    ) -> Iterator[Signals]:
        sites = to_isotropic(sites, self.anisotropy)
        draws = self._resampled(len(sizes))
        scenarios = simulating.scenarios(self._padded, self._even, draws, sizes, self._far, drawing.random)
        simulator = Simulator(Stacked.of(self._even), predecessors=self.neighbors)
        return simulator.signals(scenarios, PredictionPoints.of(sites, sites[:, None], design[:, None]), drawing)

    def _given(self, sample: Sample) -> Self:
        other = replace(self, sample=sample)
        nodes = Nodes(*self.sampled)
        log_posterior = nodes.log_weights + equations.evaluate(other._padded, nodes)
        return replace(other, log_posterior=log_posterior)._with_rule(False)

    def _left_out(self, progress: bool) -> Distributions:
        # Deleting a site can move the posterior, so the whole sample is reweighted. Beyond 1,000 sites it moves so
        # little that the reduced nodes are enough.
        nodes = Nodes(*self.sampled) if len(self.sample) <= 1000 else self.nodes
        size = self._padded.nodes_at_once
        parts = map_chunks(
            Partial(equations.without_each_site, self._padded), nodes.rows, size, progress, run=apply_briefly
        )
        parts = tuple(x.transpose(1, 2, 0)[: len(self.sample)] for x in parts)
        lost = indispensable(self.sample)
        if len(self.sample) <= 1000 and self.effective_size > 30:
            weights = logsumexp(np.where(np.isfinite(parts[0]), parts[0] + nodes.log_weights.T, -np.inf), axis=1)
            weak = [not gone and effective_size(own) < 10 for own, gone in zip(weights, lost, strict=True)]
            check_reweighting(self.sample, np.array(weak))
        build = Partial(equations.mixture, self.model.family(left_out=1), nodes)
        return self._skewed(lambda query: ask_of(query, build, parts, progress)[:, None], lost=lost)
