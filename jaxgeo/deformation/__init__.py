"""Non-stationary covariance by Bayesian spatial deformation (Sampson and Guttorp 1992; Damian et al. 2001)."""

import numpyro  # noqa: F401  (ArviZ 1 leaves it half loaded, and importing a part of it first would then break it)

from jaxgeo.core.geometry.thin_plate import bending_energy
from jaxgeo.deformation.c_program import check_unused, run_files, write_files
from jaxgeo.deformation.fitting import fit, prepare
from jaxgeo.deformation.folding import plot_prior, prior_draws
from jaxgeo.deformation.likelihood import Series, log_likelihood
from jaxgeo.deformation.metropolis import MetropolisWithinGibbs
from jaxgeo.deformation.posterior import SiteNetwork, model
from jaxgeo.deformation.result import DeformationFit

Network = SiteNetwork  # the public name; inside the package it would be confused with `jg.network.Network`

__all__ = [
    "DeformationFit",
    "MetropolisWithinGibbs",
    "Network",
    "Series",
    "bending_energy",
    "check_unused",
    "fit",
    "log_likelihood",
    "model",
    "plot_prior",
    "prepare",
    "prior_draws",
    "run_files",
    "write_files",
]
