"""The sites of a field, which are points or `Functionals`, and a common form in which every solver takes either.

Solvers expect a matrix with a row for each site. So `as_rows` flattens each functional into one long row, and wraps the
covariance in `OfFunctionals`, which reads such rows.
"""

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
from jaxgeo.covariance.base import Scalar, nested_models
from jaxgeo.covariance.families import Isotropic
from jaxgeo.field.functionals import Functionals

Sites: TypeAlias = Float[AnyArray, "n d"] | Functionals
"""The coordinates of points, with any time last, or linear functionals of a field."""


def checked(sites: Sites, name: str) -> Sites:
    """Check the sites, and return them as `Functionals` or as (n, d) floating coordinates, in NumPy unless traced."""
    if not isinstance(sites, Functionals):
        array = sites if isinstance(sites, Array) else np.asarray(sites)
        if array.ndim not in (1, 2) or not array.size or array.dtype.kind not in "iuf":
            raise ValueError(
                f"{name} must be numbers of the shape (n, d), not {array.dtype} of the shape {array.shape}."
            )
        array = array if is_traced(array) else np.asarray(array)
        sites = (array if array.dtype.kind == "f" else array.astype(float)).reshape(len(array), -1)
    if is_traced(sites):
        return sites
    for part in jax.tree.leaves(sites):
        if not (finite := np.isfinite(part).reshape(len(part), -1).all(axis=1)).all():
            raise ValueError(f"{name} are not finite in rows {listing(np.flatnonzero(~finite))}. Leave those out.")
    return sites


def centres_of(sites: Sites) -> AnyArray:
    """The (n, d) points that stand for the sites in a search for neighbours."""
    if not isinstance(sites, Functionals):
        return sites
    return (sites.points if is_traced(sites.points) else np.asarray(sites.points)).mean(axis=1)


class OfFunctionals(Covariance):
    """The covariance between functionals, each of which is flattened into one long row.

    The row holds the coordinates, the weight and any direction of each of the functional's points (nodes) in turn.
    """

    base: Covariance
    dimension: int = eqx.field(static=True)  # the number of coordinates of a node
    sloped: bool = eqx.field(static=True)  # whether the nodes have directions

    def _nodes(self, points: Array) -> Array:
        """The long rows, split into an axis of nodes and an axis of each node's numbers."""
        return points.reshape(*points.shape[:-1], -1, self.dimension + 1 + self.sloped * self.dimension)

    def _between_nodes(self, a: Array, b: Array) -> Array:
        """The covariance between the contributions of two nodes: each a weighted value, plus any slope."""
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
    """Refuse functionals with slopes if the covariance is known to be too rough for the field to have any."""
    if not any(isinstance(sites, Functionals) and sites.directions is not None for sites in sets):
        return
    for part in nested_models(covariance.space if covariance.has_time and hasattr(covariance, "space") else covariance):
        if isinstance(part, Isotropic) and type(part).__module__ == Isotropic.__module__:
            with jax.ensure_compile_time_eval():
                bend = (part._series() or (0.0,))[0]  # the coefficient of h² in the correlation, or 0 if it is rough
            if not is_traced(bend) and bend == 0:
                raise ValueError(
                    f"A field with the covariance {type(part).__name__} of this form is too rough to have slopes. Use "
                    "a smooth one, such as Matern with a smoothness above 1, or Gaussian."
                )


def as_rows(covariance: Covariance, *sets: Sites, alike: bool = False) -> tuple[Covariance, list[Array]]:
    """The covariance to use between rows, and each set of sites as a matrix with a row for each site.

    With `alike`, functionals are padded so that all the matrices have equally many columns.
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
