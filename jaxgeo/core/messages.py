"""The warnings that jaxgeo gives, and the checks and phrases that its error messages share."""

import difflib
import dis
import importlib
import inspect
import numbers
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

_HUSHED = ContextVar[tuple[str, ...]]("hushed", default=())
_NOTES = ContextVar[list[str] | None]("notes", default=None)


class JaxgeoWarning(UserWarning):
    """A warning that the data or a result need your attention.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=jg.JaxgeoWarning):
        ...     jg.check("zinc ~ 1", jg.datasets.meuse().replace({"zinc": {1022: -9999}}))
    """


class ConvergenceWarning(JaxgeoWarning):
    """A warning that a sampler or optimiser stopped before its result could be trusted."""


@contextmanager
def hushed(phrase: str = "") -> Iterator[None]:
    """Suppress jaxgeo's warnings that contain this phrase. Unlike Python's filters, it leaves other threads alone."""
    token = _HUSHED.set((*_HUSHED.get(), phrase))
    try:
        yield
    finally:
        _HUSHED.reset(token)


@contextmanager
def noted(notes: list[str]) -> Iterator[None]:
    """Append the text of jaxgeo's warnings to a list, in place of issuing them."""
    token = _NOTES.set(notes)
    try:
        yield
    finally:
        _NOTES.reset(token)


def warn(message: str, category: type[Warning] = JaxgeoWarning) -> None:
    """Warn at the first line of the call stack that lies outside jaxgeo."""
    if any(phrase in message for phrase in _HUSHED.get()):
        return
    if (notes := _NOTES.get()) is not None:
        return notes.append(message)
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxgeo.", "contextlib", "functools")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def is_refusal(error: BaseException) -> bool:
    """Whether an error is a `ValueError` from a `raise` statement in jaxgeo, and so has a message meant for users."""
    last = error.__traceback__  # is moved on to the frame in which the error arose
    while last and last.tb_next:
        last = last.tb_next
    if not last or not isinstance(error, ValueError):
        return False
    ours = last.tb_frame.f_globals.get("__name__", "").startswith("jaxgeo.")
    return ours and dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first `most` items as text, followed by the number that are left out."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def suggestion(name: object, known: Iterable[object]) -> str:
    """The text " Did you mean ...?" if one of `known` is close to `name`, and otherwise an empty string."""
    by_lower = {str(word).lower(): word for word in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def check_choice(what: str, name: object, known: Iterable[object]) -> None:
    choices = list(known)
    if name not in choices:
        raise ValueError(f"Unknown {what} {name!r}.{suggestion(name, choices)} Choose from: {listing(choices, 20)}.")


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> None:
    """Refuse a value that is not a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} can be at most {most:,}, not {value:,}. Ask for fewer.")


def check_positive(name: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as in level=0.95, not {level!r}.")


def optional(module: str, extra: str, package: str | None = None) -> ModuleType:
    """Import an optional dependency, or say how to install it: as `package`, or with jaxgeo's `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {package or module}. Install it with `pip install {package or module}`, or with "
            f"`pip install '.[{extra}]'` in jaxgeo's folder."
        ) from error
