"""The variables to transform: which rows can be used, and log-ratios for variables that are parts of a whole.

Parts that add up to their total are said to be *closed*. To *open* parts is to replace them by log-ratios, which have
no bounds, and to *close* log-ratios is to turn them back into parts.
"""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import helmert
from scipy.special import softmax

from jaxgeo.core.messages import listing, warn
from jaxgeo.data.columns import as_table, numbers, require, rows
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.opening import locate
from jaxgeo.files.reading import read_table

Rows: TypeAlias = Places | np.ndarray
"""A table, a file, a raster, or an array with a row for each observation."""
Names: TypeAlias = Sequence[Hashable]  # the names of columns
Weights: TypeAlias = str | ArrayLike | None
"""A column's name, or a number for each row."""


def as_frame(table: Rows, names: Names | None = None) -> pd.DataFrame:
    """Convert any accepted input to a data frame. `names` label an array's columns, if there is one for each."""
    if isinstance(table, np.ndarray) and table.ndim == 2:
        return pd.DataFrame(table, columns=names if names is not None and len(names) == table.shape[1] else None)
    if isinstance(table, xr.Dataset | xr.DataArray):
        sites, coords = locate(table, ("x", "y"))
        return sites.drop(columns=list(coords))
    return read_table(table) if isinstance(table, str | os.PathLike) else as_table(table)


def complete_rows(table: pd.DataFrame, names: Names, trim: tuple[float, float] | None) -> tuple[np.ndarray, np.ndarray]:
    """The values of the rows that are complete and within the limits `trim`, and a mask of those rows.

    A warning names the other rows.
    """
    require(names, table.columns)
    values = np.column_stack([numbers(table, name, allow_missing=True) for name in names])
    lacking = np.isnan(values).any(axis=1)
    trimmed = np.zeros(len(values), bool)
    if trim:
        trimmed = ~lacking & ((values < trim[0]) | (values >= trim[1])).any(axis=1)
    if (lacking | trimmed).all():
        raise ValueError(
            f"No row has all of {listing(names)}{' within the trimming limits' * bool(trim)}. Drop a column."
        )
    for where, cause in ((lacking, "lack a value"), (trimmed, "are outside the trimming limits")):
        if where.any():
            warn(f"{where.sum():,} of {len(values):,} rows {cause}, and keep their place as NaN: {rows(table, where)}.")
    kept = ~(lacking | trimmed)
    return values if kept.all() else values[kept], kept


@dataclass(frozen=True, eq=False, repr=False)
class Variables:
    """The columns that are transformed, and how any parts of a whole among them become log-ratios.

    If the parts fall short of the total, the remainder counts as one more part. If they add up to the total, there is
    one ratio fewer than there are parts.

    Attributes:
        columns: the names of the variables.
        trim: the limits outside which a row is left out, or None.
        parts: the columns that are parts of a whole.
        total: the whole, or None if there are no parts.
        closed: whether the parts add up to the total.
        logratio: "alr" for additive log-ratios, or "ilr" for isometric ones.
    """

    columns: tuple[Hashable, ...]
    trim: tuple[float, float] | None
    parts: tuple[Hashable, ...]
    total: float | None
    closed: bool
    logratio: str

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        names: tuple[Hashable, ...],
        trim: tuple[float, float] | None,
        total: float | None,
        parts: Names | None,
        logratio: str,
    ) -> "Variables":
        parts = tuple(parts or names) if total else ()
        closed = False
        require(parts, names, "The list of columns")
        if total:
            sums = values[:, [names.index(part) for part in parts]].sum(axis=1)
            closed = bool(np.median(np.abs(sums / total - 1)) < 1e-9)
        return cls(
            columns=names,
            trim=trim and (float(trim[0]), float(trim[1])),
            parts=parts,
            total=total and float(total),
            closed=closed,
            logratio=logratio,
        )

    @property
    def factors(self) -> list[Hashable]:
        """The names of the factors.

        They are those of the variables, less the last part if the parts add up to the total.
        """
        return [name for name in self.columns if not (self.closed and name == self.parts[-1])]

    @property
    def _contrasts(self) -> np.ndarray:
        """The matrix that maps the logarithms of the parts, with any remainder, to the log-ratios."""
        size = len(self.parts) + (not self.closed)
        return helmert(size).T if self.logratio == "ilr" else np.vstack([np.eye(size - 1), -np.ones(size - 1)])

    def _places(self, names: Names) -> list[int]:
        """The positions of the parts among these names."""
        return [list(names).index(part) for part in self.parts if part in names]

    def open(self, values: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        """Replace the parts of a whole by their log-ratios, and return an array with a column for each factor.

        Args:
            values: an array with a column for each variable. It is returned unchanged if the fit has no `total`.
            table: the same rows as a table, which is used to name them in error messages.

        Examples:
            >>> percent = np.random.default_rng(0).dirichlet([4, 4, 4], 50) * 100
            >>> shares = pd.DataFrame(percent, columns=["sand", "silt", "clay"])
            >>> soil = jg.ppmt.fit(shares, total=100, iterations=0)
            >>> soil.open(np.array([[50.0, 25.0, 25.0]]), shares[:1]).round(3).tolist()
            [[0.693, 0.0]]
        """
        if not self.total:
            return values
        parts = values[:, self._places(self.columns)]
        if (empty := parts <= 0).any():
            raise ValueError(
                f"Log-ratios need positive parts, but {listing(np.array(self.parts)[empty.any(axis=0)])} is zero or "
                f"negative in {rows(table, empty.any(axis=1))}. Replace such values, say by half the detection limit."
            )
        rest = self.total - parts.sum(axis=1)
        wrong = np.abs(rest) > 1e-9 * self.total if self.closed else rest <= 0
        if wrong.any():
            raise ValueError(
                f"The parts {listing(self.parts)} must add up to {self.total:g} in every row, or to less in every row, "
                f"but do not in {rows(table, wrong)}. Rescale the rows to that total, or leave one part out."
            )
        result = values[:, [self.columns.index(name) for name in self.factors]]
        result[:, self._places(self.factors)] = (
            np.log(parts if self.closed else np.column_stack([parts, rest])) @ self._contrasts
        )
        return result

    def close(self, ratios: np.ndarray) -> np.ndarray:
        # This is the inverse of `open`: it turns log-ratios back into parts of the total.
        if not self.total:
            return ratios
        result = np.empty((len(ratios), len(self.columns)))
        result[:, [self.columns.index(name) for name in self.factors]] = ratios
        shares = softmax(ratios[:, self._places(self.factors)] @ np.linalg.pinv(self._contrasts), axis=1)
        result[:, self._places(self.columns)] = self.total * shares[:, : len(self.parts)]
        return result
