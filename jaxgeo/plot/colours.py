"""The choice of a colour scale that suits a variable and its values."""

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
_TAIL = 0.01  # the share of the values that may lie beyond each end of the scale


class Colours(NamedTuple):
    """A colour map, with the scale that takes values to it."""

    cmap: str
    norm: Normalize
    extend: str = "neither"  # the ends of the colour bar that get an arrow, because values lie beyond them

    def bar(self, figure: Figure, axes: Axes, pad: float = 0.03) -> None:
        """Add a colour bar beside the axes, with plain numbers at its ticks."""
        bar = figure.colorbar(ScalarMappable(self.norm, self.cmap), ax=axes, extend=self.extend, pad=pad, aspect=15)
        if isinstance(self.norm, LogNorm):
            decades = np.log10(self.norm.vmax / self.norm.vmin)  # type: ignore[operator]
            multiples: tuple[float, ...] = (1, 1.5, 2, 3, 5, 7)  # the ticks within each decade
            if decades > 3:
                multiples = (1,)
            elif decades > 1:
                multiples = (1, 2, 5)
            bar.locator = LogLocator(subs=multiples)
            bar.formatter = FuncFormatter(lambda value, _: f"{value:g}")
            bar.minorformatter = NullFormatter()
        else:
            bar.formatter = ScalarFormatter(useOffset=False)
        bar.update_ticks()


def _limits(values: np.ndarray) -> tuple[float, float]:
    """The ends of a scale: the extreme values, unless a few of them lie far beyond all the others."""
    tail = max(_TAIL, 1.01 / len(values)) if len(values) >= 20 else 0
    low, high = np.quantile(values, [tail, 1 - tail])
    reach = (high - low) / 2 or np.inf
    bottom = low if values.min() < low - reach else values.min()
    top = high if values.max() > high + reach else values.max()
    return bottom, top


def colours_for(name: str, values: np.ndarray) -> Colours:
    """Choose the colours for the result's variable called `name`.

    Probabilities run from 0 to 1. Residuals, and other values that reach well to both sides of zero, get a diverging
    scale centred on zero. Positive values with a long upper tail get a logarithmic scale.
    """
    if name.startswith(_PROBABILITIES):
        return Colours("YlOrRd", Normalize(0, 1))
    known = values[~np.isnan(values)]
    cmap = "magma" if name in _SPREADS else "viridis"
    if not len(finite := known[np.isfinite(known)]):
        return Colours(cmap, Normalize(0, 1))
    low, high = _limits(finite)
    lower, middle, upper = np.quantile(finite, [0.05, 0.5, 0.95])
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
