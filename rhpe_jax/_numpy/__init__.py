"""JAX's primitives spelled in NumPy, for work that is too brief to repay compiling.

A rule takes an equation. It gives a function of the equation's inputs, or None if it does not cover the case. The
function keeps XLA's results for NaN and for indices out of range, and never writes to an input.
"""
