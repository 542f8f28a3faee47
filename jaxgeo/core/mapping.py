"""Running jitted work on the machine: in double precision, on all cores, in chunks of bounded memory."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.tree_util import Partial

from jaxgeo.core.compiling import Program, brief
from jaxgeo.core.machine import cores, one_blas_thread
from jaxgeo.core.progress import bar
from jaxgeo.core.sharding import over_devices

Item = TypeVar("Item")
Result = TypeVar("Result")


@contextmanager
def double_precision() -> Iterator[None]:
    """Compute in float64 without touching JAX's global setting. Also a decorator."""
    with jax.enable_x64(True):
        yield


class Once:
    """Results that are each computed once, however many threads ask."""

    def __init__(self) -> None:
        self._lock, self._results = threading.RLock(), dict[Hashable, object]()

    def get(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        with self._lock:
            if key not in self._results:
                self._results[key] = compute()
            return cast(Result, self._results[key])

    def __reduce__(self) -> tuple:
        return Once, ()


def on_all_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield `function(item)` in order as NumPy arrays, computed by one thread per core.

    Compiled code releases the interpreter lock, so independent work fills the cores without JAX having
    to be told of several CPU devices before it starts.
    """
    # These JAX settings are local to a thread.
    x64, device = jax.enable_x64.value, jax.default_device.value

    def call(item: Item) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.device_get(function(item))

    work = list(items)
    with one_blas_thread():
        # Work that spans several devices must start in the same order on all of them.
        if len(work) == 1 or jax.device_count() > 1:
            yield from map(call, work)
            return
        pool = ThreadPoolExecutor(cores())
        try:
            yield from pool.map(call, work)
        finally:
            pool.shutdown(cancel_futures=True)


def chunk_size(sites: int) -> int:
    """How many places to predict at once from so many sites."""
    return 4096 if sites <= 64 else 2048 if sites <= 512 else 512


def _apply(task: Callable, part: tuple) -> Any:
    return over_devices(lambda share: task(*share), part)


apply, apply_briefly = Program(_apply), brief(_apply)


def in_stages(task: Callable, part: tuple) -> Any:
    """For a task that calls programs of its own, which are then compiled apart unless devices must share the rows."""
    return task(*part) if jax.device_count() == 1 else apply(task, part)


def map_chunks(
    task: Partial,
    rows: tuple,
    size: int,
    progress: bool = False,
    prepare: Callable[..., tuple] | None = None,
    run: Callable[[Any, tuple], Any] = apply,
) -> Any:
    """Compile `task`, apply it to `size` rows at a time of its remaining arguments, and join the results.

    Chunks go to a thread per core, or with several devices to one device each. The last is padded by repeating
    its last row, so the task compiles once whatever the number of rows. `prepare` turns a chunk into the task's
    arguments on the host, which is the place to search for neighbours. `run` compiles and calls the task.
    """
    count, devices, task = len(jax.tree.leaves(rows)[0]), jax.device_count(), jax.device_put(task)
    size *= devices

    def chunk(start: int) -> Any:
        whole = start + size <= count
        take = slice(start, start + size) if whole else np.minimum(np.arange(start, start + size), count - 1)
        part = jax.tree.map(lambda array: array[take], rows)
        return run(task, prepare(*part) if prepare else part)

    joined: list[np.ndarray] = []
    starts = range(0, count, size)
    with bar(progress, "computing", count) as shown:
        for index, result in enumerate(on_all_cores(chunk, starts)):
            parts, structure = jax.tree.flatten(result)
            joined = joined or [np.empty((count, *part.shape[1:]), part.dtype) for part in parts]
            start = starts[index]
            for array, part in zip(joined, parts, strict=True):
                array[start : start + size] = part[: count - start]
            shown.update(min(size, count - start))
    return jax.tree.unflatten(structure, joined)
