"""Maps over independent work inside compiled code: a loop under the narrow plan, and a batch under the wide one.

The `execution` module describes the two plans, of which the narrow one is for a CPU.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxgeo.core.hardware.execution import Execution, footprint, with_execution_plan
from jaxgeo.core.hardware.sharding import free_devices, over_devices

Function = Callable[[PyTree], PyTree]
Index = Array | int


def choose(condition: Array, new: PyTree, old: PyTree) -> PyTree:
    """Select `new` if the condition holds and otherwise `old`, like `jnp.where` for two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def _length(items: PyTree) -> int:
    return len(jax.tree.leaves(items)[0])


def _shapes(items: PyTree, before: tuple = (), after: tuple = ()) -> PyTree:
    """The shapes and types of one item, with further axes `before` and `after` its own."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*before, *x.shape[1:], *after), x.dtype), items)


def _ahead(function: Function, items: PyTree) -> PyTree:
    """Map like `jax.lax.map`, but fetch each item a step early. XLA does not vectorise work fused with the fetch."""
    first = jax.tree.map(lambda x: x[0], items)
    later = jax.tree.map(partial(jnp.roll, shift=-1, axis=0), items)
    return jax.lax.scan(lambda item, following: (following, function(item)), first, later)[1]


def _in_blocks(function: Function, rows: PyTree, size: int, devices: int, axis: int = 0) -> PyTree:
    """Apply `function` to blocks of `size` rows, shared among so many devices. The last row is repeated as padding."""
    count = _length(rows)
    padding = -count % (size * devices)
    moved = 1 if axis == 0 else -1

    def cut(x: Array) -> Array:
        padded = jnp.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return jnp.moveaxis(padded.reshape((count + padding) // size, size, *x.shape[1:]), 1, moved)

    def join(x: Array) -> Array:
        x = jnp.moveaxis(x, moved, 1)
        return x.reshape(count + padding, *x.shape[2:])[:count]

    each = partial(_ahead, function)
    blocks = jax.tree.map(cut, rows)
    return jax.tree.map(join, over_devices(each, blocks) if devices > 1 else each(blocks))


def _evened(size: int, count: int) -> int:
    """The smallest block size that divides `count` rows into no more blocks than `size` does."""
    return -(-count // -(-count // size))


def map_blocks(function: Function, rows: PyTree, size: int, shard: bool = True, axis: int = 0) -> PyTree:
    """Apply `function` to `size` rows at a time, or more under the wide plan, and join the results.

    A gradient recomputes each block in place of storing it, so only the results take memory. With `shard`, the blocks
    are shared among the devices. With `axis=-1` the function takes and returns its rows along the last axis.
    """
    devices = free_devices() if shard else 1
    share = -(-_length(rows) // devices)
    block = _shapes(rows, before=(size,)) if axis == 0 else _shapes(rows, after=(size,))

    def by(plan: Execution, rows: PyTree) -> PyTree:
        wider = plan.widened(size, share, lambda: footprint(function, block))
        own = _evened(wider, share) if plan.wide else min(size, share)
        return _in_blocks(jax.checkpoint(function, prevent_cse=False), rows, own, devices, axis)

    return with_execution_plan(by, rows)


def map_items(function: Function, items: PyTree) -> PyTree:
    """Map like `jax.lax.map`, with as many items at once as the plan's memory allows."""
    count = _length(items)

    def by(plan: Execution, items: PyTree) -> PyTree:
        size = plan.widened(1, count, lambda: footprint(function, _shapes(items)))
        if size == 1:
            return jax.lax.map(function, items)
        return _in_blocks(jax.vmap(function), items, _evened(size, count), 1)

    return with_execution_plan(by, items)


def map_first(function: Function, items: PyTree, count: Index) -> PyTree:
    """Map over the first `count` items, and give zeros for the rest. Any count runs the same compiled code."""
    function = jax.jit(function)
    length = _length(items)

    def by(plan: Execution, items: PyTree, count: Index) -> PyTree:
        def item(index: Index) -> PyTree:
            return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, keepdims=False), items)

        def store(index: Index, results: PyTree) -> PyTree:
            put = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
            return jax.tree.map(put, results, function(item(index)))

        if plan.wide:
            used = jnp.arange(length) < count
            return jax.tree.map(lambda x: jnp.where(used, x.T, jnp.zeros((), x.dtype)).T, map_items(function, items))
        blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), jax.eval_shape(function, item(0)))
        return jax.lax.fori_loop(0, count, store, blank)

    return with_execution_plan(by, items, count)


def fold(
    step: Callable[[PyTree, PyTree], PyTree], total: PyTree, fetch: Callable[[Index], PyTree], count: Index
) -> PyTree:
    """Accumulate `total = step(total, fetch(index))` over each index below `count`.

    Items are fetched a step early, as in `_ahead`, so `fetch` is also called with `count` itself.
    """

    def advance(index: Index, state: tuple) -> tuple:
        return step(*state), fetch(index + 1)

    return jax.lax.fori_loop(0, count, advance, (total, fetch(0)))[0]
