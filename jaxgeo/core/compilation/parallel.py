"""Running jitted work on the machine: in double precision, on all cores, in chunks of bounded memory."""

import contextvars
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxgeo.core.arrays import like_numpy
from jaxgeo.core.compilation.programs import ON_ONE_CORE, Program, brief, unoptimised
from jaxgeo.core.hardware import execution
from jaxgeo.core.hardware.machine import cores, one_blas_thread
from jaxgeo.core.hardware.padding import with_copies
from jaxgeo.core.hardware.sharding import over_devices, without_mesh
from jaxgeo.core.hardware.shared_settings import filters_kept
from jaxgeo.core.progress import bar

Item = TypeVar("Item")
Result = TypeVar("Result")


@contextmanager
def double_precision() -> Iterator[None]:
    """The settings of a table-level call: float64, and none of the user's that would break it. Also a decorator.

    A search may pass through NaN on its way, and jaxgeo divides work among devices by itself, with no mesh.
    """
    with (
        jax.enable_x64(True),
        like_numpy(),
        jax.debug_nans(False),
        jax.debug_infs(False),
        without_mesh(),
        filters_kept(),
    ):
        yield


class Once:
    """Results that are each computed once, however many threads ask."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._results = dict[Hashable, object]()

    def get(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        with self._lock:
            if key not in self._results:
                self._results[key] = compute()
            return cast(Result, self._results[key])

    def __reduce__(self) -> tuple:
        return Once, ()


class _JaxOption(Protocol):
    """One of JAX's thread-local options: it has a value, and can be given another for a while."""

    @property
    def value(self) -> object: ...

    def __call__(self, value: object, /) -> AbstractContextManager[object]: ...


class AsHere(Generic[Result]):
    """A function for another thread to call with this one's JAX settings, plan and hushed warnings."""

    _SETTINGS: tuple[_JaxOption, ...] = (
        jax.enable_x64,
        jax.default_device,
        execution.forced,
        jax.numpy_rank_promotion,
        jax.numpy_dtype_promotion,
        jax.debug_nans,
        jax.debug_infs,
    )

    def __init__(self, function: Callable[..., Result]):
        self._function = function
        self._context = contextvars.copy_context()
        self._values = [setting.value for setting in self._SETTINGS]

    def __call__(self, *arguments: object) -> Result:
        with ExitStack() as stack:
            for setting, value in zip(self._SETTINGS, self._values, strict=True):
                stack.enter_context(setting(value))
            return self._context.copy().run(self._function, *arguments)

    def __reduce__(self) -> tuple:
        """Another process has its own devices."""
        return AsHere, (self._function,)


def on_all_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield `function(item)` in order as NumPy arrays, computed by one thread per core.

    Compiled code releases the interpreter lock, so independent work fills the cores without JAX having
    to be told of several CPU devices before it starts.
    """
    call = AsHere(lambda item: jax.device_get(function(item)))
    work = list(items)
    with one_blas_thread():
        # Work that spans several devices must start in the same order on all of them.
        # On a CPU, batched LAPACK calls wait on XLA's own threads, and two at once can deadlock.
        if len(work) == 1 or len(execution.devices()) > 1 or (execution.current().wide and execution.on_cpu()):
            yield from map(call, work)
            return
        pool = ThreadPoolExecutor(cores())
        try:
            yield from pool.map(call, work)
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def compiling_ahead(rehearsal: Callable[[], object]) -> Iterator[None]:
    """While the block runs, another core calls on dummy values the programs that will be needed after it.

    Compiling takes one core and releases the interpreter lock, so this hides much of a first call's wait.
    """
    if cores() == 1 or execution.current().wide or len(execution.devices()) > 1:
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        pool.submit(AsHere(rehearsal))  # its result is of no use, and any true error will recur in the real call
        yield


def _apply(task: Callable, part: tuple) -> PyTree:
    return over_devices(lambda share: task(*share), part)


apply = Program(_apply, ON_ONE_CORE)
apply_briefly = brief(_apply)
apply_unoptimised = unoptimised(_apply)


def in_stages(task: Callable, part: tuple) -> PyTree:
    """For a task that calls programs of its own, which are then compiled apart unless devices must share the rows."""
    return task(*part) if len(execution.devices()) == 1 else apply(task, part)


class _Chunks(NamedTuple):
    rows: tuple
    size: int
    prepare: Callable[..., tuple] | None

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    def at(self, start: int) -> tuple:
        """The task's arguments. The last chunk is padded with its last row."""
        end = start + self.size
        take = slice(start, end) if end <= self.length else np.minimum(np.arange(start, end), self.length - 1)
        part = jax.tree.map(lambda array: array[take], self.rows)
        return self.prepare(*part) if self.prepare else part

    def joined(self, start: int, size: int) -> tuple:
        """The same for a multiple of the size, prepared on all cores."""
        if self.prepare is None:
            return self._replace(size=size).at(start)
        parts = list(on_all_cores(self.at, range(start, min(start + size, self.length), self.size)))
        return jax.tree.map(lambda *own: with_copies(np.concatenate(own), size), *parts)


def _overlapped(launch: Callable[[int], PyTree], starts: range) -> Iterator[PyTree]:
    """A launch returns before the device is done, so the host prepares the next chunk before it waits for the last."""
    running = launch(starts[0])
    for start in starts[1:]:
        last = running
        running = launch(start)
        yield jax.device_get(last)
    yield jax.device_get(running)


def map_chunks(
    task: Partial,
    rows: tuple,
    size: int,
    progress: bool = False,
    prepare: Callable[..., tuple] | None = None,
    run: Callable[[PyTree, tuple], PyTree] = apply,
) -> PyTree:
    """Compile `task`, apply it to `size` rows at a time of its remaining arguments, and join the results.

    Chunks go to a thread per core; under the wide plan they are as large as fits; and several devices share each.
    All have one size, so the task compiles once. `prepare` turns a chunk into the task's arguments on the host, which
    is the place to search for neighbours. `run` compiles and calls the task.
    """
    chunks = _Chunks(rows, size, prepare)
    plan = execution.current()
    task = jax.device_put(task)
    count = chunks.length
    devices = len(execution.devices())

    def scratch() -> int:
        with execution.forced(plan):
            return execution.footprint(lambda task, part: task(*part), task, chunks.at(0))

    size = devices * plan.widened(size, -(-count // devices), scratch)
    starts = range(0, count, size)
    joined = list[np.ndarray]()
    if plan.wide:
        results = _overlapped(lambda start: run(task, chunks.joined(start, size)), starts)
    else:
        results = on_all_cores(lambda start: run(task, chunks._replace(size=size).at(start)), starts)
    with bar(progress, "computing", count) as shown:
        for start, result in zip(starts, results, strict=True):
            parts, structure = jax.tree.flatten(result)
            joined = joined or [np.empty((count, *part.shape[1:]), part.dtype) for part in parts]
            for array, part in zip(joined, parts, strict=True):
                array[start : start + size] = part[: count - start]
            shown.update(min(size, count - start))
    return jax.tree.unflatten(structure, joined)
