"""Detecting that a user's function or class no longer computes what it did.

Compiled code is looked up by the identity of the functions and classes in it. That stays the same when a global
variable changes, or a method is replaced, as happens all the time in a notebook. So whenever a user passes such code,
it is traced anew, which takes milliseconds, and all compiled code is dropped if the trace has changed.
"""

import hashlib
import threading
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxgeo.core.compilation import programs
from jaxgeo.core.declarations import own_code

_LOCK = threading.RLock()


class _Use(NamedTuple):
    """A call that runs the user's code, with only the shapes of its arguments."""

    function: Callable
    structure: PyTreeDef
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    double: bool  # whether float64 is enabled

    def trace(self) -> str:
        """A digest of the program, constants included."""
        try:
            with jax.enable_x64(self.double):
                lowered = jax.jit(lambda *leaves: self.function(*self.structure.unflatten(leaves))).lower(*self.shapes)
        except Exception as error:  # the call that needs this code will raise it, where the user expects it
            return repr(error)
        return hashlib.sha256(lowered.as_text().encode()).hexdigest()


_TRACES: dict[Hashable, dict[_Use, str]] = {}  # for each of the user's functions and classes, its uses' digests


def _matrices(model: Callable, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    return model(points), model(points, points)


def notice_edits(model: Callable, dimension: int) -> None:
    """Make sure that no compiled code holds an older version of a covariance that the user has written."""
    drop_stale_programs(own_code(model), _matrices, model, np.zeros((2, dimension)))


def drop_stale_programs(owners: Iterable[Hashable], function: Callable, *arguments: PyTree) -> None:
    """Drop all compiled code if one of the user's functions or classes has changed since it was last passed here.

    `owners` are those functions and classes, and `function(*arguments)` must run their code.
    """
    if not (owners := list(owners)):
        return
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    use = _Use(function, structure, shapes, bool(jax.enable_x64.value))
    with _LOCK:
        known = [_TRACES.setdefault(owner, {}) for owner in owners]
        now = {own: own.trace() for own in {use}.union(*known)}
        if any(now[own] != digest for traces in known for own, digest in traces.items()):
            programs.release()
        for traces in known:
            traces.update({own: now[own] for own in (*traces, use)})
