"""Joint draws: exact, or at many places sequential, given β and the covariance parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.compiling import unoptimised
from jaxgeo.core.machine import check_dense
from jaxgeo.core.ordering import distinct
from jaxgeo.core.progress import each
from jaxgeo.core.vecchia import plus_errors
from jaxgeo.data.sample import Sample
from jaxgeo.inference.metrics import metric_of
from jaxgeo.prediction.signals import Signals
from jaxgeo.prediction.simulation import Path
from jaxgeo.regression.composition import Setting, realisation, trend
from jaxgeo.regression.process import Parameters, Process, as_matrix

# Noisy neighbours screen the data poorly, so nearly all of the places' noise is added afterwards. This share of it is
# drawn along the path, where it keeps close places apart.
_EARLY = 1e-4


def _among(setting: Setting, draw: Parameters, early: float, points: Array, rows: Array) -> Array:
    data = setting.observations
    point, response = jnp.divmod(rows, data.responses)
    noisy = jnp.where(point < len(data.sites), 1.0, early)
    errors = None if (known := data.errors_by_site) is None else jnp.append(known, 0)  # which all places then share
    return plus_errors(Process.of(draw, setting.correlation, data).among(points, response, point, noisy), errors, rows)


@unoptimised
def _noise(setting: Setting, draw: Parameters) -> Array:
    return as_matrix(Process.of(draw, setting.correlation, setting.observations).noise)


def _noise_root(setting: Setting, draw: Parameters) -> np.ndarray:
    values, vectors = np.linalg.eigh(_noise(setting, draw))
    return vectors * np.sqrt(np.maximum(values, 0))


class Job(NamedTuple):
    """Its methods give (draws, c, m) values."""

    setting: Setting
    sample: Sample
    sites: np.ndarray
    design: np.ndarray
    effects: bool  # whether to leave out the noise, and with a design of zeros the trend
    random: np.random.Generator
    progress: bool

    @property
    def _size(self) -> int:
        return len(self.sites) * len(self.sample.formulas)

    def exactly(self, draws: Parameters, neighbors: int | None) -> np.ndarray:
        check_dense(self._size, 12, "values to draw exactly", "Give neighbors=32.")
        setting, sites = self.setting, self.sites
        if neighbors is not None:  # given β, the sites near the targets say nearly all there is to say
            near = self.sample.take(np.unique(setting.around(self.sample, neighbors).around(sites)))
            check_dense(near.values.size, 8, "neighbours of the places to draw", "Give neighbors=32.")
            template, setting = setting.observations.template, Setting.of(near, None, None, setting.correlation, None)
            setting = replace(setting, observations=replace(setting.observations, template=template))
        design = setting.widened(self.design)
        normals = self.random.normal(size=(len(next(iter(draws.values()))), self._size))
        return setting.each(
            realisation, {**draws, "normals": normals}, (sites, design, not self.effects), 2, self.progress
        )

    def _path(self, noiseless: bool, count: int, seed: int) -> tuple[Path | None, np.ndarray]:
        """Also where each place's W comes from: a site whose data fix it, or its number on the path after the sites."""
        sample, sites = self.sample, self.sites
        measured, (first, place) = ~np.isnan(sample.values), distinct(sites)
        row = sample.row_at(sites[first])
        free = (row < 0) | ~measured[row].all(axis=1) | (not noiseless)
        metric = metric_of(self.setting.observations.template, sample.sites)
        path = Path.of(sample.sites, measured, sites[first[free]], count, seed, metric) if free.any() else None
        return path, np.where(free, len(sample) + np.cumsum(free) - 1, row)[place]

    def _betas(self, sets: Parameters, sizes: Sequence[int]) -> list[np.ndarray]:
        if "beta" in sets:
            return [np.tile(beta, (size, 1)) for beta, size in zip(sets["beta"], sizes, strict=True)]
        each_set = zip(*self.setting.each(trend, sets), sizes, strict=True)
        return [mean + np.linalg.solve(root, self.random.normal(size=(len(mean), n))).T for mean, root, n in each_set]

    def _realise(self, draw: Parameters, betas: np.ndarray, path: Path | None, source: np.ndarray) -> np.ndarray:
        sample = self.sample
        count = len(betas)
        responses = len(self.sample.formulas)
        coefficients = (betas[:, None, : len(sample.terms)] * sample.membership).mT
        field = np.nan_to_num(sample.values - sample.design @ coefficients)
        if path is not None:
            matrices = Partial(_among, self.setting, draw, 0.0 if self.effects else _EARLY, path.points)
            normals = self.random.standard_normal((count, len(path.rows)))
            drawn = path.realise(matrices, field.reshape(count, -1), normals, False)
            field = np.concatenate([field, drawn.reshape(count, -1, responses)], axis=1)
        field = self.design @ coefficients + field[:, source]
        if self.effects:
            return field
        noise = self.random.standard_normal(field.shape) @ _noise_root(self.setting, draw).T
        return field + np.sqrt(1 - _EARLY) * noise

    def in_sets(self, sets: Parameters, sizes: Sequence[int], count: int, seed: int) -> Iterator[np.ndarray]:
        """So many realisations for each draw of the covariance parameters."""
        first = {name: x[0] for name, x in sets.items()}
        noiseless = self.sample.errors is None and not _noise_root(self.setting, first).any()
        route, betas = self._path(noiseless, count, seed), self._betas(sets, sizes)
        for index in each(self.progress, "simulating", range(len(sizes))):
            yield self._realise({name: x[index] for name, x in sets.items()}, betas[index], *route)

    def signals(self, sets: Parameters, sizes: Sequence[int], count: int) -> Iterator[Signals]:
        """As `in_sets`, with the size of the noise that `effects` leaves out."""
        for index, values in enumerate(self.in_sets(sets, sizes, count, 0)):
            noise = _noise(self.setting, {name: x[index] for name, x in sets.items()})
            yield Signals(values, np.sqrt(np.diagonal(noise))[None])

    def sequentially(self, sets: Parameters, draws: int, count: int, seed: int) -> np.ndarray:
        groups = np.array_split(np.arange(draws), len(next(iter(sets.values()))))
        values = np.empty((draws, len(self.sites), len(self.sample.formulas)))
        for group, own in zip(groups, self.in_sets(sets, list(map(len, groups)), count, seed), strict=True):
            values[group] = own
        return values
