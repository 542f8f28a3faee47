"""The terms of a linear predictor. Each is a Gaussian vector u, and a matrix A that maps it to the rows of the data."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp

from jaxgeo.core.arrays import AnyArray, Numeric
from jaxgeo.core.linalg.gaussian import NormalPrior
from jaxgeo.core.parameters import Parameters, with_symbols
from jaxgeo.covariance import Covariance


class Term(eqx.Module):
    """The base class of a term Au. It sees each row of the data as a point and a row of the design.

    If u is short, as a trend's coefficients are, the term gives the `columns` of A and the `prior` of u. If u is as
    long as the data, as a field is, the term gives the `covariance` of Au between points. Any known part is its `mean`.
    """

    def columns(self, design: AnyArray) -> AnyArray:
        return design[..., :0]

    def prior(self, count: int) -> NormalPrior | None:
        """The prior of the coefficients of its `count` columns, or None for a flat one."""
        return None

    def covariance(self) -> Covariance | None:
        return None

    def mean(self, design: AnyArray) -> Numeric:
        return 0.0

    def at(self, parameters: Parameters) -> Self:
        """The term with its parameters set to these values."""
        return self


class Trend(Term):
    """The trend Xβ. Unless β is `known`, it is integrated out under the `normal` prior, or else under a flat one."""

    normal: NormalPrior | None = None
    known: AnyArray | None = None

    def columns(self, design: AnyArray) -> AnyArray:
        return design if self.known is None else design[..., :0]

    def prior(self, count: int) -> NormalPrior | None:
        if self.normal is None or not count:
            return None
        spare = (0, count - len(self.normal.mean))
        return NormalPrior(jnp.pad(self.normal.mean, spare), jnp.pad(self.normal.root, spare))

    def mean(self, design: AnyArray) -> Numeric:
        return 0.0 if self.known is None else design[..., : len(self.known)] @ self.known

    def at(self, parameters: Parameters) -> Self:
        return replace(self, known=jnp.asarray(parameters["beta"])) if "beta" in parameters else self


class Field(Term):
    """A Gaussian field at each row's point. `form` is its covariance, with any nugget."""

    form: Covariance

    def covariance(self) -> Covariance:
        return self.form

    def at(self, parameters: Parameters) -> Self:
        return replace(self, form=with_symbols(self.form, parameters))
