"""The predictive distribution of the field at one time, with the methods that all such distributions share."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxgeo.core.geometry import thin_plate
from jaxgeo.core.geometry.distance import distance
from jaxgeo.core.messages import check_choice
from jaxgeo.core.neighbours.search import AUTOMATIC_NEIGHBOURS, likelihood_neighbours
from jaxgeo.covariance import Covariance, Exponential
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.data.sample import Sample
from jaxgeo.deformation.means import KrigedMeans
from jaxgeo.deformation.time_slices import NodesForAllTimes
from jaxgeo.prediction.distribution_methods import DistributionMethods
from jaxgeo.prediction.predictive.distributions import Columns, Distributions
from jaxgeo.prediction.predictive.engine import Predictive
from jaxgeo.prediction.predictive.mixture import Mixture, Query
from jaxgeo.prediction.simulation.sequential import Path
from jaxgeo.prediction.simulation.signal_draws import Signals, SimulationOptions


def in_plane(sample: Sample, sites: np.ndarray, unit: float) -> np.ndarray:
    """Convert sites from the sample's frame to points of the G-plane, in which distances are divided by `unit`."""
    sample.frame.check_regional(sites, "A deformation")
    return sites[:, :2] / unit


class _ByRate(Covariance):
    """The correlation exp(−rate · distance^power). It takes a rate, since a range underflows at a power near 0."""

    rate: float
    power: float

    def continuous(self, a: Array, b: Array) -> Array:
        return jnp.exp(-self.rate * distance(a, b) ** self.power)


class _Stretched(eqx.Module):
    """A query about a predictive mixture that first converts it to the user's units, by multiplying it by `sd`."""

    query: Query
    sd: float

    def __call__(self, mixture: Mixture) -> PyTree:
        return self.query(replace(mixture, location=self.sd * mixture.location, scale=self.sd * mixture.scale))


@dataclass(frozen=True, eq=False)
class FieldAtTime(DistributionMethods):
    """The field at one time. If `means` is None, it is the anomaly alone, without the long-run mean."""

    sample: Sample
    name: str
    slices: NodesForAllTimes
    time: int  # the row of the series
    predictive: Predictive
    means: KrigedMeans | None
    units: tuple[float, float]  # the model's internal units of distance and of variance
    draws: Callable[[int], Columns]  # gives up to that many posterior draws, spread evenly over the chains

    def _scales(self, scale: str, target: str | None = None) -> list[Scale]:
        """The one scale of the response. A series has no transformation to undo, so both choices give the same."""
        check_choice("scale", scale, ("model", "original"))
        return [Scale(self.name)]

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        sd = float(np.sqrt(self.units[1]))
        knots = self.slices.knots
        noise = target != "signal"
        mean, variance = np.zeros((2, len(sites))) if self.means is None else self.means.at(sites, noise)
        locations = (in_plane(self.sample, sites, self.units[0]), mean / sd, variance / sd**2)
        predictive = self.predictive if noise else self.predictive.of_signal()

        def prepare(points: np.ndarray, *rest: np.ndarray) -> tuple[np.ndarray, ...]:
            return thin_plate.terms(points, knots), *rest

        return Distributions(lambda query: predictive.ask(_Stretched(query, sd), locations, progress, prepare))

    def _anomalies(
        self, draw: Columns, images: np.ndarray, size: int, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """Simulate `size` realisations of the noise-free anomaly at `images`, for one draw of the parameters.

        The anomaly is √ν times a process of unit variance. That process and log ν are each a Gaussian field in the
        D-plane, and are simulated sequentially from `count` neighbours.
        """
        values = self.slices.anomalies[self.time]
        log_nu = np.broadcast_to(draw["log_nu"], len(draw["xi"]))
        present = ~np.isnan(values)
        power = float(draw.get("theta2", 1))
        path = Path.of(draw["xi"][present], images, count)
        model = _ByRate(float(draw["theta1"]), power)
        scaled = np.tile((values / np.exp(log_nu / 2))[present], (size, 1))
        unit = path.signals(model, scaled, random, (draw["nugget"] / np.exp(log_nu))[present])
        if "mu" not in draw:
            return np.exp(log_nu[0] / 2) * unit
        field = Exponential(1 / float(draw["precision"]), 1 / float(draw["thetat"]))
        path = path if present.all() else Path.of(draw["xi"], images, count)
        new_log_nu = draw["mu"] + path.signals(field, np.tile(log_nu - draw["mu"], (size, 1)), random)
        return np.exp(new_log_nu / 2) * unit

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], drawing: SimulationOptions
    ) -> Iterator[Signals]:
        if not drawing.conditional or drawing.neighbors == "all":
            raise ValueError(
                "A deformation is simulated sequentially, given its series. For other draws, krige one time with "
                "covariance=fit.covariance."
            )
        count = likelihood_neighbours(drawing.neighbors, sys.maxsize, sys.maxsize) or AUTOMATIC_NEIGHBOURS
        terms = thin_plate.terms(in_plane(self.sample, sites, self.units[0]), self.slices.knots)
        draws = self.draws(len(sizes))
        path = Path.of(self.sample.sites, sites, count)
        for index, size in enumerate(sizes):
            draw = {name: x[index % len(x)] for name, x in draws.items()}
            values = np.sqrt(self.units[1]) * self._anomalies(
                draw, terms @ draw["coefficients"], size, count, drawing.random
            )
            nugget = self.units[1] * draw["nugget"]
            if self.means is not None:
                values = values + self.means.signals(path, size, drawing.random)
                nugget = nugget + float(self.means.model.nugget)
            yield Signals(values[..., None], np.reshape(nugget, (1, 1, 1, 1)))
