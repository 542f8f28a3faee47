"""`cross_validate`, `validate` and `plot_diagnostics`, which all predictors share."""

import dataclasses
import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.core.progress import each
from jaxgeo.data.checks.adequacy import check_trend
from jaxgeo.data.response_scales import scales_of
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.data.tidying import companion_columns
from jaxgeo.files.opening import locate
from jaxgeo.prediction.distribution_methods import PredictionOptions
from jaxgeo.prediction.predictive.distributions import Columns
from jaxgeo.prediction.validation.folds import MOST_FOLDS, Folds, assign_folds, deal_into_folds, units_of
from jaxgeo.prediction.validation.table import validation_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Fit = TypeVar("Fit", bound=Callable)


def repeatable(fit: Fit) -> Fit:
    """Decorate a method's `fit` so that its result remembers the call, and can repeat it on other rows.

    `cross_validate(refit=True)` needs this. The call is not saved with the fit.
    """

    @functools.wraps(fit)
    def remembering(*arguments: object, **options: object) -> object:
        result = fit(*arguments, **options)
        given = inspect.signature(fit).bind(*arguments, **options).arguments
        kept = {name: value for name, value in given.items() if name not in ("data", "checkpoint")}
        vars(result)["_call"] = functools.partial(fit, **kept)
        return result

    return remembering  # type: ignore[return-value]


class ValidationMethods(ABC):
    """The methods by which every predictor is checked on held-out rows."""

    sample: Sample

    @abstractmethod
    def _validated(self, held: Sample | None, rest: Sample | None, asked: PredictionOptions) -> Columns:
        """The (n, m) predictions and scores of the `held` rows, given the `rest`.

        If `rest` is None they are given all the data. If both are None, each row of the data is given the others.
        """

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
        """Predict held-out sites from the rest. By default each site is held out in turn, with all its replicates.

        Args:
            folds: a number of random folds, or a fold label for each row. Each fold estimates the trend anew, and keeps
                the covariance or kernel parameters of the whole fit.
            block: hold out whole squares of this side, one at a time or dealt into `folds` folds.
            leave_out: the unit that is held out whole, or dealt into `folds`. The default is "site", which includes its
                replicates, its times and any locations that all but coincide with it. The others are "row" and "time".
                If more than 100 units have several rows, they are dealt into 100 folds. In cokriging, "value" holds out
                one value and keeps the other responses of its row.
            level: the probability between `lower` and `upper`.
            scale: "model", or "original" to undo the transformation of the response.
            refit: repeat the whole fit for each fold. There are then ten folds by default.
            seed: the seed for dealing the folds.
            progress: show a progress bar.

        Returns:
            A table for `jg.scores`, with a row for each observation: its coordinates, `observed`, the variables of
            `predict`, `residual`, `zscore` and any `fold`. If the method has a predictive distribution, `crps` holds
            the row's score under it, and `pit` the probability below the observation.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> round(float(jg.scores(fit.cross_validate())["rmspe"]), 2)
            0.37
            >>> sorted(set(fit.cross_validate(folds=3, block=1000)["fold"].tolist()))
            [0, 1, 2]
        """
        sample = self.sample
        asked = PredictionOptions(level, scale, progress=progress)
        scales = scales_of(sample.asking("measurement"), scale)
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

    def _mostly_alone(self, units: np.ndarray, alone: np.ndarray, asked: PredictionOptions, seed: int) -> pd.DataFrame:
        """Hold out each unit in turn, where some units are single rows.

        The rows that are `alone` need no new factorisation, so only the others are dealt into folds.
        """
        scales = scales_of(self.sample.asking("measurement"), asked.scale)
        columns = self._validated(None, None, asked)
        if alone.all():
            return validation_table(self.sample, columns, scales)
        labels = np.full(len(units), -1)
        labels[~alone] = deal_into_folds(pd.factorize(units[~alone])[0], MOST_FOLDS, seed)
        together = self._fold_by_fold(labels, asked, self._validated)
        columns = {name: np.where(alone[:, None], x, together[name]) for name, x in columns.items()}
        folds = np.where(alone, labels.max() + np.cumsum(alone), labels)
        return validation_table(self.sample, columns, scales, fold=pd.factorize(folds)[0])

    def _by_value(self, asked: PredictionOptions) -> Columns:
        """Predict each value from all the others, including the other responses of its row, if the fit can."""
        raise ValueError("leave_out='value' is for cokriging. Here, set values to NaN and use impute.")

    def _in_folds(self, labels: np.ndarray, asked: PredictionOptions) -> Columns:
        """Predict each fold from the others. A fit may override this with a quicker way."""
        return self._fold_by_fold(labels, asked, self._validated)

    def _fold_by_fold(
        self,
        labels: np.ndarray,
        asked: PredictionOptions,
        answer: Callable[[Sample, Sample, PredictionOptions], Columns],
    ) -> Columns:
        """Collect `answer(held, rest, asked)` over the folds. Rows with the label −1 are never held out."""
        sample = self.sample
        columns = dict[str, np.ndarray]()
        for fold in each(asked.progress, "folds", range(labels.max() + 1)):
            held = sample.take(labels == fold)
            rest = sample.take(labels != fold)
            try:
                check_trend(rest, spare=1)
            except ValueError as error:
                raise ValueError(f"The rows outside fold {fold} cannot be fitted. {error}") from None
            for name, values in answer(held, rest, dataclasses.replace(asked, progress=False)).items():
                columns.setdefault(name, np.empty(sample.values.shape))[labels == fold] = values
        return columns

    def _refitted(self, held: Sample, rest: Sample, asked: PredictionOptions) -> Columns:
        """Repeat the whole fit on the `rest`, and predict the `held` rows from it."""
        if (call := vars(self).get("_call")) is None:
            raise ValueError("A fit that was loaded or thinned cannot be repeated. Fit it again, or leave refit out.")
        if asked.scale == "model" and any(formula.learns_left_side for formula in self.sample.formulas):
            raise ValueError("Each fold would centre or scale the response in its own way. Use scale='original'.")
        other = call(data=rest.table, coords=rest.coords, progress=False)
        return other._validated(other.sample.like(held.table), None, asked)

    @double_precision()
    def validate(self, data: Places, *, level: float = 0.95, scale: str = "model") -> pd.DataFrame:
        """Predict measurements that the fit has not seen, and compare the predictions with them.

        Args:
            data: a table with the coordinates, responses and covariates of the new measurements.
            level: the probability between `lower` and `upper`.
            scale: "model", or "original" to undo the transformation of the response.

        Returns:
            A table with a row for each measurement, like that of `cross_validate`.

        Examples:
            >>> data = jg.datasets.sic97()
            >>> fit = jg.kriging.fit("rainfall ~ 1", data.query("set == 'fit'"))
            >>> round(float(jg.scores(fit.validate(data.query("set != 'fit'")))["coverage"]), 2)
            0.96
        """
        needs = [
            *(formula.text for formula in self.sample.formulas),
            self.sample.coords.time,
            *companion_columns(self.sample.error_columns, self.sample.counting),
            *(self.sample.counting.censored if self.sample.counting else ()),
        ]
        held = self.sample.like(locate(data, self.sample.coords, list(filter(None, needs)))[0])
        scales = scales_of(self.sample.asking("measurement"), scale)
        return validation_table(held, self._validated(held, None, PredictionOptions(level, scale)), scales)

    def plot_diagnostics(
        self, folds: Folds = None, *, block: float | None = None, leave_out: str | None = None, scale: str = "model"
    ) -> "Figure":
        """Draw checks of the model on held-out sites, and return the Matplotlib figure.

        The panels show observed against predicted values, a Q–Q plot, a map of the residuals and their variogram. For a
        binomial response, the first is the observed share against the predicted probability. If the method gives
        intervals, two more panels show their coverage by region and by predicted level, with titles that say if it is
        uneven.

        Args:
            folds: a number of random folds, or a fold label for each row. By default each site is held out in turn.
            block: hold out whole squares of this side.
            leave_out: the unit that is held out: "site", "row", "time" or "value", as in `cross_validate`.
            scale: "model", or "original" to undo the transformation of the response.

        Examples:
            >>> fit = jg.kriging.fit("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
            >>> figure = fit.plot_diagnostics()
            >>> figure.axes[0].get_title()
            'Held-out sites: RMSE 0.372'
        """
        from jaxgeo.plot.checking import diagnostics

        return diagnostics(self.cross_validate(folds, block=block, leave_out=leave_out, scale=scale), self.sample.frame)
