"""Monitoring networks: how well one maps an area, and where to put new stations."""

from jaxgeo.network.designing import Network, design, place
from jaxgeo.network.variance import kriging_variance

__all__ = ["Network", "design", "kriging_variance", "place"]
