"""The arrays that define a Gaussian field, and the pure functions behind `GaussianField`'s density and draws.

The functions take (r, n) arrays, which hold r sets of values at the n sites. With a plan for Vecchia's approximation, a
field is drawn in *waves* of sites that do not depend on each other. A site's position in those waves is its *place*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray, Numeric, precise
from jaxgeo.core.declarations import Function
from jaxgeo.core.geometry.distance import as_points
from jaxgeo.core.linalg.gaussian import LOG_2PI
from jaxgeo.core.linalg.vecchia import Plan, Waves
from jaxgeo.covariance import Covariance
from jaxgeo.field.factors import DenseField, FieldPrior, SparseField
from jaxgeo.field.functionals import Functionals
from jaxgeo.field.sites import Sites, as_rows


@precise()
def mean_at(mean: Numeric | Function, sites: Sites) -> Array:
    """The (n,) means of the sites.

    A constant or a function is the mean of the field itself, so any functionals are applied to it. An array is taken as
    the means of the sites already.
    """
    if isinstance(mean, Function):
        functionals = sites if isinstance(sites, Functionals) else Functionals.at(sites)
        values = functionals.of(lambda point: jnp.ravel(mean(point)))
        if values.shape[1] != 1:
            raise ValueError(f"The function of a mean must give one number for a point, and gives {values.shape[1]}.")
        return values[:, 0]
    if isinstance(sites, Functionals) and not np.ndim(mean):
        return jnp.asarray(sites.weights, as_points(sites.points).dtype).sum(axis=1) * mean
    return jnp.broadcast_to(mean, len(sites))


class Process(NamedTuple):
    """The definition of a Gaussian field at its sites, as a pytree that compiled functions can take."""

    covariance: Covariance
    sites: Sites
    mean: Numeric | Function
    plan: Plan | None

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(jax.tree.leaves(self.sites)[0], float)

    @property
    def waves(self) -> Waves | None:
        """The plan's waves, or None for a dense field. A batch of a plan has none, and is refused."""
        if self.plan is not None and self.plan.waves is None:
            raise ValueError(
                "A batch of a plan holds only some of its terms, so it serves only log_prob and estimate. For "
                "anything else, give the whole plan."
            )
        return self.plan and self.plan.waves  # type: ignore[return-value]

    def prior(self) -> FieldPrior:
        """The covariance of the values, in the order that `in_places` gives them."""
        model, (points,) = as_rows(self.covariance, self.sites)
        if (waves := self.waves) is None:
            return DenseField(model, points)
        terms = Plan(waves.rows.reshape(len(waves.sites), -1))
        return SparseField(model, points[waves.sites], terms, waves.rows.shape[1])

    def in_places(self, by_site: Array) -> Array:
        """Reorder an (n, ...) array from sites to the places of the plan's waves, if there is a plan."""
        return by_site if self.waves is None else by_site[self.waves.sites]

    def by_site(self, in_places: Array) -> Array:
        """Reorder an array from places back to sites: the inverse of `in_places`."""
        return in_places if self.waves is None else in_places[self.waves.places]

    def of_terms(self, values: Array) -> tuple["Process", Array]:
        """The process and the values at only the sites that the plan's terms mention, as suits a small batch."""
        assert self.plan is not None
        rows = self.plan.rows
        numbers = jnp.where(rows < 0, -1, jnp.arange(rows.size, dtype=rows.dtype).reshape(rows.shape))

        def taken(array: AnyArray) -> Array:
            return jnp.take(array, rows.ravel(), axis=0, mode="clip")

        is_by_site = not isinstance(self.mean, Function) and np.ndim(self.mean)
        mean = taken(self.mean) if is_by_site else self.mean  # type: ignore[arg-type]
        plan = Plan(numbers, self.plan.weights)
        return Process(self.covariance, jax.tree.map(taken, self.sites), mean, plan), taken(values.T).T


def log_density(process: Process, values: Array) -> Array:
    """The log density of each of the r sets of values."""
    count = values.shape[1]
    if process.plan is not None and process.plan.rows.size < count:  # a mean is then computed at fewer points
        process, values = process.of_terms(values)
    model, (points,) = as_rows(process.covariance, process.sites)
    solver = model.solver(points, process.plan)
    residuals = values - mean_at(process.mean, process.sites)
    misfits, log_det = jax.vmap(solver.gram, out_axes=(0, None))(residuals[..., None])
    return -(count * LOG_2PI + log_det + misfits[:, 0, 0]) / 2


def from_white(process: Process, normals: Array) -> Array:
    """The values that are built from independent standard normals."""
    deviations = process.by_site(process.prior().colour(process.in_places(normals.T)))
    return mean_at(process.mean, process.sites) + deviations.T


def from_mixed(process: Process, mixed: Array, share: Numeric) -> tuple[Array, Array]:
    """The values that give a mix, and the log determinant of the Jacobian of the map from the mix to the values.

    The mix is share · (values − mean) + (1 − share) · `to_white(values)`.
    """
    deviations, slopes = process.prior().from_mixed(process.in_places(mixed.T), share)
    values = mean_at(process.mean, process.sites) + process.by_site(deviations).T
    return values, jnp.broadcast_to(jnp.log(process.by_site(slopes)).sum(), len(values))


def to_white(process: Process, values: Array) -> Array:
    """The independent standard normals from which the values are built: the inverse of `from_white`."""
    model, (points,) = as_rows(process.covariance, process.sites)
    white = model.solver(points, process.plan).whiten((values - mean_at(process.mean, process.sites)).T)
    if process.plan is None or process.waves is None:
        return white.T
    terms = np.arange(len(white), dtype=np.int32)
    term_of_site = jnp.empty_like(terms).at[process.plan.rows[:, -1]].set(terms, unique_indices=True)
    return white[term_of_site].T
