"""JAX's primitives in NumPy, for the arrays whose values are known while tracing.

A rule takes an equation. It returns a function of the equation's inputs, or None if it cannot serve that equation.
"""
