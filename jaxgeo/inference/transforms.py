"""Coordinates in which to search for a covariance."""

from collections.abc import Sequence
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxgeo.core.arrays import AnyArray
from jaxgeo.covariance import Covariance


class Free(eqx.Module):
    """Marks the place of a free parameter, which is `unit` times a function of its coordinates."""

    unit: np.ndarray

    @property
    def size(self) -> int:
        return 1

    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        return self.unit * position[0]

    def locate(self, value: ArrayLike) -> np.ndarray:
        return np.atleast_1d(value / self.unit)

    def limits(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Of the coordinates, for these multiples of the unit."""
        return self.locate(low * self.unit), self.locate(high * self.unit)


class Logarithm(Free):
    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        return self.unit * xp.exp(position[0])

    def locate(self, value: ArrayLike) -> np.ndarray:
        return np.log(super().locate(value))


class Root(Free):
    """For a variance, which can then come near zero but not stall there."""

    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        return self.unit * position[0] ** 2

    def locate(self, value: ArrayLike) -> np.ndarray:
        return np.sqrt(super().locate(value))


class Factor(Free):
    """A matrix by its Cholesky factor, so that it is positive definite wherever the search goes."""

    @property
    def size(self) -> int:
        return len(self.unit) * (len(self.unit) + 1) // 2

    def value(self, position: AnyArray, xp: ModuleType) -> AnyArray:
        lower = np.tri(len(self.unit), dtype=bool)
        factor = position[np.cumsum(lower).reshape(lower.shape) - 1] * lower
        return self.unit * (factor @ factor.T)

    def locate(self, value: ArrayLike) -> np.ndarray:
        values, vectors = np.linalg.eigh(value / self.unit)  # a given matrix may be singular
        factor = np.linalg.cholesky(vectors * values.clip(min=1e-9 * max(values[-1], 1)) @ vectors.T)
        return factor[np.tril_indices(len(factor))]

    def limits(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        on_diagonal = np.equal(*np.tril_indices(len(self.unit)))
        return np.where(on_diagonal, low**0.5, -(high**0.5)), np.full(self.size, high**0.5)


def _is_free(node: object) -> bool:
    return isinstance(node, Free)


class Chart(eqx.Module):
    """Covariances of one form as points of a vector space."""

    held: Covariance  # with a mark for each free parameter
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def marks(self) -> list[Free]:
        return list(filter(_is_free, jax.tree.leaves(self.held, is_leaf=_is_free)))

    def __call__(self, position: AnyArray, xp: ModuleType = jnp) -> Covariance:
        ends = np.cumsum([mark.size for mark in self.marks])
        values = (mark.value(position[end - mark.size : end], xp) for mark, end in zip(self.marks, ends, strict=True))
        return jax.tree.map(lambda x: next(values) if _is_free(x) else x, self.held, is_leaf=_is_free)

    def locate(self, values: Sequence[ArrayLike]) -> np.ndarray:
        return np.concatenate([mark.locate(value) for mark, value in zip(self.marks, values, strict=True)])
