"""Arrays that are NumPy's on the host and JAX's inside a compiled function, and the precision of their products."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array

AnyArray: TypeAlias = Array | np.ndarray
"""NumPy's or JAX's. Signatures give the shape, as in `Float[AnyArray, "n d"]`."""

Numeric: TypeAlias = AnyArray | float
"""An array or a plain number."""

SameArray = TypeVar("SameArray", bound=AnyArray)  # for a function that returns the kind that it is given


def is_traced(*trees: object) -> bool:
    """Whether any of their arrays is being traced, by `jit` or another transformation, and so has no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


@contextmanager
def like_numpy() -> Iterator[None]:
    """Arrays of different ranks and types combine, even if the user's program forbids that in its own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def precise() -> Iterator[None]:
    """The settings that jaxgeo's formulas are traced with, whatever the user's are. Also a decorator.

    Products keep all of float32's digits, where a GPU would keep three, and arrays broadcast and mix as in NumPy.
    A custom derivative is traced after its function has returned, and so needs a decorator of its own.
    """
    with jax.default_matmul_precision("highest"), like_numpy():
        yield
