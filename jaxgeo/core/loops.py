"""Independent work inside compiled code: a loop under the narrow plan, and a batch under the wide one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxgeo.core.execution import Execution, footprint, planned
from jaxgeo.core.sharding import free_devices, over_devices


def _length(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])


def _shapes(items: Any, *leading: int) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*leading, *x.shape[1:]), x.dtype), items)


def _in_blocks(function: Callable[[Any], Any], rows: Any, size: int, devices: int) -> Any:
    count = _length(rows)
    padding = -count % (size * devices)

    def cut(x: Any) -> Any:
        return jnp.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1), mode="edge").reshape(-1, size, *x.shape[1:])

    each, blocks = partial(jax.lax.map, function), jax.tree.map(cut, rows)
    results = over_devices(each, blocks) if devices > 1 else each(blocks)
    return jax.tree.map(lambda x: x.reshape(count + padding, *x.shape[2:])[:count], results)


def _evened(size: int, count: int) -> int:
    """The least size that makes no more blocks."""
    return -(-count // -(-count // size))


def map_blocks(function: Callable[[Any], Any], rows: Any, size: int, shard: bool = True) -> Any:
    """Apply `function` to `size` rows at a time, or as the plan widens that, and join the results.

    A gradient recomputes each block in place of storing it, so memory is that of the results.
    """
    devices = free_devices() if shard else 1
    share = -(-_length(rows) // devices)

    def by(plan: Execution, rows: Any) -> Any:
        wider = plan.widened(size, share, lambda: footprint(function, _shapes(rows, size)))
        own = _evened(wider, share) if plan.wide else min(size, share)
        return _in_blocks(jax.checkpoint(function, prevent_cse=False), rows, own, devices)

    return planned(by, rows)


def map_items(function: Callable[[Any], Any], items: Any) -> Any:
    """`jax.lax.map`, with as many items at once as the plan has room for."""
    count = _length(items)

    def by(plan: Execution, items: Any) -> Any:
        size = plan.widened(1, count, lambda: footprint(function, _shapes(items)))
        return (
            jax.lax.map(function, items)
            if size == 1
            else _in_blocks(jax.vmap(function), items, _evened(size, count), 1)
        )

    return planned(by, items)


def map_first(function: Callable[[Any], Any], items: Any, count: Any) -> Any:
    """`map_items` over the first `count` items, and zeros for the rest. Any count runs the same compiled code."""
    function, length = jax.jit(function), _length(items)

    def by(plan: Execution, items: Any, count: Any) -> Any:
        def item(index: Any) -> Any:
            return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, keepdims=False), items)

        def store(index: Any, results: Any) -> Any:
            put = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
            return jax.tree.map(put, results, function(item(index)))

        if plan.wide:
            used = jnp.arange(length) < count
            return jax.tree.map(lambda x: jnp.where(used, x.T, jnp.zeros((), x.dtype)).T, map_items(function, items))
        blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), jax.eval_shape(function, item(0)))
        return jax.lax.fori_loop(0, count, store, blank)

    return planned(by, items, count)
