"""Non-stationary covariance by Bayesian spatial deformation (Sampson and Guttorp 1992; Damian et al. 2001).

The data are series measured at N sites over T independent times. A thin-plate spline bends the geographic plane (the
G-plane) into a deformed one (the D-plane), in which correlation depends on distance alone. A point's position in the
D-plane is its image, and the images of the sites are ξ. At each time, a value is its site's long-run mean, plus an
anomaly made of a process with variance ν and of noise (the nugget).

"The C program" is the original program of Sampson and Guttorp, whose files can be read and written here.
"""

import numpyro  # noqa: F401  (ArviZ 1 leaves NumPyro half loaded, and importing a submodule first would then fail)

from jaxgeo.core.geometry.thin_plate import bending_energy
from jaxgeo.deformation.c_program import check_unused, run_files, write_files
from jaxgeo.deformation.fitting import fit, prepare
from jaxgeo.deformation.folding import plot_prior, prior_draws
from jaxgeo.deformation.likelihood import Series, log_likelihood
from jaxgeo.deformation.metropolis import MetropolisWithinGibbs
from jaxgeo.deformation.posterior import SiteNetwork, model
from jaxgeo.deformation.result import DeformationFit

Network = SiteNetwork  # the public name, which inside the package would be confused with `jg.network.Network`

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
