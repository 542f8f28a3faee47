"""Figures of variograms and pocket plots."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgeo.covariance import Covariance
from jaxgeo.plot.figures import literal, panels


def variogram_figure(variogram: Any, estimators: list[str], model: Covariance | None) -> Any:
    keys = [name for name in ("first", "second", "azimuth", "dip") if name in variogram.table]
    groups = list(variogram.table.groupby(keys, sort=False)) if keys else [((), variogram.table)]
    columns = min(len(groups), 2 if len(groups) == 4 else 3)
    figure, grid = panels(-(-len(groups) // columns), columns, 4.8, 3.4, sharey="first" not in keys)
    unit = " (km)" * bool(variogram.sample.coords.geographic)
    for axes in grid.flat[len(groups) :]:
        axes.remove()
    for axes, (_, table) in zip(grid.flat, groups, strict=False):
        for name, marker in zip(estimators, "os^v", strict=False):
            axes.plot(table["distance"], table[name], marker, markersize=4, label=name)
        if model is not None:
            distances = np.linspace(1e-9, 1, 200) * variogram.edges[-1]
            curve = model.variogram(distances[:, None] * variogram.lags(table[:1].assign(distance=1.0)))
            axes.plot(distances, np.asarray(curve), "k", label="model")
        row = table.iloc[0]
        names = dict.fromkeys([row["first"], row["second"]]) if "first" in keys else variogram.sample.responses
        angles = [f"{key} {row[key]:g}°" for key in keys if key in ("azimuth", "dip")]
        axes.set(
            title=literal(", ".join([" × ".join(names), *angles])), xlabel=f"distance{unit}", ylabel="semivariance"
        )
        axes.ticklabel_format(useOffset=False)
        axes.update_datalim([(0, 0)])
        axes.set_xlim(left=0)
        axes.autoscale_view()
    grid[0, 0].legend()
    return figure


def pocket_figure(table: pd.DataFrame, statistic: str, across: str) -> Any:
    figure, ((axes,),) = panels(1, 1, 9, 4.5)
    lines = dict(list(table.groupby("line")))
    width = 0.55 * np.diff(list(lines)).min()
    boxes = axes.boxplot(
        [part[statistic] for part in lines.values()], positions=list(lines), widths=width, manage_ticks=False
    )
    near = 0.045 * np.ptp(table[statistic])  # about a label's height
    for (line, part), fliers in zip(lines.items(), boxes["fliers"], strict=True):
        outliers = part[part[statistic].isin(fliers.get_ydata())].sort_values(statistic)
        height = -np.inf
        for value, other in zip(outliers[statistic], outliers["other"], strict=True):
            height = max(value - near / 3, height + 0.8 * near)  # labels of close outliers are stacked
            axes.text(line + 0.3 * width, height, f"{other:g}", fontsize=7)
            axes.update_datalim([(line, height + near)])
    axes.autoscale_view()
    if len(lines) <= 30:
        axes.set_xticks(list(lines))
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set(xlabel=literal(across), ylabel=statistic, title="Pocket plot; an outlier is labelled with the other line")
    return figure
