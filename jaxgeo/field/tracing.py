"""How the public functions of this package are traced, and how they report a result that is not a number."""

from collections.abc import Callable, Hashable
from functools import cache, partial

import jax
import numpy as np
from jaxtyping import PyTree

from jaxgeo.core.arrays import is_traced, precise
from jaxgeo.core.declarations import own_code
from jaxgeo.core.messages import warn
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.families import in_closed_form


@cache
def _jitted(function: Callable, names: tuple[str, ...]) -> Callable:
    return jax.jit(function, static_argnames=names)


@precise()
def call(function: Callable, *arguments: PyTree, **static: Hashable) -> PyTree:
    """`jax.jit(function)`, for positional pytrees and static keywords.

    A user's own code is traced anew each time, since it may read a global variable that has changed.
    """
    if own_code(arguments):
        return jax.jit(partial(function, **static))(*arguments)
    return _jitted(function, tuple(static))(*arguments, **static)


def factoring(function: Callable, *arguments: PyTree, **static: Hashable) -> PyTree:
    """`call` for a function that factors a covariance, with a warning if it is seen to fail."""
    closed = jax.tree.map(
        lambda part: in_closed_form(part) if isinstance(part, Covariance) else part,
        arguments,
        is_leaf=lambda part: isinstance(part, Covariance),
    )
    result = call(function, *closed, **static)

    def is_finite(tree: PyTree) -> bool:
        return not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(tree))

    if not is_traced(result, arguments) and not is_finite(result) and is_finite(arguments):
        warn(
            "The field's covariance matrix is too near singular to factor, so the result is NaN: some sites are too "
            "close for so smooth a covariance. Add a Nugget, use a rougher family, or compute in float64 with "
            "jax.enable_x64."
        )
    return result
