"""The transform and its inverse as pure functions of its tables."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgeo.core.arrays import AnyArray, SameArray, precise
from jaxgeo.core.hardware.loops import fold
from jaxgeo.core.hardware.padding import row_room, with_copies, with_zeros
from jaxgeo.ppmt.marginals import NormalScoreTable


class Tables(NamedTuple):
    """Every step of a fitted transform of k variables."""

    marginals: tuple[NormalScoreTable, ...]
    mean: Float[AnyArray, " k"]  # of the normal scores
    sphering: Float[AnyArray, "k k"]  # the symmetric S^−½
    directions: Float[AnyArray, "iterations k"]
    quantiles: Float[AnyArray, "iterations knots"]  # each projection at the scores of `ladder`
    ladder: Float[AnyArray, " knots"]  # evenly spaced, so that the inverse finds its place without a search

    def without_ties(self) -> "Tables":
        """Tables whose `forward` and `backward` are strictly monotone in each variable, with an invertible Jacobian.

        A value that the data repeat normally spans an interval of scores, over which `backward` is flat. Here it has
        the middle of that interval alone. The data keep their factors, and `backward` no longer reproduces their ties.

        Examples:
            >>> tables = jg.ppmt.fit(jg.datasets.meuse(), ["cadmium", "lead"], iterations=5).tables
            >>> def determinant(tables):
            ...     slopes = jax.jacfwd(lambda row: jg.ppmt.forward(tables, row[None])[0])(jnp.array([0.8, 150.0]))
            ...     return abs(float(jnp.linalg.det(slopes)))
            >>> determinant(tables) < 1e-6 < determinant(tables.without_ties())
            True
        """
        return self._replace(marginals=tuple(marginal.without_ties() for marginal in self.marginals))


def gaussianise(projection: SameArray, quantiles: AnyArray, ladder: AnyArray, xp: ModuleType = jnp) -> SameArray:
    """Straight lines between the knots, and slope 1 beyond."""
    return xp.interp(projection, quantiles, ladder) + projection - xp.clip(projection, quantiles[0], quantiles[-1])


def _restore(scores: Array, quantiles: Array, ladder: AnyArray) -> Array:
    inside = jnp.clip(scores, ladder[0], ladder[-1])
    place = (inside - ladder[0]) * ((len(ladder) - 1) / (ladder[-1] - ladder[0]))
    knot = jnp.clip(place.astype(jnp.int32), 0, len(ladder) - 2)
    low, high = (
        x.at[knot].get(mode="promise_in_bounds", wrap_negative_indices=False) for x in (quantiles, quantiles[1:])
    )
    return low + (place - knot) * (high - low) + scores - inside


def padded(tables: Tables) -> Tables:
    """The same transform in tables of a few sizes. Its steps are followed by spare ones."""

    def longer(marginal: NormalScoreTable) -> NormalScoreTable:
        values, scores = (with_copies(x, row_room(len(x))) for x in marginal[:2])
        return marginal._replace(values=values, scores=scores)

    # Beyond its last knot each step has slope 1.
    rise = np.arange(1, row_room(len(tables.ladder)) - len(tables.ladder) + 1) * np.diff(tables.ladder).mean()
    quantiles, ladder = (np.concatenate([x, x[..., -1:] + rise], axis=-1) for x in (tables.quantiles, tables.ladder))
    room = (len(quantiles) // 512 + 1) * 512
    steps = with_zeros(tables.directions, room), with_zeros(quantiles, room), ladder
    return Tables(tuple(map(longer, tables.marginals)), tables.mean, tables.sphering, *steps)


def _pursue(tables: Tables, columns: Array, reverse: bool, count: int | None) -> Array:
    """Through all the steps, or only the first `count`, which then has no gradient."""

    def step(columns: Array, table: tuple) -> tuple[Array, None]:
        projection = table[0] @ columns
        moved = (_restore if reverse else gaussianise)(projection, table[1], tables.ladder)
        return columns + table[0][:, None] * (moved - projection), None

    def numbered(done: Array | int) -> tuple[Array, Array]:
        index = count - 1 - done if reverse else done  # type: ignore[operator]
        return jnp.asarray(tables.directions)[index], jnp.asarray(tables.quantiles)[index]

    if count is None:
        return jax.lax.scan(step, columns, (tables.directions, tables.quantiles), reverse=reverse)[0]
    return fold(lambda columns, table: step(columns, table)[0], columns, numbered, count)


def from_scores(tables: Tables, count: int | None, scores: Array) -> Array:
    return _pursue(tables, jnp.matmul(tables.sphering, (scores - tables.mean).T), False, count).T


def to_values(tables: Tables, count: int | None, factors: Array) -> Array:
    scores = jnp.linalg.inv(tables.sphering) @ _pursue(tables, factors.T, True, count) + tables.mean[:, None]
    return jnp.stack([m.to_values(x) for m, x in zip(tables.marginals, scores, strict=True)], axis=1)


@jax.jit
@precise()
def forward(tables: Tables, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """From (n, k) values, or log-ratios, to independent normal factors. Ties go to the middle of their interval.

    Examples:
        >>> fit = jg.ppmt.fit(jg.datasets.meuse(), ["zinc", "lead"], iterations=5)
        >>> with jax.enable_x64(True):
        ...     jg.ppmt.forward(fit.tables, np.array([[400.0, 150.0]])).shape
        (1, 2)
    """
    scores = [m.to_scores(x) for m, x in zip(tables.marginals, values.T, strict=True)]
    return from_scores(tables, None, jnp.stack(scores, axis=1))


@jax.jit
@precise()
def backward(tables: Tables, factors: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """The inverse of `forward`.

    Examples:
        >>> fit = jg.ppmt.fit(jg.datasets.meuse(), ["zinc", "lead"], iterations=5)
        >>> with jax.enable_x64(True):
        ...     back = jg.ppmt.backward(fit.tables, jg.ppmt.forward(fit.tables, np.array([[401.0, 151.0]])))
        >>> np.asarray(back).round(6).tolist()
        [[401.0, 151.0]]
    """
    return to_values(tables, None, factors)
