"""How the public functions of this package are compiled, and how they report a result that is NaN."""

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
    """Call `function` through `jax.jit`, with positional arguments that are pytrees and keywords that are static.

    If the arguments hold a user's own code, it is traced anew each time, since it may read a global variable that has
    changed.
    """
    if own_code(arguments):
        return jax.jit(partial(function, **static))(*arguments)
    return _jitted(function, tuple(static))(*arguments, **static)


def call_factoring(function: Callable, *arguments: PyTree, **static: Hashable) -> PyTree:
    """Use `call` on a function that factors a covariance matrix, and warn if it gives NaN for inputs that have none.

    No warning is possible while tracing. A Matérn of smoothness ½, 1½ or 2½ is first put into its closed form.
    """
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
