"""The two ways in from CVXPY. Only these modules import it."""
