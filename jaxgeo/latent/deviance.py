"""The loss that is minimised to fit a covariance by maximum likelihood (ML) or restricted maximum likelihood (REML)."""

import equinox as eqx
from jax import Array

from jaxgeo.core.linalg.vecchia import ROUGH_TERMS
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.unbounded import as_positive_definite
from jaxgeo.latent.observed import Observed


class Deviance(eqx.Module):
    """The negative log-likelihood as a function of the covariance, up to a constant.

    If `restricted` is true, β is integrated out (REML). Otherwise β is at its best value for that covariance (ML).
    """

    data: Observed
    restricted: bool = eqx.field(static=True)

    def __call__(self, model: Covariance) -> Array:
        system = self.data.given(as_positive_definite(model, self.data.sites))
        log_det = system.log_det if self.restricted else system.solver.gram(system.basis[:, :0])[1]
        return (log_det + system.misfit) / 2

    def rough(self, terms: int = ROUGH_TERMS) -> "Deviance":
        """A cheaper approximation of this loss, from a sample of about so many `terms` of Vecchia's likelihood.

        The loss itself is returned if it has too few terms for that to pay, or uses the full matrix.
        """
        few = self.data.plan and self.data.plan.rough(terms)
        return Deviance(self.data._replace(plan=few), self.restricted) if few else self
