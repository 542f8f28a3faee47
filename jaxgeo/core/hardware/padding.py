"""Padding data to a few standard sizes, so that a new number of sites or of trend terms can reuse compiled code.

The rows and terms that padding adds are called spare, the others real, and the padded size is called the room. A spare
row is an observation of zero, with unit variance, that is independent of all others. A spare term is a column of zeros.
Neither changes a likelihood or a prediction.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgeo.core.arrays import AnyArray


def row_room(count: int) -> int:
    """The padded number of rows: the next multiple of 32, or past 1,024 at most a sixteenth more than the count."""
    step = max(32, 2 ** (count.bit_length() - 5))
    return -(-count // step) * step


def term_room(count: int, dense: bool) -> int:
    """The padded number of trend terms.

    Spare terms cost little beside a dense matrix, and much beside a few neighbours, so a `dense` fit gets more.
    """
    step = 8 if dense else 4 if count > 1 else 1
    return -(-count // step) * step


def with_zeros(array: AnyArray, *shape: int) -> np.ndarray:
    """The array, with its first axes padded with zeros to `shape`."""
    padded = np.zeros((*shape, *array.shape[len(shape) :]), array.dtype)
    padded[tuple(slice(size) for size in array.shape)] = array
    return padded


def with_copies(array: AnyArray, count: int) -> np.ndarray:
    """The array, with its last row repeated until there are `count`."""
    return np.concatenate([array, np.repeat(array[-1:], count - len(array), axis=0)])


def isolate_spare_rows(matrix: Array, rows: AnyArray | None) -> Array:
    """A covariance matrix with its spare rows made independent: it has the identity's entries where `rows` is false."""
    if rows is None:
        return matrix
    return jnp.where(rows[:, None] & rows, matrix, jnp.eye(len(rows), dtype=matrix.dtype))


class Padding(NamedTuple):
    """Masks that say which rows and terms of a padded design are real."""

    rows: AnyArray
    terms: AnyArray

    @classmethod
    def of(cls, design: AnyArray, dense: bool) -> "Padding":
        rows, terms = design.shape
        return cls(np.arange(row_room(rows)) < rows, np.arange(term_room(terms, dense)) < terms)

    def widened(self, design: AnyArray) -> np.ndarray:
        """A design with the spare terms added, but no spare rows, as is needed at prediction locations."""
        return with_zeros(design, len(design), len(self.terms))

    def filled(self, sites: AnyArray, design: AnyArray, values: AnyArray) -> tuple[np.ndarray, ...]:
        """The padded sites, design and values. Spare rows repeat the last site."""
        rows = len(self.rows)
        terms = len(self.terms)
        return with_copies(sites, rows), with_zeros(design, rows, terms), with_zeros(values, rows)
