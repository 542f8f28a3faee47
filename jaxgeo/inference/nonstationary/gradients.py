"""Vecchia's likelihood of a non-stationary covariance, with each term's derivatives by the surfaces at its points.

The surfaces are the smooth functions that scale and stretch the stationary base model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.programs import ON_ONE_CORE, Program
from jaxgeo.core.hardware.loops import map_blocks
from jaxgeo.core.linalg import small_systems
from jaxgeo.core.linalg.vecchia import innovation_weights, plus_errors
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import gathered
from jaxgeo.covariance.convolution import Kernels, between


class SiteData(NamedTuple):
    """The data of n sites that the terms use.

    Attributes:
        points: the sites with all their columns, for the part of the covariance that does not vary.
        places: their spatial coordinates, mapped so that the base is isotropic.
        errors: the known variances of the measurement errors, if there are any.
    """

    points: AnyArray
    places: AnyArray
    residuals: AnyArray
    errors: AnyArray | None


class Scores(NamedTuple):
    """The likelihood and its derivatives, for T terms of k points and p surfaces."""

    value: AnyArray  # minus the log-likelihood, up to a constant
    gradient: AnyArray  # its derivatives by the surfaces at the sites, or by their coefficients
    by_point: AnyArray  # (T, k, p) each term's derivatives by the surfaces at its points
    innovations: AnyArray  # (T,) the errors of predicting each value from its neighbours, divided by their sds
    weights: AnyArray  # (T, k) the weights on the residuals that give the innovations


def _scores(
    surfaces: Array,
    base: Covariance,
    rest: Covariance | None,
    cutoff: Array,
    sites: SiteData,
    rows: Array,
    floors: Array,
    *,
    is_stretched: bool,
) -> Scores:
    """Compute the likelihood and its derivatives from the (n, p) values of the surfaces at the sites.

    Args:
        rest: a covariance that is added and does not vary.
        cutoff: the distance below which the base's variation changes with location, or infinity if all of it does.
        rows: for each term, the rows of its neighbours, padded with −1, and then its own.
        floors: a variance for each term, below which its likelihood gains nothing.
    """

    def block(part: tuple[Array, Array]) -> tuple[Array, ...]:
        rows, floors = part
        present = rows >= 0
        safe = jnp.maximum(rows, 0)
        places = gathered(sites.places, safe)
        residuals = jnp.take(sites.residuals, safe, mode="clip")
        own = jnp.unstack(gathered(surfaces, safe), axis=-1)
        diagonal = jnp.eye(len(rows), dtype=places.dtype)[..., None]
        first = Kernels.of([x[:, None] for x in own], places.shape[-1], is_stretched)

        # The matrices are symmetric, so the derivative by the second point of each pair gives that by both.
        def varying(own: tuple[Array, ...]) -> Array:
            second = Kernels.of(own, places.shape[-1], is_stretched)
            nugget = first.noise * second.noise * base.nugget * diagonal
            return between(base, cutoff, places[:, None] - places, first, second) + nugget

        def loss(matrices: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            weights = innovation_weights(matrices, small_systems.scale_of(variances, present))
            innovations = small_systems.inner(weights, residuals)
            values = (innovations**2 + floors * weights[-1] ** 2) / 2 - jnp.log(weights[-1] + ~present[-1])
            return values.sum(), (values, innovations, weights)

        matrices, by_surfaces = jax.vjp(varying, own)
        matrices = plus_errors(
            matrices if rest is None else matrices + rest.among(sites.points, safe), sites.errors, safe
        )
        variances = jnp.diagonal(matrices).T
        slopes, found = jax.grad(loss, has_aux=True)(matrices)
        return jnp.stack(by_surfaces(slopes + slopes.swapaxes(0, 1))[0], axis=1), *found

    size = small_systems.block_size(rows.shape[1])
    by_point, values, innovations, weights = map_blocks(block, (rows, floors), size, shard=False, axis=-1)
    by_site = jnp.zeros_like(surfaces).at[jnp.maximum(rows, 0)].add(by_point)
    return Scores(values.sum(), by_site, by_point, innovations, weights)


scores = Program(_scores, ON_ONE_CORE)


def joined(parts: list[Scores], count: int) -> Scores:
    """Combine the scores of several batches of terms. Terms after the first `count` are padding, and are dropped."""
    value, gradient, *by_term = zip(*parts, strict=True)
    return Scores(np.sum(value), np.sum(gradient, axis=0), *(np.concatenate(own)[:count] for own in by_term))
