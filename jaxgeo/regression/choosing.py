"""What the data add to a single isotropic correlation: anisotropy, a second structure, or another trend."""

from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

from jaxgeo.core.parameters import parameters_of
from jaxgeo.core.progress import estimated_bar
from jaxgeo.covariance import Covariance
from jaxgeo.covariance.anisotropy import stretched, unstretched
from jaxgeo.covariance.coregional import structures
from jaxgeo.data.sample import Sample
from jaxgeo.inference.anisotropy import SHAPE, Anisotropy, is_tried
from jaxgeo.inference.forms import as_template
from jaxgeo.inference.likelihood_fitting import USUAL_STEPS, Candidate, GaussianLikelihood, joint_candidates
from jaxgeo.inference.priors import Prior, PriorsByName
from jaxgeo.prediction.block_validation import wide_gap
from jaxgeo.prediction.selection import across_gaps


class ChosenForm(NamedTuple):
    template: Covariance | None = None
    priors: PriorsByName = MappingProxyType({})
    source: str = ""
    least_squares: bool = False


def choose(sample: Sample, correlation: str, anisotropy: Anisotropy, nested: bool, progress: bool) -> ChosenForm:
    likelihood = GaussianLikelihood.of(sample, quiet=True)
    dimension, on_sphere = len(sample.coords), bool(sample.coords.geographic)
    single, shape, choice, gap = None, None, None, None
    with estimated_bar(progress, "choosing a model", USUAL_STEPS) as shown:
        if is_tried(anisotropy, len(sample), dimension):
            single, shape = unstretched(likelihood.fit([Candidate(as_template(correlation))], anisotropy, shown).model)
        plain = likelihood.warped(shape)
        if nested and likelihood.is_plain:
            gap = wide_gap(plain.sites, plain.scales.shortest, on_sphere and shape is None)
            choice = across_gaps(plain, single, gap, False, shown) if gap else None
    if (model := choice.model if choice else single) is None or not (choice or shape):
        return ChosenForm()
    template = stretched(model, shape)
    held = set(SHAPE) - {"vertical_ratio"} if anisotropy == "vertical" else set()
    priors: dict[str, Prior] = {own.symbol: own.value for own in parameters_of(template, dimension) if own.name in held}
    if choice and gap and choice.is_nested:
        priors["phi_2"] = dist.LogUniform(0.2 / plain.scales.longest, 1.25 / gap, validate_args=False)
    source = ", anisotropic" * bool(shape) + f", with {choice} for the sake of wide gaps" * bool(choice)
    least_squares = bool(choice and choice.least_squares)
    return ChosenForm(
        template, priors | ({"beta": sample.least_squares()[0]} if least_squares else {}), source, least_squares
    )


def choose_jointly(sample: Sample, correlation: str, anisotropic: bool, progress: bool) -> ChosenForm:
    """For times, or for several responses with anisotropy: the most likely of kriging's forms.

    In time, another correlation than the exponential gives a sum-metric model of it.
    """
    candidates = joint_candidates(sample, None if correlation == "exponential" else correlation, anisotropic)
    with estimated_bar(progress, "choosing a model", USUAL_STEPS) as shown:
        model = GaussianLikelihood.of(sample, quiet=True).best(candidates, shown).model
    return ChosenForm(
        model, source=f", in a {type(structures(model).parts[0]).__name__} model" if sample.times else ", anisotropic"
    )


def least_squares_draws(sample: Sample, model: Covariance, shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Draws about the least-squares β with the covariance that it has under `model`, (X′X)⁻¹X′ΣX(X′X)⁻¹.

    The pairs of two thousand sites stand for all pairs.
    """
    random, (basis, triangle) = np.random.default_rng(seed), np.linalg.qr(sample.design)
    rows = random.permutation(len(sample))[:2000]
    matrix, share = np.asarray(model(sample.sites[rows])), len(sample) / len(rows)  # type: ignore[arg-type]
    matrix = share**2 * matrix - (share**2 - share) * np.diag(np.diagonal(matrix))
    values, vectors = np.linalg.eigh(basis[rows].T @ matrix @ basis[rows])
    root = np.linalg.solve(triangle, vectors * np.sqrt(np.abs(values)))
    return sample.least_squares()[0] + random.normal(size=(*shape, len(root))) @ root.T
