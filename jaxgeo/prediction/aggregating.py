"""Means, totals and shares over areas.

An estimate is the average of the cells' own exact expectations. Its spread is exact too where the statistic is
linear and the model dense, and otherwise comes from joint draws.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from jaxgeo.core.ordering import evenly
from jaxgeo.core.problems import check_choice, check_count, check_level, warn
from jaxgeo.core.progress import bar, each
from jaxgeo.data.boundaries import Areas, as_text
from jaxgeo.data.frames import georeference
from jaxgeo.data.places import Places
from jaxgeo.data.rasters import Raster
from jaxgeo.data.sample import Sample
from jaxgeo.data.scales import Scale
from jaxgeo.files.opening import open_boundary, opened
from jaxgeo.prediction.averaging import MOST_POINTS, Supports
from jaxgeo.prediction.distributions import ONE_SD, Columns, Distributions
from jaxgeo.prediction.target import Target
from jaxgeo.prediction.zones import Zones, each_time, zones

Part = tuple[np.ndarray, np.ndarray]  # an area's cells, and their weights, which sum to one
_SIMULATED, _FEWEST, _PER_SITE = 6000, 100, 12  # points: in all, unless an area needs so many, or so many for each site
_VALUES, _WEIGHTS = 3e7, 2e5  # about how many values are drawn, and for how many places weights are computed


class Field(Protocol):
    _over_areas: ClassVar[str | None]

    @property
    def sample(self) -> Sample: ...

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions: ...

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], random: np.random.Generator
    ) -> Iterator[np.ndarray]: ...

    def _averages(self, supports: Supports, progress: bool) -> Distributions | None: ...


@dataclass(frozen=True)
class Request:
    statistic: str
    scales: list[Scale]
    threshold: float | None
    level: float
    seed: int
    progress: bool
    weights: str | None = None

    def __post_init__(self) -> None:
        check_choice("statistic", self.statistic, ("mean", "total", "share_above"))
        check_level(self.level)
        check_count("seed", self.seed, least=0)
        if self.statistic != "share_above" and self.threshold is not None:
            raise ValueError("A threshold goes with statistic='share_above'. Give that, or leave it out.")
        if self.statistic == "share_above" and not (
            np.isscalar(self.threshold) and np.isreal(self.threshold) and np.isfinite(self.threshold)
        ):
            raise ValueError(f"statistic='share_above' needs a finite number as threshold, not {self.threshold!r}.")

    @property
    def is_linear(self) -> bool:
        return self.threshold is None and not any(scale.curves for scale in self.scales)

    def of_draws(self, signals: np.ndarray) -> np.ndarray:
        values = np.stack([scale.back(signals[..., index]) for index, scale in enumerate(self.scales)], axis=-1)
        return values if self.threshold is None else 1.0 * (values > self.threshold)

    def expected(self, found: Distributions) -> np.ndarray | None:
        """At each cell; None if the distributions need have no mean."""
        if self.threshold is not None:
            return 1 - found.cdf(np.array([float(self.threshold)]), self.scales)[..., 0]
        return found.mean_on(self.scales)


def _thinned(sites: np.ndarray, part: Part, most: int) -> Part:
    rows, weights = part
    kept, shares = evenly(sites[rows], weights, most)
    return rows[kept], shares


def _matrix(parts: list[Part]) -> tuple[np.ndarray, csr_array]:
    """The cells in use, and the matrix that averages them by area."""
    used, columns = np.unique(np.concatenate([rows for rows, _ in parts]), return_inverse=True)
    starts = np.cumsum([0, *(len(rows) for rows, _ in parts)])
    return used, csr_array((np.concatenate([weights for _, weights in parts]), columns, starts))


def _exact(field: Field, cells: Target, parts: list[Part], request: Request) -> Columns | None:
    columns = []
    for start in range(0, len(parts), 256):
        few = [_thinned(cells.sites, part, MOST_POINTS) for part in parts[start : start + 256]]
        if (found := field._averages(Supports.of(cells.sites, cells.design, few), request.progress)) is None:
            return None
        columns.append(found.original(request.level, request.scales))
    return {name: np.concatenate([own[name] for own in columns]) for name in columns[0]}


def _points_for(field: Field, sites: np.ndarray, areas: int) -> int:
    """Far more than the area has data, or the points' own scatter would outweigh what the data leave unknown."""
    known = field.sample.sites[:, :2]
    inside = ((known >= sites[:, :2].min(axis=0)) & (known <= sites[:, :2].max(axis=0))).all(axis=1).sum()
    if times := field.sample.times:  # about those of one time
        inside = inside * times[0] / (times[0] + times[1])
    return int(max(_SIMULATED // areas, _FEWEST, _PER_SITE * inside))


def _simulated(field: Field, cells: Target, parts: list[Part], request: Request) -> Columns:
    few = [_thinned(cells.sites, part, _points_for(field, cells.sites[part[0]], len(parts))) for part in parts]
    used, matrix = _matrix(few)
    draws, sets = int(np.clip(_VALUES / len(used), 400, 4000)), int(np.clip(_WEIGHTS / len(used), 10, 100))
    sizes = [-(-draws // sets)] * sets
    random = np.random.default_rng(request.seed)
    results = []
    with bar(request.progress, "simulating", sum(sizes)) as shown:
        for signals in field._signals(cells.sites[used], cells.design[used], sizes, random):
            if np.isnan(signals).any():
                raise ValueError("The covariance is too near singular to simulate. Use a rougher one, or a nugget.")
            results += [matrix @ values for values in request.of_draws(signals)]
            shown.update(len(signals))
    scores = 0.5 + np.array([-request.level, -ONE_SD, 0, ONE_SD, request.level]) / 2
    lower, below, median, above, upper = np.quantile(results, scores, axis=0, method="median_unbiased")
    with np.errstate(invalid="ignore"):
        moments = {"prediction": np.mean(results, axis=0), "sd": np.std(results, axis=0, ddof=1)}
    return moments | {"median": median, "lower": lower, "upper": upper, "arm": (above - below) / 2}


def _estimates(field: Field, cells: Target, parts: list[Part], request: Request) -> Columns:
    columns = _exact(field, cells, parts, request) if request.is_linear else None
    if columns is not None and max(len(rows) for rows, _ in parts) <= MOST_POINTS:
        return columns
    columns, (used, matrix) = columns or _simulated(field, cells, parts, request), _matrix(parts)
    arm = columns.pop("arm", columns["sd"])
    expected = request.expected(field._at(cells.sites[used], cells.design[used], field._over_areas, request.progress))
    if expected is None:
        return columns | {"prediction": columns["median"], "sd": arm}
    # The draws are of fewer cells, and of fewer values of the parameters, so they move to the exact mean.
    mean, places = matrix @ expected, ("median", "lower", "upper")
    shift = np.nan_to_num(mean - columns["prediction"], posinf=0, neginf=0)
    ends = np.array([np.sort(scale.back(np.array(scale.range))) for scale in request.scales]).T
    low, high = ends if request.threshold is None else (0, 1)
    return columns | {"prediction": mean} | {name: np.clip(columns[name] + shift, low, high) for name in places}


def _layout(found: Zones, sample: Sample) -> xr.DataArray:
    """Each area is labelled with its middle, its outline, and the number and size of its cells."""
    middles = np.array([np.vstack([polygon[0] for polygon in own]).mean(axis=0) for own in found.polygons])
    labels = {name: ("area", axis) for name, axis in zip(sample.coords, middles.T, strict=True)} | {
        "area": ("area", found.labels.to_flat_index().to_numpy()),
        "cells": ("area", [len(rows) for rows in found.rows]),
        "extent": ("area", [sizes.sum() for sizes in found.sizes]),
        "geometry": ("area", np.array([as_text(own) for own in found.polygons], object)),
    }
    return georeference(xr.DataArray([len(rows) > 0 for rows in found.rows], labels, ["area"]), sample.coords)


def _weighted(request: Request, sample: Sample, over: Places | None) -> Request:
    """A total of counts takes their trials or exposure from the cells."""
    if request.weights is not None and not isinstance(request.weights, str):
        raise ValueError("weights must be the name of a column or layer of over. Add the values to it.")
    if request.weights or request.statistic != "total" or sample.counting is None:
        return request
    if (column := sample.counting.column) is None:
        return request
    if over is not None:
        found = opened(over, sample.coords, [column])
        if column in (found.cells.variables if isinstance(found, Raster) else found.columns):
            return replace(request, weights=column)
    warn(
        f"The cells hold no {column!r}, so the total is the mean times the area. For an expected count, give each "
        f"cell its {sample.counting.word}, or name another layer with weights=."
    )
    return request


def aggregate(field: Field, areas: Areas, over: Places | None, request: Request, with_median: bool) -> xr.Dataset:
    request = _weighted(request, field.sample, over)
    if field.sample.frame.clock is None:
        return _at_one_time(field, areas, over, request, with_median)
    times, parts = each_time(over, field.sample)
    quiet, areas = replace(request, progress=False), open_boundary(areas)
    results = [_at_one_time(field, areas, part, quiet, with_median) for part in each(request.progress, "times", parts)]
    return xr.concat(results, times.dims[0], coords="different", compat="equals").assign_coords({times.dims[0]: times})


def _at_one_time(field: Field, areas: Areas, over: Places | None, request: Request, with_median: bool) -> xr.Dataset:
    found = zones(areas, over, replace(field.sample, carried=request.weights) if request.weights else field.sample)
    filled = [(rows, sizes) for rows, sizes in zip(found.rows, found.weights, strict=True) if len(rows)]
    parts = [
        (rows, sizes / sizes.sum() if sizes.any() else np.full(len(rows), 1 / len(rows))) for rows, sizes in filled
    ]
    columns = _estimates(field, found.cells, parts, request)
    factor = np.array([[sizes.sum()] for _, sizes in filled]) if request.statistic == "total" else 1
    columns = {name: x * factor for name, x in columns.items() if with_median or name != "median"}
    layout, names = _layout(found, field.sample), [scale.name for scale in request.scales]
    attrs = {"level": request.level, "statistic": request.statistic}
    attrs |= {} if request.threshold is None else {"threshold": request.threshold}
    attrs |= {} if request.weights is None else {"weights": request.weights}
    return Target(found.cells.sites[:0], found.cells.design[:0], layout, names).dataset(columns, **attrs)
