"""Sequential Gaussian simulation, with one path and one set of weights for all realisations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.compilation.parallel import apply_briefly, map_chunks
from jaxgeo.core.hardware import execution
from jaxgeo.core.hardware.execution import batch_size
from jaxgeo.core.hardware.machine import cores
from jaxgeo.core.hardware.padding import row_room, with_zeros
from jaxgeo.core.linalg import sparse_recursion
from jaxgeo.core.linalg.sparse_recursion import Recursion
from jaxgeo.core.linalg.vecchia import Plan, kriging_weights
from jaxgeo.core.neighbours.gap_width import wide_gap
from jaxgeo.core.neighbours.ordering import coarse_to_fine
from jaxgeo.core.neighbours.search import (
    AUTOMATIC_NEIGHBOURS,
    Layers,
    Search,
    companions,
    is_dense,
    spacing,
    without_repeats,
)
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.metrics import Metric, Tied, Timed, earlier_in
from jaxgeo.data.stacking import Stacked
from jaxgeo.latent.site_effects import among_noisy

_BESIDE = 4  # values of a dense response that a place is conditioned on, apart from those at its neighbours
_FIRST = 4096  # places; later ones have earlier ones on all sides


class Walk(NamedTuple):
    """Each value as a sum of those before it and of its own normal."""

    recursion: Recursion
    sd: AnyArray
    steps: AnyArray  # the row of each place
    sources: AnyArray | None = None  # the normal of each row, if they are not in order

    @classmethod
    def in_order(cls, near: np.ndarray, weights: np.ndarray, sd: np.ndarray, steps: np.ndarray) -> "Walk":
        return cls(Recursion(near[:, None], weights[:, None]), sd, steps)

    @classmethod
    def in_waves(cls, near: np.ndarray, weights: np.ndarray, sd: np.ndarray, steps: np.ndarray, first: int) -> "Walk":
        """The same values, many at a step. Rows that fill up a wave repeat the first, and nothing reads them."""
        width = execution.current().wave(len(near))
        slots, room = sparse_recursion.slots(near - first, width)
        sources = np.zeros(room, np.int32)
        sources[slots] = np.arange(len(near))
        near = np.append(np.arange(first, dtype=np.int32), first + slots)[near]
        recursion = Recursion(*(x[sources].reshape(-1, width, x.shape[1]) for x in (near, weights)))
        return cls(recursion, sd[sources], slots[steps], sources)

    def take(self, known: Array, normals: Array) -> Array:
        first = known.shape[1]
        own = normals.T if self.sources is None else normals.T[self.sources]
        return self.recursion.solve(jnp.concatenate([known.T, own * self.sd[:, None]]), first)[first + self.steps].T

    def realise(self, first: int, residuals: np.ndarray, normals: np.ndarray, progress: bool = False) -> np.ndarray:
        """(draws, k) values at the places, from (draws, N) `residuals` of the data, which have `first` rows of room."""
        rows = first + len(self.sd)
        most = np.clip(2**21 // rows, 64, 256)  # a short path fits in the cache with more draws at a time
        size = int(np.clip(min(-(-len(normals) // cores()), 2**24 // rows), 1, most))
        draws = with_zeros(residuals, len(residuals), first), normals
        return map_chunks(Partial(Walk.take, self), draws, size, progress, run=apply_briefly)


def _surrounded(near: np.ndarray, sites: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Where the sites leave wide gaps, the path's first places also get a sparse layer of sites around them."""
    if len(sites) < 256 or not wide_gap(sites, spacing(sites)):
        return near
    sparse = Layers(sites, AUTOMATIC_NEIGHBOURS).near(places[:_FIRST])[:, -AUTOMATIC_NEIGHBOURS // 2 :]
    sparse = np.where((sparse[:, :, None] == near[:_FIRST, None]).any(axis=2), -1, sparse)
    return np.hstack([near, np.pad(sparse, ((0, len(near) - len(sparse)), (0, 0)), constant_values=-1)])


class Path(NamedTuple):
    """The order in which values are drawn, and what each is conditioned on."""

    points: np.ndarray  # those of the data, spare rows, and then the places as the path meets them
    rows: AnyArray  # for each new variable, those that it is conditioned on and then itself
    steps: np.ndarray

    @classmethod
    def of(
        cls,
        sites: np.ndarray,
        new: np.ndarray,
        count: int = AUTOMATIC_NEIGHBOURS,
        seed: int = 0,
        warp: Metric = np.asarray,
    ) -> "Path":
        """For one response. The path is random within ever finer lattices, so that the long range comes first."""
        order = coarse_to_fine(warp(new), seed)
        room = row_room(len(sites))
        every = np.vstack([sites, new[order]])
        near = earlier_in(warp)(warp(every), min(count, max(len(every) - 1, 1)), len(sites))
        near = near if isinstance(warp, Timed | Tied) else _surrounded(near, warp(sites), warp(new[order]))
        numbers = np.r_[: len(sites), room : room + len(new)].astype(np.int32)
        rows = Plan.among(numbers[:, None], near).rows
        return cls(np.vstack([with_zeros(sites, room), new[order]]), rows, np.argsort(order))

    @classmethod
    def together(
        cls, data: Stacked | None, new: np.ndarray, known: np.ndarray, count: int, seed: int, warp: Metric
    ) -> "Path":
        """For the (c, m, d) points of several responses, whose variables are numbered as those of `data` are.

        `known` gives the number of the datum that a point is, or −1 if it is to be drawn. Each place is conditioned on
        about `count` values at earlier places and at the sparsest response's sites, and on the nearest data of each.
        """
        order = coarse_to_fine(warp(new[:, 0, :-1]), seed)
        responses = new.shape[1]
        places = warp(new[order, 0, :-1])
        free = known[order] < 0
        points = np.zeros((0, new.shape[2])) if data is None else data.points
        room = row_room(len(points))
        each = max(count // responses, 8)
        own = np.where(free, room + np.cumsum(free).reshape(free.shape) - 1, known[order])
        anchors = places[:0]
        table = own
        columns = [np.where(free, -1, own)]
        if data is not None:
            sparsest, mates = companions(sites := warp(data.sites), data.numbers)
            anchors = sites[data.numbers[:, sparsest] >= 0]
            table = np.vstack([mates, own])
            for numbers, dense in zip(data.numbers.T, is_dense(data.numbers), strict=True):
                near = Search(sites[numbers >= 0], _BESIDE if dense else each).near(places)
                columns.append(np.append(numbers[numbers >= 0], -1)[near])
        every = np.vstack([anchors, places])
        near = earlier_in(warp)(every, min(each, max(len(every) - 1, 1)), len(anchors))
        columns.append(np.where(near[..., None] < 0, -1, table[near]).reshape(len(near), -1))
        around = np.sort(without_repeats(np.hstack(columns)), axis=1)
        around = around[:, -(around >= 0).sum(axis=1).max(initial=1) :]
        rows = Plan.given(around, np.where(free, own, -1)).rows.astype(np.int32)
        steps = (own - room)[np.argsort(order)][known < 0]
        return cls(np.vstack([with_zeros(points, room), new[order][free]]), rows, steps)

    @property
    def first(self) -> int:
        """The number of the first value that is drawn."""
        return int(self.rows[0, -1])

    def walk(self, model: Covariance, errors: np.ndarray | None, signal: bool, progress: bool = False) -> Walk:
        """The kriging weights, for data with these known `errors`. The `signal` is drawn without its nugget."""
        errors = None if errors is None else with_zeros(errors.astype(float), len(self.points))
        noisy = 1.0 * (np.arange(len(self.points)) < self.first) if signal else None
        task = Partial(kriging_weights, Partial(among_noisy, model, self.points, errors, noisy))
        size = min(row_room(len(self.rows)), batch_size(self.rows.shape[1]))
        weights, sd = map_chunks(task, (self.rows,), size, progress)
        parts = np.maximum(self.rows[:, :-1], 0), weights, sd, self.steps
        return Walk.in_waves(*parts, self.first) if execution.current().wide else Walk.in_order(*parts)

    def signals(
        self, model: Covariance, residuals: np.ndarray, random: np.random.Generator, errors: np.ndarray | None = None
    ) -> np.ndarray:
        """(draws, c) values of one response's continuous part, given (draws, n) `residuals`."""
        normals = random.standard_normal((len(residuals), len(self.rows)))
        return self.walk(model, errors, signal=True).realise(self.first, residuals, normals)
