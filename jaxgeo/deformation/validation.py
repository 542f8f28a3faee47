"""Leave-one-site-out validation of a fitted deformation."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.messages import check_choice, check_level
from jaxgeo.core.progress import each
from jaxgeo.deformation.new_points import anomalies
from jaxgeo.deformation.predicting import Predictions
from jaxgeo.deformation.sampling import Posterior, climb, parameters_at
from jaxgeo.prediction.scoring import normal_crps

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def held_out_anomalies(posterior: Posterior, values: np.ndarray, progress: bool) -> np.ndarray:
    """The (T, N) means and variances of T × N anomalies, each site's from a MAP fit that never saw its series."""
    result = np.empty((2, *values.shape))
    sites = np.arange(values.shape[1])
    patterns, which = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    for site in each(progress, "sites", sites):
        others = sites != site
        draw = parameters_at(climb(eqx.tree_at(lambda p: p.network.active, posterior, others), 300, 1e-3)[0])
        for index, present in enumerate(patterns):
            times = np.flatnonzero(which.ravel() == index)
            padded = np.resize(times, 4 ** int(np.ceil(np.log2(len(times)) / 2)))  # few sizes, few compilations
            moments = anomalies(draw, draw["xi"][[site]], values[padded].T, present & others, others)
            result[:, times, site] = np.asarray(moments)[:, : len(times), 0]
    return result


class SiteValidation(Predictions):
    """The part of `DeformationFit` that predicts each site's series from the other sites."""

    @double_precision()
    def cross_validate(
        self, *, level: float = 0.95, anomaly: bool = False, scale: str = "model", progress: bool = True
    ) -> pd.DataFrame:
        """Predict each site's series from a MAP fit without it: a row for each time and site.

        With `anomaly`, each site's own long-run mean is taken as known.

        Examples:
            >>> list(fit.cross_validate().index.names)
            ['time', 'site']
        """
        check_level(level)
        check_choice("scale", scale, ("model", "original"))  # both are the series' own
        series = self._table()
        sd = np.sqrt(self.units[1])
        mean, variance = held_out_anomalies(self._posterior, (series.to_numpy() - self._site_means) / sd, progress)
        centre, doubt = (self._site_means, 0) if anomaly else self._means.left_out()
        index = pd.MultiIndex.from_product([series.index, series.columns], names=["time", "site"])
        table = pd.DataFrame(
            np.tile(self.sample.table[list(self.sample.coords)], (len(series), 1)), index, list(self.sample.coords)
        )
        mean = (centre + sd * mean).ravel()
        spread = np.sqrt(doubt + sd**2 * variance).ravel()
        radius = ndtri((1 + level) / 2) * spread
        observed = series.to_numpy().ravel()
        table = table.assign(observed=observed, prediction=mean, sd=spread, lower=mean - radius, upper=mean + radius)
        table = table.assign(residual=observed - mean, zscore=(observed - mean) / spread)
        table = table.assign(crps=normal_crps(observed - mean, spread), pit=ndtr(table["zscore"]))
        return table.dropna(subset="observed")

    def plot_diagnostics(self, *, anomaly: bool = False) -> "Figure":
        """Check the model on each site's series as `cross_validate` predicts it, and return the Matplotlib figure.

        Examples:
            >>> figure = fit.plot_diagnostics(anomaly=True)
        """
        from jaxgeo.plot.checking import diagnostics

        return diagnostics(self.cross_validate(anomaly=anomaly), self.sample.frame)
