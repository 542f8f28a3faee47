"""Points and functionals in one form, so that every solver takes either."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgeo.core.arrays import AnyArray, is_traced
from jaxgeo.core.geometry.distance import as_points
from jaxgeo.core.hardware.sharding import varying_like
from jaxgeo.core.messages import listing
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import Scalar, within
from jaxgeo.covariance.families import Isotropic
from jaxgeo.field.functionals import Functionals

Sites: TypeAlias = Float[AnyArray, "n d"] | Functionals
"""The coordinates of points, with any time last, or linear functionals of a field."""


def checked(sites: Sites, name: str) -> Sites:
    """Functionals, or (n, d) floating coordinates that stay on the host if they are known."""
    if not isinstance(sites, Functionals):
        array = sites if isinstance(sites, Array) else np.asarray(sites)
        if array.ndim not in (1, 2) or not array.size or array.dtype.kind not in "iuf":
            raise ValueError(
                f"{name} must be numbers of the shape (n, d), not {array.dtype} of the shape {array.shape}."
            )
        array = array if is_traced(array) else np.asarray(array)
        sites = (array if array.dtype.kind == "f" else array.astype(float)).reshape(len(array), -1)
    for part in jax.tree.leaves(sites) if not is_traced(sites) else ():
        if not (finite := np.isfinite(part).reshape(len(part), -1).all(axis=1)).all():
            raise ValueError(f"{name} are not finite in rows {listing(np.flatnonzero(~finite))}. Leave those out.")
    return sites


def centres_of(sites: Sites) -> AnyArray:
    """The (n, d) points that stand for the sites in a search for neighbours."""
    if not isinstance(sites, Functionals):
        return sites
    return (sites.points if is_traced(sites.points) else np.asarray(sites.points)).mean(axis=1)


class OfFunctionals(Covariance):
    """The covariance of functionals, each of which is written as one long point.

    That holds, for each of its nodes in turn, the coordinates, the weight, and any direction.
    """

    base: Covariance
    dimension: int = eqx.field(static=True)
    sloped: bool = eqx.field(static=True)

    def _nodes(self, points: Array) -> Array:
        return points.reshape(*points.shape[:-1], -1, self.dimension + 1 + self.sloped * self.dimension)

    def _between_nodes(self, a: Array, b: Array) -> Array:
        size = self.dimension

        def applied(function: jax.tree_util.Partial, node: Array) -> Array:
            if not self.sloped:
                return node[..., size] * function(node[..., :size])
            value, slope = jax.jvp(function, (node[..., :size],), (node[..., size + 1 :],))
            return node[..., size] * value + slope

        def with_second(first: Array) -> Array:
            return applied(jax.tree_util.Partial(self.base.continuous, first), b)

        return applied(jax.tree_util.Partial(with_second), a)

    def continuous(self, a: Array, b: Array) -> Array:
        others = self._nodes(b)

        @jax.checkpoint
        def add(total: Array, node: Array) -> tuple[Array, None]:
            return total + self._between_nodes(node[..., None, :], others).sum(axis=-1), None

        zeros = jnp.zeros(
            jnp.broadcast_shapes(a.shape[:-1], b.shape[:-1]), jnp.result_type(a, b, *jax.tree.leaves(self))
        )
        return jax.lax.scan(add, varying_like(zeros, self, a, b), jnp.moveaxis(self._nodes(a), -2, 0))[0]

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        return self.base.discrete(a[..., : self.dimension], b[..., : self.dimension], own)

    @property
    def nugget(self) -> Scalar:
        return self.base.nugget


def check_slopes(covariance: Covariance, *sets: Sites) -> None:
    """Refuse slopes of a field that is known to have none."""
    if not any(isinstance(sites, Functionals) and sites.directions is not None for sites in sets):
        return
    for part in within(covariance.space if covariance.has_time and hasattr(covariance, "space") else covariance):
        if isinstance(part, Isotropic) and type(part).__module__ == Isotropic.__module__:
            with jax.ensure_compile_time_eval():
                bend = (part._series() or (0.0,))[0]
            if not is_traced(bend) and bend == 0:
                raise ValueError(
                    f"A field with the covariance {type(part).__name__} of this form is too rough to have slopes. Use "
                    "a smooth one, such as Matern with a smoothness above 1, or Gaussian."
                )


def as_rows(covariance: Covariance, *sets: Sites, alike: bool = False) -> tuple[Covariance, list[Array]]:
    """Each set as a matrix with a row for each site, and the covariance of such rows.

    The matrices have equally many columns if they are to be `alike`.
    """
    if not any(isinstance(sites, Functionals) for sites in sets):
        return covariance, [as_points(sites) for sites in sets]  # type: ignore[arg-type]
    parts = [sites if isinstance(sites, Functionals) else Functionals.at(sites) for sites in sets]
    sloped = any(part.directions is not None for part in parts)
    most = max(part.weights.shape[1] for part in parts)

    def flat(part: Functionals) -> Array:
        wide = part._widened(most if alike else part.weights.shape[1], sloped)
        columns = jax.tree.leaves((wide.points, wide.weights[..., None], wide.directions))
        return jnp.concatenate(columns, axis=-1, dtype=as_points(wide.points).dtype).reshape(len(part), -1)

    return OfFunctionals(covariance, parts[0].points.shape[-1], sloped), list(map(flat, parts))
