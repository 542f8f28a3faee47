"""The verbs that every fitted predictor shares."""

import dataclasses
import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from jaxgeo.core.compilation.code_changes import notice_edits
from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.declarations import own_code
from jaxgeo.core.display import Displayed
from jaxgeo.core.progress import each
from jaxgeo.covariance.base import Covariance
from jaxgeo.data.checks.adequacy import check_trend
from jaxgeo.data.checks.suspect_values import check_overshoot
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.data.spatial.rasters import Raster
from jaxgeo.data.stacking import Stacked
from jaxgeo.data.tidying import beside
from jaxgeo.files import storage
from jaxgeo.files.atomic import PathLike
from jaxgeo.files.opening import grid, locate
from jaxgeo.prediction.areas.blocks import Block
from jaxgeo.prediction.distribution_methods import Asked, Verbs
from jaxgeo.prediction.predictive.distributions import Columns, Distributions, stacked
from jaxgeo.prediction.streaming import Compute, lazily_or_now, stream
from jaxgeo.prediction.target import Target, admit
from jaxgeo.prediction.validation.folds import MOST_FOLDS, Folds, assign_folds, dealt, units_of, validation_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Fit = TypeVar("Fit", bound=Callable)


def repeatable(fit: Fit) -> Fit:
    """For a method's `fit`, whose results then know how to repeat it on other rows. That is not saved with them."""

    @functools.wraps(fit)
    def remembering(*arguments: object, **options: object) -> object:
        result, given = fit(*arguments, **options), inspect.signature(fit).bind(*arguments, **options).arguments
        kept = {name: value for name, value in given.items() if name not in ("data", "checkpoint")}
        vars(result)["_call"] = functools.partial(fit, **kept)
        return result

    return remembering  # type: ignore[return-value]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Predictor(storage.Pickled, Displayed, ABC):
    """An immutable fit. `files/schema.py` says what is saved of each `kind`."""

    kind: ClassVar[str]
    sample: Sample

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """A row per parameter."""

    @abstractmethod
    def _predict(self, places: Target, asked: Asked) -> Columns:
        """(c, m) results."""

    @abstractmethod
    def _validated(self, held: Sample | None, rest: Sample | None, asked: Asked) -> Columns:
        """(n, m) results for `held` rows, given the `rest` or all data; with neither, for each row given the others."""

    @abstractmethod
    def _describe(self) -> str:
        """The method and its settings, in a line or two."""

    @double_precision()
    def predict(
        self,
        new: Places,
        level: float = 0.95,
        *,
        block: Block | None = None,
        scale: str = "model",
        target: str | None = None,
        quantiles: Sequence[float] = (),
        exceed: Sequence[float] = (),
        progress: bool = True,
    ) -> xr.Dataset:
        """Predict at a table of sites, whose order is kept, or on a grid.

        `lower` and `upper` enclose the probability `level`. Cells of a grid that lie outside its boundary
        or lack a covariate are NaN. A grid backed by dask gives a result that is computed on demand.

        With `scale="original"` the formula's left side is undone: `prediction` is then the mean in the column's own
        units, with the `median` beside it. `target` is "measurement" for a new one, nugget included, even at a site;
        or "signal" to filter the nugget out. Each of the `quantiles`, and the probability of passing each value of
        `exceed`, is a further variable with a name such as quantile_0.9 or exceedance_500. Without a `target`,
        kriging and BTG give a site's datum back if it has just one, and the same covariates.

        With `block`, predict the mean over a block about each site: give its side, a side for each coordinate,
        or the offsets of its points. A side is cut into four, or finer if it is longer than twice the spacing or
        half the range, up to 2,500 points. Covariates are taken to be block means. In original units it is the mean
        of the block's own map, in which the nugget has its part unless the `target` is "signal". Kriging solves its
        equations for this, and the Bayesian methods sum up a thousand draws.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> result = fit.predict(jg.datasets.meuse_grid(), scale="original", exceed=[500])
            >>> list(result)
            ['prediction', 'median', 'sd', 'lower', 'upper', 'exceedance_500']
            >>> cells = jg.datasets.meuse_grid()
            >>> bool((fit.predict(cells, block=100)["sd"] < fit.predict(cells)["sd"]).all())
            True
        """
        asked = Asked(level, scale, target, progress, quantiles, exceed, block)
        return lazily_or_now(self._computer(asked), self.sample.asking(asked.target), new, self._names(asked))

    @double_precision()
    def predict_to(
        self,
        path: PathLike,
        new: Places,
        level: float = 0.95,
        *,
        scale: str = "model",
        target: str | None = None,
        quantiles: Sequence[float] = (),
        exceed: Sequence[float] = (),
        progress: bool = True,
    ) -> None:
        """Predict on a grid of any size, slab by slab, into a NetCDF file that appears only when it is whole.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ 1", jg.datasets.meuse())
            >>> fit.predict_to("zinc.nc", jg.grid(jg.datasets.meuse(), step=100))
            >>> dict(xr.load_dataset("zinc.nc").sizes)
            {'y': 40, 'x': 29}
        """
        sample = self.sample.asking(target)
        asked = Asked(level=level, scale=scale, target=target, progress=False, quantiles=quantiles, exceed=exceed)
        if not isinstance(cells := admit(new, sample), Raster) or Path(path).suffix.lower() != ".nc":
            raise ValueError("predict_to writes a grid to a .nc file. For anything else, use predict and jg.write.")
        stream(self._computer(asked), sample, cells, path, progress, self._names(asked))

    def _names(self, asked: Asked) -> list[str]:
        return [own.name for own in self.sample.asking(asked.target).scales(asked.scale)]

    def _computer(self, asked: Asked) -> Compute:
        scales = self.sample.scales(asked.scale)

        def compute(places: Target) -> xr.Dataset:
            columns = self._predict(places, asked)
            if (counting := self.sample.counting) and self.sample.is_linked:
                exposure = {"exposure": counting.size} if counting.size != 1 and counting.word == "exposure" else {}
                return places.dataset(columns, level=asked.level, quantity=self._quantity(asked), **exposure)
            centres = columns.get("median", columns["prediction"]).T
            modelled = stacked([own.forward(x) for own, x in zip(scales, centres, strict=True)])
            modelled = modelled if places.offset is None or counting else modelled - places.offset
            check_overshoot(modelled, self.sample.values, self.sample.responses)
            return places.dataset(columns, level=asked.level)

        return compute

    def _quantity(self, asked: Asked) -> str:
        """Of a count's model, what is predicted."""
        if asked.target == "measurement" and self.sample.counting:
            words = ["count" if own.word else "measurement" for own in self.sample.counting.each]
        else:
            words = [name.split(" of ")[0] for name in self._names(asked)]
        return ", ".join(dict.fromkeys(words))

    @double_precision()
    def cross_validate(
        self,
        folds: Folds = None,
        *,
        block: float | None = None,
        leave_out: str | None = None,
        level: float = 0.95,
        scale: str = "model",
        refit: bool = False,
        seed: int = 0,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Predict held-out sites from the rest; by default each site in turn, with all its replicates.

        Where the method has a predictive distribution, `crps` holds each row's score under it, and `pit` the
        probability below the observation.

        Args:
            folds: a number of random folds, or a fold label for each row. Each fold estimates the trend
                anew and keeps the covariance or kernel parameters of the whole fit.
            block: hold out squares of this side whole: one at a time, or dealt into `folds` folds.
            leave_out: what is held out whole, or dealt into `folds`: each "site", with its replicates, its times and
                any places so near that they are all but copies, which is the default; each "row"; or each "time". More
                than 100 of several rows make 100 folds. In cokriging, "value" keeps the other responses of the row.
            level: the probability between `lower` and `upper`.
            scale: "model", or "original" to undo the formula's left side.
            refit: repeat the whole fit for each fold, of which there are then ten by default.
            seed: for dealing the folds.
            progress: show a progress bar.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> round(float(jg.scores(fit.cross_validate())["rmspe"]), 2)
            0.37
            >>> sorted(set(fit.cross_validate(folds=3, block=1000)["fold"].tolist()))
            [0, 1, 2]
        """
        sample, asked = self.sample, Asked(level, scale, progress=progress)
        scales = sample.asking("measurement").scales(scale)
        singly = folds is None and block is None
        if leave_out == "value" and len(scales) > 1:
            if refit or not singly:
                raise ValueError("leave_out='value' takes each value in turn. Give no folds, block or refit with it.")
            return validation_table(sample, self._by_value(asked), scales)
        labelled = folds is not None and np.ndim(folds) > 0
        units = None if labelled or block is not None else units_of(sample, leave_out)
        if singly and units is not None:
            alone = np.bincount(units)[units] == 1
            if refit:
                folds = min(10, units.max() + 1)
            elif alone.all() or (alone.any() and not sample.coords.time):
                return self._mostly_alone(units, alone, asked, seed)
        labels = assign_folds(sample, folds, block, seed, leave_out, units)
        columns = self._fold_by_fold(labels, asked, self._refitted) if refit else self._in_folds(labels, asked)
        return validation_table(sample, columns, scales, fold=labels)

    def _mostly_alone(self, units: np.ndarray, alone: np.ndarray, asked: Asked, seed: int) -> pd.DataFrame:
        """Rows that are held out `alone` need no new factorisation, so only the others are dealt into folds."""
        scales = self.sample.asking("measurement").scales(asked.scale)
        columns = self._validated(None, None, asked)
        if alone.all():
            return validation_table(self.sample, columns, scales)
        labels = np.full(len(units), -1)
        labels[~alone] = dealt(pd.factorize(units[~alone])[0], MOST_FOLDS, seed)
        together = self._fold_by_fold(labels, asked, self._validated)
        columns = {name: np.where(alone[:, None], x, together[name]) for name, x in columns.items()}
        folds = np.where(alone, labels.max() + np.cumsum(alone), labels)
        return validation_table(self.sample, columns, scales, fold=pd.factorize(folds)[0])

    def _by_value(self, asked: Asked) -> Columns:
        raise ValueError("leave_out='value' is for cokriging. Here, set values to NaN and use impute.")

    def _in_folds(self, labels: np.ndarray, asked: Asked) -> Columns:
        return self._fold_by_fold(labels, asked, self._validated)

    def _fold_by_fold(
        self, labels: np.ndarray, asked: Asked, answer: Callable[[Sample, Sample, Asked], Columns]
    ) -> Columns:
        sample, columns = self.sample, dict[str, np.ndarray]()
        for fold in each(asked.progress, "folds", range(labels.max() + 1)):
            held, rest = sample.take(labels == fold), sample.take(labels != fold)
            try:
                check_trend(rest, spare=1)
            except ValueError as error:
                raise ValueError(f"The rows outside fold {fold} cannot be fitted. {error}") from None
            for name, values in answer(held, rest, dataclasses.replace(asked, progress=False)).items():
                columns.setdefault(name, np.empty(sample.values.shape))[labels == fold] = values
        return columns

    def _refitted(self, held: Sample, rest: Sample, asked: Asked) -> Columns:
        if (call := vars(self).get("_call")) is None:
            raise ValueError("A fit that was loaded or thinned cannot be repeated. Fit it again, or leave refit out.")
        if asked.scale == "model" and any(formula.learns_left_side for formula in self.sample.formulas):
            raise ValueError("Each fold would centre or scale the response in its own way. Use scale='original'.")
        other = call(data=rest.table, coords=rest.coords, progress=False)
        return other._validated(other.sample.like(held.table), None, asked)

    @double_precision()
    def validate(self, data: Places, *, level: float = 0.95, scale: str = "model") -> pd.DataFrame:
        """Predict new measurements from the fit, as a table like that of `cross_validate`.

        Examples:
            >>> data = jg.datasets.sic97()
            >>> fit = jg.kriging.fit("rainfall ~ 1", data.query("set == 'fit'"))
            >>> round(float(jg.scores(fit.validate(data.query("set != 'fit'")))["coverage"]), 2)
            0.96
        """
        needs = [
            *(formula.text for formula in self.sample.formulas),
            self.sample.coords.time,
            *beside(self.sample.error_columns, self.sample.counting),
            *(self.sample.counting.censored if self.sample.counting else ()),
        ]
        held = self.sample.like(locate(data, self.sample.coords, list(filter(None, needs)))[0])
        scales = self.sample.asking("measurement").scales(scale)
        return validation_table(held, self._validated(held, None, Asked(level, scale)), scales)

    def _given(self, sample: Sample) -> Self:
        """The same parameters, conditioned on other data."""
        return dataclasses.replace(self, sample=sample)

    def _default_places(self, covariates: list[str]) -> Places:
        """A grid over the sites, or the sites themselves if a grid would lack covariates."""
        table, coords = self.sample.table, self.sample.coords
        if set(covariates) - set(coords.with_time) - self.sample.optional or len(coords) == 3:
            return table
        times = table[coords.time].sort_values().iloc[[0, len(table) // 2, -1]] if coords.time else None
        return grid(table, coords=coords, times=times)

    def plot(self, new: Places | None = None) -> "Figure":
        """Map the prediction and its uncertainty at `new`, and return the Matplotlib figure.

        By default the map covers the sites with a grid; if the trend has covariates it shows the sites. In space
        and time it shows the first, the middle and the last time.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> figure = fit.plot(jg.datasets.meuse_grid())
        """
        from jaxgeo.plot import maps  # Matplotlib is slow to import

        result = self.predict(self._default_places(self.sample.covariates) if new is None else new)
        return maps(result, min(self.sample.by_response, key=len).table, self.sample.coords)

    def plot_diagnostics(
        self, folds: Folds = None, *, block: float | None = None, leave_out: str | None = None, scale: str = "model"
    ) -> "Figure":
        """Check the model on held-out sites, as `cross_validate` takes them, and return the Matplotlib figure.

        It shows observed against predicted, a Q–Q plot, a map of the residuals and their variogram. For a binomial
        response, the first is the observed share against the predicted probability. If the method gives intervals, two
        more panels show their coverage by region and by predicted level, and their titles say if it is uneven.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> figure = fit.plot_diagnostics()
            >>> figure.axes[0].get_title()
            'Held-out sites: RMSE 0.372'
        """
        from jaxgeo.plot.checking import diagnostics

        return diagnostics(self.cross_validate(folds, block=block, leave_out=leave_out, scale=scale), self.sample.frame)

    def _own_covariance(self) -> tuple[Covariance, np.ndarray] | None:
        """The covariance, if it has a class of the user's own, and a few points at which to try it."""
        if not own_code(model := getattr(self, "covariance", None)):
            return None
        return self.sample.frame.centred(model), Stacked.of(self.sample.without_terms()).points[:8]  # type: ignore[arg-type]

    @double_precision()
    def _examples(self) -> Columns:
        own = self._own_covariance()
        return {} if own is None else {"covariance": np.asarray(own[0](own[1]))}

    @double_precision()
    def _notice_edits(self) -> None:
        if own := self._own_covariance():
            notice_edits(own[0], own[1].shape[1])

    def _rehearse(self) -> None:
        """The least use that touches every field."""
        self.predict(self.sample.table.iloc[:1])

    def save(self, path: PathLike) -> None:
        """Write the fit, with its data, to one NetCDF file that `jg.load` opens.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> fit.save("fit.nc")
            >>> jg.load("fit.nc").covariance == fit.covariance
            True
        """
        storage.save(path, self.kind, self)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        return f"{self._describe()}\n{self.sample}", self.summary()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Probabilistic(Verbs, Predictor):
    """A fit that has a predictive distribution."""

    def _data_at(self, sites: np.ndarray, design: np.ndarray, target: str | None) -> np.ndarray | None:
        return self.sample.data_at(sites, design) if target is None else None

    @abstractmethod
    def _left_out(self, progress: bool) -> Distributions:
        """Of each row, given the others."""

    def _apart(self, held: Sample, rest: Sample) -> Distributions:
        return self._given(rest)._at(held.sites, held.design, "measurement", False)

    def _validated(self, held: Sample | None, rest: Sample | None, asked: Asked) -> Columns:
        if held is None:
            return self._scored(self._left_out(asked.progress), self.sample, asked)
        if rest is None:
            found = self._at(held.sites, held.design, "measurement", asked.progress)
        else:
            found = self._apart(held, rest)
        return self._scored(found if held.errors is None else found.noisier(held.errors), held, asked)

    def _scored(self, found: Distributions, held: Sample, asked: Asked) -> Columns:
        found = found.shifted(held.offset)
        return self._answers(found, asked) | found.scores(held.measured, self._scales(asked.scale, asked.target))
