"""The types of the priors that a user may give, and a check for priors whose code has been edited."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from jaxgeo.core.compilation import code_changes

Prior: TypeAlias = Distribution | ArrayLike | Sequence[Distribution | float]
"""A NumPyro distribution, a value to fix the parameter at, or a list with one of these for each element."""

PriorsByName: TypeAlias = Mapping[str, Prior]
"""A prior for each of some parameters. Those that are left out take their defaults."""

Values: TypeAlias = Mapping[str, ArrayLike]
"""A number or an array for each of some parameters."""


def _log_density(prior: Distribution, value: Array) -> Array:
    return prior.log_prob(value)


def notice_edited_priors(priors: PriorsByName) -> None:
    """Make sure that no compiled code holds an older version of a distribution that the user has written."""
    for prior in jax.tree.leaves(list(priors.values()), is_leaf=lambda part: isinstance(part, Distribution)):
        if isinstance(prior, Distribution):
            code_changes.drop_stale_programs(code_changes.own_code(prior), _log_density, prior, np.ones(prior.shape()))
