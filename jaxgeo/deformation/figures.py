"""The deformation's figures: the warped grid, correlation against distance, and maps drawn from the prior."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse, Patch
from scipy.spatial.distance import pdist

from jaxgeo.core.geometry import thin_plate
from jaxgeo.plot.figures import escape_dollars, panels


def _lines(axes: Axes, knots: np.ndarray, images: np.ndarray, **style: Any) -> None:
    """Draw a regular grid over the `knots`, as warped by the spline that takes them to their `images`."""
    unit = np.ptp(knots, axis=0).max()
    mesh = np.stack(np.meshgrid(*np.linspace(knots.min(axis=0), knots.max(axis=0), 61).T), axis=-1)
    warped = thin_plate.terms(mesh / unit, knots / unit) @ thin_plate.coefficients(knots / unit, images)
    for lines in (warped[:, ::6], warped[::6].swapaxes(0, 1)):
        axes.plot(lines[..., 0], lines[..., 1], **style)
    axes.set_aspect("equal")


def grid_figure(
    knots: np.ndarray,
    sites: np.ndarray,
    draws: np.ndarray,
    names: Sequence[str],
    fixed: Sequence[int],
    labels: Sequence[str],
) -> Figure:
    """Plot a grid in the G-plane beside its image in the D-plane, with the uncertainty of the map.

    `knots` are the sites in the model's internal units. `sites` and the (s, N, 2) `draws` of their images are in the
    user's units. `names` are those of the sites, and `labels` those of the axes.
    """
    figure, ((before, after),) = panels(1, 2, 5.2, 5.2)
    for images in draws[:: 1 + len(draws) // 15]:
        _lines(after, knots, images, color="tab:blue", alpha=0.1, linewidth=0.6)
    for axes, images, title in (
        (before, sites, "G-plane: where the sites are"),
        (after, draws.mean(axis=0), "D-plane: where distance alone sets correlation"),
    ):
        _lines(axes, knots, images, color="0.35", linewidth=0.6)
        axes.scatter(*images.T, s=12, c=["tab:red" if i in fixed else "k" for i in range(len(images))], zorder=3)
        for name, place in zip(names if len(names) <= 20 else (), images, strict=False):
            axes.annotate(escape_dollars(name), place, (3, 3), textcoords="offset points", fontsize="small")
        axes.set(title=title, xlabel=escape_dollars(labels[0]), ylabel=escape_dollars(labels[1]))
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.locator_params(nbins=4)
    for cloud in draws.swapaxes(0, 1) if len(draws) > 2 else ():
        values, vectors = np.linalg.eigh(np.cov(cloud.T))
        width, height = 2 * np.sqrt(5.99 * np.maximum(values, 0))  # 5.99 is the 95 % quantile of χ²₂
        angle = np.rad2deg(np.arctan2(vectors[1, 0], vectors[0, 0]))
        after.add_patch(
            Ellipse(cloud.mean(axis=0), width, height, angle=angle, color="tab:orange", alpha=0.25, linewidth=0)
        )
    key = [
        Line2D([], [], color="k", marker="o", markersize=4, linestyle="", label="site"),
        Line2D([], [], color="tab:red", marker="o", markersize=4, linestyle="", label="site held fixed"),
        Line2D([], [], color="0.35", linewidth=0.8, label="grid, and its mean image"),
        Line2D([], [], color="tab:blue", alpha=0.4, linewidth=0.8, label="draws of the image"),
        Patch(color="tab:orange", alpha=0.25, label="95 % region of a site"),
    ]
    figure.legend(
        handles=key[: 5 if len(draws) > 2 else 3], loc="outside lower center", ncols=5, frameon=False, fontsize="small"
    )
    return figure


def correlation_figure(
    sites: np.ndarray, images: np.ndarray, observed: np.ndarray, curve: Callable[[np.ndarray], np.ndarray]
) -> Figure:
    """Plot the `observed` correlation matrix against distance in both planes, with the model's `curve`."""
    figure, (row,) = panels(1, 2, 5, 3.8, sharey=True)
    values = observed[np.triu_indices(len(sites), 1)]
    for axes, points, name in zip(row, (sites, images), "GD", strict=True):
        axes.scatter(pdist(points), values, s=min(20, 4000 / len(values) + 1), alpha=0.6, label="pairs of sites")
        axes.set_xlabel(f"distance in the {name}-plane")
    distances = np.linspace(0, pdist(images).max(), 200)[1:]
    row[1].plot(distances, curve(distances), color="tab:red", label="model, at the mean variance")
    row[0].set_ylabel("sample correlation")
    row[1].legend()
    return figure


def prior_figure(knots: np.ndarray, samples: Sequence[xr.Dataset]) -> Figure:
    """Plot a row of three warped grids for each of the `samples`, which are results of `prior_draws`."""
    figure, grid = panels(len(samples), 3, 3, 2.8)
    for row, sample in zip(grid, samples, strict=True):
        for axes, images in zip(row, sample["position"].values, strict=False):
            _lines(axes, knots, images, color="0.35", linewidth=0.6)
            axes.scatter(*images.T, s=8, c="k")
            axes.set_axis_off()
        row[1].set_title(f"τ = {sample.attrs['tau']:g}: {float(sample['folds'].mean()):.0%} of the maps fold")
    return figure
