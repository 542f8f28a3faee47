"""The figure of `fit.plot_terms`, which shows what each term of the formula contributes."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.plot.colours import colours_for
from jaxgeo.plot.figures import escape_dollars, panels
from jaxgeo.plot.mapping import aspect_of, draw, plain_axes

_WIDTH = 4.2
_HEIGHT = 3.2
_MOST_COLUMNS = 4
_MOST_NAMED = 20  # the most levels that are named on an axis
_MOST_TICKS = 500  # the most rows that are marked under a curve


class TermPanel(NamedTuple):
    """One term to draw. `result` is its contribution at the rows of `along`, whose columns make the panel's axes."""

    kind: str  # "curve", "levels" or "map"
    title: str
    result: xr.Dataset
    along: pd.DataFrame
    rug: pd.Series | None = None  # the data's values of the covariate


def _curve(axes: Axes, panel: TermPanel) -> None:
    """Plot a term against its covariate, with its interval and a rug of the data's values."""
    x = np.asarray(panel.along.iloc[:, 0])
    axes.fill_between(x, panel.result["lower"].values, panel.result["upper"].values, alpha=0.25, linewidth=0)
    axes.plot(x, panel.result["prediction"].values)
    if panel.rug is not None:
        ticks = np.asarray(panel.rug)[:: 1 + len(panel.rug) // _MOST_TICKS]
        axes.plot(ticks, np.full(len(ticks), 0.02), "|", color="0.4", alpha=0.4, transform=axes.get_xaxis_transform())
    axes.set_xlabel(escape_dollars(panel.along.columns[0]))
    if x.dtype.kind in "MO":
        axes.tick_params(axis="x", labelrotation=30)


def _levels(axes: Axes, panel: TermPanel) -> None:
    """Plot the effect of each level with its interval. If there are many, they are sorted by effect and not named."""
    centre, lower, upper = (panel.result[name].values for name in ("prediction", "lower", "upper"))
    is_named = len(centre) <= _MOST_NAMED
    order = np.arange(len(centre)) if is_named else np.argsort(centre)
    axes.vlines(np.arange(len(order)), lower[order], upper[order], alpha=0.8 if is_named else 0.3)
    axes.plot(centre[order], "o", markersize=4 if is_named else 1.5)
    label = ":".join(panel.along.columns)
    axes.set_xlabel(escape_dollars(label if is_named else f"levels of {label}, in order of their effects"))
    if is_named:
        names = [escape_dollars(":".join(map(str, row))) for row in panel.along.itertuples(index=False)]
        axes.set_xticks(order, names, rotation=60 * (sum(map(len, names)) > 30))
        axes.margins(x=0.08)


def _map(figure: Figure, axes: Axes, panel: TermPanel, name: str, coords: Coords) -> None:
    """Map the variable `name`, "prediction" or "sd", of a term that varies in space."""
    points = panel.along.to_numpy(float).T[:2]
    values = panel.result[name].values
    colours = colours_for(name, values)
    draw(axes, points, values, colours)
    colours.bar(figure, axes)
    axes.set(
        xlabel=escape_dollars(coords[0]),
        ylabel=escape_dollars(coords[1]),
        aspect=aspect_of(points[1], bool(coords.geographic)),
    )
    plain_axes(axes, _WIDTH - 1.6, _HEIGHT - 0.8)


def terms(shown: Sequence[TermPanel], coords: Coords) -> Figure:
    """Draw a panel for each curve or set of levels, and then a pair, prediction and sd, for each map."""
    if not shown:
        raise ValueError("The formula has no term to draw. The map of the field is in fit.plot().")
    slots = [(own, "prediction") for own in shown if own.kind != "map"]
    maps = [(own, name) for own in shown if own.kind == "map" for name in ("prediction", "sd")]
    count = len(slots) + len(maps)
    columns = min(count, 3)
    if maps:
        columns = 2 if count <= 4 else _MOST_COLUMNS
    gap = len(slots) % 2 * bool(maps)  # an empty slot, if one is needed to keep each map beside its sd
    figure, grid = panels(-(-(count + gap) // columns), columns, _WIDTH, _HEIGHT)
    used = [*grid.flat[: len(slots)], *grid.flat[len(slots) + gap : count + gap]]
    for axes, (panel, name) in zip(used, slots + maps, strict=True):
        if panel.kind == "map":
            _map(figure, axes, panel, name, coords)
        else:
            (_curve if panel.kind == "curve" else _levels)(axes, panel)
        axes.set_title(
            escape_dollars(textwrap.fill(panel.title if name == "prediction" else "its sd", 40)), fontsize="medium"
        )
    for axes in set(grid.flat) - set(used):
        axes.remove()
    return figure
