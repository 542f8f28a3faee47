"""`quantile`, `cdf`, `exceedance`, `simulate` and `aggregate`, for every fit that has a predictive distribution.

A fit supplies two things: `_at` gives its predictive distribution at each location, and `_signals` gives joint draws of
its signal, which is the response without the nugget.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.hardware.padding import with_zeros
from jaxgeo.core.messages import check_choice, check_count, check_level
from jaxgeo.core.neighbours.ordering import distinct
from jaxgeo.core.progress import bar
from jaxgeo.data.formulas.back_transform import Scale
from jaxgeo.data.response_scales import scales_of
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.boundaries import Areas
from jaxgeo.data.spatial.coordinates import check_planar
from jaxgeo.data.spatial.locations import Places
from jaxgeo.prediction.areas import aggregating, blocks
from jaxgeo.prediction.areas.area_means import Part, usual_sizes
from jaxgeo.prediction.areas.blocks import Block
from jaxgeo.prediction.locations import PredictionLocations
from jaxgeo.prediction.predictive.distributions import Columns, Distributions, mixtures, stacked
from jaxgeo.prediction.simulation.signal_draws import Signals, SimulationOptions
from jaxgeo.prediction.simulation.simulator import check_room
from jaxgeo.prediction.streaming import lazily_or_now

TARGETS = (None, "measurement", "signal")
_MOST_SETS = 500  # the most draws of the parameters that a simulation uses
_CELL_WEIGHTS = 2_500_000  # about how many sets of kriging weights a simulation computes in all
_MOST_BLOCK_POINTS = 200_000  # if the blocks have more points than this in all, each block's are thinned
_BLOCK_DRAWS = 1000  # the simulations from which the distribution of a block's mean is found


def as_vector(name: str, values: ArrayLike) -> np.ndarray:
    """Check that the argument `name` is a finite number or a list of them, and return it as a vector."""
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
class PredictionOptions:
    """The options of a prediction, which are checked here. `Predictor.predict` says what each means."""

    level: float = 0.95
    scale: str = "model"
    target: str | None = None
    progress: bool = True
    quantiles: Sequence[float] = ()
    exceed: Sequence[float] = ()
    block: Block | None = None

    def __post_init__(self) -> None:
        check_level(self.level)
        check_choice("target", self.target, TARGETS)
        if np.size(self.quantiles):
            as_probabilities(self.quantiles)
        if np.size(self.exceed):
            as_vector("exceed", self.exceed)


class DistributionMethods(ABC):
    """The methods of a fit that has a predictive distribution."""

    sample: Sample

    @abstractmethod
    def _at(self, sites: np.ndarray, design: np.ndarray, target: str | None, progress: bool) -> Distributions:
        """The predictive distributions at locations in the form of `Sample.sites`, without any offset."""

    @abstractmethod
    def _signals(
        self, sites: np.ndarray, design: np.ndarray, sizes: Sequence[int], drawing: SimulationOptions
    ) -> Iterator[Signals]:
        """Yield batches of joint draws of the signal at distinct locations, `sum(sizes)` draws in all.

        Each entry of `sizes` is a number of realisations that may share one value of the covariance parameters.
        """

    def _sets(self, draws: int, values: int) -> int:
        """The number of draws of the parameters to use for `draws` realisations, each with this many `values`.

        Kriging weights cost far more than a realisation, so on a large grid up to four realisations share them.
        """
        return min(int(np.clip(_CELL_WEIGHTS // values, -(-draws // 4), draws)), _MOST_SETS)

    def _sizes_for_areas(self, points: int) -> list[int]:
        """The `sizes` that `aggregate` passes to `_signals` when it simulates this many points."""
        return usual_sizes(points)

    def _data_at(self, sites: np.ndarray, design: np.ndarray, target: str | None) -> np.ndarray | None:
        """The (c, m) observations that are to be reproduced exactly, with NaN elsewhere; or None if none can be."""
        return None

    def _require_field(self) -> None:
        """Raise an error if the model has no spatial effects that can be simulated alone."""
        return None

    def _offsets(self, block: Block, target: str | None) -> np.ndarray:
        """The offsets of a block's points from its centre."""
        check_planar(self.sample.coords, "A block")
        if target == "measurement":
            raise ValueError(
                "A block is not a single measurement, since the nugget averages away over it. Leave target out for the "
                "block's mean, or give target='signal' to leave the nugget out of a mean in original units too."
            )
        return blocks.offsets_of(block, len(self.sample.coords), self._fineness)

    def _fineness(self, lags: np.ndarray) -> np.ndarray:
        """The number of parts into which to cut each side of a block. Each row of `lags` is one side, as a vector."""
        return 4 * np.linalg.norm(lags, axis=1) / self.sample.spacing

    def _averages(self, cells: PredictionLocations, parts: list[Part], progress: bool) -> Distributions | None:
        """The exact distributions of the signal's means over areas, or None if the method cannot compute them."""
        return None

    def _asked_at(self, places: PredictionLocations, target: str | None, progress: bool) -> Distributions:
        """The predictive distributions of the `target` at the locations, including any offset."""
        return self._at(places.sites, places.design, target, progress).shifted(places.offset)

    def _scales(self, scale: str, target: str | None = None) -> list[Scale]:
        return scales_of(self.sample.asking(target), scale)

    def _answers(self, found: Distributions, asked: PredictionOptions) -> Columns:
        """Compute the variables of `predict` from the distributions."""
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

    def _over_blocks(self, places: PredictionLocations, block: Block, asked: PredictionOptions) -> Distributions:
        """The distributions of the blocks' means, by simulation.

        Each simulated mean becomes a narrow normal component of a mixture on the model's scale.
        """
        scales = self._scales(asked.scale)
        drawing = SimulationOptions(np.random.default_rng(0), 0, asked.target, True, None)
        means = self._drawn(places, _BLOCK_DRAWS, drawing, scales, block, asked.progress)
        means = np.stack([own.forward(means[..., index]) for index, own in enumerate(scales)], axis=-1)
        return mixtures(np.array(1 / len(means)), means, (means.std(axis=0) / 20) ** 2)

    def _predict(self, places: PredictionLocations, asked: PredictionOptions) -> Columns:
        if asked.block is not None:
            return self._answers(self._over_blocks(places, asked.block, asked), asked)
        return self._answers(self._asked_at(places, asked.target, asked.progress), asked)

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
        """Compute a (c, m, q) `answer` at the locations, and return it as a DataArray called `name`.

        `along` holds the name and the labels of the last dimension, which is dropped if the label is a single number.
        """
        check_choice("target", target, TARGETS)
        scales = self._scales(scale, target)
        axis, labels = along

        def compute(places: PredictionLocations) -> xr.Dataset:
            values = answer(self._asked_at(places, target, progress), scales)
            return places.array(values, **{axis: np.atleast_1d(labels)}).to_dataset(name=name)

        result = lazily_or_now(compute, self.sample.asking(target), new, [own.name for own in scales])[name]
        return result if np.ndim(labels) else result.squeeze(axis)

    def _axis(self) -> str:
        """The name of the dimension of thresholds, which must differ from those of the coordinates."""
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
        """Compute quantiles of the predictive distribution.

        Args:
            new: the prediction locations, as a table or a grid.
            probabilities: a number between 0 and 1, or a list of them.
            scale: "model", or "original" to undo the transformation of the response.
            target: "measurement" to include the nugget, or "signal" to filter it out, as in `predict`.
            progress: show a progress bar.

        Returns:
            A DataArray of quantiles. A list of probabilities adds a last dimension `probability`.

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
        """Compute the predictive probability of a value up to `z`.

        Args:
            new: the prediction locations, as a table or a grid.
            z: a threshold, or a list of them.
            scale: the scale of `z`: "model", or "original" for the units of the untransformed response.
            target: "measurement" to include the nugget, or "signal" to filter it out, as in `predict`.
            progress: show a progress bar.

        Returns:
            A DataArray of probabilities. A list of thresholds adds a last dimension `z`, which is called `value` if a
            coordinate is already called `z`.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> fit.cdf(jg.datasets.meuse_grid()[:1], 1000, scale="original").round(2).item()
            0.39
        """
        vector = as_vector("z", z)
        along = (self._axis(), z)
        return self._table(new, lambda found, own: found.cdf(vector, own), "cdf", along, scale, target, progress)

    def exceedance(
        self, new: Places, z: ArrayLike, *, scale: str = "model", target: str | None = None, progress: bool = True
    ) -> xr.DataArray:
        """Compute the predictive probability of a value above `z`.

        Args:
            new: the prediction locations, as a table or a grid.
            z: a threshold, or a list of them.
            scale: the scale of `z`: "model", or "original" for the units of the untransformed response.
            target: "measurement" to include the nugget, or "signal" to filter it out, as in `predict`.
            progress: show a progress bar.

        Returns:
            A DataArray of probabilities, with the same dimensions as that of `cdf`.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> fit.exceedance(jg.datasets.meuse_grid()[:1], 1000, scale="original").round(2).item()
            0.61
        """
        below = self.cdf(new, z, scale=scale, target=target, progress=progress)
        return below.copy(data=1 - below.data).rename("exceedance")

    def _measured(self, signals: Signals, places: PredictionLocations, drawing: SimulationOptions) -> Signals:
        """Turn draws of the signal into draws of the target, by adding a nugget unless the target is the signal."""
        return signals.without_nugget() if drawing.target == "signal" else signals.measured(drawing.random)

    def _drawn(
        self,
        places: PredictionLocations,
        draws: int,
        drawing: SimulationOptions,
        scales: list[Scale],
        block: Block | None,
        progress: bool,
    ) -> np.ndarray:
        """Simulate (draws, c, m) values on these scales, at the locations or as means over a block about each."""
        offsets = np.zeros((1, 0))
        weights = np.ones(1)
        if block is not None:
            offsets = self._offsets(block, drawing.target)
            weights = np.full(len(offsets), 1 / len(offsets))
            if len(places.sites) * len(offsets) > _MOST_BLOCK_POINTS:
                offsets, weights = blocks.thinned_offsets(offsets)
        check_room(draws, places.layout.size * len(offsets) * len(scales))
        owner = np.arange(len(places.sites)).repeat(len(offsets))  # the location to which each point belongs
        sites = places.sites[:, None] + with_zeros(offsets, len(offsets), places.sites.shape[1])
        sites = sites.reshape(len(owner), -1)
        design = places.design[owner]
        first, place = distinct(np.hstack([sites, design]))
        sets = self._sets(draws, len(first) * len(scales))
        sizes = [len(own) for own in np.array_split(np.arange(draws), sets)]
        inner = drawing._replace(
            target=drawing.target if block is None else "signal", progress=progress and len(sizes) == 1
        )
        parts = []
        with bar(progress and len(sizes) > 1, "simulating", draws) as shown:
            for signals in self._signals(sites[first], design[first], sizes, inner):
                signals = signals.checked() if len(first) == len(place) else signals.checked().at(place)
                signals = signals._replace(values=places.with_offset(signals.values, owner))
                if block is None:
                    parts.append(self._measured(signals, places, drawing).on(scales))
                else:
                    values = (signals if drawing.target is None else signals.without_nugget()).on(scales)
                    parts.append(weights @ values.reshape(len(values), -1, len(weights), len(scales)))
                shown.update(len(signals.values))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)[drawing.random.permutation(draws)]

    @double_precision()
    def simulate(
        self,
        new: Places,
        draws: int = 100,
        *,
        seed: int = 0,
        conditional: bool = True,
        effects: bool = False,
        neighbors: int | str | None = None,
        progress: bool = True,
        scale: str = "model",
        target: str | None = None,
        block: Block | None = None,
    ) -> xr.DataArray:
        """Draw joint realisations from the distribution that `predict` summarises. All responses are drawn together.

        Args:
            new: the locations, as a table or a grid.
            draws: the number of realisations.
            seed: the same seed gives the same realisations.
            conditional: whether the realisations honour the data. If not, they vary about the fitted trend.
            effects: draw the spatial effects W alone, without the trend.
            neighbors: simulate sequentially, conditioning each value on this many of the nearest data and earlier
                locations; or "all" to simulate exactly. By default up to 3,000 values are drawn exactly, and more are
                drawn from 32 neighbours. A kriging fit with a moving neighbourhood uses its own number, up to 200.
            progress: show progress bars.
            scale: "model", or "original" to undo the transformation of the response.
            target: "measurement" for a new measurement everywhere, even at a sampled site; or "signal" for no nugget.
            block: draw the mean over a block centred on each location, as in `predict`.

        Returns:
            A DataArray of realisations, whose first dimension is `draw`.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> dict(fit.simulate(jg.datasets.meuse_grid()[:100], draws=10, seed=1).sizes)
            {'draw': 10, 'site': 100}
        """
        check_count("draws", draws)
        check_count("seed", seed, least=0)
        check_choice("target", target, (None, "signal") if effects else TARGETS)
        sample = self.sample.asking(target)
        if effects:
            self._require_field()
        if effects and sample.is_linked:  # with a link function, the nugget is one of the effects
            scale = "link"
        elif effects:
            check_choice("scale for the spatial effects:", scale, ("model",))
            target = "signal"
        scales = self._scales(scale, target)
        places = PredictionLocations.of(new, sample, trend=not effects, responses=[own.name for own in scales])
        drawing = SimulationOptions(np.random.default_rng(seed), seed, target, conditional, neighbors)
        values = self._drawn(places, draws, drawing, scales, block, progress)
        is_pinned = conditional and block is None and not effects
        if is_pinned and (data := self._data_at(places.sites, places.design, target)) is not None:
            measured = stacked([own.back(x) for own, x in zip(scales, places.with_offset(data).T, strict=True)])
            values[:, ~np.isnan(data)] = measured[~np.isnan(data)]
        return places.realisations(values)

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
        """Estimate a mean, total or share in each area, with an interval that allows for correlation between cells.

        A mean or total is that of the map that `predict` gives. A cell that an edge cuts counts by the part inside.

        Args:
            areas: a GeoDataFrame, a file of polygons, or a list or dictionary of boundaries as `jg.grid` takes them.
            over: the grid or table of cells, with any covariates. The default is a fine grid over the areas.
            statistic: "mean"; "total", which is the mean times the area of the cells, in km² for longitude and
                latitude; or "share_above", the share of the area in which the value is above `threshold`.
            scale: "model", or "original" to undo the transformation of the response in each cell first.
            threshold: the threshold for "share_above", on that scale.
            level: the probability between `lower` and `upper`.
            seed: the seed of any simulation, which is needed if the statistic is not linear in the model's field.
            progress: show progress bars.
            weights: a layer of `over`, such as the population of each cell, that takes the place of the cells' area.
                For counts, a total is by default weighted by the trials or exposure, which makes it the expected count.
            target: "measurement" for the values that would be measured, which is the default for a mean or a total.
                Their nugget averages out of the interval, but stays in the estimate. "signal" leaves it out of both,
                and is the default for "share_above".
            exceed: thresholds for the statistic. Each adds the probability of a higher value, as a variable with a name
                such as exceedance_500.
            by: a column or layer of `over`, such as the year. The result has an answer for each of its values.

        Returns:
            A Dataset with `prediction`, `sd`, `lower` and `upper` along the dimension `area`, and in original units the
            `median` too. Its coordinates give each area's middle, its outline, and the number and extent of its cells.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> fields = {"south": (179_000, 330_000, 179_900, 330_900)}
            >>> mean = fit.aggregate(fields, over=jg.datasets.meuse_grid())
            >>> [mean[name].round(1).item() for name in ("lower", "prediction", "upper")]
            [5.4, 5.5, 5.7]
        """
        check_choice("target", target, TARGETS)
        request = aggregating.AggregateOptions(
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
