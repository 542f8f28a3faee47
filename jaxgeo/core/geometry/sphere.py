"""Longitudes and latitudes as vectors in space, for coordinates in km east, north and up from a point on the Earth."""

import numpy as np
from scipy.special import cosdg, sindg

EARTH_RADIUS = 6371.0088  # km


def unit_vectors(degrees: np.ndarray) -> np.ndarray:
    """The (n, 3) unit vectors from the Earth's centre towards (n, 2) longitudes and latitudes in degrees."""
    # Sines of degrees are exact at the poles and the date line, so each location has only one vector.
    longitude = degrees[:, 0] % 360
    latitude = degrees[:, 1]
    return np.column_stack([cosdg(latitude) * cosdg(longitude), cosdg(latitude) * sindg(longitude), sindg(latitude)])


def to_degrees(vectors: np.ndarray) -> np.ndarray:
    """The (..., 2) longitudes and latitudes of (..., 3) vectors from the Earth's centre."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.rad2deg(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def local_axes(origin: np.ndarray) -> np.ndarray:
    """The unit vectors east, north and up at a longitude and latitude, as the rows of a matrix."""
    longitude, latitude = origin
    return unit_vectors(np.array([[longitude + 90, 0], [longitude, latitude + 90], [longitude, latitude]]))
