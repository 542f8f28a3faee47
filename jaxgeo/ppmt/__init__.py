"""The projection pursuit multivariate transform, or PPMT (Barnett, Manchuk and Deutsch 2012).

It turns several related variables into independent standard normal *factors*, which can be simulated one by one and
transformed back. Each variable is first replaced by its normal scores. The scores are then *sphered*, that is, made
uncorrelated with unit variances. Finally the least normal projection is found and made normal, over and over. The
*index* of a projection measures how far it is from normal.
"""

from jaxgeo.ppmt.declustering import decluster
from jaxgeo.ppmt.fitting import fit, gibbs
from jaxgeo.ppmt.pursuit import index
from jaxgeo.ppmt.result import PPMTFit
from jaxgeo.ppmt.steps import Tables, backward, forward

__all__ = ["PPMTFit", "Tables", "backward", "decluster", "fit", "forward", "gibbs", "index"]
