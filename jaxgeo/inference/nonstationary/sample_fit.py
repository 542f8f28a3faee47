"""The steps from a `Sample` of one response in space to the inputs of the pilot fit, and to fitted surfaces.

The pilot fit is a quick stationary one. Surfaces are the smooth functions that make a covariance non-stationary, and a
*form* is a `Nonstationary` model that says which of them may vary.
"""

import dataclasses

import numpy as np
from jax import Array

from jaxgeo.core.compilation.programs import quickly_compiled
from jaxgeo.core.geometry.origin import Origin
from jaxgeo.core.hardware.machine import one_blas_thread
from jaxgeo.core.messages import ConvergenceWarning, warn
from jaxgeo.core.neighbours.gap_width import NOTABLE, wide_gap
from jaxgeo.core.neighbours.search import spacing
from jaxgeo.core.progress import SilentBar
from jaxgeo.covariance import Covariance, Nonstationary
from jaxgeo.covariance.anisotropy import unstretched
from jaxgeo.covariance.metrics import metric_of, plan_in
from jaxgeo.covariance.nonstationary import PARTS
from jaxgeo.covariance.terms import OtherTerms, WithTerms, main_field
from jaxgeo.data.sample import Sample
from jaxgeo.inference.estimation.forms import as_template
from jaxgeo.inference.estimation.likelihood_fitting import GaussianLikelihood, usual_predecessors
from jaxgeo.inference.estimation.vecchia_terms import LocalTerms
from jaxgeo.inference.nonstationary.surfaces import SurfaceFit, SurfaceLayout, fit_surfaces
from jaxgeo.latent.observed import Observed


@quickly_compiled
def residuals_under(data: Observed, model: Covariance) -> Array:
    """The values less the trend that is best under this covariance."""
    return data.given(model).residual


def values_of(sample: Sample) -> LocalTerms:
    """The values of a sample and their least-squares residuals, as `LocalTerms` that have no terms yet."""
    errors = None if sample.errors is None else sample.errors[:, 0]
    rows = np.zeros((0, 1), np.int32)
    return LocalTerms(sample.sites, sample.trend, sample.values[:, 0], sample.least_squares()[1], errors, rows)


def terms_of(sample: Sample, model: Covariance) -> LocalTerms:
    """The terms of Vecchia's likelihood for a sample, with neighbours that suit the model."""
    return values_of(sample).planned(plan_in(metric_of(model, sample.sites), sample.sites, usual_predecessors(sample)))


def layout_of(sample: Sample, base: Covariance) -> SurfaceLayout:
    """The layout of a sample's sites, whose gaps are measured as the `base` measures distances."""
    shape = unstretched(base)[1]
    places = sample.places if shape is None else shape.warp(sample.places, np)
    gap = wide_gap(places, spacing(places), bool(sample.coords.geographic) and shape is None, NOTABLE)
    origin = Origin.of(sample.frame.origin, bool(sample.coords.geographic))
    is_flat = bool(sample.coords.geographic) and sample.frame.is_regional(sample.places)
    covariates = [sample.marks.start + own.marks.start for own in sample.random.modifiers]
    return SurfaceLayout(slice(sample.places.shape[1]), covariates, origin, is_flat, gap or np.inf)


def usual_form(anisotropic: bool | None, base: Covariance | None = None) -> Nonstationary:
    """The default form, in which every surface varies, except the anisotropy if `anisotropic` is False.

    By default its base is exponential.
    """
    vary = tuple(name for name in PARTS if anisotropic is not False or name != "anisotropy")
    return Nonstationary(base or as_template("exponential"), vary=vary)


def check_converged(found: SurfaceFit) -> SurfaceFit:
    """Warn if the search for the surfaces did not converge, and return the fit."""
    if not found.converged:
        warn(
            "The search for the non-stationary surfaces stopped before converging. Transform the response, let fewer "
            "parts vary, or give a larger penalty.",
            ConvergenceWarning,
        )
    return found


def surfaces_about(stationary: Covariance, form: Nonstationary, sample: Sample, shown: SilentBar) -> SurfaceFit:
    """Fit the surfaces of a `form`, starting from a stationary fit. Any random terms of that fit stay fixed."""
    terms = terms_of(sample, stationary)
    rest = None
    if isinstance(stationary, WithTerms) and stationary.mark_count > 1 + len(sample.random.modifiers):
        rest = OtherTerms(stationary.base, stationary.terms, stationary.dimension)
    if sample.design.shape[1] > sample.trend.shape[1]:
        # Penalised coefficients stay fixed too, and the trend with them.
        data = GaussianLikelihood.of(sample).deviance(metric_of(stationary, sample.sites)).data
        with one_blas_thread():
            residuals = np.asarray(residuals_under(data, stationary))[: len(sample)]
        terms = terms._replace(design=terms.design[:, :0], residuals=residuals)
    covariates = tuple(own.term.name for own in sample.random.modifiers)
    form = dataclasses.replace(form, base=main_field(stationary), covariates=covariates)
    return check_converged(fit_surfaces(form, terms, layout_of(sample, form.base), shown, rest))
