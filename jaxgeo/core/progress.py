"""Progress bars, which appear only for work that takes more than a moment, and only in a terminal or a notebook."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Element = TypeVar("Element", covariant=True)
DELAY = 1.5  # seconds before a bar appears


class _Counted(Protocol[Element]):
    """An iterable whose length is known."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Element]: ...


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _watched() -> bool:
    """Whether someone can see a bar: this is the main thread, and it writes to a terminal or a notebook."""
    terminal = getattr(sys.stderr, "isatty", bool)()
    return (terminal or _in_notebook()) and threading.current_thread() is threading.main_thread()


class SilentBar:
    """A progress bar that shows nothing. It also defines the part of tqdm's interface that jaxgeo uses."""

    total: int | None = None
    n = 0  # steps so far

    def update(self, count: int = 1) -> None:
        pass


Display = Callable[[str, int | None, int], AbstractContextManager[SilentBar]]  # takes a bar's label, total and start
_display = ContextVar[Display | None]("display", default=None)


@contextmanager
def shown_by(display: Display) -> Iterator[None]:
    """Send the progress of the work done in this context to a display of the caller's own."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


class _Estimated(SilentBar):
    """A bar whose total is an estimate. If the work reaches it, the total grows so that a quarter is still to go."""

    def __init__(self, shown: SilentBar, expected: int):
        self._shown = shown
        self.total = expected

    def update(self, count: int = 1) -> None:
        self.n += count
        if self.n >= (self.total or 0):
            self._shown.total = self.total = self.n + 1 + self.n // 3
        self._shown.update(count)


@contextmanager
def estimated_bar(wanted: bool, label: str, expected: int) -> Iterator[SilentBar]:
    """A progress bar for a search that usually takes about `expected` steps, but may take more."""
    with bar(wanted, label, expected) as shown:
        yield _Estimated(shown, expected)


@contextmanager
def bar(wanted: bool, label: str, total: int, initial: int = 0) -> Iterator[SilentBar]:
    """A progress bar of `total` steps, which shows nothing unless it is `wanted` and someone can see it."""
    if wanted and (display := _display.get()):
        with display(label, total, initial) as own:
            yield own
        return
    if not (wanted and _watched()):
        yield SilentBar()
        return
    if _in_notebook() and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm
    with tqdm(desc=label, total=total, initial=initial, delay=DELAY, leave=False, unit="") as shown:
        yield shown


def each(wanted: bool, label: str, items: _Counted[Item]) -> Iterator[Item]:
    """Iterate over the items, with a progress bar that counts them."""
    with bar(wanted, label, len(items)) as shown:
        for item in items:
            yield item
            shown.update()


def counted(function: Callable[..., Item], shown: SilentBar) -> Callable[..., Item]:
    """Wrap a function so that each call advances the bar by one step."""

    def call(*arguments: object) -> Item:
        result = function(*arguments)
        shown.update()
        return result

    return call
