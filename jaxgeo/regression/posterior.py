"""The posterior of a normal response as a NumPyro model."""

import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular

from jaxgeo.core.gaussian import Conditioned
from jaxgeo.regression.priors import Priors
from jaxgeo.regression.process import Given, Observations


def model(observations: Observations, priors: Priors, correlation: str) -> Conditioned:
    parameters = priors.sample()
    system = Given(parameters, observations, correlation, priors.normal).system
    numpyro.factor("likelihood", system.log_likelihood)
    if len(system.coefficients):
        white = numpyro.sample("beta_white", dist.Normal(validate_args=False).expand(system.coefficients.shape))
        numpyro.deterministic("beta", system.coefficients + solve_triangular(system.coefficient_root, white))
    return system
