"""Searches for nearest neighbours, and the orderings of sites that they rest on."""
