"""The resources of the machine: its cores, its memory, its memory mappings and its BLAS threads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path

import scipy.linalg  # noqa: F401  (JAX borrows SciPy's BLAS, which must be loaded before it can be limited)
from threadpoolctl import LibController, ThreadpoolController

from jaxgeo.core.hardware.shared_settings import ProcessWideSetting

_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
_MAPPINGS = Path("/proc/self/maps")
_MAPPING_LIMIT = Path("/proc/sys/vm/max_map_count")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def memory() -> float:
    """The bytes that this process may use: the machine's memory, or its container's if that is less."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):  # Windows, and some versions of macOS
        limits = [import_module("psutil").virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min(limits)


def mappings_used() -> float:
    """The share of the memory mappings that Linux allows a process that are in use; 0 if there is no limit to read."""
    try:
        return _MAPPINGS.read_bytes().count(b"\n") / int(_MAPPING_LIMIT.read_text())
    except (ValueError, OSError):
        return 0.0


def check_memory(size: float, message: str) -> None:
    """Refuse work that needs more bytes than the machine has, before any of it is done."""
    if size > memory():
        raise ValueError(message)


def check_dense(size: int, copies: int, what: str, remedy: str) -> None:
    """Refuse work that holds `copies` float64 matrices of `size` rows and columns at once, if they do not fit."""
    needed = 8.0 * copies * size**2
    if needed > memory():
        raise ValueError(
            f"{size:,} {what} are too many: their dense matrices need about {needed / 1e9:,.0f} GB of "
            f"memory, and this machine has {memory() / 1e9:,.0f} GB. {remedy}"
        )


@cache
def _libraries() -> list[LibController]:
    """The BLAS libraries that have one thread pool for the process. In others a limit would not reach XLA's threads."""
    return ThreadpoolController().select(threading_layer="pthreads").lib_controllers


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # From version 3.8 threadpoolctl would ignore every other thread, such as the one that lifts the limit.
        getattr(library, "clear_controlling_thread", bool)()


@contextmanager
def _one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, since more only slow the work on matrices of a few hundred rows."""
    before = [library.num_threads for library in _libraries()]
    _set_threads([1] * len(before))
    try:
        yield
    finally:
        _set_threads(before)


one_blas_thread = ProcessWideSetting(_one_thread)
