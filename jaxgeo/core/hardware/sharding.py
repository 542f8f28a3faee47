"""Dividing rows among all devices, on one host or on several that `jax.distributed` has joined."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from jaxgeo.core.hardware.execution import devices


def free_devices() -> int:
    """How many devices work can be divided among: all of them, or one if a mesh has divided it already."""
    return len(devices()) if jax.sharding.get_abstract_mesh().empty else 1


def without_mesh() -> AbstractContextManager:
    """A context in which the mesh that a user has set, if any, does not apply."""
    return nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


def varying_like(start: PyTree, *others: PyTree) -> PyTree:
    """Mark the arrays of `start` as varying between devices along every axis along which any argument varies.

    Inside `shard_map`, a loop's state must be marked alike at its start and after each step. Elsewhere this does
    nothing.
    """

    def axes(leaf: PyTree) -> frozenset:
        kind = jax.typeof(leaf)
        return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma

    if not jax.sharding.get_abstract_mesh().manual_axes:
        return start
    wanted = frozenset().union(*map(axes, jax.tree.leaves((start, others))))
    return jax.tree.map(lambda x: jax.lax.pcast(x, tuple(wanted - axes(x)), to="varying"), start)


def over_devices(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Compute `function(rows)` with an equal share of the rows on each device. Every device gets the whole result."""
    if free_devices() == 1:
        return function(rows)

    def share(part: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jax.lax.all_gather(x, "rows", tiled=True), function(part))

    mesh = Mesh(np.array(devices()), ("rows",))
    specs: dict = {"in_specs": PartitionSpec("rows"), "out_specs": PartitionSpec()}
    return jax.shard_map(share, mesh=mesh, check_vma=False, **specs)(rows)
