"""Figures that the methods share. Each function returns a Matplotlib figure."""

from jaxgeo.plot.mapping import maps
from jaxgeo.plot.tracing import traces

__all__ = ["maps", "traces"]
