"""`design`, which lays out a network of stations in a study area and judges it."""

import math
from collections.abc import Sequence

import numpy as np

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.hardware.machine import check_dense
from jaxgeo.core.messages import check_choice, check_count
from jaxgeo.covariance import Covariance
from jaxgeo.data.spatial.boundaries import Boundary
from jaxgeo.data.spatial.locations import Places
from jaxgeo.network.result import Network
from jaxgeo.network.study_area import StudyArea, cell_centres, cell_counts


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
    area = StudyArea(
        covariance=covariance, boundary=boundary, existing=existing, coords=coords, degree=degree, cells=cells
    )
    new = np.empty((0, 2))
    random = np.random.default_rng(seed)
    if layout == "regular" and total:
        shape = counts if len(counts) == 2 else cell_counts(area.region, total).tolist()
        _, points, inside = cell_centres(area.region, shape)
        new = points[inside]
    while layout == "random" and len(new) < total:
        points = random.uniform(*area.region.bounds, (4 * total + 100, 2))
        new = np.vstack([new, points[area.region.contains(points)]])[:total]
    return area.judge(new)
