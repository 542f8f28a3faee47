"""Kriging and cokriging, in space or space and time, from all sites or in a moving neighbourhood; and simulation."""

from jaxgeo.kriging.equations import leave_one_out, predict
from jaxgeo.kriging.fitting import fit
from jaxgeo.kriging.fitting_each import fit_each
from jaxgeo.kriging.groups import KrigingFits
from jaxgeo.kriging.result import KrigingFit

__all__ = ["KrigingFit", "KrigingFits", "fit", "fit_each", "leave_one_out", "predict"]
