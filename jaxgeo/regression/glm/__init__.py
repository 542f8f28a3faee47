"""Regression with a Gaussian field behind a link function (Diggle, Tawn and Moyeed 1998).

This package fits every response whose field cannot be integrated out exactly: counts, presence, other families and
censored values. Its names often say "counts" for all of these.

`model` holds the data and the model. `expectation_propagation` approximates it by a Gaussian one, on which all the
samplers in `sampling` rest. `fitting` chooses among them, and `predictor` and `result` hold the fit.
"""
