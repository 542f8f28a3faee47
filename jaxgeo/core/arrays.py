"""Types for arrays that may be NumPy's or JAX's, and the JAX settings under which jaxgeo's formulas are traced."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array

AnyArray: TypeAlias = Array | np.ndarray
"""A NumPy or JAX array. Signatures give the shape, as in `Float[AnyArray, "n d"]`."""

Numeric: TypeAlias = AnyArray | float
"""An array or a plain number."""

SameArray = TypeVar("SameArray", bound=AnyArray)  # the type for a function that returns the kind of array it is given


def is_traced(*trees: object) -> bool:
    """Whether any array in the pytrees is being traced, by `jit` or another transformation, and so has no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


@contextmanager
def like_numpy() -> Iterator[None]:
    """Let arrays of different ranks and types combine, even if the user's JAX settings forbid that."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def precise() -> Iterator[None]:
    """Apply the settings that jaxgeo's formulas are traced with, whatever the user's are. It is also a decorator.

    Matrix products keep all of float32's digits, where a GPU would keep three, and arrays broadcast and mix as in
    NumPy. A custom derivative is traced after its function has returned, and so needs a decorator of its own.
    """
    with jax.default_matmul_precision("highest"), like_numpy():
        yield
