"""Extra observations from a Gibbs sampler on a Gaussian-kernel density, in normal scores."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from jaxgeo.core.compilation.parallel import map_chunks

_MOST_KERNELS = 5000
_SWEEPS = 3


def best_bandwidth(scores: np.ndarray, weights: np.ndarray) -> float:
    """The width under which each row is most likely given the others."""
    probes = np.arange(0, len(scores), 1 + len(scores) // 500)
    squares = cdist(scores[probes], scores, "sqeuclidean")
    squares[squares == 0] = np.inf
    widths = np.geomspace(0.02, 1, 24)
    merits = [np.average(logsumexp(-squares / (2 * h * h), axis=1, b=weights), weights=weights[probes]) for h in widths]
    return float(widths[np.argmax(merits - scores.shape[1] * np.log(widths))])


def _chains(centres: Array, weights: Array, width: float, points: Array, uniforms: Array, normals: Array) -> Array:
    def update(points: Array, draw: tuple[Array, Array, Array]) -> tuple[Array, None]:
        variable, uniform, normal = draw
        others = jnp.arange(centres.shape[1]) != variable
        merit = ((points * others) @ centres.T - (centres**2) @ others.astype(centres.dtype) / 2) / width**2
        totals = jnp.cumsum(weights * jnp.exp(merit - merit.max(axis=1, keepdims=True)), axis=1)
        kernel = (totals < uniform[:, None] * totals[:, -1:]).sum(axis=1)
        return points.at[:, variable].set(centres[kernel, variable] + width * normal), None

    return jax.lax.scan(update, points, (jnp.arange(uniforms.shape[1]) % centres.shape[1], uniforms.T, normals.T))[0]


def sample(
    scores: np.ndarray, weights: np.ndarray, count: int, width: float | None, random: np.random.Generator
) -> np.ndarray:
    """A short chain for each new row. It starts from the kernel density itself, and so needs no burn-in."""
    kept = random.permutation(len(scores))[:_MOST_KERNELS]
    scores = scores[kept]
    weights = weights[kept] / weights[kept].sum()
    width = width or best_bandwidth(scores, weights)
    size = scores.shape[1]
    starts = scores[random.choice(len(scores), count, p=weights)] + width * random.normal(size=(count, size))
    noise = (random.uniform(size=(count, _SWEEPS * size)), random.normal(size=(count, _SWEEPS * size)))
    # The kernels add their variance, which is taken out again so that the histograms are kept.
    return map_chunks(Partial(_chains, scores, weights, width), (starts, *noise), 256) / np.sqrt(1 + width**2)
