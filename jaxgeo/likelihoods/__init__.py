"""The distribution of a measurement given its linear predictor η. Give one to `jg.regression.fit` as its `family`."""

from jaxgeo.core.declarations import parameter
from jaxgeo.likelihoods.base import Likelihood
from jaxgeo.likelihoods.custom import Custom
from jaxgeo.likelihoods.families import Binomial, NegativeBinomial, Normal, Poisson

__all__ = ["Binomial", "Custom", "Likelihood", "NegativeBinomial", "Normal", "Poisson", "parameter"]
