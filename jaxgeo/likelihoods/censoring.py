"""Censored values, which are known only to lie beyond a limit or between two limits."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.numerics.incomplete_gamma_beta import Tails, complement


class CensoringLimits(eqx.Module):
    """The limits of each row. A censored value lies above its `lower` limit, and at or below its `upper` one.

    Attributes:
        lower: the lower limit, or −∞ if there is none.
        upper: the upper limit, or +∞ if there is none.
        inner: the upper limit if it is finite, or else the lower one; or the value itself if it was measured.
        is_censored: false for the rows that were measured.
        has_intervals: whether any row has two finite limits.
    """

    lower: AnyArray
    upper: AnyArray
    inner: AnyArray
    is_censored: AnyArray
    has_intervals: bool = eqx.field(static=True)

    @classmethod
    def of(cls, limits: np.ndarray, values: np.ndarray) -> "CensoringLimits":
        """Build the limits from an (n, 2) array, whose rows are NaN for the values that were measured."""
        is_censored = ~np.isnan(limits[:, 0])
        lower, upper = np.where(is_censored, limits.T, [[-np.inf], [np.inf]])
        inner = np.where(np.isfinite(upper), upper, np.where(np.isfinite(lower), lower, values))
        return cls(lower, upper, inner, is_censored, bool(np.isfinite([lower, upper]).all(axis=0).any()))


def log_between(limits: CensoringLimits, tails: Callable[[AnyArray], Tails]) -> Array:
    """The log probability that each row's value lies between its limits.

    `tails` gives the log probabilities below and above a value. For precision, the probability of an interval is taken
    as a difference within the smaller tail.
    """
    has_lower = jnp.isfinite(limits.lower)
    has_upper = jnp.isfinite(limits.upper)
    below, above = tails(limits.inner)
    level = jnp.where(has_upper, below, jnp.where(has_lower, above, 0))
    if not limits.has_intervals:
        return level
    has_both = has_lower & has_upper
    below_lower, above_lower = tails(jnp.where(has_both, limits.lower, limits.inner))
    whole = jnp.where(below < above_lower, below, above_lower)
    part = jnp.where(below < above_lower, below_lower, above)
    return jnp.where(has_both, whole + complement(jnp.where(has_both, part, 0) - jnp.where(has_both, whole, 1)), level)
