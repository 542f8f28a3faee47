"""Estimating the variances of a formula's random terms by REML, together with the covariance of the main field.

Random terms are those such as (1 | g), s(x), spatial(x) and walk(t). The main field is the spatial field that every
model has. A `WithTerms` holds the covariances of both.
"""

from collections.abc import Collection, Mapping

import numpy as np

from jaxgeo.core.messages import check_choice, warn
from jaxgeo.core.parameters import Parameter, parameters_of, with_leaves
from jaxgeo.core.progress import SilentBar, estimated_bar
from jaxgeo.covariance import Anisotropic, Covariance
from jaxgeo.covariance.anisotropy import stretched, unstretched
from jaxgeo.covariance.nonstationary import is_unfitted
from jaxgeo.covariance.searching import FARTHEST
from jaxgeo.covariance.terms import WithTerms, main_field
from jaxgeo.data.checks.adequacy import check_trend, check_variation
from jaxgeo.data.checks.covariance_form import check_form
from jaxgeo.data.formulas.random_terms import Smooth
from jaxgeo.data.sample import Sample
from jaxgeo.inference.estimation.anisotropy import SHAPE, is_tried, with_mild_anisotropy
from jaxgeo.inference.estimation.covariance_fitting import check_fitted
from jaxgeo.inference.estimation.forms import Template, as_template
from jaxgeo.inference.estimation.likelihood_fitting import (
    USUAL_STEPS,
    Candidate,
    GaussianLikelihood,
    approximation,
    joint_candidates,
)
from jaxgeo.kriging.choosing import ChosenCovariance, anisotropy_for

# A term's variance counts as zero below this share of the variance at which it would explain all the variation.
_VANISHED = 1e-5


def _of_terms(model: Covariance) -> list[Parameter]:
    """The parameters of the random terms, which come after those of the main field in the model's list."""
    return parameters_of(model)[len(parameters_of(main_field(model))) :]


def term_values(model: Covariance) -> dict[str, float]:
    """The values of the random terms' parameters, by name."""
    return {own.name: float(own.value) for own in _of_terms(model)}


def with_term_values(model: Covariance, values: Mapping[str, float]) -> Covariance:
    """The model with the named parameters of its random terms set to these values."""
    if not values:
        return model
    return with_leaves(model, {own.leaf: float(values[own.name]) for own in _of_terms(model) if own.name in values})


def checked_values(sample: Sample, given: Mapping[str, float] | None) -> dict[str, float]:
    """Check the user's `term_parameters`, which fix parameters of the random terms, and return a copy."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError("term_parameters must be a dictionary, such as {'sigma2[vessel]': 0.1}.")
    if given and not sample.random:
        raise ValueError(
            "term_parameters fixes the parameters of random terms, and the formula has none. Leave it out."
        )
    return dict(given or {})


def _form(sample: Sample, family: Template | None, anisotropic: bool | None, shown: SilentBar) -> Candidate:
    """The one form of covariance that is fitted for the main field, with a starting anisotropy.

    That anisotropy comes from a quick pilot fit, which ignores the random terms. So unless the user asks for more,
    only a separate vertical range is tried.
    """
    if len(sample.formulas) > 1 or sample.coords.time:
        usual = "separable" if sample.coords.time else "exponential"
        return joint_candidates(sample, family or usual, bool(anisotropic))[0]
    plain = sample.without_terms()
    template = as_template(family or "exponential")
    check_form(template, plain)
    if unstretched(template)[1]:  # The form has an anisotropy of its own.
        return Candidate(template)
    tried = anisotropy_for(plain, family or "exponential", anisotropic)
    shape = GaussianLikelihood.of(plain).shape(tried, shown) if is_tried(tried, len(plain), len(plain.coords)) else None
    if anisotropic:
        return Candidate(with_mild_anisotropy(stretched(template, shape or Anisotropic(template, 0.0, 1.0))))
    template = stretched(template, shape)
    return Candidate(template, {own.name for own in parameters_of(template)} & set(SHAPE))


def _check_ranges(model: WithTerms, longest: float) -> None:
    """Warn of a random term whose range has reached its upper bound."""
    for own in _of_terms(model):
        if own.is_range and own.value > 0.9 * FARTHEST * longest:
            warn(
                f"{own.name} is at its bound, so that term is constant over the region, or changes as a trend does. "
                "Use a term that is the same everywhere, such as (1 | g) or walk(t), or one crossed with a coordinate."
            )


def _check_variances(sample: Sample, values: Mapping[str, float], variances: np.ndarray, held: Collection[str]) -> None:
    """Warn of a term whose variance is estimated as zero. A smooth is exempt: it is then just a straight line."""
    for own, (name, unit) in zip(sample.random.effects, sample.random.units(variances).items(), strict=True):
        if name not in held and not isinstance(own.term, Smooth) and values[name] < _VANISHED * unit:
            warn(
                f"{name} is estimated as zero, so {own.term.label} adds nothing to any prediction or interval, even "
                "at a new level or time. Drop the term; or use jg.regression.fit, which allows for its uncertainty."
            )


def estimate(
    sample: Sample,
    covariance: Template | None,
    anisotropic: bool | None,
    held: Mapping[str, float],
    progress: bool,
) -> ChosenCovariance:
    """Estimate the covariance of the main field and the parameters of the random terms together.

    A `covariance` that is a model stays fixed, and so do the parameters that have a value in `held`. If it is a
    non-stationary model whose surfaces are not yet fitted, its stationary base is estimated.
    """
    given = covariance if isinstance(covariance, Covariance) and not is_unfitted(covariance) else None
    with estimated_bar(progress, "fitting", USUAL_STEPS) as shown:
        if given is not None:
            main = Candidate(sample.frame.centred(given), [own.name for own in parameters_of(given)])
        else:
            check_trend(sample, spare=4)
            check_variation(sample)
            main = _form(sample, covariance.base if is_unfitted(covariance) else covariance, anisotropic, shown)
        variances = np.array([np.mean(sample.least_squares(index)[1] ** 2) for index in range(len(sample.formulas))])
        template = sample.with_terms(main.template, variances)
        declared = {own.name: own.declared for own in _of_terms(template)}
        for name, value in held.items():
            check_choice("parameter of a term:", name, declared)
            declared[name].check(f"The value of {name!r}", value)
        model = with_term_values(template, held)
        if given is None or declared.keys() - held.keys():
            likelihood = GaussianLikelihood.of(sample)
            model = likelihood.best([Candidate(model, [*main.fixed, *held])], shown).model
            _check_ranges(model, likelihood.scales.longest)  # type: ignore[arg-type]
            _check_variances(sample, term_values(model), variances, held)
    if given is not None:
        return ChosenCovariance(given, "given", term_parameters=term_values(model))
    # A spatial term may well leave nothing for the main field to explain, and that deserves no warning.
    if not any(own.term.is_spatial for own in sample.random):
        check_fitted(main_field(model), likelihood.scales)
    source = " in ".join(filter(None, ["fitted by REML", approximation(sample)]))
    return ChosenCovariance(main_field(model), source, term_parameters=term_values(model))
