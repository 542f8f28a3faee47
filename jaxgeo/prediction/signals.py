"""Joint draws of the signal, and what the nugget makes of them on another scale.

Over an area the nugget averages away, but only after the transform is undone. What is left of a lognormal value is
exp(signal + nugget / 2), which is more than exp(signal).
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr

from jaxgeo.data.scales import Scale
from jaxgeo.prediction.rescaling import NEGLIGIBLE

_SCORES, _WEIGHTS = hermegauss(16)
_WEIGHTS /= _WEIGHTS.sum()
_TABULATED = 128  # values of the signal at which the mean over the nugget is computed


def undone(values: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
    """(..., m) values, taken from the model's scale to these. They are changed in place."""
    for index, scale in enumerate(scales):
        if scale.steps:
            values[..., index] = scale.back(values[..., index])
    return values


class Warp(Protocol):
    """An increasing transform that belongs to a draw, as Box and Cox's does in BTG."""

    def forward(self, z: np.ndarray) -> np.ndarray: ...

    def back(self, values: np.ndarray) -> np.ndarray: ...


class Signals(NamedTuple):
    values: np.ndarray  # (draws, c, m), on the scale on which the field is Gaussian
    noise: np.ndarray  # (draws or 1, m): the nugget's standard deviation on that scale
    warp: Warp | None = None  # between that scale and the model's

    def checked(self) -> "Signals":
        if np.isnan(self.values.sum()):
            raise ValueError("The covariance is too near singular to simulate. Use a rougher one, or a nugget.")
        return self

    def without_nugget(self) -> "Signals":
        return self._replace(noise=0 * self.noise)

    def measured(self, random: np.random.Generator) -> "Signals":
        """With a nugget drawn at each place, for each response by itself."""
        errors = self.noise[:, None] * random.standard_normal(self.values.shape)
        return self._replace(values=self.values + errors).without_nugget()

    def _back(self, values: np.ndarray, scale: Scale) -> np.ndarray:
        return scale.back(values if self.warp is None else self.warp.back(values))

    def _mean(self, values: np.ndarray, noise: np.ndarray, scale: Scale) -> np.ndarray:
        """In closed form for a logarithm; else by Gauss–Hermite quadrature at values between which the draws lie."""
        if not noise.any() or (self.warp is None and not scale.curves):
            return self._back(values, scale)
        if self.warp is None and scale.curves == ["log"]:
            outer = Scale("", scale.steps[[step.kind for step in scale.steps].index("log") + 1 :])
            return scale.back(values + np.diff(outer.back(np.arange(2.0))) * noise**2 / 2)
        low, step = values.min(), max(np.ptp(values), 1e-6 * noise.max()) / (_TABULATED - 1)
        nodes = self._back((low + step * np.arange(_TABULATED))[:, None] + noise[..., None] * _SCORES, scale)
        table = np.where(np.isinf(nodes) & (_WEIGHTS < NEGLIGIBLE), 0, nodes) @ _WEIGHTS
        positions = ((values - low) / step).clip(1e-9, _TABULATED - 1 - 1e-9)
        before = positions.astype(np.intp)
        share = (positions - before).clip(min=1e-12)
        before += _TABULATED * np.arange(len(table))[:, None]
        return (1 - share) * table.take(before) + share * table.take(before + 1)

    def _share_above(self, values: np.ndarray, noise: np.ndarray, scale: Scale, threshold: float) -> np.ndarray:
        low, high = scale.ends
        if not noise.any() or not low <= threshold < high:
            return 1.0 * (self._back(values, scale) > threshold)
        limit = scale.forward(np.array([threshold]))
        limit = limit if self.warp is None else self.warp.forward(limit)
        return ndtr((values - limit) / np.maximum(noise, 1e-150) * (1 if scale.rises else -1))

    def on(self, scales: Sequence[Scale], threshold: float | None = None) -> np.ndarray:
        """The (draws, c, m) values on these scales, or whether they pass a `threshold`, averaged over the nugget."""
        parts = [(self.values[..., index], self.noise[:, [index]], scale) for index, scale in enumerate(scales)]
        found = [self._mean(*part) if threshold is None else self._share_above(*part, threshold) for part in parts]
        return np.stack(found, axis=-1)
