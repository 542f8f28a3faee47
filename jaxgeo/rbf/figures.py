"""The figure of the leave-one-out error against η, ρ or both."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxgeo.plot.figures import panels

if TYPE_CHECKING:
    from jaxgeo.rbf.result import RBFFit

_SYMBOLS = {"eta": "η", "rho": "ρ"}


def error_figure(errors: xr.DataArray, fit: "RBFFit") -> Figure:
    """Draw the errors as a curve for one parameter or as contours for two, and mark the fit's own values."""
    figure, ((axes,),) = panels(1, 1, 6.4, 4.4)
    errors = errors.where(np.isfinite(errors))
    # Near-singular settings have huge errors, which would flatten the part that matters.
    ceiling = min(float(errors.max()), 2 * float(errors.min()))
    first = str(errors.dims[0])
    if errors.ndim == 1:
        axes.plot(errors[first], errors)
        axes.axvline(getattr(fit, first), color="tab:red", linestyle=":", label="fit")
        axes.set_ylabel("leave-one-out RMSPE")
        if errors.max() > ceiling:
            axes.set_ylim(0.95 * float(errors.min()), ceiling)
    else:
        image = axes.contourf(
            errors["eta"], errors["rho"], errors.T, np.linspace(float(errors.min()), ceiling, 21), extend="max"
        )
        figure.colorbar(image, label="leave-one-out RMSPE", format="%.4g")
        axes.plot(fit.eta, fit.rho, "o", color="tab:red", label="fit", clip_on=False)
        axes.set_ylabel("ρ")
    axes.set(xlabel=_SYMBOLS[first], xscale="log" if first == "eta" and errors["eta"].min() > 0 else "linear")
    axes.set_title(fit.kernel.replace("_", " "))
    axes.legend()
    return figure
