"""The execution plan: how work is laid out on the device at hand.

The narrow plan suits a CPU: pieces that fit its cache, one after another, on a thread for each core. The wide plan
suits an accelerator: as many pieces at once as its memory holds. Callers state a narrow size, and the plan widens it.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxgeo.core.hardware.machine import memory as host_memory
from jaxgeo.core.messages import check_choice, check_positive

Result = TypeVar("Result")
WIDEST = 2**17  # rows at once; more would only cost memory
# Small systems at a time. XLA vectorises fewer badly, and with 64 their rows would evict each other from the cache.
BLOCK = 72
_USUAL_MEMORY = 16e9  # of an accelerator that is not at hand, or does not say
_SHARE = 0.25  # of the memory, for one batch
_COPIES = 8  # of a computation's largest array that are taken to be alive at once


class Execution(NamedTuple):
    wide: bool
    memory: float  # bytes

    def widened(self, size: int, count: int, scratch: Callable[[], int]) -> int:
        """How many of `count` rows to take at once: `size`, which needs so much `scratch`, times a power of two."""
        if not self.wide or size >= count:
            return size
        room = min(_SHARE * self.memory / scratch(), WIDEST / size)
        return size * 2 ** max(min(math.floor(math.log2(room)), math.ceil(math.log2(count / size))), 0)

    def wave(self, count: int) -> int:
        """How many of so many rows a recursion takes in one step."""
        return 2 ** int(np.clip(np.log2(count / 100), 2, 13) if self.wide else np.clip(np.log2(count / 500), 2, 8))


NARROW = Execution(False, 0.0)
# JAX's caches of traced and compiled code respect this, and each thread has its own.
forced = jax.make_user_context(None)


def devices() -> list[jax.Device]:
    """Those that work may use: all, unless `jax.default_device` names one."""
    if (chosen := jax.default_device.value) is None:
        return jax.devices()
    return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]


def _own_device() -> jax.Device:
    return next(device for device in devices() if device.process_index == jax.process_index())


def _device_memory() -> float:
    if (device := _own_device()).platform == "cpu":
        return host_memory() / 2
    return (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)


def on_cpu() -> bool:
    return _own_device().platform == "cpu"


def current() -> Execution:
    return forced.value or (NARROW if on_cpu() else Execution(True, _device_memory()))


@contextmanager
def execution(plan: str, memory: float | None = None) -> Iterator[None]:
    """A context in which this thread's calls follow the "narrow" or the "wide" plan, whatever the device.

    By default a CPU takes the narrow plan, and an accelerator the wide one. Both give the same results but for
    rounding. A wide batch takes about a quarter of `memory`, in bytes, which is by default the device's.

    Examples:
        >>> with jg.execution("wide", memory=2e9):
        ...     fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
        >>> fit.source
        'fitted by REML'
    """
    check_choice("plan", plan, ("narrow", "wide"))
    if memory is not None:
        check_positive("memory", memory)
    with forced(NARROW if plan == "narrow" else Execution(True, memory or _device_memory())):
        yield


def planned(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(plan, *arguments)` in traced code. Unless a plan is forced, it is that of the platform lowered for."""
    if forced.value is not None:
        return function(forced.value, *arguments)

    def under(plan: Execution, *arguments: PyTree) -> Result:
        with forced(plan):
            return function(plan, *arguments)

    wide = Execution(True, _USUAL_MEMORY) if on_cpu() else current()
    return jax.lax.platform_dependent(*arguments, cpu=partial(under, NARROW), default=partial(under, wide))


def _largest(part: object, varying: list[bool]) -> int:
    """In bytes, of the arrays that a jaxpr computes from its `varying` inputs; or any jaxpr in a list of things."""
    if isinstance(part, list | tuple):
        return max((_largest(own, varying) for own in part), default=1)
    jaxpr: Any = getattr(part, "jaxpr", part)
    if not hasattr(jaxpr, "eqns"):
        return 1
    # A loop or a branch takes the last of its equation's operands.
    moved = {id(x) for x, varies in zip(jaxpr.invars[::-1], varying[::-1], strict=False) if varies}
    sizes = [1]
    for equation in jaxpr.eqns:
        if any(operands := [id(x) in moved for x in equation.invars]):
            moved.update(map(id, equation.outvars))
            sizes += [x.aval.size * x.aval.dtype.itemsize for x in equation.outvars if hasattr(x.aval, "dtype")]
            sizes.append(_largest(list(equation.params.values()), operands))
    return max(sizes)


def footprint(function: Callable, *arguments: PyTree) -> int:
    """About how many bytes of scratch the last argument of a call needs. Nothing is compiled or run."""
    return _COPIES * _largest(jax.make_jaxpr(function)(*arguments), [True] * len(jax.tree.leaves(arguments[-1])))


def chunk_size(sites: int) -> int:
    """How many places to predict at once from so many sites."""
    return 4096 if sites <= 64 else 2048 if sites <= 512 else 512


def batch_size(neighbours: int) -> int:
    """How many local systems, with a few terms of trend, to solve at once.

    Their matrices are built a block at a time, so the size need only repay a call and a search.
    """
    return BLOCK * int(np.clip(2**27 // BLOCK // (neighbours + 5) ** 3, 1, 56))
