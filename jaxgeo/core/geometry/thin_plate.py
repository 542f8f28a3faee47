"""Thin-plate splines in the plane: f(s) = W′σ(s) + c + As.

The vector σ(s) holds |s − xᵢ|² log |s − xᵢ| for each of N knots xᵢ. A spline is determined by its values at the knots,
which are called their images. The weights W must be orthogonal to the constant and to the knots' coordinates.
"""

from types import ModuleType

import numpy as np

from jaxgeo.core.arrays import AnyArray, SameArray


def terms(points: SameArray, knots: AnyArray, xp: ModuleType = np) -> SameArray:
    """The basis functions at each point s, as (..., N + 3) rows [σ(s), 1, s]."""
    squares = (points[..., None, 0] - knots[:, 0]) ** 2 + (points[..., None, 1] - knots[:, 1]) ** 2
    radial = squares * xp.log(xp.where(squares > 0, squares, 1)) / 2
    return xp.concatenate([radial, xp.ones_like(points[..., :1]), points], axis=-1)


def slopes(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The (2, c, N + 3) derivatives of `terms` along each axis."""
    offsets = (points[:, None] - knots).transpose(2, 0, 1)
    squares = (offsets**2).sum(axis=0)
    linear = np.broadcast_to(np.eye(3)[1:, None], (2, len(points), 3))
    return np.concatenate([offsets * (np.log(np.where(squares > 0, squares, 1)) + 1), linear], axis=-1)


def coefficients(knots: np.ndarray, images: np.ndarray) -> np.ndarray:
    """The (..., N + 3, k) rows W, c′ and A′ of the splines through (..., N, k) images."""
    rows = terms(knots, knots)
    system = np.vstack([rows, np.pad(rows[:, -3:].T, ((0, 0), (0, 3)))])
    return np.linalg.solve(system, np.eye(len(system), len(knots))) @ images


def bending_energy(knots: np.ndarray, images: np.ndarray) -> np.ndarray:
    """The bending energy of the thin-plate spline that maps some points in the plane to their images.

    This is the integral of the spline's squared second derivatives over the plane, divided by 8π. It equals tr W′S̃W,
    where W holds the spline's weights and S̃ holds r² log r for the distance r between each pair of knots.

    Args:
        knots: the (N, 2) points.
        images: their (..., N, k) images. Any leading axes, such as one of posterior draws, hold separate splines.

    Returns:
        The energy of each spline, with the shape of the leading axes.

    Examples:
        >>> knots = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.3]])
        >>> bool(abs(jg.deformation.bending_energy(knots, 2 * knots + 5)) < 1e-9)  # a linear map does not bend
        True
    """
    return (coefficients(knots, images)[..., :-3, :] * images).sum(axis=(-2, -1))


def white_weights(knots: np.ndarray) -> np.ndarray:
    """An (N, N − 3) basis of the permitted W, smoothest first, in which the bending energy is a sum of squares."""
    rows = terms(knots, knots)
    null = np.linalg.qr(rows[:, -3:], mode="complete")[0][:, 3:]
    values, vectors = np.linalg.eigh(null.T @ rows[:, :-3] @ null)
    basis = (null @ vectors / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0))))[:, ::-1]
    return basis * np.sign(np.cos(np.arange(len(knots))) @ basis)  # the same signs on every machine
