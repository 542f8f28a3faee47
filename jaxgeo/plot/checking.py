"""The diagnostic figure of a validation table, which holds predictions of held-out values.

Several panels use a column "score" that `diagnostics` adds. It is the normal score Φ⁻¹(pit) of each observation, where
pit is the predictive distribution function at that value. If the model is right, the scores are standard normal. For a
method with no predictive distribution, the score is the residual divided by the RMSE.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv, ndtri

from jaxgeo.data.spatial.coordinates import Frame, georeference
from jaxgeo.plot import coverage
from jaxgeo.plot.colours import colours_for
from jaxgeo.plot.figures import escape_dollars, panels
from jaxgeo.plot.layers import as_dataset
from jaxgeo.plot.mapping import aspect_of, draw, label_of, plain_axes

_MOST_DOTS = 5000  # the most points in a scatter plot
_MOST_PAIRED = 1500  # the most sites whose pairs enter the variogram
_LAGS = 12  # the number of the variogram's distance classes, which reach to half the largest distance
_CENSORED: dict[str, dict] = {
    "left": {"marker": "v", "color": "tab:orange", "label": "below this limit"},
    "right": {"marker": "^", "color": "tab:red", "label": "above this limit"},
    "interval": {"marker": "d", "color": "tab:green", "label": "middle of an interval"},
}


def _some(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """At most `count` rows of a table, chosen at random but the same each time."""
    return table.sample(count, random_state=0) if len(table) > count else table


def _dots(count: int) -> dict:
    """The style of a scatter plot of `count` points."""
    return {"s": np.clip(3000 / count, 2, 16), "alpha": 0.7, "linewidths": 0}


def _agreement(axes: Axes, table: pd.DataFrame, response: str) -> None:
    """Plot observed against predicted values. Censored values have markers of their own."""
    shown = _some(table, _MOST_DOTS)
    both = shown[["prediction", "observed"]].to_numpy()
    kinds = shown["censored"].to_numpy() if "censored" in shown else np.full(len(shown), "exact")
    for kind in sorted(set(kinds)):
        predicted, observed = both[kinds == kind].T
        axes.scatter(predicted, observed, **_dots(len(both)), **_CENSORED.get(kind, {}))
    ends = [both.min(), both.max()]
    axes.plot(ends, ends, color="0.4", linewidth=0.8)
    if table["residual"].isna().any():
        axes.set_title(f"Held-out sites: log score {table['log_score'].mean():.3g}")
        axes.legend(loc="upper left", fontsize="small")
    else:
        axes.set_title(f"Held-out sites: RMSE {np.sqrt(np.mean(table['residual'] ** 2)):.3g}")
    axes.set(xlabel=escape_dollars(f"predicted {response}"), ylabel=escape_dollars(f"observed {response}"))
    axes.ticklabel_format(useOffset=False)


def _reliability(axes: Axes, table: pd.DataFrame, response: str) -> None:
    """Plot the observed share of successes against the predicted probability.

    Rows with similar probabilities are pooled. The error bars treat the rows as independent.
    """
    pool_count = int(np.clip(len(table) ** 0.5 / 2, 3, 12))
    pools = table["probability"].rank(method="first").sub(1) * pool_count // len(table)
    sums = table.assign(variance=table["sd"] ** 2).groupby(pools.to_numpy())
    expected, observed, variance, trials = (sums[x].sum() for x in ("prediction", "observed", "variance", "trials"))
    if (table["trials"] > 1).any():
        some = _some(table, _MOST_DOTS)
        axes.scatter(some["probability"], some["observed"] / some["trials"], **_dots(len(some)), color="0.75")
    bars = 1.96 * np.sqrt(variance) / trials
    axes.errorbar(expected / trials, observed / trials, bars, fmt="o", markersize=4, label="pooled, with 95 % bars")
    ends = [0, min(max(axes.get_xlim()[1], axes.get_ylim()[1]), 1)]
    axes.plot(ends, ends, color="0.4", linewidth=0.8)
    axes.set(xlabel=escape_dollars(f"predicted probability of {response}"), ylabel="observed share")
    axes.set_title("Calibration on held-out sites")
    axes.legend(loc="upper left", fontsize="small")


def _quantiles(axes: Axes, table: pd.DataFrame) -> None:
    """Draw a normal Q–Q plot of the scores, with a 95 % band for each order statistic."""
    scores = np.sort(table["score"].to_numpy())
    count = len(scores)
    ranks = np.unique(np.linspace(1, count, _MOST_DOTS).round().astype(int))
    low, expected, high = ndtri(betaincinv(ranks, count + 1 - ranks, [[0.025], [0.5], [0.975]]))
    axes.fill_between(expected, low, high, color="0.88", label="95 % band of each point")
    axes.plot(expected[[0, -1]], expected[[0, -1]], color="0.4", linewidth=0.8)
    axes.scatter(expected, scores[ranks - 1], **_dots(len(ranks)), zorder=3)
    title = "Q–Q"
    label = "residual / RMSE"
    if "pit" in table:
        covered = table["observed"].between(table["lower"], table["upper"])
        covered = covered.where(table["residual"].notna(), table["pit"].between(0.025, 0.975))
        title = f"Q–Q: 95 % intervals cover {100 * covered.mean():.0f} %"
        label = "normal score of the observation"
    axes.set(xlabel="normal quantile", ylabel=label, title=title)
    axes.legend(loc="upper left", fontsize="small")


def _residual_map(figure: Figure, axes: Axes, table: pd.DataFrame, frame: Frame) -> None:
    """Map the mean residual at each site, or plot it along a transect."""
    title = "Observed − predicted"
    if table["residual"].isna().any():  # a censored value has only a score
        title = "Normal score of the observation"
        table = table.assign(residual=table["score"])
    by_site = georeference(as_dataset(table[[*frame.coords, "residual"]], frame.coords), frame.coords)
    places = [by_site[name] for name in frame.coords[:2]]
    residuals = by_site["residual"].values
    axes.set(xlabel=label_of(places[0]), title=title + ", mean by site" * (len(residuals) < len(table)))
    if len(places) == 1:
        axes.scatter(places[0], residuals, **_dots(len(residuals)))
        axes.axhline(0, color="0.4", linewidth=0.8)
    else:
        order = np.argsort(np.abs(residuals))
        colours = colours_for("residual", residuals)
        draw(axes, np.array(places)[:, order], residuals[order], colours, gridded=len(residuals) > 2000)
        colours.bar(figure, axes)
        axes.set_ylabel(label_of(places[1]))
        axes.set_aspect(aspect_of(places[1].values, bool(frame.coords.geographic)), adjustable="datalim")
    plain_axes(axes, 2.8, 3)


def _variogram(axes: Axes, table: pd.DataFrame, frame: Frame) -> None:
    """Plot the sample variogram of the scores. If sites are measured repeatedly, pairs are formed within each time."""
    if frame.clock and table[frame.clock.name].nunique() <= len(table) / 3:
        wide = table.pivot_table("score", frame.clock.name, list(frame.coords)).iloc[:, :_MOST_PAIRED]
        sites = frame.places(wide.columns.to_frame(index=False))
        scores = wide.to_numpy()
    elif table.index.names == ["time", "site"]:
        scores = table["score"].unstack("site")
        sites = frame.places(table.groupby("site").first().loc[scores.columns])
        scores = scores.to_numpy()
    else:
        table = _some(table, _MOST_PAIRED)
        sites = frame.places(table)
        scores = table["score"].to_numpy()[None]
    # The scores are now (times, sites). For each pair of sites, half the squared difference is summed over the times.
    known = 1.0 * ~np.isnan(scores)
    values = np.nan_to_num(scores)
    pairs = np.triu_indices(len(sites), 1)
    squares = (values**2).T @ known
    halves = ((squares + squares.T) / 2 - values.T @ values)[pairs]
    counts = (known.T @ known)[pairs]
    distances = np.linalg.norm(sites[pairs[0]] - sites[pairs[1]], axis=1)
    lag = np.minimum(distances / (distances.max() / 2 or 1) * _LAGS, _LAGS).astype(int)
    number, total, distance = (np.bincount(lag, x, _LAGS + 1)[:_LAGS] for x in (counts, halves, counts * distances))
    some = number > 0
    axes.plot(distance[some] / number[some], total[some] / number[some], "o")
    axes.axhline(np.nanvar(scores), color="0.4", linewidth=0.8, label="no correlation left")
    label = "distance (km)" if frame.coords.geographic else "distance"
    axes.set(xlabel=label, ylabel="semivariance", title="Variogram of the normal scores", xlim=(0, None))
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
    axes.legend(loc="lower right", fontsize="small")


def diagnostics(table: pd.DataFrame, frame: Frame) -> Figure:
    """Draw the diagnostic figure of a validation table.

    Each response has four panels: observed against predicted, a Q–Q plot, a map of residuals and their variogram.
    If the method gives intervals, two more show their coverage.
    """
    parts = (
        dict(list(table.groupby("response", sort=False)))
        if "response" in table
        else {table.attrs.get("response", ""): table}
    )
    rows = 3 if "pit" in table else 2
    figure, grid = panels(rows * len(parts), 2, 5, 3.8)
    for row, (response, whole) in zip(grid.reshape(-1, 2 * rows), parts.items(), strict=True):
        part = whole[np.isfinite(whole["prediction"] - whole["observed"])]
        part = part.drop(
            columns=[name for name in ("probability", "trials") if name in part and part[name].isna().all()]
        )
        if "pit" in part:
            part = part.assign(score=ndtri(part["pit"].clip(1e-15, 1 - 1e-15)))
        else:
            part = part.assign(score=part["residual"] / (np.sqrt(np.mean(part["residual"] ** 2)) or 1))
        first_panel = _reliability if {"probability", "trials"} <= {*part} else _agreement
        first_panel(row[0], part, str(response))
        _quantiles(row[1], part)
        _residual_map(figure, row[2], part, frame)
        _variogram(row[3], part, frame)
        if "pit" in part:
            coverage.by_region(row[4], part, frame)
            coverage.by_level(row[5], part, str(response))
    return figure
