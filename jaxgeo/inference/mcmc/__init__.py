"""Markov chain Monte Carlo: the kernels, and running, stopping and resuming their chains."""
