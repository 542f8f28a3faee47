"""Projection pursuit: find the least normal projection of the data, make it normal, and repeat.

The data are *sphered* normal scores, which are uncorrelated and have unit variances. The *index* of a projection
measures how far it is from normal. A projection is made normal by mapping its quantiles to the *ladder*, an evenly
spaced grid of normal scores that all iterations share.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from jaxgeo.core.arrays import precise
from jaxgeo.core.compilation.programs import Program
from jaxgeo.core.hardware.loops import map_items
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.core.hardware.padding import row_room, with_zeros
from jaxgeo.core.numerics.optimising import Limits, minimise
from jaxgeo.core.progress import each
from jaxgeo.ppmt.steps import gaussianise

MOST_ITERATIONS = 300
_LEAST_LEVEL = 1e-3  # the lowest target for the index; a smaller departure from normality does not matter
_SCOUTS = 4096  # the most rows on which the search climbs from every start
_BOOTSTRAPS = 20  # the number of Gaussian samples that set the target for the index


@precise()
def index(
    direction: Float[Array, " k"], data: Float[Array, "n k"], weights: Float[Array, " n"] | None = None, order: int = 8
) -> Array:
    """Compute Friedman's (1987) Legendre index, which measures how far a projection of the data is from normal.

    The index is near 0 for a standard normal projection, and larger for any other.

    Args:
        direction: the vector of k numbers on which the data are projected. Its length does not matter.
        data: (n, k) sphered data, which have zero means, unit variances and no correlations.
        weights: a weight for each row. By default they are equal.
        order: the highest order of the Legendre polynomials.

    Examples:
        >>> random = np.random.default_rng(0)
        >>> data = np.column_stack([random.normal(size=2000), random.choice([-1.0, 1.0], 2000)])
        >>> [round(float(jax.jit(jg.ppmt.index)(direction, data)), 1) for direction in np.eye(2)]  # normal, and not
        [0.0, 1.8]
    """
    r = erf(direction * (0.5**0.5 / jnp.linalg.norm(direction)) @ data.T)
    weights = jnp.full_like(r, 1 / len(r)) if weights is None else weights / weights.sum()
    # `now` is the Legendre polynomial of the current order at r = 2Φ(projection) − 1, and `before` is the one below.
    before = jnp.ones_like(r)
    now = r
    total = 1.5 * (weights @ r) ** 2
    for j in range(2, order + 1):
        before, now = now, (2 - 1 / j) * r * now - (1 - 1 / j) * before
        total += (j + 0.5) * (weights @ now) ** 2
    return total


def _coarse(score: Callable[[Array], Array], size: int) -> Array:
    """Find a starting direction by Friedman's coarse stepping.

    It begins at the best axis, and moves half way towards another axis for as long as that raises the index.
    """
    moves = jnp.concatenate([jnp.eye(size, dtype=jnp.float32), -jnp.eye(size, dtype=jnp.float32)])

    def step(state: tuple) -> tuple:
        direction, value, _ = state
        tried = direction + moves
        values = jnp.nan_to_num(jax.vmap(score)(tried))
        best = tried[values.argmax()]
        better = values.max() > 1.001 * value
        return jnp.where(better, best / jnp.linalg.norm(best), direction), jnp.maximum(values.max(), value), better

    return jax.lax.while_loop(lambda state: state[2], step, (0 * moves[0], jnp.float32(0), True))[0]


def _ascend(columns: Array, weights: Array, order: int, start: Array) -> tuple[Array, Array]:
    """Climb from `start` to a local maximum of the index, and return its unit direction and its index."""
    # The index ignores the direction's length, so the ascent is on the sphere.
    limits = Limits(tolerance=1e-3, longest=0.7, steps=25)
    search = minimise(lambda x: -jnp.log(index(x, columns.T, weights, order) + 1e-12), start, limits)
    return search.position / jnp.linalg.norm(search.position), jnp.exp(-search.value)


@Program
def _scout(columns: Array, weights: Array, starts: Array, order: int) -> tuple[Array, Array]:
    """Climb from every start, and return all the directions and indices. Coarse stepping replaces the first start."""
    starts = starts.at[0].set(_coarse(lambda x: index(x, columns.T, weights, order), len(columns)))
    return jax.vmap(partial(_ascend, columns, weights, order))(starts)


@Program
def _polish(columns: Array, weights: Array, starts: Array, order: int) -> tuple[Array, Array]:
    """Climb from the start that has the highest index, and return the direction and its index."""
    values = map_items(lambda x: index(x, columns.T, weights, order), starts)
    return _ascend(columns, weights, order, starts[values.argmax()])


def search(
    columns: np.ndarray, weights: np.ndarray, order: int, random: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Find the least normal direction of (k, n) data, and return it with its index.

    Single precision is ample for a direction. With many rows, a sample proposes some, and all rows refine the best.
    """
    count = len(weights)
    padded_count = row_room(len(weights))
    columns = with_zeros(columns.astype(np.float32), len(columns), padded_count)
    weights = with_zeros(weights.astype(np.float32), padded_count)
    # Few rows get more starts, because their index has more peaks and each start is cheap.
    start_count = int(np.clip(16_384 // padded_count, 8, 48))
    starts = random.normal(size=(start_count, len(columns))).astype(np.float32)
    starts /= np.linalg.norm(starts, axis=1, keepdims=True)
    with jax.enable_x64(False):
        if count <= _SCOUTS:
            directions, values = jax.device_get(_scout(columns, weights, starts, order=order))
            direction = directions[values.argmax()]
            value = values.max()
        else:
            rows = random.choice(count, _SCOUTS, replace=False)
            proposed = _scout(columns[:, rows], weights[rows], starts, order=order)[0]
            direction, value = _polish(columns, weights, proposed, order=order)
    direction = np.asarray(direction, dtype=float)
    return direction / np.linalg.norm(direction), float(value)


def sphere(scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean of the scores, and the matrix S^−½ that spheres them, for their covariance S.

    The symmetric root is used, because it moves the variables less than any other.
    """
    mean = np.average(scores, axis=0, weights=weights)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(scores.T, aweights=weights, ddof=0)))
    return mean, vectors / np.sqrt(values) @ vectors.T


def gaussian_level(weights: np.ndarray, size: int, order: int, random: np.random.Generator) -> float:
    """The target for the index: the lower quartile of its maximum in Gaussian samples like the data.

    The samples have `size` variables and these weights. With many rows they are smaller, and the result is scaled down.
    """
    few = weights if len(weights) <= _SCOUTS else random.choice(weights, _SCOUTS, replace=False)
    values = []
    for _ in range(_BOOTSTRAPS):
        scores = np.empty((len(few), size))
        for column in scores.T:
            rows = random.permutation(len(few))
            column[rows] = ndtri((np.cumsum(few[rows]) - few[rows] / 2) / few.sum())
        mean, sphering = sphere(scores, few)
        values.append(search(sphering @ (scores - mean).T, few, order, random)[1])
    return max(float(np.quantile(values, 0.25)) * len(few) / len(weights), _LEAST_LEVEL)


def _finished(history: list[float], level: float) -> bool:
    """Whether the iterations can stop.

    The search can miss a peak, so the index must have been at or below `level` three times running. The paper's 0.05 is
    required as well, but only if Gaussian samples come near it, and for at most 30 more iterations. An iteration that
    only fits noise costs spatial continuity.
    """
    settled = [done for done in range(len(history)) if max(history[max(done - 2, 0) : done + 1]) <= level]
    if not settled or history[-1] > level:
        return False
    return history[-1] < 0.05 or level > 0.06 or len(history) > settled[0] + 30


class PursuitResult(NamedTuple):
    """The steps that projection pursuit found, and the history of its index."""

    directions: np.ndarray  # the unit direction of each iteration
    quantiles: np.ndarray  # the quantiles of each iteration's projection
    ladder: np.ndarray  # the normal scores to which those quantiles are mapped
    history: np.ndarray  # the greatest index before each iteration, and after the last


def _quantiles(ordered: np.ndarray, shares: np.ndarray, ladder: np.ndarray) -> np.ndarray:
    """The weighted quantiles of a sorted projection, at the probabilities of the ladder's normal scores."""
    quantiles = np.interp(ndtr(ladder), (np.cumsum(shares) - shares / 2) / shares.sum(), ordered)
    # The slope is kept at 1/20 or more, so that rounding errors do not grow in a round trip through the transform.
    gaps = np.maximum(np.diff(quantiles), 0.05 * np.diff(ladder))
    rebuilt = np.append(0, np.cumsum(gaps))
    return rebuilt + np.median(quantiles - rebuilt)


def pursue(
    columns: np.ndarray,
    weights: np.ndarray,
    iterations: int,
    level: float,
    order: int,
    random: np.random.Generator,
    progress: bool,
) -> PursuitResult:
    """Make projections of (k, n) sphered data normal, until the index is down to `level` or the iterations are spent.

    Each step uses about 2√n quantiles. With one for every row, each step would be as rough as noise, and the chain of
    steps too ill-conditioned to invert.
    """
    reach = -ndtri(0.5 / len(weights))
    ladder = np.linspace(-reach, reach, int(np.clip(2 * np.sqrt(len(weights)), 8, 256)))
    columns = np.array(columns, order="C")
    directions = []
    tables = []
    history = []
    with one_blas_thread():
        for done in each(progress, "iterations", range(iterations + 1)):
            direction, value = search(columns, weights, order, random)
            history.append(value)
            if _finished(history, level) or done == iterations:
                break
            projection = direction @ columns
            rows = np.argsort(projection)
            ordered = projection[rows]
            directions.append(direction)
            tables.append(_quantiles(ordered, weights[rows], ladder))
            shift = np.empty_like(projection)
            shift[rows] = gaussianise(ordered, tables[-1], ladder, np) - ordered  # sorted values need no search
            for column, share in zip(columns, direction, strict=True):
                column += share * shift
    return PursuitResult(
        np.reshape(directions, (-1, len(columns))), np.reshape(tables, (-1, len(ladder))), ladder, np.array(history)
    )
