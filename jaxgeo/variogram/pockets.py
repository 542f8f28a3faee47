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
    """The statistics of a pocket plot, as `pocket` returns them.

    A line is a row or a column of the lattice. For two lines j and k, Ȳⱼₖ is the mean of |Δ|^½ over the N pairs of
    sites that face each other, where Δ is the difference of a pair's residuals. Ȳₕ is the same mean over all lines that
    are as far apart as those two.

    Attributes:
        table: a row for each `line` j and `other` line k, which are named by their coordinate. It gives the `lag` h
            between them, the number of `pairs` N, P = Ȳⱼₖ − Ȳₕ, and the standardised Q = √N (Ȳⱼₖ / Ȳₕ − 1).
        across: the name of the coordinate that numbers the lines.

    Examples:
        >>> pockets = jg.variogram.pocket("coalash ~ 1", jg.datasets.coalash())
    """

    table: pd.DataFrame
    across: str

    def summary(self) -> pd.DataFrame:
        """A table of the median P and Q of each line, with the highest median P first.

        Examples:
            >>> pockets.summary().index[:3].tolist()
            [6.0, 2.0, 8.0]
        """
        return self.table.groupby("line")[["P", "Q"]].median().sort_values("P", ascending=False)

    def plot(self, statistic: str = "P") -> "Figure":
        """Draw a box plot of the `statistic`, "P" or "Q", for each line, and return the Matplotlib figure.

        Each outlier is labelled with the other line of its comparison.

        Examples:
            >>> figure = pockets.plot("Q")
        """
        from jaxgeo.variogram.figures import pocket_figure

        check_choice("statistic", statistic, "PQ")
        return pocket_figure(self.table, statistic, self.across)

    def __repr__(self) -> str:
        return f"Pocket plot by {self.across}: medians\n\n{self.summary().round(3)}"


def _on_lattice(sample: Sample, across: int) -> tuple[np.ndarray, np.ndarray]:
    """The coordinate of each line, and the (lines, positions along a line) residuals, with NaN where there is no site.

    `across` is the axis whose coordinate numbers the lines.
    """
    axes = [axis for values in sample.sites.T if (axis := lattice(values))]
    if len(axes) != 2 or len(sample.coords) != 2 or len(axes[0][0]) * len(axes[1][0]) > 20 * len(sample):
        raise ValueError("A pocket plot needs sites on a two-dimensional lattice. Round the coordinates to one.")
    if sample.repeated.any():
        raise ValueError(f"A pocket plot needs one value a site. Average {rows(sample.table, sample.repeated)}.")
    positions, line = axes[across]
    along, place = axes[1 - across]
    values = np.full((len(positions), len(along)), np.nan)
    values[line, place] = sample.least_squares()[1]
    return positions + sample.frame.origin[across], values


def _compared(positions: np.ndarray, values: np.ndarray) -> Iterator[pd.DataFrame]:
    """Yield the statistics of all pairs of lines, one lag at a time. Each pair appears in both orders."""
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
    """Compare each row or column of a lattice with every other one, to find those that break stationarity.

    The result is a `Pocket`, which lists the statistics and plots them.

    Args:
        formula: the response and the trend, such as "coalash ~ 1". The least-squares residuals are compared.
        data: a table with the coordinates, response and covariates. Its sites must lie on a lattice.
        coords: the names of the two coordinate columns.
        by: "rows" to compare lines of equal y, or "columns" for lines of equal x.
        missing: "raise" to refuse incomplete rows, or "drop" to leave them out, with a warning that counts them.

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
