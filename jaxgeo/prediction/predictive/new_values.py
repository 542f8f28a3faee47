"""The distribution of a new measurement under any likelihood, derived from that of its linear predictor η."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.special import logsumexp

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.compilation.parallel import apply_briefly, map_chunks, on_all_cores
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.linalg.gaussian import LOG_2PI
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.likelihoods import Likelihood
from jaxgeo.likelihoods.measurements import Measurements
from jaxgeo.prediction.crps import between_rungs, rising_scores
from jaxgeo.prediction.predictive import marginals
from jaxgeo.prediction.predictive.distributions import Columns, Distributions
from jaxgeo.prediction.predictive.marginals import (
    NODES,
    WEIGHTS,
    DrawnValues,
    LinkDistributions,
    Marginals,
    NormalMixtures,
)

_CHUNK = 1024  # the number of locations that are computed at a time
_MOST_KEPT = 4096  # the most locations whose distributions are cached


def _under_mixture(family: Likelihood, values: Array, sizes: Array, weights: Array, means: Array, sds: Array) -> Array:
    """The log densities of (c,) values, when η is a mixture with (c, k) normal components."""
    tilted = Measurements(family, values[:, None], sizes[:, None]).tilted(means, sds**2 + 1e-20)
    return jax.nn.logsumexp(tilted.log_probability, axis=1, b=weights)


class _OfScore(Likelihood):
    """A likelihood as a function of η's normal score, so that one quadrature serves a mixture of any size."""

    family: Likelihood
    etas: Array
    scores: Array

    def _kernel(self, values: Numeric, eta: Numeric, size: Numeric) -> Array:
        return self.family.log_density(
            values, jnp.interp(eta, self.scores, self.etas, "extrapolate", "extrapolate"), size
        )


def _under_outline(family: Likelihood, values: Array, sizes: Array, etas: Array, scores: Array) -> Array:
    """The log densities of (c,) values, when η is outlined by (c, q) values `etas` and their normal `scores`."""

    def one(value: Array, size: Array, etas: Array, scores: Array) -> Array:
        return (
            Measurements(_OfScore(family, etas, scores), value, size).tilted(0 * value, 1 + 0 * value).log_probability
        )

    return jax.vmap(one)(values, sizes, etas, scores)


_moments = quickly_compiled(lambda family, etas, sizes: family.moments(etas, sizes))


class MeasuredValues(Distributions, ABC):
    """The distributions of new measurements of one response.

    Unlike other `Distributions`, they can be evaluated at a different value or probability at each location.
    """

    @abstractmethod
    def below(self, values: np.ndarray) -> np.ndarray:
        """The probability of a value up to each of these (c,) finite values."""

    @abstractmethod
    def quantiles_of_each(self, probabilities: np.ndarray) -> np.ndarray:
        """The quantiles at (c, q) probabilities, which may differ from location to location."""

    @abstractmethod
    def log_probabilities(self, observed: np.ndarray) -> np.ndarray:
        """The log probabilities of (c,) values, or their log densities."""

    @property
    def has_zeros(self) -> bool:
        """Whether zero has a probability, and not a density."""
        return False

    def log_scores(self, observed: np.ndarray, scale: Scale) -> np.ndarray:
        """The (c, 1) negative log probabilities. A density is that of the variable on this scale."""
        levels = self.log_probabilities(observed)
        if scale.steps:
            step = 1e-6 * (np.abs(observed) + np.ptp(observed) / 100) + 1e-100
            slopes = np.abs(scale.back(observed + step) - scale.back(observed - step)) / (2 * step)
            levels = levels - np.log(np.where(self.has_zeros & (observed == 0), 1, slopes))
        return self.settled(-levels[:, None], np.asarray)


class NormalValues(MeasuredValues):
    """The distributions of new values of a normal response, which include its nugget already."""

    @cached_property
    def _mixtures(self) -> NormalMixtures:
        weights, means, sds = (x[:, 0] for x in self.components())
        used = weights.any(axis=0)
        return NormalMixtures(weights[:, used], means[:, used], sds[:, used])

    def below(self, values: np.ndarray) -> np.ndarray:
        return self._mixtures.cdf(values)

    def quantiles_of_each(self, probabilities: np.ndarray) -> np.ndarray:
        return np.column_stack([self._mixtures.quantile(own, own, own) for own in probabilities.T])

    def log_probabilities(self, observed: np.ndarray) -> np.ndarray:
        own = self._mixtures
        levels = -(((observed[:, None] - own.means) / own.sds) ** 2 + LOG_2PI) / 2 - np.log(own.sds)
        return logsumexp(levels, axis=1, b=own.weights)

    def scores(self, observed: np.ndarray, scales: Sequence[Scale]) -> Columns:
        return super().scores(observed, scales) | {"log_score": self.log_scores(observed[:, 0], scales[0])}


@dataclass(frozen=True, eq=False, kw_only=True)
class NewValues(MeasuredValues):
    """The distributions of new values under a likelihood, where `ask` evaluates the mixtures of η.

    Attributes:
        families: the likelihood at equally likely values of its parameters, which are taken as independent of η.
        link: the link function, from the mean, rate or probability to η.
        sizes: the (c,) trials or exposures.
        present: in a delta model, the (c,) chance that a value comes from the families, and is not zero.
    """

    families: list
    link: Scale
    sizes: np.ndarray
    present: np.ndarray | None = None
    _kept: dict = field(default_factory=dict, init=False)  # the cached distributions of the first chunks

    @cached_property
    def _of_eta(self) -> Distributions:
        return Distributions(self.ask)

    @cached_property
    def _present(self) -> np.ndarray:
        return np.ones(len(self.sizes)) if self.present is None else self.present

    @property
    def has_zeros(self) -> bool:
        return self.present is not None or getattr(self.families[0], "_has_zeros", False)

    @cached_property
    def _rates(self) -> list[np.ndarray]:
        """The (c,) mean and sd of the inverse link of η, and whether they are unstable."""
        return [x[:, 0] for x in self._of_eta._judged_moments([self.link])]

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The (c,) mean and sd, which are NaN or infinite where there are none."""
        if self.families[0]._is_count:
            parts = [own._mixed_moments(*self._rates[:2], self.sizes) for own in self.families]
            return parts[0][0], np.sqrt(np.mean([variance for _, variance in parts], axis=0))
        etas = self._outline(slice(None)).at(NODES)
        means, variances = np.swapaxes([_moments(own, etas, self.sizes[:, None]) for own in self.families], 0, 1)
        if np.isnan(variances).any() and not self.families[0]._is_builtin:  # the user's distribution gives no moments
            return tuple(self._by_chunk(DrawnValues.moments)[:, 0].T)
        mean = means.mean(axis=0) @ WEIGHTS
        with np.errstate(all="ignore"):
            variance = (variances + (means - mean[:, None]) ** 2).mean(axis=0) @ WEIGHTS
        if self.families[0]._is_builtin:
            mean = self.sizes * self._rates[0]
        return self._present * mean, np.sqrt(self._present * (variance + (1 - self._present) * mean**2))

    @cached_property
    def _rungs(self) -> np.ndarray:
        """The (c, 2, q) values of η near the normal scores `RUNGS`, and the probabilities below them."""
        return self._of_eta._ladder()[:, 0]

    def _outline(self, rows: slice) -> LinkDistributions:
        """The distributions of η at some rows, interpolated finely between the `_rungs`."""
        etas, below = self._rungs[rows].swapaxes(0, 1)
        scores = between_rungs(rising_scores(below))
        return LinkDistributions(
            self.families, self.sizes[rows, None], between_rungs(etas), scores, self._present[rows]
        )

    def _marginals(self, rows: slice) -> Marginals:
        """The distributions of new values at some rows, in the class that suits the likelihood."""
        outline = self._outline(rows)
        family = self.families[0]
        if family._is_count:
            return marginals.CountValues.of(outline)
        if not family._is_builtin:
            return DrawnValues.of(outline)
        if family._is_discrete:
            return marginals.DiscreteValues(outline.coarser())
        return marginals.ContinuousValues(outline.coarser(), self.link)

    def _by_chunk(self, answer: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        """Compute `answer(marginals, *arrays)` for one chunk of locations at a time, as a (c, 1, ...) array."""
        size = _CHUNK if self.families[0]._is_builtin else marginals.DRAWN_CHUNK

        def chunk(start: int) -> np.ndarray:
            rows = slice(start, start + size)
            values = self._kept.get(start) or self._marginals(rows)
            if start < _MOST_KEPT:
                self._kept[start] = values
            return answer(values, *(x[rows] for x in arrays))

        parts = on_all_cores(chunk, range(0, len(self._rungs), size))
        return self.settled(np.concatenate(list(parts))[:, None], np.asarray)

    def _judged_moments(self, scales: Sequence[Scale]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the sd, and whether they are unstable.

        They always count as unstable if the response has a non-linear transformation, since there may then be no mean.
        The exponential of a t variable has none.
        """
        mean, sd = self._moments
        scale = scales[0]
        doubtful = (self._rates[2] > 0) | ~np.isfinite(mean + sd) | bool(scale.curves)
        if not scale.curves:
            mean = scale.back(mean)
            sd = sd * abs(scale.slope)
        mean, sd, unstable = (self.settled(x[:, None], np.asarray) for x in (mean, sd, doubtful))
        return mean, sd, unstable > 0

    def quantiles_of_each(self, probabilities: np.ndarray) -> np.ndarray:
        def answer(values: Marginals, wanted: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
            return np.column_stack([values.quantile(own, mean, sd) for own in wanted.T])

        return self._by_chunk(answer, probabilities, *self._moments)[:, 0]

    def _quantile(self, probabilities: np.ndarray) -> np.ndarray:
        return self.quantiles_of_each(np.broadcast_to(probabilities, (len(self.sizes), len(probabilities))))[:, None]

    def below(self, values: np.ndarray) -> np.ndarray:
        return self._by_chunk(lambda own, values: own.cdf(values), values)[:, 0]

    def _below(self, z: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
        def answer(values: Marginals, sizes: np.ndarray) -> np.ndarray:
            return np.column_stack([values.cdf(np.full(len(sizes), own)) for own in limits])

        limits = scales[0].forward(z).clip(-1e99, 1e99)
        return self._by_chunk(answer, self.sizes)

    def summary(self, level: float) -> Columns:
        return self.original(level, [Scale("")])

    def log_probabilities(self, observed: np.ndarray) -> np.ndarray:
        is_absent = (observed == 0) & (self.present is not None)
        if self.families[0]._is_count:
            weights, *normals = (x[:, 0] for x in self.components())
            used = weights.any(axis=0)
            size = int(np.clip(2**15 // weights.shape[1], 8, 1024))
            function = _under_mixture
            parts = (weights, *(np.where(used, x, x[:, used][:, :1]) for x in normals))
        else:
            outline = self._outline(slice(None))
            function, parts, size = _under_outline, (outline.etas, outline.scores), 256  # type: ignore[assignment]
        rows = np.where(is_absent, 1, observed), self.sizes, *parts
        levels = [map_chunks(Partial(function, own), rows, size, run=apply_briefly) for own in self.families]
        level = logsumexp(levels, axis=0) - np.log(len(levels))
        with np.errstate(divide="ignore"):
            return np.where(is_absent, np.log1p(-self._present), np.log(self._present) + level)

    def scores(self, observed: np.ndarray, scales: Sequence[Scale]) -> Columns:
        """The scores of (c, 1) observations, with any predicted probability or rate.

        `pit` is drawn between the probabilities below a value and up to it, and so is uniform under the true model.
        """

        def answer(values: Marginals, seen: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
            just_below = np.where(seen == 0, -1e-100, np.nextafter(seen, -np.inf))
            return np.column_stack([values.crps(seen, mean, sd, scales[0]), values.cdf(just_below), values.cdf(seen)])

        crps, below, up_to = np.moveaxis(self._by_chunk(answer, observed[:, 0], *self._moments), -1, 0)
        pit = below + np.random.default_rng(0).uniform(size=below.shape) * (up_to - below)
        columns = {"crps": crps, "pit": pit if scales[0].rises else 1 - pit}
        columns["log_score"] = self.log_scores(observed[:, 0], scales[0])
        further = {}
        if self.families[0].takes == "trials":
            further = {"probability": self._rates[0], "trials": self.sizes}
        elif self.families[0].takes:
            further = {"rate": self._rates[0]}
        return columns | {name: self.settled(x[:, None], np.asarray) for name, x in further.items()}
