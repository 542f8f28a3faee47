"""The numbers of a covariance, by name."""

from typing import Any

import jax
import numpy as np

from jaxgeo.covariance.base import Covariance, Nugget

ANGLES, VERTICAL = ("azimuth", "dip", "plunge"), ("dip", "vertical_ratio", "plunge")


def leaf_names(model: Covariance) -> list[str]:
    """The name of each leaf; the sill of a Nugget is "nugget"."""
    marked = jax.tree.map(lambda x: {"nugget": 0} if isinstance(x, Nugget) else x, model, is_leaf=_is_nugget)
    return [getattr(path[-1], "name", "nugget") for path, _ in jax.tree.leaves_with_path(marked)]


def _is_nugget(node: Any) -> bool:
    return isinstance(node, Nugget)


def parameters(model: Covariance, dimension: int) -> list[tuple[str, float]]:
    """The names and values of the parameters that act in this many dimensions."""
    pairs = zip(leaf_names(model), jax.tree.leaves(model), strict=True)
    return [
        (name, float(value))
        for name, value in pairs
        if np.ndim(value) == 0 and (dimension == 3 or name not in VERTICAL)
    ]


def with_total_sill(model: Covariance, total: float) -> Covariance:
    (leaves, structure), sills = jax.tree.flatten(model), np.isin(leaf_names(model), ["sill", "nugget"])
    return jax.tree.unflatten(
        structure, np.where(sills, np.multiply(leaves, total / np.dot(sills, leaves)), leaves).tolist()
    )
