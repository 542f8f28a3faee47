"""Figures that the methods share. Each function returns a Matplotlib figure."""

from jaxgeo.plot.figures import traces
from jaxgeo.plot.mapping import maps

__all__ = ["maps", "traces"]
