"""A placeholder for the likelihood of a posterior that was sampled elsewhere, when only its link is known."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jax import Array

from jaxgeo.core.arrays import Numeric
from jaxgeo.likelihoods.base import Likelihood

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

NEEDS_FAMILY = (
    "This needs the distribution of a measured value, and the draws came without one. Give jg.from_draws the "
    "response in its formula, and a family, such as family='poisson' or a jg.likelihoods.Custom."
)


class LinkOnly(Likelihood):
    """A likelihood that has a link but no distribution. Whatever needs the distribution raises an error."""

    link: str = eqx.field(static=True, default="identity")  # type: ignore[misc]

    @property
    def _name(self) -> str:
        return f"{self.link} link"

    @property
    def _is_continuous(self) -> bool:
        return False

    def distribution(self, eta: Array, size: Numeric) -> "Distribution":
        raise ValueError(NEEDS_FAMILY)

    def _faults(self, values: np.ndarray, sizes: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        return iter(())
