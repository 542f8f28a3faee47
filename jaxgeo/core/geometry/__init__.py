"""Distances, polygons, the sphere and thin-plate splines."""
