"""Exact kriging from all sites, made quick by a covariance that is zero beyond its range.

The prediction locations are divided into compact patches. A patch is correlated with only a few sites, so it needs only
their block of Σ⁻¹, the inverse of the data's covariance matrix.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.compilation.parallel import map_chunks
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.hardware.loops import map_items
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.covariance import Covariance
from jaxgeo.latent.targets import targets

_PATCH = 192  # the number of prediction locations in a patch


@quickly_compiled
def _inverse(system: Conditioned) -> tuple[Array, Array]:
    """Σ⁻¹, and its product with the trend's orthonormal basis and the residuals."""
    inverse = system.solver.inverse() * system.rows  # type: ignore[attr-defined]
    return inverse, inverse @ jnp.column_stack([system.basis, system.residual])


def _patches(
    system: Conditioned, known: tuple, covariance: Covariance, sites: Array, *patches: Array
) -> tuple[Array, Array]:
    """The kriging means and variances in several patches.

    `known` is the result of `_inverse`. Each patch has the rows of the sites near it, its locations and their design.
    """

    def one(patch: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, solved = known
        rows, new, design = patch
        cross, own = targets(covariance, new, sites[rows][None], None, None)
        mean, trend = system.from_products((cross @ solved[rows]).T, design)
        block = inverse.at[rows[:, None], rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return mean, jnp.maximum(own - (cross @ block * cross).sum(axis=1) + (trend**2).sum(axis=0), 0)

    return map_items(one, patches)


def _split(points: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Divide the `rows` of some points into compact patches of equal size, by repeatedly halving the longest side."""
    if len(rows) == _PATCH:
        return [rows]
    half = len(rows) // _PATCH // 2 * _PATCH
    rows = rows[np.argpartition(points[rows, np.ptp(points[rows], axis=0).argmax()], half)]
    return _split(points, rows[:half]) + _split(points, rows[half:])


def krige(
    system: Conditioned,
    covariance: Covariance,
    sites: np.ndarray,
    new: np.ndarray,
    design: np.ndarray,
    progress: bool,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The kriging means and variances at the `new` locations, or None if patches would save no time."""
    if np.isinf(covariance.reach) or not 500 <= len(sites) <= len(new) / 2:
        return None
    padded_rows = np.pad(np.arange(len(new)), (0, -len(new) % _PATCH), mode="edge")
    order = np.array(_split(new, padded_rows))
    patches = new[order]

    def squared_distances(patch: np.ndarray) -> np.ndarray:
        """The squared distance from each site to the patch's bounding box."""
        return (np.maximum(np.maximum(patch.min(axis=0) - sites, sites - patch.max(axis=0)), 0) ** 2).sum(axis=1)

    most_in_range = max((squared_distances(patch) <= covariance.reach**2).sum() for patch in patches)
    size = (most_in_range // 32 + 1) * 32  # the number of sites that every patch uses
    if size > 0.6 * len(sites):
        return None

    def prepare(patches: np.ndarray, design: np.ndarray) -> tuple:
        nearest = [np.sort(np.argpartition(squared_distances(patch), size)[:size]) for patch in patches]
        return np.array(nearest), patches, design

    task = Partial(_patches, system, _inverse(system), covariance, sites)
    result = np.empty((2, len(new)))
    result[:, order] = map_chunks(task, (patches, design[order]), 4, progress, prepare)
    return result[0], result[1]
