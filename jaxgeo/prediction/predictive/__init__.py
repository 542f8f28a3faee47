"""Predictive distributions, and the engine that builds them from draws of the parameters.

At each location the distribution is a mixture (`mixture`), whose components come from a few representative posterior
draws called nodes (`nodes`, `engine`). `distributions` answers the questions that the methods of a fit put to it.
"""
