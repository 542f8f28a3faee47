"""Linear functionals of a field: its averages over blocks, polygons and lines, and its slopes.

Each functional is a weighted sum over a few points, which are called its nodes, as in a quadrature rule.
"""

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
from jaxgeo.core.neighbours.ordering import thin_evenly

_CELLS = 96  # the number of cells along each side of the lattice on which a polygon's area is measured


def _library(*arrays: object) -> ModuleType:
    """`jax.numpy` if any array is traced, and otherwise NumPy, so that known values stay known inside `jit`."""
    return jnp if is_traced(arrays) else np


def _rows(points: AnyArray, xp: ModuleType) -> AnyArray:
    """The points as a floating (n, d) array."""
    return xp.asarray(points).reshape(len(points), -1) * 1.0


def _gauss_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the Gauss–Legendre rule for the mean over (−½, ½)."""
    check_count("nodes", nodes)
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return places / 2, weights / 2


def _polygon_rule(polygon: Any, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Points that cover one polygon evenly, and the share of its area that each stands for; none if it has no area."""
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
    chosen, weights = thin_evenly(centres[inside], shares[inside], nodes)
    return centres[inside][chosen], weights / weights.sum()


class Functionals(eqx.Module):
    """A set of n linear summaries of a field f, such as its means over blocks or its slopes.

    Each is a sum over q points: Σ weight · f(point) + direction · ∇f(point). Functionals can stand wherever sites can,
    as what is measured or as what is predicted. A nugget is then the error of each measured functional. The covariance
    between two functionals costs q² covariances between points.

    Attributes:
        points: the (n, q, d) coordinates of the points.
        weights: the (n, q) weights of the field's values.
        directions: the (n, q, d) weights of the field's gradient, or None.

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
        """The functionals that are the field's plain values at (n, d) `points`, to be joined with others.

        Examples:
            >>> Functionals.at(np.zeros((5, 2))).points.shape
            (5, 1, 2)
        """
        return cls(_rows(points, _library(points))[:, None], np.ones((len(points), 1)))

    @classmethod
    @precise()
    def blocks(cls, centres: Float[AnyArray, "n d"], sides: Numeric, nodes: int = 4) -> Self:
        """The functionals that are the field's means over rectangles.

        Args:
            centres: the (n, d) centres of the rectangles.
            sides: the lengths of their sides: one length, one for each coordinate, or (n, d) of them.
            nodes: the number of points along each side.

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
        """The functionals that are the field's means along straight lines, or its integrals along them.

        Args:
            starts: the (n, d) points at which the lines begin.
            ends: the (n, d) points at which they end.
            nodes: the number of points on each line. Give at least two for each range of the covariance that a line
                spans.
            integral: whether to take the integral, which is the mean times the line's length.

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
        """The functionals that are the field's means over polygons in the plane.

        Args:
            polygons: the polygons. Each is an array of (v, 2) vertices, or a Shapely polygon or multipolygon, which may
                have holes.
            nodes: the number of points in each polygon. They stand for about equal areas.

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
        """The functionals that are the field's directional derivatives. They need a smooth covariance.

        Args:
            points: the (n, d) points at which the derivatives are taken.
            directions: one vector, or one for each point. Each derivative is this vector times the gradient, so a unit
                vector gives the slope per unit of distance.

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
        """Join the sets of functionals in `parts` into one set, in this order.

        Examples:
            >>> len(Functionals.join([Functionals.at(np.zeros((5, 2))), difference]))
            6
        """
        nodes = max(part.weights.shape[1] for part in parts)
        sloped = any(part.directions is not None for part in parts)
        xp = _library(parts)
        return jax.tree.map(lambda *arrays: xp.concatenate(arrays), *(part._widened(nodes, sloped) for part in parts))

    def _widened(self, nodes: int, sloped: bool) -> "Functionals":
        """The same functionals, padded with points of no weight to so many `nodes`, and with directions if `sloped`."""
        xp = _library(self)
        spare = (0, 0), (0, nodes - self.weights.shape[1]), (0, 0)
        directions = 0 * self.points if self.directions is None else self.directions
        points = xp.pad(self.points, spare, mode="edge")
        return Functionals(points, xp.pad(self.weights, spare[:2]), xp.pad(directions, spare) if sloped else None)

    @precise()
    def of(self, function: Callable[[Array], Array]) -> Float[Array, " n *shape"]:
        """Apply the functionals to a known function, such as a true field or the columns of a trend.

        Args:
            function: a JAX function of one point, which returns a number or an array.

        Returns:
            The value of each of the n functionals, along the first axis.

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
