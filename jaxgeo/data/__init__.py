"""The input layer, which turns a user's tables, formulas, rasters and polygons into checked arrays.

Start with `sample`, whose `Sample` holds the data of a fit. `formulas` reads the formula, `spatial` handles coordinate
systems, grids and rasters, and `checks` looks for mistakes in the data.
"""
