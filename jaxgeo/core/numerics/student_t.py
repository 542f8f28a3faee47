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

_LARGEST = 1e15  # the value to which |t| is clipped
_WIDTH = 2.0  # the constant c in the docstring of `Student`
_TERMS = 24  # the number of the polynomial's coefficients
_NODES = 400  # the number of Chebyshev nodes at which the polynomial is fitted


class Student(NamedTuple):
    """Student's t distribution with ν = `dof` degrees of freedom, with a quick approximation of its cdf.

    The tail beyond |t| is (1 + t²/ν)^(−ν/2) times a smooth function of w = (|t| − c)/(|t| + c), which is approximated
    by a polynomial. The fields are arguments of compiled code, so one compilation serves any degrees of freedom.
    """

    dof: Numeric
    terms: Float[AnyArray, " terms"]  # the polynomial's coefficients, the constant first
    peak: Numeric  # the density at 0

    @staticmethod
    @lru_cache(64)
    def of(dof: int) -> "Student":
        """The distribution with so many degrees of freedom, whose polynomial is fitted to SciPy's cdf."""
        w = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
        t = _WIDTH * (1 + w) / (1 - w)
        powers = np.vander(w, _TERMS, increasing=True) * np.exp(-dof / 2 * np.log1p(t**2 / dof))[:, None]
        terms = np.linalg.lstsq(powers, stdtr(dof, -t), rcond=1e-14)[0]
        return Student(float(dof), terms, math.exp(-betaln(0.5, dof / 2)) / dof**0.5)

    def cdf(self, t: Array) -> Array:
        """The distribution function, to within 1e-10, at a hundredth of the cost of the incomplete beta function."""
        return _cdf(self, jnp.clip(t, -_LARGEST, _LARGEST))

    def _decay(self, t: Array, power: Numeric) -> Array:
        """The factor (1 + t²/ν)^(−power/2)."""
        return jnp.exp(-power / 2 * log(1 + jnp.square(t) * (1 / self.dof)))

    def density(self, t: Array) -> Array:
        return self._decay(t, self.dof + 1) * self.peak


@jax.custom_jvp
def _cdf(student: Student, t: Array) -> Array:
    w = (jnp.abs(t) - _WIDTH) / (jnp.abs(t) + _WIDTH)
    tail = student._decay(t, student.dof) * jnp.maximum(horner(list(jnp.asarray(student.terms, t.dtype)), w), 0)
    return jnp.where(t < 0, tail, 1 - tail)


_cdf.defjvps(None, lambda moved, _, student, t: moved * student.density(t))
