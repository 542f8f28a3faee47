"""Choosing the covariance of a normal regression from the data, before its parameters are sampled.

Quick likelihood fits, called pilot fits, decide whether to add smoothness, anisotropy, a second structure or
non-stationarity. Their result becomes the template: the covariance whose form the regression keeps, and whose numbers
are its starting values. The surfaces of a non-stationary covariance say how its parameters vary over the region. They
are fitted here, and stay fixed during sampling.
"""

from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

from jaxgeo.core.messages import check_choice
from jaxgeo.core.parameters import parameters_of
from jaxgeo.core.progress import estimated_bar
from jaxgeo.covariance import Anisotropic, Covariance, Nonstationary
from jaxgeo.covariance.anisotropy import stretched, unstretched
from jaxgeo.covariance.base import nested_models
from jaxgeo.covariance.coregional import structures
from jaxgeo.covariance.families import HalfMatern, in_closed_form
from jaxgeo.data.checks.adequacy import check_directions
from jaxgeo.data.sample import Sample
from jaxgeo.inference.estimation.anisotropy import SHAPE, Anisotropy, is_tried, with_mild_anisotropy
from jaxgeo.inference.estimation.forms import as_template
from jaxgeo.inference.estimation.likelihood_fitting import (
    USUAL_STEPS,
    Candidate,
    GaussianLikelihood,
    joint_candidates,
)
from jaxgeo.inference.nonstationary.sample_fit import surfaces_about, usual_form
from jaxgeo.inference.nonstationary.surfaces import SurfaceFit
from jaxgeo.inference.priors import Prior, PriorsByName
from jaxgeo.prediction.defaults import CovarianceChooser
from jaxgeo.prediction.gap_choice import GapChoice
from jaxgeo.regression.priors import residual_variances


class UsualCorrelation(str):
    """The name of the default correlation. Its type shows that the user gave none, so the data may choose."""


USUAL_CORRELATION = UsualCorrelation("exponential")
_FEWEST_PILOTED = 30  # the fewest sites, beyond one for each term of the trend, from which a smoothness is chosen


class ChosenForm(NamedTuple):
    """The covariance that has been chosen for a regression. `ChosenForm()` means one of the seven numbered models.

    Attributes:
        template: the covariance whose parameters are sampled.
        priors: the priors and fixed values that come with the choice. The user's own take precedence.
        source: what was added to the default model, in words for the printed summary.
        least_squares: whether the trend is fixed at its least-squares estimate during sampling.
        reported: the covariance that the result predicts with, if that is not the template.
        correlation: the name of the correlation function, if the data have chosen it.
    """

    template: Covariance | None = None
    priors: PriorsByName = MappingProxyType({})
    source: str = ""
    least_squares: bool = False
    reported: Covariance | None = None
    correlation: str | None = None

    @classmethod
    def of(cls, found: SurfaceFit) -> "ChosenForm":
        return cls(found.model, reported=found.for_prediction)


def _as_form(sample: Sample, choice: GapChoice, anisotropy: Anisotropy) -> ChosenForm:
    """The template and priors for a chosen model.

    Unless the user has asked for anisotropy, all its parameters but the vertical ratio are fixed at their estimates.
    """
    template = in_closed_form(choice.model)
    shape = unstretched(choice.model)[1]
    fixed = set() if anisotropy == "always" else set(SHAPE) - {"vertical_ratio"}
    priors: dict[str, Prior] = {
        own.symbol: own.value for own in parameters_of(template, len(sample.coords)) if own.name in fixed
    }
    if choice.gap and choice.is_nested:
        places = sample.sites if shape is None else shape.warp(sample.sites, np)
        longest = float(np.linalg.norm(np.ptp(places, axis=0))) / 2
        priors["phi_2"] = dist.LogUniform(0.2 / longest, 1.25 / choice.gap, validate_args=False)
    if choice.least_squares:
        priors["beta"] = sample.least_squares()[0]
    smoothness = [own.smoothness for own in nested_models(template) if isinstance(own, HalfMatern)]
    source = "".join(f" with a smoothness of {own:g}" for own in smoothness) + ", anisotropic" * bool(shape)
    source += f", with {choice} to predict across wide gaps" * bool(choice.gap)
    return ChosenForm(template, priors, source, choice.least_squares, correlation="matern" if smoothness else None)


def _anisotropy_to_try(sample: Sample, anisotropic: bool | None) -> Anisotropy:
    """Check the user's `anisotropic`, and say which anisotropy a fit is to look for."""
    check_choice("value of anisotropic", anisotropic, (None, True, False))
    if anisotropic:
        check_directions(sample)
        return "always"
    return "vertical" if anisotropic is None else "never"


def _by_default(sample: Sample, anisotropy: Anisotropy, insisting: bool, progress: bool) -> ChosenForm:
    """Try smoothness, anisotropy, a second structure and non-stationarity, as kriging does by default.

    If `insisting` is true, the result is non-stationary whatever the evidence.
    """
    if anisotropy == "vertical":  # the pilot fit is quick enough to look for a direction in the plane as well
        anisotropy = "clear" if sample.frame.is_regional(sample.sites) else "never"
    likelihood = GaussianLikelihood.of(sample, quiet=True)
    with estimated_bar(progress, "choosing a model", USUAL_STEPS) as shown:
        chooser = CovarianceChooser(sample, likelihood, anisotropy, anisotropy != "never", shown)
        choice = chooser.across_gaps(chooser.single, local_trend=False) or GapChoice(chooser.single)
        found = chooser.surfaces(choice, insisting) if insisting or chooser.seems_nonstationary() else None
    form = _as_form(sample, choice, anisotropy)
    if found is not None:
        models = in_closed_form(found.model), in_closed_form(found.for_prediction)
        return form._replace(template=models[0], reported=models[1], source=f"{form.source}, non-stationary")
    return form if form.source else ChosenForm()


def for_one_response(
    sample: Sample, correlation: str, anisotropy: Anisotropy, untouched: bool, progress: bool
) -> ChosenForm:
    """Choose the covariance of a single response in space.

    The model is extended automatically only if it is `untouched`: the user gave no model, priors or start.
    """
    if untouched and isinstance(correlation, UsualCorrelation) and len(sample) >= _FEWEST_PILOTED + len(sample.terms):
        return _by_default(sample, anisotropy, False, progress)
    likelihood = GaussianLikelihood.of(sample, quiet=True)
    single = None
    choice = None
    with estimated_bar(progress, "choosing a model", USUAL_STEPS) as shown:
        if is_tried(anisotropy, len(sample), len(sample.coords)):
            single = likelihood.fit([Candidate(as_template(correlation))], anisotropy, shown).model
        if untouched and correlation == "exponential":
            choice = CovarianceChooser(sample, likelihood, anisotropy, False, shown).across_gaps(
                single, local_trend=False
            )
    if choice is None and (single is None or not unstretched(single)[1]):
        return ChosenForm()
    return _as_form(sample, choice or GapChoice(single), anisotropy)  # type: ignore[arg-type]


def _with_surfaces(sample: Sample, form: Nonstationary, anisotropic: bool | None, progress: bool) -> ChosenForm:
    """Fit the surfaces of a non-stationary `form`, after fitting its base and any random terms by REML."""
    with estimated_bar(progress, "fitting surfaces", USUAL_STEPS) as shown:
        base = form.base
        if anisotropic:
            shape = GaussianLikelihood.of(sample.without_terms()).shape("always", shown)
            base = with_mild_anisotropy(stretched(base, shape or Anisotropic(base, 0.0, 1.0)))
        candidate = Candidate(sample.with_terms(base, residual_variances(sample)))
        stationary = GaussianLikelihood.of(sample, quiet=True).best([candidate], shown).model
        return ChosenForm.of(surfaces_about(stationary, form, sample, shown))


def _jointly(sample: Sample, correlation: str, anisotropic: bool, progress: bool) -> ChosenForm:
    """Choose the most likely of kriging's forms, for space–time data or for several responses with anisotropy.

    For space–time data, any correlation but the exponential gives a sum-metric model with that correlation.
    """
    candidates = joint_candidates(sample, None if correlation == "exponential" else correlation, anisotropic)
    with estimated_bar(progress, "choosing a model", USUAL_STEPS) as shown:
        model = GaussianLikelihood.of(sample, quiet=True).best(candidates, shown).model
    source = f", in a {type(structures(model).parts[0]).__name__} model" if sample.times else ", anisotropic"
    return ChosenForm(model, source=source)


def chosen_form(
    sample: Sample, correlation: str, anisotropic: bool | None, untouched: bool, progress: bool
) -> ChosenForm:
    """Choose the covariance of a regression that has been given none.

    The model is extended automatically only if it is `untouched`, which means that the user gave no model number,
    priors or starting values.
    """
    check_choice("value of anisotropic", anisotropic, (None, True, False))
    if sample.random:
        pilot = chosen_form(sample.without_terms(), correlation, anisotropic, False, progress)
        return pilot._replace(template=pilot.template and with_mild_anisotropy(pilot.template))
    has_several = len(sample.formulas) > 1
    if sample.coords.time or (anisotropic and has_several):
        return _jointly(sample, correlation, bool(anisotropic), progress)
    if not anisotropic and (has_several or not untouched):
        return ChosenForm()
    return for_one_response(sample, correlation, _anisotropy_to_try(sample, anisotropic), untouched, progress)


def nonstationary_form(sample: Sample, form: Covariance | None, anisotropic: bool | None, progress: bool) -> ChosenForm:
    """Fit the non-stationary covariance that the user has asked for, either by its name or as a `form`."""
    anisotropy = _anisotropy_to_try(sample, anisotropic)
    if isinstance(form, Nonstationary):
        return _with_surfaces(sample, form, anisotropic, progress)
    if sample.random:
        return _with_surfaces(sample, usual_form(anisotropic), anisotropic, progress)
    return _by_default(sample, anisotropy, True, progress)


def least_squares_draws(sample: Sample, model: Covariance, shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Draw β about its least-squares estimate, with the covariance (X′X)⁻¹X′ΣX(X′X)⁻¹ that it has under `model`.

    X′ΣX is estimated from the pairs among at most 2,000 random sites.
    """
    random = np.random.default_rng(seed)
    basis, triangle = np.linalg.qr(sample.design)
    rows = random.permutation(len(sample))[:2000]
    matrix = np.asarray(model(sample.sites[rows]))  # type: ignore[arg-type]
    weight = len(sample) / len(rows)  # how many sites each of the chosen ones stands for
    matrix = weight**2 * matrix - (weight**2 - weight) * np.diag(np.diagonal(matrix))
    values, vectors = np.linalg.eigh(basis[rows].T @ matrix @ basis[rows])
    root = np.linalg.solve(triangle, vectors * np.sqrt(np.abs(values)))
    return sample.least_squares()[0] + random.normal(size=(*shape, len(root))) @ root.T
