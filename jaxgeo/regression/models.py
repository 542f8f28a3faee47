"""The public NumPyro model of a regression, which passes to that of a normal response or of another family."""

from dataclasses import replace

from jaxgeo.core.arrays import precise
from jaxgeo.core.linalg.gaussian import Conditioned
from jaxgeo.covariance.terms import WithTerms
from jaxgeo.latent.model import LatentModel
from jaxgeo.regression.covariance_model import numbered
from jaxgeo.regression.glm import posterior as of_counts
from jaxgeo.regression.glm.model import Counts
from jaxgeo.regression.normal import posterior
from jaxgeo.regression.observations import PREPARED, Observations
from jaxgeo.regression.priors import Priors


@precise()
def model(observations: Observations | Counts, priors: Priors, correlation: str = PREPARED) -> Conditioned | None:
    """The spatial regression as a NumPyro model.

    For a normal response, the field W is integrated out and the conditioned Gaussian model is returned. Under a flat or
    normal prior β is integrated out too, and the site "beta" is then rebuilt exactly from the standard normal site
    "beta_white".

    For any other family, nothing is returned. The sites "beta" and "W" are rebuilt from the standard normal site
    "white". "W" holds the field at the distinct locations, in their order in the data.

    Args:
        observations: the data, as `prepare` returns them.
        priors: the priors, as `prepare` returns them.
        correlation: the name of the correlation function. By default it is the one that was given to `prepare`.

    Examples:
        >>> from numpyro.infer import Predictive
        >>> arguments = jg.regression.prepare("log(zinc) ~ 1", jg.datasets.meuse())
        >>> with jax.enable_x64(True):
        ...     draws = jax.jit(Predictive(jg.regression.model, num_samples=2))(jax.random.key(0), *arguments)
        >>> draws["phi"].shape, draws["beta"].shape
        ((2,), (2, 1))
    """
    if isinstance(observations, Observations):
        latent = observations._model(priors.terms, correlation, priors.normal)
        return posterior.model(latent, observations._observed(), priors)
    family = observations.correlation if correlation is PREPARED else correlation
    symbols = priors.terms.keys() - {own.symbol for own in observations.measured.likelihood._parameters()}
    form = observations.latent.covariance
    if observations.correlation and family:
        main = numbered(symbols, family, form.responses or 1)
        form = replace(form, base=main) if isinstance(form, WithTerms) else main
    of_counts.model(replace(observations, latent=LatentModel.of(form, priors.normal)), priors)
    return None
