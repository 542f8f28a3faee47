"""The loss that a covariance is fitted to by maximum likelihood."""

import equinox as eqx
from jax import Array

from jaxgeo.core.linalg.vecchia import ROUGH_TERMS
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.unbounded import definite
from jaxgeo.latent.observed import Observed


class Deviance(eqx.Module):
    """Minus the log-likelihood of a covariance, restricted (REML) or with β at its best (ML), but for a constant."""

    data: Observed
    restricted: bool = eqx.field(static=True)

    def __call__(self, model: Covariance) -> Array:
        system = self.data.given(definite(model, self.data.sites))
        log_det = system.log_det if self.restricted else system.solver.gram(system.basis[:, :0])[1]
        return (log_det + system.misfit) / 2

    def rough(self, terms: int = ROUGH_TERMS) -> "Deviance":
        """On a sample of the terms, if there are enough for that to pay."""
        few = self.data.plan and self.data.plan.rough(terms)
        return Deviance(self.data._replace(plan=few), self.restricted) if few else self
