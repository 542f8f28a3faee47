"""What can be asked of any predictive distribution, written once for all the methods that have one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxgeo.core.mapping import double_precision
from jaxgeo.core.ordering import distinct
from jaxgeo.core.problems import check_choice, check_count, check_level
from jaxgeo.core.progress import bar
from jaxgeo.data.boundaries import Areas
from jaxgeo.data.places import Places
from jaxgeo.data.sample import Sample
from jaxgeo.data.scales import Scale
from jaxgeo.prediction import aggregating, simulation
from jaxgeo.prediction.averaging import Supports
from jaxgeo.prediction.distributions import Columns, Distributions
from jaxgeo.prediction.signals import Signals, undone
from jaxgeo.prediction.streaming import lazily_or_now
from jaxgeo.prediction.target import Target

TARGETS = (None, "measurement", "signal")
_MOST_SETS = 500  # of parameters, among which realisations are shared out


def as_vector(name: str, values: ArrayLike) -> np.ndarray:
    try:
        vector = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        vector = np.zeros(0)
    if vector.ndim > 1 or not vector.size or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a finite number or a list of them, not {values!r}.")
    return vector


def as_probabilities(values: ArrayLike) -> np.ndarray:
    vector = as_vector("probabilities", values)
    if not ((vector > 0) & (vector < 1)).all():
        raise ValueError(f"probabilities must lie between 0 and 1, not {values!r}.")
    return vector


@dataclass(frozen=True)
class Asked:
    """The options of a prediction, checked."""

    level: float = 0.95
    scale: str = "model"
    target: str | None = None
    progress: bool = True
    quantiles: Sequence[float] = ()
    exceed: Sequence[float] = ()
    offsets: np.ndarray | None = None  # of a block's points

    def __post_init__(self) -> None:
        check_level(self.level)
        check_choice("target", self.target, TARGETS)
        if np.size(self.quantiles):
            as_probabilities(self.quantiles)
        if np.size(self.exceed):
            as_vector("exceed", self.exceed)


class Verbs(ABC):
    """A method supplies its distributions at places, and joint draws of its signal."""

    sample: Sample

    @abstractmethod
    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        """At sites in the sample's frame."""

    @abstractmethod
    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], random: np.random.Generator
    ) -> Iterator[Signals]:
        """Joint draws of the signal at distinct places. Those of one size may share their covariance."""

    def _averages(self, supports: Supports, progress: bool) -> Distributions | None:
        """The exact distributions of the signal's means over areas, if the method has them."""
        return None

    def _asked_at(self, places: Target, target: str | None, progress: bool) -> Distributions:
        return self._at(places.sites, places.design, target, progress).shifted(places.offset)

    def _scales(self, scale: str, target: str | None = None) -> list[Scale]:
        return self.sample.asking(target).scales(scale)

    def _answers(self, found: Distributions, asked: Asked) -> Columns:
        scales = self._scales(asked.scale, asked.target)
        rescaled = asked.scale == "original" or any(own.steps for own in scales)
        columns = found.original(asked.level, scales) if rescaled else found.summary(asked.level)
        if len(probabilities := np.atleast_1d(asked.quantiles)):
            values = np.moveaxis(found.quantile(probabilities, scales), -1, 0)
            columns |= {f"quantile_{p:.12g}": x for p, x in zip(probabilities, values, strict=True)}
        if len(limits := np.atleast_1d(asked.exceed).astype(float)):
            values = np.moveaxis(1 - found.cdf(limits, scales), -1, 0)
            columns |= {f"exceedance_{z:.12g}": x for z, x in zip(limits, values, strict=True)}
        return columns

    def _table(
        self,
        new: Places,
        answer: Callable[[Distributions, list[Scale]], np.ndarray],
        name: str,
        along: tuple[str, ArrayLike],
        scale: str,
        target: str | None,
        progress: bool,
    ) -> xr.DataArray:
        """(c, m, q) answers, `along` a further dimension with these labels."""
        check_choice("target", target, TARGETS)
        scales, (axis, labels) = self._scales(scale, target), along

        def compute(places: Target) -> xr.Dataset:
            values = answer(self._asked_at(places, target, progress), scales)
            return places.array(values, **{axis: np.atleast_1d(labels)}).to_dataset(name=name)

        result = lazily_or_now(compute, self.sample.asking(target), new, [own.name for own in scales])[name]
        return result if np.ndim(labels) else result.squeeze(axis)

    def _axis(self) -> str:
        return "value" if "z" in self.sample.coords else "z"

    @double_precision()
    def quantile(
        self,
        new: Places,
        probabilities: ArrayLike,
        *,
        scale: str = "model",
        target: str | None = None,
        progress: bool = True,
    ) -> xr.DataArray:
        """Quantiles along a dimension `probability`. `scale` and `target` are as in `predict`.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> ends = fit.quantile(jg.datasets.meuse_grid()[:1], [0.1, 0.9], scale="original")
            >>> ends.round(-1).values.tolist()
            [[650.0, 1920.0]]
        """
        vector = as_probabilities(probabilities)
        along = ("probability", probabilities)
        return self._table(
            new, lambda found, own: found.quantile(vector, own), "quantile", along, scale, target, progress
        )

    @double_precision()
    def cdf(
        self, new: Places, z: ArrayLike, *, scale: str = "model", target: str | None = None, progress: bool = True
    ) -> xr.DataArray:
        """The probability of a value up to each `z`, which is on the `scale` given.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> fit.cdf(jg.datasets.meuse_grid()[:1], 1000, scale="original").round(2).item()
            0.39
        """
        vector, along = as_vector("z", z), (self._axis(), z)
        return self._table(new, lambda found, own: found.cdf(vector, own), "cdf", along, scale, target, progress)

    def exceedance(
        self, new: Places, z: ArrayLike, *, scale: str = "model", target: str | None = None, progress: bool = True
    ) -> xr.DataArray:
        """The probability of a value above each `z`, which is on the `scale` given.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> fit.exceedance(jg.datasets.meuse_grid()[:1], 1000, scale="original").round(2).item()
            0.61
        """
        below = self.cdf(new, z, scale=scale, target=target, progress=progress)
        return below.copy(data=1 - below.data).rename("exceedance")

    @double_precision()
    def simulate(
        self,
        new: Places,
        draws: int = 100,
        *,
        seed: int = 0,
        progress: bool = True,
        scale: str = "model",
        target: str | None = None,
    ) -> xr.DataArray:
        """Joint draws of what `predict` summarises, along a first dimension `draw`.

        They are made sequentially, from the 32 nearest data and earlier places. `scale` and `target` are as in
        `predict`.

        Examples:
            >>> fit = jg.btg.fit("zinc ~ 1", jg.datasets.meuse()[::3], draws=64)
            >>> dict(fit.simulate(jg.datasets.meuse_grid()[:50], draws=10).sizes)
            {'draw': 10, 'site': 50}
        """
        check_count("draws", draws)
        check_count("seed", seed, least=0)
        check_choice("target", target, TARGETS)
        scales, random = self._scales(scale), np.random.default_rng(seed)
        places = Target.of(new, self.sample, responses=[own.name for own in scales])
        simulation.check_room(draws, places.layout.size * len(scales))
        first, place = distinct(np.hstack([places.sites, places.design]))
        sets = min(simulation.sets_for(draws, len(first)), _MOST_SETS)
        sizes = [len(own) for own in np.array_split(np.arange(draws), sets)]
        parts = []
        with bar(progress, "simulating", draws) as shown:
            for signals in self._signals(places.sites[first], places.design[first], sizes, random):
                signals = signals.checked()._replace(values=signals.values[:, place])
                signals = signals.without_nugget() if target == "signal" else signals.measured(random)
                parts.append(signals.on([Scale(own.name) for own in scales]))
                shown.update(len(signals.values))
        values = np.concatenate(parts)[random.permutation(draws)]
        if target is None and (known := self._at(places.sites, places.design, None, False).data) is not None:
            values = np.where(np.isnan(known), values, known)
        return places.realisations(undone(places.with_offset(values), scales))

    @double_precision()
    def aggregate(
        self,
        areas: Areas,
        over: Places | None = None,
        statistic: str = "mean",
        *,
        scale: str = "model",
        threshold: float | None = None,
        level: float = 0.95,
        seed: int = 0,
        progress: bool = True,
        weights: str | None = None,
        target: str | None = None,
        exceed: Sequence[float] = (),
        by: str | None = None,
    ) -> xr.Dataset:
        """Summarise the map over each polygon, with an interval that counts the correlation between cells.

        A mean or total is that of the map that `predict` gives. A cell that an edge cuts counts by the part inside.

        Args:
            areas: a GeoDataFrame, a file of polygons, or a list or dictionary of boundaries as `jg.grid` takes them.
            over: the grid or table of cells, with any covariates. By default a fine grid over the areas.
            statistic: "mean"; "total", which is the mean times the area of the cells, in km² for longitude and
                latitude; or "share_above" the `threshold`.
            scale: "model", or "original" to undo the formula's left side in each cell first.
            threshold: for "share_above", on that scale.
            level: the probability between `lower` and `upper`.
            seed: for the draws, where the statistic is not linear in the model's field.
            progress: show progress bars.
            weights: a layer of `over`, such as the population of each cell, that takes the place of the cells' area.
                For counts, a total is by default weighted by the trials or exposure, and so is the expected count.
            target: "measurement" for the values that would be measured, which is the default for a mean or a total.
                Their nugget averages out of the interval, but stays in the estimate. "signal" leaves it out of both,
                and is the default for "share_above".
            exceed: values of the statistic. The probability of passing each is a variable such as exceedance_500.
            by: a column or layer of `over`, such as the year. The result has an answer for each of its values.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> fields = {"south": (179_000, 330_000, 179_900, 330_900)}
            >>> mean = fit.aggregate(fields, over=jg.datasets.meuse_grid())
            >>> [mean[name].round(1).item() for name in ("lower", "prediction", "upper")]
            [5.4, 5.5, 5.7]
        """
        check_choice("target", target, TARGETS)
        request = aggregating.Request(
            statistic=statistic,
            scales=self._scales(scale),
            threshold=threshold,
            level=level,
            seed=seed,
            progress=progress,
            weights=weights,
            target=target,
            exceed=as_vector("exceed", exceed).tolist() if np.size(exceed) else (),
            by=by,
            with_median=scale == "original",
        )
        return aggregating.aggregate(self, areas, over, request)
