"""The linear model of coregionalisation, which is a covariance for several variables.

The model is a sum of *components*. Each is the covariance of one variable times a matrix, whose entry (i, j) says how
strongly the variables i and j share that structure.
"""

import dataclasses
from collections.abc import Sequence
from functools import reduce
from operator import add

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.declarations import Declaration
from jaxgeo.core.geometry.distance import squared_distance
from jaxgeo.core.parameters import part
from jaxgeo.covariance.base import Covariance, Nugget, Scalar, lacks_nugget

Component = tuple[AnyArray, Covariance]  # a matrix, and the model of one variable that it multiplies
_MATRIX = Declaration(closed=True, unit="variance", symbol="K", matrix=True)
_ROUNDING = 1e-5  # the error that is tolerated in a correlation, since a matrix may have been printed to six digits


def _as_matrix(value: ArrayLike) -> AnyArray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"The matrix of Coregional must be a square table of numbers, not {value!r}.") from None


def _check_matrix(matrix: np.ndarray) -> None:
    """Raise an error unless the matrix is finite, symmetric and positive semidefinite, up to rounding."""
    if not np.isfinite(matrix).all() or (np.diagonal(matrix) < 0).any():
        raise ValueError(f"The matrix of Coregional must be finite, with no negative variance: {matrix.tolist()}.")
    sds = np.sqrt(np.diagonal(matrix)).clip(min=1e-150)
    correlations = matrix / sds / sds[:, None]
    if not np.allclose(correlations, correlations.T, rtol=0, atol=_ROUNDING):
        raise ValueError(f"The matrix of Coregional must be symmetric, and {matrix.tolist()} is not.")
    row, column = np.unravel_index(np.abs(correlations).argmax(), matrix.shape)
    if abs(correlations[row, column]) > 1 + _ROUNDING:
        raise ValueError(
            f"The matrix of Coregional is not positive definite: its entry [{row}][{column}] is "
            f"{matrix[row, column]:g}, and the two variances allow at most ±{sds[row] * sds[column]:.6g}. Lower it, or "
            "leave the covariance out to have it fitted."
        )
    if (least := np.linalg.eigvalsh(correlations)[0]) < -_ROUNDING:
        raise ValueError(
            f"The matrix of Coregional is not positive definite: its correlations contradict each other, and have an "
            f"eigenvalue of {least:.3g}. Shrink the entries off the diagonal, or leave the covariance out to have it "
            "fitted."
        )


def _entries(matrix: AnyArray, a: Array, b: Array) -> Array:
    """The matrix entry for each pair of points, whose last coordinates give the numbers of their variables."""
    # The compiler fuses a sum over the few variables with the rest of the model. It does not fuse a lookup per pair.
    size = len(matrix)
    matrix = jnp.asarray(matrix, a.dtype)
    rows = matrix[a[..., -1].astype(jnp.int32) % size]
    columns = b[..., -1] % size
    return sum((rows[..., j] * (columns == j) for j in range(1, size)), rows[..., 0] * (columns == 0))


class Coregional(Covariance):
    """A covariance for m variables, which is matrix[i, j] · model between variables i and j. Add several with `+`.

    A point's last coordinate is the number of its variable, from 0 to m − 1. A nugget correlates different variables at
    one site. If a site was sampled again, m is added to the number for each further sample, and the nugget correlates
    only the variables of one sample.

    Attributes:
        matrix: an (m, m) covariance matrix of the variables.
        model: a covariance of one variable, usually with a sill of 1.

    Examples:
        >>> from jaxgeo.covariance import Coregional, Nugget, Spherical
        >>> (Coregional([[4, 1], [1, 2]], Spherical(1, 300)) + Coregional([[1, 0], [0, 1]], Nugget(1))).responses
        2
    """

    matrix: AnyArray = _MATRIX.field(converter=_as_matrix)
    model: Covariance = part(relative=True)

    def __check_init__(self) -> None:
        if self.matrix.ndim != 2 or len(set(self.matrix.shape)) > 1 or not self.matrix.size:
            raise ValueError(f"The matrix of Coregional must be square, and has the shape {self.matrix.shape}.")
        if not isinstance(self.model, Covariance) or self.model.responses:
            raise ValueError("Coregional takes a matrix and the model of one variable, such as Spherical(1, 300).")
        if isinstance(self.matrix, np.ndarray):
            _check_matrix(self.matrix)

    def _declaration(self, field: str) -> Declaration | None:
        is_noise = field == "matrix" and isinstance(self.model, Nugget)
        return _MATRIX._replace(symbol="Psi") if is_noise else super()._declaration(field)

    @property
    def components(self) -> list[Component]:
        return [(self.matrix, self.model)]

    def continuous(self, a: Array, b: Array) -> Array:
        terms = (_entries(own, a, b) * model.continuous(a[..., :-1], b[..., :-1]) for own, model in self.components)
        return reduce(add, terms)

    @property
    def nugget(self) -> Scalar:
        """The (m, m) covariance matrix of the nugget."""
        return self.matrix * self.model.nugget  # type: ignore[return-value]

    def discrete(self, a: Array, b: Array, own: Scalar) -> Scalar:
        if lacks_nugget(self.model):
            return 0.0
        size = len(self.matrix)
        first = a[..., -1]
        second = b[..., -1]
        one_sample = (squared_distance(a[..., :-1], b[..., :-1]) == 0) & (first // size == second // size)
        tied = jnp.maximum(own, (one_sample & (first != second)).astype(a.dtype))
        return _entries(self.matrix, a, b) * self.model.discrete(a[..., :-1], b[..., :-1], tied)

    def variogram(self, lags: Numeric | Sequence) -> Array:
        """The direct and cross semivariances at n lags, as an (n, m, m) array."""
        return reduce(add, (model.variogram(lags)[:, None, None] * matrix for matrix, model in self.components))

    @property
    def has_time(self) -> bool:
        return self.model.has_time

    @property
    def responses(self) -> int:
        return len(self.matrix)

    def centred_on(self, origin: np.ndarray, geographic: bool = False) -> Covariance:
        return dataclasses.replace(self, model=self.model.centred_on(origin, geographic))


class Triangular(Coregional):
    """The coregional model of Finley, Banerjee and Carlin (2007), in which each latent process may have its own range.

    The matrix is AA′ for a lower triangular A, and each column of A multiplies an independent process. A parameter of
    the `model` may have an entry for each process, unless the model has a nugget. `symbol` is the name of the matrix
    in a regression.
    """

    symbol: str = eqx.field(static=True, default="K")

    def _declaration(self, field: str) -> Declaration | None:
        return _MATRIX._replace(symbol=self.symbol) if field == "matrix" else None

    @property
    def components(self) -> list[Component]:
        if not any(map(np.ndim, jax.tree.leaves(self.model))):
            return super().components
        # Cholesky elimination takes out one column a of A at a time. The matrix aa′ is the loading of its process.
        remainder = jnp.asarray(self.matrix)
        found = list[Component]()
        for index in range(len(remainder)):
            pivot = remainder[index, index]
            loading = jnp.outer(remainder[index], remainder[index]) / jnp.where(pivot > 0, pivot, 1)
            found.append((loading, jax.tree.map(lambda x, index=index: x[index] if np.ndim(x) else x, self.model)))
            remainder -= loading
        return found


def components_of(model: Covariance, dtype: DTypeLike) -> list[tuple[Array, Covariance]]:
    """The (matrix, model) pairs of a linear model of coregionalisation, or an empty list for any other model."""
    parts = [own for own in model.parts if isinstance(own, Coregional)]
    if len(parts) != len(model.parts):
        return []
    found = [component for own in parts for component in own.components]
    return [(jnp.asarray(matrix, dtype), structure) for matrix, structure in found]


def structures(model: Covariance) -> Covariance:
    """The sum of the models inside the `Coregional` parts, without their matrices. Other models are unchanged."""
    return sum(own.model for own in model.parts if isinstance(own, Coregional)) or model  # type: ignore[return-value]
