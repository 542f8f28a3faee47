"""Padding data to a few sizes, so that a new number of sites or of trend terms finds its code compiled.

A spare row is an observation of zero, with unit variance and no tie to any other. A spare term is a column of zeros.
Neither changes a likelihood or a prediction.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray


def row_room(count: int) -> int:
    """The next multiple of 32; past 1,024, at most a sixteenth more than the count."""
    step = max(32, 2 ** (count.bit_length() - 5))
    return -(-count // step) * step


def term_room(count: int, dense: bool) -> int:
    """Spare terms cost little beside a dense matrix, and much beside a few neighbours."""
    step = 8 if dense else 4 if count > 1 else 1
    return -(-count // step) * step


def with_zeros(array: AnyArray, *shape: int) -> np.ndarray:
    """The array, with its first axes lengthened to `shape`."""
    padded = np.zeros((*shape, *array.shape[len(shape) :]), array.dtype)
    padded[tuple(slice(size) for size in array.shape)] = array
    return padded


def with_copies(array: AnyArray, count: int) -> np.ndarray:
    """The array, with its last row repeated until there are `count`."""
    return np.concatenate([array, np.repeat(array[-1:], count - len(array), axis=0)])


def isolated(matrix: Array, rows: AnyArray | None) -> Array:
    """The matrix with the identity's entries wherever `rows` is false."""
    if rows is None:
        return matrix
    return jnp.where(rows[:, None] & rows, matrix, jnp.eye(len(rows), dtype=matrix.dtype))


class Padding(NamedTuple):
    """Which rows and terms of a design are real."""

    rows: AnyArray
    terms: AnyArray

    @classmethod
    def of(cls, design: AnyArray, dense: bool) -> "Padding":
        rows, terms = design.shape
        return cls(np.arange(row_room(rows)) < rows, np.arange(term_room(terms, dense)) < terms)

    def widened(self, design: AnyArray) -> np.ndarray:
        """The design of any places, with the spare terms."""
        return with_zeros(design, len(design), len(self.terms))

    def filled(self, sites: AnyArray, design: AnyArray, values: AnyArray) -> tuple[np.ndarray, ...]:
        rows = len(self.rows)
        terms = len(self.terms)
        return with_copies(sites, rows), with_zeros(design, rows, terms), with_zeros(values, rows)
