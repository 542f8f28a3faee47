"""Colour scales that suit the values."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, ScalarFormatter

_SPREADS = ("sd", "uncertainty", "crps", "density_error")
_SIGNED = ("residual", "zscore", "spatial effect")
_PROBABILITIES = ("exceedance", "cdf", "pit")
_TAIL = 0.01  # the share at each end that may lie beyond the scale


class Colours(NamedTuple):
    cmap: str
    norm: Normalize
    extend: str = "neither"

    def bar(self, figure: Figure, axes: Axes, pad: float = 0.03) -> None:
        bar = figure.colorbar(ScalarMappable(self.norm, self.cmap), ax=axes, extend=self.extend, pad=pad, aspect=15)
        if isinstance(self.norm, LogNorm):
            decades = np.log10(self.norm.vmax / self.norm.vmin)  # type: ignore[operator]
            bar.locator = LogLocator(subs=(1,) if decades > 3 else (1, 2, 5) if decades > 1 else (1, 1.5, 2, 3, 5, 7))
            bar.formatter = FuncFormatter(lambda value, _: f"{value:g}")
            bar.minorformatter = NullFormatter()
        else:
            bar.formatter = ScalarFormatter(useOffset=False)
        bar.update_ticks()


def _limits(values: np.ndarray) -> tuple[float, float]:
    """The extremes, unless a few values lie far beyond all the others."""
    tail = max(_TAIL, 1.01 / len(values)) if len(values) >= 20 else 0
    low, high = np.quantile(values, [tail, 1 - tail])
    reach = (high - low) / 2 or np.inf
    return low if values.min() < low - reach else values.min(), high if values.max() > high + reach else values.max()


def colours_for(name: str, values: np.ndarray) -> Colours:
    """`name` is that of a result's variable."""
    if name.startswith(_PROBABILITIES):
        return Colours("YlOrRd", Normalize(0, 1))
    known = values[~np.isnan(values)]
    cmap = "magma" if name in _SPREADS else "viridis"
    if not len(finite := known[np.isfinite(known)]):
        return Colours(cmap, Normalize(0, 1))
    (low, high) = _limits(finite)
    (lower, middle, upper) = np.quantile(finite, [0.05, 0.5, 0.95])
    norm: Normalize = Normalize(low, high)
    if name in _SIGNED or min(-low, high) > 0.2 * max(-low, high):
        high = max(-low, high) or 1.0
        cmap = "RdBu_r"
        low = -high
        norm = Normalize(-high, high)
    elif low > 0 and upper > 4 * lower and upper - middle > 2.5 * (middle - lower):
        low, high = np.exp(_limits(np.log(finite[finite > 0])))
        norm = LogNorm(low, high)
    beyond = known.min() < low - 1e-9 * abs(low), known.max() > high + 1e-9 * abs(high)
    return Colours(cmap, norm, ("neither", "min", "max", "both")[beyond[0] + 2 * beyond[1]])
