"""A notebook panel for Bayesian transformed Gaussian (BTG) prediction, which replaces the tkbtg program."""

from jaxgeo.console.panel import Console

__all__ = ["Console"]
