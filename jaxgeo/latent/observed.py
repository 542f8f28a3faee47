"""Measurements of the linear predictor η with normal errors, and conditioning a model on them.

The structure of the data decides which solver factors their covariance: dense, Kronecker or Vecchia's.
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgeo.core.arrays import AnyArray
from jaxgeo.core.hardware.padding import Padding, isolate_spare_rows, row_room, with_copies, with_zeros
from jaxgeo.core.linalg.gaussian import Conditioned, condition
from jaxgeo.core.linalg.solvers import Dense, Kronecker, Solver, plus_diagonal
from jaxgeo.core.linalg.vecchia import Plan, Vecchia, plus_errors
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import is_noise
from jaxgeo.covariance.coregional import components_of
from jaxgeo.latent.model import LatentModel


class Observed(NamedTuple):
    """N measured values, with their locations and their design.

    Attributes:
        sites: the point of each value. With several responses, its last coordinate says which response the value is.
        design: the columns of the trend.
        values: the measurements. Any further axes hold data sets that share the sites and the design.
        plan: the ordering and neighbours of Vecchia's approximation, or None for the full matrix.
        padding: the rows and columns that are real, if spare ones were added.
        errors: the known error variance of each value, if there are any.
        shared: the n sites without the number of a response, if the rows list all the responses at each site in turn.
    """

    sites: Float[AnyArray, "N d"]
    design: Float[AnyArray, "N p"]
    values: Float[AnyArray, " N *sets"]
    plan: Plan | None = None
    padding: Padding | None = None
    errors: Float[AnyArray, " N"] | None = None
    shared: Float[AnyArray, "n d-1"] | None = None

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
        """Build the data with spare rows and columns, so that data of similar sizes share compiled code."""
        padding = Padding.of(design, dense=plan is None)
        if shared is not None:  # whole sites are added, so that each still has all the responses
            responses = len(values) // len(shared)
            shared = with_copies(shared, row_room(len(shared)))
            padding = padding._replace(rows=np.arange(responses * len(shared)) < len(values))
        sites, design, values = padding.filled(sites, design, values)
        errors = None if errors is None else with_zeros(errors, len(values))
        return cls(sites, design, values, plan and plan.padded(), padding, errors, shared)

    def take(self, rows: Array) -> tuple[Array, Array, Array, Array | None]:
        """The sites, design, values and errors of some rows. `rows` may have any shape."""
        parts = self.sites, self.design, self.values, self.errors
        return jax.tree.map(lambda x: jnp.take(x, rows, axis=0, mode="clip"), parts)

    def _dense(self, matrix: Array) -> Dense:
        """The dense solver of a matrix, with known errors added and any spare rows made independent of the rest."""
        return Dense(isolate_spare_rows(plus_diagonal(matrix, self.errors), self.padding and self.padding.rows))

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
        return Kronecker(matrix, isolate_spare_rows(structure(sites), real), noise, jnp.sum(~real))

    def solver(self, covariance: Covariance) -> Solver:
        """Factor the covariance of the values, with the solver that suits their structure.

        That is Vecchia's if there is a plan, and Kronecker's if all responses share their sites and one spatial
        structure and have no known errors. Otherwise it is the dense solver.
        """
        sites = jnp.asarray(self.sites)
        if self.plan is None and self.shared is not None and (components := components_of(covariance, sites.dtype)):
            return self._by_site(components)
        if self.errors is None and (self.plan is not None or self.padding is None):
            return covariance.solver(sites, self.plan)
        if self.plan is None:
            return self._dense(covariance(sites))
        return Vecchia(lambda rows: plus_errors(covariance.among(sites, rows), self.errors, rows), self.plan)

    def conditioned(self, model: LatentModel, least_squares: bool = False) -> Conditioned:
        """Condition the model on these values. Predictions from the result do not include the model's known `mean`.

        With `least_squares`, the coefficients are fixed at their least-squares estimate, as if they were known.
        """
        columns = model.columns(self.design)
        # The trend's columns are already zero in the spare rows, but those of other terms are not.
        if self.padding and columns.shape[1] > self.design.shape[1]:
            columns *= self.padding.rows[:, None]
        padding = self.padding and self.padding._replace(terms=self.padding.terms[: columns.shape[1]])
        residuals = self.values - model.mean(self.design)
        return condition(
            self.solver(model.covariance), columns, residuals, model.prior(self.design), padding, least_squares
        )

    def given(self, covariance: Covariance, least_squares: bool = False) -> Conditioned:
        """Condition kriging's model on these values: a trend with a flat prior, and a field with this covariance."""
        return self.conditioned(LatentModel.of(covariance), least_squares)
