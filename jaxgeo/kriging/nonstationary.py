"""Fitting a non-stationary covariance for kriging, when the user has asked for one."""

from collections.abc import Mapping

from jaxgeo.core.progress import estimated_bar
from jaxgeo.covariance import Nonstationary
from jaxgeo.covariance.base import on_host
from jaxgeo.data.field_covariates import NONSTATIONARY
from jaxgeo.data.sample import Sample
from jaxgeo.inference.estimation.likelihood_fitting import USUAL_STEPS
from jaxgeo.inference.nonstationary.sample_fit import surfaces_about, usual_form
from jaxgeo.kriging import terms
from jaxgeo.kriging.choosing import BY_PENALTY, ChosenCovariance, choose


def estimate(
    sample: Sample,
    form: Nonstationary | None,
    anisotropic: bool | None,
    held: Mapping[str, float],
    moving: bool,
    progress: bool,
) -> ChosenCovariance:
    """Fit a stationary model, with any random terms, and then the surfaces by which its parameters vary with location.

    `held` gives the parameters of the random terms that the user has fixed.
    """
    if form is None and not sample.random:
        return choose(sample, NONSTATIONARY, anisotropic, moving, progress)
    form = form or usual_form(anisotropic)
    stationary = terms.estimate(sample, form, anisotropic, held, progress)
    whole = terms.with_term_values(sample.with_terms(on_host(stationary.covariance)), stationary.term_parameters)
    with estimated_bar(progress, "fitting surfaces", USUAL_STEPS) as shown:
        found = surfaces_about(whole, form, sample, shown)
    return stationary._replace(covariance=found.for_prediction, source=BY_PENALTY)
