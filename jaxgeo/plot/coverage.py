"""Panels that show whether intervals cover equally well in every region, and at every predicted level."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from scipy.special import bdtr

from jaxgeo.data.spatial.coordinates import Frame
from jaxgeo.plot.figures import escape_dollars
from jaxgeo.plot.mapping import aspect_of, plain_axes

_PER_GROUP = 40  # the average number of rows in a group that is aimed for
_FEWEST = 10  # the fewest rows with which a group is shown
_LEVEL = 0.01  # the significance level of the tests of all groups together
_LEAST_DIFFERENCE = 0.02  # the least difference in coverage that matters


class IntervalCoverage(NamedTuple):
    """The number of held-out rows in each group, and how many of them lie inside their 95 % intervals."""

    rows: np.ndarray
    inside: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame, groups: np.ndarray, count: int) -> "IntervalCoverage":
        inside = table["pit"].between(0.025, 0.975).to_numpy()
        return cls(np.bincount(groups, minlength=count), np.bincount(groups, inside, count).astype(int))

    @property
    def percent(self) -> np.ndarray:
        """The coverage of each group in per cent, or NaN for a group that is too small to judge."""
        return 100 * self.inside / np.where(self.rows >= _FEWEST, self.rows, np.nan)

    @property
    def stands_out(self) -> np.ndarray:
        """Whether each group's coverage differs from the overall one by more than chance, and by enough to matter.

        The test is a two-sided binomial one, with Bonferroni's correction for the number of groups.
        """
        overall = self.inside.sum() / self.rows.sum()
        tail = np.minimum(bdtr(self.inside, self.rows, overall), bdtr(self.rows - self.inside, self.rows, 1 - overall))
        return (2 * tail < _LEVEL / len(self.rows)) & (np.abs(self.percent / 100 - overall) > _LEAST_DIFFERENCE)

    def title(self, by: str) -> str:
        if np.isnan(self.percent).all():
            return f"Coverage by {by}:\ntoo few rows to judge"
        verdict = "uneven" if self.stands_out.any() else "no clear difference"
        return f"Coverage by {by}:\n{verdict}, {np.nanmin(self.percent):.0f}–{np.nanmax(self.percent):.0f} %"


def _along(axes: Axes, coverage: IntervalCoverage, positions: np.ndarray) -> None:
    """Plot each group's coverage, with the band in which it would fall if the intervals were right."""
    shown = ~np.isnan(coverage.percent)
    positions = positions[shown]
    percent = coverage.percent[shown]
    marked = coverage.stands_out[shown]
    radius = 196 * np.sqrt(0.95 * 0.05 / coverage.rows[shown])
    axes.fill_between(positions, 95 - radius, np.minimum(95 + radius, 100), color="0.88", label="95 % band")
    axes.axhline(95, color="0.4", linewidth=0.8)
    axes.plot(positions, percent, "o-", markersize=4)
    if marked.any():
        axes.plot(positions[marked], percent[marked], "o", color="tab:red", label="differs from the rest")
    axes.set(ylabel="per cent inside 95 % intervals", ylim=(min(axes.get_ylim()[0], 85), 101))
    axes.ticklabel_format(useOffset=False)
    axes.legend(loc="best", fontsize="small")


def by_level(axes: Axes, table: pd.DataFrame, response: str) -> None:
    """Plot coverage against the predicted value, with the rows sorted by it into groups of equal size."""
    count = int(np.clip(len(table) // _PER_GROUP, 2, 10))
    groups = (table["prediction"].rank(method="first").to_numpy(int) - 1) * count // len(table)
    coverage = IntervalCoverage.of(table, groups, count)
    _along(axes, coverage, table["prediction"].groupby(groups).median().reindex(range(count)).to_numpy())
    axes.set(xlabel=escape_dollars(f"predicted {response}"), title=coverage.title("predicted level"))


def by_region(axes: Axes, table: pd.DataFrame, frame: Frame) -> None:
    """Map the coverage in equal tiles of the sites' bounding box, or plot it in equal lengths of a transect."""
    names = list(frame.coords[:2])
    places = table[names].to_numpy(float).T
    side = int(np.clip((len(table) / _PER_GROUP) ** (1 / len(names)), 2, 4 if len(names) == 2 else 10))
    edges = [np.histogram_bin_edges(own, side) for own in places]
    tiles = [np.digitize(own, ends[1:-1]) for own, ends in zip(places, edges, strict=True)]
    coverage = IntervalCoverage.of(table, np.ravel_multi_index(tiles, (side,) * len(names)), side ** len(names))
    middles = [(ends[1:] + ends[:-1]) / 2 for ends in edges]
    axes.set(xlabel=escape_dollars(names[0]), title=coverage.title("region"))
    if len(names) == 1:
        return _along(axes, coverage, middles[0])
    percent = coverage.percent.reshape(side, side)
    axes.pcolormesh(*edges, percent.T, cmap="RdBu", norm=TwoSlopeNorm(95, 65, 105), edgecolors="white")
    for (i, j), is_marked in np.ndenumerate(coverage.stands_out.reshape(side, side)):
        if not np.isnan(percent[i, j]):
            style: dict = {"fontweight": "bold" if is_marked else "normal", "color": "w" if percent[i, j] < 73 else "k"}
            axes.text(
                middles[0][i],
                middles[1][j],
                f"{percent[i, j]:.0f}{'*' * int(is_marked)}",
                ha="center",
                va="center",
                **style,
            )
    axes.set_ylabel(escape_dollars(names[1]))
    axes.set_aspect(aspect_of(places[1], bool(frame.coords.geographic)), adjustable="datalim")
    plain_axes(axes, 2.8, 3)
