"""Figures that compare a projection pursuit transform (PPMT), or simulated realisations, with the data."""

import itertools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxgeo import variogram
from jaxgeo.data.columns import Table, as_table, require
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.opening import locate
from jaxgeo.ppmt import PPMTFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN = 10  # the most realisations that are drawn
_POINTS = 4000  # the usual number of locations that are sampled from each


def _panels(count: int) -> tuple["Figure", list["Axes"]]:
    from jaxgeo.plot.figures import panels

    columns = min(count, 4)
    figure, grid = panels(-(-count // columns), columns, 3.3, 3)
    for axes in grid.ravel()[count:]:
        axes.set_axis_off()
    return figure, list(grid.ravel()[:count])


def _label(text: object) -> str:
    from jaxgeo.plot.figures import escape_dollars

    return escape_dollars(text)


def _tables(realisations: xr.Dataset, most: int = _POINTS) -> list[pd.DataFrame]:
    """A table for each of the first few realisations, with a random sample of at most `most` locations."""
    require(["draw"], realisations.dims, "The set of realisations")
    tables = [
        realisations.isel(draw=i).to_dataframe().reset_index().dropna()
        for i in range(min(realisations.sizes["draw"], _SHOWN))
    ]
    return [table.sample(min(len(table), most), random_state=0) for table in tables]


def _weighted(data: Table, names: Sequence[Hashable], weights: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """The values and the weights of the rows that have all these columns."""
    table = as_table(data)
    require(names, table.columns)
    kept = table[list(names)].notna().all(axis=1).to_numpy()
    shares = np.ones(len(table)) if weights is None else np.asarray(weights)
    return table[list(names)].to_numpy(dtype=float)[kept], shares[kept]


def plot_variograms(result: PPMTFit | xr.Dataset, data: Places, coords: str | Sequence[str] = ("x", "y")) -> "Figure":
    """Draw the sample variograms of a transform or of realisations, and return the Matplotlib figure.

    Args:
        result: a fit from `jg.ppmt.fit`, for the variograms of the normal scores beside those of the factors; or a
            result of `jg.simulate`, for those of up to ten realisations beside those of the data.
        data: a table with the coordinates and the variables.
        coords: the names of the coordinate columns.

    Examples:
        >>> data = jg.datasets.meuse()
        >>> figure = jg.workflow.plot_variograms(jg.ppmt.fit(data, ["zinc", "lead"], iterations=5), data)
    """
    table, names = locate(data, coords)
    if isinstance(result, PPMTFit):
        dots = result.normal_scores(table).assign(**table[list(names)])
        lines = [result.transform(table).assign(**table[list(names)])]
        labels = ("normal scores", "factors")
        variables = result.factors
    else:
        dots = table
        lines = _tables(result)
        labels = ("data", "realisations")
        variables = list(result)
    figure, row = _panels(len(variables))
    for axes, name in zip(row, variables, strict=True):
        edges: int | np.ndarray = 15
        for source in (dots, *lines):
            values = source[list(names)].assign(value=source[name]).dropna()
            estimate = variogram.estimate("value ~ 1", values, names, lags=edges, estimators="classic")
            style: dict = (
                {"marker": "o", "linestyle": "", "color": "k", "zorder": 3}
                if source is dots
                else {"color": "tab:blue", "alpha": 0.6}
            )
            axes.plot(estimate.table["distance"], estimate.table["classic"], **style)
            edges = estimate.edges
        axes.set(title=_label(name), xlabel="distance", ylabel="semivariance", ylim=0)
    row[0].legend(labels)
    return figure


def plot_quantiles(realisations: xr.Dataset, data: Table, weights: ArrayLike | None = None) -> "Figure":
    """Draw the quantiles of up to ten realisations against those of the data, and return the Matplotlib figure.

    Args:
        realisations: a result of `jg.simulate`. Each variable gets a panel.
        data: a table with the same variables.
        weights: a declustering weight for each row of the data. By default the rows count equally.

    Examples:
        >>> data = jg.datasets.meuse()
        >>> maps = jg.simulate(data, ["zinc", "lead"], jg.grid(data, 400), draws=3, iterations=5)
        >>> figure = jg.workflow.plot_quantiles(maps, data, weights=jg.ppmt.decluster(data))
    """
    figure, row = _panels(len(realisations))
    levels = np.linspace(0.01, 0.99, 99)
    tables = _tables(realisations, 10**6)
    for axes, name in zip(row, realisations, strict=True):
        values, shares = _weighted(data, [name], weights)
        observed = np.quantile(values[:, 0], levels, weights=shares, method="inverted_cdf")
        for table in tables:
            axes.plot(observed, table[name].quantile(levels), color="tab:blue", alpha=0.5)
        axes.plot(observed[[0, -1]], observed[[0, -1]], "k:")
        axes.set(title=_label(name), xlabel="data", ylabel="realisations")
    return figure


def plot_densities(
    realisations: xr.Dataset, data: Table, weights: ArrayLike | None = None, columns: Sequence[str] | None = None
) -> "Figure":
    """Draw the joint density of each pair of variables, and return the Matplotlib figure.

    The kernel density of up to ten realisations is shown in colours, and that of the data as lines at the same levels.

    Args:
        realisations: a result of `jg.simulate`.
        data: a table with the same variables.
        weights: a declustering weight for each row of the data. By default the rows count equally.
        columns: the variables to pair, of which there must be at least two. By default all are used.

    Examples:
        >>> data = jg.datasets.meuse()
        >>> maps = jg.simulate(data, ["zinc", "lead"], jg.grid(data, 400), draws=3, iterations=5)
        >>> figure = jg.workflow.plot_densities(maps, data)
    """
    from scipy.stats import gaussian_kde

    pairs = list(itertools.combinations(columns or map(str, realisations), 2))
    if not pairs:
        raise ValueError("Bivariate densities need two variables or more.")
    figure, row = _panels(len(pairs))
    pooled = pd.concat(_tables(realisations, _POINTS // _SHOWN))
    for axes, pair in zip(row, pairs, strict=True):
        values, shares = _weighted(data, pair, weights)
        mesh = np.stack(np.meshgrid(*np.linspace(values.min(axis=0), np.quantile(values, 0.98, axis=0), 50).T))
        observed = gaussian_kde(values.T, weights=shares)
        simulated = gaussian_kde(pooled[list(pair)].to_numpy().T, observed.factor)
        first, second = (density(mesh.reshape(2, -1)).reshape(mesh.shape[1:]) for density in (observed, simulated))
        levels = first.max() * np.array([0.05, 0.15, 0.3, 0.5, 0.75])
        axes.contourf(*mesh, second, [*levels, 2 * first.max()], cmap="Blues", vmin=-levels[2], vmax=first.max())
        axes.contour(*mesh, first, levels, colors="k", linewidths=0.7)
        axes.set(xlabel=_label(pair[0]), ylabel=_label(pair[1]))
    figure.suptitle("realisations (colours) and data (lines)")
    return figure
