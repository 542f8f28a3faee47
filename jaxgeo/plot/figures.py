"""The helpers with which every figure is made, and trace plots of Markov chains."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure


def panels(
    rows: int, columns: int, width: float, height: float, layout: str = "constrained", **options: Any
) -> tuple[Figure, np.ndarray]:
    """Make a figure and its two-dimensional array of axes, each `width` by `height` inches."""
    figure, axes = plt.subplots(
        rows,
        columns,
        figsize=(width * columns, height * rows),
        squeeze=False,
        layout=layout,
        **options,
    )
    if "inline" in plt.get_backend():
        plt.close(figure)  # the notebook would otherwise draw it both as the cell's value and after the cell
    return figure, axes


def escape_dollars(text: object) -> str:
    """Escape a user's label, so that Matplotlib does not read a $ in it as the start of mathematics."""
    return str(text).replace("$", r"\$")


def traces(draws: Mapping[str, np.ndarray]) -> Figure:
    """Plot the trace of each Markov chain beside its histogram, and return the figure.

    `draws` maps the name of each parameter to a (chain, draw) array. Each parameter has a row of the figure.

    Examples:
        >>> figure = jg.plot.traces({"mean": np.random.default_rng(0).normal(size=(4, 200))})
    """
    figure, grid = panels(len(draws), 2, 4.5, 1.4, sharey="row", sharex=False, width_ratios=(4, 1))
    for (path, histogram), (name, chains) in zip(grid, draws.items(), strict=True):
        bins = np.histogram_bin_edges(chains, 30)
        for chain in chains:
            path.plot(chain, linewidth=0.5, alpha=0.7)
            histogram.hist(chain, bins, orientation="horizontal", histtype="step")
        path.set_title(escape_dollars(name), loc="left", fontsize="medium")
        histogram.set_xticks([])
    grid[-1, 0].set_xlabel("draw")
    return figure
