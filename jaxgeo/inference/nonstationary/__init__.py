"""Testing for non-stationarity, and estimating how a covariance changes from place to place."""
