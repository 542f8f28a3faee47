"""Arrays that are NumPy's on the host and JAX's inside a compiled function, and the precision of their products."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax import Array

AnyArray = Array | np.ndarray


@contextmanager
def precise() -> Iterator[None]:
    """Products traced in this context keep all of float32's digits, where a GPU would keep three. Also a decorator.

    A custom derivative is traced after its function has returned, and so needs a decorator of its own.
    """
    with jax.default_matmul_precision("highest"):
        yield
