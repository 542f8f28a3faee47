"""The search for neighbours inside a pure function, whose arrays may be traced.

Points whose values are known are searched with a tree on the host. Traced ones are compared with every site, which
gives the same neighbours at a cost that grows with the number of points times the number of sites.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray, is_traced
from jaxgeo.core.geometry.distance import squared_distance
from jaxgeo.core.hardware.loops import map_blocks
from jaxgeo.core.neighbours.ordering import predecessors
from jaxgeo.core.neighbours.search import Search

_PAIRS = 2**20  # the number of pairs of a point and a site that are compared at a time


def _by_comparison(sites: Array, points: Array, ends: np.ndarray, count: int) -> Array:
    """The `count` nearest sites to each point, among those whose row numbers are below its entry of `ends`."""

    def block(part: tuple[Array, Array]) -> Array:
        usable = jnp.arange(len(sites)) < part[1][:, None]
        nearness, rows = jax.lax.top_k(jnp.where(usable, -squared_distance(part[0][:, None], sites), -jnp.inf), count)
        return jnp.where(jnp.isfinite(nearness), rows, -1)

    return map_blocks(block, (points, jnp.asarray(ends, jnp.int32)), max(_PAIRS // len(sites), 1), shard=False)


def _in_one_metric(sites: AnyArray, points: AnyArray, count: int, in_turn: bool) -> AnyArray:
    if is_traced(sites, points):
        sites, points = jax.lax.stop_gradient((jnp.asarray(sites), jnp.asarray(points)))
        ends = len(sites) + in_turn * np.arange(len(points))
        return _by_comparison(jnp.concatenate([sites, points]) if in_turn else sites, points, ends, count)
    if in_turn:
        return predecessors(np.vstack([sites, points]), count, len(sites))
    return Search(np.asarray(sites), count).near(np.asarray(points))


@jax.jit
def _by_turns(lists: list[AnyArray]) -> Array:
    """Merge some (c, k) lists of neighbours into one, by taking from each in turn and skipping repeats."""
    merged = jnp.stack(lists, axis=-1).reshape(len(lists[0]), -1)
    is_spare = (merged < 0) | jnp.tril(merged[:, :, None] == merged[:, None], -1).any(axis=2)
    first = jnp.argsort(is_spare, axis=1, stable=True)[:, : lists[0].shape[1]]
    return jnp.take_along_axis(jnp.where(is_spare, -1, merged), first, axis=1)


def neighbours_of(
    points: AnyArray, sites: AnyArray, count: int, metrics: AnyArray | None = None, in_turn: bool = False
) -> AnyArray:
    """The (c, count) rows of the sites that are nearest to each point, padded with −1.

    Args:
        metrics: (m, d, e) linear maps of the coordinates. Neighbours are taken under each map in turn.
        in_turn: whether each point may also have earlier points as neighbours. They are numbered after the sites.
    """
    count = min(count, len(sites) + in_turn * (len(points) - 1))
    xp = jnp if is_traced(points, sites, metrics) else np
    sites, points = (xp.asarray(x, float if xp is np else None) for x in (sites, points))
    if metrics is None:
        return _in_one_metric(sites, points, count, in_turn)
    sites, points = (x - sites[0] for x in (sites, points))
    lists = [_in_one_metric(sites @ own, points @ own, count, in_turn) for own in xp.asarray(metrics)]
    return lists[0] if len(lists) == 1 else _by_turns(lists)
