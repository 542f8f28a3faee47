"""The overlay of areas on cells: which cells lie in each area, and how much weight each has there.

A "footprint" is the patch of ground that a cell covers. A "zone" is the set of weighted cells that stands for an area.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from jaxgeo.core.geometry.polygons import Polygon, Region
from jaxgeo.core.messages import listing, warn
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial import globe
from jaxgeo.data.spatial.boundaries import Areas, converted, outlines
from jaxgeo.data.spatial.cell_areas import CellShares, Footprints, area_of
from jaxgeo.data.spatial.coordinates import georeference
from jaxgeo.files.opening import open_boundary
from jaxgeo.prediction.locations import layers_for

_DEFAULT_CELLS = 100_000  # about how many cells the default grid has


class Outlines(NamedTuple):
    """The user's areas, with a label, a list of polygons and a `Region` for each."""

    labels: pd.Index
    polygons: list[list[Polygon]]  # in the sites' own coordinates
    regions: list[Region]

    @classmethod
    def of(cls, areas: Areas, sample: Sample) -> "Outlines":
        if len(sample.coords) != 2:
            raise ValueError(
                "Areas need a fit with two coordinates. In kriging, predict(block=...) takes any number, and gives "
                "original units too."
            )
        found, labels = outlines(open_boundary(areas), sample.coords)
        sites = sample.points[:: 1 + len(sample) // 1000]
        polygons = [converted(own, sample.coords, sites) for own in found]
        if sample.coords.geographic:  # a map of the areas then shows them among the sites
            longitudes = globe.unwrapped(sites[:, 0])
            polygons = [globe.gathered(own, (longitudes.min() + longitudes.max()) / 2) for own in polygons]
        regions = [Region.of(own) for own in polygons]
        if flat := [label for label, region in zip(labels, regions, strict=True) if not len(region.starts)]:
            raise ValueError(f"Areas {listing(flat)} are single points. Use predict for points.")
        return cls(labels, polygons, regions)

    def grid(self, sample: Sample) -> xr.Dataset:
        """The default cells: a fine grid that just fills the areas' bounding box."""
        if sample.frame.clock is not None:
            raise ValueError(
                "A space–time fit needs the times at which to summarise the areas. Give over=jg.grid(data, step, "
                "times=...)."
            )
        if needed := layers_for(sample):
            raise ValueError(f"Each cell needs {listing(needed)}. Give over= a grid that holds them.")
        polygons = [polygon for own in self.polygons for polygon in own]
        geographic = sample.coords.geographic
        corners = np.vstack([polygon[0] for polygon in (globe.gathered(polygons) if geographic else polygons)])
        low, high = corners.min(axis=0), corners.max(axis=0)
        if geographic:
            low, high = np.maximum(low, [-np.inf, -90]), np.minimum(high, [low[0] + 360, 90])
        if not (low < high).all():
            raise ValueError("The areas are lines, and have no extent. Give polygons.")
        counts = np.clip(np.ceil((high - low) / np.sqrt(np.prod(high - low) / _DEFAULT_CELLS)), 2, _DEFAULT_CELLS // 2)
        axes = [start + (np.arange(n) + 0.5) / n * side for start, side, n in zip(low, high - low, counts, strict=True)]
        return georeference(xr.Dataset(coords=dict(zip(sample.coords[::-1], axes[::-1], strict=True))), sample.coords)


class Zone(NamedTuple):
    """The cells of one area, their weights, and the `extent` of the part of the area that they cover."""

    rows: np.ndarray
    weights: np.ndarray  # the part of each cell's size, or of the amount that it carries, that lies in the area
    extent: float


def _nearest_point(region: Region, cells: Footprints, tree: KDTree) -> np.ndarray:
    """The number of the scattered point that stands for an area that holds none, or an empty array if none is near."""
    centre = region.starts.mean(axis=0)
    if cells.geographic:
        centre[0] -= 360 * np.round((centre[0] - np.median(cells.centres[:, 0])) / 360)
    distance, nearest = tree.query(centre)
    near = len(cells.centres) > 1 and distance <= 0.75 * tree.query(cells.centres[nearest], 2)[0][1]
    return np.array([nearest] if near else [], int)


class Overlay:
    """The areas laid over the cells. A cell that an edge cuts is shared between the two sides.

    `touched` is a mask of the footprints that lie at least partly in some area.
    """

    def __init__(self, areas: Outlines, cells: Footprints, weighted: bool):
        self.areas = areas
        self.cells = cells
        self._shares = list(map(CellShares(cells).of, areas.regions))
        self._used = np.zeros(len(cells.sizes), bool)
        if cells.are_points and not weighted:
            tree = KDTree(cells.centres)
            for index, (rows, _) in enumerate(self._shares):
                if not len(rows):
                    rows = _nearest_point(areas.regions[index], cells, tree)
                    self._shares[index] = rows, np.ones(len(rows))
        self.touched = np.zeros(len(cells.sizes), bool)
        self.touched[np.concatenate([rows for rows, _ in self._shares])] = True

    def zones(self, places: np.ndarray, amounts: np.ndarray | None, times: int) -> list[Zone]:
        """The zone of each area, among rows that have the footprints `places`.

        Rows that share a footprint divide its size among them. Any `amounts` replace the sizes as weights, and are
        averaged over this many `times`.
        """
        self._used[places] = True
        repeats = np.bincount(places, minlength=len(self._used))
        order = np.argsort(places, kind="stable")
        starts = np.cumsum(repeats) - repeats
        zones = []
        for footprints, shares in self._shares:
            counts = repeats[footprints]
            # The rows of each footprint are a run in `order`. The runs of this area's footprints are joined.
            shifts = np.repeat(starts[footprints] - np.cumsum(counts) + counts, counts)
            rows = order[np.arange(counts.sum()) + shifts]
            shares = np.repeat(shares, counts)
            each = shares / np.repeat(counts, counts)
            sizes = each * self.cells.sizes[places[rows]]
            weights = each if self.cells.are_points else sizes
            if amounts is not None:
                weights = shares * amounts[rows] / times
            zones.append(Zone(rows, weights, float(sizes.sum())))
        return zones

    def report(self, empty: list[str], answered: bool) -> None:
        """Warn of areas that are `empty` or only partly covered by cells. Raise an error if none was `answered`."""
        advice = "Give a grid that covers them, and check that the areas have the sites' CRS and units."
        if not answered:
            raise ValueError(f"No area holds a cell that can be predicted. {advice}")
        if empty:
            warn(f"Areas {listing(empty)} hold no cell that can be predicted, and are NaN. {advice}")
        covered = np.array([(shares * self.cells.sizes[rows])[self._used[rows]].sum() for rows, shares in self._shares])
        whole = np.array([area_of(region, self.cells.geographic) for region in self.areas.regions])
        if len(partial := self.areas.labels[(covered > 0) & (covered < 0.75 * whole)]):
            warn(
                f"The cells cover less than three quarters of areas {listing(map(repr, partial.tolist()))}. The "
                "results are for the part that they cover."
            )
