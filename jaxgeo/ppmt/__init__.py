"""The projection pursuit multivariate transform (Barnett, Manchuk and Deutsch 2012)."""

from jaxgeo.ppmt.declustering import decluster
from jaxgeo.ppmt.fitting import fit, gibbs
from jaxgeo.ppmt.pursuit import index
from jaxgeo.ppmt.result import PPMTFit
from jaxgeo.ppmt.steps import Tables, backward, forward

__all__ = ["PPMTFit", "Tables", "backward", "decluster", "fit", "forward", "gibbs", "index"]
