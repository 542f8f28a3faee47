"""Extra observations, drawn by a Gibbs sampler from a Gaussian-kernel density of the data's normal scores.

A *sweep* of the sampler draws each variable once, given the current values of the others.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from jaxgeo.core.compilation.parallel import map_chunks

_MOST_KERNELS = 5000  # the most rows that serve as centres of kernels
_SWEEPS = 3  # the number of sweeps in each chain


def best_bandwidth(scores: np.ndarray, weights: np.ndarray) -> float:
    """The kernel width that maximises the leave-one-out likelihood of a subset of the rows."""
    tested = np.arange(0, len(scores), 1 + len(scores) // 500)
    squares = cdist(scores[tested], scores, "sqeuclidean")
    squares[squares == 0] = np.inf
    widths = np.geomspace(0.02, 1, 24)
    log_likelihoods = [
        np.average(logsumexp(-squares / (2 * h * h), axis=1, b=weights), weights=weights[tested]) for h in widths
    ]
    return float(widths[np.argmax(log_likelihoods - scores.shape[1] * np.log(widths))])


def _chains(centres: Array, weights: Array, width: float, points: Array, uniforms: Array, normals: Array) -> Array:
    """Run a Gibbs chain from each of the `points`, and return where the chains end.

    Each update picks a kernel in proportion to its density at the other variables, and draws one variable from it.
    """

    def update(points: Array, draw: tuple[Array, Array, Array]) -> tuple[Array, None]:
        variable, uniform, normal = draw
        others = jnp.arange(centres.shape[1]) != variable
        log_density = ((points * others) @ centres.T - (centres**2) @ others.astype(centres.dtype) / 2) / width**2
        totals = jnp.cumsum(weights * jnp.exp(log_density - log_density.max(axis=1, keepdims=True)), axis=1)
        kernel = (totals < uniform[:, None] * totals[:, -1:]).sum(axis=1)
        return points.at[:, variable].set(centres[kernel, variable] + width * normal), None

    variables = jnp.arange(uniforms.shape[1]) % centres.shape[1]
    return jax.lax.scan(update, points, (variables, uniforms.T, normals.T))[0]


def sample(
    scores: np.ndarray, weights: np.ndarray, count: int, width: float | None, random: np.random.Generator
) -> np.ndarray:
    """Draw `count` new rows of normal scores, each from a short chain of its own.

    A chain starts at a draw from the kernel density itself, and so needs no burn-in.
    """
    kept = random.permutation(len(scores))[:_MOST_KERNELS]
    scores = scores[kept]
    weights = weights[kept] / weights[kept].sum()
    width = width or best_bandwidth(scores, weights)
    size = scores.shape[1]
    starts = scores[random.choice(len(scores), count, p=weights)] + width * random.normal(size=(count, size))
    noise = (random.uniform(size=(count, _SWEEPS * size)), random.normal(size=(count, _SWEEPS * size)))
    # The kernels add width² to the variance. Rescaling takes that out again, so that the histograms are preserved.
    return map_chunks(Partial(_chains, scores, weights, width), (starts, *noise), 256) / np.sqrt(1 + width**2)
