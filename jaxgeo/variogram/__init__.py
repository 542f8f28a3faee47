"""Experimental variograms, the models fitted to them, and pocket plots (Melo, Melo and Melo)."""

from jaxgeo.variogram.estimating import Variogram, estimate
from jaxgeo.variogram.pockets import Pocket, pocket

__all__ = ["Pocket", "Variogram", "estimate", "pocket"]
