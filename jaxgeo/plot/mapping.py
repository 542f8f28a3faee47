"""`maps`, which draws any result as rasters, dots, polygons or curves, and helpers that other figures share."""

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
from jaxgeo.plot.figures import escape_dollars, panels
from jaxgeo.plot.layers import Layer, Result, as_dataset, layers

_UNITS = {"degrees_east": "°E", "degrees_north": "°N", "metre": "m"}


def _paths(texts: np.ndarray) -> list[Path]:
    """The outline of each area as a Matplotlib path, from its geometry as text."""
    regions = [oriented(from_text(text)) for text in texts]
    return [Path.make_compound_path(*(Path(ring, closed=True) for ring in rings)) for rings in regions]


def draw(axes: Axes, points: np.ndarray, values: np.ndarray, colours: Colours, gridded: bool = True) -> None:
    """Draw the values at c points in d dimensions, given as a (d, c) array.

    They form a raster if `gridded` is true and they fill at least a tenth of a plane lattice. Otherwise they are dots.
    """
    values = np.nan_to_num(values, nan=np.nan, posinf=1e30, neginf=-1e30)
    style: dict = {"cmap": colours.cmap, "norm": colours.norm, "rasterized": len(values) > 2000}
    lattices = [lattice(axis) for axis in points]
    if gridded and len(points) == 2 and lattices[0] and lattices[1]:
        x, columns = lattices[0]
        y, rows = lattices[1]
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
    """The label of an axis: the coordinate's name, with its units if it has any."""
    declared = axis.attrs.get("units", "")
    units = _UNITS.get(declared, declared)
    return escape_dollars(f"{axis.name} ({units})" if units else axis.name)


def aspect_of(north: np.ndarray, degrees: bool) -> float:
    """The aspect ratio that keeps shapes true: 1 for planar coordinates, and 1 / cos(latitude), up to 5, in degrees."""
    return 1 / max(np.cos(np.deg2rad(float(np.mean(north)))), 0.2) if degrees else 1.0


def plain_axes(axes: Axes, width: float, height: float) -> None:
    """Write tick labels in full, with no offset, and only as many as fit in `width` and `height` inches."""
    axes.ticklabel_format(style="plain", useOffset=False)
    digits = max(len(f"{x:.7g}") for x in MaxNLocator(4).tick_values(*axes.get_xlim()))
    axes.xaxis.set_major_locator(MaxNLocator(int(np.clip(width / (0.11 * digits + 0.25), 1, 7)), min_n_ticks=1))
    axes.yaxis.set_major_locator(MaxNLocator(int(np.clip(height / 0.55, 2, 6))))


def _transects(result: xr.Dataset, shown: list[Layer], coordinate: str) -> Figure:
    """Plot a result with one coordinate as curves.

    The draws or quantiles of a response share a panel. If there is an interval, it is drawn in place of the sd.
    """
    groups: dict[tuple, list[Layer]] = {}
    for layer in shown:
        groups.setdefault(layer.group, []).append(layer)
    groups = {key: own for key, own in groups.items() if key[1] not in ("sd", "uncertainty") or "lower" not in result}
    figure, grid = panels(len(groups), 1, 8, 3.2)
    x = result[coordinate].values
    order = np.argsort(x)
    for axes, ((response, name), own) in zip(grid[:, 0], groups.items(), strict=True):
        for layer in own:
            style = "." if layer.name in ("observed", "residual") else "-"
            axes.plot(
                x[order],
                layer.values.values[order],
                style,
                label=escape_dollars(layer.title.removeprefix(f"{response}: ")),
            )
        if name == "prediction" and "lower" in result:
            part = result.sel(response=response) if "response" in result.dims else result
            axes.fill_between(
                x[order], part["lower"].values[order], part["upper"].values[order], alpha=0.25, label="interval"
            )
        axes.set(xlabel=label_of(result[coordinate]), ylabel=escape_dollars(response or name))
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.legend()
    return figure


def _arrangement(shown: list[Layer], shape: float) -> tuple[int, float, float]:
    """The number of columns of panels, and a map's width and height in inches. `shape` is its height over its width."""
    if shape < 0.4:
        return 1, 8.0, max(8.0 * shape, 0.9)
    per_response = len(shown) // len({layer.group[0] for layer in shown})
    columns = per_response
    if per_response > 3 and not shape > 2:
        columns = 2 if per_response == 4 else 3
    width = min(4.2 if columns < 3 else 3.2, 5.5 / shape)
    return min(columns, 6), max(width, 0.9), width * shape


def _marks(sites: Places, coords: str | Sequence[str], result: Raster) -> np.ndarray:
    """The coordinates of the distinct sites to mark, converted to the CRS and units of the result's axes."""
    table, names = locate(sites, coords)
    if not set(names) <= set(table.columns):
        names = result.axes
    points = coordinates(table, names, allow_missing=True)
    points = pd.DataFrame(points).drop_duplicates().to_numpy()
    return reference_systems.reproject(points, names.system, result.axes.system) / result.unit


class _Canvas(NamedTuple):
    """The geometry that all the panels of a figure share."""

    axes: list[xr.DataArray]  # the result's coordinates
    dims: tuple[Hashable, ...]  # the result's dimensions, in the order in which `points` flattens them
    points: np.ndarray  # the (d, c) coordinates of the locations
    paths: list[Path]  # the outlines, if the locations are areas
    marks: np.ndarray | None  # the coordinates of the sites to mark
    aspect: float
    shape: float  # the height of a map over its width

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
        shape = float(np.clip(true_shape, 0.1, 6))  # a very thin region is stretched, so that it can be seen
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
        """Whether the result is three-dimensional."""
        return len(self.axes) == 3

    def fill(self, axes: Axes, layer: Layer, colours: Colours) -> None:
        """Draw a layer's values in a panel."""
        values = layer.values.transpose(*self.dims).values.ravel().astype(float)
        if not self.paths:
            return draw(axes, self.points, values, colours)
        patches = map(PathPatch, self.paths)
        areas = PatchCollection(patches, cmap=colours.cmap, norm=colours.norm, edgecolor="0.3", linewidth=0.4)
        areas.set_array(values)
        axes.add_collection(areas)
        axes.autoscale_view()

    def frame(self, axes: Axes, title: str, width: float, height: float) -> None:
        """Add the title, the labels and ticks of the axes, and the marks of the sites to a panel."""
        axes.set_title(escape_dollars(textwrap.fill(title, int(9 * max(width, 2.4)))), fontsize="medium")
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
    """Map a result, such as a prediction beside its uncertainty, and return the figure.

    Locations on a lattice are drawn as a raster, and others as dots. One coordinate gives curves, and three give a
    cloud in perspective. Colour scales ignore a few extreme values, are logarithmic for skewed values, and centre on
    zero for signed ones. At most six draws and twelve panels are shown.

    Args:
        result: predictions, probabilities, quantiles, simulations, summaries over areas, or a validation table.
        sites: a table of sites to mark on each map.
        coords: the names of the coordinates.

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
