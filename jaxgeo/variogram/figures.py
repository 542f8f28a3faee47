"""Figures of variograms and pocket plots."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxgeo.covariance import Covariance
from jaxgeo.plot.figures import escape_dollars, panels

if TYPE_CHECKING:
    from jaxgeo.variogram.result import Variogram


def _groups(table: pd.DataFrame) -> list[pd.DataFrame]:
    """Split the table into a part for each pair of responses and each direction."""
    keys = [name for name in ("first", "second", "azimuth", "dip") if name in table]
    return [part for _, part in table.groupby(keys, sort=False)] if keys else [table]


def _curve(variogram: "Variogram", model: Covariance, row: pd.Series, **lags: np.ndarray | float) -> np.ndarray:
    """The model's semivariances at some `lags`, for the responses and the direction of one row of the table.

    The mean variance of any known measurement errors is added, since the estimates include it.
    """
    sample = variogram.sample
    size = len(variogram.sample.responses)
    first, second = (sample.responses.index(row[name]) if name in row else 0 for name in ("first", "second"))
    matrices = np.asarray(model.variogram(variogram.lags(pd.DataFrame({**row, **lags})))).reshape(-1, size, size)
    errors = sample.by_response[first].errors
    return matrices[:, first, second] + (errors.mean() if errors is not None and first == second else 0)


def _label(axes: Axes, variogram: "Variogram", row: pd.Series, along: str) -> None:
    """Set a panel's title and labels, and extend its axes to the origin. `along` labels the horizontal axis."""
    names = dict.fromkeys([row["first"], row["second"]]) if "first" in row else variogram.sample.responses
    angles = [f"{key} {row[key]:g}°" for key in ("azimuth", "dip") if key in row]
    axes.set(title=escape_dollars(", ".join([" × ".join(names), *angles])), xlabel=along, ylabel="semivariance")
    axes.ticklabel_format(useOffset=False)
    axes.update_datalim([(0, 0)])
    axes.autoscale_view()
    axes.set_xlim(left=-0.02 * axes.get_xlim()[1] * ("time_lag" in row))


def space_time_figure(variogram: "Variogram", estimators: list[str], model: Covariance | None) -> Figure:
    """Draw the first estimator against distance, and beside that against the lag in time.

    Each panel has a series for each of up to seven lags of the other kind.
    """
    groups = _groups(variogram.table)
    sample = variogram.sample
    figure, grid = panels(len(groups), 2, 5.8, 3.8, sharey="row")
    labels = {
        "distance": "distance" + " (km)" * bool(sample.coords.geographic),
        "time_lag": "lag in time" + " (days)" * bool(sample.frame.clock and sample.frame.clock.is_dated),
    }
    for row, table in zip(grid, groups, strict=True):
        # Within each lag in time, the index counts the lags in space, starting with the pairs at a single site.
        classes = dict(zip(("time_lag", "distance"), np.divmod(table.index, len(variogram.edges)), strict=True))
        for axes, along, across in zip(row, labels, reversed(labels), strict=True):
            parts = [part for _, part in table.groupby(classes[across].to_numpy())]
            parts = [parts[index] for index in np.unique(np.linspace(0, len(parts) - 1, 7).round().astype(int))]
            for part, colour in zip(parts, colormaps["viridis"](np.linspace(0, 0.9, len(parts))), strict=True):
                lag = np.average(part[across], weights=part["pairs"])
                style = "o" if model else "o-"
                axes.plot(
                    part[along],
                    part[estimators[0]],
                    style,
                    color=colour,
                    markersize=4,
                    label=f"{float(f'{lag:.3g}'):g}",
                )
                if model is not None:
                    steps = np.linspace(1e-9, 1, 200) * table[along].max()
                    axes.plot(
                        steps, _curve(variogram, model, part.iloc[0], **{along: steps, across: lag}), color=colour
                    )
            _label(axes, variogram, table.iloc[0], labels[along])
            axes.legend(
                title=labels[across], loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", frameon=False
            )
    return figure


def variogram_figure(variogram: "Variogram", estimators: list[str], model: Covariance | None) -> Figure:
    """Draw the estimates and any model's curve, with a panel for each direction and pair of responses."""
    groups = _groups(variogram.table)
    columns = min(len(groups), 2 if len(groups) == 4 else 3)
    figure, grid = panels(-(-len(groups) // columns), columns, 4.8, 3.4, sharey="first" not in variogram.table)
    unit = " (km)" * bool(variogram.sample.coords.geographic)
    for axes in grid.flat[len(groups) :]:
        axes.remove()
    for axes, table in zip(grid.flat, groups, strict=False):
        for name, marker in zip(estimators, "os^v", strict=False):
            axes.plot(table["distance"], table[name], marker, markersize=4, label=name)
        row = table.iloc[0]
        if model is not None:
            distances = np.linspace(1e-9, 1, 200) * variogram.edges[-1]
            axes.plot(distances, _curve(variogram, model, row, distance=distances), "k", label="model")
        _label(axes, variogram, row, f"distance{unit}")
    grid[0, 0].legend()
    return figure


def pocket_figure(table: pd.DataFrame, statistic: str, across: str) -> Figure:
    """Draw a box plot of the `statistic` for each line of a lattice. `across` names the horizontal axis."""
    figure, ((axes,),) = panels(1, 1, 9, 4.5)
    lines = dict(list(table.groupby("line")))
    width = 0.55 * np.diff(list(lines)).min()
    boxes = axes.boxplot(
        [part[statistic] for part in lines.values()], positions=list(lines), widths=width, manage_ticks=False
    )
    near = 0.045 * np.ptp(table[statistic])  # roughly the height of a label
    for (line, part), fliers in zip(lines.items(), boxes["fliers"], strict=True):
        outliers = part[part[statistic].isin(fliers.get_ydata())].sort_values(statistic)
        height = -np.inf
        for value, other in zip(outliers[statistic], outliers["other"], strict=True):
            height = max(value - near / 3, height + 0.8 * near)  # The labels of close outliers are stacked.
            axes.text(line + 0.3 * width, height, f"{other:g}", fontsize=7)
            axes.update_datalim([(line, height + near)])
    axes.autoscale_view()
    if len(lines) <= 30:
        axes.set_xticks(list(lines))
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set(
        xlabel=escape_dollars(across), ylabel=statistic, title="Pocket plot; an outlier is labelled with the other line"
    )
    return figure
