"""Laying out networks of stations in a study area, optimising them, and judging them by their kriging variance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.compilation.code_changes import notice_edits
from jaxgeo.core.compilation.parallel import double_precision, map_chunks
from jaxgeo.core.compilation.programs import Program, quickly_compiled
from jaxgeo.core.geometry.polygons import Region
from jaxgeo.core.hardware.machine import check_dense, one_blas_thread
from jaxgeo.core.hardware.padding import row_room, with_zeros
from jaxgeo.core.messages import check_choice, check_count
from jaxgeo.core.numerics.optimising import Limits
from jaxgeo.core.progress import counted, estimated_bar
from jaxgeo.covariance import Covariance
from jaxgeo.data.checks.distances import check_given_model, check_near
from jaxgeo.data.columns import coordinates
from jaxgeo.data.spatial import reference_systems
from jaxgeo.data.spatial.boundaries import Boundary, as_region, outline
from jaxgeo.data.spatial.coordinates import Coords, check_degrees, check_planar, georeference
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.opening import locate, open_boundary
from jaxgeo.inference.estimation.host_optimiser import minimise_stepwise
from jaxgeo.network.variance import monomials, padded_kriging_variance

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A network of stations with the map of its kriging standard error, as `design` and `place` return it.

    Attributes:
        stations: a table of the stations' coordinates, with a column `new` that marks the added ones.
        sd: the kriging standard error on a grid, NaN outside the boundary.

    Examples:
        >>> network = jg.network.design(jg.covariance.Exponential(1.0, 30.0), (0, 0, 100, 100), 9, cells=400)
    """

    stations: pd.DataFrame
    sd: xr.DataArray

    @property
    def mean_standard_error(self) -> float:
        """The mean of the kriging standard error over the area, which the R package geospt calls ASEPE."""
        return float(self.sd.mean())

    @property
    def mean_variance(self) -> float:
        """The mean of the kriging variance over the study area."""
        return float((self.sd**2).mean())

    def plot(self) -> "Figure":
        """Map the kriging standard error with the new stations marked, and return the Matplotlib figure.

        Examples:
            >>> figure = network.plot()
        """
        from jaxgeo.plot import maps

        coords = list(self.stations.columns[:2])
        figure = maps(xr.Dataset({"sd": self.sd.assign_attrs(response="kriging")}), self.stations, coords)
        x, y = self.stations.query("new")[coords].to_numpy().T
        figure.axes[0].scatter(x, y, marker="^", c="cyan", edgecolors="k", s=45)
        return figure

    def __repr__(self) -> str:
        return (
            f"Network of {len(self.stations)} stations, {self.stations['new'].sum()} of them new: "
            f"mean kriging standard error {self.mean_standard_error:.5g}"
        )


def _centres(region: Region, counts: Sequence[int] | np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """A grid of equal cells over the region's bounding box, with `counts` columns and rows.

    The results are its two axes, the centres of all its cells, and a mask of those inside the region.
    """
    axes = [a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(*region.bounds, counts, strict=True)]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return axes, points, region.contains(points)


def _counts(region: Region, inside: int) -> np.ndarray:
    """The numbers of columns and rows that give nearly square cells, of which about `inside` lie in the region."""
    share = _centres(region, (300, 307))[2].mean()
    sides = np.ptp(region.starts, axis=0)
    if share < 1e-3 or not sides.all():
        raise ValueError("The boundary encloses next to no area. Check its vertices.")
    return np.maximum(np.round(sides / np.sqrt(share * sides.prod() / inside)), 1).astype(int)


@cache
def _of_degree(degree: int) -> Callable:
    """`padded_kriging_variance` for one degree. The cache keeps one function, so that it is compiled once."""
    return partial(padded_kriging_variance, degree=degree)


def _padded(stations: np.ndarray, others: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The stations with rows of padding added, and a mask of the real rows.

    The mask also covers a number of `others`, which the caller will put before these stations.
    """
    count = len(stations) + others
    room = row_room(count)
    return with_zeros(stations, room - others), np.arange(room) < count


_matrix = quickly_compiled(Covariance.__call__)


def _study_area(boundary: Boundary, coords: Coords) -> tuple[Region, Coords]:
    """The boundary as a region, and the coordinates, which take the boundary's CRS if they have none."""
    check_planar(coords, "Network design")
    if len(coords) != 2:
        raise ValueError("Networks are designed in the plane. Give two coords.")
    area = outline(open_boundary(boundary), coords)
    if area.crs and not reference_systems.is_geographic(area.crs):
        coords = coords.adopting(area.crs)
    region = as_region(area, coords)
    check_degrees(coords, region.starts, projected=True, certain=bool(area.crs) and not area.presumed)
    return region, coords


class _Area:
    """A study area with its grid of cells and its existing stations, in coordinates relative to its centre."""

    def __init__(
        self,
        covariance: Covariance,
        boundary: Boundary,
        existing: Places | None,
        coords: Sequence[str],
        degree: int,
        cells: int,
    ):
        if not isinstance(covariance, Covariance):
            raise TypeError("covariance must be a model from jg.covariance, such as a kriging fit's `covariance`.")
        if covariance.has_time or covariance.responses:
            raise ValueError("A network is designed for one variable in space. Give the spatial model of one.")
        check_count("degree", degree, least=0, most=50)
        check_count("cells", cells, least=10, most=10**8)
        table, names = (None, Coords.of(coords)) if existing is None else locate(existing, coords)
        region, self.coords = _study_area(boundary, names)
        self.degree = degree
        self.origin = np.mean(region.bounds, axis=0)
        self.covariance = covariance.centred_on(self.origin)
        notice_edits(self.covariance, 2)
        self.region = Region(region.starts - self.origin, region.ends - self.origin)
        self.axes, points, self.inside = _centres(self.region, _counts(self.region, cells))
        self.cells = points[self.inside]
        self.existing = np.empty((0, 2)) if table is None else coordinates(table, self.coords) - self.origin
        if len(self.existing) > 1:
            check_near(region.starts, self.existing + self.origin, self.coords, gaps=1)
        extent = float(np.linalg.norm(np.ptp(region.starts, axis=0)))
        check_given_model(covariance, extent / 100, extent, self.coords)

    def judge(self, new: np.ndarray) -> Network:
        """The `Network` of the existing stations and some `new` ones, with its map of the standard error."""
        stations = np.vstack([self.existing, new])
        check_dense(len(stations), 5, "stations", "Judge a part of the area.")
        terms = np.asarray(monomials(stations / np.abs(self.cells).max(), self.degree))
        if len(stations) == 0 or np.linalg.matrix_rank(terms) < terms.shape[1]:
            raise ValueError(
                f"{len(stations)} stations so placed cannot determine a trend of degree {self.degree}. Add more."
            )
        variance = map_chunks(
            Partial(_of_degree(self.degree), self.covariance, *_padded(stations)), (self.cells,), 4096
        )
        if not np.isfinite(variance).all():
            raise ValueError("The stations are too close for so smooth a covariance, or repeated. Add a Nugget.")
        sd = np.full(len(self.inside), np.nan)
        sd[self.inside] = np.sqrt(variance)
        axes = [(name, axis + shift) for name, axis, shift in zip(self.coords, self.axes, self.origin, strict=True)]
        table = pd.DataFrame(stations + self.origin, columns=list(self.coords))
        return Network(
            table.assign(new=table.index >= len(self.existing)),
            georeference(xr.DataArray(sd.reshape(-1, len(self.axes[0])), axes[::-1], name="sd"), self.coords),
        )


@double_precision()
def design(
    covariance: Covariance,
    boundary: Boundary,
    stations: int | tuple[int, int] = 0,
    *,
    layout: str = "regular",
    existing: Places | None = None,
    coords: Sequence[str] = ("x", "y"),
    degree: int = 0,
    cells: int = 10_000,
    seed: int = 0,
) -> Network:
    """Lay out a regular or random network, or take an existing one, and map its kriging standard error.

    The result is a `Network`.

    Args:
        covariance: the covariance model of the variable to be mapped, such as a kriging fit's `covariance`.
        boundary: the study area, as a rectangle (xmin, ymin, xmax, ymax), vertices, a Shapely or GeoPandas polygon, or
            GeoJSON.
        stations: how many new stations to lay out. A regular layout has roughly that many, and also takes a pair
            (columns, rows).
        layout: "regular", at the centres of equal cells, or "random".
        existing: a table of stations that are there already.
        coords: the names of the two coordinates.
        degree: the degree of the polynomial trend; 0 is ordinary kriging.
        cells: roughly how many points of the area to average over.
        seed: the seed of the random layout.

    Examples:
        >>> model = jg.covariance.Exponential(1.0, 30.0)
        >>> network = jg.network.design(model, (0, 0, 100, 100), stations=(3, 3), cells=400)
        >>> round(network.mean_standard_error, 2)
        0.69
    """
    check_choice("layout", layout, ("regular", "random"))
    counts = np.ravel(stations).tolist()
    for count in counts:
        check_count("stations", count, least=0)
    total = math.prod(counts)
    check_dense(total, 2, "stations", "Ask for fewer.")
    area = _Area(covariance=covariance, boundary=boundary, existing=existing, coords=coords, degree=degree, cells=cells)
    new = np.empty((0, 2))
    random = np.random.default_rng(seed)
    if layout == "regular" and total:
        shape = counts if len(counts) == 2 else _counts(area.region, total).tolist()
        _, points, inside = _centres(area.region, shape)
        new = points[inside]
    while layout == "random" and len(new) < total:
        points = random.uniform(*area.region.bounds, (4 * total + 100, 2))
        new = np.vstack([new, points[area.region.contains(points)]])[:total]
    return area.judge(new)


def _greedy(area: _Area, count: int, random: np.random.Generator) -> np.ndarray:
    """Choose `count` of a sample of cells as stations, each in turn the one that most lowers their total variance."""
    cells = random.permutation(area.cells)[: max(1000, 3 * count)]
    points = np.vstack([area.existing, cells])
    matrix = np.array(_matrix(area.covariance, _padded(points)[0]))[: len(points), : len(points)]
    terms = np.asarray(monomials(points / np.abs(cells).max(), area.degree))
    matrix += 100 * matrix[0, 0] * terms @ terms.T  # An unknown trend acts much like one with a large variance.
    # Condition the cells on the existing stations, and then on each chosen cell in turn.
    known = len(area.existing)
    weights = np.linalg.lstsq(matrix[:known, :known], matrix[:known, known:])[0]
    matrix = matrix[known:, known:] - matrix[known:, :known] @ weights
    chosen = []
    floor = 1e-9 * matrix.diagonal().max()
    for _ in range(count):
        variances = np.maximum(matrix.diagonal(), floor)
        gains = (matrix**2).sum(axis=0) / variances
        best = gains.argmax()
        chosen.append(best)
        matrix -= np.outer(matrix[best], matrix[best] / variances[best])
    return cells[chosen]


@Program
@jax.value_and_grad
def _loss(
    flat: Array, unit: float, covariance: Covariance, region: Region, existing: tuple, cells: Array, degree: int
) -> Array:
    """The log of the mean kriging variance over the cells, plus a penalty for stations outside the region.

    `flat` holds the coordinates of the new stations, divided by `unit`. `existing` is a result of `_padded`.
    """
    free = flat.reshape(-1, 2) * unit
    inside = region.project(free)
    variance = padded_kriging_variance(covariance, jnp.concatenate([inside, existing[0]]), existing[1], cells, degree)
    # A station beyond the boundary counts as on it. The penalty pulls it back, so that it can come inside again.
    return jnp.log(variance.mean()) + (((free - inside) / unit) ** 2).mean()


@double_precision()
def place(
    covariance: Covariance,
    boundary: Boundary,
    stations: int,
    *,
    existing: Places | None = None,
    coords: Sequence[str] = ("x", "y"),
    degree: int = 0,
    cells: int = 10_000,
    seed: int = 0,
    progress: bool = True,
) -> Network:
    """Place new stations inside the boundary so as to minimise the mean kriging variance, and return the `Network`.

    The stations are first chosen one at a time from a random sample of cells, each where it helps most. They are then
    moved together by gradient descent, which finds a local optimum.

    Args:
        covariance: the covariance model of the variable to be mapped, such as a kriging fit's `covariance`.
        boundary: the study area, as a rectangle (xmin, ymin, xmax, ymax), vertices, a Shapely or GeoPandas polygon, or
            GeoJSON.
        stations: how many new stations to place.
        existing: a table of stations that are there already.
        coords: the names of the two coordinates.
        degree: the degree of the polynomial trend; 0 is ordinary kriging.
        cells: roughly how many points of the area to average over.
        seed: the seed of the sample of cells.
        progress: whether to show a progress bar.

    Examples:
        >>> model, corner = jg.covariance.Exponential(1.0, 30.0), {"x": [10.0], "y": [10.0]}
        >>> network = jg.network.place(model, (0, 0, 100, 100), stations=2, existing=corner, cells=400)
        >>> network.stations["new"].tolist()
        [False, True, True]
    """
    check_count("stations", stations)
    check_dense(stations, 2, "stations", "Ask for fewer.")
    area = _Area(
        covariance=covariance,
        boundary=boundary,
        existing=existing,
        coords=coords,
        degree=degree,
        cells=max(cells, 10 * stations),
    )
    start = _greedy(area, stations, np.random.default_rng(seed))
    area.judge(start)  # This raises an error before the search if the network cannot be kriged.
    unit = np.ptp(area.cells, axis=0).max() / np.sqrt(stations + len(area.existing))
    known = jax.device_put((unit, area.covariance, area.region, _padded(area.existing, stations), area.cells))
    with one_blas_thread(), estimated_bar(progress, "placing", 100) as shown:
        best = minimise_stepwise(
            counted(lambda x: _loss(x, *known, degree=degree), shown),
            start.ravel() / unit,
            Limits(tolerance=1e-8, longest=1.0),
        )
    return area.judge(np.asarray(area.region.project(best.position.reshape(-1, 2) * unit)))
