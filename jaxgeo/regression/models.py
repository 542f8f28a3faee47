"""The NumPyro model of any family."""

from jaxgeo.core.arrays import precise
from jaxgeo.core.gaussian import Conditioned
from jaxgeo.regression import posterior
from jaxgeo.regression.glm import posterior as of_counts
from jaxgeo.regression.glm.counts import Counts
from jaxgeo.regression.priors import Priors
from jaxgeo.regression.process import Observations


@precise()
def model(observations: Observations | Counts, priors: Priors, correlation: str = "exponential") -> Conditioned | None:
    """The spatial regression as a NumPyro model. `prepare` makes the first two arguments from a table.

    For a normal response W is integrated out, and the conditioned Gaussian model is returned. Under a flat or normal
    prior β is integrated out too, and the site "beta" is then rebuilt exactly from the standard normal "beta_white".

    For counts, "beta" and "W", at the distinct sites in their order, are rebuilt from the standard normal "white".

    Examples:
        >>> from numpyro.infer import Predictive
        >>> arguments = jg.regression.prepare("log(zinc) ~ 1", jg.datasets.meuse())
        >>> with jax.enable_x64(True):
        ...     draws = jax.jit(Predictive(jg.regression.model, num_samples=2))(jax.random.key(0), *arguments)
        >>> draws["phi"].shape, draws["beta"].shape
        ((2,), (2, 1))
    """
    if isinstance(observations, Observations):
        return posterior.model(observations, priors, correlation)
    of_counts.model(observations, priors, correlation)
    return None
