"""Joint draws of the latent model at new locations: exact if they are few, and otherwise sequential.

A fit gives its data, and supplies "scenarios": values of the covariance parameters, each with draws of the trend. Given
a scenario, what is left to draw is a Gaussian field with mean zero and known residuals at the data.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.compilation.parallel import apply_briefly, map_chunks
from jaxgeo.core.hardware.loops import map_items
from jaxgeo.core.hardware.machine import check_dense, check_memory
from jaxgeo.core.hardware.padding import with_zeros
from jaxgeo.core.linalg.gaussian import condition
from jaxgeo.core.linalg.solvers import square_root
from jaxgeo.core.neighbours.search import AUTOMATIC_NEIGHBOURS, likelihood_neighbours
from jaxgeo.core.parameters import Parameters
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import is_noise
from jaxgeo.covariance.metrics import Metric
from jaxgeo.data.stacking import PredictionPoints, Stacked
from jaxgeo.latent.observed import Observed
from jaxgeo.prediction.neighbourhoods import Neighbourhood
from jaxgeo.prediction.simulation.sequential import Path
from jaxgeo.prediction.simulation.signal_draws import Signals, SimulationOptions, Warp, nuggets_at

LARGEST_EXACT = 3000  # the most values in a realisation that are drawn exactly by default


class Scenario(NamedTuple):
    """One value of the covariance parameters, and the k realisations that share it."""

    covariance: Covariance
    betas: np.ndarray  # (k, p)
    residuals: np.ndarray  # (k, N): the data less each realisation's trend
    sds: np.ndarray | None = None  # (k, 1) factors on each realisation's field, if the variance is drawn too
    warp: Warp | None = None
    parameters: Parameters | None = None  # (k,) values of the likelihood's parameters

    @property
    def standardised(self) -> np.ndarray:
        """The residuals on the scale of `covariance`, that is, divided by any `sds`."""
        return self.residuals if self.sds is None else self.residuals / self.sds


def check_room(draws: int, values: int) -> None:
    """Raise an error if this many realisations, each of this many values, would not fit in memory."""
    size = int(draws) * (40 * values + 200)
    check_memory(
        size,
        f"{draws:,} realisations of {values:,} places do not fit in memory. Simulate fewer at a time, each batch with "
        "another seed.",
    )


def drawn_about(mean: np.ndarray, root: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw (count, p) values of β, given its mean and the triangular root of its precision."""
    return mean + random.standard_normal((count, len(mean))) @ np.linalg.inv(root).T


def _exactly(data: Observed | None, new: Array, nugget: float, *scenarios: Array) -> Array:
    """Draw (k, c) values at the new points for each scenario, by factoring their whole covariance matrix.

    `scenarios` holds the covariances, (N, k) residuals and (k, c) normals. `nugget` is 1 to include the nugget, and 0
    to leave it out. Without `data` the draws are unconditional.
    """

    def one(scenario: tuple[Covariance, Array, Array]) -> Array:
        model, residuals, normals = scenario
        pairs = new[:, None], new
        matrix = model.continuous(*pairs) + nugget * model.discrete(*pairs, jnp.eye(len(new), dtype=new.dtype))
        if data is None:
            return normals @ square_root(matrix).T
        with_data = new[:, None], jnp.asarray(data.sites)
        cross = model.continuous(*with_data) + model.discrete(*with_data, 0.0)
        system = condition(data.solver(model), data.design, residuals, padding=data.padding)
        mean, matrix = system.predict_jointly(cross, matrix, new[:, :0])
        return mean.T + normals @ square_root(matrix).T

    return map_items(one, scenarios)


@dataclass(frozen=True, eq=False)
class Simulator:
    """A fit's data, and the way in which neighbours are sought among them.

    Attributes:
        metric: the transformation of the coordinates after which distances are measured.
        neighbors: the default number of neighbours to simulate from, if the fit always has a moving neighbourhood.
        predecessors: the number of neighbours in each term of the fit's likelihood, if that is Vecchia's.
    """

    data: Stacked
    metric: Metric = np.asarray
    neighbors: int | None = None
    predecessors: int | None = None

    def _plan(self, wanted: PredictionPoints, values: int, drawing: SimulationOptions) -> tuple[int | None, np.ndarray]:
        """The number of neighbours to draw from, or None to draw exactly; and the sites that exact draws use."""
        asked = self.neighbors if drawing.neighbors is None else drawing.neighbors
        size = len(self.data.values)
        count = likelihood_neighbours(asked, values + size, LARGEST_EXACT + size)
        if count or not self.predecessors:
            if count and asked is None:
                count = AUTOMATIC_NEIGHBOURS
            return count, np.arange(len(self.data.sites))
        # Given β, the sites near the locations hold nearly all the information about them.
        near = Neighbourhood.beyond(self.data.sites, self.predecessors, self.metric).around(wanted.sites)
        near = np.unique(near[near >= 0])
        too_many = asked is None and self.data.numbers[near].size > LARGEST_EXACT
        return AUTOMATIC_NEIGHBOURS if too_many else None, near

    def _exact(
        self, scenarios: list[Scenario], sites: np.ndarray, new: np.ndarray, signal: bool, drawing: SimulationOptions
    ) -> Iterator[tuple[Scenario, np.ndarray]]:
        """Yield each scenario with exact draws of its field at the `new` points, conditioned on these `sites`."""
        given, rows = self.data.at_sites(sites if drawing.conditional else sites[:1])
        check_dense(len(new), 12, "values to simulate exactly", "Give neighbors=32.")
        check_dense(len(rows), 8, "data to simulate from exactly", "Give neighbors=32.")
        data = given._replace(design=given.design[:, :0]).observed()
        most = max(len(own.betas) for own in scenarios)
        residuals = np.array([with_zeros(own.standardised[:, rows].T, len(data.values), most) for own in scenarios])
        models = jax.tree.map(lambda *leaves: np.stack(leaves), *(own.covariance for own in scenarios))
        normals = drawing.random.standard_normal((len(scenarios), most, len(new)))
        task = Partial(_exactly, data if drawing.conditional else None, new, float(not signal))
        size = min(len(scenarios), 2)
        drawn = map_chunks(task, (models, residuals, normals), size, drawing.progress, run=apply_briefly)
        return ((own, values[: len(own.betas)]) for own, values in zip(scenarios, drawn, strict=True))

    def _sequential(
        self,
        scenarios: Iterable[Scenario],
        wanted: PredictionPoints,
        known: np.ndarray,
        count: int,
        signal: bool,
        drawing: SimulationOptions,
    ) -> Iterator[tuple[Scenario, np.ndarray]]:
        """Yield each scenario with sequential draws of its field at the points that are not `known`."""
        data = self.data
        given = slice(None if drawing.conditional else 0)
        if known.shape[1] > 1:
            path = Path.together(
                data if drawing.conditional else None, wanted.points, known, count, drawing.seed, self.metric
            )
        else:
            path = Path.of(data.sites[given], wanted.sites[known[:, 0] < 0], count, drawing.seed, self.metric)
            places = wanted.points[known < 0][np.argsort(path.steps)]
            path = path._replace(points=np.vstack([with_zeros(data.points[given], path.first), places]))
        model = None
        errors = None if data.errors is None else data.errors[given]
        for own in scenarios:
            if signal and all(map(is_noise, own.covariance.parts)):
                yield own, np.zeros((len(own.betas), len(path.rows)))
                continue
            if own.covariance is not model:
                model = own.covariance
                walk = path.walk(own.covariance, errors, signal, drawing.progress)
            normals = drawing.random.standard_normal((len(own.betas), len(path.rows)))
            yield own, walk.realise(path.first, own.standardised[:, given], normals, drawing.progress)

    def signals(
        self,
        scenarios: Iterable[Scenario],
        wanted: PredictionPoints,
        drawing: SimulationOptions,
        known: np.ndarray | None = None,
    ) -> Iterator[Signals]:
        """Yield draws of the signal at distinct locations, for one scenario after another.

        `known` gives the number of the datum that each (c, m) value is, or −1. If it is given, the draws are of
        measurements instead: the nugget is drawn with the signal, and a datum is not drawn at all.
        """
        signal = known is None
        known = np.full(wanted.known.shape, -1) if known is None else known
        free = known < 0
        count, sites = self._plan(wanted, int(free.sum()), drawing)
        if not free.any():
            fields: Iterator = ((own, np.zeros((len(own.betas), 1))) for own in scenarios)
        elif count:
            fields = self._sequential(scenarios, wanted, known, count, signal, drawing)
        else:
            fields = self._exact(list(scenarios), sites, wanted.points[free], signal, drawing)
        for own, field in fields:
            if not free.all():
                field = field.take(np.cumsum(free) - 1, axis=1, mode="clip")
                field[:, ~free.ravel()] = own.standardised[:, known[~free]]
            values = field.reshape(-1, *free.shape)
            nugget = nuggets_at(own.covariance, wanted.points)[None] if signal else None
            if own.sds is not None:
                values *= own.sds[..., None]
                nugget = None if nugget is None else own.sds[..., None, None] ** 2 * nugget
            for realisation, beta in zip(values, own.betas, strict=True):
                realisation += wanted.known + np.tensordot(wanted.design, beta, 1)
            yield Signals(values, nugget, own.warp, own.parameters)
