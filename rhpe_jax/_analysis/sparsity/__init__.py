"""Finds which entries of a Jacobian and a Hessian can be nonzero. A pattern may be too full, never too thin."""
