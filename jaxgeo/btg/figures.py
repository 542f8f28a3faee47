"""Figures of a BTG fit's predictive densities, and of the posterior of its parameters."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from jaxgeo.plot.figures import escape_dollars, panels


def density_figure(density: xr.DataArray, result: xr.Dataset, coords: Sequence[str]) -> Figure:
    """Draw a density curve for each location, with the median and the interval that `result` gives it."""
    figure, ((axes,),) = panels(1, 1, 6.8, 3.8)
    z = density[density.dims[-1]].to_numpy()
    for index, curve in enumerate(density.to_numpy()):
        site = result.isel(site=index)
        place = ", ".join(f"{float(site[name]):.7g}" for name in coords)
        colour = axes.plot(z, curve, label=f"({place})")[0].get_color()
        axes.fill_between(
            z, curve, where=(z >= float(site["lower"])) & (z <= float(site["upper"])), color=colour, alpha=0.15
        )
        axes.axvline(float(site["prediction"]), color=colour, linestyle=":")
    axes.set(
        xlabel=escape_dollars(density.attrs["response"]), ylabel="density", title="Median and 95 % interval", ylim=0
    )
    axes.legend()
    return figure


def posterior_figure(draws: Mapping[str, np.ndarray], estimate: pd.Series) -> Figure:
    """Draw a histogram of each parameter's draws, with a line at its MAP estimate."""
    figure, (row,) = panels(1, len(draws), 3.2, 2.8)
    for axes, (name, values) in zip(row, draws.items(), strict=True):
        axes.hist(values.ravel(), 30, density=True, alpha=0.7)
        axes.axvline(estimate[name], color="tab:red", linestyle=":", label="MAP")
        axes.set(xlabel=name, yticks=[])
        axes.locator_params(axis="x", nbins=4)
    row[0].legend()
    return figure
