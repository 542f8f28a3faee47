"""A fitted regression of a normal response, of which some values are censored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxgeo.latent.site_effects import with_site_columns
from jaxgeo.prediction.distribution_methods import DistributionMethods
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.predictive.distributions import Distributions
from jaxgeo.prediction.predictive.new_values import MeasuredValues, NormalValues
from jaxgeo.prediction.simulation.signal_draws import Signals, SimulationOptions
from jaxgeo.regression.glm.result import CountFit


@dataclass(frozen=True, eq=False, repr=False)
class CensoredFit(CountFit):
    """The result of `jg.regression.fit` for a normal response with censored values.

    As in any normal regression, its methods predict a new measurement, or with `target="signal"` the value without the
    nugget.

    Examples:
        >>> data = jg.datasets.meuse()[::3]
        >>> data = data.assign(below=data["cadmium"] < 0.4, cadmium=data["cadmium"].clip(lower=0.4))
        >>> fit = jg.regression.fit("log(cadmium) ~ dist", data, censored="below", sampler="laplace")
        >>> list(fit.summary().index[2:])
        ['sigma2', 'tau2', 'phi']
    """

    kind = "censored"

    def _marked(self, sites: np.ndarray, target: str | None) -> np.ndarray:
        return with_site_columns(sites, nugget=target not in ("signal", "effects", "terms"))

    def _new_values(self, link: Distributions, sizes: np.ndarray) -> MeasuredValues:
        return NormalValues(link.ask, lost=link.lost)

    def _asked_at(self, places: PredictionLocations, target: str | None, progress: bool) -> Distributions:
        return DistributionMethods._asked_at(self, places, target, progress)

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], drawing: SimulationOptions
    ) -> Iterator[Signals]:
        for signals in super()._signals(sites, design, sizes, drawing._replace(target="signal")):
            assert signals.parameters is not None
            yield signals._replace(nugget=np.reshape(signals.parameters["tau2"], (-1, 1, 1, 1)))

    def _measured(self, signals: Signals, places: PredictionLocations, drawing: SimulationOptions) -> Signals:
        return DistributionMethods._measured(self, signals, places, drawing)
