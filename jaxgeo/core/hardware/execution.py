"""The execution plan: how work is divided into pieces for the device at hand.

The narrow plan suits a CPU. It takes pieces that fit the cache, one after another, on a thread for each core. The wide
plan suits a GPU or other accelerator, and takes as many pieces at once as its memory holds. Callers state the size of a
piece for the narrow plan, and the wide plan enlarges ("widens") it.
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
WIDEST = 2**17  # the most rows to take at once; more would only cost memory
# The number of small linear systems that are solved at a time. XLA vectorises fewer badly, and with 64 their rows would
# evict each other from the cache.
BLOCK = 72
_USUAL_MEMORY = 16e9  # the bytes assumed for an accelerator that is not at hand, or does not report its memory
_SHARE = 0.25  # the share of the memory that one batch may take
_COPIES = 8  # how many arrays the size of its largest a computation is assumed to hold at once


class Execution(NamedTuple):
    """An execution plan: narrow or wide, and the memory that a wide one may use."""

    wide: bool
    memory: float  # bytes

    def widened(self, size: int, count: int, scratch: Callable[[], int]) -> int:
        """How many of `count` rows to take at once: `size`, times a power of two under the wide plan.

        `scratch()` gives the bytes of working memory that `size` rows need.
        """
        if not self.wide or size >= count:
            return size
        room = min(_SHARE * self.memory / scratch(), WIDEST / size)
        doublings_allowed = math.floor(math.log2(room))
        doublings_needed = math.ceil(math.log2(count / size))
        return size * 2 ** max(min(doublings_allowed, doublings_needed), 0)

    def wave(self, count: int) -> int:
        """The width of a wave: how many of `count` rows a sparse recursion computes together in one step."""
        return 2 ** int(np.clip(np.log2(count / 100), 2, 13) if self.wide else np.clip(np.log2(count / 500), 2, 8))


NARROW = Execution(False, 0.0)
# The plan that overrides the device's, or None. Each thread has its own, and it is part of the key of JAX's caches of
# traced and compiled code.
forced = jax.make_user_context(None)


def devices() -> list[jax.Device]:
    """The devices that work may use: all of them, unless `jax.default_device` names one."""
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
    """The plan in force: the `forced` one if there is one, and otherwise the one that suits the device."""
    return forced.value or (NARROW if on_cpu() else Execution(True, _device_memory()))


@contextmanager
def execution(plan: str, memory: float | None = None) -> Iterator[None]:
    """A context in which this thread's calls batch their work for a CPU or for an accelerator, whatever the device.

    By default a CPU takes the narrow plan, and a GPU or other accelerator the wide one. Both give the same results
    apart from rounding.

    Args:
        plan: "narrow" for small pieces of work, one after another, or "wide" for many pieces at once.
        memory: the bytes that the wide plan assumes, of which a batch takes about a quarter. By default it is the
            device's memory, or on a CPU half of the machine's.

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


def with_execution_plan(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """Call `function(plan, *arguments)` in traced code, with the plan of the platform that the code is compiled for.

    A `forced` plan takes precedence.
    """
    if forced.value is not None:
        return function(forced.value, *arguments)

    def under(plan: Execution, *arguments: PyTree) -> Result:
        with forced(plan):
            return function(plan, *arguments)

    wide = Execution(True, _USUAL_MEMORY) if on_cpu() else current()
    return jax.lax.platform_dependent(*arguments, cpu=partial(under, NARROW), default=partial(under, wide))


def _largest(part: object, varying: list[bool]) -> int:
    """The bytes of the largest array that a jaxpr computes from the inputs that are marked as `varying`.

    `part` may also be a list, such as an equation's parameters, whose jaxprs are then searched.
    """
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
    """Estimate the bytes of working memory that a call needs for its last argument. Nothing is compiled or run."""
    return _COPIES * _largest(jax.make_jaxpr(function)(*arguments), [True] * len(jax.tree.leaves(arguments[-1])))


def chunk_size(sites: int) -> int:
    """How many locations to predict at once from so many sites."""
    return 4096 if sites <= 64 else 2048 if sites <= 512 else 512


def batch_size(neighbours: int) -> int:
    """How many local kriging systems, each with so many neighbours and a few trend terms, to solve in one call.

    Their matrices are built a block at a time, so a batch need only be large enough to outweigh the overhead of a call
    and of a search for neighbours.
    """
    return BLOCK * int(np.clip(2**27 // BLOCK // (neighbours + 5) ** 3, 1, 56))
