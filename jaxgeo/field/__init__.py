"""Gaussian fields as pure functions of arrays."""
