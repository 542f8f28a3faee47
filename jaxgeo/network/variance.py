"""The kriging variance that a set of stations would give. It does not depend on what they measure."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxgeo.core.gaussian import condition
from jaxgeo.core.solvers import Dense
from jaxgeo.covariance import Covariance


def monomials(points: Array, degree: int) -> Array:
    powers = [p for p in itertools.product(range(degree + 1), repeat=points.shape[1]) if sum(p) <= degree]
    return jnp.stack([jnp.stack([points[:, i] ** k for i, k in enumerate(p)]).prod(axis=0) for p in powers], axis=1)


@partial(jax.jit, static_argnames="degree")
def kriging_variance(covariance: Covariance, stations: Array, cells: Array, degree: int = 0) -> Array:
    """The variance of a new measurement at (c, d) cells, with a polynomial trend; differentiable in the stations."""
    system = condition(Dense(covariance(stations)), monomials(stations, degree), jnp.zeros_like(stations[:, 0]))
    cross, own = covariance.continuous(cells[:, None], stations[None]), covariance.between(cells, cells)
    return system.predict(cross, own, monomials(cells, degree))[1]
