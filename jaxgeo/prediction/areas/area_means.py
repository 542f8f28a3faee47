"""The distribution of a weighted mean of cells.

An estimate is the average of the cells' own expectations, so it agrees with their map, and estimates add up. The
interval is exact too if the mean is linear in the field and the model uses all sites. Otherwise it comes from joint
draws at some of the cells, and is then moved to agree with the estimate.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from jaxgeo.core.hardware.padding import with_copies, with_zeros
from jaxgeo.core.neighbours.ordering import thin_evenly
from jaxgeo.core.progress import bar
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.data.sample import Sample
from jaxgeo.data.stacking import PredictionPoints
from jaxgeo.latent.targets import Supports
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.predictive.distributions import ONE_SD, Columns, Distributions
from jaxgeo.prediction.simulation.signal_draws import Signals, SimulationOptions

Part = tuple[np.ndarray, np.ndarray]  # an area's cells, and their weights, which sum to one
_SIMULATED = 6000  # the number of simulated points that is divided among the areas
_FEWEST = 100  # the fewest simulated points in an area that has so many cells
_PER_SITE = 12  # the fewest simulated points for each site in an area
_VALUES = 3e7  # about how many values are drawn in all
_WEIGHTS = 2e5  # about how many sets of kriging weights are computed in all
_AREAS_AT_ONCE = 256
MOST_POINTS = 4096  # the most points that stand for an area whose mean is worked out exactly
_DOUBTFUL = 0.1  # the most that cells with an unstable mean may add to a stable mean, as a share of the others' part


class Mappable(Protocol):
    """The methods that a fit needs for `aggregate`. `DistributionMethods` describes them."""

    @property
    def sample(self) -> Sample: ...

    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions: ...

    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], drawing: SimulationOptions
    ) -> Iterator[Signals]: ...

    def _averages(self, cells: PredictionLocations, parts: list[Part], progress: bool) -> Distributions | None: ...

    def _sizes_for_areas(self, points: int) -> list[int]: ...


def usual_sizes(points: int) -> list[int]:
    """The number of realisations to draw at each of some values of the parameters, for this many points."""
    draws = int(np.clip(_VALUES / points, 400, 4000))
    sets = int(np.clip(_WEIGHTS / points, 10, 100))
    return [-(-draws // sets)] * sets


class Quantity(NamedTuple):
    """The quantity that is averaged over the cells: a value on these scales, or whether it passes a `threshold`."""

    scales: list[Scale]
    threshold: float | None
    nugget: bool  # whether the value is that of a measurement, and not of the signal
    apart: bool = False  # whether each cell has a nugget of its own, which then does not average away

    @property
    def is_linear(self) -> bool:
        return self.threshold is None and not any(scale.curves for scale in self.scales)

    @property
    def ends(self) -> np.ndarray:
        """The least and the greatest value that the quantity can have."""
        ends = np.array([scale.ends for scale in self.scales]).T
        return ends if self.threshold is None else np.array([0.0, 1.0])

    def of_draws(self, signals: Signals, random: np.random.Generator) -> np.ndarray:
        """The (draws, c, m) values of the quantity, from draws of the signal."""
        if not self.nugget:
            signals = signals.without_nugget()
        elif self.apart:
            signals = signals.measured(random)
        return signals.on(self.scales, self.threshold)

    def expected(self, found: Distributions) -> tuple[np.ndarray, np.ndarray]:
        """The quantity's expectation at each cell, and whether it is unstable (decided by a few extreme draws)."""
        if self.threshold is None:
            return found.mean_on(self.scales)
        above = 1 - found.cdf(np.array([float(self.threshold)]), self.scales)[..., 0]
        return above, np.zeros(above.shape, bool)


class Estimates(NamedTuple):
    """The estimate and interval of each area, as (areas, responses) arrays."""

    columns: Columns
    above: Callable[[np.ndarray], np.ndarray]  # gives the probabilities above limits that broadcast to (a, m)
    central_sd: np.ndarray  # half the width of the central 68 %, which exists however heavy the tails are
    unstable: np.ndarray | bool = False  # a mask of the areas whose prediction is a median

    def moved_to(self, mean: np.ndarray, shift: np.ndarray, ends: np.ndarray) -> "Estimates":
        """The same estimates, moved by `shift` so that their centre is this exact mean.

        A quantity that is bounded on one side is stretched from that end instead. Its draws miss the mean by a factor,
        and adding the difference would move the nearer limit of the interval much too far.
        """
        bounded = np.isfinite(ends)
        end = np.where(bounded, ends, 0).sum(axis=0)
        with np.errstate(all="ignore"):
            ratio = (mean - end) / (mean - shift - end)
        stretched = (bounded.sum(axis=0) == 1) & np.isfinite(ratio) & (ratio > 0)
        slope = np.where(stretched, ratio, 1)
        offset = np.where(stretched, end * (1 - slope), shift)
        moved = {name: np.clip(offset + slope * self.columns[name], *ends) for name in ("median", "lower", "upper")}

        def above(limits: np.ndarray) -> np.ndarray:
            return np.where(limits < ends[0], 1, np.where(limits >= ends[1], 0, self.above((limits - offset) / slope)))

        return self._replace(columns=self.columns | moved | {"prediction": mean}, above=above)

    def robust_where(self, unstable: np.ndarray) -> "Estimates":
        """The same estimates, with the median and the central spread for the areas whose mean is `unstable`."""
        robust = {"prediction": self.columns["median"], "sd": self.central_sd}
        columns = {name: np.where(unstable, x, self.columns[name]) for name, x in robust.items()}
        return self._replace(columns=self.columns | columns, unstable=unstable)


class AreaEstimator(NamedTuple):
    """The estimation of a quantity's means over areas, for one fit and one set of cells."""

    field: Mappable
    cells: PredictionLocations
    quantity: Quantity
    level: float
    seed: int
    progress: bool

    def _thinned(self, part: Part, most: int) -> Part:
        """Replace an area's cells by at most `most` evenly spread ones, each weighted for those that it stands for."""
        rows, weights = part
        kept, shares = thin_evenly(self.field.sample.unmarked(self.cells.sites[rows]), weights, most)
        return rows[kept], shares

    def _exact(self, parts: list[Part]) -> Estimates | None:
        """The estimates from the exact distributions of the means, or None if the fit cannot compute those."""
        batches = []
        for start in range(0, len(parts), _AREAS_AT_ONCE):
            few = [self._thinned(part, MOST_POINTS) for part in parts[start : start + _AREAS_AT_ONCE]]
            found = self.field._averages(self.cells, few, self.progress)
            if found is None:
                return None
            if (offset := self.cells.offset) is not None:
                found = found.shifted(np.array([weights @ offset[rows] for rows, weights in few]))
            batches.append(found)
        scales = self.quantity.scales
        summaries = [found.original(self.level, scales) for found in batches]
        columns = {name: np.concatenate([own[name] for own in summaries]) for name in summaries[0]}

        def above(limits: np.ndarray) -> np.ndarray:
            limits = np.broadcast_to(limits, columns["sd"].shape)
            modelled = np.column_stack([scale.forward(own) for scale, own in zip(scales, limits.T, strict=True)])
            signs = np.array([[1 if scale.rises else -1] for scale in scales])
            chances = []
            for index, found in enumerate(batches):
                weights, means, sds = found.components()
                own = modelled[index * _AREAS_AT_ONCE :][:_AREAS_AT_ONCE, :, None]
                chances.append((weights * ndtr(signs * (means - own) / np.maximum(sds, 1e-150))).sum(axis=-1))
            return np.concatenate(chances).clip(0, 1)

        return Estimates(columns, above, central_sd=columns["sd"])

    def _points_for(self, rows: np.ndarray, areas: int) -> int:
        """The number of points to simulate in an area that has these cells, when there are this many `areas`.

        There must be far more points than the area has data. Otherwise the points' own scatter would outweigh the
        uncertainty that the data leave.
        """
        sample = self.field.sample
        sites = self.cells.sites[rows]
        known = sample.sites[:, :2]
        inside = ((known >= sites[:, :2].min(axis=0)) & (known <= sites[:, :2].max(axis=0))).all(axis=1).sum()
        if times := sample.times:  # count roughly the rows that fall within the cells' own times
            inside = inside * min((times[0] + np.ptp(sites[:, -1])) / (times[0] + times[1]), 1)
        return int(max(_SIMULATED // areas, _FEWEST, _PER_SITE * inside))

    def _simulated(self, parts: list[Part]) -> Estimates:
        """The estimates from joint draws at these cells."""
        used, matrix = _matrix(parts)
        sizes = self.field._sizes_for_areas(len(used))
        random = np.random.default_rng(self.seed)
        means = []
        with bar(self.progress, "simulating", sum(sizes)) as shown:
            for signals in self.field._signals(
                self.cells.sites[used], self.cells.design[used], sizes, SimulationOptions(random)
            ):
                signals = signals._replace(values=self.cells.with_offset(signals.values, used))
                means += [matrix @ values for values in self.quantity.of_draws(signals.checked(), random)]
                shown.update(len(signals.values))
        results = np.array(means)
        scores = 0.5 + np.array([-self.level, -ONE_SD, 0, ONE_SD, self.level]) / 2
        with np.errstate(invalid="ignore", over="ignore"):
            lower, below, median, above, upper = np.quantile(results, scores, axis=0, method="median_unbiased")
            columns = {"prediction": results.mean(axis=0), "sd": results.std(axis=0, ddof=1), "median": median}
            columns |= {"lower": lower, "upper": upper}
            return Estimates(columns, lambda limits: (results > limits).mean(axis=0), central_sd=(above - below) / 2)

    def estimates(self, parts: list[Part]) -> Estimates:
        """The estimate and interval of each area, which are exact if possible and otherwise simulated."""
        exact = self._exact(parts) if self.quantity.is_linear else None
        if exact is None:
            drawn = [self._thinned(part, self._points_for(part[0], len(parts))) for part in parts]
            return self._centred(self._simulated(drawn), drawn, parts)
        is_thinned = max(len(rows) for rows, _ in parts) > MOST_POINTS
        return self._centred(exact, parts, parts) if is_thinned else exact

    def _centred(self, found: Estimates, drawn: list[Part], parts: list[Part]) -> Estimates:
        """Move estimates from the `drawn` cells and a few values of the parameters to the mean of the whole map."""
        used, matrix = _matrix(parts)
        target = "measurement" if self.quantity.nugget else "signal"
        cells = self.field._at(self.cells.sites[used], self.cells.design[used], target, self.progress)
        cells = cells.shifted(None if self.cells.offset is None else self.cells.offset[used])
        expected, doubtful = self.quantity.expected(cells)
        mean = matrix @ expected
        sound = matrix @ np.where(doubtful, 0, np.abs(expected))
        unsound = matrix @ np.where(doubtful, np.nan_to_num(np.abs(expected), nan=np.inf), 0)
        unstable = unsound > _DOUBTFUL * sound
        start = found.columns["prediction"]
        if not cells.has_mean and self.quantity.threshold is None:
            # The draws have no mean to compare, so they move only by what the choice of cells has changed.
            start = np.array([weights @ expected[np.searchsorted(used, rows)] for rows, weights in drawn])
            found = found._replace(columns=found.columns | {"sd": found.central_sd})
        with np.errstate(invalid="ignore"):
            shift = np.where(unstable, 0, np.nan_to_num(mean - start, posinf=0, neginf=0))
        moved = found.moved_to(mean, shift, self.quantity.ends)
        if self.quantity.threshold is not None:  # a share of cells can equal a limit, so no limit is moved inwards
            moved.columns["lower"] = np.minimum(moved.columns["lower"], found.columns["lower"]).clip(0, 1)
            moved.columns["upper"] = np.maximum(moved.columns["upper"], found.columns["upper"]).clip(0, 1)
        return moved.robust_where(unstable)


def _matrix(parts: list[Part]) -> tuple[np.ndarray, csr_array]:
    """The cells in use, and the matrix that averages them by area."""
    used, columns = np.unique(np.concatenate([rows for rows, _ in parts]), return_inverse=True)
    starts = np.cumsum([0, *(len(rows) for rows, _ in parts)])
    return used, csr_array((np.concatenate([weights for _, weights in parts]), columns, starts))


def supports(
    signal: Callable[[np.ndarray, np.ndarray], PredictionPoints], cells: PredictionLocations, parts: list[Part]
) -> tuple:
    """The weighted points of each area and response in turn, and the (a, m) known part of the areas' means.

    `signal` turns some sites and their design into the form that the fit's equations take.
    """
    areas = []
    known = []
    for rows, weights in parts:
        wanted = signal(cells.sites[rows], cells.design[rows])
        known.append(weights @ wanted.known)
        for points, design in zip(wanted.points.swapaxes(0, 1), wanted.design.swapaxes(0, 1), strict=True):
            areas.append(
                (with_copies(points, MOST_POINTS), with_zeros(weights, MOST_POINTS), len(rows), weights @ design)
            )
    return Supports._make(map(np.array, zip(*areas, strict=True))), np.array(known)
