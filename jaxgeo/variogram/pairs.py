"""Sums over all pairs of sites by lag, in memory that does not grow with the number of pairs.

The sites are sorted into "tiles", which are compact groups of 128. Compiled code then takes two tiles at a time and
classifies all the pairs of sites between them. Two tiles that are farther apart than the last lag are skipped. Δ stands
for the difference between the two values of a pair.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxgeo.core.arrays import Numeric
from jaxgeo.core.compilation.parallel import on_all_cores
from jaxgeo.core.compilation.programs import ON_ONE_CORE, Program
from jaxgeo.core.geometry.distance import squared_distance
from jaxgeo.core.hardware import execution
from jaxgeo.core.hardware.loops import fold, map_items
from jaxgeo.core.hardware.machine import memory
from jaxgeo.core.hardware.padding import row_room, with_zeros
from jaxgeo.core.progress import bar, counted

_TILE = 128  # the number of sites in a tile
_TILES_PER_CALL = 128  # the number of pairs of tiles in one call of the compiled code
_LANES = 8  # the number of separate running sums for each lag
_NO_PAIR = np.array([1, 0], np.int32)  # padding: two tiles in the wrong order, so that none of their pairs count


class Bins(NamedTuple):
    """The lags into which pairs are classified, within a cone about a direction if one is given.

    Each lag includes its upper boundary.
    """

    edges: Float[np.ndarray, " edges"]
    width: Numeric | None  # the width of every lag, if they are equal and start at zero
    direction: Float[np.ndarray, " d"] | None = None
    cosine: Numeric = 0.0  # the cosine of the greatest angle between a pair and the direction
    # The middles of any lags in time: 0, step, 2 step and so on. Time is then the sites' last coordinate, and pairs at
    # a single site have a lag in space of their own, before the others.
    times: Float[np.ndarray, " lags"] | None = None

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.edges) - 1 if self.times is None else len(self.edges) * len(self.times)


def _tiles(sites: np.ndarray, values: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Sort the sites into tiles, and list the pairs of tiles that lie within `reach` of each other.

    The tiles have the shape (tiles, d + 1, sites of a tile): the d coordinates are followed by the value.
    """
    order = KDTree(sites, leafsize=_TILE // 2).indices
    # The last tile is filled with sites too far from all others to fall in any lag.
    far = (reach + np.abs(sites).max()) * 4 * np.arange(1, -len(order) % _TILE + 1)
    padded = np.vstack([np.column_stack([sites, values])[order], np.outer(far, np.ones(sites.shape[1] + 1))])
    tiles = np.ascontiguousarray(padded.reshape(-1, _TILE, padded.shape[1]).mT)
    low, high = tiles[:, :-1].min(axis=2), tiles[:, :-1].max(axis=2)
    pairs = []
    for first in range(len(tiles)):
        gaps = np.maximum(np.maximum(low[first:] - high[first], low[first] - high[first:]), 0)
        seconds = first + np.flatnonzero(np.linalg.norm(gaps, axis=1) <= reach * (1 + 1e-9))
        pairs.append(np.column_stack([np.full(len(seconds), first), seconds]))
    return tiles, np.concatenate(pairs).astype(np.int32)


def _fetch(tiles: Array, pair: Array) -> tuple[Array, Array, Array]:
    """The two tiles of a pair, and the "lead" that makes each pair of sites count only once.

    A pair counts if its position in the second tile exceeds its position in the first by more than the lead. The lead
    is 0 if the tiles are the same, and so negative for an earlier and a later tile that all their pairs count.
    """
    return tiles[pair[0]], tiles[pair[1]], jnp.full(_TILE, (pair[0] - pair[1]) * _TILE, tiles.dtype)


def _classify(tiles: tuple[Array, Array, Array], bins: Bins) -> tuple[Array, ...]:
    """The index of the lag, the distance, Δ and any interval of time, for each pair of sites in two tiles.

    A pair that belongs to no lag gets the index `bins.count`.
    """
    first, second, lead = tiles
    a = first.T[:, None]
    b = second.T[None]
    space = slice(-1 if bins.times is None else -2)
    distance = jnp.sqrt(squared_distance(a[..., space], b[..., space]))
    count = len(bins.edges) - 1
    # On a lattice many distances lie on an edge, and rounding must not carry them over it.
    shrunk = distance * (1 - 1e-11)
    if bins.width is None:
        lag = (shrunk[..., None] > bins.edges[1:]).sum(axis=-1)
        wanted = (shrunk > bins.edges[0]) | ((bins.edges[0] == 0) & (distance == 0))
    else:
        lag = jnp.minimum(shrunk * (1 / bins.width), count)
        wanted = jnp.array(True)
    rank = jnp.arange(_TILE, dtype=first.dtype)
    wanted &= rank - rank[:, None] > lead
    if bins.direction is not None:
        along = sum((a[..., i] - b[..., i]) * component for i, component in enumerate(bins.direction))
        wanted &= jnp.abs(along) >= shrunk * bins.cosine
    found = [distance, a[..., -1] - b[..., -1]]
    if bins.times is not None:
        found.append(interval := jnp.abs(a[..., -2] - b[..., -2]))
        step = jnp.floor(interval / bins.times[1] + 0.5 - 1e-9)
        wanted &= (lag < count) & (step < len(bins.times))
        lag = step * len(bins.edges) + jnp.where(distance == 0, 0, jnp.floor(lag) + 1)
    return jnp.where(wanted, lag, bins.count).astype(jnp.int32), *found


@partial(Program, options=ON_ONE_CORE)
def _sums(tiles: Array, pairs: Array, count: int, bins: Bins, roots: bool) -> Array:
    """Sum over the first `count` pairs of tiles, and return a row for each lag.

    The columns are the number of pairs of sites, and the sums of their distances and of Δ². The sums of any intervals
    of time follow, and then those of |Δ|^½ if `roots` is true.
    """
    # Successive pairs mostly share a lag, so each addition would wait for the one before. To avoid that, every lag has
    # several running sums, or lanes, which the pairs take in turn.
    wide = execution.current().wide
    lanes = 128 * _LANES if wide else _LANES

    def terms_of(two: tuple[Array, Array, Array]) -> list[Array]:
        lag, distance, difference, *interval = _classify(two, bins)
        slot = lag * lanes + (jnp.arange(lag.size, dtype=lag.dtype) & (lanes - 1)).reshape(lag.shape)
        return [slot, distance, difference**2, *interval] + [jnp.sqrt(jnp.abs(difference))] * roots

    def add(totals: list[Array], slot: Array, *terms: Array) -> list[Array]:
        return [
            total.at[slot].add(term, mode="promise_in_bounds", wrap_negative_indices=False)
            for total, term in zip(totals, [1.0, *terms], strict=True)
        ]

    # Each step adds the terms that the previous step computed. Fused with the sums, the terms would not be vectorised.
    def step(state: tuple, two: tuple[Array, Array, Array]) -> tuple:
        return add(state[0], *state[1]), terms_of(two)

    totals = [jnp.zeros((bins.count + 1) * lanes)] * (3 + (bins.times is not None) + roots)
    if wide:
        terms = jax.vmap(lambda pair: terms_of(_fetch(tiles, pair)))(pairs)
    else:
        first = totals, terms_of(_fetch(tiles, pairs[0]))
        totals, terms = fold(step, first, lambda index: _fetch(tiles, pairs[index + 1]), count - 1)
    return jnp.stack(add(totals, *terms), axis=1).reshape(bins.count + 1, lanes, -1).sum(axis=1)[:-1]


@Program
def _roots(tiles: Array, pairs: Array, bins: Bins) -> tuple[Array, Array]:
    """The index of the lag and |Δ|^½, for every pair of sites in some pairs of tiles."""
    lags, _, differences, *_ = map_items(lambda pair: _classify(_fetch(tiles, pair), bins), pairs)
    return lags.astype(jnp.uint16), jnp.sqrt(jnp.abs(differences))


def _batches(pairs: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, int]]:
    """Yield the pairs of tiles in batches that are padded to one `size`, each with its number of real pairs."""
    for start in range(0, len(pairs), size):
        part = pairs[start : start + size]
        yield np.vstack([part, np.tile(_NO_PAIR, (size - len(part), 1))]), len(part)


def _central_roots(tiles: Array, pairs: np.ndarray, bins: Bins, counts: np.ndarray, trim: float) -> np.ndarray:
    """The median and trimmed mean of |Δ|^½ in each lag. These need every pair in memory."""
    if 8 * counts.sum() > memory() / 3:
        raise ValueError(
            f"The median and trimmed estimators would hold {counts.sum():,} pairs in memory. Ask for "
            "estimators=('classic', 'robust'), which do not, or shorten max_distance."
        )

    def by_lag(batch: tuple[np.ndarray, int]) -> list[np.ndarray]:
        lags, roots = (np.asarray(x)[: batch[1]].ravel() for x in _roots(tiles, batch[0], bins))
        ends = np.cumsum(np.bincount(lags, minlength=len(counts)))[: len(counts)]
        return np.split(roots[np.argsort(lags, kind="stable")[: ends[-1]]], ends[:-1])

    result = np.full((len(counts), 2), np.nan)
    for lag, parts in enumerate(zip(*on_all_cores(by_lag, _batches(pairs, 16)), strict=True)):
        if count := counts[lag]:
            cut = min(int(count * trim), (count - 1) // 2)
            roots = np.sort(np.concatenate(parts))
            result[lag] = roots[(count - 1) // 2 : count // 2 + 1].mean(), roots[cut : count - cut].mean()
    return result


def semivariances(
    sites: np.ndarray, values: np.ndarray, bins: Bins, estimators: tuple[str, ...], trim: float, progress: bool
) -> dict[str, np.ndarray]:
    """The columns of a variogram's table, with a row for every lag.

    They are any mean lag in time, the mean distance, the number of pairs, and each estimate of the semivariance γ.
    """
    reach = bins.edges[-1]
    speed = 1.0
    if bins.times is not None:
        # Time is rescaled to make the longest lags in time and space equal, so that the tiles are compact in both.
        speed = reach / (bins.times[-1] + bins.times[1] / 2)
        sites = np.column_stack([sites[:, :-1], speed * sites[:, -1]])
        bins = bins._replace(times=speed * bins.times)
    tiles, pairs = _tiles(sites, values, reach * (1 if bins.times is None else 2**0.5))
    tiles, bins = jax.device_put((with_zeros(tiles, row_room(len(tiles))), bins))
    robust = "robust" in estimators
    size = execution.current().widened(_TILES_PER_CALL, len(pairs), lambda: 64 * _TILES_PER_CALL * _TILE**2)
    batches = list(_batches(pairs, size))
    with bar(progress, "pairs", len(batches)) as shown:
        add = counted(lambda batch: jax.device_get(_sums(tiles, *batch, bins, roots=robust)), shown)
        sums = np.sum(list(on_all_cores(add, batches)), axis=0)
    counts = sums[:, 0].astype(np.int64)
    means = sums / np.maximum(counts, 1)[:, None]
    roots = {"robust": means[:, -1]}
    if {"median", "trimmed"} & set(estimators):
        roots["median"], roots["trimmed"] = _central_roots(tiles, pairs, bins, counts, trim).T
    bias = 0.457 + 0.494 / np.maximum(counts, 1)  # the correction of Cressie and Hawkins (1980)
    estimates = {name: (means[:, 2] if name == "classic" else roots[name] ** 4 / bias) / 2 for name in estimators}
    timed = {} if bins.times is None else {"time_lag": (means[:, 3] / speed).round(9)}
    return {**timed, "distance": means[:, 1], "pairs": counts, **estimates}
