"""A notebook panel for BTG, in the place of the tkbtg program."""

from jaxgeo.console.panel import Console

__all__ = ["Console"]
