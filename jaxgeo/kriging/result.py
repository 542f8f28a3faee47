"""A kriging fit, and everything that can be asked of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.gaussian import LOG_2PI
from jaxgeo.core.mapping import double_precision
from jaxgeo.core.neighbours import AUTOMATIC_NEIGHBOURS, MOST_PREDECESSORS, spacing
from jaxgeo.core.parameters import parameters_of
from jaxgeo.core.problems import check_choice, check_count
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.unbounded import check_sill, lacks_sill
from jaxgeo.data.frames import check_planar
from jaxgeo.data.places import Places
from jaxgeo.data.sample import Sample
from jaxgeo.kriging import simulating
from jaxgeo.kriging.solving import Kriger, Limits
from jaxgeo.prediction import blocks, simulation
from jaxgeo.prediction.averaging import Supports
from jaxgeo.prediction.blocks import Block
from jaxgeo.prediction.distributions import Columns, Distributions, Normals
from jaxgeo.prediction.predictor import Probabilistic
from jaxgeo.prediction.signals import Signals, undone
from jaxgeo.prediction.target import Target
from jaxgeo.prediction.verbs import TARGETS, Asked


@dataclass(frozen=True, eq=False, repr=False)
class KrigingFit(Probabilistic):
    """The result of `jg.kriging.fit`.

    Attributes:
        covariance: the model in use, given or fitted.
        mean: the known coefficients of the trend in simple kriging, otherwise None.
        neighbors: the most sites in the moving neighbourhood, or None for no limit.
        radius: how far it reaches, or None for no limit.
        layered: whether the neighbourhood was chosen automatically, and so adds sparser sites from farther off.
        source: where the covariance came from, in words.
        octant: the most sites that are used from each quadrant or octant.

    Examples:
        >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
        >>> cells = jg.datasets.meuse_grid()
    """

    kind = "kriging"
    covariance: Covariance
    mean: np.ndarray | None
    neighbors: int | None
    radius: float | None
    layered: bool
    source: str
    octant: int | None = None

    @cached_property
    def _kriger(self) -> Kriger:
        return Kriger(
            self.sample, self.covariance, self.mean, Limits(self.neighbors, self.radius, self.layered, self.octant)
        )

    @property
    def _moving(self) -> bool:
        return self._kriger.limits.moving

    def _describe(self) -> str:
        several = len(self.sample.formulas) > 1
        ordinary = all(list(formula.terms) == ["Intercept"] for formula in self.sample.formulas)
        kind = "Simple" if self.mean is not None else "Ordinary" if ordinary else "Universal"
        reach = f"the {self.neighbors} nearest sites{' of each response' * several}" if self.neighbors else "all sites"
        if self.layered and several:
            reach = "the sparsest response's sites nearby and the other responses there, chosen automatically"
        elif self.layered and self.sample.times:
            reach = "rows that are near in space and time, chosen automatically for so many"
        elif self.layered:
            reach += " and sparser ones beyond, chosen automatically for so many sites"
        reach += f" within {self.radius:g}" if self.radius else ""
        reach += f", at most {self.octant} to a sector" if self.octant else ""
        judged = not self._moving and not lacks_sill(self.covariance)
        fitness = f"\nlog-likelihood {self.log_likelihood:.6g}, AIC {self.aic:.6g}" if judged else ""
        return f"{kind} {'co' * several}kriging from {reach}\n{self.covariance}, {self.source}{fitness}"

    @property
    def log_likelihood(self) -> float:
        """Of the data, at the covariance in use and the best trend for it. Beyond 5,000 sites it is Vecchia's.

        Unlike the restricted likelihood, which the covariance was fitted by, it compares different trends.
        """
        check_sill(self.covariance, "A likelihood", "Compare it with others by jg.compare.")
        system, count = self._kriger.whole, len(self._kriger.data.values)
        log_det = system.log_det - 2 * np.log(np.abs(np.diagonal(system.factor) * np.diagonal(system.triangle))).sum()
        return float(-(count * LOG_2PI + log_det + system.misfit) / 2)

    def _parameters(self, free: bool = False) -> list[tuple[str, float]]:
        """With a matrix as its entries. If `free`, without those that only repeat another."""
        found, responses = [], self.sample.responses
        for own in parameters_of(self.covariance, len(self.sample.coords)):
            if own.declared.matrix:
                pairs = zip(*np.triu_indices(len(responses)), strict=True)
                found += [(f"matrix[{responses[i]}, {responses[j]}]", float(own.value[i, j])) for i, j in pairs]
            elif not (own.redundant and (free or np.all(own.value == 1))):
                found += [(own.name, float(value)) for value in np.ravel(own.value)]
        return found

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts the coefficients and covariance parameters that were estimated."""
        unmoved = {"ratio": 1, "vertical_ratio": 1, "dip": 0, "azimuth": 0, "smoothness": 1.5}
        named = self._parameters(free=True) if self.source != "given" else []
        count = sum(unmoved.get(name) != value for name, value in named)
        known = self.mean is not None and "least-squares" not in self.source
        return 2 * (count + (not known) * len(self.sample.terms) - self.log_likelihood)

    @double_precision()
    def summary(self) -> pd.DataFrame:
        """The covariance's parameters, and the trend's coefficients with their `se` unless they vary locally.

        Examples:
            >>> list(fit.summary().index)
            ['sill', 'range', 'nugget', 'beta[Intercept]', 'beta[sqrt(dist)]']
        """
        named = self._parameters()
        names = [name for name, _ in named]
        labels = [f"{n}[{names[: i + 1].count(n)}]" if names.count(n) > 1 else n for i, n in enumerate(names)]
        table, terms = pd.DataFrame({"value": [x for _, x in named]}, labels), [f"beta[{t}]" for t in self.sample.terms]
        if self.mean is not None:
            table = pd.concat([table, pd.DataFrame({"value": self.mean}, terms)])
        elif not self._moving:
            beta, root = self._kriger.coefficients
            trend = pd.DataFrame({"value": beta, "se": np.linalg.norm(np.linalg.inv(root), axis=1)}, terms)
            table = pd.concat([table, trend[self._determined()]])
        return table.rename_axis("parameter")

    def _determined(self) -> np.ndarray:
        """Which coefficients mean anything. With no sill, those that make up a constant do not."""
        if not lacks_sill(self.covariance):
            return np.ones(len(self.sample.terms), bool)
        design = self._kriger.data.design
        design = design / np.abs(design).max(axis=0)
        return np.abs(np.linalg.lstsq(design, np.ones(len(design)))[0]) < 1e-6

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        mean, variance = self._kriger.krige(self._kriger.wanted(sites, design, target == "signal"), progress)
        if target == "signal":
            variance = np.maximum(variance - np.diagonal(self._kriger.nuggets), 0)
        return Normals.of(mean, variance, self.sample.data_at(sites, design) if target is None else None)

    def _predict(self, places: Target, asked: Asked) -> Columns:
        if asked.offsets is None:
            return super()._predict(places, asked)
        wanted = self._kriger.wanted(places.sites, places.design, signal=True)
        scales = self._scales(asked.scale)
        found: Distributions
        if any(own.curves for own in scales):
            found = self._kriger.in_original_units(
                wanted, asked.offsets, scales, asked.target is None, asked.progress, places.offset
            )
        else:
            found = Normals.of(*self._kriger.krige(wanted, asked.progress, asked.offsets)).shifted(places.offset)
        return self._answers(found, asked)

    def _apart(self, held: Sample, rest: Sample) -> Distributions:
        other = self._given(rest)._kriger
        return Normals.of(*other.krige(other.wanted(held.sites, held.design), False, quiet=True))

    def _left_out(self, progress: bool) -> Distributions:
        return Normals.of(*self._kriger.left_out(False, progress))

    def _by_value(self, asked: Asked) -> Columns:
        return self._scored(Normals.of(*self._kriger.left_out(True, asked.progress)), self.sample, asked)

    def _in_folds(self, labels: np.ndarray, asked: Asked) -> Columns:
        if not self._moving:
            return super()._in_folds(labels, asked)
        return self._scored(Normals.of(*self._kriger.in_folds(labels, asked.progress)), self.sample, asked)

    def _offsets(self, block: Block, target: str | None) -> np.ndarray:
        check_planar(self.sample.coords, "Block kriging")
        check_choice("target for a block, over which the nugget averages away:", target, (None, "signal"))
        warp = self._kriger.warp
        sample = self.sample
        dimension = len(self.sample.coords)
        step = blocks.finest_step(self.covariance, spacing(warp(sample.places)) if sample.diameter else np.inf)
        return blocks.offsets_of(block, dimension, lambda lags: np.linalg.norm(warp(lags), axis=1) / step)

    @double_precision()
    def predict(
        self,
        new: Places,
        level: float = 0.95,
        *,
        block: Block | None = None,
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
        half the range, up to 2,500 points. Covariates are taken to be block means. In original units it is the mean
        of the block's own map, in which the nugget has its part unless the `target` is "signal".

        Examples:
            >>> result = fit.predict(cells, scale="original", exceed=[500])
            >>> list(result)
            ['prediction', 'median', 'sd', 'lower', 'upper', 'exceedance_500']
            >>> bool((fit.predict(cells, block=100)["sd"] < fit.predict(cells)["sd"]).all())
            True
        """
        offsets = None if block is None else self._offsets(block, target)
        return self._map(
            new,
            Asked(
                level=level,
                scale=scale,
                target=target,
                progress=progress,
                quantiles=quantiles,
                exceed=exceed,
                offsets=offsets,
            ),
        )

    def _averages(self, supports: Supports, progress: bool) -> Distributions | None:
        return None if self._moving else Normals.of(*self._kriger.over(supports, progress))

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], random: np.random.Generator
    ) -> Iterator[Signals]:
        return simulating.signals(self._kriger, self._kriger.wanted(sites, design, signal=True), sum(sizes), random)

    @double_precision()
    def simulate(
        self,
        new: Places,
        draws: int = 100,
        *,
        seed: int = 0,
        conditional: bool = True,
        neighbors: int | str | None = None,
        progress: bool = True,
        scale: str = "model",
        target: str | None = None,
        block: Block | None = None,
    ) -> xr.DataArray:
        """Gaussian realisations at a table of sites or on a grid, along a first dimension `draw`.

        Several responses are drawn together.

        Args:
            new: the places.
            draws: the number of realisations.
            seed: the same seed gives the same realisations.
            conditional: whether they honour the data. If not, they vary about the fitted trend.
            neighbors: simulate sequentially from this many nearest data and earlier places, or exactly from "all".
                By default it is the fit's own number; failing that, up to 3,000 places are exact and more have 32.
            progress: show progress bars.
            scale: "model", or "original" to undo the formula's left side.
            target: a new "measurement" everywhere, even at a site; or the "signal", with no nugget.
            block: draw the mean over a block about each place, as `predict` takes it.

        Examples:
            >>> dict(fit.simulate(cells[:100], draws=10, seed=1).sizes)
            {'draw': 10, 'site': 100}
        """
        check_count("draws", draws)
        check_count("seed", seed, least=0)
        if not conditional:
            check_sill(self.covariance, "Unconditional simulation", "Simulate conditionally, or use another family.")
        check_choice("target", target, TARGETS)
        scales, offsets = self._scales(scale), None if block is None else self._offsets(block, target)
        places = Target.of(new, self.sample, responses=[own.name for own in scales])
        simulation.check_room(draws, places.layout.size * len(scales))
        if neighbors is None and self._moving:
            neighbors = min(self.neighbors or AUTOMATIC_NEIGHBOURS, MOST_PREDECESSORS)
        job = simulating.Job(
            kriger=self._kriger, draws=draws, conditional=conditional, neighbors=neighbors, seed=seed, progress=progress
        )
        if offsets is not None:
            return places.realisations(job.over_blocks(places, offsets, scales, target is None))
        return places.realisations(undone(places.with_offset(job.at(places.sites, places.design, target)), scales))
