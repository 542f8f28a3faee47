"""The result of a fit whose response is not normal: its validation, imputed values, DIC and ArviZ data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.declarations import own_code
from jaxgeo.core.neighbours.ordering import distinct, thin_evenly
from jaxgeo.core.parameters import Parameters
from jaxgeo.data.sample import Sample
from jaxgeo.data.stacking import Stacked
from jaxgeo.inference.diagnostics import check_convergence, summarise
from jaxgeo.inference.mcmc.running import Schedule
from jaxgeo.latent.site_effects import with_site_columns
from jaxgeo.prediction.distribution_methods import PredictionOptions
from jaxgeo.prediction.predictive.distributions import Columns, Distributions, Normals, mixtures
from jaxgeo.prediction.predictive.new_values import MeasuredValues
from jaxgeo.prediction.validation import censored
from jaxgeo.prediction.validation.reweighting import reweighted
from jaxgeo.regression.glm import predicting, sampling, simulated_fields
from jaxgeo.regression.glm.model import Cavity, Counts, measurements_of
from jaxgeo.regression.glm.posterior import LatentPosterior
from jaxgeo.regression.glm.predictor import CountPredictor
from jaxgeo.regression.glm.simulated_fields import SimulatedFields
from jaxgeo.regression.glm.trends import separated
from jaxgeo.regression.predictor import SCORE_DRAWS
from jaxgeo.regression.tables import dic_table, scalars

_log_probability = quickly_compiled(lambda measured, etas: measured.log_probability(etas))


@dataclass(frozen=True, eq=False, repr=False)
class CountFit(CountPredictor):
    """The result of `jg.regression.fit` with a `family`.

    Its methods predict the probability, rate or mean, and with `scale="link"` its logit or logarithm. With
    `target="measurement"` they predict a new value, for which the prediction locations must hold any column of trials
    or exposures. `spatial_effects` are on the scale of the link, and include any nugget.

    Attributes:
        cavity: the (2, n) mean and variance of each row's linear predictor given the others, near the posterior mode.
        sampled_effects: the `effects`, if the sampler drew them.
        draws_per_batch: how many fields are simulated at a time, for the variances of predictions with neighbours. None
            chooses it from the size of the data. A fit saved by version 0.2 holds that version's number, so that its
            predictions stay the same.

    Examples:
        >>> data, cells = jg.datasets.meuse()[::3], jg.datasets.meuse_grid()[:20]
        >>> fit = jg.regression.fit("I(zinc > 400) ~ dist", data, family="binomial", sampler="laplace")
        >>> fit.predict(cells).attrs["quantity"]
        'probability'
    """

    kind = "counts"

    def _describe(self) -> str:
        return super()._describe().replace("regression", f"{self._family._name} regression", 1)

    def thin(self, step: int = 1, *, burn: int = 0) -> Self:
        """A copy of the fit without the first `burn` draws of each chain, and with only every `step`-th of the rest.

        Examples:
            >>> fit.thin(10).draws["phi"].shape
            (4, 100)
        """
        thinned = super().thin(step, burn=burn)
        effects = self.sampled_effects
        return thinned if effects is None else replace(thinned, sampled_effects=effects[:, burn::step])

    def _scored(self, found: Distributions, held: Sample, asked: PredictionOptions) -> Columns:
        values = self._new_values(found.shifted(held.offset), held.sizes)
        asked = replace(asked, target="measurement")
        columns = super()._scored(values, replace(held, offset=None), asked)
        return censored.with_scores(columns, values, held.limits, self._scales(asked.scale, asked.target)[0])

    @double_precision()
    def impute(self, level: float = 0.95, *, scale: str = "model") -> xr.Dataset:
        """The response in the data's own rows: as measured or, where it is censored, its posterior within its limits.

        `lower` and `upper` enclose the probability `level`. With `scale="original"`, any transformation of the response
        in the formula is undone.

        Examples:
            >>> sheet = jg.datasets.meuse()[::3].astype({"cadmium": str}).replace({"cadmium": {"0.2": "<0.4"}})
            >>> imputed = jg.regression.fit("log(cadmium) ~ dist", sheet, sampler="laplace").impute(scale="original")
            >>> bool((imputed.to_dataframe()["upper"][sheet["cadmium"] == "<0.4"] < 0.4).all())
            True
        """
        return censored.imputed(self.sample, self._given_the_others, level, scale)

    def _given_the_others(self) -> MeasuredValues:
        """The distribution of each row's value, given the other rows."""
        return self._new_values(self._left_out(True).shifted(self.sample.offset), self.sample.sizes)

    def _resampled(self, rest: Sample, counts: Counts) -> "CountFit":
        """Sample β and W anew given the `rest` of the data, with the other parameters fixed at their medians."""

        def watched(draws: Parameters) -> Columns:
            return scalars(draws, {"beta": self.free["beta"]}, rest) | {"W at a site": draws["W"][..., 0]}

        schedule = Schedule(chains=2, warmup=None, draws=None, target_ess=500, thin=1, seed=0, progress=False)
        drawn, _, effects = sampling.exactly(LatentPosterior.held(counts, self._medians), False, schedule, watched)
        advice = "These are the chains of one fold. Use more folds, or leave each site out in turn."
        check_convergence(summarise(watched(drawn.draws | {"W": effects})), drawn.stats, advice)
        cavity = np.array(counts.cavity)[:, counts.rows]
        return replace(self, sample=rest, draws=drawn.draws, stats=drawn.stats, cavity=cavity, sampled_effects=effects)

    def _from(self, rest: Sample) -> Callable[[np.ndarray, np.ndarray], Distributions]:
        """Condition on the `rest` of the data. Return a function from points and their design to distributions of η."""
        is_flat = self.integrated and self.normal is None
        terms = [term for own in rest.by_response for term in separated(own)[0]] if is_flat else []
        if terms:
            raise ValueError(
                f"Without a fold's rows the trend separates the others perfectly, by {', '.join(terms)}. Use more "
                "folds, merge rare categories, or give the coefficients a prior."
            )
        trend = Stacked.of(rest).design @ self.draws["beta"].mean(axis=(0, 1))
        has_units = any(own.family.link == "identity" for own in self._counting.each)
        spread = np.median(self.cavity[1]) + (np.var(self.cavity[0]) if has_units else 1)
        counts = Counts.of(rest, self._model, self.neighbors, Cavity(trend, np.full(len(trend), spread)))
        if self.sampled_effects is not None and not self._family.log_concave and not self.neighbors:
            return partial(CountFit._at, self._resampled(rest, counts), target=None, progress=False)
        if self.neighbors:
            simulated = SimulatedFields.of(simulated_fields.settled(counts, self._at_mode), self._at_mode, False, 48)
            return lambda points, design: simulated.at(with_site_columns(points), design, False)
        predictive = self._nodes("rate", False).predictive(counts)
        return lambda points, design: Distributions(
            partial(predictive.ask, places=(with_site_columns(points), design), progress=False)
        )

    def _apart(self, held: Sample, rest: Sample) -> Distributions:
        return self._from(rest)(held.sites, held.design)

    @property
    def _affordable_draws(self) -> int:
        """The number of draws at which leave-one-out validation can afford to run expectation propagation."""
        return int(np.clip(5e9 / len(self._counts.real) ** 3, 32, min(500, 2**24 / len(self.sample))))

    def _left_out(self, progress: bool) -> Distributions:
        lost = self._lost[self._rows]
        if self.neighbors and not self._rests_on_draws:
            simulated = self._simulated(progress)
            mean = np.asarray(simulated.cavity.mean)
            variance = np.asarray(simulated.cavity.variance) + simulated.nugget
            return Normals.of(np.where(lost, np.nan, mean[: len(lost)])[:, None], variance[: len(lost), None])
        count = self._affordable_draws
        draws = self._fields(min(8 * count, SCORE_DRAWS), 0, False) if self._rests_on_draws else self._spread(count)
        means, variances, levels = predicting.cavities(self._counts, draws, progress)
        weights = reweighted(self.sample.take(self._rows), levels, lost)
        return mixtures(weights[..., None], (means * ~lost)[..., None], np.where(lost, 1, variances)[..., None], lost)

    def _linear(self, count: int) -> tuple[np.ndarray, Parameters]:
        """The (count, n) draws of the rows' linear predictor, and the (count, 1) draws of the family's parameters."""
        fields = self._fields(count, 0, False)
        counts = self._counts
        site = (np.cumsum(counts.real) - 1)[counts.site[counts.rows]]
        etas = fields.betas @ counts.design[counts.rows].T + fields.effects[:, site]
        parameters = {own.symbol: self._spread(count)[own.symbol][:, None] for own in self._family._parameters()}
        if self.sample.offset is not None:
            etas = etas + self.sample.offset[~np.isnan(self.sample.values)]
        return etas, parameters

    def _deviance(self, etas: np.ndarray, parameters: Parameters) -> float:
        """The mean over draws of −2 log p(y | η)."""
        measured = measurements_of(replace(self.sample, offset=None), self._family._at(parameters))
        levels = _log_probability(measured, etas)
        return -2 * float(np.asarray(levels).sum(axis=1).mean())

    @double_precision()
    def _examples(self) -> Columns:
        if not own_code(self._family):
            return super()._examples()
        levels = self._family.log_density(self.sample.values[:8, 0], self.cavity[0, :8], self.sample.sizes[:8])
        return super()._examples() | {"family": np.asarray(levels)}

    @double_precision()
    def _notice_edits(self) -> None:
        super()._notice_edits()
        self.sample._check_counts()

    @double_precision()
    def dic(self) -> pd.DataFrame:
        """A table of the deviance information criterion, with the field W counted among the parameters.

        The deviance is −2 log p(y | η), where η is the linear predictor.

        Examples:
            >>> list(fit.dic())
            ['mean_deviance', 'deviance_at_mean', 'pD', 'DIC']
        """
        drawn = self._linear(min(self.stats["lp"].size, max(2**24 // len(self.sample), 50)))
        means = jax.tree.map(lambda x: x.mean(axis=0, keepdims=True), drawn)
        return dic_table({"unmarginalised": [self._deviance(*drawn), self._deviance(*means)]})

    def _pointwise(self) -> np.ndarray:
        """The (draws, n) log probability of each value, given the other rows.

        Unless predictions rest on the draws of W, these are computed only at some draws that cover the posterior
        evenly. Any other draw takes the values of the nearest of those, with a linear correction. With neighbours the
        posterior is narrow and a draw is expensive, so a few suffice.
        """
        if self._rests_on_draws:
            return predicting.cavities(self._counts, self._fields(self.stats["lp"].size, 0, False), True)[2]
        draws = self._spread(self.stats["lp"].size)
        where = self._positions(draws)
        first = distinct(where)[0]
        count = 2 * where.shape[1] + 2 if self.neighbors else self._affordable_draws
        some = first[thin_evenly(where[first], np.ones(len(first)), count)[0]]
        levels = simulated_fields.levels(self._counts, {name: x[some] for name, x in draws.items()})
        slopes = np.linalg.lstsq(where[some] - where[some].mean(axis=0), levels - levels.mean(axis=0), rcond=1e-3)[0]
        nearest = KDTree(where[some]).query(where)[1]
        return levels[nearest] + (where - where[some][nearest]) @ slopes

    def _replicates(self) -> np.ndarray:
        """Draw a replicate of each row's value, given its η."""
        etas, parameters = self._linear(self.stats["lp"].size)
        return self._family._at(parameters).draw(np.random.default_rng(0), etas, self.sample.sizes)[..., None]
