"""A test of stationarity, and estimation of how a covariance changes with location.

A non-stationary covariance is a stationary *base* model that is modified by *surfaces*: smooth functions of location
that scale its variance, range and nugget, and stretch its distances. `surfaces` estimates them, and `sample_fit` is its
entry point for a sample. In the shapes of arrays, p counts the surfaces, n the sites, T the terms of Vecchia's
likelihood, and k the points of a term. `lattice` defines K, A, f and M.
"""
