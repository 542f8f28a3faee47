"""Choosing and fitting the covariance for kriging, when the user gives none or only a family.

Candidate models are compared by restricted maximum likelihood (REML). Among many sites, a quick preliminary fit, the
"pilot", first finds the smoothness and the anisotropy. The steps that kriging shares with regression are in
`CovarianceChooser`.
"""

from collections.abc import Mapping
from functools import cache
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxgeo.core.progress import estimated_bar
from jaxgeo.covariance import Covariance, Matern, Nugget
from jaxgeo.covariance.anisotropy import stretched
from jaxgeo.data.checks.adequacy import check_directions, check_trend, check_variation, maps_a_constant
from jaxgeo.data.checks.covariance_form import check_form
from jaxgeo.data.checks.normal_response import check_continuous
from jaxgeo.data.field_covariates import NONSTATIONARY
from jaxgeo.data.formulas.expressions import Column
from jaxgeo.data.sample import Sample
from jaxgeo.inference.estimation.anisotropy import Anisotropy, clear_evidence
from jaxgeo.inference.estimation.forms import Families, Template, as_template
from jaxgeo.inference.estimation.likelihood_fitting import (
    USUAL_STEPS,
    Candidate,
    FittedCovariance,
    GaussianLikelihood,
    approximation,
    as_candidate,
    joint_candidates,
)
from jaxgeo.prediction.defaults import CovarianceChooser
from jaxgeo.prediction.gap_choice import GapChoice

LARGEST_GLOBAL = 5000  # the most values that are all used by default; beyond it, the neighbourhood moves
BY_PENALTY = "fitted by penalised likelihood"


class ChosenCovariance(NamedTuple):
    """The covariance to krige with, and whatever else was settled along with it."""

    covariance: Covariance
    source: str  # where the covariance came from, in words
    mean: np.ndarray | None = None  # the trend's coefficients, if they are to be treated as known
    term_parameters: Mapping[str, float] = MappingProxyType({})  # the parameters of the random terms, by name


@cache
def _usual_templates() -> tuple[Covariance, ...]:
    """The forms that are compared by default: exponential, spherical and Matérn 3/2, each with a nugget."""
    return as_template("exponential"), as_template("spherical"), Matern(1.0, 1.0, 1.5) + Nugget(1.0)


def candidates_for(sample: Sample, family: Families | None, smoothness: float | None = None) -> list[Candidate]:
    """The models to compare by REML.

    `smoothness` is the Matérn smoothness that a pilot fit has found, if any. Only that model is fitted if it is
    smoother than the usual candidates, or if there are very many sites.
    """
    if family:
        return [Candidate(as_template(family))]
    if smoothness and (smoothness > 1.5 or len(sample) > LARGEST_GLOBAL):
        return [as_candidate(smoothness)]
    exponential, spherical, smooth = _usual_templates()
    # Too smooth a model costs far more than too rough a one (Stein 1999), so it needs clear evidence.
    return [
        Candidate(exponential),
        Candidate(spherical),
        Candidate(smooth, ["smoothness"], clear_evidence(1, len(sample))),
    ]


def anisotropy_for(sample: Sample, family: Template | None, anisotropic: bool | None) -> Anisotropy:
    """Decide which forms of anisotropy to try, from the user's `family` and `anisotropic`."""
    if anisotropic:
        check_directions(sample)
        return "always"
    if anisotropic is not None or family == "nugget" or not sample.frame.is_regional(sample.sites):
        return "never"
    return "vertical" if family else "clear"


def without_search(sample: Sample, family: Families | None, anisotropic: bool | None) -> ChosenCovariance | None:
    """Check that a covariance can be fitted, and return it if it has a closed form. Otherwise return None.

    A constant response and a pure nugget need no search.
    """
    check_trend(sample, spare=4)
    joint = len(sample.formulas) > 1 or sample.coords.time is not None
    if len(sample.formulas) == 1 and maps_a_constant(sample):
        # The variance of a constant response is no larger than the rounding error of its values.
        rounding = np.finfo(float).eps * (abs(sample.values[0, 0]) or 1.0)
        return ChosenCovariance(Nugget(rounding**2), "since the response is constant")
    check_variation(sample)
    if not joint and isinstance(sample.formulas[0].parsed.left, Column):  # I(z > 5) asks for indicator kriging
        check_continuous(sample.responses[0], sample.values)
    if family and not joint:
        check_form(as_template(family), sample)
    if family == "nugget" and not joint and sample.errors is None and not anisotropic:
        residuals = sample.least_squares()[1]
        return ChosenCovariance(Nugget(residuals @ residuals / (len(sample) - len(sample.terms))), "fitted by REML")
    return None


def _by_reml(sample: Sample) -> str:
    """The `source` of a REML fit, which names any approximation to the likelihood."""
    return " in ".join(filter(None, ["fitted by REML", approximation(sample)]))


def _most_likely(chooser: CovarianceChooser) -> FittedCovariance:
    """The most likely model with one structure and a nugget.

    If the likelihood is Vecchia's, the anisotropy is taken from the pilot fit, unless the user asked to estimate it.
    """
    sample = chooser.sample
    likelihood = chooser.likelihood
    shown = chooser.shown
    candidates = candidates_for(sample, None, chooser.pilot.model.smoothness if likelihood.count else None)
    if not likelihood.count or chooser.anisotropy == "always":
        return likelihood.fit(candidates, chooser.anisotropy, shown)
    model, value = chooser.warped.best(candidates, shown)
    return FittedCovariance(stretched(model, chooser.pilot.shape), value)


def _reported(sample: Sample, model: Covariance, source: str, choice: GapChoice | None) -> ChosenCovariance:
    """The model and its `source`, with any second structure or least-squares trend chosen for wide gaps."""
    if choice is None:
        return ChosenCovariance(model, source)
    mean = sample.least_squares()[0] if choice.least_squares else None
    return ChosenCovariance(model, f"{source}, with {choice} to predict across wide gaps", mean)


def _by_default(chooser: CovarianceChooser, moving: bool, insisting: bool) -> ChosenCovariance:
    """The default covariance of one response in space. If `insisting`, it is non-stationary whatever the evidence.

    Among many sites, the test of stationarity uses the pilot fit. A non-stationary field then needs no REML fit.
    """
    sample = chooser.sample
    likelihood = chooser.likelihood
    fitted = None if likelihood.count or insisting else _most_likely(chooser)
    choice = None
    if insisting or chooser.seems_nonstationary(fitted and fitted.model):
        choice = chooser.across_gaps(chooser.single, moving)
        if found := chooser.surfaces(choice or GapChoice(chooser.single), insisting):
            return _reported(sample, found.for_prediction, BY_PENALTY, choice)
    if choice is None or not likelihood.count:
        fitted = fitted or _most_likely(chooser)
        if (choice := chooser.across_gaps(fitted.model, moving)) is None:
            likelihood.check(fitted)
            return ChosenCovariance(fitted.model, _by_reml(sample))
    return _reported(sample, choice.model, _by_reml(sample), choice)


def choose(
    sample: Sample, family: Families | None, anisotropic: bool | None, moving: bool, progress: bool
) -> ChosenCovariance:
    """Fit the named `family`, or without one choose a covariance from the data.

    `moving` says whether predictions will use a moving neighbourhood, each of which estimates its own trend.
    """
    insisting = family == NONSTATIONARY
    family = None if insisting else family
    if settled := without_search(sample, family, anisotropic):
        return settled
    likelihood = GaussianLikelihood.of(sample)
    with estimated_bar(progress, "fitting", USUAL_STEPS) as shown:
        if len(sample.formulas) > 1 or sample.coords.time is not None:
            fitted = likelihood.best(joint_candidates(sample, family, bool(anisotropic)), shown)
        elif family:
            fitted = likelihood.fit(candidates_for(sample, family), anisotropy_for(sample, family, anisotropic), shown)
        else:
            anisotropy = anisotropy_for(sample, None, anisotropic)
            chooser = CovarianceChooser(sample, likelihood, anisotropy, anisotropic is not False, shown)
            return _by_default(chooser, moving, insisting)
    likelihood.check(fitted)
    return ChosenCovariance(fitted.model, _by_reml(sample))
