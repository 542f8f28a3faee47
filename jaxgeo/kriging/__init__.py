"""Kriging and cokriging, in space or space and time, from all sites or in a moving neighbourhood; and simulation."""

from jaxgeo.kriging.equations import leave_one_out, predict
from jaxgeo.kriging.fitting import fit
from jaxgeo.kriging.result import KrigingFit

__all__ = ["KrigingFit", "fit", "leave_one_out", "predict"]
