"""A fitted delta model, which joins two independent fits: one of presence, and one of the positive amounts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import log_expit

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.data.chosen_terms import standard_labels, term_labels
from jaxgeo.data.delta_sample import TwoPartSample
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.inference.idata import InferenceData, by_draw, by_site, inference_data
from jaxgeo.prediction.distribution_methods import PredictionOptions
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.predictive.delta_product import log_of_product
from jaxgeo.prediction.predictive.distributions import Columns, Distributions, mixtures
from jaxgeo.prediction.predictive.new_values import NewValues
from jaxgeo.prediction.predictor import Probabilistic
from jaxgeo.prediction.simulation.signal_draws import Signals, SimulationOptions
from jaxgeo.prediction.validation import censored
from jaxgeo.regression.glm.result import CountFit
from jaxgeo.regression.tables import scalars

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PARTS = ("presence", "positive")


def _merged(first: Distributions, second: Distributions, is_first: np.ndarray) -> Distributions:
    """Interleave two sets of distributions: the `first` at the rows where `is_first`, and the `second` elsewhere."""
    parts = first.components(), second.components()
    arrays = np.zeros((3, max(own[0].shape[-1] for own in parts), len(is_first), 1))
    arrays[2] = 1  # the three arrays are the components' weights, means and sds
    for rows, own in zip((is_first, ~is_first), parts, strict=True):
        arrays[:, : own[0].shape[-1], rows] = np.moveaxis(np.array(own), -1, 1)
    lost = np.zeros(len(is_first), bool)
    lost[is_first] = False if first.lost is None else first.lost.ravel()
    return mixtures(arrays[0], arrays[1], arrays[2] ** 2, lost)


def _by_part(results: dict[str, xr.Dataset]) -> xr.Dataset:
    parts = pd.Index(list(results), name="part")
    return xr.concat(list(results.values()), parts, data_vars="all", coords="minimal", compat="override")


@dataclass(frozen=True, eq=False, repr=False)
class DeltaFit(Probabilistic):
    """The result of `jg.regression.fit` with a delta family.

    Its methods predict the mean amount, which is the probability of presence times the mean of a positive amount. With
    `target="measurement"` they predict a new amount, which may be zero. The two parts share no parameter, so their
    posteriors are independent, and each is a complete fit with its own methods.

    Attributes:
        presence: the binomial fit of whether each amount is positive.
        positive: the fit of the positive amounts.

    Examples:
        >>> data = jg.datasets.meuse()[::2].eval("excess = (zinc - 300) * (zinc > 300)")
        >>> fit = jg.regression.fit("excess ~ sqrt(dist)", data, family="delta_gamma", sampler="laplace")
        >>> fit.predict(data).attrs["quantity"], fit.presence.predict(data).attrs["quantity"]
        ('mean', 'probability')
    """

    kind = "delta"
    sample: TwoPartSample
    presence: CountFit
    positive: CountFit

    @property
    def _parts(self) -> dict[str, CountFit]:
        return dict(zip(PARTS, (self.presence, self.positive), strict=True))

    def _describe(self) -> str:
        return "\n".join(f"{name.capitalize()}: {part._describe()}" for name, part in self._parts.items())

    def summary(self) -> pd.DataFrame:
        """The summaries of both parts. The index has two levels, the part and the parameter.

        Examples:
            >>> list(fit.summary().loc["positive"].index[2:])
            ['sigma2', 'phi', 'shape']
        """
        return pd.concat({name: part.summary() for name, part in self._parts.items()}, names=["part", "parameter"])

    def thin(self, step: int = 1, *, burn: int = 0) -> Self:
        """A copy of the fit without the first `burn` draws of each chain, and with only every `step`-th of the rest.

        Examples:
            >>> fit.thin(10).positive.draws["phi"].shape
            (4, 100)
        """
        return replace(self, presence=self.presence.thin(step, burn=burn), positive=self.positive.thin(step, burn=burn))

    def dic(self) -> pd.DataFrame:
        """A table of the deviance information criterion, which is the sum of the two parts' tables.

        Examples:
            >>> list(fit.dic())
            ['mean_deviance', 'deviance_at_mean', 'pD', 'DIC']
        """
        return self.presence.dic() + self.positive.dic()

    def spatial_effects(self, new: Places | None = None, level: float = 0.95, *, progress: bool = True) -> xr.Dataset:
        """The posterior of each part's field on the scale of its link, along a dimension `part`.

        Args:
            new: the prediction locations. By default they are the data's sites.
            level: the probability between `lower` and `upper`.
            progress: show a progress bar.

        Examples:
            >>> dict(fit.spatial_effects().sizes)
            {'part': 2, 'site': 78}
        """
        places = self.sample.table if new is None else new
        return _by_part(
            {name: own.spatial_effects(places, level, progress=progress) for name, own in self._parts.items()}
        )

    def term(
        self,
        term: str | Sequence[str],
        new: Places | None = None,
        level: float = 0.95,
        *,
        coefficient: bool = False,
        progress: bool = True,
    ) -> xr.Dataset:
        """The contribution of a term to the linear predictor of each part that has it, along a dimension `part`.

        Args:
            term: a term as the formula has it, such as "s(depth)"; or a list of terms, for their sum.
            new: the prediction locations. By default they are the data's rows.
            level: the probability between `lower` and `upper`.
            coefficient: for a term such as spatial(x), give the whole coefficient of x, with the trend's own part.
            progress: show a progress bar.

        Examples:
            >>> dict(fit.term("sqrt(dist)", data[:3]).sizes)
            {'part': 2, 'site': 3}
        """
        places = self.sample.table if new is None else new
        first = term if isinstance(term, str) else term[0]
        having = [
            name
            for name, own in self._parts.items()
            if standard_labels(first, own.sample)[0] in term_labels(own.sample)
        ]
        options = {"coefficient": coefficient, "progress": progress}
        # If no part has the term, the first one names the choices in its error.
        return _by_part({name: self._parts[name].term(term, places, level, **options) for name in having or PARTS})

    def plot_terms(self, level: float = 0.95) -> "Figure":
        """Plot the terms of both parts with intervals of probability `level`, and return the Matplotlib figure.

        Examples:
            >>> [axes.get_title() for axes in fit.plot_terms().axes]
            ['presence: sqrt(dist)', 'positive: sqrt(dist)']
        """
        from jaxgeo.plot.terms import TermPanel, terms

        shown = [(name, TermPanel(**own)) for name, part in self._parts.items() for own in part._term_panels(level)]
        return terms([own._replace(title=f"{name}: {own.title}") for name, own in shown], self.sample.coords)

    @double_precision()
    def impute(self, level: float = 0.95, *, scale: str = "model") -> xr.Dataset:
        """The amounts in the data's own rows: as measured or, where one is censored, its posterior within its limits.

        `lower` and `upper` enclose the probability `level`. `scale` is "model" or "original", as in `predict`.

        Examples:
            >>> bool((fit.impute()["prediction"] == data["excess"]).all())
            True
        """
        return censored.imputed(self.sample, lambda: self._given_the_others(True), level, scale)

    def _of_parts(self, sites: np.ndarray, design: np.ndarray, target: str | None, shown: bool) -> list[Distributions]:
        """The distributions of the two linear predictors."""
        places = zip(self._parts.values(), self.sample.in_parts(sites, design), strict=True)
        return [part._at(*own, target, shown) for part, own in places]

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        """The distributions of the logarithm of the mean."""
        return log_of_product(*self._of_parts(sites, design, target, progress))

    def _new_values(self, log_odds: Distributions, log_mean: Distributions, offset: np.ndarray | None) -> NewValues:
        """The distributions of new amounts, from those of the log odds of presence and of the log positive mean."""
        chance = log_odds.mean_on([self.presence._counting.link("")])[0][:, 0]
        amounts = self.positive._new_values(log_mean.shifted(offset), np.ones(len(chance)))
        assert isinstance(amounts, NewValues)
        lost = np.isnan(chance) | (False if log_mean.lost is None else log_mean.lost.ravel())
        return replace(amounts, present=np.nan_to_num(chance, nan=0.5), lost=lost)

    def _asked_at(self, places: PredictionLocations, target: str | None, progress: bool) -> Distributions:
        if target != "measurement":
            return super()._asked_at(places, target, progress)
        log_odds, log_mean = self._of_parts(places.sites, places.design, target, progress)
        return self._new_values(log_odds, log_mean, places.offset)

    def _left_out(self, progress: bool) -> Distributions:
        return self._given_the_others(progress)

    def _given_the_others(self, progress: bool) -> NewValues:
        """The distribution of each row's amount, given the other rows.

        A zero takes no part in the fit of the positive amounts, so that fit predicts it as a new location.
        """
        sample = self.sample
        is_positive = self.sample.values[:, 0] > 0
        at_zeros = self._of_parts(sample.sites[~is_positive], sample.design[~is_positive], None, progress)[1]
        log_mean = _merged(self.positive._left_out(progress), at_zeros, is_positive)
        return self._new_values(self.presence._left_out(progress), log_mean, sample.offset)

    def _validated(self, held: Sample | None, rest: Sample | None, asked: PredictionOptions) -> Columns:
        if held is None:
            held = self.sample
            values = self._given_the_others(asked.progress)
        elif rest is None:
            log_odds, log_mean = self._of_parts(held.sites, held.design, None, asked.progress)
            values = self._new_values(log_odds, log_mean, held.offset)
        else:
            places = self.sample.in_parts(held.sites, held.design)
            others = self.sample.parts_of(rest)
            log_odds, log_mean = (
                part._apart(replace(held, sites=sites, design=design), own)
                for part, (sites, design), own in zip(self._parts.values(), places, others, strict=True)
            )
            values = self._new_values(log_odds, log_mean, held.offset)
        asked = replace(asked, target="measurement")
        columns = self._scored(values, replace(held, offset=None), asked)
        return censored.with_scores(columns, values, held.limits, self._scales(asked.scale, asked.target)[0])

    def _sets(self, draws: int, values: int) -> int:
        return min(part._sets(draws, values) for part in self._parts.values())

    def _data_at(self, sites: np.ndarray, design: np.ndarray, target: str | None) -> None:
        return None

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], drawing: SimulationOptions
    ) -> Iterator[Signals]:
        """Yield draws of the log mean amount. For a measurement, the log positive mean is stacked beside it."""
        places = zip(self._parts.values(), self.sample.in_parts(sites, design), strict=True)
        for presence, positive in zip(*(part._signals(*own, sizes, drawing) for part, own in places), strict=True):
            # The parts may have used the same random numbers draw for draw, so one part's draws are reversed.
            log_mean = log_expit(presence.values[::-1]) + positive.values
            is_measured = drawing.target == "measurement"
            values = np.concatenate([log_mean, positive.values], axis=-1) if is_measured else log_mean
            yield Signals(values, parameters=positive.parameters)

    def _measured(self, signals: Signals, places: PredictionLocations, drawing: SimulationOptions) -> Signals:
        if drawing.target != "measurement":
            return signals
        log_mean, positive = np.split(signals.values, 2, axis=-1)
        is_present = drawing.random.uniform(size=log_mean.shape) < np.exp(log_mean - positive)
        return Signals(is_present * self.positive._measured(signals._replace(values=positive), places, drawing).values)

    def _require_field(self) -> None:
        raise ValueError("A delta model has two fields. Simulate each from fit.presence or fit.positive.")

    def _own_covariance(self) -> tuple | None:
        return self.presence._own_covariance()

    @cached_property
    def idata(self) -> InferenceData:
        """The draws as ArviZ data, with names such as presence_beta. A row's log-likelihood is given all other rows."""
        chains, count = np.min([part.stats["lp"].shape for part in self._parts.values()], axis=0)
        is_positive = self.sample.values[:, 0] > 0
        scored = ~self.presence._lost
        scored[is_positive] &= ~self.positive._lost

        @double_precision()
        def pointwise() -> np.ndarray:
            first, second = (
                part._pointwise().reshape(chains, -1, len(part.sample))[:, :count] for part in self._parts.values()
            )
            total = first.copy()
            total[..., is_positive] += second
            return total[..., scored]

        def replicates() -> np.ndarray:
            drawn = self.simulate(self.sample.table[scored], chains * count, target="measurement", progress=False)
            return drawn.to_numpy().reshape(chains, count, -1)

        posteriors = []
        for name, part in self._parts.items():
            own = xr.Dataset(dict(part.idata.posterior.data_vars)).isel(draw=slice(count))
            further = [axis for axis in own.dims if axis not in ("chain", "draw")]
            posteriors.append(own.rename({key: f"{name}_{key}" for key in (*own, *further)}))
        sites = {"site": np.flatnonzero(scored)}
        return inference_data(
            posterior=xr.merge(posteriors).assign_attrs(self.presence._posterior_notes),
            sample_stats=by_draw({"lp": sum(part.stats["lp"][:, :count] for part in self._parts.values())}, {}, {}),  # type: ignore[dict-item]
            log_likelihood=by_site(pointwise, (chains, count), sites),
            posterior_predictive=by_site(replicates, (chains, count), sites),
            observed_data=xr.Dataset({"y": ("site", self.sample.values[scored, 0])}, sites),
        )

    def plot_trace(self) -> "Figure":
        """Plot the chains of each sampled parameter of both parts, and return the Matplotlib figure.

        Examples:
            >>> figure = fit.plot_trace()
        """
        from jaxgeo.plot import traces

        named = {name: scalars(part.draws, part.free, part.sample) for name, part in self._parts.items()}
        return traces({f"{name}: {key}": draws for name, own in named.items() for key, draws in own.items()})
