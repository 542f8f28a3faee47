"""The transform and its inverse as pure functions of its tables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.ppmt.marginals import Marginal


class Tables(NamedTuple):
    """Every step of a fitted transform of k variables."""

    marginals: tuple[Marginal, ...]
    mean: Any  # of the normal scores
    sphering: Any  # the symmetric S^−½
    directions: Any  # (iterations, k)
    quantiles: Any  # (iterations, knots): each projection at the scores of `ladder`
    ladder: Any  # evenly spaced, so that the inverse finds its place without a search


def gaussianise(projection: Any, quantiles: Any, ladder: Any, xp: Any = jnp) -> Any:
    """Straight lines between the knots, and slope 1 beyond."""
    return xp.interp(projection, quantiles, ladder) + projection - xp.clip(projection, quantiles[0], quantiles[-1])


def _restore(scores: Array, quantiles: Array, ladder: Array) -> Array:
    inside = jnp.clip(scores, ladder[0], ladder[-1])
    place = (inside - ladder[0]) * ((len(ladder) - 1) / (ladder[-1] - ladder[0]))
    knot = jnp.clip(place.astype(jnp.int32), 0, len(ladder) - 2)
    low, high = (
        x.at[knot].get(mode="promise_in_bounds", wrap_negative_indices=False) for x in (quantiles, quantiles[1:])
    )
    return low + (place - knot) * (high - low) + scores - inside


def _pursue(tables: Tables, columns: Array, reverse: bool) -> Array:
    def step(columns: Array, table: tuple[Array, Array]) -> tuple[Array, None]:
        projection = table[0] @ columns
        moved = (_restore if reverse else gaussianise)(projection, table[1], tables.ladder)
        return columns + table[0][:, None] * (moved - projection), None

    return jax.lax.scan(step, columns, (tables.directions, tables.quantiles), reverse=reverse)[0]


def from_scores(tables: Tables, scores: Array) -> Array:
    return _pursue(tables, tables.sphering @ (scores - tables.mean).T, reverse=False).T


@jax.jit
def forward(tables: Tables, values: Array) -> Array:
    """From (n, k) values, or log-ratios, to independent normal factors. Ties go to the middle of their interval."""
    return from_scores(
        tables, jnp.stack([m.to_scores(x) for m, x in zip(tables.marginals, values.T, strict=True)], axis=1)
    )


@jax.jit
def backward(tables: Tables, factors: Array) -> Array:
    """The inverse of `forward`."""
    scores = jnp.linalg.inv(tables.sphering) @ _pursue(tables, factors.T, reverse=True) + tables.mean[:, None]
    return jnp.stack([m.to_values(x) for m, x in zip(tables.marginals, scores, strict=True)], axis=1)
