"""A network of stations, with the kriging variance that it gives over a study area."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A network of stations with the map of its kriging standard error, as `design` and `place` return it.

    Attributes:
        stations: a table of the stations' coordinates, with a column `new` that marks the added ones.
        sd: the kriging standard error on a grid, NaN outside the boundary.

    Examples:
        >>> network = jg.network.design(jg.covariance.Exponential(1.0, 30.0), (0, 0, 100, 100), 9, cells=400)
    """

    stations: pd.DataFrame
    sd: xr.DataArray

    @property
    def mean_standard_error(self) -> float:
        """The mean of the kriging standard error over the area, which the R package geospt calls ASEPE."""
        return float(self.sd.mean())

    @property
    def mean_variance(self) -> float:
        """The mean of the kriging variance over the study area."""
        return float((self.sd**2).mean())

    def plot(self) -> "Figure":
        """Map the kriging standard error with the new stations marked, and return the Matplotlib figure.

        Examples:
            >>> figure = network.plot()
        """
        from jaxgeo.plot import maps

        coords = list(self.stations.columns[:2])
        figure = maps(xr.Dataset({"sd": self.sd.assign_attrs(response="kriging")}), self.stations, coords)
        x, y = self.stations.query("new")[coords].to_numpy().T
        figure.axes[0].scatter(x, y, marker="^", c="cyan", edgecolors="k", s=45)
        return figure

    def __repr__(self) -> str:
        return (
            f"Network of {len(self.stations)} stations, {self.stations['new'].sum()} of them new: "
            f"mean kriging standard error {self.mean_standard_error:.5g}"
        )
