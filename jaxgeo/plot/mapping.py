"""Maps of results."""

import textwrap
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from jaxgeo.core.geometry.polygons import oriented
from jaxgeo.data.columns import coordinates
from jaxgeo.data.spatial import reference_systems
from jaxgeo.data.spatial.boundaries import from_text
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.data.spatial.grids import lattice
from jaxgeo.data.spatial.locations import Places
from jaxgeo.data.spatial.rasters import Raster
from jaxgeo.files.opening import locate
from jaxgeo.plot.colours import Colours, colours_for
from jaxgeo.plot.figures import literal, panels
from jaxgeo.plot.layers import Layer, Result, as_dataset, layers

_UNITS = {"degrees_east": "°E", "degrees_north": "°N", "metre": "m"}


def _paths(texts: np.ndarray) -> list[Path]:
    regions = [oriented(from_text(text)) for text in texts]
    return [Path.make_compound_path(*(Path(ring, closed=True) for ring in rings)) for rings in regions]


def draw(axes: Axes, points: np.ndarray, values: np.ndarray, colours: Colours, gridded: bool = True) -> None:
    """(d, c) points: as a raster if they lie on a lattice, and otherwise as dots."""
    values = np.nan_to_num(values, nan=np.nan, posinf=1e30, neginf=-1e30)
    style: dict = {"cmap": colours.cmap, "norm": colours.norm, "rasterized": len(values) > 2000}
    lattices = [lattice(axis) for axis in points]
    if gridded and len(points) == 2 and lattices[0] and lattices[1]:
        (x, columns) = lattices[0]
        (y, rows) = lattices[1]
        if len(x) * len(y) <= 10 * len(values):
            raster = np.full((len(y), len(x)), np.nan)
            raster[rows, columns] = values
            axes.pcolormesh(x, y, raster, **style)
            return
    points = points[:, ~np.isnan(values)]
    values = values[~np.isnan(values)]
    size = float(np.clip(12_000 / max(len(values), 1), 1, 30))
    style |= {"c": values, "s": size, "edgecolors": "0.3", "linewidths": 0.3 * (size > 10)}
    axes.scatter(*points, **style)


def label_of(axis: xr.DataArray) -> str:
    units = _UNITS.get(own := axis.attrs.get("units", ""), own)
    return literal(f"{axis.name} ({units})" if units else axis.name)


def aspect_of(north: np.ndarray, degrees: bool) -> float:
    return 1 / max(np.cos(np.deg2rad(float(np.mean(north)))), 0.2) if degrees else 1.0


def plain_axes(axes: Axes, width: float, height: float) -> None:
    """Whole numbers with no offset, and as many as there is room for along sides of so many inches."""
    axes.ticklabel_format(style="plain", useOffset=False)
    digits = max(len(f"{x:.7g}") for x in MaxNLocator(4).tick_values(*axes.get_xlim()))
    axes.xaxis.set_major_locator(MaxNLocator(int(np.clip(width / (0.11 * digits + 0.25), 1, 7)), min_n_ticks=1))
    axes.yaxis.set_major_locator(MaxNLocator(int(np.clip(height / 0.55, 2, 6))))


def _transects(result: xr.Dataset, shown: list[Layer], coordinate: str) -> Figure:
    """Draws and quantiles of a response share a panel, and an interval stands for the sd."""
    groups: dict[tuple, list[Layer]] = {}
    for layer in shown:
        groups.setdefault(layer.group, []).append(layer)
    groups = {key: own for key, own in groups.items() if key[1] not in ("sd", "uncertainty") or "lower" not in result}
    figure, grid = panels(len(groups), 1, 8, 3.2)
    order = np.argsort(x := result[coordinate].values)
    for axes, ((response, name), own) in zip(grid[:, 0], groups.items(), strict=True):
        for layer in own:
            style = "." if layer.name in ("observed", "residual") else "-"
            axes.plot(
                x[order], layer.values.values[order], style, label=literal(layer.title.removeprefix(f"{response}: "))
            )
        if name == "prediction" and "lower" in result:
            part = result.sel(response=response) if "response" in result.dims else result
            axes.fill_between(
                x[order], part["lower"].values[order], part["upper"].values[order], alpha=0.25, label="interval"
            )
        axes.set(xlabel=label_of(result[coordinate]), ylabel=literal(response or name))
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.legend()
    return figure


def _arrangement(shown: list[Layer], shape: float) -> tuple[int, float, float]:
    """The number of columns, and the width and height of a map in inches, for a height of `shape` widths."""
    if shape < 0.4:
        return 1, 8.0, max(8.0 * shape, 0.9)
    each = len(shown) // len({layer.group[0] for layer in shown})
    columns = each if each <= 3 or shape > 2 else 2 if each == 4 else 3
    width = min(4.2 if columns < 3 else 3.2, 5.5 / shape)
    return min(columns, 6), max(width, 0.9), width * shape


def _marks(sites: Places, coords: str | Sequence[str], result: Raster) -> np.ndarray:
    """The sites along the result's own axes."""
    table, names = locate(sites, coords)
    if not set(names) <= set(table.columns):
        names = result.axes
    points = coordinates(table, names, allow_missing=True)
    points = pd.DataFrame(points).drop_duplicates().to_numpy()
    return reference_systems.reproject(points, names.system, result.axes.system) / result.unit


class _Canvas(NamedTuple):
    """What all the panels of a figure share."""

    axes: list[xr.DataArray]  # the result's own
    dims: tuple[Hashable, ...]  # in the order in which `points` run
    points: np.ndarray  # (d, c)
    paths: list[Path]  # if the places are areas
    marks: np.ndarray | None
    aspect: float
    shape: float  # the height over the width

    @classmethod
    def of(cls, result: xr.Dataset, raster: Raster, marks: np.ndarray | None) -> "_Canvas":
        axes = [raster.cells[name] for name in raster.axes]
        places = xr.broadcast(*(result[name] for name in raster.axes))
        points = np.array([x.values.ravel() for x in places], dtype=float)
        paths = _paths(result["geometry"].values) if "area" in result.dims and "geometry" in result.coords else []
        corners = np.vstack([path.vertices for path in paths]).T if paths else points[:2]
        degrees = axes[1].attrs.get("units") == "degrees_north"
        if degrees and marks is not None and np.isfinite(corners[0]).any():
            marks = np.column_stack(
                [reference_systems.wrapped(marks[:, 0], corners[0][np.isfinite(corners[0])]), marks[:, 1:]]
            )
        aspect = aspect_of(corners[1], degrees)
        across, up = np.ptp(corners, axis=1)
        true_shape = aspect * up / across if across and up else 1.0
        shape = float(np.clip(true_shape, 0.1, 6))  # what is all but a line is stretched, to leave something to see
        return cls(
            axes=axes,
            dims=places[0].dims,
            points=points,
            paths=paths,
            marks=marks,
            aspect=aspect * shape / true_shape,
            shape=shape,
        )

    @property
    def solid(self) -> bool:
        return len(self.axes) == 3

    def fill(self, axes: Axes, layer: Layer, colours: Colours) -> None:
        values = layer.values.transpose(*self.dims).values.ravel().astype(float)
        if not self.paths:
            return draw(axes, self.points, values, colours)
        patches = map(PathPatch, self.paths)
        areas = PatchCollection(patches, cmap=colours.cmap, norm=colours.norm, edgecolor="0.3", linewidth=0.4)
        areas.set_array(values)
        axes.add_collection(areas)
        axes.autoscale_view()

    def frame(self, axes: Axes, title: str, width: float, height: float) -> None:
        axes.set_title(literal(textwrap.fill(title, int(9 * max(width, 2.4)))), fontsize="medium")
        axes.set(**{f"{letter}label": label_of(axis) for letter, axis in zip("xyz", self.axes, strict=False)})
        if not self.solid:
            axes.set_aspect(self.aspect)
            if self.marks is not None:
                axes.scatter(
                    self.marks[:, 0],
                    self.marks[:, 1],
                    s=min(7, 2000 / len(self.marks)),
                    c="white",
                    edgecolors="k",
                    linewidths=0.3,
                )
        plain_axes(axes, width, height)


def maps(result: Result, sites: Places | None = None, coords: str | Sequence[str] = ("x", "y")) -> Figure:
    """Draw a prediction beside its uncertainty; or probabilities, quantiles, simulations, areas or a validation table.

    Places on a lattice are drawn as a raster and others as dots; one coordinate gives curves, and three a cloud in
    perspective. The rows of `sites` are marked. Colours ignore a few extreme values, are logarithmic for skewed
    ones, and centre on zero for signed ones. There are at most six draws, and twelve panels.

    Examples:
        >>> data = jg.datasets.meuse()
        >>> result = jg.kriging.fit("log(zinc) ~ sqrt(dist)", data).predict(jg.datasets.meuse_grid())
        >>> figure = jg.plot.maps(result, data)
        >>> [axes.get_title() for axes in figure.axes[:2]]
        ['log(zinc): prediction', 'log(zinc): sd']
    """
    whole = as_dataset(result, Coords.of(coords))
    own = Raster.of(whole, Coords.of(coords))
    marks = None if sites is None else _marks(sites, coords, own)
    shown = layers(whole, own.axes)
    if len(own.axes) == 1:
        return _transects(whole, shown, own.axes[0])
    canvas = _Canvas.of(whole, own, marks)
    columns, width, height = _arrangement(shown, 0.9 if canvas.solid else canvas.shape)
    options: dict = {"subplot_kw": {"projection": "3d"}} if canvas.solid else {"layout": "compressed"}
    figure, grid = panels(-(-len(shown) // columns), columns, max(width, 1.6) + 2.1, height + 1.0, **options)
    for axes in grid.flat[len(shown) :]:
        axes.remove()
    for axes, layer in zip(grid.flat, shown, strict=False):
        alike = [other.values.values.ravel() for other in shown if other.group == layer.group]
        colours = colours_for(layer.name, np.concatenate(alike).astype(float))
        canvas.fill(axes, layer, colours)
        colours.bar(figure, axes, 0.12 if canvas.solid else 0.03)
        canvas.frame(axes, layer.title, width, height)
    return figure
