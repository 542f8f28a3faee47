"""Shrinking a large weighted sample of parameters to a few nodes that integrate as well."""

import numpy as np
from jax.tree_util import Partial
from numpy.polynomial.hermite_e import hermevander
from scipy.optimize import nnls
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from jaxgeo.btg import equations
from jaxgeo.btg.equations import Fitted, Model, Nodes
from jaxgeo.core.mapping import map_chunks, one_blas_thread


def evaluate(model: Model, nodes: Nodes, progress: bool = False) -> Fitted:
    """The fit at each node, with a log-likelihood of −∞ where the matrix cannot be factored."""
    size = int(np.clip(4000 // len(model.values), 1, 16))
    result = map_chunks(Partial(equations.fitted, model), nodes.rows, size, progress)
    return result._replace(log_likelihood=np.where(np.isfinite(result.log_likelihood), result.log_likelihood, -np.inf))


def systematic(weights: np.ndarray, count: int, offset: float = 0.5) -> np.ndarray:
    """Indices that occur in proportion to the weights."""
    return np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + offset) / count)


def _gauss(points: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss rule of a discrete distribution (Golub and Welsch 1969)."""
    count = min(count, max((weights > 1e-8).sum() // 2, 1))
    centred = points - weights @ points
    basis = np.linalg.qr(
        np.sqrt(weights)[:, None] * hermevander(centred / (np.sqrt(weights @ centred**2) or 1), count - 1)
    )[0]
    nodes, vectors = np.linalg.eigh(basis.T * points @ basis)
    return nodes, vectors[0] ** 2


def _recombine(points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """New weights, of which at most `count` are positive, under which smooth functions keep their means.

    The functions are a Gaussian kernel's leading eigenfunctions (Hayakawa, Oberhauser and Lyons 2022).
    """
    if (weights > 1e-9).sum() <= count:
        return np.where(weights > 1e-9, weights, 0)
    centred = points - weights @ points
    values, vectors = np.linalg.eigh(centred.T * weights @ centred)
    white = centred @ vectors / np.sqrt(np.maximum(values, 1e-12))
    landmarks = white[systematic(weights**0.7, 300)]
    values, vectors = np.linalg.eigh(np.exp(-cdist(landmarks, landmarks, "sqeuclidean") / 12))
    leading = vectors[:, values > 1e-11 * values[-1]][:, ::-1][:, : count - 1]
    features = np.column_stack([np.ones(len(white)), np.exp(-cdist(white, landmarks, "sqeuclidean") / 12) @ leading])
    basis = np.linalg.qr(np.sqrt(weights)[:, None] * features)[0]
    return np.sqrt(weights) * nnls(basis.T, basis.T @ np.sqrt(weights), maxiter=50 * len(weights))[0]


def compress(model: Model, nodes: Nodes, positions: np.ndarray, log_posterior: np.ndarray) -> Nodes:
    """A few of the values of θ, whose unconstrained `positions` are given, times a Gauss rule in λ."""
    weights = softmax(log_posterior)
    if len(nodes.powers) > 1:  # a sample from the prior is only rid of its negligible members
        kept = weights[:, 0] > 1e-10
        return Nodes(*(x[kept] for x in nodes))
    # The more data, the narrower the posterior, and the more nearly linear is everything across it.
    sizes = (48, 8) if len(model.values) <= 1000 else (12, 4) if len(model.values) <= 20_000 else (4, 2)
    with one_blas_thread():
        shares = _recombine(positions, weights.sum(axis=1), sizes[0])
    powers, masses = _gauss(nodes.powers[0], weights.sum(axis=0), sizes[1])
    kept = shares > 0
    rule = Nodes(nodes.thetas[kept], powers[None], np.zeros((kept.sum(), len(powers))))
    log_likelihood = evaluate(model, rule).log_likelihood
    # Each λ keeps its Gauss weight, and divides it among the values of θ as the posterior does.
    bases = nodes.log_weights[kept].max(axis=1) - logsumexp(log_posterior[kept], axis=1)
    log_weights = (np.log(shares[kept]) + bases)[:, None]
    log_weights = log_weights + np.log(masses) - logsumexp(log_weights + log_likelihood, axis=0)
    # Weightless copies keep the shape the same from fit to fit, so that predictions are not compiled anew.
    padding = ((0, sizes[0] - kept.sum() if positions.shape[1] else 0), (0, 0))
    return Nodes(
        np.pad(rule.thetas, padding, mode="edge"), rule.powers, np.pad(log_weights, padding, constant_values=-np.inf)
    )
