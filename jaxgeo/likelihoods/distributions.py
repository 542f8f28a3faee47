"""A NumPyro distribution for the Tweedie and delta likelihoods, which NumPyro lacks."""

from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints

from jaxgeo.core.arrays import AnyArray

if TYPE_CHECKING:
    from jaxgeo.likelihoods.delta import Delta
    from jaxgeo.likelihoods.tweedie import Tweedie


class WithZeros(Distribution):
    """The distribution of an amount with a probability at zero and a density above it, as its `family` defines."""

    arg_constraints: ClassVar[dict] = {}  # type: ignore[misc]
    support = constraints.nonnegative
    pytree_data_fields = ("family", "eta")

    def __init__(self, family: "Tweedie | Delta", eta: Array):
        self.family = family
        self.eta = jnp.asarray(eta)
        super().__init__(jnp.shape(family.moments(self.eta)[1]))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        return self.family._sample(key, self.eta, sample_shape + self.batch_shape)

    def log_prob(self, value: Array) -> Array:  # type: ignore[override]
        return self.family.log_density(value, self.eta)

    def cdf(self, value: Array) -> AnyArray:  # type: ignore[override]
        return self.family.cdf(value, self.eta)

    @property
    def mean(self) -> AnyArray:
        return self.family.moments(self.eta)[0]

    @property
    def variance(self) -> AnyArray:
        return self.family.moments(self.eta)[1]
