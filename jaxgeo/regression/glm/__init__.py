"""Counts and presence: regression with a Gaussian process behind a link (Diggle, Tawn and Moyeed 1998)."""
