"""Polygons in longitude and latitude, laid out in a plane whose longitudes run on past the date line.

An edge is straight in longitude and latitude, as in GeoJSON (RFC 7946). A *turn* is 360° of longitude. A ring of
vertices is *continuous* if its longitudes do not jump by a turn, so that it goes from 179° to 181° and not to −179°.
Planar geometry then applies, provided that each point is also looked for whole turns to the east and to the west.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxgeo.core.geometry.polygons import Polygon, Region, signed_area
from jaxgeo.core.messages import warn

_ROUNDING = 1e-6  # the tolerance for rounding error, in degrees
_LIKE_THE_OTHERS = 3  # an edge is of usual length if it spans at most this many times the longitudes of any other


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Shift longitudes by whole turns so that they run on past 180°, if the points straddle the date line."""
    ordered = np.sort(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if np.ptp(longitudes) <= 360 - gaps.max() + _ROUNDING or gaps.max() < 90:
        return longitudes
    west = (ordered[(gaps.argmax() + 1) % len(gaps)] + 180) % 360 - 180
    west -= 360 * (west - gaps.max() > 0)  # otherwise the longitudes would run on past 360°
    return longitudes - 360 * np.floor((longitudes - west + 1e-9) / 360)


def _closed(ring: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """The ring with these `turns` taken from its edges. If it then circles the globe, it encloses the nearer pole."""
    path = np.vstack([ring, ring[:1]])
    path[1:, 0] -= 360 * np.cumsum(turns)
    if not turns.sum():
        return path[:-1]
    pole = 90 if np.trapezoid(path[:, 1], path[:, 0]) / (path[-1, 0] - path[0, 0]) >= 0 else -90
    return np.vstack([path, [path[-1, 0], pole], [path[0, 0], pole]])


def _short_way(ring: np.ndarray) -> np.ndarray:
    """The number of whole turns to take from each edge for it to go the short way round the globe."""
    steps = np.diff(ring[:, 0], append=ring[0, 0])
    turns = np.where(np.abs(steps) > 180 + _ROUNDING, np.round(steps / 360), 0)
    # The top of a world map spans a whole turn. Any other edge from 180° to −180° has no width.
    upright = np.abs(steps) < _ROUNDING
    turns[(np.abs(np.abs(steps) - 360) < _ROUNDING) & np.roll(upright, 1) & np.roll(upright, -1)] = 0
    # An edge along a pole has no length, and so goes whichever way closes the ring.
    polar = np.flatnonzero((np.abs(ring[:, 1]) > 90 - _ROUNDING) & (ring[:, 1] == np.roll(ring[:, 1], -1)))
    if len(polar):
        turns[polar[np.abs(steps[polar]).argmax()]] -= turns.sum()
    return turns


def _is_clear(ring: np.ndarray, turns: np.ndarray) -> bool:
    """Whether the edges that jump are, if they go the short way, about as short as the ring's other edges."""
    lengths = np.abs(np.diff(ring[:, 0], append=ring[0, 0]) - 360 * turns)
    return lengths[turns != 0].max() <= _LIKE_THE_OTHERS * lengths[turns == 0].max(initial=0) + _ROUNDING


def _goes_the_short_way(ring: np.ndarray, short: np.ndarray, sites: np.ndarray | None) -> bool:
    """Whether an ambiguous ring is meant as `short`. Corners at 175° and −175° may span 10° or 350°.

    The longitudes of the `sites` decide, if they span less than 180°. Otherwise the ring is taken to run anticlockwise,
    with a warning.
    """
    if sites is not None and np.ptp(own := unwrapped(sites)) < 180 and np.ptp(short[:, 0]) < 360:
        apart = (short[:, 0].min() + short[:, 0].max() - own.min() - own.max()) / 2
        return abs((apart + 180) % 360 - 180) <= (np.ptp(own) + np.ptp(short[:, 0])) / 2
    chosen = np.ptp(short[:, 0]) >= 360 or signed_area(short) > 0
    west, east = np.sort((short if chosen else ring)[:, 0])[[0, -1]]
    warn(
        f"A polygon has an edge that may or may not cross the date line. It is taken to run eastwards from {west:g}° "
        f"to {east:g}°. To settle it, give a rectangle (west, south, east, north), or add vertices along that edge."
    )
    return chosen


def continuous(ring: np.ndarray, sites: np.ndarray | None = None, fine: bool = False) -> np.ndarray:
    """The (v, 2) ring without jumps in longitude.

    If it is `fine`, every edge is known to be short. Otherwise the longitudes of any `sites` settle ambiguous edges.
    """
    ring = ring[(ring != np.roll(ring, 1, axis=0)).any(axis=1) | (np.ptp(ring, axis=0) == 0).all()]
    if not (turns := _short_way(ring)).any():
        return ring
    short = _closed(ring, turns)
    return short if fine or _is_clear(ring, turns) or _goes_the_short_way(ring, short, sites) else ring


def _moved(ring: np.ndarray, middle: float) -> np.ndarray:
    """Shift a ring by whole turns, to lie as near as it can to the longitude `middle`."""
    own = (ring[:, 0].min() + ring[:, 0].max()) / 2
    return ring - np.array([360 * np.round((own - middle) / 360), 0])


def gathered(polygons: Sequence[Polygon], middle: float | None = None) -> list[Polygon]:
    """Shift continuous polygons by whole turns to lie side by side, and near the longitude `middle` if it is given."""
    spans = np.array([[polygon[0][:, 0].min(), polygon[0][:, 0].max()] for polygon in polygons])
    order = np.argsort(spans[:, 0] % 360)
    wests = spans[order, 0] % 360
    easts = wests + np.ptp(spans, axis=1)[order]
    gaps = np.append(wests[1:], wests[0] + 360) - np.maximum(np.maximum.accumulate(easts), easts.max() - 360)
    centre = (spans.min() + spans.max()) / 2
    if gaps.max() >= 90 and np.ptp(spans) > 360 - gaps.max() + _ROUNDING:
        west = (wests[(gaps.argmax() + 1) % len(gaps)] + 180) % 360 - 180
        centre = west + (360 - gaps.max()) / 2
    if middle is None and abs(centre) + (360 - max(gaps.max(), 0)) / 2 > 360 + _ROUNDING:
        middle = 0.0  # no longitude lies beyond 360°
    if middle is not None:
        centre -= 360 * np.round((centre - middle) / 360)
    outlines = [_moved(polygon[0], centre) for polygon in polygons]
    return [
        [outer, *(_moved(hole, (outer[:, 0].min() + outer[:, 0].max()) / 2) for hole in polygon[1:])]
        for outer, polygon in zip(outlines, polygons, strict=True)
    ]


def shifted_copies(region: Region, west: float, east: float) -> Iterator[Region]:
    """Yield every copy of the region, shifted by whole turns, that meets the longitudes from `west` to `east`."""
    low, high = region.bounds
    for turns in range(int(np.ceil((west - high[0]) / 360 - 1e-9)), int(np.floor((east - low[0]) / 360 + 1e-9)) + 1):
        shift = np.array([360.0 * turns, 0])
        yield Region(region.starts + shift, region.ends + shift)


def contains(region: Region, points: np.ndarray) -> np.ndarray:
    """Whether each of (n, 2) points lies in the region or on its boundary, whatever its longitude counts from."""
    winding = np.zeros(len(points))
    touching = np.zeros(len(points), bool)
    for copy in shifted_copies(region, np.nanmin(points[:, 0]), np.nanmax(points[:, 0])):
        winding += copy.winding(points)
        touching |= copy.touches(points)
    return (winding != 0) | touching
