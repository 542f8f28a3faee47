"""Measurements of η with normal errors, the algebra that suits their structure, and conditioning on them."""

from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.hardware.padding import Padding, isolated, row_room, with_copies, with_zeros
from jaxgeo.core.linalg.gaussian import Conditioned, condition
from jaxgeo.core.linalg.solvers import Dense, Kronecker, Solver, plus_diagonal
from jaxgeo.core.linalg.vecchia import Plan, Vecchia, plus_errors
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import is_noise
from jaxgeo.covariance.coregional import components_of
from jaxgeo.latent.model import LatentModel


class Observed(NamedTuple):
    """N values, each at a point whose last coordinate says which response it is, if there are several."""

    sites: Float[AnyArray, "N d"]
    design: Float[AnyArray, "N p"]
    values: Float[AnyArray, " N *sets"]
    plan: Plan | None = None
    padding: Padding | None = None
    errors: Float[AnyArray, " N"] | None = None  # the known variance of each value
    shared: Float[AnyArray, "n d-1"] | None = None  # the sites, if each has all of several responses in turn

    @classmethod
    def padded(
        cls,
        sites: AnyArray,
        design: AnyArray,
        values: AnyArray,
        plan: Plan | None = None,
        errors: np.ndarray | None = None,
        shared: np.ndarray | None = None,
    ) -> "Observed":
        padding = Padding.of(design, dense=plan is None)
        if shared is not None:  # whole sites are added, so that the structure stays
            responses = len(values) // len(shared)
            shared = with_copies(shared, row_room(len(shared)))
            padding = padding._replace(rows=np.arange(responses * len(shared)) < len(values))
        sites, design, values = padding.filled(sites, design, values)
        errors = None if errors is None else with_zeros(errors, len(values))
        return cls(sites, design, values, plan and plan.padded(), padding, errors, shared)

    def take(self, rows: Array) -> tuple[Array, Array, Array, Array | None]:
        """The sites, design, values and errors of some rows, which are in an array of any shape."""
        parts = self.sites, self.design, self.values, self.errors
        return jax.tree.map(lambda x: jnp.take(x, rows, axis=0, mode="clip"), parts)

    def _dense(self, matrix: Array) -> Dense:
        return Dense(isolated(plus_diagonal(matrix, self.errors), self.padding and self.padding.rows))

    def _by_site(self, components: list[tuple[Array, Covariance]]) -> Solver:
        """The solver for responses that share their sites. Each structure is evaluated once for a pair of sites."""
        sites = jnp.asarray(self.shared)
        spatial = [own for own in components if not is_noise(own[1])]
        if len(spatial) != 1 or self.errors is not None:
            return self._dense(reduce(add, (jnp.kron(structure(sites), matrix) for matrix, structure in components)))
        matrix, structure = spatial[0]
        noise = sum((own * nugget.nugget for own, nugget in components if is_noise(nugget)), 0 * matrix)
        if self.padding is None:
            return Kronecker(matrix, structure(sites), noise)
        real = self.padding.rows[:: len(matrix)]
        return Kronecker(matrix, isolated(structure(sites), real), noise, jnp.sum(~real))

    def solver(self, covariance: Covariance) -> Solver:
        """Vecchia's if there is a plan; Kronecker's if all responses share their sites and one structure; or dense."""
        sites = jnp.asarray(self.sites)
        if self.plan is None and self.shared is not None and (components := components_of(covariance, sites.dtype)):
            return self._by_site(components)
        if self.errors is None and (self.plan is not None or self.padding is None):
            return covariance.solver(sites, self.plan)
        if self.plan is None:
            return self._dense(covariance(sites))
        return Vecchia(lambda rows: plus_errors(covariance.among(sites, rows), self.errors, rows), self.plan)

    def conditioned(self, model: LatentModel, least_squares: bool = False) -> Conditioned:
        """The model given these values. Its predictions lack the model's known `mean`."""
        columns = model.columns(self.design)
        if self.padding and columns.shape[1] > self.design.shape[1]:  # only the trend is zero in spare rows already
            columns *= self.padding.rows[:, None]
        padding = self.padding and self.padding._replace(terms=self.padding.terms[: columns.shape[1]])
        residuals = self.values - model.mean(self.design)
        return condition(
            self.solver(model.covariance), columns, residuals, model.prior(self.design), padding, least_squares
        )

    def given(self, covariance: Covariance, least_squares: bool = False) -> Conditioned:
        """The same for kriging's model, which is a trend with a flat prior and one field."""
        return self.conditioned(LatentModel.of(covariance), least_squares)
