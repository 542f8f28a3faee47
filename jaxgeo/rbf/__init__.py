"""Interpolation and smoothing by radial basis functions, after the R package geospt.

The surface is a trend plus a weighted sum of kernels, one centred on each site. The kernel's parameter η sets its
width, and ρ sets the smoothing. `fit` tunes both on the leave-one-out error. `predict`, `leave_one_out` and `kernel`
are pure functions of arrays, for use inside JAX code.
"""

from jaxgeo.rbf.equations import leave_one_out, predict
from jaxgeo.rbf.fitting import fit
from jaxgeo.rbf.kernels import kernel
from jaxgeo.rbf.result import RBFFit

__all__ = ["RBFFit", "fit", "kernel", "leave_one_out", "predict"]
