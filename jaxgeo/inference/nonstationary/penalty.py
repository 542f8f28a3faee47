"""The choice of the surfaces' penalty by their marginal likelihood, in Laplace's approximation.

The penalty is a Gaussian-process prior. At any one location the p surfaces have the covariance matrix LL′, where L is
called the *root*, and they share one correlation in space. In the modes of that correlation (see `lattice`) the data
are nearly independent, so the log marginal likelihood is a sum over the modes of p × p problems. The *evidence* is that
log marginal likelihood less the one of flat surfaces.
"""

from typing import NamedTuple

import numpy as np

from jaxgeo.core.numerics.optimising import Limits, minimise_few
from jaxgeo.covariance.surfaces import NUGGET, PLANE, RANGE, SLOPES, VARIANCE, VERTICAL
from jaxgeo.inference.nonstationary.lattice import Modes

# For each surface, the scale of the half-normal prior of its standard deviation.
USUAL_SPREAD = np.array([1.5, 0.75, 1.5, 0.5, 0.5, 0.5, 0.2, 0.2])
_FIRST_BAND = 8  # the number of modes in the first band; each later band has twice as many as the last
_WIDEST = 2.0  # the largest entry of the root, as a multiple of that scale


class Quadratic(NamedTuple):
    """A quadratic approximation to the log-likelihood of the modes' amplitudes a, as the sum of b′a − a′Ha / 2.

    Attributes:
        linear: (M, p) the vector b of each mode.
        information: (bands, p, p) the matrix H of each band, which is a group of modes of about one wavelength.
        band: (M,) the band of each mode.
    """

    linear: np.ndarray
    information: np.ndarray
    band: np.ndarray

    @classmethod
    def of(cls, amplitudes: np.ndarray, score: np.ndarray, draws: np.ndarray) -> "Quadratic":
        """Make the quadratic from the (M, p) score at some amplitudes, and (M, r, p) draws with its covariance."""
        count = len(amplitudes)
        band = np.log2(np.arange(count) // _FIRST_BAND + 1).astype(int)
        each = [draws[band == index].reshape(-1, draws.shape[-1]) for index in range(band[-1] + 1)]
        if len(each) > 1 and len(each[-1]) < len(each[0]):  # too few for a band of their own
            each[-1] = np.vstack(each[-2:])
        information = np.array([own.T @ own / len(own) for own in each])
        return cls(score + np.einsum("mij,mj->mi", information[band], amplitudes), information, band)

    def after(self, count: int) -> "Quadratic":
        """The quadratic without its first `count` modes."""
        return self._replace(linear=self.linear[count:], band=self.band[count:])


def _evidence(root: np.ndarray, quadratic: Quadratic, variances: np.ndarray) -> tuple[float, np.ndarray]:
    """The evidence under a prior with this root L, and its derivative by L."""
    pushed = quadratic.information @ root
    strengths, axes = np.linalg.eigh(root.T @ pushed)
    ratios = variances[:, None] * strengths[quadratic.band].clip(min=0)
    turned = np.einsum("mi,mij->mj", quadratic.linear @ root, axes[quadratic.band])
    shrinking = variances[:, None] / (1 + ratios)
    means = np.einsum("mij,mj->mi", axes[quadratic.band], turned * shrinking)
    members = 1.0 * (quadratic.band == np.arange(len(pushed))[:, None])
    moments = axes * (members @ shrinking)[:, None] @ axes.mT + members[:, None] * means.T @ means
    value = (turned**2 * shrinking - np.log1p(ratios)).sum() / 2
    return float(value), quadratic.linear.T @ means - (pushed @ moments).sum(axis=0)


def entries_of_root(varies: np.ndarray) -> np.ndarray:
    """The (r, p, p) matrices of which the root L is a combination, given which surfaces may vary.

    The variance, the range and the nugget may be correlated. The two surfaces that stretch the plane share one
    variance, so that no direction is favoured, and so do the two slopes.
    """
    factors = [column for column in (VARIANCE, NUGGET, RANGE) if varies[column]]
    groups = [[(row, column)] for place, row in enumerate(factors) for column in factors[: place + 1]]
    groups += [[(i, i) for i in own] for own in (PLANE, (VERTICAL,), SLOPES) if own[0] < len(varies) and varies[own[0]]]
    entries = np.zeros((len(groups), len(varies), len(varies)))
    for matrix, group in zip(entries, groups, strict=True):
        for row, column in group:
            matrix[row, column] = USUAL_SPREAD[row]
    return entries


class Penalty(NamedTuple):
    """A prior for the surfaces, with the quadratic that it was chosen by, and its evidence."""

    modes: Modes
    quadratic: Quadratic
    root: np.ndarray
    evidence: float

    @classmethod
    def best(cls, modes: Modes, quadratic: Quadratic, entries: np.ndarray) -> "Penalty":
        """Find the most probable penalty with these modes, whose root is a combination of the `entries`.

        The root has a prior of its own, whose log density is included in the resulting `evidence`.
        """
        penalised = quadratic.after(len(quadratic.band) - len(modes.variances))

        def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = _evidence(np.tensordot(position, entries, 1), penalised, modes.variances)
            return position @ position / 2 - value, position - np.tensordot(entries, slope)

        start = 0.3 * (np.trace(entries, axis1=1, axis2=2) > 0) + 0.05
        found = minimise_few(objective, start, Limits(-_WIDEST, _WIDEST, tolerance=5e-3, longest=1.0, steps=60))
        return cls(modes, quadratic, np.tensordot(found.position, entries, 1), -float(found.value))
