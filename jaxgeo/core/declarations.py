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
    """Everything about a parameter apart from its value. Users make one through the simpler `parameter`."""

    support: Interval = (0.0, np.inf)  # the values that it may take
    closed: bool = False  # whether the support includes its lower end
    unit: str | None = None  # one of UNITS, or "slope", "speed" or "precision" (one over a variance)
    fitted: bool = True
    bounds: Interval | None = None  # the limits of a search, and of a log-uniform default prior
    uniform: Interval | None = None  # the limits of a uniform default prior; for an angle, relative to its value
    start: float | None = None  # a starting value for a search, besides the given value
    neutral: float | None = (
        None  # the value at which it has no effect; the default prior stops there if it starts below
    )
    name: str | None = None  # the name to use in place of the field's
    symbol: str | None = None  # what a regression calls it
    inverted: bool = False  # whether that symbol stands for its reciprocal
    infinite: bool = False  # whether it may be infinite, in which case it is fixed
    matrix: bool = False  # whether it is a covariance matrix
    dimension: int = 1  # the least number of coordinates with which it has an effect
    assumed: bool = False  # whether its class declares nothing, so that the support is guessed from the value

    def field(self, default: object = dataclasses.MISSING, converter: Callable | None = None) -> Any:
        """A dataclass field that carries this declaration."""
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
    """A function or an Equinox module, wrapped so that all its leaves are numbers and it can pass through `jax.jit`."""

    numbers: PyTree
    code: tuple = eqx.field(static=True)  # all its other leaves, and their arrangement

    @classmethod
    def of(cls, value: PyTree) -> PyTree:
        """Wrap a callable value. Any other value is returned as it is."""
        if not callable(value) or isinstance(value, cls):
            return value
        numbers, rest = eqx.partition(value, _is_number)
        leaves, structure = jax.tree.flatten(rest)
        return cls(numbers, (structure, *leaves))

    @property
    def whole(self) -> Callable:
        """The wrapped function or module, rebuilt with the present numbers."""
        return eqx.combine(self.numbers, self.code[0].unflatten(self.code[1:]))

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.whole(*arguments)

    def __repr__(self) -> str:
        return getattr(self.whole, "__name__", type(self.whole).__name__)


def with_functions_hidden(tree: PyTree) -> PyTree:
    """The pytree with each callable leaf wrapped in a `Function`, so that no leaf is a function."""
    return jax.tree.map(Function.of, tree) if any(map(callable, jax.tree.leaves(tree))) else tree


def _classes(structure: PyTreeDef) -> Iterator[Hashable]:
    """Yield the classes in a pytree's structure that are not from Python, JAX, NumPyro or jaxgeo."""
    if (node := structure.node_data()) is not None and node[0].__module__.split(".")[0] not in _LIBRARIES:
        yield node[0]
    for child in structure.children():
        yield from _classes(child)


def own_code(tree: PyTree) -> set[Hashable]:
    """The user's code in a pytree: the classes that the user has written, and the functions put into it."""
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
        support: the values that the parameter may take: "positive", "nonnegative", "real", or (low, high). The weights
            of a module need "real".
        unit: what the parameter measures, so that starting values and default priors can follow the scale of the data.
            Give "variance" if multiplying all such parameters by a number multiplies the covariance by it; "distance";
            "angle", in degrees; or None.
        fitted: False fixes the parameter at its value.
        default: the value to use if none is given.

    Returns:
        A dataclass field, to assign in the body of the class.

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


def field_metadata(owner: object, key: str) -> dict[str, Any]:
    """The metadata that an object's dataclass fields hold under this key, by field name."""
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    return {field.name: field.metadata[key] for field in fields if key in field.metadata}


class Parametric(eqx.Module):
    """The base of covariances and likelihoods. It checks the declared parameters whenever an instance is made."""

    def __check_init__(self) -> None:
        for name, declared in field_metadata(self, "declaration").items():
            value = getattr(self, name)
            is_omitted = value is None and declared.dimension >= 3  # only a parameter of the third dimension may be
            if not declared.matrix and not isinstance(value, eqx.Module) and not is_omitted:
                declared.check(f"The {name} of {type(self).__name__}", value)

    def _declaration(self, field: str) -> Declaration | None:
        return field_metadata(self, "declaration").get(field)

    def _arguments(self, skip: int = 0) -> str:
        """The fields after the first `skip` as the text "name=value, ...", for `repr`."""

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
