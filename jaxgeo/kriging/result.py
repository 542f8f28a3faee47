"""`KrigingFit`, the result of `fit`.

Most of its public methods are inherited from `prediction`. Here they are connected to `Kriger`, which solves the
kriging equations, and to `KrigingReport`, which makes the tables.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.neighbours.search import AUTOMATIC_NEIGHBOURS, MOST_PREDECESSORS, spacing
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.unbounded import check_sill, lacks_sill
from jaxgeo.data.sample import Sample
from jaxgeo.data.stacking import with_response_coordinate
from jaxgeo.kriging.solving import Kriger, NeighbourLimits
from jaxgeo.kriging.summarising import KrigingReport
from jaxgeo.prediction.areas import blocks
from jaxgeo.prediction.areas.area_means import Part
from jaxgeo.prediction.areas.blocks import Block
from jaxgeo.prediction.distribution_methods import PredictionOptions
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.predictive.distributions import Columns, Distributions, Normals
from jaxgeo.prediction.predictor import Probabilistic
from jaxgeo.prediction.simulation.signal_draws import Signals, SimulationOptions, nuggets_at
from jaxgeo.prediction.simulation.simulator import Scenario, Simulator, drawn_about
from jaxgeo.prediction.surface_methods import SurfaceMethods
from jaxgeo.prediction.term_methods import TermMethods


@dataclass(frozen=True, eq=False, repr=False)
class KrigingFit(TermMethods, Probabilistic, SurfaceMethods):
    """A fitted kriging model, as `jg.kriging.fit` returns it.

    Attributes:
        covariance: the covariance model in use, given or fitted.
        mean: the coefficients of the trend if they are treated as known, and otherwise None. They are known in simple
            kriging, and when the least-squares trend was chosen to predict across wide gaps.
        neighbors: the most sites in the moving neighbourhood, or None for no limit.
        radius: the radius of the moving neighbourhood, or None for no limit.
        layered: whether the neighbourhood was chosen automatically, and so adds sparser sites from farther off.
        source: where the covariance came from, in words.
        octant: the most sites that are used from each quadrant or octant, or None for no limit.
        term_parameters: the variances and other parameters of the formula's random terms, by name.
        held: the names of the `term_parameters` that were given, and not estimated.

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
    term_parameters: dict[str, float] = field(default_factory=dict)
    held: tuple[str, ...] = ()

    @cached_property
    def _kriger(self) -> Kriger:
        return Kriger(
            self.sample,
            self.covariance,
            self.mean,
            NeighbourLimits(self.neighbors, self.radius, self.layered, self.octant),
            term_parameters=self.term_parameters,
        )

    @cached_property
    def _report(self) -> KrigingReport:
        return KrigingReport(self._kriger, self.source, self.held)

    @property
    def _moving(self) -> bool:
        return self._kriger.limits.moving

    def _usual_covariance(self) -> Covariance:
        return self._kriger.model

    def _describe(self) -> str:
        several = len(self.sample.formulas) > 1
        ordinary = all(list(formula.terms) == ["Intercept"] for formula in self.sample.formulas)
        ordinary = ordinary and not self.sample.random.effects
        if self.mean is not None:
            kind = "Simple"
        elif ordinary:
            kind = "Ordinary"
        else:
            kind = "Universal"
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
        """The log-likelihood of the data, at the covariance in use and the best trend for it.

        Unlike the restricted likelihood, by which the covariance was fitted, it can be used to compare trends. With a
        moving neighbourhood and more than 5,000 values, it is Vecchia's approximation.
        """
        check_sill(self.covariance, "A likelihood", "Compare it with others by jg.compare.")
        return self._report.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's information criterion, which counts the coefficients and covariance parameters that were estimated.

        The surfaces of a non-stationary covariance count as their effective number of parameters.
        """
        is_trend_given = self.mean is not None and "least-squares" not in self.source
        surfaces = getattr(self.covariance, "surfaces", None)
        freedom = float(getattr(surfaces, "freedom", 0)) * (self.source != "given")
        parameters = freedom + len(self._report.estimated) + (not is_trend_given) * len(self.sample.terms)
        return 2 * (parameters - self.log_likelihood)

    @double_precision()
    def anova(self) -> pd.DataFrame:
        """Test each term of the trend and each smooth, and return a table with a row for each.

        The null hypothesis is that all the term's coefficients are zero, given the other terms. The columns are
        Wald's statistic `F`, its degrees of freedom `df` and `denominator_df`, and the p-value `p`. `denominator_df`
        allows for the uncertainty of the estimated covariance, and is infinite if the covariance was given.

        Examples:
            >>> tests = jg.kriging.fit("log(zinc) ~ sqrt(dist) + C(ffreq)", jg.datasets.meuse()).anova()
            >>> tests["df"].to_dict(), bool(tests.loc["C(ffreq)", "p"] < 0.001)
            ({'Intercept': 1, 'sqrt(dist)': 1, 'C(ffreq)': 2}, True)
        """
        if self.mean is not None:
            raise ValueError(
                "The trend of this fit is fixed, so there is nothing to test. Leave mean out; or, if the "
                "least-squares trend was chosen for wide gaps, name a covariance family."
            )
        return self._report.anova()

    def _shown(self) -> tuple[str, pd.DataFrame]:
        return f"{self._describe()}\n{self.sample}", self._report.values()

    @double_precision()
    def summary(self) -> pd.DataFrame:
        """A table of the covariance parameters and the trend's coefficients, with their standard errors `se`.

        A parameter has no `se` if it was given, or lies where the likelihood is flat, as a nugget of zero does. The
        coefficients are left out if each moving neighbourhood estimates its own. Beside each coefficient, `term_df`,
        `term_F` and `term_p` give the test of its whole term, as in `anova`.

        Examples:
            >>> list(fit.summary().index)
            ['sill', 'range', 'nugget', 'beta[Intercept]', 'beta[sqrt(dist)]']
            >>> list(fit.summary())
            ['value', 'se', 'term_df', 'term_F', 'term_p']
        """
        return self._report.summary()

    def _of_coefficients(self, design: np.ndarray, level: float) -> Columns:
        unknown, known = self._kriger.trend(design)
        beta, root = self._kriger.coefficients
        return Normals.of(unknown @ beta + known, ((unknown @ np.linalg.inv(root)) ** 2).sum(axis=-1)).summary(level)

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        wanted = self._kriger.wanted(sites, design, target == "signal")
        mean, variance = self._kriger.krige(wanted, progress)
        if target == "signal":
            variance = np.maximum(variance - np.diagonal(nuggets_at(self._kriger.model, wanted.points), 0, 1, 2), 0)
        return Normals.of(mean, variance, self._data_at(sites, design, target))

    def _over_blocks(self, places: PredictionLocations, block: Block, asked: PredictionOptions) -> Distributions:
        wanted = self._kriger.wanted(places.sites, places.design, signal=True)
        scales = self._scales(asked.scale)
        offsets = self._offsets(block, asked.target)
        if any(own.curves for own in scales) and self._moving and not self._kriger.is_local:
            return super()._over_blocks(places, block, asked)
        if any(own.curves for own in scales):
            nugget = asked.target is None
            return self._kriger.in_original_units(wanted, offsets, scales, nugget, asked.progress, places.offset)
        return Normals.of(*self._kriger.krige(wanted, asked.progress, offsets)).shifted(places.offset)

    def _apart(self, held: Sample, rest: Sample) -> Distributions:
        other = self._given(rest)._kriger
        return Normals.of(*other.krige(other.wanted(held.sites, held.design), False, quiet=True))

    def _left_out(self, progress: bool) -> Distributions:
        return Normals.of(*self._kriger.left_out(False, progress))

    def _by_value(self, asked: PredictionOptions) -> Columns:
        return self._scored(Normals.of(*self._kriger.left_out(True, asked.progress)), self.sample, asked)

    def _in_folds(self, labels: np.ndarray, asked: PredictionOptions) -> Columns:
        if not self._kriger.is_local:
            return super()._in_folds(labels, asked)
        return self._scored(Normals.of(*self._kriger.in_folds(labels, asked.progress)), self.sample, asked)

    def _fineness(self, lags: np.ndarray) -> np.ndarray:
        warp = self._kriger.warp
        sample = self.sample
        step = blocks.finest_step(self.covariance, spacing(warp(sample.places)) if sample.diameter else np.inf)
        return np.linalg.norm(warp(lags), axis=1) / step

    def _averages(self, cells: PredictionLocations, parts: list[Part], progress: bool) -> Distributions | None:
        return None if self._moving else Normals.of(*self._kriger.over(cells, parts, progress))

    def _require_field(self) -> None:
        check_sill(self.covariance, "Telling the spatial effects from the trend", "Leave effects out.")

    def _sets(self, draws: int, values: int) -> int:
        return 1

    def _scenarios(self, kriger: Kriger, draws: int, values: int, drawing: SimulationOptions) -> Iterator[Scenario]:
        """Yield the trends and residuals of the realisations, in batches that take little memory.

        In conditional simulation each realisation draws its own coefficients, so the trend's uncertainty is included.
        """
        beta, root = kriger.coefficients
        data = kriger.data
        batches = min(1 + draws * (values + len(data.values)) // 2**23, draws)
        for size in map(len, np.array_split(np.arange(draws), batches)):
            betas = drawn_about(beta, root, size, drawing.random) if drawing.conditional else np.tile(beta, (size, 1))
            yield Scenario(kriger.model, betas, data.values - betas @ data.design.T)

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], drawing: SimulationOptions
    ) -> Iterator[Signals]:
        if not drawing.conditional:
            check_sill(self.covariance, "Unconditional simulation", "Simulate conditionally, or use another family.")
        kriger = replace(self._kriger, places=sites) if lacks_sill(self.covariance) else self._kriger
        wanted = kriger.wanted(sites, design, signal=drawing.target is not None)
        known = None
        if drawing.target is None and drawing.conditional:
            known = kriger.rows_at(sites, design)
        elif drawing.target is None:
            # All responses at a location come from one physical sample, whatever was measured there.
            known = np.full(wanted.known.shape, -1)
            wanted = wanted._replace(points=with_response_coordinate(wanted.sites, 0 * known))
        neighbors = min(self.neighbors or AUTOMATIC_NEIGHBOURS, MOST_PREDECESSORS) if self._moving else None
        simulator = Simulator(kriger.data, kriger.neighbourhood.warp, neighbors)
        return simulator.signals(
            self._scenarios(kriger, sum(sizes), wanted.known.size, drawing), wanted, drawing, known
        )
