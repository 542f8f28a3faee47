"""A normal approximation to the posterior of many parameters, from gradients of an expensive marginal likelihood.

The approximation is the variational one. Averaged over it, the log posterior has zero gradient, and has the curvature
of the normal itself (Opper and Archambeau 2009). Unlike a normal distribution at the mode, it is centred near the
posterior mean. Each round takes the averages over twice as many new positions as there are parameters.

As in `adaptive_design`, a position is a vector of unconstrained parameters, slopes are gradients, and the columns are
the quantities that the likelihood computes at each position, such as the posterior mean of β.
"""

from typing import NamedTuple

import numpy as np

from jaxgeo.core.progress import SilentBar
from jaxgeo.inference.adaptive_design import MarginalLikelihood

_MOST_ROUNDS = 5
# The fit stops when a round's changes, to the centre in sds and to the logs of the sds, have this root mean square.
_SETTLED = 0.35
_CURVATURES = 0.3, 9.0  # the least and the most by which one round multiplies the precision in any direction
_LONGEST_SHIFT = 2.0  # the farthest that one round moves the centre along any axis, in sds
_RIDGE = 1e-3  # a penalty that keeps a regression's slopes at zero in directions whose positions have all failed
_STEP = 0.02  # the step of the central differences that approximate the prior's gradient


class NormalApproximation(NamedTuple):
    """A normal distribution of positions, which are `centre` + `root` z for standard normal z.

    Attributes:
        trends: the (1 + d, c) coefficients of the linear regression of the columns on z.
        evaluations: the number of exact gradients that were computed.
        is_settled: whether the last round changed the distribution little.
    """

    centre: np.ndarray
    root: np.ndarray
    trends: np.ndarray
    evaluations: int
    is_settled: bool

    def draw(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draw positions, and return them with their log density up to a constant, and the columns predicted there."""
        normals = random.normal(size=(count, len(self.centre)))
        columns = self.trends[0] + normals @ self.trends[1:]
        return self.centre + normals @ self.root.T, -(normals**2).sum(axis=1) / 2, columns


def _prior_slopes(marginal: MarginalLikelihood, positions: np.ndarray) -> np.ndarray:
    """The gradient of the log prior density at each position, by central differences."""
    size = positions.shape[1]
    steps = _STEP * np.stack([np.eye(size), -np.eye(size)])
    beside = (positions[:, None, None] + steps).reshape(-1, size)
    levels = np.reshape(marginal.locate(beside).log_prior, (-1, 2, size))
    return (levels[:, 0] - levels[:, 1]) / (2 * _STEP)


def _regression(normals: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Regress the values on the normals. The first row of the result holds the intercepts, and the rest the slopes."""
    design = np.column_stack([np.ones(len(normals)), normals])
    ridge = _RIDGE * np.diag(np.arange(design.shape[1]) > 0)
    return np.linalg.solve(design.T @ design + ridge, design.T @ values)


def normal_posterior(
    marginal: MarginalLikelihood, size: int, random: np.random.Generator, shown: SilentBar
) -> NormalApproximation | None:
    """Fit the approximation for `size` coordinates, whose posterior must be roughly standard normal already.

    The result is None if more than a quarter of a round's exact gradients fail.
    """
    centre = np.zeros(size)
    root = np.eye(size)
    rounds = list[tuple[np.ndarray, np.ndarray, np.ndarray]]()
    while True:
        axes = np.sqrt(size) * np.linalg.qr(random.normal(size=(size, size)))[0]
        tried = centre + np.vstack([axes, -axes]) @ root.T
        exact = marginal.evaluate(tried)
        shown.update(len(tried))
        assert exact.slopes is not None
        total = exact.slopes + _prior_slopes(marginal, tried)
        is_sound = np.isfinite(np.hstack([exact.columns, total])).all(axis=1)
        if is_sound.mean() < 0.75:
            return None
        rounds.append((tried[is_sound], total[is_sound], exact.columns[is_sound]))
        # The first round is only a guess at where the posterior lies, so it is dropped once there is another.
        positions, slopes, columns = map(np.vstack, zip(*(rounds[1:] or rounds), strict=True))
        normals = np.linalg.solve(root, (positions - centre).T).T
        fitted = _regression(normals, slopes @ root + normals)
        curvatures, directions = np.linalg.eigh(np.eye(size) - (fitted[1:] + fitted[1:].T) / 2)
        curvatures = curvatures.clip(*_CURVATURES)
        shift = (fitted[0] @ directions / curvatures).clip(-_LONGEST_SHIFT, _LONGEST_SHIFT)
        centre = centre + root @ directions @ shift
        root = root @ directions / np.sqrt(curvatures)
        is_settled = np.mean(shift**2 + np.log(curvatures) ** 2 / 4) < _SETTLED**2 and len(rounds) > 1
        if is_settled or len(rounds) == _MOST_ROUNDS:
            trends = _regression(np.linalg.solve(root, (positions - centre).T).T, columns)
            return NormalApproximation(centre, root, trends, 2 * size * len(rounds), bool(is_settled))
