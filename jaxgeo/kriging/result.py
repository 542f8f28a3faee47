"""A kriging fit, and everything that can be asked of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax.tree_util import Partial
from scipy.linalg.lapack import dpocon

from jaxgeo.core.compiling import brief
from jaxgeo.core.gaussian import LOG_2PI, Conditioned
from jaxgeo.core.mapping import (
    apply_briefly,
    check_dense,
    chunk_size,
    double_precision,
    map_chunks,
    one_blas_thread,
)
from jaxgeo.core.neighbours import AUTOMATIC_NEIGHBOURS, MOST_PREDECESSORS, spacing
from jaxgeo.core.padding import Padding, with_zeros
from jaxgeo.core.problems import check_choice, check_count
from jaxgeo.core.solvers import LARGEST_INVERTED
from jaxgeo.core.vecchia import Plan
from jaxgeo.covariance import Anisotropic, Covariance
from jaxgeo.covariance.base import unstretched
from jaxgeo.covariance.families import in_closed_form
from jaxgeo.covariance.metrics import metric_of
from jaxgeo.covariance.observed import Observed
from jaxgeo.covariance.parameters import parameters
from jaxgeo.data.frames import check_planar
from jaxgeo.data.sample import Sample
from jaxgeo.kriging import blocks, compact, equations, simulating
from jaxgeo.prediction import simulation
from jaxgeo.prediction.averaging import Supports
from jaxgeo.prediction.distributions import Columns, Distributions, Normals
from jaxgeo.prediction.folds import indispensable
from jaxgeo.prediction.neighbourhoods import Neighbourhood, balanced, report_gaps
from jaxgeo.prediction.predictor import Probabilistic
from jaxgeo.prediction.target import Target
from jaxgeo.prediction.verbs import Asked

LARGEST_GLOBAL = 5000  # sites; above this a moving neighbourhood is the default
_deleted, _for_many = brief(equations.deleted), brief(Conditioned.for_many)


def _singular(covariance: Covariance, where: str) -> ValueError:
    return ValueError(
        f"The covariance matrix of {covariance} is too near singular (ill-conditioned) {where} to give a right "
        "answer: some sites are too close for so smooth a model. Add a small Nugget, such as a millionth of the sill."
    )


@dataclass(frozen=True, eq=False, repr=False)
class KrigingFit(Probabilistic):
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
        fitness = "" if self._moving else f"\nlog-likelihood {self.log_likelihood:.6g}, AIC {self.aic:.6g}"
        return f"{kind} kriging from {reach}\n{self.covariance}, {self.source}{fitness}"

    @property
    def log_likelihood(self) -> float:
        """Of the data, at the covariance in use and the best trend for it. Beyond 5,000 sites it is Vecchia's.

        Unlike the restricted likelihood, which the covariance was fitted by, it compares different trends.
        """
        system = self._whole
        log_det = system.log_det - 2 * np.log(np.abs(np.diagonal(system.factor) * np.diagonal(system.triangle))).sum()
        return float(-(len(self.sample) * LOG_2PI + log_det + system.misfit) / 2)

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts the coefficients and covariance parameters that were estimated."""
        unmoved = {"ratio": 1, "vertical_ratio": 1, "dip": 0, "azimuth": 0, "smoothness": 1.5}
        named = parameters(self.covariance, len(self.sample.coords)) if self.source != "given" else []
        count = sum(unmoved.get(name) != value for name, value in named)
        known = self.mean is not None and "least-squares" not in self.source
        return 2 * (count + (not known) * len(self.sample.terms) - self.log_likelihood)

    @double_precision()
    def summary(self) -> pd.DataFrame:
        """The covariance's parameters, and the trend's coefficients with their `se` unless they vary locally."""
        named = parameters(self.covariance, len(self.sample.coords))
        names = [name for name, _ in named]
        labels = [f"{n}[{names[: i + 1].count(n)}]" if names.count(n) > 1 else n for i, n in enumerate(names)]
        values = dict(zip(labels, (value for _, value in named), strict=True))
        if self.mean is not None or not self._moving:
            beta = self._coefficients[0] if self.mean is None else self.mean
            values |= {f"beta[{term}]": value for term, value in zip(self.sample.terms, beta, strict=True)}
        table = pd.Series(values, name="value").rename_axis("parameter").to_frame()
        if self.mean is None and not self._moving:
            errors = np.linalg.norm(np.linalg.inv(self._coefficients[1]), axis=1)
            table["se"] = np.append(np.full(len(named), np.nan), errors)
        return table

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
            sites, self.neighbors, self.radius, metric_of(self._model, sites), self.layered, self.octant, axes
        )

    def _from_all(
        self, new: np.ndarray, design: np.ndarray, offsets: np.ndarray | None, progress: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        sites = np.asarray(self._observed.sites)
        if offsets is None and (quick := compact.krige(self._system, self._model, sites, new, design, progress)):
            return quick
        task = Partial(equations.from_all, self._for_many, self._model, sites, offsets, None)
        size = min(chunk_size(len(sites)), 2048) if offsets is None or len(offsets) <= 64 else 128
        return map_chunks(task, (new, design), size, progress, run=apply_briefly)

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

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        mean, variance = self._krige(sites, design, progress)
        variance = np.maximum(variance - self.covariance.nugget, 0) if target == "signal" else variance
        return Normals.of(mean, variance, self.sample.data_at(sites, design) if target is None else None)

    def _predict(self, places: Target, asked: Asked) -> Columns:
        if asked.offsets is None:
            return super()._predict(places, asked)
        return self._answers(
            Normals.of(*self._krige(places.sites, places.design, asked.progress, asked.offsets)), asked
        )

    def _apart(self, held: Sample, rest: Sample) -> Distributions:
        return Normals.of(*self._given(rest)._krige(held.sites, held.design, False, held_out="fold"))

    def _left_out(self, progress: bool) -> Distributions:
        sample = self.sample
        if self._moving:
            return Normals.of(*self._krige(sample.sites, sample.design, progress, held_out="own"))
        with one_blas_thread():
            residual, variance = (np.asarray(x)[: len(sample)] for x in _deleted(self._system))
        lost = indispensable(sample) & (self.mean is None)
        return Normals.of(np.where(lost, np.nan, sample.values[:, 0] - residual), variance)

    def _offsets(self, block: Any, scale: str, target: str | None) -> np.ndarray:
        check_planar(self.sample.coords, "Block kriging")
        check_choice("target for a block, over which the nugget averages away:", target, (None, "signal"))
        if self._scales(scale)[0].curves:
            raise ValueError(f"A block's mean of {self.sample.responses[0]} cannot be undone. Use aggregate.")
        sites, dimension = self._data[0], len(self.sample.coords)
        step = blocks.finest_step(self._model, spacing(sites) if self.sample.diameter else np.inf, dimension)
        return blocks.offsets_of(block, dimension, lambda lags: np.linalg.norm(self._warp(lags), axis=1) / step)

    @double_precision()
    def predict(
        self,
        new: Any,
        level: float = 0.95,
        *,
        block: Any = None,
        scale: str = "model",
        target: str | None = None,
        quantiles: Sequence[float] = (),
        exceed: Sequence[float] = (),
        progress: bool = True,
    ) -> xr.Dataset:
        """Predict at a table of sites or on a grid. A site with one datum and the same covariates gets that datum.

        With `scale="original"` the formula's left side is undone: `prediction` is then the mean in the column's own
        units, with the `median` beside it. With `target`, predict everywhere a new "measurement", or the "signal" with
        the nugget filtered out. Each of the `quantiles`, and the probability of passing each value of `exceed`, is a
        further variable with a name such as quantile_0.9 or exceedance_500.

        With `block`, predict the mean over a block about each site: give its side, a side for each coordinate,
        or the offsets of its points. A side is cut into four, or finer if it is longer than twice the spacing or
        half the range, up to 2,500 points. Covariates are taken to be block means.
        """
        offsets = None if block is None else self._offsets(block, scale, target)
        return self._map(new, Asked(level, scale, target, progress, quantiles, exceed, offsets))

    @cached_property
    @double_precision()
    def _whole(self) -> Conditioned:
        """The model given all sites, whatever the neighbourhood, without its solver."""
        plan = Plan.of(self._neighbourhood.warp(self._data[0]), 20) if len(self.sample) > LARGEST_GLOBAL else None
        system = equations.factor(Observed.padded(*self._data, plan), self._model) if self._moving else self._system
        return jax.device_get(replace(system, solver=None))  # type: ignore[arg-type]

    @property
    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimate of the unknown coefficients from all sites, and the root of its precision."""
        if self.mean is not None:
            return np.zeros(0), np.zeros((0, 0))
        terms = slice(len(self.sample.terms))
        return np.asarray(self._whole.coefficients[terms]), np.asarray(self._whole.coefficient_root[terms, terms])

    def _betas(self, draws: int, random: np.random.Generator) -> np.ndarray:
        """Each realisation has its own trend, so that the trend's error is part of their spread."""
        beta, root = self._coefficients
        return beta + random.standard_normal((draws, len(beta))) @ np.linalg.inv(root).T

    def _averages(self, supports: Supports, progress: bool) -> Distributions | None:
        if self._moving:
            return None
        design, known = self._trend(np.asarray(supports.design))
        areas = supports._replace(points=self._warp(np.asarray(supports.points)), design=self._widened(design))
        task = Partial(equations.over_areas, self._for_many, self._model, self._observed.sites)
        mean, variance = map_chunks(task, (areas,), 4, progress)
        return Normals.of(mean + known, variance)

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], random: np.random.Generator
    ) -> Iterator[np.ndarray]:
        (given, columns, values), (design, known) = self._data, self._trend(design)
        path = simulation.Path.for_signals(given, self._warp(sites), self._neighbourhood.warp)
        for part in np.array_split(np.arange(sum(sizes)), 1 + sum(sizes) * (len(sites) + len(given)) // 2**23):
            betas = self._betas(len(part), random)
            field = path.signals(self._model, float(self._model.nugget), values - betas @ columns.T, random)
            yield (known + betas @ design.T + field)[..., None]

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
        beta = self._betas(draws, random) if conditional else self._coefficients[0]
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
