"""Unconstrained coordinates for parameters, in which an optimiser searches and a sampler moves."""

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

_TURN = 4e-3


class Transform(eqx.Module):
    """From some coordinates to the value of one parameter. `xp` is JAX's NumPy or the host's."""

    @property
    @abstractmethod
    def size(self) -> int:
        """How many coordinates it takes."""

    @abstractmethod
    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray: ...

    @abstractmethod
    def locate(self, value: PyTree, xp: ModuleType = np) -> AnyArray:
        """The coordinates of a value."""

    def log_jacobian(self, position: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} serves a search, which needs no density.")


class Proportional(Transform):
    """A parameter that is its `unit`, which has its shape, times its coordinates."""

    unit: np.ndarray

    @property
    def size(self) -> int:
        return self.unit.size

    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        return self.unit * position.reshape(self.unit.shape)

    def locate(self, value: PyTree, xp: ModuleType = np) -> PyTree:
        return xp.ravel(value / self.unit)

    def limits(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Of the coordinates, for these multiples of the unit."""
        return self.locate(low * self.unit), self.locate(high * self.unit)


class Logarithm(Proportional):
    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        return super().value(xp.exp(position), xp)

    def locate(self, value: PyTree, xp: ModuleType = np) -> PyTree:
        return xp.log(super().locate(value, xp))


class Root(Proportional):
    """For a variance, which can then come near zero but not stall there."""

    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        return super().value(position**2, xp)

    def locate(self, value: PyTree, xp: ModuleType = np) -> PyTree:
        return xp.sqrt(super().locate(value, xp))


class RootThenLogarithm(Proportional):
    """For a variance that may be of any size: like `Root` below a thousandth of its unit, and `Logarithm` above."""

    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        return super().value(_TURN * xp.sinh(position / 2) ** 2, xp)

    def locate(self, value: PyTree, xp: ModuleType = np) -> PyTree:
        return 2 * xp.arcsinh(xp.sqrt(super().locate(value, xp) / _TURN))


class Factor(Proportional):
    """A matrix by its Cholesky factor, so that it is positive definite wherever the search goes."""

    @property
    def size(self) -> int:
        return math.comb(len(self.unit) + 1, 2)

    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        lower = np.tri(len(self.unit), dtype=bool)
        factor = position[np.cumsum(lower).reshape(lower.shape) - 1] * lower
        return self.unit * (factor @ factor.T)

    def locate(self, value: PyTree, xp: ModuleType = np) -> PyTree:
        values, vectors = xp.linalg.eigh(value / self.unit)  # a given matrix may be singular
        factor = xp.linalg.cholesky(vectors * values.clip(min=1e-9 * xp.maximum(values[-1], 1)) @ vectors.T)
        return factor[np.tril_indices(len(factor))]

    def limits(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        on_diagonal = np.equal(*np.tril_indices(len(self.unit)))
        return np.where(on_diagonal, low**0.5, -(high**0.5)), np.full(self.size, high**0.5)


class OntoSupport(Transform):
    """A parameter with a prior, by NumPyro's map onto that prior's support."""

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
    """A covariance matrix, by log variances and the inverse hyperbolic tangents of its partial correlations.

    They are in the order of its lower triangle, by columns.
    """

    rows: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return math.comb(self.rows + 1, 2)

    def _with_jacobian(self, position: AnyArray) -> tuple[Array, Array]:
        size = self.rows
        entries: dict = dict(zip(zip(*np.triu_indices(size), strict=True), position, strict=True))  # by (column, row)
        rows = []
        log_jacobian = jnp.zeros((), position.dtype)
        for i in range(size):
            log_left = entries[i, i]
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
    """The values of a pytree, such as a covariance, as points of a vector space."""

    form: PyTree  # with a Transform in place of each value that is free

    @property
    def transforms(self) -> list:
        return list(filter(_is_transform, jax.tree.leaves(self.form, is_leaf=_is_transform)))

    def split(self, position: AnyArray) -> Iterator[tuple[Transform, AnyArray]]:
        ends = np.cumsum([own.size for own in self.transforms], dtype=int)
        return ((own, position[end - own.size : end]) for own, end in zip(self.transforms, ends, strict=True))

    def __call__(self, position: AnyArray, xp: ModuleType = jnp) -> PyTree:
        values = (own.value(piece, xp) for own, piece in self.split(position))
        return jax.tree.map(lambda x: next(values) if _is_transform(x) else x, self.form, is_leaf=_is_transform)

    def log_jacobian(self, position: Array) -> Array:
        terms = (own.log_jacobian(jnp.asarray(piece)) for own, piece in self.split(position))
        return sum(terms, jnp.zeros((), position.dtype))

    def locate(self, values: Sequence[PyTree], xp: ModuleType = np) -> PyTree:
        """The position of a value for each transform."""
        return xp.concatenate(
            [xp.zeros(0), *(own.locate(x, xp) for own, x in zip(self.transforms, values, strict=True))]
        )
