"""Design of monitoring networks: how well a set of stations can map an area, and where to put new ones.

A network is judged by its kriging variance, which needs a covariance model but no measurements.
"""

from jaxgeo.network.designing import design
from jaxgeo.network.placing import place
from jaxgeo.network.result import Network
from jaxgeo.network.variance import kriging_variance

__all__ = ["Network", "design", "kriging_variance", "place"]
