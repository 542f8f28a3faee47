"""What the host has: its cores, its memory and its BLAS threads."""

import os
import threading
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

import scipy.linalg  # noqa: F401  (JAX borrows SciPy's BLAS, which must be loaded before it can be limited)
from threadpoolctl import ThreadpoolController

_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory() -> float:
    """Bytes this process may use: the machine's memory, or its container's if that is less."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):  # Windows, and some versions of macOS
        limits = [import_module("psutil").virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min(limits)


def check_dense(size: int, copies: int, what: str, remedy: str) -> None:
    """Refuse work that holds `copies` dense matrices of this size at once if they do not fit."""
    needed = 8.0 * copies * size**2
    if needed > memory():
        raise ValueError(
            f"{size:,} {what} are too many: their dense matrices need about {needed / 1e9:,.0f} GB of "
            f"memory, and this machine has {memory() / 1e9:,.0f} GB. {remedy}"
        )


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


class _OneThread:
    """The limit is the whole process's, so the first thread to enter sets it and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = _blas().limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()


def one_blas_thread() -> _OneThread:
    """A context in which BLAS does not spawn threads, which only slow matrices of a few hundred rows."""
    return _ONE_THREAD
