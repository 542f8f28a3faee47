"""Likelihoods: the distribution of a measurement given its linear predictor η, which is the trend plus the field.

Give one to `jg.regression.fit` as its `family`.
"""

from jaxgeo.core.declarations import parameter
from jaxgeo.likelihoods.additive import StudentT
from jaxgeo.likelihoods.base import Likelihood
from jaxgeo.likelihoods.custom import Custom
from jaxgeo.likelihoods.delta import DeltaGamma, DeltaLogNormal
from jaxgeo.likelihoods.families import Binomial, NegativeBinomial, Normal, Poisson
from jaxgeo.likelihoods.inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from jaxgeo.likelihoods.positive import Gamma, LogNormal
from jaxgeo.likelihoods.proportions import Beta, BetaBinomial
from jaxgeo.likelihoods.tweedie import Tweedie

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Custom",
    "DeltaGamma",
    "DeltaLogNormal",
    "Gamma",
    "Likelihood",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "Tweedie",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
    "parameter",
]
