"""The transform and its inverse, as pure JAX functions of the fitted tables.

A *step* makes one projection normal. It maps the projection's quantiles to the *ladder*, an evenly spaced grid of
normal scores, and is linear between those knots.
"""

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
    """The arrays that define a fitted transform of k variables. `PPMTFit.tables` holds them.

    Attributes:
        marginals: the normal-score table of each variable.
        mean: the mean of the normal scores.
        sphering: the symmetric inverse square root of their covariance matrix, which makes them uncorrelated.
        directions: the direction of the projection that each iteration makes normal.
        quantiles: the quantiles of each iteration's projection, which are mapped to the scores in `ladder`.
        ladder: a grid of normal scores. It is evenly spaced, so that the inverse needs no search.
    """

    marginals: tuple[NormalScoreTable, ...]
    mean: Float[AnyArray, " k"]
    sphering: Float[AnyArray, "k k"]
    directions: Float[AnyArray, "iterations k"]
    quantiles: Float[AnyArray, "iterations knots"]
    ladder: Float[AnyArray, " knots"]

    def without_ties(self) -> "Tables":
        """New tables whose `forward` and `backward` are strictly monotone per variable, with an invertible Jacobian.

        A value that the data repeat normally spans an interval of scores, over which `backward` is flat. In the new
        tables it has only the middle of that interval. The data keep their factors, but `backward` no longer reproduces
        their ties.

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
    """Map a projection to normal scores, linearly between the knots and with a slope of 1 beyond them."""
    return xp.interp(projection, quantiles, ladder) + projection - xp.clip(projection, quantiles[0], quantiles[-1])


def _restore(scores: Array, quantiles: Array, ladder: AnyArray) -> Array:
    """The inverse of `gaussianise`."""
    inside = jnp.clip(scores, ladder[0], ladder[-1])
    place = (inside - ladder[0]) * ((len(ladder) - 1) / (ladder[-1] - ladder[0]))
    knot = jnp.clip(place.astype(jnp.int32), 0, len(ladder) - 2)
    low, high = (
        x.at[knot].get(mode="promise_in_bounds", wrap_negative_indices=False) for x in (quantiles, quantiles[1:])
    )
    return low + (place - knot) * (high - low) + scores - inside


def padded(tables: Tables) -> Tables:
    """Pad the tables to one of a few sizes, so that different fits share compiled code.

    Spare steps follow the real ones, so the caller must pass on the number of real steps.
    """

    def longer(marginal: NormalScoreTable) -> NormalScoreTable:
        values, scores = (with_copies(x, row_room(len(x))) for x in marginal[:2])
        return marginal._replace(values=values, scores=scores)

    # Each step has a slope of 1 beyond its last knot, so the spare knots continue along that line.
    rise = np.arange(1, row_room(len(tables.ladder)) - len(tables.ladder) + 1) * np.diff(tables.ladder).mean()
    quantiles, ladder = (np.concatenate([x, x[..., -1:] + rise], axis=-1) for x in (tables.quantiles, tables.ladder))
    padded_steps = (len(quantiles) // 512 + 1) * 512
    steps = with_zeros(tables.directions, padded_steps), with_zeros(quantiles, padded_steps), ladder
    return Tables(tuple(map(longer, tables.marginals)), tables.mean, tables.sphering, *steps)


def _pursue(tables: Tables, columns: Array, reverse: bool, count: int | None) -> Array:
    """Apply the steps to (k, n) sphered data, or undo them if `reverse` is true.

    With a `count`, only so many steps are used, and the result cannot be differentiated.
    """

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
    """Map (n, k) normal scores to factors. `count` is the number of real steps in padded tables, or None."""
    return _pursue(tables, jnp.matmul(tables.sphering, (scores - tables.mean).T), False, count).T


def to_values(tables: Tables, count: int | None, factors: Array) -> Array:
    """Map (n, k) factors to values or log-ratios. `count` is the number of real steps in padded tables, or None."""
    scores = jnp.linalg.inv(tables.sphering) @ _pursue(tables, factors.T, True, count) + tables.mean[:, None]
    return jnp.stack([m.to_values(x) for m, x in zip(tables.marginals, scores, strict=True)], axis=1)


@jax.jit
@precise()
def forward(tables: Tables, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Transform (n, k) `values` to independent normal factors, as a pure JAX function of a fit's `tables`.

    Parts of a whole must be given as log-ratios, which `PPMTFit.open` computes. A tied value goes to the middle of its
    interval of probability.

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
    """Transform (n, k) `factors` back to values or log-ratios with a fit's `tables`. This is the inverse of `forward`.

    Examples:
        >>> fit = jg.ppmt.fit(jg.datasets.meuse(), ["zinc", "lead"], iterations=5)
        >>> with jax.enable_x64(True):
        ...     back = jg.ppmt.backward(fit.tables, jg.ppmt.forward(fit.tables, np.array([[401.0, 151.0]])))
        >>> np.asarray(back).round(6).tolist()
        [[401.0, 151.0]]
    """
    return to_values(tables, None, factors)
