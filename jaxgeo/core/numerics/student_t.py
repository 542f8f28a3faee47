"""Student's t distribution for many values that share their degrees of freedom."""

import math
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import betaln, stdtr

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.numerics.special import horner, log

_LARGEST = 1e15
_WIDTH = 2.0
_TERMS = 24
_NODES = 400


class Student(NamedTuple):
    """The tail beyond |t| is (1 + t²/ν)^(−ν/2) times a smooth function of w = (|t| − c)/(|t| + c), here a polynomial.

    The fields are numbers to compiled code, which therefore serves any degrees of freedom.
    """

    dof: Numeric
    terms: Float[AnyArray, " terms"]  # of the polynomial
    peak: Numeric  # the density at 0

    @staticmethod
    @lru_cache(64)
    def of(dof: int) -> "Student":
        w = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
        t = _WIDTH * (1 + w) / (1 - w)
        powers = np.vander(w, _TERMS, increasing=True) * np.exp(-dof / 2 * np.log1p(t**2 / dof))[:, None]
        terms = np.linalg.lstsq(powers, stdtr(dof, -t), rcond=1e-14)[0]
        return Student(float(dof), terms, math.exp(-betaln(0.5, dof / 2)) / dof**0.5)

    def cdf(self, t: Array) -> Array:
        """Within 1e-10, at a hundredth of the cost of the incomplete beta function."""
        return _cdf(self, jnp.clip(t, -_LARGEST, _LARGEST))

    def _decay(self, t: Array, power: Numeric) -> Array:
        return jnp.exp(-power / 2 * log(1 + jnp.square(t) * (1 / self.dof)))

    def density(self, t: Array) -> Array:
        return self._decay(t, self.dof + 1) * self.peak


@jax.custom_jvp
def _cdf(student: Student, t: Array) -> Array:
    w = (jnp.abs(t) - _WIDTH) / (jnp.abs(t) + _WIDTH)
    tail = student._decay(t, student.dof) * jnp.maximum(horner(list(jnp.asarray(student.terms, t.dtype)), w), 0)
    return jnp.where(t < 0, tail, 1 - tail)


_cdf.defjvps(None, lambda moved, _, student, t: moved * student.density(t))
