"""The parameters of a covariance or a likelihood, as its classes declare them.

A parameter has a name, which is that of its field, and a symbol, which a regression uses: sigma2 for a sill, phi for
one over a range, and so on. In a space–time model both begin with their part, as in time_range and time_phi. A symbol
that occurs again ends in _2, _3 and so on. Those of a random term end in its label, as in sigma2[vessel].
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import GetAttrKey, KeyPath, keystr
from jaxtyping import PyTree

from jaxgeo.core.declarations import Declaration, Parametric, is_infinite, marks, own_code

Model = TypeVar("Model", bound=Parametric)
Parameters = Mapping[str, PyTree]  # numbers or arrays, by symbol


def part(name: str = "", relative: bool = False) -> Any:
    """Declare a field that holds another model. If it is `relative`, its variances only multiply another."""
    return eqx.field(metadata={"part": name} | ({"relative": True} if relative else {}))


class Parameter(NamedTuple):
    leaf: int  # its place in `jax.tree.leaves`
    name: str
    symbol: str
    value: PyTree
    declared: Declaration
    part: str = ""  # "space", "time" or "joint" in a space–time model
    relative: bool = False  # whether it is a variance that only multiplies another
    redundant: bool = False  # whether that other one can stand in for it

    @property
    def is_free(self) -> bool:
        return self.declared.fitted and not self.redundant

    @property
    def is_nugget(self) -> bool:
        return self.declared.symbol in ("tau2", "Psi")

    @property
    def is_variance(self) -> bool:
        """Whether it is one of those that the whole covariance is proportional to."""
        return self.declared.unit in ("variance", "slope") and not self.relative

    @property
    def is_range(self) -> bool:
        """Whether it is a distance in space."""
        return self.declared.unit == "distance" and self.part != "time"

    @property
    def drawn(self) -> PyTree:
        """Its value as its symbol means it."""
        return 1 / self.value if self.declared.inverted else self.value

    @property
    def flattened(self) -> PyTree:
        """The `drawn` value as a sampler holds it: a number, or a vector in place of any array."""
        return np.ravel(self.drawn) if np.ndim(self.value) else self.drawn


def _steps(node: PyTree, path: KeyPath) -> Iterator[tuple[int, PyTree, str]]:
    """On the way to a leaf: the depth, the object and the name of each field."""
    for depth, key in enumerate(path):
        if isinstance(key, GetAttrKey):
            yield depth, node, key.name
        node = _child(node, key)


def _child(node: PyTree, key: Any) -> PyTree:
    if isinstance(key, GetAttrKey):
        return getattr(node, key.name)
    return node[key.idx if hasattr(key, "idx") else key.key] if isinstance(node, tuple | list | dict) else None


def _declared(model: Parametric, path: KeyPath) -> tuple[Declaration, str] | None:
    """The innermost declaration on the way to a leaf, and the leaf's name from there on."""
    found = None
    for depth, owner, field in _steps(model, path):
        own = owner._declaration(field) if isinstance(owner, Parametric) else marks(owner, "declaration").get(field)
        if own is not None:
            name = (own.name or field) + keystr(path[depth + 1 :]).removeprefix(".numbers")
            found = own._replace(fitted=own.fitted and (found is None or found[0].fitted)), name
    return found


_KNOWN: dict[Hashable, list[Parameter]] = {}  # by the form of a built-in model, without their values


def _all_of(model: Parametric) -> list[Parameter]:
    """Reading the declarations takes a millisecond, so for a built-in model of plain numbers it is done once."""
    leaves, form = jax.tree.flatten(model)
    if any(type(leaf) is not float for leaf in leaves) or own_code(model):
        return list(_declared_in(model))
    if form not in _KNOWN:
        _KNOWN[form] = list(_declared_in(model))
    return [own._replace(value=leaves[own.leaf]) for own in _KNOWN[form]]


def _declared_in(model: Parametric) -> Iterator[Parameter]:
    symbols = Counter(["beta"])
    factors = set()
    for leaf, (path, value) in enumerate(jax.tree.leaves_with_path(model)):
        is_count = np.ndim(value) and value.dtype.kind != "f" if hasattr(value, "dtype") else False
        if is_count or (found := _declared(model, path)) is None:
            continue
        declared, name = found
        steps = list(_steps(model, path))
        within = next(filter(None, (marks(owner, "part").get(field) for _, owner, field in steps)), "")
        factor = [path[: depth + 1] for depth, owner, field in steps if field in marks(owner, "relative")][-1:]
        relative = bool(factor) and declared.unit in ("variance", "slope")
        redundant = relative and factor[0] not in factors
        factors.update(factor * relative)
        # What a model in space alone would have too is left unmarked: the range in space, and a measurement's nugget.
        prefix = f"{within}_" * (within not in ("", "joint" if declared.symbol == "tau2" else "space"))
        suffix = "".join(getattr(owner, "_suffix", "") for _, owner, _ in steps)
        symbol = "" if redundant else prefix + (declared.symbol or name) + suffix
        name = symbol if suffix and declared.unit == "variance" else name + suffix
        symbols[symbol] += 1
        symbol += f"_{symbols[symbol]}" * (symbols[symbol] > 1 and not redundant)
        yield Parameter(leaf, prefix + name, symbol, value, declared, within, relative, redundant)


def parameters_of(model: Parametric, dimension: int = 3) -> list[Parameter]:
    """Those that act in so many dimensions, in the order of the model's leaves."""
    return [own for own in _all_of(model) if own.declared.dimension <= dimension and not is_infinite(own.value)]


def with_leaves(model: Model, values: Mapping[int, object]) -> Model:
    """The model with these in place of some of its leaves, unchecked."""
    leaves, structure = jax.tree.flatten(model)
    return jax.tree.unflatten(structure, [values.get(index, leaf) for index, leaf in enumerate(leaves)])


def with_symbols(model: Model, values: Parameters) -> Model:
    """The model with the values that are given for its symbols.

    An array may be given flat, and a covariance matrix as its diagonal or as one variance.
    """

    def leaf(own: Parameter) -> PyTree:
        value = 1 / values[own.symbol] if own.declared.inverted else values[own.symbol]
        if own.declared.matrix:
            return value if np.ndim(value) == 2 else value * np.eye(len(own.value), dtype=bool)
        return value.reshape(np.shape(own.value)) if np.ndim(own.value) > 1 else value

    return with_leaves(model, {own.leaf: leaf(own) for own in _all_of(model) if own.symbol in values})


def rescaled(model: Model, factor: PyTree) -> Model:
    """The model with all its variances multiplied by the factor."""
    found = parameters_of(model)
    values = {own.leaf: own.value * factor for own in found if own.is_variance}
    inverses = {own.leaf: own.value / (factor + (factor == 0)) for own in found if own.declared.unit == "precision"}
    return with_leaves(model, values | inverses)
