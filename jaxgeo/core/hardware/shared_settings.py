"""Settings that all threads share, and that no call may leave changed."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager


class ProcessWideSetting:
    """A context manager for a setting of the whole process.

    The first thread to enter applies the setting, and the last to leave restores it.
    """

    def __init__(self, context: Callable[[], AbstractContextManager]):
        self._context = context
        self._lock = threading.Lock()
        self._begun = ExitStack()
        self._inside = 0
        self._threads = set[int]()

    @property
    def was_shared(self) -> bool:
        """Whether more than one thread has entered since the setting was last applied."""
        return len(self._threads) > 1

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._inside:
                self._threads.clear()
                self._begun.enter_context(self._context())
            self._inside += 1
            self._threads.add(threading.get_ident())
        try:
            yield
        finally:
            with self._lock:
                self._inside -= 1
                if not self._inside:
                    self._begun.close()


@contextmanager
def _restoring_filters() -> Iterator[None]:
    """Put back the list of warning filters if several threads have left another in its place.

    pandas swaps the list for a moment. Two threads that do so at once leave one's copy in place.
    """
    filters = warnings.filters
    try:
        yield
    finally:
        if filters_kept.was_shared and warnings.filters is not filters:
            warnings.filters = filters


filters_kept = ProcessWideSetting(_restoring_filters)
