"""The numbers of a covariance, by name.

A number has its field's name, and the sill of a Nugget is "nugget". In a space–time model those of the temporal part
begin with "time_", those of the joint part with "joint_", and a nugget in space is "space_nugget".
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import GetAttrKey, KeyPath

from jaxgeo.core.arrays import Numeric
from jaxgeo.covariance.base import Covariance, Nugget, is_infinite
from jaxgeo.covariance.coregional import Coregional
from jaxgeo.covariance.deformed import Deformed
from jaxgeo.covariance.spacetime import Separable, SpaceTime

ANGLES, VERTICAL = ("azimuth", "dip", "plunge"), ("dip", "vertical_ratio", "plunge")
VARIANCES = ("sill", "nugget", "slope", "scale")  # a model is proportional to these together


def role(name: str) -> str:
    """The name without its part."""
    return name.removeprefix("time_").removeprefix("joint_").removeprefix("space_")


class Leaf(NamedTuple):
    name: str  # empty if it is no parameter, such as a deformation's knots
    value: Numeric
    relative: bool = False  # whether it is a variance that only multiplies another
    redundant: bool = False  # whether that other one can stand in for it


def _steps(model: Covariance, path: KeyPath) -> list[tuple[Covariance, str]]:
    """Each node on the way to a leaf, with the name of the field that leads on."""
    steps, node = [], model
    for key in path:
        if isinstance(key, GetAttrKey):
            steps.append((node, key.name))
            node = getattr(node, key.name)
        else:
            node = node[key.idx if hasattr(key, "idx") else key.key]  # type: ignore[index]
    return steps


def _name(steps: list[tuple[Covariance, str]], value: Numeric) -> str:
    owner, field = steps[-1]
    if isinstance(owner, Deformed) or is_infinite(value) or (np.ndim(value) and not isinstance(owner, Coregional)):
        return ""
    field = "nugget" if isinstance(owner, Nugget) else field
    part = next((name for node, name in steps[:-1] if isinstance(node, SpaceTime)), None)
    marked = part in (("space", "time") if field == "nugget" else ("time", "joint"))
    return f"{part}_{field}" if marked else field


def leaves_of(model: Covariance) -> list[Leaf]:
    """In the order of `jax.tree.leaves`."""
    found, scaled = [], set()
    for path, value in jax.tree.leaves_with_path(model):
        name = _name(steps := _steps(model, path), value)
        keyed = [index for index, key in enumerate(path) if isinstance(key, GetAttrKey)]
        factors = [
            path[: keyed[depth] + 1]
            for depth, (node, field) in enumerate(steps)
            if (isinstance(node, Coregional) and field == "model") or (isinstance(node, Separable) and field == "time")
        ]
        relative = bool(factors) and role(name) in VARIANCES
        found.append(Leaf(name, value, relative, relative and factors[-1] not in scaled))
        scaled |= set(factors[-1:] * relative)
    return found


def with_values(model: Covariance, values: Iterable[object]) -> Covariance:
    """With these in place of its leaves, unchecked."""
    return jax.tree.unflatten(jax.tree.structure(model), list(values))


def acts(name: str, dimension: int) -> bool:
    return bool(name) and (dimension == 3 or name not in VERTICAL)


def parameters(model: Covariance, dimension: int) -> list[tuple[str, float]]:
    """The names and values of the single numbers that act in this many dimensions."""
    acting = [leaf for leaf in leaves_of(model) if acts(leaf.name, dimension) and not np.ndim(leaf.value)]
    return [(leaf.name, float(leaf.value)) for leaf in acting]


def with_total_sill(model: Covariance, total: float) -> Covariance:
    leaves = leaves_of(model)
    factor = total / sum(leaf.value for leaf in leaves if leaf.name in VARIANCES)
    return with_values(model, (leaf.value * factor if leaf.name in VARIANCES else leaf.value for leaf in leaves))
