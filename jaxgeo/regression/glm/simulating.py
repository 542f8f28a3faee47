"""Joint draws at new places, given draws of the parameters, of β and of W at the sites."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.tree_util import Partial

from jaxgeo.core.counts import LEAST_DISPERSION
from jaxgeo.core.loops import map_items
from jaxgeo.core.machine import check_dense
from jaxgeo.core.mapping import apply_briefly, map_chunks
from jaxgeo.core.ordering import distinct
from jaxgeo.core.progress import each
from jaxgeo.core.solvers import cholesky
from jaxgeo.inference.metrics import metric_of
from jaxgeo.prediction.simulation import Path
from jaxgeo.regression.glm.fields import marked
from jaxgeo.regression.glm.predicting import Data
from jaxgeo.regression.process import Parameters


class Fields(NamedTuple):
    """Joint draws from the posterior."""

    parameters: Parameters  # without β, unless it was no part of the Gaussian model
    betas: np.ndarray  # (draws, p)
    effects: np.ndarray  # (draws, s), at the real sites

    def take(self, rows: np.ndarray | int) -> "Fields":
        return jax.tree.map(lambda x: x[rows], self)


def _exactly(data: Data, points: Array, fields: Fields, normals: Array) -> Array:
    def draw(part: tuple[Fields, Array]) -> Array:
        (parameters, _, effects), normals = part
        root, known = cholesky(data.model(parameters).covariance(points)), len(effects)
        white = solve_triangular(root[:known, :known], effects.astype(root.dtype), lower=True)
        return root[known:] @ jnp.concatenate([white, normals])

    return map_items(draw, (fields, normals))


def _among(data: Data, draw: Parameters, points: Array, rows: Array) -> Array:
    return data.model(draw).covariance.among(points, rows)


class Job(NamedTuple):
    """Its methods give (draws, c) values of η."""

    data: Data
    sites: np.ndarray
    design: np.ndarray
    nugget: bool
    random: np.random.Generator
    progress: bool

    @property
    def _known(self) -> np.ndarray:
        return np.asarray(self.data.counts.places.sites)[self.data.counts.real]

    def exactly(self, fields: Fields) -> np.ndarray:
        first, place = distinct(self.sites)
        points = np.vstack([self._known, marked(self.sites[first], self.nugget)])
        check_dense(len(points), 8, "sites and places to draw exactly", "Give neighbors=32.")
        normals = self.random.standard_normal((len(fields.betas), len(first)))
        drawn = map_chunks(Partial(_exactly, self.data, points), (fields, normals), 2, self.progress, run=apply_briefly)
        return fields.betas @ self.design.T + drawn[:, place]

    def in_sets(self, fields: Fields, groups: list[np.ndarray], count: int, seed: int) -> Iterator[np.ndarray]:
        """Along a path. Each group of draws is carried away from the sites by the parameters of its first."""
        (first, place), known = distinct(self.sites), self._known[:, :-1]
        metric = metric_of(self.data.counts.places.template, known)
        path = Path.of(known, np.ones((len(known), 1), bool), self.sites[first], count, seed, metric)
        points = marked(path.points)
        points[-len(first) :, -1] = self.nugget
        for group in each(self.progress, "simulating", groups):
            matrices = Partial(_among, self.data, fields.take(group[0]).parameters, points)
            normals = self.random.standard_normal((len(group), len(first)))
            drawn = path.realise(matrices, fields.effects[group].astype(float), normals, False)
            yield fields.betas[group] @ self.design.T + drawn[:, place]


def new_counts(
    family: str, rates: np.ndarray, sizes: np.ndarray, dispersions: np.ndarray | float, random: np.random.Generator
) -> np.ndarray:
    """For probabilities or rates, and sizes and dispersions that broadcast to them."""
    if family == "binomial":
        return random.binomial(sizes.astype(np.int64), rates).astype(float)
    if family == "negative_binomial":
        spread = np.broadcast_to(np.maximum(dispersions, LEAST_DISPERSION), rates.shape)
        rates = rates * random.gamma(1 / spread, spread)
    means = rates * sizes
    return np.where(means < 1e18, random.poisson(np.minimum(means, 1e18)), means)  # NumPy draws none beyond
