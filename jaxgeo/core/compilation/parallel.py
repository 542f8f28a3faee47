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
from jaxgeo.core.compilation.programs import ON_ONE_CORE, Program, quickly_compiled, unoptimised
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
    """Apply the settings of a table-level call: float64, and none of the user's that would break it.

    Checks for NaN are off, since a search may pass through NaN on its way. Any mesh is ignored, since jaxgeo divides
    work among devices by itself. This is also a decorator.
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


class ComputedOnce:
    """A cache in which each result is computed once, however many threads ask. Pickling leaves the results out."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._results = dict[Hashable, object]()

    def get(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        with self._lock:
            if key not in self._results:
                self._results[key] = compute()
            return cast(Result, self._results[key])

    def __reduce__(self) -> tuple:
        return ComputedOnce, ()


class _JaxOption(Protocol):
    """One of JAX's thread-local options: it has a value, and can be given another for a while."""

    @property
    def value(self) -> object: ...

    def __call__(self, value: object, /) -> AbstractContextManager[object]: ...


class WithCallerSettings(Generic[Result]):
    """A function that runs in any thread with the settings of the thread that wrapped it.

    These are the JAX options, the execution plan, and context variables such as the suppressed warnings.
    """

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
        """Pickle the function without the settings, since another process has its own devices."""
        return WithCallerSettings, (self._function,)


def on_all_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield `function(item)` in order as NumPy arrays, computed by one thread per core.

    Compiled code releases the interpreter lock, so independent work fills the cores without JAX having
    to be told of several CPU devices before it starts.
    """
    call = WithCallerSettings(lambda item: jax.device_get(function(item)))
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
    """Run `rehearsal` on another core while the block runs, to compile the programs that are needed after it.

    The rehearsal should call those programs on dummy values. Compiling takes one core and releases the interpreter
    lock, so this hides much of a first call's wait.
    """
    if cores() == 1 or execution.current().wide or len(execution.devices()) > 1:
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        pool.submit(
            WithCallerSettings(rehearsal)
        )  # its result is of no use, and any true error will recur in the real call
        yield


def _apply(task: Callable, part: tuple) -> PyTree:
    return over_devices(lambda share: task(*share), part)


# These are the choices for `run` in `map_chunks`, from the most effort in compiling to the least.
apply = Program(_apply, ON_ONE_CORE)
apply_briefly = quickly_compiled(_apply)
apply_unoptimised = unoptimised(_apply)


def in_stages(task: Callable, part: tuple) -> PyTree:
    """Run a task that calls `Program`s of its own, as `run` in `map_chunks`.

    Those programs are then compiled separately, unless several devices must share the rows.
    """
    return task(*part) if len(execution.devices()) == 1 else apply(task, part)


class _Chunks(NamedTuple):
    """The rows of a task's arguments, to be taken `size` at a time and passed through any `prepare`."""

    rows: tuple
    size: int
    prepare: Callable[..., tuple] | None

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    def at(self, start: int) -> tuple:
        """The task's arguments for the chunk that begins at `start`. The last chunk is padded with its last row."""
        end = start + self.size
        take = slice(start, end) if end <= self.length else np.minimum(np.arange(start, end), self.length - 1)
        part = jax.tree.map(lambda array: array[take], self.rows)
        return self.prepare(*part) if self.prepare else part

    def joined(self, start: int, size: int) -> tuple:
        """The task's arguments for a larger chunk, whose `size` is a multiple of the usual, prepared on all cores."""
        if self.prepare is None:
            return self._replace(size=size).at(start)
        parts = list(on_all_cores(self.at, range(start, min(start + size, self.length), self.size)))
        return jax.tree.map(lambda *own: with_copies(np.concatenate(own), size), *parts)


def _overlapped(launch: Callable[[int], PyTree], starts: range) -> Iterator[PyTree]:
    """Yield `launch(start)` for each start, preparing each chunk while the device works on the one before.

    This works because a launch returns before the device is done.
    """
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

    Under the narrow execution plan the chunks go to a thread per core, and under the wide plan they are as large as
    fits in memory. Several devices share each chunk. All chunks have one size, so the task compiles once.

    Args:
        rows: the task's remaining arguments, whose arrays have a common first axis.
        prepare: turns a chunk of `rows` into the task's arguments on the host, as by searching for neighbours.
        run: compiles the task and calls it on a chunk.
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
