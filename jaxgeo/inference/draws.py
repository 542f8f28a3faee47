"""Posterior draws as fits store them: an array for each parameter, whose first two axes are the chain and the draw."""

import numpy as np

Draws = dict[str, np.ndarray]


def evenly_spaced(total: int, count: int) -> np.ndarray:
    """The indices of `count` evenly spaced draws among `total`. If there are too few draws, indices repeat."""
    return ((np.arange(count) + 0.5) * total / count).astype(int)


def picked(draws: Draws, numbers: np.ndarray) -> Draws:
    """Select draws by their indices, counted through all chains. One axis replaces those of the chain and the draw."""
    return {name: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[numbers] for name, x in draws.items()}
