"""`PPMTFit`, the fitted transform, which maps tables to independent factors and back."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jaxgeo.core.compilation.parallel import double_precision, map_chunks
from jaxgeo.core.display import Displayed
from jaxgeo.core.hardware.padding import row_room, with_zeros
from jaxgeo.core.messages import check_choice, listing
from jaxgeo.core.neighbours.search import Search
from jaxgeo.data.columns import rows
from jaxgeo.files.atomic import PathLike
from jaxgeo.files.saved_fits import storage
from jaxgeo.ppmt.marginals import NormalScoreTable, normal_scores
from jaxgeo.ppmt.steps import Tables, from_scores, padded, to_values
from jaxgeo.ppmt.variables import Names, Rows, Variables, as_frame, complete_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHUNK = 8192  # the number of rows that are transformed at a time


def _weigh(mapped: Array, values: Array, neighbours: Array, factors: Array) -> Array:
    """Back-transform `factors` by averaging the `values` of their neighbours, weighted by inverse distance.

    `mapped` holds the factors of the observations, among which the distances are measured.
    """
    weights = 1 / (((mapped[neighbours] - factors[:, None]) ** 2).sum(axis=-1, keepdims=True) ** 0.5 + 1e-300)
    return (weights / weights.sum(axis=1, keepdims=True) * values[neighbours]).sum(axis=1)


@dataclass(frozen=True, eq=False, repr=False)
class PPMTFit(storage.Pickled, Displayed, Variables):
    """A fitted transform between several variables and independent standard normal factors. `jg.ppmt.fit` makes one.

    Attributes:
        columns: the names of the variables.
        values: the observations that define the transform: first the rows of the data, and then any extra ones.
        observed: the number of rows in `values` that come from the data.
        level: the projection index at which the iterations were to stop, or 0 if their number was given.

    Examples:
        >>> data = jg.datasets.meuse()
        >>> fit = jg.ppmt.fit(data, ["zinc", "lead"], iterations=5)
    """

    steps: tuple  # the fields of `Tables`, as plain tuples and arrays
    indices: np.ndarray  # the values of `history`
    level: float
    seed: int
    values: np.ndarray
    observed: int

    @property
    def tables(self) -> Tables:
        """The arrays that define the transform, which the pure functions `forward` and `backward` take."""
        return Tables(tuple(NormalScoreTable(*fields) for fields in self.steps[0]), *self.steps[1:])

    @cached_property
    def _padded(self) -> tuple[Tables, int]:
        """The tables padded to a standard size, and the number of their steps that are real."""
        return padded(self.tables), len(self.tables.directions)

    @property
    def history(self) -> pd.Series:
        """The index of the least normal projection that is left after each number of iterations, from 0 on."""
        return pd.Series(self.indices, name="index").rename_axis("iteration")

    def summary(self) -> pd.DataFrame:
        """A table with a row for each iteration: the index of the projection that it made normal, and its direction.

        Examples:
            >>> fit.summary().shape
            (5, 3)
        """
        table = pd.DataFrame(self.tables.directions, columns=self.factors)
        table.insert(0, "index", self.indices[:-1], allow_duplicates=True)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="iteration"))

    def _shown(self) -> tuple[str, None]:
        extra = len(self.values) - self.observed
        return (
            f"PPMT of {listing(self.columns, 12)}{f' as log-ratios ({self.logratio})' * bool(self.total)}, "
            f"{self.observed:,} rows{f' and {extra:,} extra' * bool(extra)}\n"
            f"index {self.indices[0]:.3g} at first and {self.indices[-1]:.3g} after {len(self.indices) - 1} iterations"
            f"{f'; Gaussian samples give {self.level:.3g}' * bool(self.level)}"
        ), None

    def _scores(self, values: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        """The normal scores of complete rows. `table` holds the same rows, and names them in error messages."""
        ratios = self.open(values, table)
        marginals = self.tables.marginals
        for name, column, marginal in zip(self.factors, ratios.T, marginals, strict=True):
            if (outside := (column < marginal.limits[0]) | (column > marginal.limits[1])).any():
                raise ValueError(
                    f"{name} is outside its limits, {marginal.limits[0]:g} to {marginal.limits[1]:g}, in "
                    f"{rows(table, outside)}. Fit with wider limits."
                )
        return normal_scores(marginals, ratios, self.seed)

    @double_precision()
    def _factors(self, scores: np.ndarray) -> np.ndarray:
        return map_chunks(Partial(from_scores, *self._padded), (scores,), _CHUNK)

    @staticmethod
    def _labelled(values: np.ndarray, kept: np.ndarray, table: pd.DataFrame, names: Names) -> pd.DataFrame:
        """A frame with the table's index, which has the values in the rows that are `kept`, and NaN in the others."""
        if not kept.all():
            known = values
            values = np.full((len(kept), len(names)), np.nan)
            values[kept] = known
        return pd.DataFrame(values, table.index, list(names), copy=False)

    def normal_scores(self, table: Rows) -> pd.DataFrame:
        """Apply only the first step to the rows of `table`, which makes each variable standard normal on its own.

        The result is a table like that of `transform`, but its columns are still correlated.

        Examples:
            >>> round(float(fit.normal_scores(data).corr().iloc[0, 1]), 1)
            1.0
        """
        table = as_frame(table, self.columns)
        values, kept = complete_rows(table, self.columns, self.trim)
        return self._labelled(self._scores(values, table[kept]), kept, table, self.factors)

    def transform(self, table: Rows) -> pd.DataFrame:
        """Transform the rows of `table` to independent standard normal factors.

        The result has a column for each factor, under the variables' names. Incomplete or trimmed rows are NaN.

        Examples:
            >>> abs(round(float(fit.transform(data).corr().iloc[0, 1]), 1))
            0.0
        """
        table = as_frame(table, self.columns)
        values, kept = complete_rows(table, self.columns, self.trim)
        return self._labelled(self._factors(self._scores(values, table[kept])), kept, table, self.factors)

    @cached_property
    def _mapped(self) -> tuple[np.ndarray, np.ndarray]:
        """The normal scores and the factors of the observations in `values`."""
        scores = self._scores(self.values, pd.DataFrame(self.values))
        return scores, self._factors(scores)

    @double_precision()
    def inverse(self, table: Rows, method: str = "steps", *, progress: bool = True) -> pd.DataFrame:
        """Transform factors back, and return a table of the original variables.

        Args:
            table: the factors, with the columns that `transform` gives.
            method: "steps" reverses each step of the transform. For k factors, "nearest" averages the k + 1
                observations whose factors are nearest, weighted by inverse distance.
            progress: whether to show a progress bar.

        Examples:
            >>> fit.inverse(fit.transform(data[:1])).round(6).to_dict("records")
            [{'zinc': 1022.0, 'lead': 299.0}]
        """
        check_choice("method", method, ("steps", "nearest"))
        table = as_frame(table, self.factors)
        factors, kept = complete_rows(table, self.factors, None)
        if method == "steps":
            values = self.close(map_chunks(Partial(to_values, *self._padded), (factors,), _CHUNK, progress))
        else:
            known = (with_zeros(x, row_room(len(x))) for x in (self._mapped[1], self.values))
            search = Search(self._mapped[1], len(self.factors) + 1)
            task = Partial(_weigh, *known)
            values = map_chunks(task, (factors,), _CHUNK, progress, lambda part: (search.near(part), part))
        return self._labelled(values, kept, table, self.columns)

    def _separations(self) -> np.ndarray:
        """The distances of random pairs of rows, in normal scores and in factors."""
        first, second = np.random.default_rng(0).integers(self.observed, size=(2, 20_000))
        return np.array([np.linalg.norm(x[first] - x[second], axis=1)[first != second] for x in self._mapped])

    def distortion(self) -> float:
        """Measure how much the transform rearranges the rows. The result is 0 if rows that were close stay close.

        It is one minus the rank correlation between the distances of pairs of rows in normal scores and in factors.

        Examples:
            >>> round(fit.distortion(), 1)
            0.3
        """
        return float(1 - pd.DataFrame(self._separations().T).corr("spearman").to_numpy()[0, 1])

    def plot(self) -> "Figure":
        """Draw the projection index against the number of iterations, and return the figure.

        Examples:
            >>> figure = fit.plot()
        """
        from jaxgeo.ppmt.figures import history_figure

        return history_figure(self.history, self.level)

    def plot_scatter(self, first: Hashable | None = None, second: Hashable | None = None) -> "Figure":
        """Draw two variables as data, as normal scores and as factors, and return the figure.

        `first` and `second` name the variables, and by default are the first two. Each row of panels is coloured by
        the normal score of one of them.

        Examples:
            >>> figure = fit.plot_scatter("zinc", "lead")
        """
        from jaxgeo.ppmt.figures import scatter_figure

        names = [self.factors[min(i, len(self.factors) - 1)] if x is None else x for i, x in enumerate((first, second))]
        for name in names:
            check_choice("variable", name, self.factors)
        shown = slice(0, self.observed, 1 + self.observed // 5000)
        stages = [(self.values, self.columns), *((x, self.factors) for x in self._mapped)]
        return scatter_figure([x[shown][:, [order.index(name) for name in names]] for x, order in stages], names)

    def plot_distortion(self) -> "Figure":
        """Draw the distances between rows in factors against those in normal scores, and return the figure.

        Examples:
            >>> figure = fit.plot_distortion()
        """
        from jaxgeo.ppmt.figures import distortion_figure

        return distortion_figure(self._separations(), self.distortion())

    def _rehearse(self) -> None:
        """Use the fit as cheaply as possible while reading every field, so that a damaged file fails on loading."""
        self.inverse(np.zeros((1, len(self.factors))))
        self.transform(self.values[:1])

    def save(self, path: PathLike) -> None:
        """Write the transform and its observations to one NetCDF file at `path`, which `jg.load` opens.

        Examples:
            >>> fit.save("ppmt.nc")
            >>> jg.load("ppmt.nc").factors
            ['zinc', 'lead']
        """
        storage.save(path, "ppmt", self)
