"""BTG's predictive distributions, which may have no mean or variance, and so are summarised by quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jax.tree_util import Partial
from scipy.special import ndtr, ndtri

from jaxgeo.core.messages import warn
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.prediction.crps import interpolate_rows, ladder_scores
from jaxgeo.prediction.predictive.distributions import ONE_SD, Columns, Distributions
from jaxgeo.prediction.predictive.mixture import Mixture

# The normal scores of the quantiles averaged for a mean. The outermost, at 0.1 and 99.9 %, stand for all beyond them.
_SCORES = np.linspace(-3.1, 3.1, 41)
_WEIGHTS = np.diff(ndtr((_SCORES[1:] + _SCORES[:-1]) / 2), prepend=0, append=1)
_TAILS = np.abs(_SCORES) > ndtri(0.99)


@dataclass(frozen=True, eq=False)
class BTGDistributions(Distributions):
    """BTG's predictive distributions at c locations, each a mixture of back-transformed t distributions.

    Attributes:
        interval: "equal_tailed", or "symmetric" about the median.
        ends: the limits to which medians and intervals are cut.
        far: the limits to which distributions are cut for scores and means, since some probability can lie at infinity.
        ranged: whether the `ends` are the user's `z_range`. A symmetric interval then stays symmetric when it is cut.
    """

    interval: str = "equal_tailed"
    ends: tuple[float, float] = (-np.inf, np.inf)
    far: tuple[float, float] = (-np.inf, np.inf)
    ranged: bool = False
    has_mean = False

    def _cut(self, level: float) -> np.ndarray:
        """The lower end, the median and the upper end as a (3, c, 1) array, cut to the `ends`."""
        found = self.settled(self.ask(Partial(getattr(Mixture, self.interval), level=level)), np.asarray)
        ends = np.clip(np.moveaxis(found, -1, 0), *self.ends)
        if self.interval == "equal_tailed" or not self.ranged:
            return ends
        return ends[1] + np.array([-1, 0, 1])[:, None, None] * np.minimum(ends[1] - ends[0], ends[2] - ends[1])

    def _on(self, scale: Scale, level: float) -> np.ndarray:
        """The result of `_cut` in increasing order, after undoing any transformation of the response in the formula."""
        return scale.back(self._cut(level))[:: 1 if scale.rises else -1]

    def _columns(self, level: float, scale: Scale) -> Columns:
        """The columns of a prediction: the median, the interval, and a quarter of the 95 % interval's width."""
        lower, median, upper = usual = self._on(scale, level)
        usual = usual if level == 0.95 else self._on(scale, 0.95)
        with np.errstate(invalid="ignore"):
            quarter = np.where(np.isinf(usual).any(axis=0), np.inf, (usual[2] - usual[0]) / 4)
        if count := (np.isinf(quarter) | np.isinf(lower) | np.isinf(upper)).sum():
            warn(
                f"The interval is infinite at {count:,} places, where too much probability lies beyond the transform's "
                "range. Give z_range, or a lambda_range that begins at 0."
            )
        return {"prediction": median, "uncertainty": quarter, "lower": lower, "upper": upper}

    def summary(self, level: float) -> Columns:
        return self._columns(level, Scale(""))

    def original(self, level: float, scales: Sequence[Scale]) -> Columns:
        """The summary on the response's original scale. Its `sd` is half the width of the central 68 % interval."""
        columns = self._columns(level, scales[0])
        below, _, above = self._on(scales[0], ONE_SD)
        with np.errstate(invalid="ignore"):
            return columns | {
                "median": columns["prediction"],
                "sd": np.where(np.isinf(above), np.inf, above - below) / 2,
            }

    def mean_on(self, scales: Sequence[Scale]) -> tuple[np.ndarray, np.ndarray]:
        """The mean with each tail clipped at its 0.1 % quantile, and whether it is unstable.

        It is unstable if the outer 1 % on each side give more than half of the mean absolute deviation from the median.
        """
        values, below = np.nan_to_num(self._ladder()[:, 0]).swapaxes(0, 1)
        positive = (values > 0).all(axis=1, keepdims=True)  # Skewed quantiles interpolate better in logarithms.
        with np.errstate(all="ignore"):
            wanted = np.broadcast_to(_SCORES, (len(values), len(_SCORES)))
            known = ndtri(below.clip(1e-12, 1 - 1e-12))
            quantiles = interpolate_rows(wanted, known, np.where(positive, np.log(values), values))
            quantiles = scales[0].back(np.where(positive, np.exp(quantiles), quantiles).clip(*self.far))
            deviations = _WEIGHTS * np.abs(quantiles - quantiles[:, [len(_SCORES) // 2]])
            stable = deviations[:, _TAILS].sum(axis=1) <= deviations[:, ~_TAILS].sum(axis=1)
        mean = quantiles @ _WEIGHTS
        return mean[:, None], ~(stable & np.isfinite(mean))[:, None]

    def scores(self, observed: np.ndarray, scales: Sequence[Scale]) -> Columns:
        values, below = np.nan_to_num(self._ladder()[:, 0]).swapaxes(0, 1)
        crps, pit = ladder_scores(values, below, observed[:, 0], scales[0], self.far)
        return {"crps": self.settled(crps[:, None], np.zeros_like), "pit": self.settled(pit[:, None], np.zeros_like)}
