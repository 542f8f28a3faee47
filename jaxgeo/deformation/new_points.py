"""What draws of the parameters imply at new points: their images, variances, correlations and anomalies.

Everything is in the model's internal units. A draw here also holds its spline's "coefficients". There are N sites and
c new points, and the `knots` of the spline are the sites. `variance`, `position` and `correlation_with` summarise
many draws as the columns prediction, sd, lower and upper.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.geometry import thin_plate
from jaxgeo.core.geometry.distance import distance
from jaxgeo.core.hardware.loops import map_items
from jaxgeo.core.hardware.padding import Padding, isolate_spare_rows
from jaxgeo.core.linalg.gaussian import Conditioned, condition
from jaxgeo.core.linalg.solvers import Dense
from jaxgeo.deformation.posterior import Draw, correlation, site_covariance
from jaxgeo.prediction.predictive.engine import Conditional, Moments
from jaxgeo.prediction.predictive.mixture import Mixture


class FactoredDraw(NamedTuple):
    """One draw, with the factored kriging systems that predict from it.

    `field` is conditioned on the sites' log variances, if these are a field. `anomalies` is conditioned on the sites'
    values, if any are given.
    """

    draw: Draw
    field: Conditioned | None
    anomalies: Conditioned | None = None

    @classmethod
    def of(
        cls, draw: Draw, values: AnyArray | None = None, present: Array | bool = True, known: Array | bool = True
    ) -> "FactoredDraw":
        """Factor a draw's systems. `values` are the (N, t) anomalies of t times.

        `present` says which sites' values are used, and `known` which sites' log variances.
        """
        distances = distance(draw["xi"][:, None], draw["xi"])
        field = (
            _simple(jnp.exp(-draw["thetat"] * distances), draw["log_nu"] - draw["mu"], known) if "mu" in draw else None
        )
        return cls(draw, field, None if values is None else _simple(site_covariance(distances, draw), values, present))

    def log_variance(self, distances: Array) -> tuple[Array, Array]:
        """The mean and variance of log ν at points that lie at (N, c) distances from the sites in the D-plane."""
        if self.field is None:
            return self.draw["log_nu"] + 0 * distances[0], 0 * distances[0]
        mean, variance = _krige(self.field, jnp.exp(-self.draw["thetat"] * distances))
        return self.draw["mu"] + mean, variance / self.draw["precision"]

    def predict(self, distances: Array) -> tuple[Array, Array]:
        """The (t, c) means and variances of new anomalies, with the nugget, at (N, c) distances in the D-plane.

        An anomaly is √ν times a process of unit variance, plus noise. Both factors are kriged, and ν is lognormal.
        """
        assert self.anomalies is not None
        cross = correlation(distances, self.draw) * jnp.exp(self.draw["log_nu"] / 2).reshape(-1, 1)
        unit, spread = _krige(self.anomalies, cross)
        centre, width = self.log_variance(distances)
        mean = jnp.exp(centre / 2 + width / 8) * unit.T
        return mean, jnp.exp(centre + width / 2) * (unit.T**2 + spread) - mean**2 + self.draw["nugget"]


def _simple(matrix: Array, values: AnyArray, present: Array | bool) -> Conditioned:
    """The system for simple kriging, with a mean of zero, from the rows that are `present`."""
    rows = jnp.broadcast_to(present, len(matrix))
    values = jnp.where(rows, values.T, 0).T
    return condition(
        Dense(isolate_spare_rows(matrix, rows)), matrix[:, :0], values, padding=Padding(rows, rows[:0])
    ).for_many()


def _krige(system: Conditioned, cross: Array) -> tuple[Array, Array]:
    """The simple kriging mean and variance of a process of unit variance, from (N, c) cross covariances."""
    return system.predict(cross.T, jnp.ones_like(cross[0]), cross[:0].T)


@quickly_compiled
def anomalies(draw: Draw, images: Array, values: Array, present: Array, known: Array) -> tuple[Array, Array]:
    """The (t, c) means and variances of the anomalies at `images` in the D-plane. See `FactoredDraw.of`."""
    return FactoredDraw.of(draw, values, present, known).predict(distance(draw["xi"][:, None], images))


def _images(draw: Draw, knots: Array, points: Array) -> Array:
    return thin_plate.terms(points, knots, jnp) @ draw["coefficients"]


class TimeSlice(Conditional):
    """The (N,) anomalies at one time, in the form that the prediction engine conditions on each draw.

    Each prediction location is given as its spline terms, and the mean and variance of its kriged long-run mean.
    """

    values: AnyArray
    noise: float = 1.0  # 1 to include the nugget, or 0 to filter it out

    def factor(self, draw: Draw) -> FactoredDraw:
        return FactoredDraw.of(draw, self.values[:, None], ~jnp.isnan(self.values))

    def moments(self, node: FactoredDraw, terms: Array, mean: Array, variance: Array) -> Moments:  # type: ignore[override]
        images = (node.draw["coefficients"].T @ terms.T).T
        anomaly, spread = node.predict(distance(node.draw["xi"][:, None], images))
        spread = jnp.maximum(spread - (1 - self.noise) * node.draw["nugget"], 0)
        return Moments((anomaly + mean)[None], spread + variance, jnp.ones(1))


def variance(draws: Draw, knots: Array, level: float, points: Array) -> dict:
    """Summarise the posterior of the variance ν at points, which is a mixture of lognormals over the draws."""

    def one(draw: Draw) -> tuple[Array, Array]:
        return FactoredDraw.of(draw).log_variance(distance(draw["xi"][:, None], _images(draw, knots, points)))

    centres, widths = map_items(one, draws)
    logarithm = Mixture(1 / len(centres), centres, jnp.sqrt(widths)).summary(level)
    mean = jnp.exp(centres + widths / 2).mean(axis=0)
    square = jnp.exp(2 * centres + 2 * widths).mean(axis=0)
    ends = {name: jnp.exp(logarithm[name]) for name in ("lower", "upper")}
    columns = {"prediction": mean, "sd": jnp.sqrt(jnp.maximum(square - mean**2, 0)), **ends}
    return {name: x[:, None] for name, x in columns.items()}


def _summary(values: Array, level: float) -> dict:
    lower, upper = jnp.quantile(values, 0.5 + jnp.array([-0.5, 0.5]) * level, axis=0)
    return {"prediction": values.mean(axis=0), "sd": values.std(axis=0), "lower": lower, "upper": upper}


def position(draws: Draw, knots: Array, level: float, points: Array) -> dict:
    """Summarise the posterior of the points' images in the D-plane."""
    return _summary(_images(draws, knots, points), level)


def correlation_with(draws: Draw, knots: Array, centre: Array, level: float, points: Array) -> dict:
    """Summarise the posterior of the correlation between each of the points and the point `centre`."""

    def one(draw: Draw) -> Array:
        return correlation(distance(_images(draw, knots, points), _images(draw, knots, centre)), draw)[:, None]

    return _summary(jax.vmap(one)(draws), level)


@quickly_compiled
def mean_correlation(draws: Draw, knots: Array, points: Array) -> Array:
    """The correlation matrix of the points, averaged over the draws."""

    def add(total: Array, draw: Draw) -> tuple[Array, None]:
        images = _images(draw, knots, points)
        return total + correlation(distance(images[:, None], images), draw), None

    return jax.lax.scan(add, jnp.zeros((len(points),) * 2), draws)[0] / len(draws["xi"])
