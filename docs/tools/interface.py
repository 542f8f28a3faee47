"""The public interface, as the reference lists it."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from types import ModuleType

import jaxgeo as jg


def modules() -> dict[str, ModuleType]:
    """The public modules, by the names that a user writes."""
    return {"jg": jg} | {f"jg.{name}": part for name in dir(jg) if inspect.ismodule(part := getattr(jg, name))}


def names(module: ModuleType) -> list[str]:
    """The functions and classes of a module, with `fit` first, and the classes last."""
    listed = dir(jg) if module is jg else module.__all__
    own = [name for name in listed if not inspect.ismodule(getattr(module, name))]
    return sorted(own, key=lambda name: (name != "fit", name[0].isupper(), name))


def members(kind: type) -> dict[str, object]:
    """What the class defines or inherits within jaxgeo, and documents.

    The members of a covariance or a likelihood are listed under its base class.
    """
    if any(
        issubclass(kind, base) and kind is not base for base in (jg.covariance.Covariance, jg.likelihoods.Likelihood)
    ):
        return {}
    bases = [base for base in reversed(kind.__mro__) if base.__module__.startswith("jaxgeo")]
    found = {name: member for base in bases for name, member in vars(base).items() if not name.startswith("_")}
    return {
        name: getattr(kind, name)
        for name, member in found.items()
        if (inspect.isfunction(member) or isinstance(member, classmethod | property | cached_property))
        and getattr(kind, name).__doc__
    }


def methods(kind: type) -> dict[str, object]:
    return {name: member for name, member in members(kind).items() if callable(member)}


def everything() -> Iterator[tuple[str, object]]:
    for prefix, module in modules().items():
        for name in names(module):
            yield f"{prefix}.{name}", getattr(module, name)
