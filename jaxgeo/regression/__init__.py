"""Bayesian spatial regression for one response or several (Finley, Banerjee and Carlin 2007).

A response is modelled by a trend Xβ plus a Gaussian random field W. A normal response also has a nugget, and any other
depends on that sum through the likelihood of its family. `fit` samples the posterior from a formula and a table.
`prepare`, `model`, `log_likelihood` and `predict` give the same model to your own JAX or NumPyro program.
"""

import numpyro  # noqa: F401  (ArviZ 1 leaves it half loaded, and importing a part of it first would then break it)

from jaxgeo.regression.fitting import fit
from jaxgeo.regression.glm.censored import CensoredFit
from jaxgeo.regression.glm.delta import DeltaFit
from jaxgeo.regression.glm.joint import JointFit
from jaxgeo.regression.glm.result import CountFit
from jaxgeo.regression.glm.user_draws import DrawsFit
from jaxgeo.regression.models import model
from jaxgeo.regression.normal.sampling import Metropolis
from jaxgeo.regression.observations import Observations, log_likelihood, predict
from jaxgeo.regression.preparing import prepare
from jaxgeo.regression.priors import Priors, half_cauchy
from jaxgeo.regression.result import RegressionFit

__all__ = [
    "CensoredFit",
    "CountFit",
    "DeltaFit",
    "DrawsFit",
    "JointFit",
    "Metropolis",
    "Observations",
    "Priors",
    "RegressionFit",
    "fit",
    "half_cauchy",
    "log_likelihood",
    "model",
    "predict",
    "prepare",
]
