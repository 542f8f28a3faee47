"""The work of `aggregate`: means, totals and shares over areas, from polygons and cells to a labelled result.

`grouping` splits the cells by time or by a column, `zones` finds the cells of each area, and `area_means` finds the
distribution of their weighted mean. In the shapes of arrays, a is the number of areas.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.messages import check_choice, check_count, check_level, listing, warn
from jaxgeo.core.progress import each
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.boundaries import Areas, as_text
from jaxgeo.data.spatial.coordinates import georeference
from jaxgeo.data.spatial.locations import Places
from jaxgeo.data.spatial.rasters import Raster
from jaxgeo.data.times import in_words
from jaxgeo.files.opening import opened
from jaxgeo.prediction.areas.area_means import AreaEstimator, Mappable, Quantity
from jaxgeo.prediction.areas.grouping import CellGroup, Grouping
from jaxgeo.prediction.areas.zones import Outlines, Overlay, Zone
from jaxgeo.prediction.locations import NothingInside, PredictionLocations, open_locations
from jaxgeo.prediction.predictive.distributions import Columns, report_unstable

_COLUMNS = ("prediction", "median", "sd", "lower", "upper")


@dataclass(frozen=True)
class AggregateOptions:
    """The options of `aggregate`, which are checked here. `DistributionMethods.aggregate` says what each means."""

    statistic: str
    scales: list[Scale]
    threshold: float | None
    level: float
    seed: int
    progress: bool
    weights: str | None = None
    target: str | None = None
    exceed: Sequence[float] = ()
    by: str | None = None
    with_median: bool = False

    def __post_init__(self) -> None:
        check_choice("statistic", self.statistic, ("mean", "total", "share_above"))
        check_level(self.level)
        check_count("seed", self.seed, least=0)
        if self.statistic != "share_above" and self.threshold is not None:
            raise ValueError(
                "A threshold goes with statistic='share_above'. For the chance that a mean or a total passes a value, "
                "give exceed=."
            )
        if self.statistic == "share_above" and not (
            np.isscalar(self.threshold) and np.isreal(self.threshold) and np.isfinite(self.threshold)
        ):
            raise ValueError(f"statistic='share_above' needs a finite number as threshold, not {self.threshold!r}.")
        for option, name in (("weights", self.weights), ("by", self.by)):
            if name is not None and not isinstance(name, str):
                raise ValueError(f"{option} must be the name of a column or layer of over. Add the values to it.")

    @property
    def names(self) -> list[str]:
        """The names of the result's variables, in order."""
        usual = [name for name in _COLUMNS if self.with_median or name != "median"]
        return [*usual, *(f"exceedance_{z:.12g}" for z in self.exceed)]


def _has_nugget(request: AggregateOptions, sample: Sample) -> bool:
    """Whether the quantity includes the nugget. With a link function, it is by default part of the rate or mean."""
    if sample.is_linked and request.target == "measurement":
        raise ValueError(
            "aggregate sums probabilities, rates or means, and statistic='total' gives the expected total. For new "
            "measurements, sum the draws of simulate(target='measurement')."
        )
    if request.target is None:
        return request.statistic != "share_above" or sample.is_linked
    return request.target == "measurement"


def _weighted(request: AggregateOptions, sample: Sample, over: Places | None) -> AggregateOptions:
    """The request with the cells' trials or exposure as its weights, if it is for a total of counts and has none."""
    if request.weights or request.statistic != "total" or sample.counting is None:
        return request
    columns = {own.column for own in sample.counting.each}
    if len(columns) > 1:
        warn("The responses have different trials or exposures, so each total is the mean times the area.")
        return request
    column = columns.pop()
    if column is None:
        return request
    if over is not None:
        found = opened(over, sample.coords, [column])
        if column in (found.cells.variables if isinstance(found, Raster) else found.columns):
            return replace(request, weights=column)
    warn(
        f"The cells hold no {column!r}, so the total is the mean times the area. For an expected count, give each "
        f"cell its {sample.counting.each[0].word}, or name another layer with weights=."
    )
    return request


class _Summing:
    """The aggregation of one group of cells after another, which remembers what to warn of at the end.

    Attributes:
        unstable: whether each area's mean has been unstable in any group.
        repeated: whether any cell has occurred more often in a group than the group has times.
    """

    def __init__(self, field: Mappable, sample: Sample, overlay: Overlay, request: AggregateOptions):
        self.field = field
        self.sample = sample
        self.overlay = overlay
        self.request = request
        # Scattered points, such as villages or districts, each keep the nugget of their own rate.
        apart = sample.is_linked and overlay.cells.are_points
        self.quantity = Quantity(request.scales, request.threshold, _has_nugget(request, sample), apart)
        self.unstable = np.zeros(len(overlay.areas.labels), bool)
        self.repeated = False

    def _zones(self, group: CellGroup) -> tuple[PredictionLocations | None, list[Zone]]:
        """The group's cells that lie in some area and can be predicted, or None; and each area's zone among them."""
        group = group.within(self.overlay.touched)
        try:
            cells = PredictionLocations.at(group.cells, self.sample) if len(group.places) else None
        except NothingInside:
            cells = None
        if cells is None:
            return None, self.overlay.zones(group.places[:0], None, 1)
        places = group.places[cells.layout.values.ravel()]
        self.repeated |= np.bincount(places).max() > group.times
        return cells, self.overlay.zones(places, cells.amounts, group.times)

    def answer(self, group: CellGroup, progress: bool) -> Columns:
        """The (a, m) results for one group, and the (a,) number and extent of the cells. An empty area gives NaN."""
        request = self.request
        cells, zones = self._zones(group)
        labels = {"cells": np.array([len(zone.rows) for zone in zones]), "extent": np.array([z.extent for z in zones])}
        columns = {name: np.full((len(zones), len(request.scales)), np.nan) for name in request.names}
        filled = [zone for zone in zones if len(zone.rows)]
        if cells is None or not filled:
            return columns | labels
        weights = [zone.weights if zone.weights.any() else np.ones(len(zone.rows)) for zone in filled]
        parts = [(zone.rows, own / own.sum()) for zone, own in zip(filled, weights, strict=True)]
        found = AreaEstimator(self.field, cells, self.quantity, request.level, request.seed, progress).estimates(parts)
        factors = np.array([[zone.weights.sum() if request.statistic == "total" else 1.0] for zone in filled])
        answers = {name: x * factors for name, x in found.columns.items()}
        for z in request.exceed:
            chance = found.above(z / np.where(factors > 0, factors, 1))
            answers[f"exceedance_{z:.12g}"] = np.where(factors > 0, chance, z < 0)
        for name, values in columns.items():
            values[labels["cells"] > 0] = answers[name]
        self.unstable[labels["cells"] > 0] |= np.broadcast_to(found.unstable, answers["sd"].shape).any(axis=1)
        return columns | labels

    def report(self, grouping: Grouping, counts: np.ndarray) -> None:
        """Warn of empty areas, unstable means and repeated cells. `counts` is the number of cells by group and area."""
        labels = self.overlay.areas.labels
        empty = []
        for *numbers, area in np.argwhere(counts == 0):
            pairs = zip(grouping.keys, numbers, strict=True)
            where = ", ".join(
                f"{key.labels.dims[0]} {in_words(key.labels.values[number], key.labels)}" for key, number in pairs
            )
            empty.append(f"{labels[area]} ({where})" if counts[..., area].any() else str(labels[area]))
        self.overlay.report(list(dict.fromkeys(empty)), bool(counts.any()))
        if self.unstable.any():
            report_unstable(f"in areas {listing(labels[self.unstable])}")
        if self.repeated and self.request.statistic == "total" and not self.request.weights:
            warn(
                "Some cells occur more than once in over, and the total is the average of their rows. For a total for "
                "each year or the like, name that column with by=."
            )


def _labelled(
    answers: Columns, areas: Outlines, grouping: Grouping, sample: Sample, request: AggregateOptions
) -> xr.Dataset:
    """Build the Dataset, labelling each area with its middle, its outline, and its cells' number and size."""
    groups = [str(key.labels.dims[0]) for key in grouping.keys]
    middles = np.array([np.vstack([polygon[0] for polygon in own]).mean(axis=0) for own in areas.polygons])
    labels: dict = {name: ("area", axis) for name, axis in zip(sample.coords, middles.T, strict=True)}
    labels["area"] = ("area", areas.labels.to_flat_index().to_numpy())
    for name in ("cells", "extent"):
        values = answers[name].reshape(-1, len(areas.labels))
        alike = np.allclose(values, values[0], rtol=1e-12, atol=0, equal_nan=True)
        labels[name] = ("area", values[0]) if alike else ((*groups, "area"), answers[name])
    labels["geometry"] = ("area", np.array([as_text(own) for own in areas.polygons], object))
    labels |= {name: key.labels for name, key in zip(groups, grouping.keys, strict=True)}
    responses = [scale.name for scale in request.scales]
    variables = {}
    for name in request.names:
        x = answers[name]
        if len(responses) > 1:
            variables[name] = xr.Variable((*groups, "response", "area"), x.swapaxes(-1, -2))
        else:
            variables[name] = xr.Variable((*groups, "area"), x[..., 0], {"response": responses[0]})
    labels |= {"response": responses} if len(responses) > 1 else {}
    options = {"threshold": request.threshold, "weights": request.weights}
    attrs = {"level": request.level, "statistic": request.statistic}
    attrs |= {name: value for name, value in options.items() if value is not None}
    attrs |= {} if sample.is_linked else {"target": "measurement" if _has_nugget(request, sample) else "signal"}
    return georeference(xr.Dataset(variables, labels, attrs), sample.coords)


def _cells(areas: Outlines, over: Places | None, sample: Sample, request: AggregateOptions) -> pd.DataFrame | Raster:
    """Check the option `by`, and open the cells. By default they are a fine grid over the areas."""
    if request.by in ("area", "cells", "extent", "geometry", "response", *sample.coords, *request.names):
        raise ValueError(f"The result has its own {request.by!r}. Group by a copy that has another name.")
    if over is None and request.by:
        raise ValueError(f"by names a column of over. Give over= the cells, each with its {request.by!r}.")
    return open_locations(areas.grid(sample) if over is None else over, sample, [request.by] if request.by else [])


def aggregate(field: Mappable, areas: Areas, over: Places | None, request: AggregateOptions) -> xr.Dataset:
    """Compute the result of `aggregate` for the fit `field`."""
    request = _weighted(request, field.sample, over)
    sample = replace(field.sample, carried=(request.weights,)) if request.weights else field.sample
    outlines = Outlines.of(areas, sample)
    grouping = Grouping(_cells(outlines, over, sample, request), sample, request.by)
    if grouping.footprints.are_points and request.statistic == "total" and not request.weights:
        raise ValueError(
            "A total needs the size of each cell, and the places of over lie on no lattice that shows it. Put each "
            "one's area in a column, and name that with weights= (--weights in the shell); or give a grid."
        )
    summing = _Summing(field, sample, Overlay(outlines, grouping.footprints, bool(request.weights)), request)
    several = len(grouping) > 1
    groups = each(request.progress and several, "groups", grouping)
    found = [summing.answer(group, request.progress and not several) for group in groups]
    shape = [key.labels.size for key in grouping.keys]
    answers = {name: np.reshape([own[name] for own in found], (*shape, *x.shape)) for name, x in found[0].items()}
    summing.report(grouping, answers["cells"])
    return _labelled(answers, outlines, grouping, sample, request)
