"""The equations of radial basis functions, as pure functions that are differentiable in η, ρ, values and coordinates.

The weights ω of the kernels and the coefficients ν of the trend solve (Φ + ρI) ω + Fν = z and F′ω = 0. Φ holds the
values of the kernel φ between the sites, F is the design matrix, and z holds the data. Together these make one
symmetric system, in which F and F′ are the "border" of Φ + ρI. F is replaced by an orthonormal basis Q of its columns,
which the code calls `units`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxgeo.core.arrays import AnyArray, Numeric, precise
from jaxgeo.core.geometry.distance import as_points, distance
from jaxgeo.core.hardware.loops import map_blocks
from jaxgeo.core.linalg import small_systems
from jaxgeo.core.linalg.lapack import qr, solve_triangular
from jaxgeo.core.linalg.local_kriging import orthonormalise
from jaxgeo.core.linalg.solvers import invert, solve_indefinite
from jaxgeo.rbf.kernels import KERNELS, full_name

Basis = Callable[[Array], Array]  # φ as a function of distance alone


class Solved(NamedTuple):
    """The predictions or weights from some systems, with the checks that say whether they can be trusted."""

    result: AnyArray
    estimable: Array  # whether the sites in use determine the trend
    stable: Array  # whether the system is far enough from singular
    # The error variance that the system implies, divided by the part of it that ρ accounts for. A definite kernel keeps
    # this above 1. A value near 0 means that ρ cancels a negative eigenvalue of the kernel.
    margin: Array


def basis(kernel: str, eta: Numeric) -> Basis:
    """The named kernel with this η, as a function of distance that JAX can pass as a pytree."""
    return jax.tree_util.Partial(_FLIPPED[full_name(kernel)], eta)


# The kernels with η as their first argument.
_FLIPPED = {name: lambda eta, delta, f=entry.function: f(delta, eta) for name, entry in KERNELS.items()}


def _is_stable(pivots: Array) -> Array:
    """Whether the smallest pivot is large enough, relative to the largest, for a solution to be accurate."""
    pivots = jnp.abs(pivots)
    return pivots.min(axis=-1) > jnp.finfo(pivots.dtype).eps ** 0.75 * pivots.max(axis=-1)


def _system(phi: Basis, rho: Numeric, sites: AnyArray, units: AnyArray, real: AnyArray | None) -> tuple[Array, Array]:
    """The bordered matrix of the whole system, and the factor by which its border was scaled.

    `units` is Q′, whose rows are orthonormal or, if they are padding, zero. Sites that are not `real` are padding too.
    """
    size, count = units.shape
    # Φ is computed at the size of the whole system and its border then overwritten: XLA does not vectorise a kernel
    # that feeds a concatenation.
    padded = sites[np.minimum(np.arange(count + size), count - 1)]
    matrix = phi(distance(padded[:, None], padded)) + rho * jnp.eye(count + size, dtype=sites.dtype)
    if real is not None:
        real = jnp.pad(real, (0, size), constant_values=True)
        matrix = jnp.where(real[:, None] & real, matrix, 0)
    # Balancing the two blocks leaves the solution as it is, and makes the pivots measure its conditioning.
    scale = jax.lax.stop_gradient(jnp.sqrt((matrix[0, :count] ** 2).sum()))
    scale = jnp.where(scale > 0, scale, 1)
    if real is not None:
        matrix += scale * jnp.diag(~real)
    corner = jnp.where(units.any(axis=-1, keepdims=True), 0, scale) * jnp.eye(size, dtype=matrix.dtype)
    border = jnp.concatenate([scale * units, corner], axis=-1)
    return matrix.at[count:].set(border).at[:, count:].set(border.T), scale


class Centres(NamedTuple):
    """The sites on which the kernels are centred, and an orthonormal basis of their trend.

    The design at any prediction location must be expressed in the same basis.
    """

    sites: Float[AnyArray, "n d"]
    units: Float[AnyArray, "n p"]
    real: Bool[AnyArray, " n"] | None = None  # a mask of the rows that are not padding


@jax.jit
def coefficients(phi: Basis, rho: Numeric, centres: Centres, values: Array) -> tuple[Array, Array]:
    """Solve for ω and ν, stacked, for each column of `values`. The second result says whether they are accurate."""
    system, scale = _system(phi, rho, centres.sites, centres.units.T, centres.real)
    right = jnp.pad(values, ((0, centres.units.shape[1]), (0, 0)))
    solve = partial(solve_indefinite, jax.lax.stop_gradient(system))  # Several kernels need pivoting.
    solution, pivots = jax.lax.custom_linear_solve(
        system.__matmul__, right, lambda _, b: solve(b), symmetric=True, has_aux=True
    )
    return solution.at[len(values) :].multiply(scale), _is_stable(pivots)


@jax.jit
def from_all(phi: Basis, solution: Array, sites: Array, new: Array, new_units: Array) -> Array:
    """The surface at `new` locations, from a `solution` that `coefficients` gave."""
    return phi(distance(new[:, None], sites)) @ solution[: len(sites)] + new_units @ solution[len(sites) :]


class _Projected(NamedTuple):
    """The kernel matrices of b neighbourhoods of k sites, with the trend projected out: PΦP for P = I − QQ′.

    This matrix is definite for most kernels. A multiple of QQ′ fills its null space, so that it can be solved without
    pivoting. The neighbourhoods lie along the last axis of each array.
    """

    matrix: Array
    images: Array  # ΦQ, as (p, k, b)
    sign: Array  # the sign of the trace of PΦP
    level: Array  # the typical size of the entries of Φ

    @classmethod
    def of(cls, matrix: Array, units: Array, diagonal: Array) -> "_Projected":
        images = small_systems.inner(matrix[:, None], units.swapaxes(0, 1)[:, :, None])
        within = (images[:, None] * units).sum(axis=2)  # Q′ΦQ
        sign = jnp.where(len(matrix) * diagonal < jnp.trace(within), -1, 1).astype(diagonal.dtype)
        level = jax.lax.stop_gradient(jnp.sqrt((matrix[0] ** 2).sum(axis=0)))
        level = jnp.where(level > 0, level, 1)
        halves = images - ((within[:, :, None] * units).sum(axis=1) + sign * level * units) / 2
        for unit, half in zip(units, halves, strict=True):
            matrix = matrix - unit[:, None] * half - half[:, None] * unit
        return cls(matrix, images, sign, level)


def _contrasts(phi: Basis, rho: Numeric, block: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """The weights, implied error variance and pivots of b neighbourhoods, which lie along the last axis.

    The weights have two parts. The first reproduces the trend at the prediction location. The second is a contrast,
    which is orthogonal to the trend and solves the projected system.
    """
    sites, units, new_units, cross = block
    points = sites.mT
    matrix = phi(distance(points[:, None], points)) + rho * jnp.eye(len(sites), dtype=sites.dtype)[..., None]
    own = phi(jnp.zeros_like(cross[0])) + rho
    matrix, images, sign, level = _Projected.of(matrix, units, own)
    image = (images * new_units[:, None]).sum(axis=0)
    start = (units * new_units[:, None]).sum(axis=0)
    right = cross - image
    right -= (units * (units * right).sum(axis=1, keepdims=True)).sum(axis=0)
    scale = jnp.broadcast_to(level**-0.5, right.shape)
    contrasts, pivots = small_systems.solve(sign * matrix, sign * right, scale, definite=False)
    return start + contrasts, own - (start * (2 * cross - image) + contrasts * right).sum(axis=0), pivots


@jax.jit
def local_weights(
    phi: Basis, rho: Numeric, sites: Array, design: Array, neighbours: Array, new: Array, new_design: Array
) -> Solved:
    """The (c, k) weights λ that the predictions at c locations give to the values of their k neighbours."""
    sites, design = (jnp.take(x, neighbours, axis=0, mode="clip") for x in (sites, design))
    units, targets, estimable = orthonormalise(design.mT, new_design)
    rows = (sites, units, targets, phi(distance(new[:, None], sites)))
    size = small_systems.block_size(neighbours.shape[1])
    weights, variance, pivots = map_blocks(partial(_contrasts, phi, rho), rows, size, shard=False, axis=-1)
    return Solved(weights, estimable, _is_stable(pivots), jnp.abs(variance / rho) / (1 + (weights**2).sum(axis=1)))


@jax.jit
def from_neighbours(phi: Basis, rho: Numeric, data: tuple, neighbours: Array, new: Array, new_design: Array) -> Solved:
    """The predictions at `new` locations from their neighbours. `data` holds the sites, design and values."""
    sites, design, values = data
    solved = local_weights(phi, rho, sites, design, neighbours, new, new_design)
    return solved._replace(result=(solved.result * values[neighbours]).sum(axis=1))


def deleted(phi: Basis, rho: Numeric, centres: Centres, values: AnyArray) -> Solved:
    """Each value's prediction from all the other values, using one matrix inverse (Rippa 1999)."""
    count = len(values)
    real = True if centres.real is None else centres.real
    whole, _, pivots = invert(_system(phi, rho, centres.sites, centres.units.T, centres.real)[0], False)
    inverse = whole[:count, :count]
    # A masked sum takes the diagonal, because the gradient of indexing would be a scatter.
    diagonal = (inverse * jnp.eye(count, dtype=bool)).sum(axis=1)
    estimable = real & ((centres.units**2).sum(axis=1) < 1 - jnp.finfo(inverse.dtype).eps ** 0.55)
    residual = inverse @ values / jnp.where(estimable, diagonal, 1)
    margin = jnp.abs(diagonal / rho) / (inverse**2).sum(axis=1)
    return Solved(values - residual, estimable, _is_stable(pivots), margin)


def _constant(design: Array | None, points: Array) -> Array:
    """The given design matrix, or a column of ones if there is none."""
    return jnp.ones((len(points), 1), points.dtype) if design is None else jnp.asarray(design)


@partial(jax.jit, static_argnums=0)
@precise()
def predict(
    kernel: str,
    eta: Numeric,
    rho: Numeric,
    sites: Float[Array, "n d"],
    values: Float[Array, " n"],
    new: Float[Array, "c d"],
    design: Float[Array, "n p"] | None = None,
    new_design: Float[Array, "c p"] | None = None,
    *,
    neighbors: Int[Array, "c k"] | None = None,
) -> Float[Array, " c"]:
    """Fit a radial basis function to arrays, and return its values at new locations.

    This is a pure JAX function, which is differentiable in η, ρ, the values and the coordinates.

    Args:
        kernel: the kernel's full name, or its code, as in `fit`.
        eta: the kernel's parameter η.
        rho: the smoothing ρ. With 0, the surface passes through every value.
        sites: the (n, d) coordinates of the data.
        values: the (n,) measurements.
        new: the (c, d) coordinates of the prediction locations.
        design: the (n, p) design matrix of the trend. Without it, the trend is a constant.
        new_design: the (c, p) design matrix at the prediction locations.
        neighbors: the (c, k) rows of the data to use for each location. By default all rows are used. Where the
            neighbours do not determine the trend, the result is NaN.

    Examples:
        >>> sites, values = jnp.array([[0.0], [2.0]]), jnp.array([1.0, 3.0])
        >>> print(jg.rbf.predict("exponential", 1.0, 0.0, sites, values, jnp.array([[0.0], [1.0]])))
        [1. 2.]
    """
    phi = basis(kernel, eta)
    sites = as_points(sites)
    new = as_points(new)
    design = _constant(design, sites)
    new_design = _constant(new_design, new)
    if neighbors is None:
        units, triangle = qr(design)
        solution = coefficients(phi, rho, Centres(sites, units), values[:, None])[0]
        return from_all(phi, solution, sites, new, solve_triangular(triangle, new_design.T, trans=1).T)[:, 0]
    solved = from_neighbours(phi, rho, (sites, design, values), neighbors, new, new_design)
    return jnp.where(solved.estimable, solved.result, jnp.nan)


@precise()
def leave_one_out(
    kernel: str,
    eta: Numeric,
    rho: Numeric,
    sites: Float[Array, "n d"],
    values: Float[Array, " n"],
    design: Float[Array, "n p"] | None = None,
) -> Float[Array, " n"]:
    """Predict each value from all the others. The result is NaN where they do not determine the trend.

    Args:
        kernel: the kernel's full name, or its code, as in `fit`.
        eta: the kernel's parameter η.
        rho: the smoothing ρ.
        sites: the (n, d) coordinates of the data.
        values: the (n,) measurements.
        design: the (n, p) design matrix of the trend. Without it, the trend is a constant.

    Examples:
        >>> sites, values = jnp.array([[0.0], [1.0], [2.0]]), jnp.array([1.0, 5.0, 3.0])
        >>> round(float(jg.rbf.leave_one_out("exponential", 1.0, 0.0, sites, values)[1]), 3)
        2.0
    """
    sites = as_points(sites)
    solved = jax.jit(deleted)(basis(kernel, eta), rho, Centres(sites, qr(_constant(design, sites))[0]), values)
    return jnp.where(solved.estimable, solved.result, jnp.nan)
