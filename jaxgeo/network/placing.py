"""`place`, which puts new stations where they most reduce the mean kriging variance."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.compilation.programs import Program, quickly_compiled
from jaxgeo.core.geometry.polygons import Region
from jaxgeo.core.hardware.machine import check_dense, one_blas_thread
from jaxgeo.core.messages import check_count
from jaxgeo.core.numerics.optimising import Limits
from jaxgeo.core.progress import counted, estimated_bar
from jaxgeo.covariance import Covariance
from jaxgeo.data.spatial.boundaries import Boundary
from jaxgeo.data.spatial.locations import Places
from jaxgeo.inference.estimation.host_optimiser import minimise_stepwise
from jaxgeo.network.result import Network
from jaxgeo.network.study_area import StudyArea, padded_stations
from jaxgeo.network.variance import monomials, padded_kriging_variance

if TYPE_CHECKING:
    pass


_matrix = quickly_compiled(Covariance.__call__)


def _greedy(area: StudyArea, count: int, random: np.random.Generator) -> np.ndarray:
    """Choose `count` of a sample of cells as stations, each in turn the one that most lowers their total variance."""
    cells = random.permutation(area.cells)[: max(1000, 3 * count)]
    points = np.vstack([area.existing, cells])
    matrix = np.array(_matrix(area.covariance, padded_stations(points)[0]))[: len(points), : len(points)]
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

    `flat` holds the coordinates of the new stations, divided by `unit`. `existing` is a result of `padded_stations`.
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
    area = StudyArea(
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
    known = jax.device_put((unit, area.covariance, area.region, padded_stations(area.existing, stations), area.cells))
    with one_blas_thread(), estimated_bar(progress, "placing", 100) as shown:
        best = minimise_stepwise(
            counted(lambda x: _loss(x, *known, degree=degree), shown),
            start.ravel() / unit,
            Limits(tolerance=1e-8, longest=1.0),
        )
    return area.judge(np.asarray(area.region.project(best.position.reshape(-1, 2) * unit)))
