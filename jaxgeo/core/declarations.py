"""How a class declares its parameters: the values that each may take, its unit, and whether it is fitted."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxgeo.core.messages import check_choice

Interval = tuple[float, float]
UNITS = (None, "variance", "distance", "angle")
_LIBRARIES = ("builtins", "jax", "jaxgeo", "numpyro")
_SUPPORTS = {"real": (-np.inf, np.inf), "positive": (0.0, np.inf), "nonnegative": (0.0, np.inf)}


class Declaration(NamedTuple):
    """All that is known of a parameter beside its value. `parameter` makes one from the few things that users say."""

    support: Interval = (0.0, np.inf)  # without its lower end, unless it is `closed`
    closed: bool = False
    unit: str | None = None  # one of UNITS, or "slope", "speed" or "precision" (one over a variance)
    fitted: bool = True
    bounds: Interval | None = None  # within which it is searched for, and has a log-uniform prior
    uniform: Interval | None = None  # within which it has a uniform prior; for an angle, about its value
    start: float | None = None  # a value to search from, beside its own
    neutral: float | None = None  # a value at which it has no effect, and which its prior does not cross
    name: str | None = None  # in place of its field's
    symbol: str | None = None  # what a regression calls it
    inverted: bool = False  # whether that symbol stands for its reciprocal
    infinite: bool = False  # whether it may be infinite, which holds it there
    matrix: bool = False  # whether it is a covariance matrix
    dimension: int = 1  # the least number of coordinates in which it acts
    assumed: bool = False  # whether its class does not declare it, so that its support is only that of its value

    def field(self, default: object = dataclasses.MISSING, converter: Callable | None = None) -> Any:
        return eqx.field(default=default, converter=converter, metadata={"declaration": self})

    def check(self, what: str, value: object) -> None:
        """Refuse a value outside the support. Traced values pass."""
        if isinstance(value, jax.core.Tracer) or (self.infinite and is_infinite(value)):
            return
        array = np.asarray(value)
        low, high = self.support
        above = np.greater_equal if self.closed else np.greater
        if array.dtype.kind not in "iuf" or not (np.isfinite(array) & above(array, low) & (array <= high)).all():
            interval = f"{'[' if self.closed else '('}{low:g}, {high:g}{']' if np.isfinite(high) else ')'}"
            raise ValueError(f"{what} must be a number in {interval}, not {value!r}.")


def is_infinite(value: object) -> bool:
    return isinstance(value, float) and value == np.inf


def _is_number(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)


class Function(eqx.Module):
    """A function or an Equinox module, as a pytree of its numbers alone, so that it can pass through `jax.jit`."""

    numbers: PyTree
    code: tuple = eqx.field(static=True)  # all its other leaves, and their arrangement

    @classmethod
    def of(cls, value: PyTree) -> PyTree:
        """Anything that cannot be called is left as it is."""
        if not callable(value) or isinstance(value, cls):
            return value
        numbers, rest = eqx.partition(value, _is_number)
        leaves, structure = jax.tree.flatten(rest)
        return cls(numbers, (structure, *leaves))

    @property
    def whole(self) -> Callable:
        """The function or module, with its present numbers."""
        return eqx.combine(self.numbers, self.code[0].unflatten(self.code[1:]))

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.whole(*arguments)

    def __repr__(self) -> str:
        return getattr(self.whole, "__name__", type(self.whole).__name__)


def with_functions_hidden(tree: PyTree) -> PyTree:
    """The same pytree, in which each leaf that is a function has become a `Function`, and so is no leaf."""
    return jax.tree.map(Function.of, tree) if any(map(callable, jax.tree.leaves(tree))) else tree


def _classes(structure: PyTreeDef) -> Iterator[Hashable]:
    if (node := structure.node_data()) is not None and node[0].__module__.split(".")[0] not in _LIBRARIES:
        yield node[0]
    for child in structure.children():
        yield from _classes(child)


def own_code(tree: PyTree) -> set[Hashable]:
    """The classes in a pytree that are of the user's own making, and the functions that the user has put into it."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Function))
    return {*_classes(jax.tree.structure(tree)), *(part.code for part in parts if isinstance(part, Function))}


def parameter(
    support: str | Interval = "positive",
    *,
    unit: str | None = None,
    fitted: bool = True,
    default: object = dataclasses.MISSING,
) -> Any:
    """Declare a field of your own covariance or likelihood as a parameter: a number, an array or an Equinox module.

    Args:
        support: "positive", "nonnegative", "real", or (low, high). The weights of a module need "real".
        unit: "variance" if the covariance is proportional to such parameters together; "distance"; "angle", in degrees;
            or None. Starting values and default priors then follow the scale of the data.
        fitted: False holds the parameter at its value.
        default: its value if none is given.

    Examples:
        >>> from jaxgeo.covariance import Covariance, parameter
        >>> class Tent(Covariance):
        ...     height: float = parameter(unit="variance")
        ...     width: float = parameter(unit="distance")
        ...
        ...     def continuous(self, a, b):
        ...         return self.height * jnp.maximum(1 - jnp.abs(a - b) / self.width, 0).prod(axis=-1)
        >>> print(Tent(2.0, 100.0).variogram([25]))
        [0.5]
    """
    check_choice("unit", unit, UNITS)
    if isinstance(support, str):
        check_choice("support", support, _SUPPORTS)
    elif np.shape(support) != (2,) or not support[0] < support[1]:
        raise ValueError(f"A support is a name or (low, high), with low below high, and not {support!r}.")
    low, high = _SUPPORTS[support] if isinstance(support, str) else map(float, support)
    return Declaration((low, high), support == "nonnegative", unit, fitted).field(default, Function.of)


def marks(owner: object, key: str) -> dict[str, Any]:
    """What each field of an object has under this key of its metadata, if it has anything."""
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    return {field.name: field.metadata[key] for field in fields if key in field.metadata}


class Parametric(eqx.Module):
    """A class whose declared parameters are checked whenever one is made."""

    def __check_init__(self) -> None:
        for name, declared in marks(self, "declaration").items():
            value = getattr(self, name)
            if (
                not declared.matrix
                and not isinstance(value, eqx.Module)
                and (value is not None or declared.dimension < 3)
            ):
                declared.check(f"The {name} of {type(self).__name__}", value)

    def _declaration(self, field: str) -> Declaration | None:
        return marks(self, "declaration").get(field)

    def _arguments(self, skip: int = 0) -> str:
        def show(value: PyTree) -> str:
            concrete = isinstance(value, int | float | np.ndarray | jax.Array) and not isinstance(
                value, jax.core.Tracer
            )
            if concrete and np.ndim(value) in (1, 2) and np.size(value) <= 100:
                return f"[{', '.join(map(show, value))}]"
            return f"{float(value):.6g}" if concrete and np.ndim(value) == 0 else repr(value)

        return ", ".join(f"{f.name}={show(getattr(self, f.name))}" for f in dataclasses.fields(self)[skip:])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._arguments()})"
