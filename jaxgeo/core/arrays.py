"""The type of an array that is NumPy's on the host and JAX's inside a compiled function."""

import numpy as np
from jax import Array

AnyArray = Array | np.ndarray
