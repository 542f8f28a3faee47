"""`prepare`, which turns a table into the arguments of the regression's NumPyro model."""

from collections.abc import Sequence
from typing import Literal

from jaxgeo.core.compilation.parallel import double_precision
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.base import on_host
from jaxgeo.data.censoring import Censored
from jaxgeo.data.delta_sample import TwoPartSample
from jaxgeo.data.field_covariates import wants_surfaces, with_covariates
from jaxgeo.data.measurement_errors import ErrorColumns
from jaxgeo.data.responses import Family, Size
from jaxgeo.data.spatial.locations import Places
from jaxgeo.inference.priors import PriorsByName
from jaxgeo.regression.arguments import count_model, given_form, opened_sample, response_family, structure_and_priors
from jaxgeo.regression.glm.model import Counts
from jaxgeo.regression.observations import Observations
from jaxgeo.regression.priors import (
    Priors,
    given_priors,
)


@double_precision()
def prepare(
    formula: str | Sequence[str],
    data: Places | Sequence[Places],
    coords: str | Sequence[str] = ("x", "y"),
    *,
    time: str | None = None,
    error_variance: ErrorColumns = None,
    correlation: str = "exponential",
    model: int | None = None,
    covariance: Covariance | Literal["nugget"] | None = None,
    priors: PriorsByName | None = None,
    neighbors: int | str | None = None,
    missing: str = "raise",
    family: Family | Sequence[Family] = "gaussian",
    trials: Size | Sequence[Size] = None,
    exposure: Size | Sequence[Size] = None,
    censored: Censored = None,
) -> tuple[Observations | Counts, Priors]:
    """The arguments of the NumPyro `model` for a table, checked as `fit` would, with its default priors.

    Examples:
        >>> observations, priors = jg.regression.prepare("log(zinc) ~ sqrt(dist)", jg.datasets.meuse())
        >>> observations.design.shape, list(priors.sites())
        ((155, 2), ['sigma2', 'tau2', 'phi'])
    """
    given = given_priors(priors)
    formula = with_covariates(formula, covariance)
    counting = response_family(family, trials, exposure, given, correlation, covariance)
    sample, count = opened_sample(
        formula, data, coords, correlation, neighbors, missing, time, error_variance, counting, censored
    )
    if wants_surfaces(sample, covariance):
        raise ValueError("Surfaces are not sampled. Give those of a fit, as in covariance=fit.covariance.")
    if time and covariance is None:
        raise ValueError("With time, give a space–time covariance, such as a kriging fit's.")
    form, model = given_form(sample, covariance, model, "exponential", None)
    template = form and on_host(form)
    if isinstance(sample, TwoPartSample):
        raise ValueError("A delta model is two models. Prepare presence with family='binomial', and then the amounts.")
    if sample.counting:
        return count_model(sample, correlation, model, template, given, neighbors, True).prepared()
    structure, resolved = structure_and_priors(sample, given, model, correlation, template)
    return Observations.of(sample, count, structure.form if sample.random else template, correlation), resolved
