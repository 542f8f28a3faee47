"""Compiling, caching and running the programs behind table-level calls, such as `fit` and `predict`.

The layers of pure JAX functions (`covariance`, `field`, `latent` and `likelihoods`) may not import this package.
"""
