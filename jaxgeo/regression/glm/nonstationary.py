"""Fitting a non-stationary covariance to a response that is not normal.

A stationary model is fitted first. Expectation propagation then replaces each value by a normal pseudo-observation. The
surfaces, which say how the covariance varies over the region, are fitted to those as to measurements with known errors.
"""

import dataclasses

import jax
import numpy as np

from jaxgeo.core.parameters import with_symbols
from jaxgeo.core.progress import estimated_bar
from jaxgeo.covariance import Covariance, Exponential, Nonstationary
from jaxgeo.covariance.base import on_host
from jaxgeo.data.sample import Sample
from jaxgeo.inference.estimation.likelihood_fitting import USUAL_STEPS
from jaxgeo.inference.nonstationary.sample_fit import surfaces_about, usual_form
from jaxgeo.inference.priors import PriorsByName
from jaxgeo.regression.glm import ep_sweep
from jaxgeo.regression.glm.approximating import ModeSearch
from jaxgeo.regression.glm.fitting import CountModel

_WEAK = 0.1  # a pseudo-observation is weak if its precision is below this share of its cavity's


def with_fitted_surfaces(
    sample: Sample,
    template: Covariance | None,
    anisotropic: bool | None,
    priors: PriorsByName,
    neighbors: int | str | None,
    progress: bool,
) -> Nonstationary:
    """Fit the surfaces of a non-stationary covariance, and return that covariance.

    The `template` is a non-stationary form, or else the stationary base of one. The default base is exponential.
    """
    if not isinstance(template, Nonstationary):
        template = usual_form(anisotropic, template or Exponential(1.0, np.sqrt(sample.diameter * sample.spacing) / 2))
    problem = CountModel.of(sample, "exponential", template.base, priors, neighbors, False)
    with estimated_bar(progress, "fitting surfaces", USUAL_STEPS) as shown:
        search = ModeSearch.of(problem.posterior({}), np.random.default_rng(0), shown)
        mode = search.mode(near_enough=0.2)
        parameters = jax.device_get(ep_sweep.field_at(search.posterior, mode.position).parameters)
        values, precisions = (np.asarray(own)[: len(sample), None] for own in mode.swept.onward.pseudo)
        errors = 1 / precisions
        if not search.posterior.counts.measured.likelihood.log_concave:
            # A value that widens its cavity (η given the other rows) has a weak and distant pseudo-observation.
            # Its error is enlarged, so that it is not taken for a large variance of the field.
            means, variances = (np.asarray(own)[: len(sample), None] for own in mode.swept.cavity)
            errors = np.where(precisions * variances < _WEAK, np.maximum(errors, (values - means) ** 2), errors)
        errors = errors if sample.errors is None else errors + sample.errors
        normal = dataclasses.replace(sample, values=values, errors=errors, counting=None, offset=None, limits=None)
        return surfaces_about(on_host(with_symbols(problem.structure.form, parameters)), template, normal, shown).model
