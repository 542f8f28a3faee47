"""One variable's data as compiled code takes them, to be conditioned on under any covariance."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.gaussian import Conditioned, condition
from jaxgeo.core.padding import Padding, isolated
from jaxgeo.core.solvers import Dense, Solver
from jaxgeo.core.vecchia import Plan
from jaxgeo.covariance.base import Covariance


class Observed(NamedTuple):
    sites: AnyArray
    design: AnyArray
    values: AnyArray
    plan: Plan | None = None
    padding: Padding | None = None

    @classmethod
    def padded(cls, sites: np.ndarray, design: np.ndarray, values: np.ndarray, plan: Plan | None = None) -> "Observed":
        padding = Padding.of(design, dense=plan is None)
        sites, design, values = padding.filled(sites, design, values)
        return cls(sites, design, values, plan and plan.padded(), padding)

    def solver(self, covariance: Covariance) -> Solver:
        if self.plan is None and self.padding is not None:
            return Dense(isolated(covariance(jnp.asarray(self.sites)), self.padding.rows))
        return covariance.solver(jnp.asarray(self.sites), self.plan)

    def given(self, covariance: Covariance, least_squares: bool = False) -> Conditioned:
        return condition(self.solver(covariance), self.design, self.values, None, self.padding, least_squares)
