"""Dividing rows among all devices, on one host or on several that `jax.distributed` has joined."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from jaxgeo.core.execution import devices


def free_devices() -> int:
    """How many devices work can be divided among: all of them, or one if this code is a shard already."""
    return 1 if jax.sharding.get_abstract_mesh().manual_axes else len(devices())


def over_devices(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`function(rows)`, with an equal share of the rows on each device. Every device gets the whole result."""
    if free_devices() == 1:
        return function(rows)

    def share(part: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jax.lax.all_gather(x, "rows", tiled=True), function(part))

    mesh = Mesh(np.array(devices()), ("rows",))
    specs: dict = {"in_specs": PartitionSpec("rows"), "out_specs": PartitionSpec()}
    return jax.shard_map(share, mesh=mesh, check_vma=False, **specs)(rows)
