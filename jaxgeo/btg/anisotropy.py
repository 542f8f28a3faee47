"""BTG's geometric anisotropy, which is estimated once and then fixed, so that the integral keeps its few dimensions.

An anisotropy is stored as a tuple of the azimuth, ratio, dip, vertical ratio and plunge, or as None if there is none.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from jaxgeo.core.messages import check_choice
from jaxgeo.core.progress import estimated_bar
from jaxgeo.covariance import Anisotropic, Nugget
from jaxgeo.data.checks.adequacy import check_directions
from jaxgeo.data.sample import Sample
from jaxgeo.inference.estimation.anisotropy import SHAPE, Anisotropy, is_tried
from jaxgeo.inference.estimation.likelihood_fitting import USUAL_STEPS, GaussianLikelihood


def estimate(sample: Sample, anisotropic: bool | None, untouched: bool, progress: bool) -> tuple | None:
    """Estimate the anisotropy by REML on the normal scores of the values, which no increasing transform changes.

    If `anisotropic` is None, only a vertical ratio is tried, and only if the model is `untouched`: the user has left
    its priors, method and unit of distance at their defaults.
    """
    check_choice("value of anisotropic", anisotropic, (None, True, False))
    if anisotropic:
        check_directions(sample)
    wanted: Anisotropy = "always" if anisotropic else "vertical" if anisotropic is None and untouched else "never"
    if not is_tried(wanted, len(sample), len(sample.coords)):
        return None
    _, level, counts = np.unique(sample.values, return_inverse=True, return_counts=True)
    scores = ndtri((np.cumsum(counts) - counts / 2) / len(sample))[level].reshape(-1, 1)
    with estimated_bar(progress, "choosing a model", USUAL_STEPS) as shown:
        shape = GaussianLikelihood.of(replace(sample, values=scores), quiet=True).shape(wanted, shown)
    return None if shape is None else tuple(getattr(shape, name) for name in SHAPE)


def _shape(anisotropy: tuple) -> Anisotropic:
    return Anisotropic(Nugget(0.0), *anisotropy)


def to_isotropic(sites: np.ndarray, anisotropy: tuple | None) -> np.ndarray:
    """Map the sites to coordinates in which the correlation is isotropic."""
    return sites if anisotropy is None else _shape(anisotropy).warp(sites, np)


def in_words(anisotropy: tuple) -> str:
    """The anisotropy as text for the printed summary."""
    return repr(_shape(anisotropy)).partition(").")[2]
