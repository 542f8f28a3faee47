"""Data as compiled code takes them, to be conditioned on under any covariance."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.gaussian import Conditioned, condition
from jaxgeo.core.padding import Padding, isolated, with_zeros
from jaxgeo.core.solvers import Dense, Solver, plus_diagonal
from jaxgeo.core.vecchia import Plan, Vecchia, plus_errors
from jaxgeo.covariance.base import Covariance


class Observed(NamedTuple):
    sites: Float[AnyArray, "n d"]
    design: Float[AnyArray, "n p"]
    values: Float[AnyArray, " n *sets"]
    plan: Plan | None = None
    padding: Padding | None = None
    errors: Float[AnyArray, " n"] | None = None  # the known variance of each value

    @classmethod
    def padded(
        cls,
        sites: AnyArray,
        design: AnyArray,
        values: AnyArray,
        plan: Plan | None = None,
        errors: np.ndarray | None = None,
    ) -> "Observed":
        padding = Padding.of(design, dense=plan is None)
        sites, design, values = padding.filled(sites, design, values)
        errors = None if errors is None else with_zeros(errors, len(values))
        return cls(
            sites=sites, design=design, values=values, plan=plan and plan.padded(), padding=padding, errors=errors
        )

    def solver(self, covariance: Covariance) -> Solver:
        sites, errors = jnp.asarray(self.sites), None if self.errors is None else jnp.asarray(self.errors)
        if errors is None and (self.plan is not None or self.padding is None):
            return covariance.solver(sites, self.plan)
        if self.plan is None:
            return Dense(isolated(plus_diagonal(covariance(sites), errors), self.padding and self.padding.rows))
        return Vecchia(lambda rows: plus_errors(covariance.among(sites, rows), errors, rows), self.plan)

    def given(self, covariance: Covariance, least_squares: bool = False) -> Conditioned:
        return condition(self.solver(covariance), self.design, self.values, None, self.padding, least_squares)
