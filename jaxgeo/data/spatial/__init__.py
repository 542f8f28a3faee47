"""Coordinate systems, boundaries, grids and rasters."""
