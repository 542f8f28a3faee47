"""Linear functionals of a field: its averages over blocks, polygons and lines, and its slopes."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgeo.core.arrays import AnyArray, Numeric, is_traced, precise
from jaxgeo.core.geometry.polygons import Region
from jaxgeo.core.hardware.padding import with_copies, with_zeros
from jaxgeo.core.messages import check_count
from jaxgeo.core.neighbours.ordering import evenly

_CELLS = 96  # along each side of the lattice on which a polygon's area is measured


def _library(*arrays: object) -> ModuleType:
    """NumPy for known values, so that they stay known inside `jit`."""
    return jnp if is_traced(arrays) else np


def _rows(points: AnyArray, xp: ModuleType) -> AnyArray:
    return xp.asarray(points).reshape(len(points), -1) * 1.0


def _gauss_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the mean over (−½, ½)."""
    check_count("nodes", nodes)
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return places / 2, weights / 2


def _polygon_rule(polygon: Any, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Points that cover one polygon evenly, and the share of its area that each stands for."""
    shape = getattr(polygon, "__geo_interface__", {"type": "Polygon", "coordinates": [polygon]})
    parts = shape["coordinates"] if shape["type"] == "MultiPolygon" else [shape["coordinates"]]
    rings = [[np.asarray(ring, float) for ring in part] for part in parts]
    if not shape["type"].endswith("Polygon") or any(ring.ndim != 2 or len(ring) < 3 for ring in rings[0]):
        return np.zeros((0, 2)), np.zeros(0)
    region = Region.of([[ring[:, :2] for ring in part] for part in rings])
    if not len(region.starts) or not np.ptp(region.bounds, axis=0).all():
        return np.zeros((0, 2)), np.zeros(0)
    low, high = region.bounds
    step = (high - low) / _CELLS
    centres = low + step * (np.indices((_CELLS, _CELLS)).reshape(2, -1).T + 0.5)
    shares = region.mean_winding(centres, np.broadcast_to(np.diag(step), (len(centres), 2, 2))).clip(0, 1)
    inside = shares > 1e-9
    chosen, weights = evenly(centres[inside], shares[inside], nodes)
    return centres[inside][chosen], weights / weights.sum()


class Functionals(eqx.Module):
    """n weighted sums of a field's values and slopes, each at q points: Σ weight · f(point) + direction · ∇f(point).

    They can stand wherever sites can, as what is measured or as what is predicted. A nugget is then the error of each
    measured functional. A covariance between two of them costs q² between points.

    Attributes:
        points: (n, q, d) coordinates.
        weights: (n, q) weights of the field's values.
        directions: (n, q, d) weights of its gradient, or None.

    Examples:
        >>> from jaxgeo.field import Functionals
        >>> difference = Functionals(np.array([[[0.0, 0.0], [3.0, 4.0]]]), np.array([[-1.0, 1.0]]))
        >>> print(jg.field.GaussianField(jg.covariance.Exponential(1, 5), difference).variance)
        [1.264]
    """

    points: Float[AnyArray, "n q d"]
    weights: Float[AnyArray, "n q"]
    directions: Float[AnyArray, "n q d"] | None = None

    def __check_init__(self) -> None:
        shape = np.shape(self.points)
        directions = shape if self.directions is None else np.shape(self.directions)
        if len(shape) != 3 or np.shape(self.weights) != shape[:2] or directions != shape:
            raise ValueError(
                "Functionals take (n, q, d) points, (n, q) weights and any (n, q, d) directions. The points have the "
                f"shape {shape}, and the weights {np.shape(self.weights)}."
            )

    def __len__(self) -> int:
        return len(self.points)

    @classmethod
    def at(cls, points: Float[AnyArray, "n d"]) -> Self:
        """The values at some points, to be joined with other functionals.

        Examples:
            >>> Functionals.at(np.zeros((5, 2))).points.shape
            (5, 1, 2)
        """
        return cls(_rows(points, _library(points))[:, None], np.ones((len(points), 1)))

    @classmethod
    @precise()
    def blocks(cls, centres: Float[AnyArray, "n d"], sides: Numeric, nodes: int = 4) -> Self:
        """The means over rectangles, with `nodes` points along each side.

        `sides` is one length, one for each coordinate, or (n, d) of them.

        Examples:
            >>> print(Functionals.blocks(np.array([[1.0, 0.0]]), 2.0).of(lambda point: point[0] ** 2))
            [1.333]
        """
        xp = _library(centres, sides)
        centres = _rows(centres, xp)
        places, weights = (np.array(list(itertools.product(x, repeat=centres.shape[1]))) for x in _gauss_rule(nodes))
        points = centres[:, None] + xp.broadcast_to(xp.asarray(sides), centres.shape)[:, None] * places
        return cls(points, np.tile(weights.prod(axis=1), (len(centres), 1)))

    @classmethod
    @precise()
    def lines(
        cls, starts: Float[AnyArray, "n d"], ends: Float[AnyArray, "n d"], nodes: int = 16, integral: bool = False
    ) -> Self:
        """The means along straight lines, or their integrals. Give a line at least two `nodes` for each range.

        Examples:
            >>> line = Functionals.lines(np.array([[0.0, 0.0]]), np.array([[3.0, 4.0]]), integral=True)
            >>> print(line.of(lambda point: point[1]))
            [10.]
        """
        xp = _library(starts, ends)
        starts, ends = xp.broadcast_arrays(_rows(starts, xp), _rows(ends, xp))
        places, weights = _gauss_rule(nodes)
        points = starts[:, None] + (places[:, None] + 0.5) * (ends - starts)[:, None]
        lengths = xp.linalg.norm(ends - starts, axis=1) if integral else np.ones(len(starts))
        return cls(points, lengths[:, None] * weights)

    @classmethod
    def polygons(cls, polygons: Iterable, nodes: int = 64) -> Self:
        """The means over polygons in the plane, each by `nodes` points that stand for about equal areas.

        A polygon is its (v, 2) vertices, or a Shapely polygon or multipolygon, which may have holes.

        Examples:
            >>> triangle = Functionals.polygons([np.array([[0.0, 0.0], [3.0, 0.0], [0.0, 3.0]])])
            >>> round(float(triangle.of(lambda point: point[0])[0]), 1)
            1.0
        """
        check_count("nodes", nodes)
        rules = [_polygon_rule(polygon, nodes) for polygon in polygons]
        if empty := [index for index, (points, _) in enumerate(rules) if not len(points)]:
            raise ValueError(f"Polygon {empty[0]} encloses no area. Give a list of polygons, each of (v, 2) vertices.")
        points = np.array([with_copies(own, nodes) for own, _ in rules])
        return cls(points, np.array([with_zeros(own, nodes) for _, own in rules]))

    @classmethod
    @precise()
    def slopes(cls, points: Float[AnyArray, "n d"], directions: Float[AnyArray, "*n d"]) -> Self:
        """The derivatives along one direction, or along one for each point. They need a smooth covariance.

        Examples:
            >>> eastward = Functionals.slopes(np.array([[3.0, 0.0]]), np.array([1.0, 0.0]))
            >>> print(eastward.of(lambda point: point[0] ** 2))
            [6.]
        """
        xp = _library(points, directions)
        points = _rows(points, xp)
        directions = xp.broadcast_to(xp.asarray(directions) * 1.0, points.shape)
        return cls(points[:, None], np.zeros((len(points), 1)), directions[:, None])

    @classmethod
    def join(cls, parts: Sequence["Functionals"]) -> Self:
        """Several sets as one, in this order.

        Examples:
            >>> len(Functionals.join([Functionals.at(np.zeros((5, 2))), difference]))
            6
        """
        nodes = max(part.weights.shape[1] for part in parts)
        sloped = any(part.directions is not None for part in parts)
        xp = _library(parts)
        return jax.tree.map(lambda *arrays: xp.concatenate(arrays), *(part._widened(nodes, sloped) for part in parts))

    def _widened(self, nodes: int, sloped: bool) -> "Functionals":
        """The same functionals with so many points, and with directions if they are `sloped`."""
        xp = _library(self)
        spare = (0, 0), (0, nodes - self.weights.shape[1]), (0, 0)
        directions = 0 * self.points if self.directions is None else self.directions
        points = xp.pad(self.points, spare, mode="edge")
        return Functionals(points, xp.pad(self.weights, spare[:2]), xp.pad(directions, spare) if sloped else None)

    @precise()
    def of(self, function: Callable[[Array], Array]) -> Float[Array, " n *shape"]:
        """The functionals of a JAX function of one point, such as a true field or the columns of a trend.

        Examples:
            >>> line = Functionals.lines(np.array([[0.0, 0.0]]), np.array([[3.0, 4.0]]), integral=True)
            >>> print(line.of(lambda point: jnp.array([1.0, point[0]])))
            [[5.  7.5]]
        """

        def term(point: Array, weight: Array, direction: Array | None) -> Array:
            if direction is None:
                return weight * function(point)
            value, slope = jax.jvp(function, (point,), (direction.astype(point.dtype),))
            return weight * value + slope

        parts = jax.tree.map(jnp.asarray, (self.points, self.weights, self.directions))
        return jax.vmap(jax.vmap(term))(*parts).sum(axis=1)
