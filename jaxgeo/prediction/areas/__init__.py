"""Means, totals and shares over areas and blocks."""
