"""The kriging variance that a set of stations would give. It does not depend on what they measure."""

import itertools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxgeo.core.arrays import SameArray, precise
from jaxgeo.core.compilation.code_changes import notice_edits
from jaxgeo.core.hardware.padding import Padding
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.unbounded import as_positive_definite
from jaxgeo.latent.observed import Observed


def monomials(points: SameArray, degree: int) -> SameArray:
    """The design matrix of a polynomial trend: every product of the coordinates up to a total `degree`."""
    xp = points.__array_namespace__()
    powers = [p for p in itertools.product(range(degree + 1), repeat=points.shape[1]) if sum(p) <= degree]
    return xp.stack([xp.stack([points[:, i] ** k for i, k in enumerate(p)]).prod(axis=0) for p in powers], axis=1)


def padded_kriging_variance(
    covariance: Covariance, stations: Array, real: Array | None, cells: Array, degree: int
) -> Array:
    """Compute `kriging_variance` for padded stations. `real` marks the true ones, or is None with no padding."""
    design = monomials(stations, degree)
    padding = None if real is None else Padding(real, jnp.ones(design.shape[1], bool))
    design = design if real is None else design * real[:, None]
    covariance = as_positive_definite(covariance, jnp.concatenate([stations, cells]))
    system = Observed(stations, design, jnp.zeros_like(stations[:, 0]), None, padding).given(covariance)
    cross = covariance.continuous(cells[:, None], stations[None])
    own = covariance.between(cells, cells)
    return system.predict(cross, own, monomials(cells, degree))[1]


_among_real = jax.jit(padded_kriging_variance, static_argnames="degree")


@precise()
def kriging_variance(
    covariance: Covariance, stations: Float[Array, "n d"], cells: Float[Array, "c d"], degree: int = 0
) -> Float[Array, " c"]:
    """The kriging variance of a new measurement at each of some locations, given a network of stations.

    This is a pure JAX function, which is differentiable in the coordinates of the stations.

    Args:
        covariance: the covariance model of the variable to be mapped.
        stations: the (n, d) coordinates of the stations.
        cells: the (c, d) coordinates of the prediction locations.
        degree: the degree of the polynomial trend; 0 is ordinary kriging.

    Examples:
        >>> model, cells = jg.covariance.Exponential(1.0, 1.0), jnp.array([[1.0]])
        >>> print(jg.network.kriging_variance(model, jnp.array([[0.0], [2.0]]), cells))
        [0.832]
    """
    notice_edits(covariance, jnp.shape(stations)[-1])
    return _among_real(covariance, stations, None, cells, degree=degree)
