"""Write docs/api.md from the signatures and docstrings of the public interface."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import jaxgeo as jg

PAGE = Path(__file__).with_name("api.md")


def _signature(function: Any) -> str:
    if isinstance(function, type):
        own = [base for base in function.__mro__ if base.__module__.startswith("jaxgeo") and "__init__" in vars(base)]
        if not own or (hasattr(function, "save") and function.__name__.endswith("Fit")):
            return ""
        function = own[0].__init__
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name not in ("self", "cls")]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def _text(thing: Any) -> str:
    first, _, rest = (inspect.getdoc(thing) or "").partition("\n\n")
    return f"{first}\n" + (f"\n```text\n{rest}\n```\n" if rest else "")


def _members(kind: type) -> Iterator[str]:
    """What the class defines or inherits within jaxgeo, and documents. A covariance's are listed under Covariance."""
    if issubclass(kind, jg.covariance.Covariance) and kind is not jg.covariance.Covariance:
        return
    bases = [base for base in reversed(kind.__mro__) if base.__module__.startswith("jaxgeo")]
    for name, member in sorted({name: x for base in bases for name, x in vars(base).items()}.items()):
        attribute = isinstance(member, property | cached_property)
        method = inspect.isfunction(member) or isinstance(member, classmethod)
        if not name.startswith("_") and (attribute or method) and (found := getattr(kind, name)).__doc__:
            yield f"**`.{name}{'' if attribute else _signature(found)}`**\n\n{_text(found)}"


def _entries(module: Any, prefix: str) -> Iterator[str]:
    for name in sorted(
        dir(jg) if module is jg else module.__all__, key=lambda name: (name != "fit", name[0].isupper(), name)
    ):
        if not inspect.ismodule(thing := getattr(module, name)):
            yield f"### `{prefix}.{name}{_signature(thing)}`\n\n{_text(thing)}"
            yield from _members(thing) if isinstance(thing, type) else ()


def page() -> str:
    parts = ["# API reference\n\nBuilt from the docstrings by `make api`.\n", "## jg\n", *_entries(jg, "jg")]
    for name in dir(jg):
        if inspect.ismodule(module := getattr(jg, name)):
            parts += [f"## jg.{name}\n\n{_text(module)}", *_entries(module, f"jg.{name}")]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
