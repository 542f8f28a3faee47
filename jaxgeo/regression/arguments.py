"""Turning the arguments of `fit` and `prepare` into a sample, a likelihood, a covariance and priors.

A template is a covariance whose form is kept and whose numbers are starting values; see `covariance_model`.
"""

from collections.abc import Sequence

import numpy as np

from jaxgeo.core.hardware.machine import check_dense, cores
from jaxgeo.core.messages import check_choice
from jaxgeo.core.neighbours.search import likelihood_neighbours
from jaxgeo.core.parameters import parameters_of
from jaxgeo.covariance import Coregional, Covariance, Exponential, Nugget, Separable
from jaxgeo.covariance.base import lacks_nugget
from jaxgeo.covariance.families import FAMILIES
from jaxgeo.data.censoring import Censored, column_names
from jaxgeo.data.checks.adequacy import check_extent, check_random_terms, check_trend, check_variation
from jaxgeo.data.checks.normal_response import check_continuous
from jaxgeo.data.field_covariates import NONSTATIONARY
from jaxgeo.data.measurement_errors import ErrorColumns
from jaxgeo.data.responses import Family, ResponseLikelihood, Size
from jaxgeo.data.sample import Sample
from jaxgeo.data.spatial.locations import Places
from jaxgeo.files.opening import open_sample
from jaxgeo.inference.estimation.likelihood_fitting import usual_predecessors
from jaxgeo.inference.priors import PriorsByName
from jaxgeo.likelihoods import Likelihood
from jaxgeo.likelihoods.names import as_likelihood
from jaxgeo.regression.checks import (
    check_decay,
    check_repeats,
    check_template,
)
from jaxgeo.regression.covariance_model import REACH, Structure
from jaxgeo.regression.glm.fitting import CountModel
from jaxgeo.regression.priors import (
    Priors,
    prior_median,
    residual_variances,
    resolve,
)

LARGEST_DENSE = 2000  # the most observations that are fitted with a dense matrix by default


def opened_sample(
    formula: str | Sequence[str],
    data: Places | Sequence[Places],
    coords: str | Sequence[str],
    correlation: str,
    neighbors: int | str | None,
    missing: str,
    time: str | None,
    error_variance: ErrorColumns,
    counting: ResponseLikelihood | None,
    censored: Censored,
    largest_dense: int = LARGEST_DENSE,
) -> tuple[Sample, int | None]:
    """Read and check the data. Return the sample, and the number of neighbours for Vecchia's likelihood.

    That number is None if the likelihood is dense. It is also None for a response that is not normal, whose neighbours
    are chosen by `CountModel`.
    """
    check_choice("correlation", correlation, REACH)
    limits = column_names(censored)
    sample = open_sample(formula, data, coords, missing, time, error_variance, counting, limits, takes_terms=True)
    check_trend(sample, spare=3)
    if sample.counting:
        check_extent(sample)
        if sample.counting.family._is_continuous and sample.limits is None and np.ptp(sample.values) == 0:
            check_variation(sample)
        return sample, None
    check_variation(sample)
    check_random_terms(sample, has_nugget=True)
    if len(sample.formulas) == 1:
        check_continuous(sample.responses[0], sample.values)
    count = likelihood_neighbours(
        neighbors, len(sample), largest_dense // len(sample.formulas), usual_predecessors(sample)
    )
    if count is None:
        check_dense(sample.values.size, 4 * min(cores(), 4), "observations", "Give neighbors=15.")
    return sample, count


def response_family(
    family: Family | Sequence[Family],
    trials: Size | Sequence[Size],
    exposure: Size | Sequence[Size],
    given: PriorsByName,
    correlation: str,
    covariance: object,
) -> ResponseLikelihood | None:
    """The likelihood with its trials or exposure, or None for a normal response.

    A likelihood that names no parameters of its own takes them from those `given` priors that the trend and the
    covariance do not use.
    """
    if not isinstance(family, str | Likelihood):
        return ResponseLikelihood.of(family, trials, exposure)
    likelihood = as_likelihood(family)
    if likelihood._is_named_by_priors:
        usual = Separable(FAMILIES.get(correlation, Exponential)(1.0, 1.0).anisotropic(0.0, 1.0), Exponential(1.0, 1.0))
        form = covariance if isinstance(covariance, Covariance) else usual
        claimed = {"beta", "tau2", *(own.symbol for own in parameters_of(form))}
        likelihood = likelihood._bound(
            {name: prior_median(prior) for name, prior in given.items() if name not in claimed}
        )
    return ResponseLikelihood.of(likelihood, trials, exposure)


def given_form(
    sample: Sample, covariance: Covariance | str | None, model: int | None, correlation: str, anisotropic: bool | None
) -> tuple[Covariance | None, int | None]:
    """Interpret the user's `covariance`. Return the template and the model's number, either of which may be None.

    "nugget" means model 1 for a normal response, and an independent effect of each site for any other.
    """
    has_other_form = bool(anisotropic) or correlation != "exponential"
    if covariance == NONSTATIONARY and correlation == "exponential" and model is None:
        return None, None
    if covariance is None or (isinstance(covariance, Covariance) and not has_other_form):
        return covariance, model
    if covariance == "nugget" and not has_other_form and model is None:
        if sample.counting and len(sample.formulas) > 1:
            return Coregional(0.1 * np.eye(len(sample.formulas)), Nugget(1.0)), None
        return (Nugget(0.1), None) if sample.counting else (None, 1)
    raise ValueError(
        "covariance must be 'nugget', or a model such as Exponential(1, 300).anisotropic(0, 0.5) + Nugget(0.1), or "
        "'nonstationary'. It takes the place of correlation, anisotropic and model. To name a correlation function, "
        "use correlation=."
    )


def structure_and_priors(
    sample: Sample, given: PriorsByName, model: int | None, correlation: str, template: Covariance | None
) -> tuple[Structure, Priors]:
    """The covariance structure and the complete priors for a normal response, checked against the sample."""
    if template is not None:
        check_template(sample, model, template)
    structure = Structure.of(sample, given, model, correlation, template, residual_variances(sample))
    priors = resolve(sample, given, structure)
    if template is None or lacks_nugget(template):
        check_repeats(sample, priors)
    if template is None:
        check_decay(sample, priors, correlation)
    return structure, priors


def checked_count_model(
    sample: Sample,
    correlation: str,
    model: int | None,
    template: Covariance | None,
    priors: PriorsByName,
    neighbors: int | str | None,
    is_exact: bool,
) -> CountModel:
    """The checked model for a response that is not normal, or that is censored."""
    if model == 3 and not sample.is_linked:
        model = None
    if model is not None and not sample.is_linked:
        raise ValueError("Censored values take model 3. For no spatial correlation, give covariance='nugget'.")
    if model is not None:
        raise ValueError(
            "The numbered models are for a normal response, so leave model out. For no spatial correlation, give "
            "covariance='nugget'. For a field and a nugget, give tau2 a prior."
        )
    if template is not None:
        check_template(sample, model, template)
    problem = CountModel.of(sample, correlation, template, priors, neighbors, is_exact)
    if template is None:
        check_decay(sample, problem.priors, correlation)
    return problem
