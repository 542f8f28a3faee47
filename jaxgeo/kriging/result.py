"""A kriging fit, and everything that can be asked of it."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax.tree_util import Partial
from scipy.linalg.lapack import dpocon

from jaxgeo.core.compiling import brief
from jaxgeo.core.gaussian import Conditioned
from jaxgeo.core.mapping import (
    apply_briefly,
    check_dense,
    chunk_size,
    double_precision,
    map_chunks,
    one_blas_thread,
)
from jaxgeo.core.neighbours import AUTOMATIC_NEIGHBOURS, MOST_PREDECESSORS
from jaxgeo.core.padding import Padding, with_zeros
from jaxgeo.core.problems import check_choice, check_count
from jaxgeo.core.solvers import LARGEST_INVERTED
from jaxgeo.core.vecchia import Plan
from jaxgeo.covariance import Anisotropic, Covariance
from jaxgeo.covariance.base import metric_of, unstretched
from jaxgeo.covariance.families import in_closed_form
from jaxgeo.covariance.observed import Observed
from jaxgeo.data.frames import check_planar
from jaxgeo.data.sample import Sample
from jaxgeo.inference.covariance_fitting import parameters
from jaxgeo.kriging import compact, equations, simulating
from jaxgeo.prediction import simulation
from jaxgeo.prediction.folds import indispensable
from jaxgeo.prediction.mixture import Mixture
from jaxgeo.prediction.neighbourhoods import Neighbourhood, balanced, report_gaps
from jaxgeo.prediction.predictor import Columns, Predictor
from jaxgeo.prediction.streaming import lazily_or_now
from jaxgeo.prediction.target import Target

LARGEST_GLOBAL = 5000  # sites; above this a moving neighbourhood is the default
_POINTS_PER_SIDE = 4
_deleted, _for_many = brief(equations.deleted), brief(Conditioned.for_many)


def _singular(covariance: Covariance, where: str) -> ValueError:
    return ValueError(
        f"The covariance matrix of {covariance} is too near singular (ill-conditioned) {where} to give a right "
        "answer: some sites are too close for so smooth a model. Add a small Nugget, such as a millionth of the sill."
    )


def _offsets(block: Any, dimension: int) -> np.ndarray | None:
    if block is None:
        return None
    array = np.asarray(block, dtype=float)
    if array.ndim == 2 and array.shape[1] == dimension and len(array) and np.isfinite(array).all():
        return array
    if array.shape not in ((), (dimension,)) or not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(
            f"block must be a positive size, {dimension} sizes, or (b, {dimension}) offsets, not {block!r}."
        )
    centres = (np.arange(_POINTS_PER_SIDE) + 0.5) / _POINTS_PER_SIDE - 0.5
    return np.array(list(itertools.product(centres, repeat=dimension))) * array


def _columns(mean: np.ndarray, variance: np.ndarray, level: float) -> Columns:
    summary = Mixture(1.0, mean[None], np.sqrt(variance)[None]).summary(float(level))
    return {name: np.asarray(values)[:, None] for name, values in summary.items()}


@dataclass(frozen=True, eq=False, repr=False)
class KrigingFit(Predictor):
    """The result of `jg.kriging.fit`.

    Attributes:
        covariance: the model in use, given or fitted.
        mean: the known coefficients of the trend in simple kriging, otherwise None.
        neighbors, radius: the moving neighbourhood; both None if all sites are used.
        layered: whether the neighbourhood was chosen automatically, and so adds sparser sites from farther off.
        source: where the covariance came from, in words.
        octant: the most sites that are used from each quadrant or octant.
    """

    kind = "kriging"
    covariance: Covariance
    mean: np.ndarray | None
    neighbors: int | None
    radius: float | None
    layered: bool
    source: str
    octant: int | None = None

    @property
    def _moving(self) -> bool:
        return any(limit is not None for limit in (self.neighbors, self.radius, self.octant))

    def _describe(self) -> str:
        kind = "Simple" if self.mean is not None else "Ordinary" if self.sample.terms == ["Intercept"] else "Universal"
        reach = f"the {self.neighbors} nearest sites" if self.neighbors else "all sites"
        reach += " and sparser ones beyond, chosen automatically for so many sites" * self.layered
        reach += f" within {self.radius:g}" if self.radius else ""
        reach += f", at most {self.octant} to a sector" if self.octant else ""
        return f"{kind} kriging from {reach}\n{self.covariance}, {self.source}"

    @double_precision()
    def summary(self) -> pd.DataFrame:
        """The covariance's parameters, and the trend's coefficients unless they vary with the neighbourhood."""
        named = parameters(self.covariance, len(self.sample.coords))
        names = [name for name, _ in named]
        labels = [f"{n}[{names[: i + 1].count(n)}]" if names.count(n) > 1 else n for i, n in enumerate(names)]
        values = dict(zip(labels, (value for _, value in named), strict=True))
        if self.mean is not None or not self._moving:
            beta = self._coefficients[0] if self.mean is None else self.mean
            values |= {f"beta[{term}]": value for term, value in zip(self.sample.terms, beta, strict=True)}
        return pd.Series(values, name="value").rename_axis("parameter").to_frame()

    def _trend(self, design: np.ndarray) -> tuple[np.ndarray, Any]:
        """The columns whose coefficients are unknown, and the known part of the mean."""
        return (design, 0.0) if self.mean is None else (design[:, :0], design @ self.mean)

    @property
    def _data(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        design, known = self._trend(self.sample.design)
        return self._warp(self.sample.sites), design, self.sample.values[:, 0] - known

    @cached_property
    def _model(self) -> Covariance:
        """For sites that have passed through `_warp`."""
        plain = unstretched(self.covariance)[0]
        return in_closed_form(plain.centred_on(self.sample.frame.origin, bool(self.sample.coords.geographic)))

    def _warp(self, points: np.ndarray) -> np.ndarray:
        """An anisotropy that all structures share is applied once to each place, and not to every lag."""
        shape = unstretched(self.covariance)[1]
        return points if shape is None else shape.warp(points, np)

    @cached_property
    def _observed(self) -> Observed:
        return Observed.padded(*self._data)

    @cached_property
    def _system(self) -> Conditioned:
        check_dense(count := len(self.sample), 5, "sites to krige from at once", "Give neighbors=32.")
        with one_blas_thread():
            system = equations.factor(self._observed, self._model)
            matrix, factor = (np.asarray(x)[:count, :count] for x in jax.tree.leaves(system.solver))
            if not dpocon(factor.T, np.abs(matrix).sum(axis=0).max())[0] > 1e-14:
                raise _singular(self.covariance, "at these sites")
        return system

    @cached_property
    def _for_many(self) -> Conditioned:
        with one_blas_thread():
            small = len(self._observed.sites) <= LARGEST_INVERTED
            return jax.block_until_ready(_for_many(self._system)) if small else self._system

    def _widened(self, design: np.ndarray) -> np.ndarray:
        return with_zeros(design, len(design), self._observed.design.shape[1])

    @cached_property
    def _neighbourhood(self) -> Neighbourhood:
        if any(isinstance(part, Anisotropic) for part in self.covariance.parts):
            self.sample.frame.check_regional(self.sample.sites, "Anisotropy")
        sites, axes = self._warp(self.sample.sites), len(self.sample.coords)
        return Neighbourhood(
            sites, self.neighbors, self.radius, metric_of(self._model), self.layered, self.octant, axes
        )

    def _from_all(
        self, new: np.ndarray, design: np.ndarray, offsets: np.ndarray | None, progress: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        sites = np.asarray(self._observed.sites)
        if offsets is None and (quick := compact.krige(self._system, self._model, sites, new, design, progress)):
            return quick
        task = Partial(equations.from_all, self._for_many, self._model, sites, offsets, None)
        return map_chunks(task, (new, design), min(chunk_size(len(sites)), 2048), progress, run=apply_briefly)

    def _krige(
        self, new: np.ndarray, design: np.ndarray, progress: bool, offsets: Any = None, held_out: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """New measurements, or blocks. `held_out` is "fold" or "own" for rows apart from the data, or among them."""
        (design, known), new = self._trend(design), self._warp(new)
        offsets = None if offsets is None else self._warp(offsets)
        if not self._moving:
            mean, variance = self._from_all(new, self._widened(design), offsets, progress)
            return mean + known, variance
        sites, columns, values = self._data
        basis, padding = balanced(columns), Padding.of(columns, dense=False)
        data = padding.filled(sites, columns @ basis, values)
        task = Partial(equations.from_neighbours, self._model, data, offsets, None)
        local, empty = self._neighbourhood.map(
            task, new, (padding.widened(design @ basis),), held_out == "own", progress
        )
        if not local.stable.all():
            raise _singular(self.covariance, f"in {(~local.stable).sum():,} neighbourhoods")
        # With a known mean and no neighbour, the mean and the sill are the right answer.
        gaps = report_gaps(empty & (self.mean is None), local.estimable, quiet=held_out is not None)
        return np.where(gaps, np.nan, local.mean[:, 0] + known), np.where(gaps, np.nan, local.variance)

    def _moments(
        self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool, offsets: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._krige(sites, design, progress, offsets)
        if offsets is not None:
            return mean, variance
        if target is None:
            data = self.sample.data_at(sites, design)[:, 0]
            return np.where(np.isnan(data), mean, data), np.where(np.isnan(data), variance, 0)
        return mean, np.maximum(variance - (target == "signal") * self.covariance.nugget, 0)

    def _predict(
        self,
        sites: np.ndarray,
        design: np.ndarray,
        level: float,
        progress: bool,
        target: str | None = None,
        offsets: Any = None,
    ) -> Columns:
        return _columns(*self._moments(sites, design, target, progress, offsets), level)

    def _held_out(self, rest: Sample, held: Sample, level: float) -> Columns:
        return _columns(*self._given(rest)._krige(held.sites, held.design, False, held_out="fold"), level)

    def _leave_one_out(self, level: float, progress: bool) -> Columns:
        sample = self.sample
        if self._moving:
            return _columns(*self._krige(sample.sites, sample.design, progress, held_out="own"), level)
        with one_blas_thread():
            residual, variance = (np.asarray(x)[: len(sample)] for x in _deleted(self._system))
        lost = indispensable(sample) & (self.mean is None)
        return _columns(np.where(lost, np.nan, sample.values[:, 0] - residual), np.where(lost, np.nan, variance), level)

    @double_precision()
    def predict(
        self, new: Any, level: float = 0.95, *, block: Any = None, target: str | None = None, progress: bool = True
    ) -> xr.Dataset:
        """Predict at a table of sites or on a grid. A site with one datum and the same covariates gets that datum.

        With `target`, predict everywhere a new "measurement", or the "signal" with the nugget filtered out.

        With `block`, predict the mean over a block about each site: give its side, a side for each coordinate,
        or the offsets of its points. A side is cut into four, and covariates are taken to be block means.
        """
        if block is not None:
            check_planar(self.sample.coords, "Block kriging")
            check_choice("target for a block, over which the nugget averages away:", target, (None, "signal"))
        offsets = _offsets(block, len(self.sample.coords))
        return lazily_or_now(
            self._computer(level, partial(self._predict, offsets=offsets), progress, target), self.sample, new
        )

    @cached_property
    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimate of the unknown coefficients from all sites, and the root of its precision."""
        if self.mean is not None:
            return np.zeros(0), np.zeros((0, 0))
        plan = Plan.of(self._neighbourhood.warp(self._data[0]), 20) if len(self.sample) > LARGEST_GLOBAL else None
        system = equations.factor(Observed.padded(*self._data, plan), self._model) if self._moving else self._system
        system, terms = jax.device_get(replace(system, solver=None)), slice(len(self.sample.terms))  # type: ignore[arg-type]
        return system.coefficients[terms], system.coefficient_root[terms, terms]

    def _realise(
        self,
        new: np.ndarray,
        design: np.ndarray,
        draws: int,
        conditional: bool,
        count: int | None,
        seed: int,
        progress: bool,
    ) -> np.ndarray:
        random, (design, known), new = np.random.default_rng(seed), self._trend(design), self._warp(new)
        normals, (sites, columns, values) = random.standard_normal((draws, len(new))), self._data
        if count is None:
            check_dense(len(new), 6, "places to simulate exactly", "Give neighbors=32.")
            if conditional:
                data = (self._system, self._observed.sites, new, self._widened(design))
                return known + np.asarray(simulating.exact(self._model, *data, normals))
        beta, root = self._coefficients
        if conditional:  # each realisation has its own trend, so that the trend's error is part of their spread
            beta = beta + random.standard_normal((draws, len(beta))) @ np.linalg.inv(root).T
        residuals = values - beta @ columns.T if conditional else np.zeros((draws, 0))
        if count is None:
            field = np.array(simulating.exact(self._model, None, None, new, None, normals))
        else:
            given = sites[: residuals.shape[1]]
            path = simulation.Path.of(given, np.ones((len(given), 1), bool), new, count, seed, self._neighbourhood.warp)
            field = simulating.sequential(self._model, path, residuals, normals, progress)
        for realisation, own in zip(field, np.broadcast_to(beta, (draws, design.shape[1])), strict=True):
            realisation += known + design @ own
        return field

    @double_precision()
    def simulate(
        self,
        new: Any,
        draws: int = 100,
        *,
        seed: int = 0,
        conditional: bool = True,
        neighbors: int | str | None = None,
        progress: bool = True,
    ) -> xr.DataArray:
        """Gaussian realisations at a table of sites or on a grid, along a first dimension `draw`.

        Args:
            new: the places.
            draws: the number of realisations.
            seed: the same seed gives the same realisations.
            conditional: whether they honour the data. If not, they vary about the fitted trend.
            neighbors: simulate sequentially from this many nearest data and earlier places, or exactly from "all".
                By default it is the fit's own number; failing that, up to 3,000 places are exact and more have 32.
            progress: show progress bars.
        """
        check_count("draws", draws)
        check_count("seed", seed, least=0)
        target = Target.of(new, self.sample)
        simulation.check_room(draws, target.layout.size)
        if neighbors is None and self._moving:
            neighbors = min(self.neighbors or AUTOMATIC_NEIGHBOURS, MOST_PREDECESSORS)
        # A place that occurs twice is simulated once, and one that has a datum not at all.
        first, place = simulation.distinct(np.hstack([target.sites, target.design]))
        data = self.sample.data_at(target.sites[first], target.design[first])[:, 0]
        data = data if conditional else np.full(len(first), np.nan)
        free = first[np.isnan(data)]
        count = simulation.neighbours_for(neighbors, len(free), len(self.sample))
        field = np.empty((draws, 0))
        if len(free):
            field = self._realise(target.sites[free], target.design[free], draws, conditional, count, seed, progress)
        if np.isnan(field.sum()):
            raise _singular(self.covariance, "at these places")
        values, column = np.empty((draws, len(place))), np.cumsum(np.isnan(data))[place] - 1
        if len(free):
            field.take(column, axis=1, out=values, mode="clip")
        values[:, ~np.isnan(data[place])] = data[place][~np.isnan(data[place])]
        return target.array(values.T[:, None], draw=np.arange(draws)).transpose("draw", ...).rename("simulation")
