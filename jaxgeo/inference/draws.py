"""Posterior draws as fits keep them: by name, with the chain and the draw as their first two axes."""

import numpy as np

Draws = dict[str, np.ndarray]


def evenly_spaced(total: int, count: int) -> np.ndarray:
    """The numbers of `count` of so many draws. If there are too few, they repeat."""
    return ((np.arange(count) + 0.5) * total / count).astype(int)


def picked(draws: Draws, numbers: np.ndarray) -> Draws:
    """Some draws along one axis, numbered through all chains."""
    return {name: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[numbers] for name, x in draws.items()}
