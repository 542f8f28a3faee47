"""Sample variograms, the covariance models fitted to them, and pocket plots.

The estimators and the pocket plot follow Melo, Melo and Melo.
"""

from jaxgeo.variogram.estimating import estimate
from jaxgeo.variogram.pockets import Pocket, pocket
from jaxgeo.variogram.result import Variogram

__all__ = ["Pocket", "Variogram", "estimate", "pocket"]
