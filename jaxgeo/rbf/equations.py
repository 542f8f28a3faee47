"""The system [[Φ + ρI, F], [F′, 0]] as pure functions, differentiable in η, ρ, values and coordinates."""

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
    result: AnyArray
    estimable: Array
    stable: Array
    # The error variance that the system implies, over the part of it that ρ accounts for. A definite kernel keeps
    # this above 1. Near 0, ρ cancels a negative eigenvalue of the kernel.
    margin: Array


def basis(kernel: str, eta: Numeric) -> Basis:
    return jax.tree_util.Partial(_FLIPPED[full_name(kernel)], eta)


_FLIPPED = {name: lambda eta, delta, f=entry.function: f(delta, eta) for name, entry in KERNELS.items()}


def _is_stable(pivots: Array) -> Array:
    pivots = jnp.abs(pivots)
    return pivots.min(axis=-1) > jnp.finfo(pivots.dtype).eps ** 0.75 * pivots.max(axis=-1)


def _system(phi: Basis, rho: Numeric, sites: AnyArray, units: AnyArray, real: AnyArray | None) -> tuple[Array, Array]:
    """The system of a trend with orthonormal (or zero) rows `units`, and the scale of its border.

    Rows that are not `real` are padding.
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
    """The sites, and an orthonormal basis of their trend, in which other places' designs must be given too."""

    sites: Float[AnyArray, "n d"]
    units: Float[AnyArray, "n p"]
    real: Bool[AnyArray, " n"] | None = None  # which rows are no padding


@jax.jit
def coefficients(phi: Basis, rho: Numeric, centres: Centres, values: Array) -> tuple[Array, Array]:
    """ω and ν of all sites for each column of `values`, and whether they can be trusted."""
    system, scale = _system(phi, rho, centres.sites, centres.units.T, centres.real)
    right = jnp.pad(values, ((0, centres.units.shape[1]), (0, 0)))
    solve = partial(solve_indefinite, jax.lax.stop_gradient(system))  # several kernels need the pivoting
    solution, pivots = jax.lax.custom_linear_solve(
        system.__matmul__, right, lambda _, b: solve(b), symmetric=True, has_aux=True
    )
    return solution.at[len(values) :].multiply(scale), _is_stable(pivots)


@jax.jit
def from_all(phi: Basis, solution: Array, sites: Array, new: Array, new_units: Array) -> Array:
    return phi(distance(new[:, None], sites)) @ solution[: len(sites)] + new_units @ solution[len(sites) :]


class _Projected(NamedTuple):
    """PΦP for P = I − QQ′, with the batch last.

    It is definite for most kernels. A multiple of QQ′ fills its null space, so that it can be solved without pivoting.
    """

    matrix: Array
    images: Array  # ΦQ, as (p, k, b)
    sign: Array  # of its trace
    level: Array  # the size of its entries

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
    """The weights, implied variance and pivots of b neighbourhoods, with the batch last.

    The weights are any `fixed` ones that reproduce the trend Q, plus contrasts.
    """
    sites, units, fixed, cross = block
    points = sites.mT
    matrix = phi(distance(points[:, None], points)) + rho * jnp.eye(len(sites), dtype=sites.dtype)[..., None]
    own = phi(jnp.zeros_like(cross[0])) + rho
    matrix, images, sign, level = _Projected.of(matrix, units, own)
    image = (images * fixed[:, None]).sum(axis=0)
    start = (units * fixed[:, None]).sum(axis=0)
    right = cross - image
    right -= (units * (units * right).sum(axis=1, keepdims=True)).sum(axis=0)
    scale = jnp.broadcast_to(level**-0.5, right.shape)
    contrasts, pivots = small_systems.solve(sign * matrix, sign * right, scale, definite=False)
    return start + contrasts, own - (start * (2 * cross - image) + contrasts * right).sum(axis=0), pivots


@jax.jit
def local_weights(
    phi: Basis, rho: Numeric, sites: Array, design: Array, neighbours: Array, new: Array, new_design: Array
) -> Solved:
    """The (c, k) weights λ of each target's neighbours."""
    sites, design = (jnp.take(x, neighbours, axis=0, mode="clip") for x in (sites, design))
    units, targets, estimable = orthonormalise(design.mT, new_design)
    rows = (sites, units, targets, phi(distance(new[:, None], sites)))
    size = small_systems.block_size(neighbours.shape[1])
    weights, variance, pivots = map_blocks(partial(_contrasts, phi, rho), rows, size, shard=False, axis=-1)
    return Solved(weights, estimable, _is_stable(pivots), jnp.abs(variance / rho) / (1 + (weights**2).sum(axis=1)))


@jax.jit
def from_neighbours(phi: Basis, rho: Numeric, data: tuple, neighbours: Array, new: Array, new_design: Array) -> Solved:
    sites, design, values = data
    solved = local_weights(phi, rho, sites, design, neighbours, new, new_design)
    return solved._replace(result=(solved.result * values[neighbours]).sum(axis=1))


def deleted(phi: Basis, rho: Numeric, centres: Centres, values: AnyArray) -> Solved:
    """Each value's prediction from all the others, from one inverse (Rippa 1999)."""
    count = len(values)
    real = True if centres.real is None else centres.real
    whole, _, pivots = invert(_system(phi, rho, centres.sites, centres.units.T, centres.real)[0], False)
    inverse = whole[:count, :count]
    diagonal = (inverse * jnp.eye(count, dtype=bool)).sum(axis=1)  # whose gradient, unlike a gather's, is no scatter
    estimable = real & ((centres.units**2).sum(axis=1) < 1 - jnp.finfo(inverse.dtype).eps ** 0.55)
    residual = inverse @ values / jnp.where(estimable, diagonal, 1)
    margin = jnp.abs(diagonal / rho) / (inverse**2).sum(axis=1)
    return Solved(values - residual, estimable, _is_stable(pivots), margin)


def _constant(design: Array | None, points: Array) -> Array:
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
    """The surface through (n, d) `sites` and (n,) `values`, at (c, d) `new` sites.

    The trend is constant unless (n, p) and (c, p) designs are given. `neighbors` holds the (c, k) rows to use for
    each new site; where they do not determine the trend, the result is NaN.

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
    """The prediction of each value from all the others; NaN where they do not determine the trend.

    Examples:
        >>> sites, values = jnp.array([[0.0], [1.0], [2.0]]), jnp.array([1.0, 5.0, 3.0])
        >>> round(float(jg.rbf.leave_one_out("exponential", 1.0, 0.0, sites, values)[1]), 3)
        2.0
    """
    sites = as_points(sites)
    solved = jax.jit(deleted)(basis(kernel, eta), rho, Centres(sites, qr(_constant(design, sites))[0]), values)
    return jnp.where(solved.estimable, solved.result, jnp.nan)
