"""Vecchia's likelihood of the surfaces, with each term's derivatives by the surfaces at each of its points."""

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
    """What the terms read, for n sites.

    Attributes:
        points: as the rest of the model takes them.
        places: as the base takes them.
    """

    points: AnyArray
    places: AnyArray
    residuals: AnyArray
    errors: AnyArray | None


class Scores(NamedTuple):
    """The likelihood and its derivatives, for T terms of k points and p surfaces."""

    value: AnyArray  # minus the log-likelihood, but for a constant
    gradient: AnyArray  # its derivatives by the surfaces at the sites, or by their coefficients
    by_point: AnyArray  # (T, k, p) each term's derivatives by the surfaces at its points
    innovations: AnyArray  # (T,)
    weights: AnyArray  # (T, k) those that make the innovations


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
    """The scores, from the (n, p) values of the surfaces at the sites.

    `rest` is a covariance that is added and does not vary. No term gains from a variance below its `floors`.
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
    """The scores of several runs of terms, of which the first `count` are real."""
    value, gradient, *by_term = zip(*parts, strict=True)
    return Scores(np.sum(value), np.sum(gradient, axis=0), *(np.concatenate(own)[:count] for own in by_term))
