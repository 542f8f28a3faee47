"""A fit of several responses, each with its own likelihood, whose fields are correlated by coregionalisation."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.messages import check_level
from jaxgeo.data.sample import Sample
from jaxgeo.data.stacking import by_response, with_response_coordinate
from jaxgeo.likelihoods import Likelihood
from jaxgeo.prediction.distribution_methods import PredictionOptions
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.predictive.distributions import Columns, Distributions, mixtures
from jaxgeo.prediction.predictive.multivariate import SideBySide
from jaxgeo.prediction.predictive.new_values import NewValues
from jaxgeo.prediction.simulation.signal_draws import Signals, SimulationOptions
from jaxgeo.prediction.validation.folds import deal_into_folds
from jaxgeo.prediction.validation.table import validation_table
from jaxgeo.regression.glm.predictor import variants_of
from jaxgeo.regression.glm.result import CountFit

_FOLDS = 10  # the number of folds used in place of leave-one-site-out, which has no closed form here


@dataclass(frozen=True, eq=False, repr=False)
class JointFit(CountFit):
    """The result of `jg.regression.fit` for several responses that are not all normal.

    Its methods are those of a `CountFit`, and their results have a dimension `response`. A family's parameters are
    named after their response, as in dispersion[cod].

    Examples:
        >>> data = jg.datasets.meuse()[::3].eval("rich = zinc > 400")
        >>> fit = jg.regression.fit(["rich ~ 1", "lead ~ 1"], data, family=["binomial", "gamma"], sampler="laplace")
        >>> fit.predict(data[:2])["response"].values.tolist()
        ['probability of rich', 'mean of lead']
    """

    kind = "joint"

    def _by_response(self, sites: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (c, m, d) points and the (c, m, p) design of the responses at some sites."""
        points = with_response_coordinate(sites, np.zeros((len(sites), len(self.sample.formulas))))
        return points, by_response(design, self.sample.membership)

    def _each_at(self, link_at: Callable[..., Distributions], sites: np.ndarray, design: np.ndarray) -> SideBySide:
        """Call `link_at(points, design)` for each response, and join the distributions of η that it gives."""
        points, designs = (x.swapaxes(0, 1) for x in self._by_response(sites, design))
        return SideBySide.of(list(map(link_at, points, designs)))

    def _probes(self, target: str) -> tuple[np.ndarray, np.ndarray]:
        points, design = self._by_response(*super()._probes(target))
        rows = np.arange(len(points))
        # The responses take the test locations four at a time, since every fourth is of a special kind.
        responses = rows // 4 % len(self.sample.formulas)
        return points[rows, responses], design[rows, responses]

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        return self._each_at(partial(super()._at, target=target, progress=progress), sites, design)

    def _apart(self, held: Sample, rest: Sample) -> Distributions:
        return self._each_at(self._from(rest), held.sites, held.design)

    @cached_property
    def _variants(self) -> list[list[Likelihood]]:
        """A few versions of each response's family, which stand for the posterior of its parameters."""
        return [
            variants_of(own.family, {name.removesuffix(f"[{response}]"): x for name, x in self.draws.items()})
            for own, response in zip(self._counting.parts, self.sample.responses, strict=True)
        ]

    def _new_values(self, link: Distributions, sizes: np.ndarray) -> SideBySide:  # type: ignore[override]
        assert isinstance(link, SideBySide)
        each = zip(link.parts, self._variants, self._counting.parts, sizes.T, strict=True)
        return SideBySide.of(
            [
                NewValues(own.ask, lost=own.lost, families=kinds, link=part.link(""), sizes=size)
                for own, kinds, part, size in each
            ]
        )

    def _sizes_at(self, places: PredictionLocations) -> np.ndarray:
        if places.amounts is not None:
            return places.amounts
        return np.tile([own.size for own in self._counting.parts], (len(places.sites), 1))

    def _scored(self, found: Distributions, held: Sample, asked: PredictionOptions) -> Columns:
        """Score the held-out rows. A missing value is given a valid stand-in, whose scores are dropped afterwards."""
        values = self._new_values(found.shifted(held.offset), held.sizes)
        asked = replace(asked, target="measurement")
        least = [
            0.0 if own.family._is_discrete else x
            for own, x in zip(self._counting.parts, np.nanmin(self.sample.values, axis=0), strict=True)
        ]
        observed = np.where(np.isnan(held.values), least, held.values)
        return self._answers(values, asked) | values.scores(observed, self._scales(asked.scale, asked.target))

    def _left_out(self, progress: bool) -> Distributions:
        """The distribution of η for each value, given all other values, including those in its own row."""
        found = super()._left_out(progress)
        present = ~np.isnan(self.sample.values)
        numbers = np.maximum(np.cumsum(present).reshape(present.shape) - 1, 0)
        weights, means, sds = (np.moveaxis(x, -1, 0) for x in found.components())
        parts = [mixtures(weights[:, own], means[:, own], sds[:, own] ** 2, self._lost) for own in numbers.T]
        return SideBySide.of(parts)

    def _by_value(self, asked: PredictionOptions) -> Columns:
        return self._validated(None, None, asked)

    def _mostly_alone(self, units: np.ndarray, alone: np.ndarray, asked: PredictionOptions, seed: int) -> pd.DataFrame:
        labels = deal_into_folds(units, _FOLDS, seed)
        scales = self._scales(asked.scale, "measurement")
        return validation_table(self.sample, self._in_folds(labels, asked), scales, fold=labels)

    @double_precision()
    def impute(self, level: float = 0.95, *, scale: str = "model") -> xr.Dataset:
        """The responses in the data's own rows, as measured or, where they are missing, as predicted.

        A missing count is predicted for its row's trials or exposure, or for one unit if those are missing too. `lower`
        and `upper` enclose the probability `level`. `scale` is "model" or "original", as in `predict`.

        Examples:
            >>> bool((fit.impute()["sd"] == 0).all())
            True
        """
        check_level(level)
        sample = self.sample
        scales = self._scales(scale, "measurement")
        table = sample.table.fillna({own.column: 1.0 for own in self._counting.parts if own.column})
        link = self._at(sample.sites, sample.design, None, False).shifted(sample.offset)
        found = self._new_values(link, self._counting.sizes(table)).original(level, scales)
        known = np.column_stack([own.back(x) for own, x in zip(scales, sample.values.T, strict=True)])
        columns = {name: np.where(np.isnan(known), x, known * (name != "sd")) for name, x in found.items()}
        return PredictionLocations.of(table, sample, responses=[own.name for own in scales]).dataset(
            columns, level=level
        )

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], drawing: SimulationOptions
    ) -> Iterator[Signals]:
        count = len(self.sample.formulas)
        points, designs = (x.reshape(len(sites) * count, -1) for x in self._by_response(sites, design))
        for signals in super()._signals(points, designs, sizes, drawing):
            nugget = None
            if signals.nugget is not None and signals.parameters and "Psi" in signals.parameters:
                noise = signals.parameters["Psi"]
                nugget = (noise if noise.ndim == 3 else noise[..., None] * np.eye(count))[:, None]
            yield signals._replace(values=signals.values.reshape(-1, len(sites), count), nugget=nugget)

    def _measured(self, signals: Signals, places: PredictionLocations, drawing: SimulationOptions) -> Signals:
        if drawing.target != "measurement":
            return signals.without_nugget()
        several = self._family._at({name: x[:, None] for name, x in (signals.parameters or {}).items()})
        each = zip(several.families, np.moveaxis(signals.values, -1, 0), self._sizes_at(places).T, strict=True)  # type: ignore[attr-defined]
        return Signals(np.stack([family.draw(drawing.random, eta, size) for family, eta, size in each], axis=-1))

    def _observed_data(self) -> tuple[xr.DataArray, np.ndarray]:
        """The observed values for ArviZ, in one sequence since each has its own log-likelihood, and their mask."""
        present = ~np.isnan(self.sample.values)
        scored = ~self._lost[self._rows]
        responses = np.array(self.sample.responses)[np.nonzero(present)[1]]
        labels = {
            "value": np.flatnonzero(scored),
            "response": ("value", responses[scored]),
            "site": ("value", self._rows[scored]),
        }
        return xr.DataArray(self.sample.values[present][scored], labels, "value"), scored

    def _replicates(self) -> np.ndarray:
        etas, parameters = self._linear(self.stats["lp"].size)
        present = ~np.isnan(self.sample.values)
        random = np.random.default_rng(0)
        sizes = self.sample.sizes[present]
        drawn = np.empty(etas.shape)
        for index, family in enumerate(self._family._at(parameters).families):  # type: ignore[attr-defined]
            own = np.nonzero(present)[1] == index
            drawn[:, own] = family.draw(random, etas[:, own], sizes[own])
        return drawn
