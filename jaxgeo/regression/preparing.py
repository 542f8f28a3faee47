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
from jaxgeo.regression.arguments import (
    checked_count_model,
    given_form,
    opened_sample,
    response_family,
    structure_and_priors,
)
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
    """Turn a table into the observations and priors that the NumPyro `model` takes.

    The data are checked as `fit` checks them, and missing priors get the same defaults. The covariance is never chosen
    from the data.

    Args:
        formula: a formula such as "log(zinc) ~ sqrt(dist)", or a list with one for each response.
        data: a table with the coordinates, responses and covariates.
        coords: the names of one, two or three coordinate columns.
        time: the name of a column of dates or numbers. It needs a space–time `covariance`.
        error_variance: the name of a column with each row's known measurement variance; or one for each formula.
        correlation: "exponential", "matern", "spherical" or "gaussian".
        model: the covariance structure, numbered 1 to 7 as in `fit`.
        covariance: any covariance model in place of `correlation`, or "nugget" for no spatial correlation.
        priors: a NumPyro distribution or a fixed value for each of some parameters, as in `fit`.
        neighbors: the number of neighbours in Vecchia's likelihood, or "all" for the dense one, which is the default up
            to 2,000 observations. A response that is censored or not normal needs the dense one.
        missing: "raise" to refuse incomplete rows, or "drop" to leave them out.
        family: the distribution of the response, as in `fit`. A delta family is refused.
        trials: for a binomial, the column that says what each count is out of, or one number.
        exposure: for other counts, the column that multiplies the rate, or one number.
        censored: the column that says which values are censored, or two columns of limits, as in `fit`.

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
        raise ValueError(
            "The NumPyro model cannot estimate a non-stationary covariance. Give a fitted one, as in "
            "covariance=fit.covariance."
        )
    if time and covariance is None:
        raise ValueError("With time, give a space–time covariance, such as a kriging fit's.")
    form, model = given_form(sample, covariance, model, "exponential", None)
    template = form and on_host(form)
    if isinstance(sample, TwoPartSample):
        raise ValueError("A delta model is two models. Prepare presence with family='binomial', and then the amounts.")
    if sample.counting:
        return checked_count_model(sample, correlation, model, template, given, neighbors, True).prepared()
    structure, resolved = structure_and_priors(sample, given, model, correlation, template)
    return Observations.of(sample, count, structure.form if sample.random else template, correlation), resolved
