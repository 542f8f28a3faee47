"""Leave-one-site-out validation of a fitted deformation."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.messages import check_choice, check_level
from jaxgeo.core.progress import each
from jaxgeo.deformation.density import Posterior, climb, parameters_at
from jaxgeo.deformation.new_points import anomalies
from jaxgeo.deformation.predicting import Predictions
from jaxgeo.prediction.crps import normal_crps

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def held_out_anomalies(posterior: Posterior, values: np.ndarray, progress: bool) -> np.ndarray:
    """Predict each site's anomalies from a MAP fit that leaves out its series.

    `values` are the (T, N) anomalies. The result is (2, T, N): the means, and then the variances.
    """
    result = np.empty((2, *values.shape))
    sites = np.arange(values.shape[1])
    patterns, which = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    for site in each(progress, "sites", sites):
        others = sites != site
        without_site = eqx.tree_at(lambda p: p.network.active, posterior, others)
        draw = parameters_at(climb(without_site, 300, 1e-3)[0])
        for index, present in enumerate(patterns):
            times = np.flatnonzero(which.ravel() == index)
            # The number of times is padded to a power of 4, because each new size needs a compilation.
            padded = np.resize(times, 4 ** int(np.ceil(np.log2(len(times)) / 2)))
            moments = anomalies(draw, draw["xi"][[site]], values[padded].T, present & others, others)
            result[:, times, site] = np.asarray(moments)[:, : len(times), 0]
    return result


class SiteValidation(Predictions):
    """The part of `DeformationFit` that predicts each site's series from the other sites."""

    @double_precision()
    def cross_validate(
        self, *, level: float = 0.95, anomaly: bool = False, scale: str = "model", progress: bool = True
    ) -> pd.DataFrame:
        """Predict each site's series from the other sites, with a MAP fit that leaves that series out.

        Args:
            level: the probability between `lower` and `upper`.
            anomaly: whether to take each site's own long-run mean as known. If not, it is kriged from the other sites.
            scale: "model" or "original". Both give the units of the series.
            progress: whether to show a progress bar.

        Returns:
            A row for each time and site that has a value, with the coordinates and the columns observed, prediction,
            sd, lower, upper, residual, zscore, crps and pit.

        Examples:
            >>> list(fit.cross_validate().index.names)
            ['time', 'site']
        """
        check_level(level)
        check_choice("scale", scale, ("model", "original"))  # both are the series' own
        series = self._table()
        sd = np.sqrt(self.units[1])
        mean, variance = held_out_anomalies(self._posterior, (series.to_numpy() - self._site_means) / sd, progress)
        centre, centre_variance = (self._site_means, 0) if anomaly else self._means.left_out()
        index = pd.MultiIndex.from_product([series.index, series.columns], names=["time", "site"])
        table = pd.DataFrame(
            np.tile(self.sample.table[list(self.sample.coords)], (len(series), 1)), index, list(self.sample.coords)
        )
        mean = (centre + sd * mean).ravel()
        spread = np.sqrt(centre_variance + sd**2 * variance).ravel()
        radius = ndtri((1 + level) / 2) * spread
        observed = series.to_numpy().ravel()
        table = table.assign(observed=observed, prediction=mean, sd=spread, lower=mean - radius, upper=mean + radius)
        table = table.assign(residual=observed - mean, zscore=(observed - mean) / spread)
        table = table.assign(crps=normal_crps(observed - mean, spread), pit=ndtr(table["zscore"]))
        return table.dropna(subset="observed")

    def plot_diagnostics(self, *, anomaly: bool = False) -> "Figure":
        """Plot checks of the held-out predictions that `cross_validate` makes, and return the Matplotlib figure.

        With `anomaly`, each site's own long-run mean is taken as known.

        Examples:
            >>> figure = fit.plot_diagnostics(anomaly=True)
        """
        from jaxgeo.plot.checking import diagnostics

        return diagnostics(self.cross_validate(anomaly=anomaly), self.sample.frame)
