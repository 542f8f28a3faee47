"""A fitted transform."""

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
from jaxgeo.files import storage
from jaxgeo.files.atomic import PathLike
from jaxgeo.ppmt.marginals import NormalScoreTable, normal_scores
from jaxgeo.ppmt.steps import Tables, from_scores, padded, to_values
from jaxgeo.ppmt.variables import Names, Rows, Variables, as_frame, complete_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHUNK = 8192


def _weigh(mapped: Array, values: Array, neighbours: Array, factors: Array) -> Array:
    weights = 1 / (((mapped[neighbours] - factors[:, None]) ** 2).sum(axis=-1, keepdims=True) ** 0.5 + 1e-300)
    return (weights / weights.sum(axis=1, keepdims=True) * values[neighbours]).sum(axis=1)


@dataclass(frozen=True, eq=False, repr=False)
class PPMTFit(storage.Pickled, Displayed, Variables):
    """The result of `jg.ppmt.fit`.

    Attributes:
        values: the mapped observations: first the `observed` rows of the data, then any extra ones.
        level: the index at which the iterations were to stop, or 0 if they were counted.

    Examples:
        >>> data = jg.datasets.meuse()
        >>> fit = jg.ppmt.fit(data, ["zinc", "lead"], iterations=5)
    """

    steps: tuple
    indices: np.ndarray
    level: float
    seed: int
    values: np.ndarray
    observed: int

    @property
    def tables(self) -> Tables:
        """For the pure functions `forward` and `backward`."""
        return Tables(tuple(NormalScoreTable(*fields) for fields in self.steps[0]), *self.steps[1:])

    @cached_property
    def _padded(self) -> tuple[Tables, int]:
        return padded(self.tables), len(self.tables.directions)

    @property
    def history(self) -> pd.Series:
        """The greatest projection index that is left after each number of iterations."""
        return pd.Series(self.indices, name="index").rename_axis("iteration")

    def summary(self) -> pd.DataFrame:
        """A row for each iteration: the index that it removed, and its direction.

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
        if not kept.all():
            values, known = np.full((len(kept), len(names)), np.nan), values
            values[kept] = known
        return pd.DataFrame(values, table.index, list(names), copy=False)

    def normal_scores(self, table: Rows) -> pd.DataFrame:
        """The first step alone: each variable made standard normal on its own.

        Examples:
            >>> round(float(fit.normal_scores(data).corr().iloc[0, 1]), 1)
            1.0
        """
        values, kept = complete_rows(table := as_frame(table, self.columns), self.columns, self.trim)
        return self._labelled(self._scores(values, table[kept]), kept, table, self.factors)

    def transform(self, table: Rows) -> pd.DataFrame:
        """Independent standard normal factors, under the variables' names. Incomplete or trimmed rows are NaN.

        Examples:
            >>> abs(round(float(fit.transform(data).corr().iloc[0, 1]), 1))
            0.0
        """
        values, kept = complete_rows(table := as_frame(table, self.columns), self.columns, self.trim)
        return self._labelled(self._factors(self._scores(values, table[kept])), kept, table, self.factors)

    @cached_property
    def _mapped(self) -> tuple[np.ndarray, np.ndarray]:
        """The normal scores and the factors of the mapped observations."""
        scores = self._scores(self.values, pd.DataFrame(self.values))
        return scores, self._factors(scores)

    @double_precision()
    def inverse(self, table: Rows, method: str = "steps", *, progress: bool = True) -> pd.DataFrame:
        """Back-transform by reversing the "steps", or from the k + 1 "nearest" mapped observations.

        Examples:
            >>> fit.inverse(fit.transform(data[:1])).round(6).to_dict("records")
            [{'zinc': 1022.0, 'lead': 299.0}]
        """
        check_choice("method", method, ("steps", "nearest"))
        factors, kept = complete_rows(table := as_frame(table, self.factors), self.factors, None)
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
        """One minus the rank correlation of the distances between rows before and after: 0 if neighbours stay so.

        Examples:
            >>> round(fit.distortion(), 1)
            0.3
        """
        return float(1 - pd.DataFrame(self._separations().T).corr("spearman").to_numpy()[0, 1])

    def plot(self) -> "Figure":
        """Draw the index by iteration.

        Examples:
            >>> figure = fit.plot()
        """
        from jaxgeo.ppmt.figures import history_figure

        return history_figure(self.history, self.level)

    def plot_scatter(self, first: Hashable | None = None, second: Hashable | None = None) -> "Figure":
        """Draw two variables as they are, in normal scores and as factors, coloured by the score of each in turn.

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
        """Draw the distances between rows after the transform against those before.

        Examples:
            >>> figure = fit.plot_distortion()
        """
        from jaxgeo.ppmt.figures import distortion_figure

        return distortion_figure(self._separations(), self.distortion())

    def _rehearse(self) -> None:
        """The least use that touches every field."""
        self.inverse(np.zeros((1, len(self.factors))))
        self.transform(self.values[:1])

    def save(self, path: PathLike) -> None:
        """Write the tables and the mapped observations to one NetCDF file that `jg.load` opens.

        Examples:
            >>> fit.save("ppmt.nc")
            >>> jg.load("ppmt.nc").factors
            ['zinc', 'lead']
        """
        storage.save(path, "ppmt", self)
