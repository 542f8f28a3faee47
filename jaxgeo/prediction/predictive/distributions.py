"""The predictive distributions at a set of locations, with their summaries, quantiles, probabilities and scores.

The mixtures at all the locations of a map may be too large to store. So `Distributions` holds only a function `ask`,
which takes a "query" (a function of a `Mixture`, such as its quantiles) and evaluates it at every location.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree
from scipy.special import ndtr, ndtri

from jaxgeo.core.messages import warn
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.prediction.crps import RUNGS, ladder_scores, normal_crps
from jaxgeo.prediction.predictive.engine import ask_of
from jaxgeo.prediction.predictive.mixture import Mixture, Query, at_each
from jaxgeo.prediction.predictive.original_moments import OriginalMoments

ONE_SD = 0.682689492  # the probability within one standard deviation of a normal mean
Columns = dict[str, np.ndarray]  # the variables of a result by name, usually as (c, m) arrays
# A function that gives a query's results as (c, m, ...) arrays. If the model has an offset, it also takes `offset=`.
Ask = Callable[..., PyTree]


def stacked(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Stack a (c, ...) array for each response into one (c, m, ...) array."""
    return np.stack(parts, axis=1)


def report_unstable(where: str) -> None:
    warn(
        f"The mean is unstable {where}, because a few draws from the tail decide it. There the prediction is the "
        "median, and sd is half the width of the central 68 %. The interval, quantiles and probabilities are still "
        "valid. For a mean, give the variance a narrower prior, or use kriging. A likelihood with very heavy tails "
        "has no mean at all."
    )


def _components(mixture: Mixture) -> list[jax.Array]:
    return jax.numpy.broadcast_arrays(mixture.weights, mixture.location, mixture.scale)


@dataclass(frozen=True, eq=False)
class Distributions:
    """The predictive distributions of m responses at c locations, as mixtures of normals.

    Methods that take `scales`, one for each response, transform their results back from the model's scale.

    Attributes:
        ask: the function that evaluates a query at every location.
        data: (c, m) values that are known exactly, and NaN elsewhere.
        lost: a mask of the (c,) locations, or (c, m) values, that cannot be predicted. Their results are NaN.
    """

    ask: Ask
    data: np.ndarray | None = None
    lost: np.ndarray | None = None
    has_mean: ClassVar[bool] = True  # whether `mean_on` gives the mean of the whole distribution

    def settled(self, values: np.ndarray, at_data: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Overwrite results with `at_data(data)` where the value is known exactly, and with NaN where it is lost."""
        if self.data is not None and not np.isnan(self.data).all():
            data = self.data.reshape(self.data.shape + (1,) * (values.ndim - 2))
            values = np.where(np.isnan(data), values, at_data(data))
        if self.lost is not None and self.lost.any():
            values = np.where(
                self.lost.reshape(self.lost.shape + (1,) * (values.ndim - self.lost.ndim)), np.nan, values
            )
        return values

    def shifted(self, offset: np.ndarray | None) -> "Distributions":
        """The same distributions with a (c, m) offset added on the model's scale."""
        if offset is None:
            return self
        return replace(
            self, ask=partial(self.ask, offset=offset), data=None if self.data is None else self.data + offset
        )

    def _each(self, scales: Sequence[Scale], query: Callable[[Scale], Query]) -> np.ndarray:
        """Evaluate a query that depends on the response's scale, once for each distinct transformation."""
        distinct = {scale.steps: scale for scale in scales}
        answers = {steps: self.ask(query(scale)) for steps, scale in distinct.items()}
        return stacked([answers[scale.steps][:, index] for index, scale in enumerate(scales)])

    def _plain(self, level: float) -> Columns:
        """The `summary` of the mixtures alone, before known and lost values are put in."""
        return self.ask(Partial(Mixture.summary, level=float(level)))

    def summary(self, level: float) -> Columns:
        """The (c, m) mean, sd and ends of the central interval, on the model's scale."""
        columns = self._plain(level).items()
        return {name: self.settled(x, np.zeros_like if name == "sd" else np.asarray) for name, x in columns}

    def _quantile(self, probabilities: np.ndarray) -> np.ndarray:
        """The (c, m, q) quantiles of the mixtures alone, on the model's scale."""
        return self.ask(Partial(Mixture.quantile, probabilities=probabilities))

    def quantile(self, probabilities: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
        """The (c, m, q) quantiles at q probabilities."""
        sides = {own.rises for own in scales}
        found = {rises: self._quantile(probabilities if rises else 1 - probabilities) for rises in sides}
        values = self.settled(stacked([found[own.rises][:, index] for index, own in enumerate(scales)]), np.asarray)
        return stacked([own.back(values[:, index]) for index, own in enumerate(scales)])

    def _below(self, z: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
        """Transform each z to the model's scale, and give the probability of a value up to it on that scale."""
        return self._each(scales, lambda own: Partial(at_each, Partial(Mixture.cdf), own.forward(z).clip(-1e99, 1e99)))

    def cdf(self, z: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
        """The (c, m, q) probabilities of a value up to each of q thresholds."""
        limits = np.array([own.forward(z) for own in scales])
        signs = np.array([[2 * own.rises - 1] for own in scales])
        below = self._below(z, scales)
        below = np.where(signs > 0, below, 1 - below)
        # Probability beyond the transformation's range is put at the end of its domain, so none lies past that end.
        low, high = np.array([own.ends for own in scales]).T[..., None]
        below = np.where(z < low, 0, np.where(z >= high, 1, below))
        return self.settled(below, lambda data: signs * (limits - data) >= -1e-14 * np.abs(data))

    def _judged_moments(self, scales: Sequence[Scale]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the sd, and whether they are unstable: decided by a few draws of the variance."""
        if not any(own.curves for own in scales):
            plain = self.summary(0.5)
            slopes = [abs(own.slope) for own in scales]
            mean = stacked([own.back(x) for own, x in zip(scales, plain["prediction"].T, strict=True)])
            return mean, plain["sd"] * slopes, np.zeros(mean.shape, bool)
        moments = self._each(scales, lambda own: OriginalMoments(Scale("", own.steps)))
        mean, sd, unstable = np.moveaxis(moments, -1, 0)
        known = self.settled(mean, lambda data: stacked([own.back(x) for own, x in zip(scales, data.T, strict=True)]))
        return known, self.settled(sd, np.zeros_like), self.settled(unstable, np.zeros_like) > 0

    def moments(self, scales: Sequence[Scale]) -> tuple[np.ndarray, np.ndarray]:
        """The (c, m) mean and sd."""
        return self._judged_moments(scales)[:2]

    def mean_on(self, scales: Sequence[Scale]) -> tuple[np.ndarray, np.ndarray]:
        """The (c, m) mean, and whether it is unstable."""
        mean, _, unstable = self._judged_moments(scales)
        return mean, unstable

    def original(self, level: float, scales: Sequence[Scale]) -> Columns:
        """The `summary` after transforming back, with the median too.

        An unstable mean is replaced by the median, and its sd by half the width of the central 68 %.
        """
        lower, median, upper = np.moveaxis(self.quantile(0.5 + np.array([-0.5, 0, 0.5]) * level, scales), -1, 0)
        mean, sd, unstable = self._judged_moments(scales)
        if unstable.any():
            report_unstable(f"at {unstable.any(axis=1).sum():,} of {len(unstable):,} places")
            below, above = np.moveaxis(self.quantile(0.5 + np.array([-0.5, 0.5]) * ONE_SD, scales), -1, 0)
            mean = np.where(unstable, median, mean)
            sd = np.where(unstable, (above - below) / 2, sd)
        if count := np.isinf(mean).any(axis=1).sum():
            warn(
                f"The mean is infinite at {count:,} places, where the model gives some probability to values that "
                "the transform cannot reach. Use the median there, or another transform such as a logarithm."
            )
        return {"prediction": mean, "median": median, "sd": sd, "lower": lower, "upper": upper}

    def components(self) -> list[np.ndarray]:
        """The (c, m, k) weights, means and sds of the k components."""
        return self.ask(Partial(_components))

    def noisier(self, variances: np.ndarray) -> "Distributions":
        """The distributions after adding independent normal errors with these (c, m) variances."""
        weights, means, sds = (np.moveaxis(x, -1, 0) for x in self.components())
        used = weights.any(axis=(1, 2))
        return mixtures(weights[used], means[used], sds[used] ** 2 + variances, self.lost)

    def _ladder(self) -> np.ndarray:
        """The (c, m, 2, q) values that lie near the normal scores `RUNGS`, and the probabilities below them."""
        return self.ask(Partial(Mixture.ladder, scores=RUNGS))

    def scores(self, observed: np.ndarray, scales: Sequence[Scale]) -> Columns:
        """The `crps` of (c, m) observations, given on the model's scale, and the probability `pit` below each."""
        ladder = self._ladder()
        parts = [ladder_scores(ladder[:, i, 0], ladder[:, i, 1], observed[:, i], own) for i, own in enumerate(scales)]
        crps, pit = (self.settled(stacked(own), np.zeros_like) for own in zip(*parts, strict=True))
        return {"crps": crps, "pit": pit}


@dataclass(frozen=True, eq=False)
class Normals(Distributions):
    """One normal distribution at each location, for which the usual answers need no compiled code."""

    mean: np.ndarray = None  # type: ignore[assignment]
    sd: np.ndarray = None  # type: ignore[assignment]

    @classmethod
    def of(cls, mean: np.ndarray, variance: np.ndarray, data: np.ndarray | None = None) -> "Normals":
        """Build the distributions from (c, m) means and variances. A mean is NaN if the value cannot be predicted."""
        lost = np.isnan(mean)
        mean = np.where(lost, 0, mean)
        sd = np.sqrt(np.where(lost, 1, variance))

        def ask(query: Query) -> PyTree:
            answers = ask_of(query, Partial(Mixture, 1.0), (mean.reshape(-1, 1), sd.reshape(-1, 1)))
            return jax.tree.map(lambda x: x.reshape(*mean.shape, *x.shape[1:]), answers)

        return cls(ask, data, lost, mean, sd)

    def shifted(self, offset: np.ndarray | None) -> Distributions:
        if offset is None:
            return self
        data = None if self.data is None else self.data + offset
        return Normals.of(np.where(self.lost, np.nan, self.mean + offset), self.sd**2, data)  # type: ignore[arg-type]

    def noisier(self, variances: np.ndarray) -> Distributions:
        return Normals.of(np.where(self.lost, np.nan, self.mean), self.sd**2 + variances)  # type: ignore[arg-type]

    def _plain(self, level: float) -> Columns:
        summary = Mixture(1.0, self.mean.reshape(1, -1), self.sd.reshape(1, -1)).summary(float(level))
        return {name: np.asarray(values).reshape(self.mean.shape) for name, values in summary.items()}

    def _quantile(self, probabilities: np.ndarray) -> np.ndarray:
        return self.mean[..., None] + self.sd[..., None] * ndtri(probabilities)

    def _ladder(self) -> np.ndarray:
        return np.stack(np.broadcast_arrays(self._quantile(ndtr(RUNGS)), ndtr(RUNGS)), axis=2)

    def scores(self, observed: np.ndarray, scales: Sequence[Scale]) -> Columns:
        if any(own.steps for own in scales):
            return super().scores(observed, scales)
        errors = observed - self.mean
        columns = {"crps": normal_crps(errors, self.sd), "pit": ndtr(errors / np.maximum(self.sd, 1e-150))}
        return {name: self.settled(values, np.zeros_like) for name, values in columns.items()}


def mixtures(
    weights: np.ndarray, means: np.ndarray, variances: np.ndarray, lost: np.ndarray | None = None
) -> Distributions:
    """Build mixtures of normals from weights, means and variances that broadcast to (components, c, m)."""
    weights, means, sds = np.broadcast_arrays(weights, means, np.sqrt(variances))
    shares, centres, spreads = (x.reshape(len(x), -1).T for x in (weights, means, sds))

    def ask(query: Query, offset: np.ndarray | None = None) -> PyTree:
        parts = shares, centres if offset is None else centres + offset.reshape(-1, 1), spreads
        return jax.tree.map(lambda x: x.reshape(*means.shape[1:], *x.shape[1:]), ask_of(query, Partial(Mixture), parts))

    return Distributions(ask, lost=lost)
