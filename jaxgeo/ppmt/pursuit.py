"""Finding the least Gaussian projection, and making it Gaussian, over and over."""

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
_LEAST_LEVEL = 1e-3  # among very many rows, a smaller departure from normality is of no account
_SCOUTS = 4096
_BOOTSTRAPS = 20


@precise()
def index(
    direction: Float[Array, " k"], data: Float[Array, "n k"], weights: Float[Array, " n"] | None = None, order: int = 8
) -> Array:
    """Friedman's (1987) Legendre index of (n, k) sphered data along a direction of any length.

    Examples:
        >>> random = np.random.default_rng(0)
        >>> data = np.column_stack([random.normal(size=2000), random.choice([-1.0, 1.0], 2000)])
        >>> [round(float(jax.jit(jg.ppmt.index)(direction, data)), 1) for direction in np.eye(2)]  # normal, and not
        [0.0, 1.8]
    """
    r = erf(direction * (0.5**0.5 / jnp.linalg.norm(direction)) @ data.T)
    weights = jnp.full_like(r, 1 / len(r)) if weights is None else weights / weights.sum()
    before = jnp.ones_like(r)
    now = r
    total = 1.5 * (weights @ r) ** 2
    for j in range(2, order + 1):
        before, now = now, (2 - 1 / j) * r * now - (1 - 1 / j) * before
        total += (j + 0.5) * (weights @ now) ** 2
    return total


def _coarse(score: Callable[[Array], Array], size: int) -> Array:
    """Friedman's stepping: from the best axis, go half way to another for as long as that raises the index."""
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
    # The index ignores the direction's length, so the ascent is on the sphere.
    limits = Limits(tolerance=1e-3, longest=0.7, steps=25)
    search = minimise(lambda x: -jnp.log(index(x, columns.T, weights, order) + 1e-12), start, limits)
    return search.position / jnp.linalg.norm(search.position), jnp.exp(-search.value)


@Program
def _scout(columns: Array, weights: Array, starts: Array, order: int) -> tuple[Array, Array]:
    starts = starts.at[0].set(_coarse(lambda x: index(x, columns.T, weights, order), len(columns)))
    return jax.vmap(partial(_ascend, columns, weights, order))(starts)


@Program
def _polish(columns: Array, weights: Array, starts: Array, order: int) -> tuple[Array, Array]:
    values = map_items(lambda x: index(x, columns.T, weights, order), starts)
    return _ascend(columns, weights, order, starts[values.argmax()])


def search(
    columns: np.ndarray, weights: np.ndarray, order: int, random: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The least Gaussian direction of (k, n) data, and its index.

    Single precision is ample for a direction. Among many rows a sample proposes candidates, and all rows decide.
    """
    count = len(weights)
    room = row_room(len(weights))
    columns = with_zeros(columns.astype(np.float32), len(columns), room)
    weights = with_zeros(weights.astype(np.float32), room)
    # Few rows give a rough index with many peaks, and make each start cheap.
    starts = random.normal(size=(int(np.clip(16_384 // room, 8, 48)), len(columns))).astype(np.float32)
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
    """The mean, and the symmetric S^−½, which moves the variables less than any other."""
    mean = np.average(scores, axis=0, weights=weights)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(scores.T, aweights=weights, ddof=0)))
    return mean, vectors / np.sqrt(values) @ vectors.T


def gaussian_level(weights: np.ndarray, size: int, order: int, random: np.random.Generator) -> float:
    """The lower quartile of the greatest index in Gaussian samples of this size, with these weights."""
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
    """The search can miss a peak, so it takes three low indices running.

    The paper's 0.05 is asked for as well, but only if Gaussian samples come near it, and not for long: an iteration
    that chases noise costs spatial continuity.
    """
    settled = [done for done in range(len(history)) if max(history[max(done - 2, 0) : done + 1]) <= level]
    if not settled or history[-1] > level:
        return False
    return history[-1] < 0.05 or level > 0.06 or len(history) > settled[0] + 30


class Pursued(NamedTuple):
    directions: np.ndarray
    quantiles: np.ndarray
    ladder: np.ndarray
    history: np.ndarray  # the greatest index before each iteration, and after the last


def _quantiles(ordered: np.ndarray, shares: np.ndarray, ladder: np.ndarray) -> np.ndarray:
    quantiles = np.interp(ndtr(ladder), (np.cumsum(shares) - shares / 2) / shares.sum(), ordered)
    # No slope is let fall below 1/20, so that rounding does not grow on the way back.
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
) -> Pursued:
    """Gaussianise (k, n) sphered data until the index is down to `level`, or the iterations are spent.

    A knot for every row would make each step as rough as noise, and their product too ill-conditioned to invert.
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
            shift[rows] = gaussianise(ordered, tables[-1], ladder, np) - ordered  # in order, no value needs a search
            for column, share in zip(columns, direction, strict=True):
                column += share * shift
    return Pursued(
        np.reshape(directions, (-1, len(columns))), np.reshape(tables, (-1, len(ladder))), ladder, np.array(history)
    )
