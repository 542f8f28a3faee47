"""Sequential Gaussian simulation, with one path and one set of weights for all realisations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.mapping import cores, map_chunks, memory
from jaxgeo.core.neighbours import AUTOMATIC_NEIGHBOURS, Layers, likelihood_neighbours, spacing
from jaxgeo.core.ordering import coarse_to_fine, predecessors
from jaxgeo.core.padding import row_room, with_zeros
from jaxgeo.core.vecchia import Matrices, Plan, inverse_factor
from jaxgeo.covariance import Covariance
from jaxgeo.prediction.gaps import wide_gap

LARGEST_EXACT = 3000  # values
_APART = 1e-8  # the share of its variance that a signal has to itself at each place, which keeps close places apart
_FIRST = 4096  # places; later ones have earlier ones on all sides


def check_room(draws: int, values: int) -> None:
    if 40 * draws * values > memory():
        raise ValueError(f"{draws:,} realisations of {values:,} places do not fit in memory. Make a few for each seed.")


def neighbours_for(neighbors: int | str | None, values: int, data: int) -> int | None:
    """How many neighbours to simulate so many values from, or None to draw them exactly."""
    count = likelihood_neighbours(neighbors, values + data, LARGEST_EXACT + data)
    return AUTOMATIC_NEIGHBOURS if count and neighbors is None else count


def distinct(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row at each place, and the number of each row's place."""
    place = pd.DataFrame(places).groupby(list(range(places.shape[1])), sort=False).ngroup().to_numpy()
    return np.unique(place, return_index=True)[1], place


def _weights(matrices: Matrices, rows: Array) -> tuple[Array, Array]:
    """The simple kriging weights and standard deviation of the last variable in each row."""
    factor = inverse_factor(matrices, rows)
    return -factor[:, :-1] / factor[:, -1:], 1 / factor[:, -1]


def _walk(neighbours: Array, weights: Array, sd: Array, steps: Array, known: Array, normals: Array) -> Array:
    """`steps` says when the path reaches each place."""
    first = known.shape[1]

    def visit(node: Array, values: Array) -> Array:
        near = values.at[neighbours[node]].get(mode="promise_in_bounds", wrap_negative_indices=False)
        own = jax.lax.dynamic_index_in_dim(values, first + node, keepdims=False)
        return jax.lax.dynamic_update_index_in_dim(values, sd[node] * own + weights[node] @ near, first + node, 0)

    return jax.lax.fori_loop(0, len(sd), visit, jnp.concatenate([known.T, normals.T]))[first + steps].T


def _noisy_data(model: Covariance, points: Array, noise: Array, rows: Array) -> Array:
    own = jnp.moveaxis(jnp.take(points.T, rows, axis=1, mode="clip"), 0, -1)
    diagonal = noise[rows] + _APART * model.continuous(own, own)
    return model.continuous(own[:, None], own) + jnp.eye(len(rows), dtype=points.dtype)[..., None] * diagonal


def _surrounded(near: np.ndarray, sites: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Where the sites leave wide gaps, the path's first places also get a sparse layer of sites around them."""
    if len(sites) < 256 or not wide_gap(sites, spacing(sites)):
        return near
    sparse = Layers(sites, AUTOMATIC_NEIGHBOURS).near(places[:_FIRST])[:, -AUTOMATIC_NEIGHBOURS // 2 :]
    sparse = np.where((sparse[:, :, None] == near[:_FIRST, None]).any(axis=2), -1, sparse)
    return np.hstack([near, np.pad(sparse, ((0, len(near) - len(sparse)), (0, 0)), constant_values=-1)])


class Path(NamedTuple):
    """The order in which m responses are drawn at c places. Variable i·m + k is response k at point i."""

    points: np.ndarray  # the sites, spare rows, and then the places as the path meets them
    rows: np.ndarray  # for each new variable, those that it is conditioned on and then itself
    steps: np.ndarray

    @classmethod
    def of(
        cls,
        sites: np.ndarray,
        measured: np.ndarray,
        new: np.ndarray,
        count: int,
        seed: int,
        warp: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> "Path":
        """`measured` says which of the (n, m) data exist.

        The path is random within ever finer lattices, so that the long range is laid down first.
        """
        order, room, responses = coarse_to_fine(warp(new), seed), row_room(len(sites)), measured.shape[1]
        every = np.vstack([sites, new[order]])
        near = predecessors(warp(every), min(count, max(len(every) - 1, 1)), start=len(sites))
        near = _surrounded(near, warp(sites), warp(new[order]))
        numbers = np.arange((room + len(new)) * responses, dtype=np.int32).reshape(-1, responses)
        table = np.vstack([np.where(measured, numbers[: len(sites)], -1), numbers[room:]])
        steps = (np.argsort(order)[:, None] * responses + np.arange(responses)).ravel()
        return cls(np.vstack([with_zeros(sites, room), new[order]]), Plan.among(table, near).rows, steps)

    @classmethod
    def for_signals(
        cls, sites: np.ndarray, new: np.ndarray, warp: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> "Path":
        return cls.of(sites, np.ones((len(sites), 1), bool), new, AUTOMATIC_NEIGHBOURS, 0, warp)

    def signals(
        self, model: Covariance, noise: float | np.ndarray, residuals: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """(draws, c) values of one response's continuous part, given (draws, n) `residuals` with this much `noise`."""
        variances = with_zeros(np.broadcast_to(noise, residuals.shape[1:]).astype(float), len(self.points))
        normals = random.standard_normal((len(residuals), len(self.rows)))
        return self.realise(Partial(_noisy_data, model, self.points, variances), residuals, normals, False)

    def realise(self, matrices: Matrices, residuals: np.ndarray, normals: np.ndarray, progress: bool) -> np.ndarray:
        """(draws, c·m) residuals at the places, from (draws, n·m) ones at the sites. `matrices` is a pytree."""
        weights, sd = map_chunks(
            Partial(_weights, matrices), (self.rows,), min(row_room(len(self.rows)), 2048), progress
        )
        size = int(np.clip(min(-(-len(normals) // cores()), 2**24 // self.rows[-1, -1].clip(1)), 1, 64))
        task = Partial(_walk, np.maximum(self.rows[:, :-1], 0), weights, sd, self.steps)
        return map_chunks(task, (with_zeros(residuals, len(residuals), self.rows[0, -1]), normals), size, progress)
