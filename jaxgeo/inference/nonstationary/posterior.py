"""The normal approximation to the surfaces' posterior under one penalty, and the search for the posterior's maximum.

"Mode" has two senses here. The M modes are the basis functions that `lattice` defines, and their coefficients are
amplitudes. `SurfaceMode` and `SurfacePosterior.mode` refer to the posterior's maximum.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxgeo.inference.nonstationary.gradients import Scores
from jaxgeo.inference.nonstationary.likelihood import SurfaceLikelihood
from jaxgeo.inference.nonstationary.penalty import Penalty

SINGULAR = "The surfaces cannot be fitted, since the covariance matrix of their base is singular. Add a Nugget."
_MOST_STEPS = 60


class SurfaceMode(NamedTuple):
    """The best surfaces so far, in three equivalent coordinates, with their likelihood.

    Attributes:
        coefficients: (A + f, p) the coefficients of the splines and of the unpenalised columns.
        amplitudes: (M, p) the same surfaces as a combination of the modes.
        position: the same surfaces in the coordinates of the search.
        cost: the amount by which the prior and the posterior's width lower the log of the marginal likelihood.
    """

    coefficients: np.ndarray
    amplitudes: np.ndarray
    position: np.ndarray
    scores: Scores
    cost: float
    converged: bool

    def loss(self, dispersion: float) -> float:
        """Minus the log of the marginal likelihood in Laplace's approximation, up to a constant."""
        return float(self.scores.value) / dispersion + self.cost


@dataclass(frozen=True, eq=False)
class SurfacePosterior:
    """The posterior of M modes' amplitudes for p surfaces. A *position* gives them in posterior standard deviations.

    Attributes:
        roots: (M, p, p) the square root of each mode's prior covariance matrix.
        dispersion: the divisor of the log-likelihood, which keeps heavy tails from being mistaken for information.
    """

    penalty: Penalty
    roots: np.ndarray
    dispersion: float

    @cached_property
    def _scales(self) -> np.ndarray:
        """The root of the posterior covariance of amplitudes that are standard normal under the prior."""
        quadratic = self.penalty.quadratic
        precision = np.eye(self.roots.shape[-1]) + self.roots.mT @ quadratic.information[quadratic.band] @ self.roots
        return np.linalg.inv(np.linalg.cholesky(precision)).mT

    @cached_property
    def _spread(self) -> np.ndarray:
        """The root of the posterior covariance of the amplitudes themselves."""
        return self.roots @ self._scales

    @property
    def freedom(self) -> float:
        """The effective number of parameters."""
        return self.roots[..., 0].size - float((self._scales**2).sum())

    @property
    def peak(self) -> np.ndarray:
        """The position at which the approximation is highest."""
        return np.einsum("mij,mi->mj", self._spread, self.penalty.quadratic.linear).ravel()

    def _at(self, likelihood: SurfaceLikelihood, position: np.ndarray) -> tuple[float, np.ndarray, SurfaceMode]:
        """Minus the log of the exact posterior density at a position, its gradient, and the surfaces there."""
        vectors = self.penalty.modes.vectors
        position = position.reshape(len(self.roots), -1)
        amplitudes, white = (np.einsum("mij,mj->mi", own, position) for own in (self._spread, self._scales))
        coefficients = vectors @ amplitudes
        found = likelihood(coefficients)
        gradient = np.einsum("mij,mi->mj", self._spread, vectors.T @ found.gradient / self.dispersion)
        gradient += np.einsum("mij,mi->mj", self._scales, white)
        cost = float((white**2).sum() / 2 - np.log(np.diagonal(self._scales, axis1=1, axis2=2)).sum())
        mode = SurfaceMode(coefficients, amplitudes, position.flatten(), found, cost, False)
        return mode.loss(self.dispersion), gradient.ravel(), mode

    def mode(self, likelihood: SurfaceLikelihood, start: np.ndarray, share: float) -> SurfaceMode:
        """Maximise the posterior by L-BFGS, until its log could gain only this `share` for each effective parameter."""
        from scipy.optimize import minimize  # slow to import

        tolerance = share * max(self.freedom, 10)
        values = list[float]()
        best = list[SurfaceMode]()

        def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, found = self._at(likelihood, position)
            if not np.isfinite(value + gradient.sum()):
                return 1e100, position
            if not values or value < values[-1]:
                values.append(value)
                has_stalled = len(values) > 4 and values[-4] - value < tolerance
                best[:] = [found._replace(converged=has_stalled or gradient @ gradient / 2 < tolerance)]
                if best[0].converged:
                    raise StopIteration
            return value, gradient

        for point in (start, 0 * start):  # flat surfaces can always be evaluated
            with suppress(StopIteration):
                minimize(objective, point, jac=True, method="L-BFGS-B", options={"maxfun": _MOST_STEPS, "ftol": 0})
            if best:
                return best[0]
        raise ValueError(SINGULAR)
