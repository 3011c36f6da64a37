"""Quadratic models and their Newton systems: one protocol, and a back end for each way to hold them."""
