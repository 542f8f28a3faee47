"""A study area as a set of points at which the kriging variance of a network is judged."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from jax.tree_util import Partial

from jaxgeo.core.compilation.code_changes import notice_edits
from jaxgeo.core.compilation.parallel import map_chunks
from jaxgeo.core.geometry.polygons import Region
from jaxgeo.core.hardware.machine import check_dense
from jaxgeo.core.hardware.padding import row_room, with_zeros
from jaxgeo.core.messages import check_count
from jaxgeo.covariance import Covariance
from jaxgeo.data.checks.distances import check_given_model, check_near
from jaxgeo.data.columns import coordinates
from jaxgeo.data.spatial import reference_systems
from jaxgeo.data.spatial.boundaries import Boundary, as_region, outline
from jaxgeo.data.spatial.coordinates import Coords, check_degrees, check_planar, georeference
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.opening import locate, open_boundary
from jaxgeo.network.result import Network
from jaxgeo.network.variance import monomials, padded_kriging_variance

if TYPE_CHECKING:
    pass


def cell_centres(region: Region, counts: Sequence[int] | np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """A grid of equal cells over the region's bounding box, with `counts` columns and rows.

    The results are its two axes, the centres of all its cells, and a mask of those inside the region.
    """
    axes = [a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(*region.bounds, counts, strict=True)]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return axes, points, region.contains(points)


def cell_counts(region: Region, inside: int) -> np.ndarray:
    """The numbers of columns and rows that give nearly square cells, of which about `inside` lie in the region."""
    share = cell_centres(region, (300, 307))[2].mean()
    sides = np.ptp(region.starts, axis=0)
    if share < 1e-3 or not sides.all():
        raise ValueError("The boundary encloses next to no area. Check its vertices.")
    return np.maximum(np.round(sides / np.sqrt(share * sides.prod() / inside)), 1).astype(int)


@cache
def _of_degree(degree: int) -> Callable:
    """`padded_kriging_variance` for one degree. The cache keeps one function, so that it is compiled once."""
    return partial(padded_kriging_variance, degree=degree)


def padded_stations(stations: np.ndarray, others: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The stations with rows of padding added, and a mask of the real rows.

    The mask also covers a number of `others`, which the caller will put before these stations.
    """
    count = len(stations) + others
    room = row_room(count)
    return with_zeros(stations, room - others), np.arange(room) < count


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


class StudyArea:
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
        self.axes, points, self.inside = cell_centres(self.region, cell_counts(self.region, cells))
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
            Partial(_of_degree(self.degree), self.covariance, *padded_stations(stations)), (self.cells,), 4096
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
