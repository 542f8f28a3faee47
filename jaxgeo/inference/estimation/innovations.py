"""Vecchia's innovations under one structure and a nugget, with their derivatives, in NumPy.

A pilot fit takes a few thousand terms a few times. That is over sooner than any program for it could be compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.inference.estimation.vecchia_terms import LocalTerms

_AT_ONCE = 256  # terms, so that their matrices stay in the cache
_FEWEST_SHARED = 8  # such blocks, for threads to pay
Curve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # from h to ρ(h) and its slope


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


# By the smoothness of the Matérn, or None for the spherical.
_CURVES: dict[float | None, Curve] = {
    0.5: _exponential,
    1.5: _once_differentiable,
    2.5: _twice_differentiable,
    None: _spherical,
}


class PilotModel(NamedTuple):
    """A Matérn of this `smoothness`, or with None a spherical, whose range is one among the sites times `matrix`."""

    smoothness: float | None
    sill: float
    nugget: float
    matrix: np.ndarray


class Innovations(NamedTuple):
    """For each of T terms, the error of predicting its value from its neighbours, divided by its sd.

    The derivatives are by the log of the sill, the log of the nugget, and each of some stretchings of the space.

    Attributes:
        weights: (T, k) what multiplies the term's residuals to give the innovation. The last is one over the sd.
        by_variance: (T, J) the derivatives of the log of the error's variance.
        by_mean: (T, J) those of the prediction, divided by the sd.
    """

    values: np.ndarray
    weights: np.ndarray
    by_variance: np.ndarray
    by_mean: np.ndarray

    @property
    def losses(self) -> np.ndarray:
        """Minus each term's log density, but for a constant."""
        return self.values**2 / 2 - np.log(self.weights[:, -1])

    @property
    def loss(self) -> float:
        """Minus the log-likelihood, which is infinite if a matrix is singular."""
        return float(np.nan_to_num(self.losses.sum(), nan=np.inf))

    @property
    def scores(self) -> np.ndarray:
        """(T, J) the derivatives of each term's log density."""
        return (self.values[:, None] ** 2 - 1) * self.by_variance / 2 + self.values[:, None] * self.by_mean

    @property
    def information(self) -> np.ndarray:
        """(J, J) Fisher's information, given each term's neighbours."""
        return self.by_variance.T @ self.by_variance / 2 + self.by_mean.T @ self.by_mean


def innovations(terms: LocalTerms, model: PilotModel, stretchings: np.ndarray) -> Innovations:
    """Each of the (s, d, d) `stretchings` A stands for the change of the model's matrix M to M exp(tA)."""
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
            """Of weights′ Σ other, whose own value is `whole`."""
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
