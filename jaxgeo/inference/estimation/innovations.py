"""The innovations of Vecchia's likelihood under one structure and a nugget, with their derivatives, in NumPy.

Each term of that likelihood predicts one value from a few neighbours. Its *innovation* is the error of the prediction
divided by its sd. The code is in NumPy because the pilot fit, a quick preliminary one, evaluates a few thousand terms
only a few times. That takes less time than compiling a JAX program would.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.inference.estimation.vecchia_terms import LocalTerms

_AT_ONCE = 256  # the number of terms in a block, few enough for their matrices to stay in the cache
_FEWEST_SHARED = 8  # the fewest blocks that are worth sharing between threads
Curve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # a function from a distance h to ρ(h) and its slope


def _exponential(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    decay = np.exp(-h)
    return decay, -decay


def _once_differentiable(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    decay = np.exp(-h)
    return (1 + h) * decay, -h * decay


def _twice_differentiable(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    decay = np.exp(-h)
    return (1 + h + h**2 / 3) * decay, -h * (1 + h) * decay / 3


def _spherical(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    h = np.minimum(h, 1)
    return (1 - h) ** 2 * (1 + h / 2), 1.5 * (h**2 - 1)


# The correlation functions, by the smoothness of the Matérn. The key None gives the spherical.
_CURVES: dict[float | None, Curve] = {
    0.5: _exponential,
    1.5: _once_differentiable,
    2.5: _twice_differentiable,
    None: _spherical,
}


class PilotModel(NamedTuple):
    """One structure and a nugget, with any geometric anisotropy.

    Attributes:
        smoothness: that of a Matérn, which is 0.5, 1.5 or 2.5, or None for a spherical structure.
        matrix: the linear map for which sites @ matrix have a range of 1 in all directions.
    """

    smoothness: float | None
    sill: float
    nugget: float
    matrix: np.ndarray


class Innovations(NamedTuple):
    """The innovations of T terms, with the derivatives from which Fisher's scoring takes its steps.

    The J derivatives are by the log of the sill, the log of the nugget, and each of some stretchings of the space.

    Attributes:
        values: (T,) each term's error of prediction, divided by its sd.
        weights: (T, k) the weights on a term's residuals that give its innovation. The last is one over the sd.
        by_variance: (T, J) the derivatives of the log of the error's variance.
        by_mean: (T, J) the derivatives of the prediction, divided by the sd.
    """

    values: np.ndarray
    weights: np.ndarray
    by_variance: np.ndarray
    by_mean: np.ndarray

    @property
    def losses(self) -> np.ndarray:
        """Minus each term's log density, up to a constant."""
        return self.values**2 / 2 - np.log(self.weights[:, -1])

    @property
    def loss(self) -> float:
        """Minus the log-likelihood, which is infinite if a matrix is singular."""
        return float(np.nan_to_num(self.losses.sum(), nan=np.inf))

    @property
    def scores(self) -> np.ndarray:
        """The (T, J) derivatives of each term's log density."""
        return (self.values[:, None] ** 2 - 1) * self.by_variance / 2 + self.values[:, None] * self.by_mean

    @property
    def information(self) -> np.ndarray:
        """The (J, J) Fisher information, given each term's neighbours."""
        return self.by_variance.T @ self.by_variance / 2 + self.by_mean.T @ self.by_mean


def innovations(terms: LocalTerms, model: PilotModel, stretchings: np.ndarray) -> Innovations:
    """Compute the innovations of the terms under a model, and their derivatives.

    Each of the (s, d, d) `stretchings` A adds a derivative: that by t, where the model's matrix M becomes M exp(tA).
    """
    axes = (terms.points @ model.matrix).T
    size = terms.rows.shape[1]
    first, second = np.triu_indices(size, 1)
    pair = np.zeros((size, size), int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    products = [(i, j) for i, j in zip(*np.triu_indices(len(axes)), strict=True) if stretchings[:, i, j].any()]

    def block(rows: np.ndarray) -> Innovations:
        present = rows >= 0
        lags = [(own := axis[rows])[:, first] - own[:, second] for axis in axes]
        distances = np.sqrt(sum(lag**2 for lag in lags))
        correlations, slopes = _CURVES[model.smoothness](distances)
        noise = model.nugget + (0.0 if terms.errors is None else terms.errors[rows])
        matrices = (model.sill * correlations * (present[:, first] & present[:, second]))[:, pair]
        matrices[:, np.arange(size), np.arange(size)] = model.sill + noise
        residuals = terms.residuals[rows] * present
        solved = np.linalg.solve(matrices[:, :-1, :-1], np.dstack([matrices[:, :-1, -1], residuals[:, :-1]]))
        weights = np.pad(-solved[..., 0], ((0, 0), (0, 1)), constant_values=1)
        with np.errstate(invalid="ignore", divide="ignore"):
            weights /= np.sqrt((weights * matrices[:, -1]).sum(axis=1, keepdims=True))
        slopes = model.sill * slopes / np.maximum(distances, 1e-150)
        moments = np.stack([slopes * lags[i] * lags[j] * (1 + (i != j)) for i, j in products], axis=1)

        def derivatives(other: np.ndarray, whole: float) -> np.ndarray:
            """The derivatives of weights′ Σ other with both vectors fixed, given that its value is `whole`."""
            both = weights[:, first] * other[:, second] + weights[:, second] * other[:, first]
            stretched = (moments @ both[..., None])[..., 0] @ np.array([stretchings[:, i, j] for i, j in products])
            diagonal = weights * other
            return np.column_stack(
                [whole - (noise * diagonal).sum(axis=1), model.nugget * diagonal.sum(axis=1), stretched]
            )

        by_mean = derivatives(np.pad(solved[..., 1], ((0, 0), (0, 1))), 0.0)
        return Innovations((weights * residuals).sum(axis=1), weights, derivatives(weights, 1.0), by_mean)

    def run(rows: np.ndarray) -> list[Innovations]:
        return [block(rows[start : start + _AT_ONCE]) for start in range(0, len(rows), _AT_ONCE)]

    runs = np.array_split(terms.rows, 1 + len(terms.rows) // (_AT_ONCE * _FEWEST_SHARED))
    parts = [own for found in on_all_cores(run, runs) for own in found]
    return Innovations(*map(np.concatenate, zip(*parts, strict=True)))
