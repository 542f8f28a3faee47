"""The bases of penalised smooths of one covariate.

The columns are scaled so that the integral of the squared second derivative is proportional to the sum of the squared
coefficients. A normal prior with one variance is then the usual penalty. The mean squares of the columns sum to one,
so that this variance is that of the smooth about a straight line.
"""

from typing import NamedTuple, Self

import numpy as np

_MOST_KNOTS = 400


class Spline(NamedTuple):
    """The basis of a thin-plate regression spline (Wood 2003), without its constant and linear parts.

    It is meant only for values within the range of its knots.
    """

    knots: np.ndarray
    values: np.ndarray  # (knots, k − 2): the value of each basis function, a natural cubic spline, at each knot

    @classmethod
    def of(cls, x: np.ndarray, size: int) -> Self:
        """The basis of a smooth with `size` coefficients, of which the constant and the slope are two."""
        distinct = np.unique(x)
        knots = distinct[
            np.linspace(0, len(distinct) - 1, min(len(distinct), max(_MOST_KNOTS, size))).round().astype(int)
        ]
        unit = (knots - knots.mean()) / np.ptp(knots)
        energy = np.abs(unit[:, None] - unit) ** 3
        sizes, vectors = np.linalg.eigh(energy)
        kept = vectors[:, np.argsort(-np.abs(sizes))[:size]]
        lines = np.column_stack([np.ones(len(unit)), unit])
        weights = kept @ np.linalg.svd(lines.T @ kept)[2][2:].T  # the combinations that are linear beyond the ends
        penalties, axes = np.linalg.eigh(weights.T @ energy @ weights)
        penalties = np.maximum(penalties, 1e-14 * penalties[-1])
        rough = cls(knots, energy @ weights @ axes / np.sqrt(penalties))
        at_rows = np.column_stack([np.ones(len(x)), (x - knots.mean()) / np.ptp(knots)])
        fitted = np.linalg.lstsq(at_rows, rough(x))[0]
        values = rough.values - lines @ fitted
        # The sign of an eigenvector differs between machines, and a saved fit's coefficients must keep their meaning.
        values *= np.where(values[0] < 0, -1, 1)
        return cls(knots, values / np.sqrt(np.mean((rough(x) - at_rows @ fitted) ** 2, axis=0).sum()))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        from scipy.interpolate import CubicSpline  # this module is slow to import

        return CubicSpline(self.knots, self.values, bc_type="natural")(x)


class Harmonics(NamedTuple):
    """The basis of a cyclic smooth: sines and cosines, the natural basis of a cyclic cubic smoothing spline."""

    period: float
    size: int  # the number of columns
    means: np.ndarray | float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, x: np.ndarray, size: int, period: float) -> Self:
        """The basis of a smooth with about `size` coefficients, of which the constant is one."""
        columns = cls(period, 2 * (size // 2))(x)
        return cls(period, columns.shape[1], columns.mean(axis=0), float(np.sqrt(columns.var(axis=0).sum())))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        orders = np.arange(self.size) // 2 + 1
        angles = 2 * np.pi * (x % self.period / self.period)[:, None] * orders - np.pi / 2 * (np.arange(self.size) % 2)
        return (np.cos(angles) / orders**2 - self.means) / self.scale
