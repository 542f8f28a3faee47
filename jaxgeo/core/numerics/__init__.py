"""Special functions, root finding and optimisation."""
