"""The covariance that kriging takes when it is given none, or only a family."""

from collections.abc import Mapping
from functools import cache
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxgeo.core.progress import estimated_bar
from jaxgeo.covariance import Covariance, Matern, Nugget
from jaxgeo.covariance.anisotropy import stretched, unstretched
from jaxgeo.data.adequacy import check_directions, check_trend, check_variation, maps_a_constant
from jaxgeo.data.counts import check_continuous
from jaxgeo.data.expressions import Column
from jaxgeo.data.sample import Sample
from jaxgeo.data.suitability import check_form
from jaxgeo.inference.anisotropy import Anisotropy, clear_evidence
from jaxgeo.inference.forms import Families, as_template
from jaxgeo.inference.likelihood_fitting import (
    USUAL_STEPS,
    Candidate,
    GaussianLikelihood,
    approximation,
    joint_candidates,
)
from jaxgeo.prediction.block_validation import wide_gap
from jaxgeo.prediction.selection import across_gaps

LARGEST_GLOBAL = 5000  # values; above this a moving neighbourhood is the default


class ChosenCovariance(NamedTuple):
    covariance: Covariance
    source: str
    mean: np.ndarray | None = None  # the trend's coefficients, if they are to be held
    term_parameters: Mapping[str, float] = MappingProxyType({})


@cache
def _usual_templates() -> tuple[Covariance, ...]:
    return as_template("exponential"), as_template("spherical"), Matern(1.0, 1.0, 1.5) + Nugget(1.0)


def candidates_for(sample: Sample, family: Families | None) -> list[Candidate]:
    if family or len(sample) > LARGEST_GLOBAL:
        # Among dense sites the likelihood sees little but the shortest lags, and favours smooth models that
        # overshoot in gaps.
        return [Candidate(as_template(family or "exponential"))]
    exponential, spherical, smooth = _usual_templates()
    # Too smooth a model costs far more than too rough a one (Stein 1999), so it needs clear evidence.
    return [
        Candidate(exponential),
        Candidate(spherical),
        Candidate(smooth, ["smoothness"], clear_evidence(1, len(sample))),
    ]


def anisotropy_for(sample: Sample, family: Families | None, anisotropic: bool | None) -> Anisotropy:
    if anisotropic:
        check_directions(sample)
        return "always"
    if anisotropic is not None or family == "nugget" or not sample.frame.is_regional(sample.sites):
        return "never"
    return "vertical" if family else "clear"


def without_search(sample: Sample, family: Families | None, anisotropic: bool | None) -> ChosenCovariance | None:
    """Check that a covariance can be fitted, and give it if that needs no search."""
    check_trend(sample, spare=4)
    joint = len(sample.formulas) > 1 or sample.coords.time is not None
    if len(sample.formulas) == 1 and maps_a_constant(sample):
        # Its variance is no larger than the rounding of its values.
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


def choose(
    sample: Sample, family: Families | None, anisotropic: bool | None, moving: bool, progress: bool
) -> ChosenCovariance:
    if settled := without_search(sample, family, anisotropic):
        return settled
    joint = len(sample.formulas) > 1 or sample.coords.time is not None
    likelihood = GaussianLikelihood.of(sample)
    source = " in ".join(filter(None, ["fitted by REML", approximation(sample)]))
    with estimated_bar(progress, "fitting", USUAL_STEPS) as shown:
        if joint:
            fitted = likelihood.best(joint_candidates(sample, family, bool(anisotropic)), shown)
        else:
            fitted = likelihood.fit(candidates_for(sample, family), anisotropy_for(sample, family, anisotropic), shown)
        single, shape = unstretched(fitted.model)
        if not family and likelihood.is_plain:
            plain = likelihood.warped(shape)
            gap = wide_gap(plain.sites, plain.scales.shortest, bool(sample.coords.geographic) and shape is None)
            if gap and (choice := across_gaps(plain, single, gap, moving, shown)):
                mean = sample.least_squares()[0] if choice.least_squares else None
                return ChosenCovariance(
                    stretched(choice.model, shape), f"{source}, with {choice} for the sake of wide gaps", mean
                )
    likelihood.check(fitted)
    return ChosenCovariance(fitted.model, source)
