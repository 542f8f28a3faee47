"""Tasks that combine several methods: simulating variables together, checking the realisations, and comparing fits."""

from jaxgeo.workflow.checks import plot_densities, plot_quantiles, plot_variograms
from jaxgeo.workflow.simulating import simulate

__all__ = ["plot_densities", "plot_quantiles", "plot_variograms", "simulate"]
