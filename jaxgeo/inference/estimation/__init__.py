"""Point estimates of a stationary covariance, by maximum likelihood, REML or any other loss."""
