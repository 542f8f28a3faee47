"""Maps of a non-stationary covariance: its standard deviation, and its range with ellipses."""

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.special import cosdg, sindg

from jaxgeo.core.geometry.sphere import EARTH_RADIUS
from jaxgeo.core.neighbours.ordering import thin_evenly
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.plot.mapping import maps

_ELLIPSES = 64
_SCALES = np.outer(10.0 ** np.arange(-6, 3), [1, 2, 5]).ravel()  # the round factors by which ellipses may be scaled


def _outlines(places: np.ndarray, shapes: np.ndarray, is_geographic: bool) -> tuple[np.ndarray, float]:
    """The (c, k, 2) outlines of ellipses about c points, and the factor by which they are scaled to keep them apart.

    Each row of `shapes` holds the range, the azimuth and the ratio of the short axis to the long one.
    """
    lengths, azimuths, ratios = shapes.T[..., None]
    units = np.ones(places.shape)
    if is_geographic:  # the units are the km in a degree of longitude and of latitude
        units = np.deg2rad(EARTH_RADIUS) * np.column_stack([cosdg(places[:, 1]).clip(0.05), units[:, 1]])
    half_spacing = np.sqrt(np.prod(np.ptp(places, axis=0) * units.mean(axis=0)) / len(places)) / 2
    long_axis = np.quantile(lengths / np.sqrt(ratios), 0.9)
    scale = _SCALES[max(np.searchsorted(_SCALES, half_spacing / long_axis) - 1, 0)]
    angles = np.linspace(0, 360, 49)
    along = lengths / np.sqrt(ratios) * cosdg(angles)
    across = lengths * np.sqrt(ratios) * sindg(angles)
    east = along * sindg(azimuths) + across * cosdg(azimuths)
    north = along * cosdg(azimuths) - across * sindg(azimuths)
    return places[:, None] + scale * np.dstack([east, north]) / units[:, None], float(scale)


def surface_maps(surfaces: xr.Dataset, coords: Coords) -> Figure:
    """Map the sd and the range that `fit.surfaces` gives. In the plane, ellipses show the range in each direction."""
    shown = surfaces[["sd", "range"]].assign_attrs(surfaces.attrs)
    figure = maps(shown, coords=coords)
    if len(coords) == 2:
        columns = xr.broadcast(*(surfaces[name] for name in (*coords, "range", "azimuth", "ratio")))
        table = np.column_stack([own.values.ravel() for own in columns])
        table = table[np.isfinite(table).all(axis=1)]
        table = table[thin_evenly(table[:, :2], np.ones(len(table)), _ELLIPSES)[0]]
        outlines, scale = _outlines(table[:, :2], table[:, 2:], bool(coords.geographic))
        axes = figure.axes[1]
        for colour, width in (("black", 2.0), ("white", 0.9)):
            axes.add_collection(LineCollection(list(outlines), colors=colour, linewidths=width), autolim=False)
        axes.set_title(f"{axes.get_title()}\nellipses at {scale:g} × their size", fontsize="medium")
    return figure
