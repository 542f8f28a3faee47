"""Predictive distributions, and the engine that builds them from values of the parameters."""
