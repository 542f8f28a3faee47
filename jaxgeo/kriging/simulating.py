"""Gaussian simulation: exact, or sequential."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.compiling import brief
from jaxgeo.core.gaussian import Conditioned
from jaxgeo.core.machine import check_dense
from jaxgeo.core.neighbours import AUTOMATIC_NEIGHBOURS
from jaxgeo.core.ordering import distinct
from jaxgeo.core.padding import with_zeros
from jaxgeo.core.solvers import square_root
from jaxgeo.core.vecchia import Matrices, plus_errors
from jaxgeo.covariance import Covariance
from jaxgeo.data.scales import Scale
from jaxgeo.data.stacking import Stacked, labelled
from jaxgeo.kriging.solving import Kriger, Wanted
from jaxgeo.prediction import blocks
from jaxgeo.prediction.signals import Signals
from jaxgeo.prediction.simulation import Path, check_room, neighbours_for
from jaxgeo.prediction.target import Target

_MOST_BLOCK_POINTS = 200_000


@brief
def exact(
    covariance: Covariance,
    system: Conditioned | None,
    sites: Array,
    new: Array,
    design: Array,
    normals: Array,
    nugget: float,
) -> Array:
    """(draws, c) values at new places, given the conditioned `system` of the `sites` if there is one.

    With a `nugget` of zero they are the signal's.
    """
    pairs = new[:, None], new
    mean = jnp.zeros(len(new))
    matrix = covariance.continuous(*pairs) + nugget * covariance.discrete(*pairs, jnp.eye(len(new)))
    if system is not None:
        cross = covariance.continuous(new[:, None], sites) + covariance.discrete(new[:, None], sites, 0.0)
        mean, matrix = system.predict_jointly(cross, matrix, design)
    return mean + normals @ square_root(matrix).T


def _among(covariance: Covariance, points: Array, errors: Array | None, rows: Array) -> Array:
    return plus_errors(covariance.among(points, rows), errors, rows)


def _betas(kriger: Kriger, draws: int, random: np.random.Generator) -> np.ndarray:
    """Each realisation has its own trend, so that the trend's error is part of their spread."""
    beta, root = kriger.coefficients
    return beta + random.standard_normal((draws, len(beta))) @ np.linalg.inv(root).T


def _path(kriger: Kriger, data: Stacked | None, wanted: Wanted, known: np.ndarray, count: int, seed: int) -> Path:
    metric = kriger.neighbourhood.warp
    if kriger.covariance.responses:
        return Path.together(data, wanted.points, known, count, seed, metric)
    given = wanted.sites[:0] if data is None else data.sites
    return Path.of(given, np.ones((len(given), 1), bool), wanted.sites[known[:, 0] < 0], count, seed, metric)


def _noise(kriger: Kriger) -> np.ndarray:
    """The variance of each datum about the signal."""
    data = kriger.data
    noise = np.diagonal(kriger.nuggets)[np.nonzero(data.numbers >= 0)[1]]
    return noise if data.errors is None else noise + data.errors


def signals(kriger: Kriger, wanted: Wanted, draws: int, random: np.random.Generator) -> Iterator[Signals]:
    """So many draws, a few at a time."""
    data, model, shape = kriger.data, kriger.model, wanted.known.shape
    path = _path(kriger, data, wanted, np.full(shape, -1), AUTOMATIC_NEIGHBOURS, 0)
    for part in np.array_split(np.arange(draws), 1 + draws * (wanted.known.size + len(data.values)) // 2**23):
        betas = _betas(kriger, len(part), random)
        field = path.signals(model, _noise(kriger), data.values - betas @ data.design.T, random).reshape(-1, *shape)
        values = wanted.known + np.tensordot(betas, wanted.design, (1, 2)) + field
        yield Signals(values, np.sqrt(np.diagonal(kriger.nuggets))[None])


class Job(NamedTuple):
    kriger: Kriger
    draws: int
    conditional: bool
    neighbors: int | str | None
    seed: int
    progress: bool

    def _drawn(self, wanted: Wanted, data_rows: np.ndarray, signal: bool) -> np.ndarray:
        """(draws, k) values, or the `signal`, at the k points that are no datum."""
        kriger = self.kriger
        data = self.kriger.data
        free = data_rows < 0
        random = np.random.default_rng(self.seed)
        new = wanted.points[free]
        design = wanted.design[free]
        known = wanted.known[free]
        count = neighbours_for(self.neighbors, len(new), len(data.values))
        normals = random.standard_normal((self.draws, len(new)))
        if count is None:
            check_dense(len(new), 6, "places to simulate exactly", "Give neighbors=32.")
            if self.conditional:
                given = (kriger.system, kriger.observed.sites, new, kriger.widened(design))
                return known + np.asarray(exact(kriger.model, *given, normals, float(not signal)))
        beta = _betas(kriger, self.draws, random) if self.conditional else kriger.coefficients[0]
        if count is None:
            field = np.array(exact(kriger.model, None, None, new, None, normals, float(not signal)))
        else:
            path = _path(kriger, data if self.conditional else None, wanted, data_rows, count, self.seed)
            residuals = data.values - beta @ data.design.T if self.conditional else np.zeros((self.draws, 0))
            errors = with_zeros(data.errors, len(path.points)) if self.conditional and data.errors is not None else None
            matrices: Matrices = Partial(_among, kriger.model, path.points, errors)
            if signal:
                matrices = path.with_noisy_data(kriger.model, _noise(kriger)[: residuals.shape[1]])
            field = path.realise(matrices, residuals, normals, self.progress)
        for realisation, own in zip(field, np.broadcast_to(beta, (self.draws, design.shape[1])), strict=True):
            realisation += known + design @ own
        return field

    def _signals(self, sites: np.ndarray, design: np.ndarray) -> np.ndarray:
        first, place = distinct(np.hstack([sites, design]))
        wanted = self.kriger.wanted(sites[first], design[first], signal=True)
        field = self._drawn(wanted, np.full(wanted.known.shape, -1), signal=True)
        if np.isnan(field.sum()):
            raise self.kriger.singular("at these places")
        return field.reshape(self.draws, len(first), -1)[:, place]

    def at(self, sites: np.ndarray, design: np.ndarray, target: str | None) -> np.ndarray:
        """(draws, c, m) values on the model's scale."""
        if target is None:
            return self._values(sites, design)
        values = self._signals(sites, design)
        if target == "measurement":
            variances, vectors = np.linalg.eigh(self.kriger.nuggets)
            normals = np.random.default_rng([self.seed, 1]).standard_normal(values.shape)
            values += normals @ (vectors * np.sqrt(variances.clip(min=0))).T
        return values

    def over_blocks(self, places: Target, offsets: np.ndarray, scales: Sequence[Scale], nugget: bool) -> np.ndarray:
        """(draws, c, m) means on these scales. Where the blocks are many, each has fewer points."""
        sites = places.sites
        weights = np.full(len(offsets), 1 / len(offsets))
        if len(sites) * len(offsets) > _MOST_BLOCK_POINTS:
            offsets, weights = blocks.fewer(offsets)
        check_room(self.draws, len(sites) * len(offsets) * len(scales))
        points = sites[:, None] + with_zeros(offsets, len(offsets), sites.shape[1])
        block = np.arange(len(sites)).repeat(len(offsets))
        values = places.with_offset(self._signals(points.reshape(-1, sites.shape[1]), places.design[block]), block)
        values = Signals(values, nugget * np.sqrt(np.diagonal(self.kriger.nuggets))[None]).on(scales)
        return weights @ values.reshape(self.draws, len(sites), len(offsets), -1)

    def _values(self, sites: np.ndarray, design: np.ndarray) -> np.ndarray:
        """A place that occurs twice is simulated once, and a value that is a datum not at all."""
        sample, (first, place) = self.kriger.sample, distinct(np.hstack([sites, design]))
        sites, design = sites[first], design[first]
        data = (
            sample.data_at(sites, design) if self.conditional else np.full((len(first), len(sample.formulas)), np.nan)
        )
        free = np.isnan(data)
        wanted = self.kriger.wanted(sites, design)
        data_rows = np.full(data.shape, -1)
        for index, (own, numbers) in enumerate(zip(sample.by_response, self.kriger.data.numbers.T, strict=True)):
            data_rows[~free[:, index], index] = numbers[numbers >= 0][own.any_row_at(sites[~free[:, index]])]
        if not self.conditional:  # all responses at a place are one sample, whatever the data hold there
            wanted = wanted._replace(points=labelled(wanted.sites, np.zeros(data.shape, int)))
        values = np.empty((self.draws, len(place), data.shape[1]))
        if free.any():
            if np.isnan((field := self._drawn(wanted, data_rows, signal=False)).sum()):
                raise self.kriger.singular("at these places")
            field.take((np.cumsum(free).reshape(free.shape) - 1)[place], axis=1, out=values, mode="clip")
        values[:, ~free[place]] = data[place][~free[place]]
        return values
