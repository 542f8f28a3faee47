"""Interpolation and smoothing by radial basis functions, tuned on the leave-one-out error (geospt)."""

from jaxgeo.rbf.equations import leave_one_out, predict
from jaxgeo.rbf.fitting import fit
from jaxgeo.rbf.kernels import kernel
from jaxgeo.rbf.result import RBFFit

__all__ = ["RBFFit", "fit", "kernel", "leave_one_out", "predict"]
