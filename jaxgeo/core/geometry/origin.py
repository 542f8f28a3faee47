"""Pure functions that convert between a table's own coordinates and the centred ones in which jaxgeo computes.

Centred coordinates are measured from an origin. On the globe they are km east, north and up from it, so there is one
more of them than a longitude and a latitude.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.geometry.sphere import EARTH_RADIUS, local_axes


class Origin(eqx.Module):
    """The location and time from which sites are measured. Any coordinates after a point's time are left alone."""

    place: AnyArray
    axes: AnyArray | None = None  # the directions east, north and up at the origin, if it is on the globe
    time: Numeric | None = None

    @classmethod
    def of(cls, place: np.ndarray, geographic: bool, time: float | None = None) -> "Origin":
        return cls(np.asarray(place, float), local_axes(place) if geographic else None, time)

    def _with_rest(self, places: Array, rest: Array, sign: int) -> Array:
        """Join the spatial coordinates to the others, with the origin's time added (`sign` 1) or taken off (−1)."""
        if self.time is not None:
            rest = rest.at[..., 0].add(sign * jnp.asarray(self.time, rest.dtype))
        return jnp.concatenate([places.astype(rest.dtype), rest], axis=-1)

    def restored(self, points: Array) -> Array:
        """The table's coordinates of centred points. On the globe, longitudes lie between −180 and 180."""
        places, rest = jnp.split(points, [len(self.place) + (self.axes is not None)], axis=-1)
        if self.axes is None:
            return self._with_rest(places + self.place, rest, 1)
        from_centre = places.at[..., 2].add(EARTH_RADIUS)
        x, y, z = jnp.moveaxis((from_centre[..., None] * self.axes).sum(axis=-2), -1, 0)
        degrees = jnp.rad2deg(jnp.stack([jnp.arctan2(y, x), jnp.arctan2(z, jnp.hypot(x, y))], -1))
        return self._with_rest(degrees, rest, 1)

    def centred(self, points: Array) -> Array:
        """The centred coordinates of points in the table's coordinates: the inverse of `restored`."""
        places, rest = jnp.split(points, [len(self.place)], axis=-1)
        if self.axes is None:
            return self._with_rest(places - self.place, rest, -1)
        east, north = jnp.moveaxis(jnp.deg2rad(places), -1, 0)
        vectors = jnp.stack([jnp.cos(north) * jnp.cos(east), jnp.cos(north) * jnp.sin(east), jnp.sin(north)], axis=-1)
        along_axes = (vectors[..., None, :] * self.axes).sum(axis=-1)
        return self._with_rest(EARTH_RADIUS * along_axes.at[..., 2].add(-1), rest, -1)
