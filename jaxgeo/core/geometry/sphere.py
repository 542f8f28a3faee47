"""Places on the Earth as points in space: km east, north and up from an origin on the surface."""

import numpy as np
from scipy.special import cosdg, sindg

EARTH_RADIUS = 6371.0088  # km


def unit_vectors(degrees: np.ndarray) -> np.ndarray:
    """From (n, 2) longitudes and latitudes."""
    # Sines of degrees are exact at the poles and the date line, so each place has one position.
    longitude = degrees[:, 0] % 360
    latitude = degrees[:, 1]
    return np.column_stack([cosdg(latitude) * cosdg(longitude), cosdg(latitude) * sindg(longitude), sindg(latitude)])


def to_degrees(vectors: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.rad2deg(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def local_axes(origin: np.ndarray) -> np.ndarray:
    """East, north and up at a longitude and latitude, as rows."""
    longitude, latitude = origin
    return unit_vectors(np.array([[longitude + 90, 0], [longitude, latitude + 90], [longitude, latitude]]))
