"""The REML estimate of a covariance as a pure function, differentiated by the implicit function theorem."""

from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgeo.core.arrays import AnyArray, is_traced
from jaxgeo.core.hardware.sharding import varying_like
from jaxgeo.core.linalg.lapack import cholesky, cholesky_solve, qr
from jaxgeo.core.linalg.vecchia import Plan
from jaxgeo.core.messages import check_count
from jaxgeo.core.numerics.optimising import Limits, minimise
from jaxgeo.core.parameters import Parameter, with_leaves
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.searching import Scales, SearchSpace, free_parameters
from jaxgeo.field.checks import check_field, checked_values
from jaxgeo.field.functionals import Functionals
from jaxgeo.field.process import mean_at
from jaxgeo.field.sites import Sites, as_rows, centres_of, checked
from jaxgeo.field.tracing import call
from jaxgeo.latent.deviance import Deviance
from jaxgeo.latent.kriging import ordinary_design
from jaxgeo.latent.observed import Observed

_GUESSED = ("variance", "distance", "precision", "slope", "speed")  # the units whose starting values follow the data
_LEEWAY = 3.0  # how far the limits of a range reach beyond its given value at least, in search coordinates


class _Units:
    """The scales of the data: their extent in space and time, and their variance about the trend.

    The data may be traced. Parameters are sought as multiples of these scales, so that the search's coordinates, starts
    and limits can be set up without knowing the data's values.
    """

    def __init__(self, covariance: Covariance, centres: Array, design: Array, values: Array):
        centres, design, values = jax.lax.stop_gradient((centres, design, values))
        places = centres[:, :-1] if covariance.responses else centres
        extents = jnp.ptp(places, axis=0)
        extents = jnp.where(extents.any(), extents, 1)
        self.dimension = places.shape[1] - covariance.has_time
        self.length = jnp.linalg.norm(extents[: self.dimension])
        self.duration = jnp.where(extents[-1] > 0, extents[-1], 1)
        basis = qr(design)[0]
        squares = (values - basis @ (basis.T @ values)) ** 2
        self.variance = squares.mean()
        self.sds = jnp.ones((), values.dtype)
        shortest = len(values) ** (-1 / places.shape[1]) / 4
        self.scales = Scales(1.0, shortest, 0.5, self.dimension, (shortest, 0.5) if covariance.has_time else None)
        if count := covariance.responses:
            members = ordinary_design(None, centres, covariance)
            self.sds = jnp.sqrt(squares @ members / members.sum(axis=0))
            self.variance = jnp.ones((), values.dtype)
            self.scales = self.scales._replace(matrix=np.eye(count))

    def of(self, own: Parameter) -> Array | float:
        """The scale of which this parameter is sought as a multiple."""
        if own.declared.matrix:
            return jnp.outer(self.sds, self.sds)
        if own.declared.bounds or own.declared.support not in ((0, np.inf), (-np.inf, np.inf)):
            return 1.0
        variance = 1.0 if own.relative else self.variance
        units = {
            "variance": variance,
            "precision": 1 / self.variance,
            "slope": variance / self.length,
            "distance": self.duration if own.part == "time" else self.length,
            "speed": self.length / self.duration,
            "angle": 1.0,
        }
        size = jax.lax.stop_gradient(jnp.abs(own.value).max())
        return units.get(own.declared.unit or "", jnp.where(size > 0, size, 1))


def _minimum(loss: Callable[[Array], Array], starts: Array, limits: Limits) -> Array:
    """The position where the loss is least, searching from the best of the starts; NaN if the search fails.

    Its derivative in whatever the loss closes over is that of the exact minimum.
    """

    # The search itself is not differentiated. `custom_root` below gives its result a derivative.
    opened, closed_over = jax.closure_convert(loss, starts[0])

    def frozen(position: Array) -> Array:
        return opened(position, *jax.lax.stop_gradient(closed_over))

    levels = jax.lax.map(frozen, starts)
    found = minimise(frozen, starts[jnp.where(jnp.isfinite(levels), levels, jnp.inf).argmin()], limits)
    position = jnp.where(found.converged & jnp.isfinite(found.value), found.position, jnp.nan)
    inside = (position > limits.low) & (position < limits.high)

    def slopes(moved: Array) -> Array:
        return jnp.where(inside, jax.grad(loss)(jnp.where(inside, moved, position)), moved - position)

    def newton(linear: Callable[[Array], Array], right: Array) -> Array:
        hessian = jax.lax.map(linear, varying_like(jnp.eye(len(right), dtype=right.dtype), right))
        return cholesky_solve(cholesky(hessian), right)

    return jax.lax.custom_root(slopes, position, lambda _, start: start, newton)


def _estimate(
    covariance: Covariance,
    sites: Sites,
    values: Array,
    design: Array | None,
    plan: Plan | None,
    *,
    fixed: tuple[str, ...],
    steps: int,
) -> Covariance:
    """The traced part of `estimate`, for arguments that have been checked."""
    values = values.astype(jnp.result_type(values, *jax.tree.leaves((sites, covariance))))
    centres = jnp.asarray(centres_of(sites), values.dtype)
    if design is None:
        design = mean_at(1.0, sites)[:, None] if isinstance(sites, Functionals) else None
    design = ordinary_design(design, centres, covariance).astype(values.dtype)
    units = _Units(covariance, centres, design, values)
    free = free_parameters(covariance, units.dimension, fixed)
    sizes = [units.of(own) for own in free]
    # The search space needs only the shapes of the parameters, whose values may be traced.
    blank = [
        own._replace(value=np.eye(len(own.value)) if own.declared.matrix else np.ones(own.value.shape)) for own in free
    ]
    space = SearchSpace.of(covariance, blank, units.scales, log_sills=True)
    coordinates, guesses, limits = jax.tree.map(
        lambda x: x.astype(values.dtype) if isinstance(x, np.ndarray) else x, space
    )

    def model_at(position: Array) -> Covariance:
        model = coordinates(position)
        leaves = jax.tree.leaves(model)
        return with_leaves(model, {own.leaf: leaves[own.leaf] * size for own, size in zip(free, sizes, strict=True)})

    def loss(position: Array) -> Array:
        model, (points,) = as_rows(model_at(position), sites)
        return Deviance(Observed(points, design, values, plan), restricted=True)(model)

    given = coordinates.locate([own.value / size for own, size in zip(free, sizes, strict=True)], jnp)
    given = jax.lax.stop_gradient(given.astype(values.dtype))
    units_of = np.repeat([own.declared.unit or "" for own in free], [own.size for own in coordinates.transforms])
    is_range = units_of == "distance"
    low = jnp.where(is_range, jnp.minimum(limits.low, given - _LEEWAY), limits.low)
    high = jnp.where(is_range, jnp.maximum(limits.high, given + _LEEWAY), limits.high)
    starts = jnp.vstack([given, jnp.where(np.isin(units_of, _GUESSED), guesses[1:], given)])
    tolerance = 100 * float(jnp.finfo(values.dtype).eps)
    limits = limits._replace(low=low, high=high, tolerance=tolerance, steps=steps)
    return model_at(_minimum(loss, jnp.clip(starts, low, high), limits))


def estimate(
    covariance: Covariance,
    sites: Sites,
    values: Float[AnyArray, " n"],
    design: Float[AnyArray, "n p"] | None = None,
    plan: Plan | None = None,
    *,
    fixed: Collection[str] = (),
    steps: int = 400,
) -> Covariance:
    """Estimate a covariance's parameters by restricted maximum likelihood (REML).

    This is a pure function. Its derivatives in the values, the sites, the design and any fixed parameters are those of
    the optimum itself. If no optimum is found it raises an error, or under `jit` and `vmap` returns a covariance of
    NaN.

    Args:
        covariance: the form to fit. Its numbers are one possible start of the search; others follow from the data's
            scale.
        sites: (n, d) coordinates, with any time last; or `Functionals`.
        values: the n measurements.
        design: the (n, p) columns of the trend. By default the mean is an unknown constant; with p = 0 it is zero.
        plan: the result of `jg.field.plan`, for Vecchia's likelihood. Without one the likelihood is exact.
        fixed: the names of parameters to keep at their given values, such as "smoothness".
        steps: the most evaluations of the likelihood that the search may take.

    Returns:
        A covariance of the same form, with the estimated parameters.

    Examples:
        >>> from jaxgeo.covariance import Exponential, Nugget
        >>> data = jg.datasets.meuse()
        >>> design = np.column_stack([np.ones(len(data)), np.sqrt(data["dist"])])
        >>> model = jg.field.estimate(Exponential(1, 1) + Nugget(1), data[["x", "y"]], np.log(data["zinc"]), design)
        >>> round(float(model.parts[0].range), -1)
        190.0
    """
    sites = checked(sites, "sites")
    check_field(covariance, sites, 0.0, plan)
    check_count("steps", steps)
    values = checked_values(values, len(sites))
    if values.ndim > 1:
        raise ValueError("estimate takes one set of values. For many, use jax.vmap.")
    if design is not None:
        design = design if isinstance(design, Array) else np.asarray(design, float)
        if design.ndim != 2 or len(design) != len(sites):
            raise ValueError(f"design must have the shape ({len(sites)}, p), and has {design.shape}.")
    names = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    found = call(_estimate, covariance, sites, values, design, plan, fixed=names, steps=steps)
    if not is_traced(found) and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(found)):
        raise ValueError(
            f"No optimum of the likelihood was found in {steps} steps. Either the values do not vary, the design has "
            "dependent columns, or the covariance is singular, as a smooth one is without a Nugget. If it has many "
            "parameters, raise steps, or fix some."
        )
    return found
