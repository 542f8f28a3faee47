"""Diagnostic figures of a fitted transform."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxgeo.plot.figures import escape_dollars, panels


def history_figure(history: pd.Series, level: float) -> Figure:
    """Draw the greatest projection index by iteration, with a line at the target `level` unless that is 0."""
    figure, ((axes,),) = panels(1, 1, 6, 3.6)
    axes.semilogy(history.index, history, marker=".", label="greatest index")
    if level:
        axes.axhline(level, color="tab:red", linestyle=":", label="Gaussian samples")
    axes.set(xlabel="iterations", ylabel="projection index")
    axes.legend()
    return figure


def scatter_figure(stages: Sequence[np.ndarray], names: Sequence[Hashable]) -> Figure:
    """Draw two variables at three `stages`: as data, as normal scores and as factors.

    Each of the two rows of panels is coloured by the normal score of one variable.
    """
    figure, grid = panels(2, 3, 3.7, 3.2)
    for row, name, colours in zip(grid, names, stages[1].T, strict=True):
        for axes, points, title in zip(row, stages, ("data", "normal scores", "factors"), strict=True):
            dots = axes.scatter(*points.T, c=colours, s=9, cmap="Spectral_r", edgecolors="0.3", linewidths=0.15)
            axes.set(title=title, xlabel=escape_dollars(names[0]), ylabel=escape_dollars(names[1]))
        figure.colorbar(dots, ax=row, label=escape_dollars(f"normal score of {name}"), pad=0.02)
    return figure


def distortion_figure(distances: np.ndarray, distortion: float) -> Figure:
    """Draw the distances between pairs of rows in factors against those in normal scores."""
    figure, ((axes,),) = panels(1, 1, 5.2, 4.2)
    figure.colorbar(axes.hexbin(*distances, gridsize=45, mincnt=1), label="pairs of rows")
    axes.axline((0, 0), slope=1, color="tab:red", linestyle=":")
    axes.set(xlabel="distance in normal scores", ylabel="distance in factors", title=f"distortion {distortion:.2f}")
    return figure
