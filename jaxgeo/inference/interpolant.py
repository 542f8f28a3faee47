"""Gaussian-process interpolation of a smooth function of a few parameters, which is known at some points.

The kernel is the inverse multiquadric (1 + r²)^−½ plus a constant, where r is a distance after a linear map. That map,
the amplitude and the *roughness*, which is the sd of a small independent error in each observation, are chosen by
maximum likelihood. In the shapes of arrays, M is the number of points and e is their dimension.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.hardware.padding import with_zeros
from jaxgeo.core.numerics.optimising import Limits, minimise_few

_FIRST_LENGTH = 4.0  # the kernel's starting length scale; the parameters are mostly logarithms
_LONGEST = 60.0  # the longest length scale
_MOST_SPREADS = 25  # the longest starting length scale when slopes are fitted, in sds of the points
_ROUNDING = 1e-13  # the variance that is added against rounding, as a share of the squared amplitude
_ROOM = 128  # the points are padded to a multiple of this, so that few sizes are compiled


def _kernel(a: AnyArray, b: AnyArray, xp: ModuleType = np) -> AnyArray:
    """The (..., M) kernel values between (..., e) and (M, e) points, to which the linear map has been applied."""
    squares = sum((a[..., axis, None] - b[:, axis]) ** 2 for axis in range(b.shape[1]))
    return 1 + 1 / xp.sqrt(1 + squares)


class KnownValues(NamedTuple):
    """N observed linear combinations of the function's values at M points, such as the values or their differences."""

    points: np.ndarray  # (M, e)
    combinations: np.ndarray | None  # (N, M), or None for the values themselves
    observed: np.ndarray  # (N, c). The first column is the function; any others are interpolated alike.
    noise: np.ndarray  # (N,) the sds of the observations' errors

    def combined(self, matrix: np.ndarray) -> np.ndarray:
        """Convert a covariance matrix of the M values into that of the N observations."""
        return matrix if self.combinations is None else self.combinations @ matrix @ self.combinations.T


class Interpolant(NamedTuple):
    """A fitted interpolant. Calling it gives the interpolated values and their uncertainty."""

    metric: AnyArray  # (e, e), the linear map
    points: AnyArray  # (M, e), after that map
    weights: AnyArray  # (M, c)
    whitening: AnyArray  # (M, N): times a point's kernel values, its sum of squares is the variance explained
    amplitude: AnyArray

    def __call__(self, points: AnyArray, xp: ModuleType = np) -> tuple[AnyArray, AnyArray]:
        """The (..., c) values at (..., e) points, and the sd of the error in the first column."""
        near = _kernel(points @ self.metric, self.points, xp)
        left = 2 - ((near @ self.whitening) ** 2).sum(axis=-1)
        return near @ self.weights, self.amplitude * xp.sqrt(xp.maximum(left, 0))

    def covariance(self, points: np.ndarray) -> np.ndarray:
        """The covariance matrix of the interpolation errors at some points."""
        mapped = points @ self.metric
        white = _kernel(mapped, self.points) @ self.whitening
        return np.asarray(self.amplitude**2 * (_kernel(mapped, mapped) - white @ white.T))

    def padded(self) -> "Interpolant":
        """The same interpolant, padded with points of no weight to one of a few sizes."""
        room = _ROOM * -(-len(self.points) // _ROOM)
        return self._replace(
            points=with_zeros(self.points, room),
            weights=with_zeros(self.weights, room),
            whitening=with_zeros(self.whitening, room, room),
        )


class Hyperparameters(NamedTuple):
    """The parameters of the kernel, and the steps that fit them to known values."""

    stretch: np.ndarray  # (e, e), the matrix from which `metric` is made
    log_amplitude: float
    log_roughness: float  # the log of the sd of a further error in every observation

    @classmethod
    def first(cls, evidence: KnownValues) -> "Hyperparameters":
        """The starting values for `improved`."""
        axes = np.eye(evidence.points.shape[1])
        roughness = np.log(2e-3)
        if evidence.combinations is None:
            return cls(axes / _FIRST_LENGTH, np.log(np.sqrt(np.mean(evidence.observed[:, 0] ** 2)) + 1), roughness)
        # Slopes do not show how large the function is. With many data their points lie close, and it curves sharply.
        length = min(_FIRST_LENGTH, _MOST_SPREADS * evidence.points.std(axis=0).max())
        trials = [cls(axes / length, log_amplitude, roughness) for log_amplitude in range(13)]
        return min(trials, key=lambda trial: trial._deviance(evidence)[0])

    @property
    def metric(self) -> np.ndarray:
        """The linear map of the points: the `stretch`, adjusted so that no length scale exceeds `_LONGEST`."""
        return cholesky(self.stretch @ self.stretch.T + np.eye(len(self.stretch)) / _LONGEST**2, lower=True)

    def _factored(self, evidence: KnownValues) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mapped points, their kernel matrix, and the inverse Cholesky factor of the observations' correlation."""
        mapped = evidence.points @ self.metric
        kernel = np.asarray(_kernel(mapped, mapped))
        matrix = evidence.combined(kernel)
        sizes = 1 if evidence.combinations is None else (evidence.combinations**2).sum(axis=1)
        noise = (evidence.noise**2 + np.exp(2 * self.log_roughness)) / np.exp(2 * self.log_amplitude)
        factor = cholesky(matrix + np.diag(noise + _ROUNDING * sizes), lower=True, check_finite=False)
        return mapped, kernel, solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)

    def interpolant(self, evidence: KnownValues) -> Interpolant:
        mapped, _, inverse = self._factored(evidence)
        whitening = (inverse if evidence.combinations is None else inverse @ evidence.combinations).T
        weights = whitening @ (inverse @ evidence.observed)
        return Interpolant(self.metric, mapped, weights, whitening, np.exp(np.asarray(self.log_amplitude)))

    def _deviance(self, evidence: KnownValues) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood, and its gradient by `stretch`, `log_amplitude` and `log_roughness`."""
        try:
            _, kernel, inverse = self._factored(evidence)
        except (np.linalg.LinAlgError, ValueError):
            return np.inf, np.zeros(self.stretch.size + 2)
        white = inverse @ evidence.observed[:, 0] / np.exp(self.log_amplitude)
        solved = inverse.T @ white
        slopes = (inverse.T @ inverse - np.outer(solved, solved)) / 2  # the gradient by the correlation matrix
        by_point = slopes if evidence.combinations is None else evidence.combinations.T @ slopes @ evidence.combinations
        pulls = by_point * (kernel - 1) ** 3
        points = evidence.points
        scatter = 2 * ((points.T * pulls.sum(axis=1)) @ points - points.T @ pulls @ points)
        roughness = 2 * np.trace(slopes) * np.exp(2 * (self.log_roughness - self.log_amplitude))
        noise = 2 * np.diagonal(slopes) @ evidence.noise**2 / np.exp(2 * self.log_amplitude)
        amplitude = len(white) - white @ white - roughness - noise
        value = white @ white / 2 - np.log(np.diagonal(inverse)).sum() + len(white) * self.log_amplitude
        return value, np.append(-scatter @ self.stretch, [amplitude, roughness])

    def improved(self, evidence: KnownValues, steps: int) -> "Hyperparameters":
        """Take a few steps towards the maximum-likelihood hyperparameters.

        The stretch is changed by a matrix factor, so that the search does not depend on its scale.
        """
        size = len(self.stretch)

        def at(change: np.ndarray) -> "Hyperparameters":
            stretch = self.stretch @ (np.eye(size) + change[:-2].reshape(size, size) / 3)
            return Hyperparameters(stretch, self.log_amplitude + change[-2], self.log_roughness + 3 * change[-1])

        def objective(change: np.ndarray) -> tuple[float, np.ndarray]:
            value, slopes = at(change)._deviance(evidence)
            turned = self.stretch.T @ slopes[:-2].reshape(size, size) / 3
            # The penalty on the change keeps a few points from deciding the hyperparameters.
            return value + change @ change / 2, np.append(turned, slopes[-2:] * [1, 3]) + change

        found = at(minimise_few(objective, np.zeros(size**2 + 2), Limits(tolerance=0.05, steps=steps)).position)
        return found._replace(log_roughness=float(np.clip(found.log_roughness, np.log(2e-3), np.log(0.3))))
