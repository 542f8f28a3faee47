"""Simple, ordinary, universal and block kriging, with all sites or in a moving neighbourhood."""

from jaxgeo.kriging.equations import leave_one_out, predict
from jaxgeo.kriging.fitting import KrigingFit, fit

__all__ = ["KrigingFit", "fit", "leave_one_out", "predict"]
