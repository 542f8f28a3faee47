"""The exact likelihood of independent replicates with unknown site means, with or without gaps.

The set of sites that are missing at a time is its pattern of gaps. Times with the same pattern share a matrix inverse.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxgeo.core.arrays import AnyArray, Numeric, precise
from jaxgeo.core.hardware.loops import map_items
from jaxgeo.core.linalg.solvers import invert


class Gaps(NamedTuple):
    """The t times at which some value is missing, and their g distinct patterns of up to k missing sites."""

    missing: Int[AnyArray, "g k"]  # the sites that each pattern of gaps lacks, padded with N
    pattern: Int[AnyArray, " t"]  # the number of each incomplete time's pattern
    values: Float[AnyArray, "t N"]  # the centred values at those times, with zeros in the gaps
    total: Float[AnyArray, " N"]  # the sum of the centred values over all times


class Series(NamedTuple):
    """The sufficient statistics of T × N values, which are all that `log_likelihood` needs.

    Attributes:
        scatter: the sum of zₜzₜ′ over the times, where zₜ holds the values less their site means, with zeros in gaps.
        count: the power of |Σ|^−½ in the likelihood, which is T − 1 without gaps and T with them.
        gaps: where values are missing, and the other values at those times. It is None if the series are complete.
    """

    scatter: Float[AnyArray, "N N"]
    count: Any
    gaps: Gaps | None = None

    @classmethod
    def of(cls, values: np.ndarray) -> "Series":
        # The values are T × N, with NaN in the gaps.
        absent = np.isnan(values)
        centred = np.where(absent, 0, values - np.nanmean(values, axis=0))
        if not absent.any():
            return cls(centred.T @ centred, len(values) - 1.0)
        incomplete = absent.any(axis=1)
        patterns, which = np.unique(absent[incomplete], axis=0, return_inverse=True)
        size = values.shape[1]
        missing = np.sort(np.where(patterns, np.arange(size), size), axis=1)[:, : patterns.sum(axis=1).max()]
        return cls(
            centred.T @ centred,
            float(len(values)),
            Gaps(missing, which.ravel(), centred[incomplete], centred.sum(axis=0)),
        )


def _with_gaps(precision: Array, series: Series, gaps: Gaps) -> tuple[Array, Array]:
    """The term that the gaps add to −2 log-likelihood, and how far they shift the site means from the plain averages.

    Let P = Σ⁻¹, and let M be the sites that are missing at a time. The sites that are present then have the precision
    P − P[:, M] P[M, M]⁻¹ P[M, :], so only small blocks are inverted.
    """
    padded = jnp.pad(precision, (0, 1))
    missing = gaps.missing
    # Ones on the diagonal keep the padded part of each block invertible.
    filler = (missing == len(precision))[..., None] * jnp.eye(missing.shape[1], dtype=precision.dtype)
    inverses, log_dets, _ = map_items(invert, padded[missing[:, :, None], missing[:, None]] + filler)
    counts = jnp.bincount(gaps.pattern, length=len(missing))
    lacking = jnp.asarray(missing)[gaps.pattern]
    pulls = jnp.take_along_axis(gaps.values @ padded[:-1], lacking, axis=1)
    solved = (inverses[gaps.pattern] * pulls[:, None]).sum(axis=-1)
    lost = (
        jnp.zeros_like(padded).at[missing[:, :, None], missing[:, None]].add(counts[:, None, None] * inverses)[:-1, :-1]
    )
    score = precision @ (gaps.total - jnp.zeros_like(padded[0]).at[lacking].add(solved)[:-1])
    covariance, log_det, _ = invert(series.count * precision - precision @ lost @ precision)
    means = covariance @ score
    return counts @ log_dets - (solved * pulls).sum() - score @ means + log_det, means


@precise()
def log_likelihood(covariance: Float[Array, "N N"], series: Series) -> Array:
    """The log-likelihood log p(series | Σ) up to a constant, with the site means integrated out under a flat prior.

    Args:
        covariance: the covariance matrix Σ of the N sites' values at one time.
        series: the sufficient statistics of the values.

    Examples:
        >>> series = jg.deformation.Series(scatter=10 * jnp.eye(2), count=10.0)
        >>> float(jg.deformation.log_likelihood(jnp.eye(2), series))
        -10.0
    """
    precision, log_det, _ = invert(covariance)
    deviance = series.count * log_det + (precision * series.scatter).sum()
    if series.gaps is not None:
        deviance = deviance + _with_gaps(precision, series, series.gaps)[0]
    return -deviance / 2


def mean_shift(covariance: Array, series: Series) -> Numeric:
    """The best estimates of the site means minus the plain averages. Only gaps make the two differ."""
    return 0.0 if series.gaps is None else _with_gaps(invert(covariance).matrix, series, series.gaps)[1]
