"""Checks that warn of suspect values and distances, or refuse a sample that cannot support its model."""
