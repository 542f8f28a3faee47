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


@contextmanager
def precise() -> Iterator[None]:
    """Products traced in this context keep all of float32's digits, where a GPU would keep three. Also a decorator.

    A custom derivative is traced after its function has returned, and so needs a decorator of its own.
    """
    with jax.default_matmul_precision("highest"):
        yield
