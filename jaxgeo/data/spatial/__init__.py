"""The spatial inputs: coordinate reference systems (CRS), boundaries, grids and rasters."""
