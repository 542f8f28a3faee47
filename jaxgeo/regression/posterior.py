"""The posterior as a NumPyro model."""

import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular

from jaxgeo.core.gaussian import Conditioned
from jaxgeo.regression.priors import Priors
from jaxgeo.regression.process import Given, Observations


def model(observations: Observations, priors: Priors, correlation: str = "exponential") -> Conditioned:
    """The spatial regression with W integrated out. `prepare` makes the first two arguments from a table.

    Under a flat or normal prior β is integrated out of the likelihood too, and the site "beta" is then
    rebuilt exactly from the standard normal site "beta_white". Returns the conditioned Gaussian model.
    """
    values = {site: numpyro.sample(site, prior) for site, (_, _, prior) in priors.sites().items()}
    parameters = priors.assemble(values)
    for name in parameters.keys() - values.keys():
        numpyro.deterministic(name, parameters[name])
    system = Given(parameters, observations, correlation, priors.normal).system
    numpyro.factor("likelihood", system.log_likelihood)
    if len(system.coefficients):
        white = numpyro.sample("beta_white", dist.Normal(validate_args=False).expand(system.coefficients.shape))
        numpyro.deterministic("beta", system.coefficients + solve_triangular(system.coefficient_root, white))
    return system
