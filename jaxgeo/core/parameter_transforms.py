"""Unconstrained coordinates for parameters, in which an optimiser searches and a sampler moves.

A `Transform` maps a few real coordinates to one parameter, as exp maps a real number to a range. `Coordinates` joins
the transforms of a whole model. A vector of coordinates is called a position.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.linalg.lapack import cholesky

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_TURN = 4e-3  # four times the multiple of the unit at which `RootThenLogarithm` turns from one form to the other


class Transform(eqx.Module):
    """A map from some coordinates to the value of one parameter. The argument `xp` is `jax.numpy` or `numpy`."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coordinates."""

    @abstractmethod
    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        """The parameter's value at these coordinates."""

    @abstractmethod
    def locate(self, value: PyTree, xp: ModuleType = np) -> AnyArray:
        """The coordinates of a value: the inverse of `value`."""

    def log_jacobian(self, position: Array) -> Array:
        """The log determinant of the Jacobian of `value`. Only transforms that a sampler uses define it."""
        raise NotImplementedError(f"{type(self).__name__} serves a search, which needs no density.")


class Proportional(Transform):
    """The transform value = unit · x, where `unit` has the parameter's shape."""

    unit: np.ndarray

    @property
    def size(self) -> int:
        return self.unit.size

    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        return self.unit * position.reshape(self.unit.shape)

    def locate(self, value: PyTree, xp: ModuleType = np) -> PyTree:
        return xp.ravel(value / self.unit)

    def limits(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on the coordinates that keep the value between `low` and `high` times the unit."""
        return self.locate(low * self.unit), self.locate(high * self.unit)


class Logarithm(Proportional):
    """The transform value = unit · exp(x)."""

    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        return super().value(xp.exp(position), xp)

    def locate(self, value: PyTree, xp: ModuleType = np) -> PyTree:
        return xp.log(super().locate(value, xp))


class Root(Proportional):
    """The transform value = unit · x². A variance can then come near zero without the search stalling there."""

    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        return super().value(position**2, xp)

    def locate(self, value: PyTree, xp: ModuleType = np) -> PyTree:
        return xp.sqrt(super().locate(value, xp))


class RootThenLogarithm(Proportional):
    """A transform for a variance of any size: like `Root` below a thousandth of its unit, and `Logarithm` above."""

    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        return super().value(_TURN * xp.sinh(position / 2) ** 2, xp)

    def locate(self, value: PyTree, xp: ModuleType = np) -> PyTree:
        return 2 * xp.arcsinh(xp.sqrt(super().locate(value, xp) / _TURN))


class Factor(Proportional):
    """A matrix whose coordinates are its Cholesky factor, so that it is positive definite wherever the search goes.

    The product of the factor and its transpose is multiplied by `unit`, entry by entry.
    """

    @property
    def size(self) -> int:
        return math.comb(len(self.unit) + 1, 2)

    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        lower = np.tri(len(self.unit), dtype=bool)
        factor = position[np.cumsum(lower).reshape(lower.shape) - 1] * lower
        return self.unit * (factor @ factor.T)

    def locate(self, value: PyTree, xp: ModuleType = np) -> PyTree:
        values, vectors = xp.linalg.eigh(value / self.unit)  # a given matrix may be singular
        positive = values.clip(min=1e-9 * xp.maximum(values[-1], 1))
        factor = xp.linalg.cholesky(vectors * positive @ vectors.T)
        return factor[np.tril_indices(len(factor))]

    def limits(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        on_diagonal = np.equal(*np.tril_indices(len(self.unit)))
        return np.where(on_diagonal, low**0.5, -(high**0.5)), np.full(self.size, high**0.5)


class OntoSupport(Transform):
    """The transform of a parameter that has a prior: NumPyro's map onto that prior's support."""

    prior: "Distribution"

    @property
    def size(self) -> int:
        return math.prod(self.prior.shape())

    @property
    def bijection(self) -> PyTree:
        from numpyro.distributions import biject_to  # kriging does without NumPyro, which is slow to import

        return biject_to(self.prior.support)

    def value(self, position: AnyArray, xp: ModuleType) -> Array:
        return self.bijection(position.reshape(self.prior.shape()))

    def locate(self, value: PyTree, xp: ModuleType = np) -> Array:
        return jnp.ravel(self.bijection.inv(value))

    def log_jacobian(self, position: Array) -> Array:
        position = position.reshape(self.prior.shape())
        return self.bijection.log_abs_det_jacobian(position, self.bijection(position)).sum()


class PartialCorrelations(Transform):
    """A covariance matrix whose coordinates are its log variances and the arctanh of its partial correlations.

    The coordinates are in the order of the lower triangle, column by column.
    """

    rows: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return math.comb(self.rows + 1, 2)

    def _with_jacobian(self, position: AnyArray) -> tuple[Array, Array]:
        """The matrix and the log Jacobian, from a Cholesky factor that is built row by row."""
        size = self.rows
        entries: dict = dict(zip(zip(*np.triu_indices(size), strict=True), position, strict=True))  # by (column, row)
        rows = []
        log_jacobian = jnp.zeros((), position.dtype)
        for i in range(size):
            log_left = entries[i, i]  # the log of the variance that the earlier columns leave unexplained
            row = []
            log_jacobian += (size + 1) / 2 * log_left
            for j in range(i):
                row.append(jnp.tanh(entries[j, i]) * jnp.exp(log_left / 2))
                log_sech_squared = 2 * (math.log(2) - jnp.logaddexp(entries[j, i], -entries[j, i]))
                log_left += log_sech_squared
                log_jacobian += (size - j) / 2 * log_sech_squared
            rows.append(jnp.stack([*row, jnp.exp(log_left / 2), *[jnp.zeros_like(log_left)] * (size - 1 - i)]))
        factor = jnp.stack(rows)
        return factor @ factor.T, log_jacobian

    def value(self, position: AnyArray, xp: ModuleType) -> Array:
        return self._with_jacobian(position)[0]

    def log_jacobian(self, position: Array) -> Array:
        return self._with_jacobian(position)[1]

    def locate(self, value: PyTree, xp: ModuleType = np) -> Array:
        factor = cholesky(value)
        left = jnp.sqrt(jnp.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
        entries = jnp.where(jnp.eye(len(value), dtype=bool), jnp.log(jnp.diagonal(value)), jnp.arctanh(factor / left))
        return entries.T[np.triu_indices(len(value))]


def _is_transform(node: object) -> bool:
    return isinstance(node, Transform)


class Coordinates(eqx.Module):
    """A callable map from one vector of coordinates to a whole pytree of parameters, such as a covariance."""

    form: PyTree  # the pytree, with a Transform in place of each free parameter

    @property
    def transforms(self) -> list:
        return list(filter(_is_transform, jax.tree.leaves(self.form, is_leaf=_is_transform)))

    def split(self, position: AnyArray) -> Iterator[tuple[Transform, AnyArray]]:
        """Pair each transform with its own part of the position."""
        ends = np.cumsum([own.size for own in self.transforms], dtype=int)
        return ((own, position[end - own.size : end]) for own, end in zip(self.transforms, ends, strict=True))

    def __call__(self, position: AnyArray, xp: ModuleType = jnp) -> PyTree:
        values = (own.value(piece, xp) for own, piece in self.split(position))
        return jax.tree.map(lambda x: next(values) if _is_transform(x) else x, self.form, is_leaf=_is_transform)

    def log_jacobian(self, position: Array) -> Array:
        terms = (own.log_jacobian(jnp.asarray(piece)) for own, piece in self.split(position))
        return sum(terms, jnp.zeros((), position.dtype))

    def locate(self, values: Sequence[PyTree], xp: ModuleType = np) -> PyTree:
        """The position that gives these values, of which there is one for each transform."""
        return xp.concatenate(
            [xp.zeros(0), *(own.locate(x, xp) for own, x in zip(self.transforms, values, strict=True))]
        )
