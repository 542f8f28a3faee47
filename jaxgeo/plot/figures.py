"""Figures that a notebook shows once and a script can save or show."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure


def panels(
    rows: int, columns: int, width: float, height: float, layout: str = "constrained", **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure and its two-dimensional array of axes, each of the given size in inches."""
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


def literal(text: object) -> str:
    """A user's label, safe from Matplotlib's reading of $ as mathematics."""
    return str(text).replace("$", r"\$")
