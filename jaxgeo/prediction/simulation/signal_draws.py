"""Joint draws of the signal, and their transformation to another scale with allowance for the nugget.

Over an area the nugget averages away, but only after the transformation is undone. What is left of a lognormal value is
exp(signal + nugget / 2), which is more than exp(signal).
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr

from jaxgeo.core.compilation.programs import unoptimised
from jaxgeo.core.declarations import own_code
from jaxgeo.core.neighbours.search import AUTOMATIC_NEIGHBOURS
from jaxgeo.core.parameters import Parameters
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.place_dependent import varies_with_location
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.prediction.predictive.original_moments import NEGLIGIBLE

_SCORES, _WEIGHTS = hermegauss(16)
_WEIGHTS /= _WEIGHTS.sum()
_TABULATED = 128  # the number of values of the signal at which the mean over the nugget is tabulated


class SimulationOptions(NamedTuple):
    """The options of a simulation, as `simulate` describes them. The defaults are those that `aggregate` uses."""

    random: np.random.Generator
    seed: int = 0
    target: str | None = "signal"
    conditional: bool = True
    neighbors: int | str | None = AUTOMATIC_NEIGHBOURS
    progress: bool = False


@unoptimised
def _nuggets(covariance: Covariance, points: Array) -> Array:
    matrices = covariance.discrete(points[:, :, None], points[:, None], 1.0)
    return jnp.broadcast_to(matrices, (*points.shape[:2], points.shape[1]))


def nuggets_at(covariance: Covariance, points: np.ndarray) -> np.ndarray:
    """The (c, m, m) covariances of the nuggets at (c, m, d) points; or (1, m, m) if all locations have the same."""
    may_vary = varies_with_location(covariance) or own_code(covariance)
    found = np.asarray(_nuggets(covariance, points if may_vary else points[:1]))
    return found if np.ptp(found, axis=0).any() else found[:1]


class Warp(Protocol):
    """An increasing transformation that belongs to a draw of the parameters, as Box and Cox's does in BTG."""

    def forward(self, z: np.ndarray) -> np.ndarray: ...

    def back(self, values: np.ndarray) -> np.ndarray: ...


class Signals(NamedTuple):
    """A batch of joint draws of the signal, with what is needed to turn them into measurements."""

    values: np.ndarray  # (draws, c, m), on the scale on which the field is Gaussian
    nugget: np.ndarray | None = None  # (draws or 1, c or 1, m, m): the nugget's covariance on that scale
    warp: Warp | None = None  # the transformation from the model's scale to that scale
    parameters: Parameters | None = None  # (draws,) values of the likelihood's parameters

    def checked(self) -> "Signals":
        """Return the same draws, or raise an error if any is NaN."""
        if np.isnan(self.values.sum()):
            raise ValueError(
                "The covariance is too near singular to simulate at these places: some are too close for so smooth a "
                "correlation. Add a small Nugget, or use a rougher correlation, fewer neighbors or a coarser grid."
            )
        return self

    def at(self, places: np.ndarray) -> "Signals":
        """The draws at the locations with these numbers, which may repeat."""
        nugget = self.nugget if self.nugget is None or self.nugget.shape[1] == 1 else self.nugget[:, places]
        return self._replace(values=self.values.take(places, axis=1), nugget=nugget)

    def without_nugget(self) -> "Signals":
        return self._replace(nugget=None)

    def measured(self, random: np.random.Generator) -> "Signals":
        """The draws with a random nugget added at each location."""
        if self.nugget is None:
            return self
        variances, vectors = np.linalg.eigh(self.nugget)
        normals = np.sqrt(variances.clip(min=0)) * random.standard_normal(self.values.shape)
        return self._replace(values=self.values + (vectors * normals[..., None, :]).sum(axis=-1), nugget=None)

    def _back(self, values: np.ndarray, scale: Scale) -> np.ndarray:
        return scale.back(values if self.warp is None else self.warp.back(values))

    def _mean(self, values: np.ndarray, noise: np.ndarray, scale: Scale) -> np.ndarray:
        """The back-transformed values, averaged over a nugget whose sd is `noise`.

        A logarithm has a closed form. Otherwise Gauss–Hermite quadrature is used, if possible on a table of values
        between which the draws are interpolated.
        """
        if not noise.any() or (self.warp is None and not scale.curves):
            return self._back(values, scale)
        if self.warp is None and scale.curves == ["log"]:
            outer = Scale("", scale.steps[[step.kind for step in scale.steps].index("log") + 1 :])
            return scale.back(values + outer.slope * noise**2 / 2)

        def averaged(centres: np.ndarray) -> np.ndarray:
            nodes = self._back(centres[..., None] + noise[..., None] * _SCORES, scale)
            return np.where(np.isinf(nodes) & (_WEIGHTS < NEGLIGIBLE), 0, nodes) @ _WEIGHTS

        if noise.shape[1] > 1:  # one table cannot serve locations with different nuggets
            return averaged(values)
        low = values.min()
        step = max(np.ptp(values), 1e-6 * noise.max()) / (_TABULATED - 1)
        table = averaged(low + step * np.arange(_TABULATED))
        positions = ((values - low) / step).clip(1e-9, _TABULATED - 1 - 1e-9)
        before = positions.astype(np.intp)
        share = (positions - before).clip(min=1e-12)
        before += _TABULATED * np.arange(len(table))[:, None]
        return (1 - share) * table.take(before) + share * table.take(before + 1)

    def _share_above(self, values: np.ndarray, noise: np.ndarray, scale: Scale, threshold: float) -> np.ndarray:
        """The probability that each back-transformed value passes the threshold, given a nugget whose sd is `noise`."""
        low, high = scale.ends
        if not noise.any() or not low <= threshold < high:
            return 1.0 * (self._back(values, scale) > threshold)
        limit = scale.forward(np.array([threshold]))
        limit = limit if self.warp is None else self.warp.forward(limit)
        return ndtr((values - limit) / np.maximum(noise, 1e-150) * (1 if scale.rises else -1))

    def on(self, scales: Sequence[Scale], threshold: float | None = None) -> np.ndarray:
        """The (draws, c, m) values on these scales, or whether they pass a `threshold`, averaged over the nugget."""
        sds = np.zeros((1, 1, len(scales))) if self.nugget is None else np.sqrt(np.diagonal(self.nugget, 0, 2, 3))
        parts = [(self.values[..., index], sds[..., index], scale) for index, scale in enumerate(scales)]
        found = [self._mean(*part) if threshold is None else self._share_above(*part, threshold) for part in parts]
        return np.stack(found, axis=-1) if len(found) > 1 else found[0][..., None]
