"""The optimiser for many parameters, driven by a Python loop so that a loss is compiled apart from the search."""

import jax
import numpy as np

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.programs import unoptimised
from jaxgeo.core.numerics.optimising import Limits, Objective, SearchState, advance, begin

_compiled_begin = unoptimised(begin)
_compiled_advance = unoptimised(advance)


def minimise_stepwise(objective: Objective, start: AnyArray, limits: Limits) -> SearchState:
    """Minimise an objective by L-BFGS within the `limits`, with one compiled call for each step."""
    search = _compiled_begin(start, limits)
    while not search.converged and int(search.steps) < limits.steps:
        search = _compiled_advance(search, *objective(search.trial), limits)
    return jax.device_get(search)


def prepare(size: int) -> None:
    """Compile `minimise_stepwise` in advance for `size` parameters, each with bounds."""
    zeros = np.zeros(size)
    minimise_stepwise(lambda _: (zeros[0], zeros), zeros, Limits(zeros, zeros))
