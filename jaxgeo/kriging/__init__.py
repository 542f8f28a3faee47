"""Kriging and cokriging, in space or in space and time, from all sites or from a moving neighbourhood.

`fit` takes a table and returns a `KrigingFit`, which predicts, simulates and cross-validates. `fit_each` makes such a
fit for each group of rows. `predict` and `leave_one_out` are pure functions of arrays, for use inside JAX code.
"""

from jaxgeo.kriging.equations import leave_one_out, predict
from jaxgeo.kriging.fitting import fit
from jaxgeo.kriging.fitting_each import fit_each
from jaxgeo.kriging.groups import KrigingFits
from jaxgeo.kriging.result import KrigingFit

__all__ = ["KrigingFit", "KrigingFits", "fit", "fit_each", "leave_one_out", "predict"]
