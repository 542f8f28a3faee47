"""What a user may give as a prior."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

Prior: TypeAlias = Distribution | ArrayLike | Sequence[Distribution | float]
"""A NumPyro distribution, a value to fix the parameter at, or a list with one of these for each element."""

PriorsByName: TypeAlias = Mapping[str, Prior]
"""A prior for each of some parameters. Those that are left out take their defaults."""

Values: TypeAlias = Mapping[str, ArrayLike]
"""A number or an array for each of some parameters."""
