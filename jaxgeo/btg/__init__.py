"""Bayesian transformed Gaussian prediction (BTG) for skewed data (De Oliveira, Kedem and Short 1997).

For some unknown λ, the transformed values g(z, λ) are a Gaussian field whose correlation has parameters θ. Predictions
integrate over both λ and θ. "The paper" is Bindel, De Oliveira and Kedem (1997), the manual of the program btg.
"""

from jaxgeo.btg.equations import Model, Nodes, cdf, log_likelihood, quantile
from jaxgeo.btg.families import box_cox, yeo_johnson
from jaxgeo.btg.fitting import fit
from jaxgeo.btg.result import BTGFit
from jaxgeo.btg.settings import Settings
from jaxgeo.btg.text_output import validation_summary, write_density, write_map, write_validation

__all__ = [
    "BTGFit",
    "Model",
    "Nodes",
    "Settings",
    "box_cox",
    "cdf",
    "fit",
    "log_likelihood",
    "quantile",
    "validation_summary",
    "write_density",
    "write_map",
    "write_validation",
    "yeo_johnson",
]
