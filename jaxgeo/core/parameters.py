"""Listing, naming and replacing the parameters of a covariance or a likelihood, from what its classes declare.

A parameter has a name, which is that of its field, and a symbol, which a regression uses: sigma2 for a sill, phi for
one over a range, and so on. In a space–time model both begin with the part that they belong to, as in time_range and
time_phi. A symbol that occurs again ends in _2, _3 and so on. The symbols of a random term end in its label, as in
sigma2[vessel].

In a product of two covariances only the product of their variances matters. The variances of the second factor are
therefore called relative, and the first of them is redundant: it is not fitted, and has no symbol.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import GetAttrKey, KeyPath, keystr
from jaxtyping import PyTree

from jaxgeo.core.declarations import Declaration, Parametric, field_metadata, is_infinite, own_code

Model = TypeVar("Model", bound=Parametric)
Parameters = Mapping[str, PyTree]  # numbers or arrays, by symbol


def part(name: str = "", relative: bool = False) -> Any:
    """Declare a field that holds another model, such as the "space" or "time" part of a space–time covariance.

    The variances of a `relative` part only multiply another variance.
    """
    return eqx.field(metadata={"part": name} | ({"relative": True} if relative else {}))


class Parameter(NamedTuple):
    """One parameter of a model: its value, its names, its declaration and its position in the model's pytree."""

    leaf: int  # its index in `jax.tree.leaves` of the model
    name: str
    symbol: str
    value: PyTree
    declared: Declaration
    part: str = ""  # "space", "time" or "joint" in a space–time model
    relative: bool = False  # whether it is a variance that only multiplies another
    redundant: bool = False  # whether it is relative, and fitting that other variance makes it needless

    @property
    def is_free(self) -> bool:
        return self.declared.fitted and not self.redundant

    @property
    def is_nugget(self) -> bool:
        return self.declared.symbol in ("tau2", "Psi")

    @property
    def is_variance(self) -> bool:
        """Whether this is one of the variances that together scale the whole covariance."""
        return self.declared.unit in ("variance", "slope") and not self.relative

    @property
    def is_range(self) -> bool:
        """Whether this is a distance in space."""
        return self.declared.unit == "distance" and self.part != "time"

    @property
    def drawn(self) -> PyTree:
        """The value that the symbol stands for in posterior draws. A range of 200 is drawn as phi = 1/200."""
        return 1 / self.value if self.declared.inverted else self.value

    @property
    def flattened(self) -> PyTree:
        """The `drawn` value in the form that a sampler uses: a number, or a vector in place of any array."""
        return np.ravel(self.drawn) if np.ndim(self.value) else self.drawn


def _steps(node: PyTree, path: KeyPath) -> Iterator[tuple[int, PyTree, str]]:
    """Yield the depth, the owner and the name of each field on the path from a pytree's root to a leaf."""
    for depth, key in enumerate(path):
        if isinstance(key, GetAttrKey):
            yield depth, node, key.name
        node = _child(node, key)


def _child(node: PyTree, key: Any) -> PyTree:
    if isinstance(key, GetAttrKey):
        return getattr(node, key.name)
    return node[key.idx if hasattr(key, "idx") else key.key] if isinstance(node, tuple | list | dict) else None


def _declared(model: Parametric, path: KeyPath) -> tuple[Declaration, str] | None:
    """The innermost declaration on the path to a leaf, and the leaf's name from that field on; or None.

    The leaf is fitted only if every declaration on the path says so.
    """
    found = None
    for depth, owner, field in _steps(model, path):
        own = (
            owner._declaration(field)
            if isinstance(owner, Parametric)
            else field_metadata(owner, "declaration").get(field)
        )
        if own is not None:
            name = (own.name or field) + keystr(path[depth + 1 :]).removeprefix(".numbers")
            found = own._replace(fitted=own.fitted and (found is None or found[0].fitted)), name
    return found


_KNOWN: dict[Hashable, list[Parameter]] = {}  # the parameters of built-in models, by pytree structure


def _all_of(model: Parametric) -> list[Parameter]:
    """All the declared parameters of a model, including those that have no effect.

    Reading the declarations takes a millisecond, so the result is cached for a built-in model of plain numbers.
    """
    leaves, form = jax.tree.flatten(model)
    if any(type(leaf) is not float for leaf in leaves) or own_code(model):
        return list(_declared_in(model))
    if form not in _KNOWN:
        _KNOWN[form] = list(_declared_in(model))
    return [own._replace(value=leaves[own.leaf]) for own in _KNOWN[form]]


def _declared_in(model: Parametric) -> Iterator[Parameter]:
    """Yield a `Parameter` for each declared leaf of the model, named as the module's docstring describes."""
    symbols = Counter(["beta"])
    factors = set()  # the paths of the relative parts whose first variance has been met
    for leaf, (path, value) in enumerate(jax.tree.leaves_with_path(model)):
        is_count = np.ndim(value) and value.dtype.kind != "f" if hasattr(value, "dtype") else False
        if is_count or (found := _declared(model, path)) is None:
            continue
        declared, name = found
        steps = list(_steps(model, path))
        within = next(filter(None, (field_metadata(owner, "part").get(field) for _, owner, field in steps)), "")
        factor = [path[: depth + 1] for depth, owner, field in steps if field in field_metadata(owner, "relative")][-1:]
        relative = bool(factor) and declared.unit in ("variance", "slope")
        redundant = relative and factor[0] not in factors
        factors.update(factor * relative)
        # Parameters that a purely spatial model has too get no prefix: the range in space, and a measurement's nugget.
        plain_part = "joint" if declared.symbol == "tau2" else "space"
        prefix = "" if within in ("", plain_part) else f"{within}_"
        suffix = "".join(getattr(owner, "_suffix", "") for _, owner, _ in steps)
        symbol = "" if redundant else prefix + (declared.symbol or name) + suffix
        name = symbol if suffix and declared.unit == "variance" else name + suffix
        symbols[symbol] += 1
        if symbols[symbol] > 1 and not redundant:
            symbol += f"_{symbols[symbol]}"
        yield Parameter(leaf, prefix + name, symbol, value, declared, within, relative, redundant)


def parameters_of(model: Parametric, dimension: int = 3) -> list[Parameter]:
    """The finite parameters that have an effect in so many dimensions, in the order of the model's leaves."""
    return [own for own in _all_of(model) if own.declared.dimension <= dimension and not is_infinite(own.value)]


def with_leaves(model: Model, values: Mapping[int, object]) -> Model:
    """A copy of the model with some leaves replaced, by their index. The new values are not checked."""
    leaves, structure = jax.tree.flatten(model)
    return jax.tree.unflatten(structure, [values.get(index, leaf) for index, leaf in enumerate(leaves)])


def with_symbols(model: Model, values: Parameters) -> Model:
    """A copy of the model with some parameters replaced, by their symbol.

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
