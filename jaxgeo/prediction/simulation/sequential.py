"""Sequential Gaussian simulation, with one path and one set of weights for all realisations.

A `Path` is the order in which the values are drawn, with the neighbours of each. Given a covariance it yields a `Walk`,
which holds the kriging weights and turns standard normals into realisations. Variables are numbered with the data
first, then some padding, and then the new values in the order of the path.
"""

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
from jaxgeo.covariance.metrics import Metric, SpaceTimeMetric, TiedMetric, predecessor_finder
from jaxgeo.data.stacking import Stacked
from jaxgeo.latent.site_effects import among_noisy

_BESIDE = 4  # how many nearest values of a densely sampled response are used, besides those at the neighbours
_FIRST = 4096  # how many locations get sites from across a gap; later ones have earlier locations on all sides


class Walk(NamedTuple):
    """The recursion that gives each value as a weighted sum of earlier ones, plus its sd times a standard normal."""

    recursion: Recursion
    sd: AnyArray
    steps: AnyArray  # the row of the recursion that gives each location's value
    sources: AnyArray | None = None  # the number of each row's normal, if the rows are not in the path's order

    @classmethod
    def in_order(cls, near: np.ndarray, weights: np.ndarray, sd: np.ndarray, steps: np.ndarray) -> "Walk":
        """Build a walk that computes one value at each step, which suits a CPU."""
        return cls(Recursion(near[:, None], weights[:, None]), sd, steps)

    @classmethod
    def in_waves(cls, near: np.ndarray, weights: np.ndarray, sd: np.ndarray, steps: np.ndarray, first: int) -> "Walk":
        """Build a walk that computes the same values in "waves" of many that do not depend on each other, for a GPU.

        The rows that pad a wave repeat the first row, and nothing reads them.
        """
        width = execution.current().wave(len(near))
        slots, room = sparse_recursion.slots(near - first, width)
        sources = np.zeros(room, np.int32)
        sources[slots] = np.arange(len(near))
        near = np.append(np.arange(first, dtype=np.int32), first + slots)[near]
        recursion = Recursion(*(x[sources].reshape(-1, width, x.shape[1]) for x in (near, weights)))
        return cls(recursion, sd[sources], slots[steps], sources)

    def take(self, known: Array, normals: Array) -> Array:
        """Compute (draws, k) new values from the padded residuals of the data, `known`, and (draws, k) normals."""
        first = known.shape[1]
        own = normals.T if self.sources is None else normals.T[self.sources]
        return self.recursion.solve(jnp.concatenate([known.T, own * self.sd[:, None]]), first)[first + self.steps].T

    def realise(self, first: int, residuals: np.ndarray, normals: np.ndarray, progress: bool = False) -> np.ndarray:
        """The (draws, k) values at the locations, from (draws, N) `residuals` of the data and (draws, k) `normals`.

        `first` is the number of the first new value, up to which the residuals are padded.
        """
        rows = first + len(self.sd)
        most = np.clip(2**21 // rows, 64, 256)  # a short path fits in the cache with more draws at a time
        size = int(np.clip(min(-(-len(normals) // cores()), 2**24 // rows), 1, most))
        draws = with_zeros(residuals, len(residuals), first), normals
        return map_chunks(Partial(Walk.take, self), draws, size, progress, run=apply_briefly)


def _surrounded(near: np.ndarray, sites: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Add a sparse layer of surrounding sites to the neighbours of the path's first locations, if the gaps are wide."""
    if len(sites) < 256 or not wide_gap(sites, spacing(sites)):
        return near
    sparse = Layers(sites, AUTOMATIC_NEIGHBOURS).near(places[:_FIRST])[:, -AUTOMATIC_NEIGHBOURS // 2 :]
    sparse = np.where((sparse[:, :, None] == near[:_FIRST, None]).any(axis=2), -1, sparse)
    return np.hstack([near, np.pad(sparse, ((0, len(near) - len(sparse)), (0, 0)), constant_values=-1)])


class Path(NamedTuple):
    """The order in which values are drawn, and what each is conditioned on."""

    points: np.ndarray  # the points of the data, padding, and then the new points in the order of the path
    rows: AnyArray  # for each new variable, the numbers of those that it is conditioned on, and then its own
    steps: np.ndarray  # the step of the path at which each new value is drawn

    @classmethod
    def of(
        cls,
        sites: np.ndarray,
        new: np.ndarray,
        count: int = AUTOMATIC_NEIGHBOURS,
        seed: int = 0,
        warp: Metric = np.asarray,
    ) -> "Path":
        """Build the path for one response, with `count` neighbours for each location.

        The path is random within ever finer lattices, so that the long-range variation is drawn first.
        """
        order = coarse_to_fine(warp(new), seed)
        room = row_room(len(sites))
        every = np.vstack([sites, new[order]])
        near = predecessor_finder(warp)(warp(every), min(count, max(len(every) - 1, 1)), len(sites))
        near = (
            near if isinstance(warp, SpaceTimeMetric | TiedMetric) else _surrounded(near, warp(sites), warp(new[order]))
        )
        numbers = np.r_[: len(sites), room : room + len(new)].astype(np.int32)
        rows = Plan.among(numbers[:, None], near).rows
        return cls(np.vstack([with_zeros(sites, room), new[order]]), rows, np.argsort(order))

    @classmethod
    def together(
        cls, data: Stacked | None, new: np.ndarray, known: np.ndarray, count: int, seed: int, warp: Metric
    ) -> "Path":
        """Build the path for the (c, m, d) points of several responses, numbering the data as `data` does.

        `known` gives the number of the datum at each point, or −1 if the point is to be drawn. Each location is
        conditioned on about `count` values at earlier locations and at the sparsest response's sites, and on the
        nearest data of each response.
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
            sites = warp(data.sites)
            sparsest, mates = companions(sites, data.numbers)
            anchors = sites[data.numbers[:, sparsest] >= 0]
            table = np.vstack([mates, own])
            for numbers, dense in zip(data.numbers.T, is_dense(data.numbers), strict=True):
                near = Search(sites[numbers >= 0], _BESIDE if dense else each).near(places)
                columns.append(np.append(numbers[numbers >= 0], -1)[near])
        every = np.vstack([anchors, places])
        near = predecessor_finder(warp)(every, min(each, max(len(every) - 1, 1)), len(anchors))
        columns.append(np.where(near[..., None] < 0, -1, table[near]).reshape(len(near), -1))
        around = np.sort(without_repeats(np.hstack(columns)), axis=1)
        width = (around >= 0).sum(axis=1).max(initial=1)
        around = around[:, -width:]  # sorting has put the padding first
        rows = Plan.given(around, np.where(free, own, -1)).rows.astype(np.int32)
        steps = (own - room)[np.argsort(order)][known < 0]
        return cls(np.vstack([with_zeros(points, room), new[order][free]]), rows, steps)

    @property
    def first(self) -> int:
        """The number of the first value that is drawn."""
        return int(self.rows[0, -1])

    def walk(self, model: Covariance, errors: np.ndarray | None, signal: bool, progress: bool = False) -> Walk:
        """Compute the kriging weights along the path, for data with these known variances of `errors`.

        If `signal` is true, the new values are drawn without their nugget.
        """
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
        """Draw (draws, c) values of one response without its nugget, given (draws, n) `residuals` of the data."""
        normals = random.standard_normal((len(residuals), len(self.rows)))
        return self.walk(model, errors, signal=True).realise(self.first, residuals, normals)
