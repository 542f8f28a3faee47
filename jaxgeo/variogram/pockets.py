"""Pocket plots, which show the rows or columns of a lattice that break stationarity (Cressie 1993)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxgeo.core.messages import check_choice
from jaxgeo.data.checks.adequacy import check_trend, check_variation
from jaxgeo.data.columns import rows
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.coordinates import check_planar
from jaxgeo.data.spatial.grids import lattice
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.opening import open_sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Pocket:
    """The result of `pocket`.

    Attributes:
        table: for each `line` j and `other` line k, by their coordinate: the `lag` h between them, the number
            of `pairs` N, and P = Ȳⱼₖ − Ȳₕ and Q = √N (Ȳⱼₖ / Ȳₕ − 1), Ȳ being a mean of |Δ|^½.
        across: the name of the coordinate that numbers the lines.

    Examples:
        >>> pockets = jg.variogram.pocket("coalash ~ 1", jg.datasets.coalash())
    """

    table: pd.DataFrame
    across: str

    def summary(self) -> pd.DataFrame:
        """The median P and Q of each line, the most unusual first.

        Examples:
            >>> pockets.summary().index[:3].tolist()
            [6.0, 2.0, 8.0]
        """
        return self.table.groupby("line")[["P", "Q"]].median().sort_values("P", ascending=False)

    def plot(self, statistic: str = "P") -> "Figure":
        """A box of "P" or "Q" for each line. Its outliers are labelled with the other line.

        Examples:
            >>> figure = pockets.plot("Q")
        """
        from jaxgeo.variogram.figures import pocket_figure

        check_choice("statistic", statistic, "PQ")
        return pocket_figure(self.table, statistic, self.across)

    def __repr__(self) -> str:
        return f"Pocket plot by {self.across}: medians\n\n{self.summary().round(3)}"


def _on_lattice(sample: Sample, across: int) -> tuple[np.ndarray, np.ndarray]:
    """The coordinate of each line, and the residuals by line and place along it."""
    axes = [axis for values in sample.sites.T if (axis := lattice(values))]
    if len(axes) != 2 or len(sample.coords) != 2 or len(axes[0][0]) * len(axes[1][0]) > 20 * len(sample):
        raise ValueError("A pocket plot needs sites on a two-dimensional lattice. Round the coordinates to one.")
    if sample.repeated.any():
        raise ValueError(f"A pocket plot needs one value a site. Average {rows(sample.table, sample.repeated)}.")
    (positions, line) = axes[across]
    (along, place) = axes[1 - across]
    values = np.full((len(positions), len(along)), np.nan)
    values[line, place] = sample.least_squares()[1]
    return positions + sample.frame.origin[across], values


def _compared(positions: np.ndarray, values: np.ndarray) -> Iterator[pd.DataFrame]:
    """The lines that lie each number of steps apart, both ways round."""
    for lag in range(1, len(values)):
        roots = np.sqrt(np.abs(values[lag:] - values[:-lag]))
        pairs = (~np.isnan(roots)).sum(axis=1)
        if len(first := np.flatnonzero(pairs)):
            means = np.nansum(roots, axis=1)[first] / pairs[first]
            overall = np.nanmean(roots)
            columns = {"lag": positions[lag] - positions[0], "pairs": pairs[first], "P": means - overall}
            columns["Q"] = np.sqrt(pairs[first]) * (means - overall) / (overall or 1)
            for j, k in ((first, first + lag), (first + lag, first)):
                yield pd.DataFrame({"line": positions[j], "other": positions[k], **columns})


def pocket(
    formula: str, data: Places, coords: Sequence[str] = ("x", "y"), *, by: str = "rows", missing: str = "raise"
) -> Pocket:
    """Compare each of the "rows" (of equal y) or "columns" of a lattice with every other one.

    Examples:
        >>> list(jg.variogram.pocket("coalash ~ 1", jg.datasets.coalash(), by="columns").table)
        ['line', 'other', 'lag', 'pairs', 'P', 'Q']
    """
    check_choice("value of by", by, ("rows", "columns"))
    sample = open_sample(formula, data, coords, missing).single("A pocket plot")
    check_planar(sample.coords, "The pocket plot")
    check_trend(sample, spare=1)
    check_variation(sample)
    across = int(by == "rows")
    if not (parts := list(_compared(*_on_lattice(sample, across)))):
        raise ValueError(f"No two {by} have a site in line with each other. Try the other direction.")
    return Pocket(pd.concat(parts).sort_values(["line", "other"], ignore_index=True), sample.coords[across])
