"""Warnings about implausible distances, as caused by mistyped sites, swapped axes, or the wrong units or CRS."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxgeo.core.geometry.sphere import unit_vectors
from jaxgeo.core.messages import warn
from jaxgeo.core.parameters import parameters_of
from jaxgeo.covariance import Anisotropic, Covariance
from jaxgeo.covariance.place_dependent import varies_with_location
from jaxgeo.data.columns import LARGEST, rows
from jaxgeo.data.spatial.coordinates import Coords
from jaxgeo.data.spatial.reference_systems import could_be_degrees

FEWEST = 7  # the fewest sites from which to judge what is far
_LONELY = 5  # a site is a stray if it is this many times as far from the middle as the rest of the sites
# Common mistakes in the units of prediction locations, by the factor that corrects each.
_UNITS = {
    1e3: "in km, and the sites in metres",
    1e-3: "in metres, and the sites in km",
    0.3048: "in feet, and the sites in metres",
    1 / 0.3048: "in metres, and the sites in feet",
}


def _in_space(points: np.ndarray, coords: Coords) -> np.ndarray:
    """The points in Cartesian coordinates. Longitudes and latitudes become unit vectors."""
    return unit_vectors(points) if coords.geographic else points


def check_strays(table: pd.DataFrame, points: np.ndarray, coords: Coords) -> None:
    """Warn of any few sites that lie far from all the others."""
    if len(points) < FEWEST:
        return
    spatial = _in_space(points, coords)
    radii = np.linalg.norm(spatial - np.median(spatial, axis=0), axis=1)
    most = max(len(radii) // 10, 1)
    farthest = np.sort(np.partition(radii, -most - 1)[-most - 1 :])
    # A missing position is often typed as (0, 0), so a site there is reported if it is only twice as far.
    zeros = np.isin(farthest[1:], radii[~points[:, :2].any(axis=1)]) & (len(coords) > 1)
    jumps = (farthest[1:] > np.where(zeros, 2, _LONELY) * farthest[:-1]) & (farthest[:-1] > 0)
    if jumps.any():
        core = farthest[jumps.argmax()]
        stray = radii > core
        place = ", ".join(f"{value:.10g}" for value in points[stray.argmax()])
        warn(
            f"Far from all the other sites: {rows(table, stray)}. The first, at ({place}), is "
            f"{radii[stray.argmax()] / core:,.0f} times as far from their middle as any of them. Look for a typing "
            "error, swapped coordinates or a code for a missing position, and correct or drop such rows."
        )


def outermost(points: np.ndarray, coords: Coords) -> np.ndarray:
    """The few sites that span the bounding box of all, and so can stand for them in `check_near`."""
    return points[[pick(axis) for axis in _in_space(points, coords).T for pick in (np.argmin, np.argmax)]]


def _gaps(points: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """The distance by which each point lies outside the bounding box of the sites."""
    return np.linalg.norm(np.maximum(np.maximum(sites.min(axis=0) - points, points - sites.max(axis=0)), 0), axis=1)


def _size(points: np.ndarray) -> float:
    """The diagonal of the points' bounding box."""
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def _mistake(points: np.ndarray, sites: np.ndarray, coords: Coords) -> tuple[str, np.ndarray] | None:
    """Find a common mistake whose correction brings most of the points among the sites.

    The result is a sentence that describes the mistake, and the corrected points; or None if no correction helps.
    """
    trials = {}
    if len(coords) > 1:
        trials[f"Their {coords[0]} and {coords[1]} seem to be swapped."] = points[:, [1, 0, 2][: len(coords)]]
    if coords.geographic:
        trials |= {f"The sign of their {coords[i]} seems to be wrong.": points * (1 - 2 * np.eye(2)[i]) for i in (0, 1)}
    else:
        flat = np.arange(len(coords)) < 2
        trials |= {f"They seem to be {units}.": points * np.where(flat, factor, 1) for factor, units in _UNITS.items()}
    spatial = _in_space(sites, coords)
    extent = _size(spatial)
    found = []
    for cause, undone in trials.items():
        moved = _in_space(undone, coords)
        # Shrinking moves any points to the origin, so it is no evidence if the sites happen to surround the origin.
        vanished = np.abs(moved).max() < 0.05 * extent
        if np.mean(_gaps(moved, spatial) <= 0.1 * extent) > 0.7 and not vanished:
            found.append((abs(_size(moved) - extent), cause, undone))
    return min(found, key=lambda trial: trial[0])[1:] if found else None


def _system_advice(points: np.ndarray, sites: np.ndarray, coords: Coords) -> str:
    """Advice for points that lie far from the sites, when no common mistake explains it."""
    cause = "They may be in other units or another CRS."
    if len(coords) > 1 and could_be_degrees(points) != could_be_degrees(sites):
        cause = f"{'They' if could_be_degrees(points) else 'The sites'} seem to be in degrees, and the others not."
    return f"{cause} Places are converted only if both have a CRS, as from jg.planar(crs=...), --crs or a GIS file."


def check_near(points: np.ndarray, sites: np.ndarray, coords: Coords, gaps: int | None = None) -> None:
    """Warn if all the prediction locations lie far from the sites, or seem to be in other units.

    If the points are a thinned grid, `gaps` is its number of intervals along a side. One interval is then allowed for,
    since the full grid may come that much closer.
    """
    points = points[:: 1 + len(points) // 10_000]
    points = points[(np.abs(points) <= LARGEST).all(axis=1)]
    if not len(points) or (coords.geographic and not could_be_degrees(points)):
        return  # such points get an error elsewhere, which names their rows
    there = _in_space(points, coords)
    here = _in_space(sites, coords)
    if (extent := _size(here)) == 0:
        return
    gap = (_gaps(there, here).min() - (_size(there) / gaps if gaps else 0)) / extent
    # If the sites surround the origin, points in the wrong unit are not far away, but span an area of the wrong size.
    rescaled = _size(there) > 0 and not 1 / 300 < _size(there) / extent < 300
    deep = len(coords) == 3 and 0 < 3 * np.ptp(sites[:, 2]) < _gaps(points[:, 2:], sites[:, 2:]).min()
    if gap < 0.25 and not (rescaled or deep):
        return
    cause, undone = _mistake(points, sites, coords) or (None, points)
    if gap > 1 or (cause and gap >= 0.25):
        advice = f"{cause} Correct that." if cause else _system_advice(points, sites, coords)
        warn(f"All the places lie far outside the sites, by {gap:,.1f} times the sites' extent. {advice}")
    elif cause and rescaled and 0.3 < _size(undone) / _size(sites) < 3:
        warn(f"The places span {_size(there) / extent:.3g} times the sites' extent. {cause} Use the same units.")
    elif deep:
        warn(f"All the places lie far outside the sites along {coords[2]}. Check its sign and its units.")


def check_times_near(times: np.ndarray, duration: float, interval: float, name: str) -> None:
    """Warn if all times, measured from the first of the data, lie far before or after the data."""
    if (gap := np.maximum(-times, times - duration).min()) > max(duration, 10 * interval):
        warn(
            f"All the times in {name!r} lie far outside those of the data, by {gap:.4g} or more where the data span "
            f"{duration:.4g}, so a map can show little but the trend. Check their years and their units."
        )


def _units(coords: Coords) -> str:
    return f"It may be in other units: distances here are in {'km' if coords.geographic else f'those of {coords[0]}'}."


def check_range(
    what: str, correlation: Callable[[float], ArrayLike], spacing: float, coords: Coords, length: float = 0.0
) -> None:
    """Warn if a given model's correlation is below 0.05 at a quarter of the sites' spacing.

    `length` is the model's range, if that is known. The correlation is not evaluated if the range is plainly long
    enough.
    """
    if length < spacing / 4 < np.inf and np.max(correlation(spacing / 4)) < 0.05:
        warn(
            f"The range of {what} is far below the spacing of the sites ({spacing:.4g}), so a map can show only the "
            f"trend. {_units(coords)}"
        )


def check_given_model(model: Covariance, spacing: float, extent: float, coords: Coords) -> None:
    """Warn of a covariance whose ranges are all far too short for the sites, or so long that only its nugget acts."""
    ranges = [float(np.max(own.value)) for own in parameters_of(model) if own.is_range]
    if not ranges or varies_with_location(model):
        return
    size = 3 if coords.geographic else len(coords)

    def covariances(distance: float) -> np.ndarray:
        """The covariance at lag zero, and at this distance along the coordinate and anisotropy axes."""
        stretched = [
            part.warp(np.eye(size)) for part in model.parts if isinstance(part, Anisotropic) and not part.is_zonal
        ]
        axes = np.vstack([np.eye(size), *map(np.linalg.inv, stretched)])
        lags = np.vstack([np.zeros(size), distance * axes / np.linalg.norm(axes, axis=1, keepdims=True)])
        return np.asarray(model.continuous(lags, np.zeros(size)))  # type: ignore[arg-type]

    def correlations(distance: float) -> np.ndarray:
        sill, *others = covariances(distance)
        return np.array(others) / sill if sill > 0 else np.ones(1)

    check_range(str(model), correlations, spacing, coords, max(ranges))
    if min(ranges) > 20 * extent and 0 < np.ptp(covariances(extent)) < model.nugget / 2:
        warn(
            f"The range of {model} is far beyond the extent of the sites ({extent:.4g}), so beside the nugget a map "
            f"can only be flat. {_units(coords)}"
        )
