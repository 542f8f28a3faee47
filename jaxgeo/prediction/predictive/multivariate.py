"""The predictive distributions of several responses, each of which may have a different family."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import PyTree

from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.prediction.predictive.distributions import Columns, Distributions
from jaxgeo.prediction.predictive.mixture import Query


def _joined(parts: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *own: np.concatenate(own, axis=1), *parts)


@dataclass(frozen=True, eq=False, kw_only=True)
class SideBySide(Distributions):
    """The distributions of several responses at the same locations, joined from `parts` of one response each."""

    parts: Sequence[Distributions]

    @classmethod
    def of(cls, parts: Sequence[Distributions]) -> "SideBySide":
        def ask(query: Query) -> PyTree:
            return _joined([own.ask(query) for own in parts])

        return cls(ask, parts=parts)

    def _with_scales(self, scales: Sequence[Scale]) -> list[tuple[Distributions, list[Scale]]]:
        return [(own, [scale]) for own, scale in zip(self.parts, scales, strict=True)]

    def shifted(self, offset: np.ndarray | None) -> "SideBySide":
        if offset is None:
            return self
        return self.of([own.shifted(offset[:, [index]]) for index, own in enumerate(self.parts)])

    def noisier(self, variances: np.ndarray) -> "SideBySide":
        return self.of([own.noisier(np.nan_to_num(variances[:, [index]])) for index, own in enumerate(self.parts)])

    def summary(self, level: float) -> Columns:
        return _joined([own.summary(level) for own in self.parts])

    def quantile(self, probabilities: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
        return _joined([own.quantile(probabilities, scale) for own, scale in self._with_scales(scales)])

    def cdf(self, z: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
        return _joined([own.cdf(z, scale) for own, scale in self._with_scales(scales)])

    def _judged_moments(self, scales: Sequence[Scale]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _joined([own._judged_moments(scale) for own, scale in self._with_scales(scales)])

    def scores(self, observed: np.ndarray, scales: Sequence[Scale]) -> Columns:
        """The scores of each response. A column such as `probability` is NaN for the families that lack it."""
        found = [own.scores(observed[:, [i]], scale) for i, (own, scale) in enumerate(self._with_scales(scales))]
        blank = dict.fromkeys((name for own in found for name in own), np.full((len(observed), 1), np.nan))
        return _joined([blank | own for own in found])
