"""The exact likelihood of independent replicates with unknown site means, with or without gaps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxgeo.core.arrays import AnyArray, Numeric, precise
from jaxgeo.core.hardware.loops import map_items
from jaxgeo.core.linalg.solvers import invert


class Gaps(NamedTuple):
    missing: Int[AnyArray, "g k"]  # the sites that each pattern of gaps lacks, padded with N
    pattern: Int[AnyArray, " t"]  # of each incomplete time
    values: Float[AnyArray, "t N"]  # at those times, with zeros in the gaps
    total: Float[AnyArray, " N"]  # the sum over all times


class Series(NamedTuple):
    """All that the likelihood needs of T × N values."""

    scatter: Float[AnyArray, "N N"]  # Σₜ zₜzₜ′, about the site means and with zeros in the gaps
    count: Any  # the power of |Σ|^−½: T − 1 without gaps, and T with them
    gaps: Gaps | None = None

    @classmethod
    def of(cls, values: np.ndarray) -> "Series":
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
    """What the gaps add to −2 log-likelihood, and the site means.

    With P = Σ⁻¹, the sites present have precision P − P[:, M] P[M, M]⁻¹ P[M, :], so only small blocks are inverted.
    """
    padded = jnp.pad(precision, (0, 1))
    missing = gaps.missing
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
    """log p(series | Σ) up to a constant, with the site means integrated out under a flat prior.

    Examples:
        >>> series = jg.deformation.Series(scatter=10 * jnp.eye(2), count=10.0)
        >>> float(jg.deformation.log_likelihood(jnp.eye(2), series))
        -10.0
    """
    precision, log_det, _ = invert(covariance)
    deviance = series.count * log_det + (precision * series.scatter).sum()
    return -(deviance if series.gaps is None else deviance + _with_gaps(precision, series, series.gaps)[0]) / 2


def mean_shift(covariance: Array, series: Series) -> Numeric:
    """How far the best estimates of the site means lie from the plain averages. Only gaps make them differ."""
    return 0.0 if series.gaps is None else _with_gaps(invert(covariance).matrix, series, series.gaps)[1]
